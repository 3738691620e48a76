"""The steps that sample Wishart-RCOV, and the search for its likeliest windows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.gradient import NullTypeGradError
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorVariable
from threadpoolctl import threadpool_limits

from covzoo.data.errors import CovzooError, warn
from covzoo.kernels.compiled import Array
from covzoo.models.inference.base import Task
from covzoo.models.inference.edits import runs_over_time
from covzoo.models.inference.likelihood import LikelihoodInference
from covzoo.models.inference.optimise import covariance_root, curvature, maximise
from covzoo.models.parts.inverse_wishart import InverseWishartRV
from covzoo.models.wishart_rcov.averages import forget_averages
from covzoo.models.wishart_rcov.day_by_day import logp_with_compiled_mean, returns_law
from covzoo.models.wishart_rcov.obstacles import (
    find_obstacles,
    has_compiled_process,
    read_off_the_graph,
    window_lengths,
)
from covzoo.samplers.assemble import Audit, Sweep, assemble, pymc_steps
from covzoo.samplers.graph import Graph
from covzoo.samplers.numpy_function import NumpyFunction
from covzoo.samplers.step import Changes, GraphStep, Start
from covzoo.samplers.wishart_rcov.dynamics import CollapsedDynamics, ConditionalDynamics
from covzoo.samplers.wishart_rcov.edited import EditedParameters, EditedTarget, Joint
from covzoo.samplers.wishart_rcov.mode_search import Laplace, search_windows
from covzoo.samplers.wishart_rcov.scale import ConjugateScale
from covzoo.samplers.wishart_rcov.start import WishartStart
from covzoo.samplers.wishart_rcov.target import Conditional, WishartTarget
from covzoo.samplers.wishart_rcov.windows import WindowJumps, WindowWalk

# An edit with more variables of its own than this has a path among them.
_MOST_ADDED = 400


@dataclass
class WishartInference(LikelihoodInference):
    """Its first fields are options of ``WishartRCOV``. ``check`` finds the obstacles."""

    max_window: int
    scheme: str
    obstacles: dict[str, str] = field(default_factory=dict)
    tune = 300

    def sweep(self, graph: Graph) -> Sweep:
        target = self._target(graph)
        if not has_compiled_process(graph.model, self.max_window):
            return self._edited_sweep(graph, Start(graph, WishartStart(target)))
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

    def check(self, task: Task) -> None:
        if read_off_the_graph(task.model, self.max_window):
            graph = Graph(task.model)
            start = graph.read(self.starting_point(graph, {}))
            self.obstacles = find_obstacles(task, start, self.max_window)

    def edited(self, task: Task) -> list[str]:
        return []  # Results follow any law that find_obstacles lets pass.

    def estimate(self, task: Task) -> xr.DataTree:
        model, windows = task.model, window_lengths(task.model)
        stated, returns = read_off_the_graph(model, self.max_window), returns_law(model)
        leaves = graph_inputs([returns.centre], model.basic_RVs) if returns else ()
        varies = any(runs_over_time(model, v) for v in leaves if isinstance(v, TensorVariable))
        inferred = windows is not None and windows in model.free_RVs
        try:
            if windows is not None and inferred and task.method != "mcmc":
                model = pm.do(model, {windows: self._likeliest_windows(Graph(model))})
                task = replace(task, model=model, parameters=(*task.parameters, windows.name))
            idata = super().estimate(task)
        finally:
            forget_averages()
        idata.attrs |= self.obstacles | {"stated": " ".join(stated), "mean_varies": int(varies)}
        idata.attrs["paths"] = task.paths * task.run.chains
        idata.attrs["windows_inferred"] = int(inferred)
        idata.attrs["windows"] = "" if windows is None else windows.name
        return idata

    def reported(self, task: Task) -> list[str]:
        model, names = task.model, super().reported(task)
        fixed = "y_mean" in names and model["y_mean"] in model.deterministics
        fixed = fixed and not pm.pytensorf.rvs_in_graph([model["y_mean"]])
        if fixed and not NumpyFunction(model["y_mean"])({}).any():
            names.remove("y_mean")
        return names

    def _target(self, graph: Graph) -> WishartTarget:
        law = graph.model["A"].owner if "A" in graph.free else None
        if law is not None and isinstance(law.op, InverseWishartRV):
            return WishartTarget(graph, self.max_window, law.op.dist_params(law))
        return WishartTarget(graph, self.max_window, None)

    def _edited_sweep(self, graph: Graph, start: Start) -> Sweep:
        if (found := self._edited_mode(graph)) is None:
            warn(
                "The edited model has no gradient, or too many variables to take their curvature, "
                "so PyMC's own, slower samplers take them all."
            )
            return Sweep(graph, [start, *pymc_steps(graph, list(graph.free))], edited=())
        step = EditedParameters(found[0].target, found[1], self.max_window)
        left = [name for name in graph.free if name not in step.moves]
        start = Start(graph, partial(_near_mode, *found, start.draw))
        return Sweep(graph, [start, step, *pymc_steps(graph, left)], edited=())

    def _edited_mode(self, graph: Graph) -> tuple[Joint, Laplace] | None:
        """The density of an edited model, and its approximation at the starting windows."""
        point, windows = self.starting_point(graph, {}), window_lengths(graph.model)
        own = sum(v.size for v in point.values() if v.dtype.kind == "f")
        size = len(graph.model.coords["asset"])
        if not 0 < own <= size**2 + _MOST_ADDED:
            return None
        free = windows.name if windows is not None and windows in graph.model.free_RVs else None
        shortcut = logp_with_compiled_mean(graph.model, self.max_window)
        try:
            density = Joint(EditedTarget(graph, free, shortcut), point)
        except (NotImplementedError, NullTypeGradError):
            return None
        objective = partial(density.with_gradient, window=density.window)
        if objective(density.x)[0] == -np.inf:
            raise CovzooError(
                "The edited model has no density or gradient at its starting values. Check that "
                "mean_matrix is positive definite, and free of NaN on the first days too, as with "
                "returns.shift(time=1).fillna(0)."
            )
        with threadpool_limits(1):
            root = covariance_root(curvature(objective, density.x, central=False))
            if (laplace := density.polish(Laplace(density.x, root, -np.inf))) is None:
                mode = maximise(objective, density.x)
                laplace = Laplace(mode.vector, covariance_root(mode.curvature), mode.value)
        return density, laplace

    def _likeliest_windows(self, graph: Graph) -> Array:
        if not has_compiled_process(graph.model, self.max_window):
            if (found := self._edited_mode(graph)) is None:
                raise CovzooError(
                    'The likeliest windows cannot be found. Fix windows=, or use "mcmc".'
                )
            joint, laplace = found
            return np.array([*joint.search(laplace, self.max_window).best(1.0), joint.window][0])
        target, values = self._target(graph), graph.read(self.starting_point(graph, {}))
        density = Conditional(target, values, None, np.random.default_rng(0))
        with np.errstate(all="ignore"):
            density.fit_site()
            table = search_windows(
                density.profile, density.window, Laplace.around(density.x), target.given
            )
        return np.array([*table.best(1.0), density.window][0])


def _near_mode(
    density: Joint,
    laplace: Laplace,
    usual: Callable[[np.random.Generator], Changes],
    rng: np.random.Generator,
) -> Changes:
    """Windows anywhere, and the rest drawn around the mode."""
    start = density.propose(laplace.draw(rng), density.window)
    if start.log_density < laplace.log_density - 10 * len(start.x) - 20:
        start = start._replace(x=laplace.mode)
    own = {name: value for name, value in usual(rng).items() if name == density.target.windows}
    return density.finish(start) | own
