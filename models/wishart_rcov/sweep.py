"""The steps that sample Wishart-RCOV, and the search for its likeliest windows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from covzoo.kernels.compiled import Array
from covzoo.models.inference.base import Task
from covzoo.models.inference.likelihood import LikelihoodInference
from covzoo.models.parts.inverse_wishart import InverseWishartRV
from covzoo.samplers.assemble import Audit, Sweep, assemble
from covzoo.samplers.graph import Graph
from covzoo.samplers.numpy_function import NumpyFunction
from covzoo.samplers.step import GraphStep, Start
from covzoo.samplers.wishart_rcov.dynamics import CollapsedDynamics, ConditionalDynamics
from covzoo.samplers.wishart_rcov.mode_search import Laplace, search_windows
from covzoo.samplers.wishart_rcov.scale import ConjugateScale
from covzoo.samplers.wishart_rcov.start import WishartStart
from covzoo.samplers.wishart_rcov.target import Conditional, WishartTarget
from covzoo.samplers.wishart_rcov.windows import WindowJumps, WindowWalk


@dataclass
class WishartInference(LikelihoodInference):
    """Its fields are options of ``WishartRCOV``."""

    max_window: int
    scheme: str
    tune = 300

    def sweep(self, graph: Graph) -> Sweep:
        target = self._target(graph)
        audit = Audit(graph, {"rcov": target.likelihood}, Start(graph, WishartStart(target)))
        steps: list[GraphStep]
        if self.scheme == "paper":
            steps = [ConjugateScale(target), ConditionalDynamics(target), WindowWalk(target)]
        else:
            # The first two integrate A out, and end by drawing it again.
            steps = [CollapsedDynamics(target), WindowJumps(target), ConjugateScale(target)]
            if target.draws_a and not target.exact:
                # Should a prior turn most draws of A down, d and nu still move with A held.
                steps.append(ConditionalDynamics(target))
        return assemble(audit, steps)

    def start(self, graph: Graph) -> Mapping[str, Any]:
        return WishartStart(self._target(graph))(np.random.default_rng(0))

    def estimate(self, task: Task) -> xr.DataTree:
        model = task.model
        inferred = any(rv.name == "window" for rv in model.free_RVs)
        if inferred and task.method != "mcmc":
            model = pm.do(model, {"window": self._likeliest_windows(Graph(model))})
        idata = super().estimate(replace(task, model=model))
        idata.attrs["paths"] = task.paths * task.run.chains
        idata.attrs["windows_inferred"] = int(inferred)
        idata.attrs["mean_varies"] = int("y" in task.data and "y_mean" not in model.named_vars)
        return idata

    def reported(self, task: Task) -> list[str]:
        model, names = task.model, super().reported(task)
        fixed = "y_mean" in names and not pm.pytensorf.rvs_in_graph([model["y_mean"]])
        if fixed and not NumpyFunction(model["y_mean"])({}).any():
            names.remove("y_mean")
        return names

    def _target(self, graph: Graph) -> WishartTarget:
        law = graph.model["A"].owner if "A" in graph.free else None
        if law is not None and isinstance(law.op, InverseWishartRV):
            return WishartTarget(graph, self.max_window, law.op.dist_params(law))
        return WishartTarget(graph, self.max_window, None)

    def _likeliest_windows(self, graph: Graph) -> Array:
        target, values = self._target(graph), graph.read(self.starting_point(graph, {}))
        density = Conditional(target, values, None, np.random.default_rng(0))
        with np.errstate(all="ignore"):
            density.fit_site()
            table = search_windows(
                density.profile, density.window, Laplace.around(density.x), target.given
            )
        return np.array([*table.best(1.0), density.window][0])
