"""Compile a factor SV graph's log density and gradient, in the coordinates of :mod:`.whitening`.

The compiled functions read these arrays, of which :mod:`.joint_density` holds one set:

======================  ==========================================================================
``theta``, ``given``    the parameters that move, unconstrained, and all others as they are
``x``, ``first``        the paths, after a margin as wide as their order, and their first days
``u``, ``v``            the standard forms of the paths and the factors
``y``, ``seen``         the returns, and where they are observed
``from_day``            row j is one from day j on; its last row is one on the days of the data
``sharpness``,          each cell's precision and each process's centre, in the normal law that
``offset``              stands in for that of its standard residual
``information``,        for each process: what a day's data tell of h, and the share of a shock
``revealed``            that they show
``centre``, ``anchor``  each path's typical level, and the transform of what the data say of h
``rounding``            the width, in standard deviations, over which the gradient rounds a corner
``effects``             the transforms of the parameters' effects on h, where they vary by day
======================  ==========================================================================
"""

import math
from collections.abc import Sequence

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors as graph_ancestors
from pytensor.tensor.math import Sum

from covzoo.kernels.expressions import (
    ROW,
    Expression,
    Number,
    Slot,
    ancestors,
    apply,
    gradient,
    lift,
    read,
    read_all,
    select,
    slots,
    substitute,
)
from covzoo.kernels.vector_code import VectorCode
from covzoo.samplers.daywise import CONSTANTS, Daywise, Untraceable
from covzoo.samplers.factor_sv.statement import NEXT_SHOCK, SHOCKS, Dynamics, Input, Statement
from covzoo.samplers.factor_sv.whitening import whiten_factors, whiten_paths
from covzoo.samplers.gaussian_paths import shape_of
from covzoo.samplers.graph import Graph

_LOG_ROOT_2PI = math.log(2 * math.pi) / 2


class JointCode:
    """The functions for moving some parameters, with the paths or with the paths held.

    The factors move too, unless nothing that moves reaches the returns.

    Attributes
    ----------
    exact, rough : dict
        What a trajectory calls at each step. The rough ones leave out the log density, and work
        in single precision. They serve only the long trajectories that move the paths.
    """

    def __init__(
        self, graph: Graph, statement: Statement, names: Sequence[str], paths: bool, lanes: int
    ) -> None:
        self.names, self.moves_paths, self.lanes = list(names), paths, lanes
        self.exact: dict[str, VectorCode] = {}
        self.rough: dict[str, VectorCode] = {}
        self.margin = margin = statement.order
        self._statement, self._model = statement, graph.model
        terms = list(graph.terms) if paths else graph.terms_of(names)
        self.reads_days = paths or not {"y", "f"}.isdisjoint(terms)
        self.factors = len(statement.f) if self.reads_days else 0
        x = [read_all("x", statement.rows, ROW, shift) for shift in range(margin + 2)]
        trace = Daywise(statement.days, self._inputs(graph, x[margin]))
        self._live = read("from_day", margin + 1, ROW)

        self.reads_paths = self.reads_days or any(path.name in terms for path in statement.paths)
        dynamics = statement.dynamics(trace) if self.reads_paths else []
        if statement.has_leverage and dynamics:
            lead = enumerate(dynamics[: statement.processes])
            ahead = [own.shock(x[-1][k], [day[k] for day in x[margin::-1]]) for k, own in lead]
            # The first days of a higher order have their own law, and no shock.
            if without := len(dynamics[0].coefficients) - 1:
                ahead = [read("from_day", without, ROW) * shock for shock in ahead]
            trace.define(SHOCKS, statement.laid_out(ahead, statement.paths[0].shape))
        density = self._priors(trace, terms) + self._first_days(trace, terms)
        for k, own in enumerate(dynamics):
            shock = own.shock(x[margin][k], [day[k] for day in x[:margin][::-1]])
            term = -0.5 * shock * shock - (own.sigma.log() + _LOG_ROOT_2PI)
            density += (read("from_day", len(own.coefficients), ROW) * term).total()
        self.dynamics = VectorCode([p for own in dynamics for p in own.flat(max(margin, 1))])

        h = list(trace.by_row(self._model["h"])) if self.reads_days else []
        if self.reads_days:
            density, steering = self._with_days(trace, density, h)
        else:
            steering = density
        self.has_corners = steering is not density
        theta, v = read_all("theta", self.size), read_all("v", self.factors, ROW)
        first = read_all("first", statement.rows * margin) if paths else []
        latent = [*(row for day in x for row in day), *h] if paths else []
        slopes = gradient({steering: 1.0}, [*theta, *first, *v, *latent])
        scalars, rest = slopes[: len(theta) + len(first)], slopes[len(theta) + len(first) :]
        rows, rest = slots("d_v", rest[: len(v)]), rest[len(v) :]
        for shift in range(margin + 2) if paths else ():
            rows, rest = rows | slots("d_x", rest[: statement.rows], shift), rest[statement.rows :]
        self._compile("days", density, scalars, {s: r for s, r in rows.items() if r.value != 0})
        if paths:
            self._compile_paths(trace, dynamics, h, x[margin], theta)
        self.constants = trace.constants(lanes)

    def _compile(
        self, name: str, value: Number, slopes: list[Expression], rows: dict[Slot, Expression]
    ) -> None:
        self.exact[name] = VectorCode([lift(value), *slopes], rows)
        if self.moves_paths:
            self.rough[name] = VectorCode([lift(0.0), *slopes], rows, single=True)

    def _inputs(self, graph: Graph, x: list[Expression]) -> dict[str | Variable, Input | Variable]:
        statement, model, point = self._statement, self._model, graph.default_point
        inputs: dict[str | Variable, Input | Variable] = {**statement.daily_inputs(x)}
        for name in statement.others:
            shape = statement.shapes[name]
            rows = read_all(f"daily {name}", math.prod(shape) // statement.days, ROW)
            inputs[name] = statement.laid_out(rows, shape)
        stored = {name: point[graph.key(name)].shape for name in self.names}
        self.size = sum(map(math.prod, stored.values()))
        for name, given in statement.parameter_inputs("theta", stored).items():
            rv, value = model[name], graph.value_vars([name])[0]
            if (transform := model.rvs_to_transforms[rv]) is None:
                inputs[name] = given
            else:
                inputs |= {value: given, name: transform.backward(value, *rv.owner.inputs)}
        moving = {model[name] for name in inputs if isinstance(name, str) and name in model}
        self.given = {
            v.name: shape
            for v in model.unobserved_RVs
            if moving.isdisjoint(above := set(graph_ancestors([v], model.free_RVs)))
            and not above.isdisjoint(model.free_RVs)
            and statement.days not in (shape := shape_of(v))
        }
        return inputs | statement.parameter_inputs("given", self.given)

    def _priors(self, trace: Daywise, terms: Sequence[str]) -> Expression:
        """Every term but those of the paths, the factors and the returns, with the Jacobians."""
        model, statement, total = self._model, self._statement, lift(0.0)
        own = {"y", "f", NEXT_SHOCK, *(path.name for path in statement.paths)}
        own |= {"lam"} if statement.integrates_tails else set()
        for name in (name for name in terms if name not in own):
            variable = term = model[name]
            if variable in model.basic_RVs:
                observed = variable in model.observed_RVs
                value = model.rvs_to_values[variable] if observed else variable
                term = pm.logp(variable, value, warn_rvs=False)
            while term.owner is not None and isinstance(term.owner.op, Sum):
                term = term.owner.inputs[0]
            summed = lift(trace(term).sum())
            total += (self._live * summed).total() if trace.runs_over_time(term) else summed
            if name in self.names and (transform := model.rvs_to_transforms[variable]) is not None:
                value = model.rvs_to_values[variable]
                total += trace(transform.log_jac_det(value, *variable.owner.inputs)).sum()
        return total

    def _first_days(self, trace: Daywise, terms: Sequence[str]) -> Expression:
        statement, total = self._statement, lift(0.0)
        first = np.array(read_all("first", statement.rows * self.margin), dtype=object)
        first = first.reshape(statement.rows, self.margin)
        for path in statement.paths:
            own, first = first[: path.rows, : len(path.coefficients)], first[path.rows :]
            if path.start is not None and path.name in terms:
                value = path.first_days(path.variable)
                trace.define(value, (own.reshape(shape_of(value)), shape_of(value)))
                total += trace(pm.logp(path.start, value, warn_rvs=False)).sum()
        return total

    def _with_days(
        self, trace: Daywise, density: Expression, h: list[Expression]
    ) -> list[Expression]:
        """Add the returns and the factors, and compile what reads the factors off a position.

        Returns the density, and the same with its corners rounded.
        """
        statement, live = self._statement, self._live
        f, assets = statement.f, statement.assets
        y, v = read_all("y", assets, ROW), read_all("v", len(f), ROW)
        counted = read_all("seen", assets, ROW) + [live] * len(f)
        cells = list(map(Expression.__mul__, counted, statement.log_densities(trace)))
        scales, rho = [(each * 0.5).exp() for each in h], statement.leverage(trace)
        ahead = trace.by_row(self._model[SHOCKS]) if statement.has_leverage else [0.0] * len(h)
        pushed = [r * shock * scale for r, shock, scale in zip(rho, ahead, scales, strict=True)]
        locations = statement.locations(trace)
        errors = [
            *map(Expression.__sub__, y, locations),
            *map(Expression.__sub__, f, pushed[assets:]),
        ]

        # A factor's prior counts as one more series, whose loadings pick out that factor.
        at_zero = dict.fromkeys(f, 0.0)
        loadings = [substitute(gradient({error: -1.0}, f), at_zero) for error in errors]
        mixing = [lift(1.0)] * len(h)
        if "lam" in statement.others and statement.shapes["lam"] == (assets, statement.days):
            mixing[:assets] = read_all("daily lam", assets, ROW)
        seen = counted[:assets] + [lift(1.0)] * len(f)
        spreads = [
            s * ((1 - r * r) / m).sqrt() for s, r, m in zip(scales, rho, mixing, strict=True)
        ]
        sharpness, offsets = read_all("sharpness", len(h), ROW), read_all("offset", len(h))
        weights = [seen[r] * sharpness[r] * (1 / spreads[r]) ** 2 for r in range(len(h))]
        centred = substitute(errors, at_zero) - np.array(offsets) * np.array(spreads)
        whitened = whiten_factors(f, v, loadings, centred, weights)
        self.standard_factors = VectorCode([], slots("v", whitened.standard))

        cell_slopes = [gradient({c: 1.0}, [own])[0] for c, own in zip(cells, y + f, strict=True)]
        shown = {
            "f": f,
            "h": h,
            "shock": [(e + p) / s for e, p, s in zip(errors, pushed, scales, strict=True)],
            "residual": [error / spread for error, spread in zip(errors, spreads, strict=True)],
            "score": [slope * spread for slope, spread in zip(cell_slopes, spreads, strict=True)],
        }
        to_natural = dict(zip(f, whitened.natural, strict=True))
        if self.moves_paths and f:
            day = substitute([sum(cells) + _by_day(density, f)], to_natural)
            self.each_day = VectorCode([], slots("each day", day))
        if statement.integrates_tails:
            errors = substitute(list(trace.by_row(statement.standard)), to_natural)
            squares = [own * error * error for own, error in zip(counted, errors, strict=False)]
            self._compile("squares", 0.0, [], slots("squares", squares))
        density += (live * whitened.log_jacobian).total()
        # Beyond the data the standard factors are standard normals, which integrate to one.
        density += ((1 - live) * sum(-0.5 * each * each - _LOG_ROOT_2PI for each in v)).total()
        rounded = map(_rounded, cells, y + f, spreads) if f else cells
        both = substitute(
            [density + lift(sum(each)).total() for each in (cells, rounded)], to_natural
        )
        rows: dict[Slot, Expression] = {}
        for name, own in shown.items():
            rows |= slots(f"shown {name}", substitute(own, to_natural))
        sums = substitute([cell.total() for cell in cells[:assets]], to_natural)
        self.shown = VectorCode(sums, rows)
        if self.moves_paths:
            days = substitute([lift(sum(cells)) + live * whitened.log_jacobian], to_natural)[0]
            self.pull_on_h = VectorCode([], slots("shown pull", gradient({days: 1.0}, h)))
        return both

    def _compile_paths(
        self,
        trace: Daywise,
        dynamics: list[Dynamics],
        h: list[Expression],
        x: list[Expression],
        theta: list[Expression],
    ) -> None:
        """The map from ``u`` to the paths, for which h is taken as linear in them."""
        statement = self._statement
        inputs = {node.value.array for node in ancestors(h) if isinstance(node.value, Slot)}
        if stray := inputs - {"x", "theta", "given", CONSTANTS}:
            raise Untraceable(f"the log variances read {min(stray).removeprefix('daily ')!r}")
        centre = dict(zip(x, read_all("centre", len(x)), strict=True))
        means = trace.constants(statement.days).mean(axis=1)
        typical = centre | dict(zip(read_all(CONSTANTS, len(means), ROW), means, strict=True))
        slopes: list[dict[int, Expression]] = [{} for _ in x]
        offsets = substitute(h, centre)
        for process, own in enumerate(h):
            for row, slope in enumerate(substitute(gradient({own: 1.0}, x), typical)):
                if slope.value != 0:
                    slopes[row][process] = slope
                    offsets[process] -= slope * centre[x[row]]
        # What varies by day is taken as linear in the parameters, so it is transformed only once.
        effects: dict[Expression, Expression] = {}
        observed, daily = read_all("anchor", len(h), ROW), [lift(0.0)] * len(h)
        for process, offset in enumerate(offsets):
            if offset.stage != ROW:
                observed[process] -= offset * math.sqrt(self.lanes) * read("waves", 0, ROW)
                continue
            daily[process] = offset
            for own, effect in _daily_slopes(offset, theta).items():
                modes = effects.setdefault(effect, read("effects", len(effects), ROW))
                observed[process] -= own * modes
                daily[process] -= own * effect
        self.effect_count = len(effects)
        self.effects = VectorCode([], slots("shown effects", effects) | slots("shown rest", daily))
        revealed = read_all("revealed", len(h))
        leverage = list(zip(statement.leverage(trace), revealed, strict=True))
        whitened = whiten_paths(
            dynamics,
            slopes,
            observed,
            read_all("information", len(h)),
            leverage if statement.has_leverage else [],
            self.lanes,
        )
        self._compile("modes", 0.0, [], slots("modes", whitened.natural))
        self.standard_paths = VectorCode([], slots("u", whitened.standard))
        pulled = sum(map(Expression.__mul__, read_all("d_modes", len(x), ROW), whitened.natural))
        jacobian, u = whitened.log_jacobian.total(), read_all("u", len(x), ROW)
        back = gradient({lift(pulled).total() + jacobian: 1.0}, [*theta, *u])
        rows = slots("d_u", back[len(theta) :])
        self._compile("modes_back", jacobian, back[: len(theta)], rows)


def _rounded(cell: Expression, value: Expression, spread: Expression) -> Expression:
    """A log density with a parabola across each corner of an absolute value, such as Laplace's.

    A trajectory errs at each corner that it crosses. On this surface its errors do not add up.
    """
    changes = {}
    for node in ancestors([cell]):
        if node.op == "fabs" and value in ancestors(node.args):
            [slope] = gradient({node.args[0]: 1.0}, [value])
            if value not in ancestors([slope]):
                width = apply("fabs", slope) * spread * read("rounding", 0)
                parabola = (node.args[0] ** 2 / width + width) * 0.5
                changes[node] = select(apply("less", node, width), parabola, node)
    return substitute([cell], changes)[0]


def _daily_slopes(row: Expression, theta: list[Expression]) -> dict[Expression, Expression]:
    """A row's derivative, day by day, in each parameter that it reads."""
    above = set(ancestors([row]))
    rows = {own: read("spread", own.order, ROW) for own in theta if own in above}
    slopes = gradient({substitute([row], rows)[0]: 1.0}, rows.values())
    return dict(zip(rows, substitute(slopes, {r: own for own, r in rows.items()}), strict=True))


def _by_day(density: Expression, f: list[Expression]) -> Expression:
    """Each day's part of the terms in the factors, such as a ``Potential``'s."""
    sums = [n for n in ancestors([density]) if n.op == "total" and set(f) & set(ancestors([n]))]
    return lift(sum(each.args[0] for each in sums))
