"""The steps that sample Cholesky GARCH, and what its optimiser is told."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from covzoo.data.errors import warn
from covzoo.kernels.compiled import Array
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
from covzoo.samplers.cholesky_garch.rows import Rows
from covzoo.samplers.cholesky_garch.variances import InnovationVariances
from covzoo.samplers.graph import Graph
from covzoo.samplers.prior import BlockPrior
from covzoo.samplers.step import Start

# With a mean or gaps, and up to this many parameters, the optimiser takes the whole curvature.
_DENSE = 200


@dataclass
class CholeskyInference(RecursionInference):
    """Its fields are options of ``CholeskyGARCH``."""

    ordering: Ordering
    standardise: bool
    scheme: str

    def sweep(self, graph: Graph) -> Sweep:
        rows, found = self._rows(graph), law_of(graph.model)
        if found is not None and found[0].rehearse is not None:  # The recursion was edited.
            return super().sweep(graph)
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
        return {} if rows is None else rows.estimate()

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
