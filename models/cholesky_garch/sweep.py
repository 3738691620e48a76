"""The steps that sample Cholesky GARCH, and what its optimiser is told."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from pytensor.gradient import NullTypeGradError

from covzoo.data.errors import warn
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.garch import GARCH
from covzoo.kernels.garps import garch_series
from covzoo.models.cholesky_garch.law import CHOLESKY_GARCH
from covzoo.models.parts.compiled_law import CompiledRV, law_of
from covzoo.models.parts.gaps import has_gaps
from covzoo.models.parts.ordering import Ordering
from covzoo.models.parts.recursion_results import RecursionInference
from covzoo.samplers.assemble import Audit, Sweep, assemble
from covzoo.samplers.cholesky_garch.coefficients import (
    GarpRegression,
    HamiltonianGarps,
    HamiltonianMean,
)
from covzoo.samplers.cholesky_garch.edited import edited_steps
from covzoo.samplers.cholesky_garch.rows import Rows
from covzoo.samplers.cholesky_garch.variances import InnovationVariances
from covzoo.samplers.graph import Graph, Values
from covzoo.samplers.numpy_function import NumpyFunction
from covzoo.samplers.prior import BlockPrior
from covzoo.samplers.step import Start

# With a mean or gaps, and up to this many parameters, the optimiser takes the whole curvature.
_DENSE = 200


class _ByRow:
    """What a recorded recursion gives for each innovation, at values of the graph."""

    def __init__(self, rows: Rows) -> None:
        found = law_of(rows.graph.model)
        assert found is not None and found[0].recursion is not None
        self.rows, self.law = rows, found[0].recursion.__self__  # type: ignore[attr-defined]
        self.arguments = [NumpyFunction(rows.graph.expression(x)) for x in found[2][:2]]

    def _terms(self, values: Values) -> tuple[Floats, Floats]:
        return self.law(*(f(values) for f in self.arguments)).by_series(self.rows.centred(values))

    def densities(self, values: Values) -> Floats:
        return self._terms(values)[0]

    def variances(self, values: Values) -> Floats:
        return np.mean(self._terms(values)[1] ** -2, axis=0)

    def total(self, values: Values, base: Values) -> float:
        return float(self.densities(values).sum())


@dataclass
class CholeskyInference(RecursionInference):
    """Options of ``CholeskyGARCH``, and where the variables that they add start."""

    ordering: Ordering
    standardise: bool
    scheme: str
    own_start: Mapping[str, float] = field(default_factory=dict)

    def sweep(self, graph: Graph) -> Sweep:
        rows, found = self._rows(graph), law_of(graph.model)
        if found is not None and found[0].rehearse is not None:  # The recursion was edited.
            return self._edited_sweep(graph, rows) or super().sweep(graph)
        if rows is None:
            warn("The law of 'y' was edited, so NUTS, which is slower, takes every variable.")
        # Gaps join the rows, which the steps take one by one.
        if rows is None or not rows.garps.linear or has_gaps(rows.centre["y"]):
            return super().sweep(graph)
        start = Start(graph, partial(rows.disperse, rows.estimate()))
        garps = HamiltonianGarps(rows) if self.scheme == "fast" else GarpRegression(rows)
        steps = [InnovationVariances(rows), garps, HamiltonianMean(rows)]
        return assemble(Audit(graph, {"y": rows.density}, start), steps)

    def start(self, graph: Graph) -> Mapping[str, Any]:
        rows = self._rows(graph)
        if rows is None:
            return {}
        added = {name: x for name, x in self.own_start.items() if name in graph.free}
        return rows.estimate() | {n: np.full_like(rows.centre[n], x) for n, x in added.items()}

    def _edited_sweep(self, graph: Graph, rows: Rows | None) -> Sweep | None:
        """The rows' own steps, if the innovations are still independent."""
        if rows is None or not rows.garps.linear or has_gaps(rows.centre["y"]):
            return None
        if "pivots" not in (by_row := _ByRow(rows)).law.program.named:
            return None
        centre = dict(self.start(graph))
        with np.errstate(all="ignore"):
            try:
                audit = Audit(
                    graph, {"y": by_row.total}, Start(graph, partial(rows.disperse, centre))
                )
                if audit.is_edited("y"):
                    return None
                steps = edited_steps(rows, by_row.densities, by_row.variances, audit.probe)
            except (NotImplementedError, NullTypeGradError):  # An edit that has no gradient.
                return None
        if steps is None or not all(map(audit.allows, steps)):
            return None
        return assemble(audit, steps)

    def blocks(self, graph: Graph) -> Mapping[str, Array] | None:
        found = law_of(graph.model)
        if "position" not in graph or found is None or found[0] != CHOLESKY_GARCH:
            return None
        values = graph.read(graph.default_point)
        garps = self.ordering.garps(values["position"])
        series = garch_series(garps.position, self.standardise)
        blocks = {"garp": garps.pairs[0], "mu": np.full(len(garps.position), -1)}
        blocks |= dict.fromkeys(GARCH, series)
        known = all(n in blocks and np.shape(values[n]) == blocks[n].shape for n in graph.free)
        joined = "mu" in graph.free or has_gaps(values["y"])
        if not (garps.by_row and known) or (joined and garps.size < _DENSE):
            return None
        # A prior may tie a row's GARCH parameters to each other, but to nothing else.
        for names in ({"garp"}, set(GARCH)):
            free = [name for name in graph.free if name in names]
            terms = [graph.terms[term] for term in graph.terms_of(free) if term != "y"]
            alone = all(graph.parents(term) <= names for term in terms)
            if not alone or BlockPrior(graph, free, ["y"]).is_coupled:
                return None
        return blocks

    def _rows(self, graph: Graph) -> Rows | None:
        """The graph as the steps see it, unless the returns were given a law of PyMC's."""
        node = graph.model["y"].owner if "y" in graph.terms else None
        if node is None or not isinstance(node.op, CompiledRV):
            return None
        position = graph.model["position"].get_value()
        return Rows(graph, self.ordering.garps(position), mean=node.op.dist_params(node)[0])
