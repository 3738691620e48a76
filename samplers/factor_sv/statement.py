"""What a factor SV graph says of one day, whatever its laws: the source of every general route."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from covzoo.kernels.compiled import Array
from covzoo.kernels.expressions import ROW, SCALAR, Expression, lift, read_all
from covzoo.samplers.daywise import Daywise, Untraceable
from covzoo.samplers.gaussian_paths import GaussianPath, gaussian_path, lead_path, shape_of
from covzoo.samplers.graph import in_terms_of

SHOCKS, LEVERAGE, NEXT_SHOCK = "h_shock", "h_leverage", "h_next_shock"
"""The variables that leverage adds: tomorrow's shocks of h, their correlations, and the last."""

Input = tuple[Array, Sequence[int]]


class Dynamics(NamedTuple):
    """One row of a :class:`GaussianPath`."""

    constant: Expression
    sigma: Expression
    coefficients: Sequence[Expression]

    def flat(self, width: int) -> list[Expression]:
        """The constant, sigma and ``width`` coefficients."""
        zeros = [lift(0.0)] * (width - len(self.coefficients))
        return [self.constant, self.sigma, *self.coefficients, *zeros]

    def shock(self, today: Expression, before: Sequence[Expression]) -> Expression:
        """The standard normal shock, from the days before, latest first."""
        expected = sum(map(Expression.__mul__, self.coefficients, before), self.constant)
        return (today - expected) / self.sigma


class Statement:
    """The parts of a model, by their place in it.

    Attributes
    ----------
    paths : list of GaussianPath
        With leverage, the one that it acts on comes first.
    others : list of str
        The free variables besides the paths and ``f`` that run over time.
    location, returns, factors : tensors
        What ``observation`` was given, and the log densities of ``y`` and ``f`` in each cell.
    integrates_tails : bool
        Whether ``returns`` is the Student-t that integrating ``lam`` out gives. If so,
        ``standard`` is its variate.
    """

    def __init__(self, model: pm.Model, *, integrate_tails: bool) -> None:
        self.model, self.days = model, len(model.coords["time"])
        self.assets, self.processes = (len(model.coords[dim]) for dim in ("asset", "process"))
        self.shapes = {rv.name: shape_of(rv) for rv in model.free_RVs}
        daily = [rv for rv in model.free_RVs if self.days in self.shapes[rv.name]]
        own = {"f"} | ({"zeta"} if any(rv.name == "q" for rv in daily) else set())
        found = (gaussian_path(rv, self.days) for rv in daily if rv.name not in own)
        self.paths: list[GaussianPath] = [path for path in found if path is not None]
        self.has_leverage = SHOCKS in model
        if self.has_leverage and (lead := lead_path(model)) is not None:
            self.paths.sort(key=lambda path: path.name != lead.name)
        self.rows = sum(path.rows for path in self.paths)
        self.order = max((len(path.coefficients) for path in self.paths), default=0)
        if len(model["y"].owner.inputs) != 3 or model["y"].owner.inputs[1].dtype != "bool":
            raise Untraceable("'y' is not observed through with_gaps")
        law, _, self.location = model["y"].owner.inputs
        named = {"f", *(path.name for path in self.paths)}
        self.others = [rv.name for rv in daily if rv.name not in named]
        self.integrates_tails = (
            integrate_tails and self.others == ["lam"] and _is_scale_mixture(model, law)
        )
        if self.integrates_tails:
            self.others, (mu, sigma) = [], law.owner.op.dist_params(law.owner)
            law = pm.StudentT.dist(nu=model["nu"], mu=mu, sigma=sigma)
            self.standard = (model["y"] - mu) / sigma
        if law.owner.op.ndim_supp:
            raise Untraceable("the law of 'y' is not one of each return by itself")
        self.returns = pm.logp(law, model["y"], warn_rvs=False)
        has_factors = self.processes > self.assets
        self.factors = pm.logp(model["f"], model["f"], warn_rvs=False) if has_factors else None

    def daily_inputs(self, x: Sequence[Expression]) -> dict[str | Variable, Input]:
        """For :class:`Daywise`: the paths as ``x``, and ``y`` and ``f`` as rows of those names."""
        inputs: dict[str | Variable, Input] = {}
        for path in self.paths:
            inputs[path.name], x = self.laid_out(x[: path.rows], path.shape), x[path.rows :]
        inputs["y"] = self.laid_out(read_all("y", self.assets, ROW), (self.days, self.assets))
        if self.factors is not None:
            inputs["f"] = self.laid_out(self.f, self.shapes["f"])
        if self.integrates_tails:
            inputs["lam"] = self.laid_out([lift(1.0)] * self.assets, self.shapes["lam"])
        return inputs

    @property
    def f(self) -> list[Expression]:
        return read_all("f", self.processes - self.assets, ROW)

    def laid_out(self, expressions: Sequence[Expression], shape: Sequence[int]) -> Input:
        collapsed = [1 if length == self.days else length for length in shape]
        return np.array(expressions, dtype=object).reshape(collapsed), shape

    def parameter_inputs(self, array: str, shapes: Mapping[str, Sequence[int]]) -> dict[str, Input]:
        """Variables without time, end to end in one array."""
        sizes = [int(np.prod(shape)) for shape in shapes.values()]
        parts = np.split(np.array(read_all(array, sum(sizes)), dtype=object), np.cumsum(sizes))
        return {n: (x.reshape(s), s) for (n, s), x in zip(shapes.items(), parts, strict=False)}

    def dynamics(self, trace: Daywise) -> list[Dynamics]:
        """Each row of the paths."""
        rows = []
        for path in self.paths:
            parts = [trace.by_row(x) for x in (path.constant, path.sigma, *path.coefficients)]
            if any(each.stage != SCALAR for part in parts for each in part):
                raise Untraceable(f"the parameters of {path.name!r} change from day to day")
            rows += [Dynamics(c, s, lags) for c, s, *lags in zip(*parts, strict=True)]
        return rows

    def log_densities(self, trace: Daywise) -> list[Expression]:
        """Of each process's cell: the returns, then the factors."""
        factors = [] if self.factors is None else list(trace.by_row(self.factors))
        return [*trace.by_row(self.returns), *factors]

    def locations(self, trace: Daywise) -> list[Expression]:
        return list(trace.by_row(pt.broadcast_to(self.location, (self.days, self.assets))))

    def leverage(self, trace: Daywise) -> list[Expression]:
        if not self.has_leverage:
            return [lift(0.0)] * self.processes
        return list(trace.by_row(self.model[LEVERAGE]))


def _is_scale_mixture(model: pm.Model, law: Variable) -> bool:
    """Whether the returns are normal with a variance over ``lam``, which is Gamma(nu/2, nu/2)."""
    if getattr(law.owner.op, "name", None) != "normal" or "nu" not in model:
        return False
    lam, (mu, sigma) = model["lam"], law.owner.op.dist_params(law.owner)
    if lam in ancestors([mu, *model.potentials]) or getattr(lam.owner.op, "name", None) != "gamma":
        return False
    rng, leaves = np.random.default_rng(0), [*model.free_RVs, model["nu"]]
    leaves = [v for v in dict.fromkeys(leaves) if v.dtype == "float64"]
    values = {v.name: rng.uniform(0.3, 0.6, shape_of(v)) for v in leaves}
    shape, scale, sd = (
        in_terms_of(model, values, x) for x in (*lam.owner.op.dist_params(lam.owner), sigma)
    )
    half = values["nu"].reshape(-1, 1) / 2
    narrower = sd(values | {"lam": 4 * values["lam"]})
    pairs = (shape(values), half), (scale(values), 1 / half), (sd(values), 2 * narrower)
    return all(np.allclose(ours, theirs, atol=0) for ours, theirs in pairs)
