"""The data, point estimates and results of Cholesky GARCH."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from covzoo.data.errors import CovzooError
from covzoo.kernels.cholesky_garch.estimate import innovation_variances
from covzoo.kernels.cholesky_garch.likelihood import cholesky_simulate, standardised
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.garch import GARCH, LOG_2PI, garch_expected, garch_variances
from covzoo.kernels.garch_regression import fit_row
from covzoo.kernels.garps import Garps
from covzoo.models.core.fit import Fit
from covzoo.models.parts.garp_priors import CHOLESKY_GARCH
from covzoo.models.parts.ordering import OrderedSpec
from covzoo.models.parts.recursion import Recursion
from covzoo.samplers.cholesky_garch.rows import Rows, every_garch, garch_series
from covzoo.samplers.graph import Graph
from covzoo.samplers.prior import BlockPrior

_SPARE_DAYS = 15
# With a mean and up to this many parameters, the optimiser takes the whole curvature.
_DENSE = 200
_CELLS = 2_000_000


class CholeskyRecursion(Recursion):
    """The state is the next day's variances: of the innovations, then of the standardiser.

    ``inner`` and ``outer`` are as in :mod:`covzoo.kernels.cholesky_garch.likelihood`.
    """

    def __init__(self, garps: Garps, entries: Floats, inner: Floats, outer: Floats) -> None:
        self.T, self.L = garps.matrix(entries), garps.inverse(entries)
        self.inner, self.outer = inner, outer

    def start(self) -> Floats:
        return np.r_[self.inner[3], self.outer[3:].ravel()]

    def filter(self, state: Floats, y: Floats) -> tuple[Floats, Floats]:
        e, h, g = self._run(state, y)
        terms = LOG_2PI + np.log(h[:-1]) + np.log(g[:-1]) + e * e / h[:-1]
        return -0.5 * terms.sum(axis=1), np.r_[h[-1], g[-1]][: len(state)]

    def entries(self, y: Floats, rows: Array, columns: Array) -> Floats:
        _, h, g = self._run(self.start(), y)
        entries = h[:-1] @ (self.L[rows] * self.L[columns]).T
        if len(self.outer):
            sd = np.sqrt(g[:-1])
            entries *= sd[:, rows]
            entries *= sd[:, columns]
        return entries

    def simulate(
        self, state: Floats, paths: int, steps: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        (inner, outer), L = self._from(state), self.L
        x, h, g = cholesky_simulate(rng.standard_normal((paths, steps, len(L))), L, inner, outer)
        if not len(outer):
            return x, L * garch_expected(steps, *inner)[:, None] @ L.T
        covariance, piece = np.zeros((steps, len(L), len(L))), max(_CELLS // L.size, 1)
        for step in range(steps):
            for first in range(0, paths, piece):
                some = slice(first, first + piece), step
                roots = np.sqrt(h[some])[:, :, None] * L.T * np.sqrt(g[some])[:, None]
                covariance[step] += np.tensordot(roots, roots, ([0, 1], [0, 1])) / paths
        return x, covariance

    def _from(self, state: Floats) -> tuple[Floats, Floats]:
        inner, outer = self.inner.copy(), self.outer.copy()
        inner[3], outer[3:] = state[: len(self.T)], state[-len(self.T) :]
        return inner, outer

    def _run(self, state: Floats, y: Floats) -> tuple[Floats, Floats, Floats]:
        inner, outer = self._from(state)
        z, g = standardised(y, outer)
        e = z @ self.T.T
        return e, garch_variances(e, *inner), g


def standardiser(data: xr.Dataset) -> Floats:
    """Each asset's own (omega, alpha, beta, first), or no rows if the returns are left alone."""
    if "standardiser" in data:
        return np.array(data["standardiser"], order="C")
    return np.zeros((0, data.sizes["asset"]))


@dataclass(frozen=True)
class CholeskyResults(OrderedSpec):
    """All of ``CholeskyGARCH`` but its graph, its steps and its checks."""

    standardise: bool = field(default=False, kw_only=True)

    def _prepare(self, data: Any, **more_data: Any) -> xr.Dataset:
        dataset = super()._prepare(data, **more_data)
        garps, x = self._garps(dataset["position"]), self._centred(dataset)
        self._require_identified(garps)
        if garps.by_row and len(x) < garps.bands + _SPARE_DAYS:
            raise CovzooError(
                f"{len(x)} days are too few for regressions on {garps.bands} assets. Give at least "
                f'{garps.bands + _SPARE_DAYS}, or use structure="banded" or "polynomial".'
            )
        if self.standardise:
            own = [fit_row(column, x[:, :0]).garch for column in x.T]
            outer = np.vstack([np.transpose(own), dataset["variance"]])
            labels = {"garch": [*GARCH, "first"]}
            dataset["standardiser"] = xr.DataArray(outer, labels, ("garch", "asset"))
        z = standardised(x, standardiser(dataset))[0]
        first = innovation_variances(garps, z)
        if (explained := first < 1e-11 * np.mean(z * z, axis=0)).any():
            raise CovzooError(
                f"Column {dataset['asset'].to_numpy().tolist()[explained.argmax()]!r} is a linear "
                "combination of other columns, so the covariance is singular. Drop one of them."
            )
        if self.standardise:
            first[np.argmin(garps.position)] = 1.0
        return dataset.assign(first_variance=("asset", first))

    def _rows(self, graph: Graph) -> Rows | None:
        """The graph as the steps see it, unless the law of the returns was edited."""
        node = graph.model["y"].owner if "y" in graph.terms else None
        if node is None or getattr(node.op, "law", None) != CHOLESKY_GARCH:
            return None
        position = graph.model["position"].get_value()
        return Rows(graph, self._garps(position), mean=node.op.dist_params(node)[0])

    def _start(self, graph: Graph) -> Mapping[str, Any]:
        rows = self._rows(graph)
        return {} if rows is None else rows.estimate()

    def _blocks(self, graph: Graph) -> Mapping[str, Array] | None:
        if "position" not in graph:
            return None
        values = graph.read(graph.default_point)
        garps = self._garps(values["position"])
        series = garch_series(garps.position, self.standardise)
        blocks = {"garp": garps.pairs[0], "mu": np.full(len(garps.position), -1)}
        blocks |= dict.fromkeys(GARCH, series)
        known = all(n in blocks and np.shape(values[n]) == blocks[n].shape for n in graph.free)
        if not (garps.by_row and known) or ("mu" in graph.free and garps.size < _DENSE):
            return None
        # A prior may tie a row's GARCH parameters to each other, but to nothing else.
        for names in ({"garp"}, set(GARCH)):
            free = [name for name in graph.free if name in names]
            terms = [graph.terms[term] for term in graph.terms_of(free) if term != "y"]
            alone = all(graph.parents(term) <= names for term in terms)
            if not alone or BlockPrior(graph, free, ["y"]).is_coupled:
                return None
        return blocks

    def _recursion(self, parameters: Mapping[str, Array], data: xr.Dataset) -> Recursion:
        garps = self._garps(data["position"])
        series = garch_series(garps.position, self.standardise)
        inner = every_garch(parameters, data["first_variance"].to_numpy(), series)
        entries = garps.entries(parameters["garp"], parameters.get("lam"))
        return CholeskyRecursion(garps, entries, inner, standardiser(data))

    def _notes(self, fit: Fit) -> list[str]:
        note = (
            "Each asset was first divided by its own GARCH volatility, at its maximum likelihood "
            "estimate. The uncertainty of that first step is in no result."
        )
        return super()._notes(fit) + [note] * self.standardise
