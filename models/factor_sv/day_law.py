"""The law of one day under any factor SV graph, from which an edited model's results follow."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.type import TensorType

from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.expressions import (
    ROW,
    Expression,
    Slot,
    ancestors,
    gradient,
    lift,
    read_all,
    substitute,
)
from covzoo.kernels.formula import Formula
from covzoo.models.factor_sv.shock_laws import ShockLaws
from covzoo.samplers.daywise import CONSTANTS, Daywise, Untraceable
from covzoo.samplers.factor_sv.statement import SHOCKS, Statement
from covzoo.samplers.gaussian_paths import shape_of

TERMS = "A daily term of the model"


class DayLaw:
    """Each process has a cell: a return's own error or a factor, given the day's paths.

    The formulas read these arrays:

    =========  ===================================================================================
    ``given``  the ``parameters``, from :meth:`given`
    ``daily``  the terms that follow from parameters and data alone, from :meth:`daily`
    ``x``      the day's value of each row of the paths
    ``ahead``  with leverage, the next standard shock of the first rows
    ``y, f``   the returns and the factors
    =========  ===================================================================================

    Attributes
    ----------
    dynamics : Formula
        For each row its constant, its sigma and ``width`` coefficients.
    cells, log_variances, loadings : Formula
        The log density of each cell, h, and B by rows.
    residuals : Formula
        Each cell's log density, its slope in its own value, its error, and the error's scale.
    owners : array
        For each row the one process that reads it, or ``processes`` if several do.
    """

    of_the_graph = True

    def __init__(self, model: pm.Model, parameters: Iterable[str]) -> None:
        self.statement = statement = Statement(model, integrate_tails=True)
        if statement.others:
            raise Untraceable(f"{statement.others[0]!r} is a further variable for each day")
        self.assets, self.processes = assets, count = statement.assets, statement.processes
        self.width, self.leading = max(statement.order, 1), count if statement.has_leverage else 0
        self.shapes = {name: shape_of(model[name]) for name in parameters if name in model}
        x, ahead = read_all("x", statement.rows, ROW), read_all("ahead", self.leading, ROW)
        trace = self._trace(x, ahead)

        y, f, h = read_all("y", assets, ROW), statement.f, trace.by_row(model["h"])
        cells, locations = statement.log_densities(trace), statement.locations(trace)
        rho, scales = statement.leverage(trace), [(each * 0.5).exp() for each in h]
        spreads = [scale * (1 - r * r).sqrt() for scale, r in zip(scales, rho, strict=True)]
        pushed = [rho[r] * ahead[r] * scales[r] if ahead else lift(0.0) for r in range(count)]
        errors = list(map(Expression.__sub__, y + f, locations + pushed[assets:]))
        loadings = [slope for each in locations for slope in gradient({each: 1.0}, f)]
        if any(loading.stage == ROW for loading in loadings):
            raise Untraceable("the returns are not linear in the factors, with fixed loadings")

        self.dynamics = Formula(
            p for own in statement.dynamics(trace) for p in own.flat(self.width)
        )
        self.cells, self.log_variances, self.loadings = (
            Formula(cells),
            Formula(h),
            Formula(loadings),
        )
        if CONSTANTS in self.cells.inputs:
            raise Untraceable("a law has daily data of its own inside it")
        slopes = [gradient({cell: 1.0}, [own])[0] for cell, own in zip(cells, y + f, strict=True)]
        self.residuals = Formula([*cells, *slopes, *errors, *spreads])
        self.owners = _owners(cells, statement.rows)

        centres = substitute(locations, dict.fromkeys(f, 0.0)) + pushed[assets:]
        self._places = Formula([*centres, *spreads])
        z = read_all("z", count, ROW)
        at = np.array(locations + pushed[assets:]) + np.array(spreads) * np.array(z)
        standard = [
            substitute([cell], {own: value})[0] + spread.log()
            for cell, own, value, spread in zip(cells, y + f, at, spreads, strict=True)
        ]
        self.shocks = ShockLaws(Formula(standard), len(f))

    def _trace(self, x: list[Expression], ahead: list[Expression]) -> Daywise:
        """Finds the daily terms on the way, which become inputs."""
        statement, days = self.statement, self.statement.days
        inputs = statement.daily_inputs(x) | statement.parameter_inputs("given", self.shapes)
        if ahead:
            inputs[SHOCKS] = statement.laid_out(ahead, statement.paths[0].shape)
        self._latent = [name for name in inputs if name not in self.shapes]
        probe, trace, rows = Daywise(days, inputs), Daywise(days, inputs), 0
        self._terms: list[tuple[int, int]] = []
        for place, variable in enumerate(self._known_parts(statement.model)):
            if days in (shape := shape_of(variable)) and _moves(probe, variable):
                self._terms.append((place, shape.index(days)))
                own = read_all("daily", rows + int(np.prod(shape)) // days, ROW)[rows:]
                trace.define(variable, statement.laid_out(own, shape))
                rows += len(own)
        return trace

    def _known_parts(self, model: pm.Model) -> list[Variable]:
        """The largest parts of the day's law that rest on no latent path, in a fixed order."""
        latent = {model[name] for name in self._latent}
        law, _, location = model["y"].owner.inputs
        waiting = [*law.owner.inputs, location, model["h"]]
        waiting += model["f"].owner.inputs if "f" in self._latent else []
        unknown, found = set(latent), []
        for node in toposort(waiting, blockers=latent):
            if not unknown.isdisjoint(node.inputs):
                unknown.update(node.outputs)
        seen = set(latent)
        while waiting:
            if (variable := waiting.pop()) not in seen:
                seen.add(variable)
                if variable in unknown:
                    waiting += variable.owner.inputs
                elif isinstance(variable.type, TensorType) and variable.type.ndim:
                    found.append(variable)
        return found

    @property
    def has_terms(self) -> bool:
        return bool(self._terms)

    def terms(self, model: pm.Model) -> list[Variable]:
        """The daily terms in this model built on any days, with time first."""
        parts = self._known_parts(model)
        return [pt.moveaxis(parts[place], axis, 0) for place, axis in self._terms]

    def given(self, parameters: Mapping[str, Array], draws: int | None = None) -> Floats:
        """A vector, or rows (entry, draw) from arrays whose first axis runs over ``draws``."""
        rows = [np.reshape(parameters[name], (draws or 1, -1)).T for name in self.shapes]
        found = np.concatenate([np.empty((0, draws or 1)), *rows])
        return found if draws else found[:, 0]

    def moments(self, **arrays: Floats) -> tuple[Floats, Floats]:
        """Each cell's mean and variance (process, lane) given the paths, less ``B @ f``."""
        means, variances = [], []
        # A mean that is linear in the next shock has the moments that these two values give.
        for ahead in (-1.0, 1.0) if self.leading else (0.0,):
            inputs = arrays | {"ahead": np.full(self.leading, ahead)}
            centre, spread = np.split(self._places(**inputs), 2)
            mean, variance = self.shocks.moments(inputs)
            means.append(centre + spread * mean)
            variances.append(spread**2 * variance)
        return np.mean(means, axis=0), np.mean(variances, axis=0) + np.var(means, axis=0)

    def draw(self, rng: np.random.Generator, **arrays: Floats) -> Floats:
        """The cells (process, lane), less ``B @ f``."""
        centre, spread = np.split(self._places(**arrays), 2)
        return centre + spread * self.shocks.draw(arrays, rng)


def daily_rows(terms: Sequence[Array], lanes: int) -> Floats:
    """The array ``daily`` (entry, lane), from terms whose first axis runs over the lanes."""
    return np.concatenate([np.empty((0, lanes)), *(np.reshape(t, (lanes, -1)).T for t in terms)])


def _moves(trace: Daywise, variable: Variable) -> bool:
    try:
        return any(each.stage == ROW for each in trace.by_row(variable))
    except Untraceable:
        return True


def _owners(cells: Sequence[Expression], rows: int) -> Array:
    readers: list[set[int]] = [set() for _ in range(rows)]
    for process, cell in enumerate(cells):
        for node in ancestors([cell]):
            if isinstance(node.value, Slot) and node.value.array in ("x", "ahead"):
                readers[node.value.place].add(process)
    return np.array([own.pop() if len(own) == 1 else len(cells) for own in readers], dtype=int)
