"""NUTS on structured correlations, from a start that suits the data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Floats
from covzoo.kernels.garch_regression import inside
from covzoo.kernels.incomplete import completed, own_garch, standardise_with_gaps
from covzoo.models.core.daily import check_daily_terms
from covzoo.models.core.term_graph import TermGraph
from covzoo.models.inference.base import Task
from covzoo.models.inference.likelihood import LikelihoodInference
from covzoo.models.inference.optimise import covariance_root, maximise
from covzoo.models.inference.recorder import Recorder
from covzoo.models.parts.compiled_law import law_of
from covzoo.models.parts.means import edited_beside_mean, has_known_mean, mean_of
from covzoo.models.structured_correlation.law import (
    Correlations,
)
from covzoo.samplers.assemble import Sweep, pymc_steps
from covzoo.samplers.flat_density import FlatDensity
from covzoo.samplers.graph import Graph
from covzoo.samplers.latent_nuts import latent_nuts


@dataclass
class CorrelationInference(LikelihoodInference):
    """``correlations`` gives the structure for the assets' positions."""

    correlations: Callable[[ArrayLike], Correlations]
    mean: bool
    dynamic: bool

    def check(self, task: Task) -> None:
        super().check(task)
        check_daily_terms(task, mean_of)

    def edited(self, task: Task) -> list[str]:
        model, found = task.model, law_of(task.model)
        if self.dynamic or found is None or found[0].recursion is None:
            return edited_beside_mean(task)
        # Without a drift, results read the law's arguments by their place.
        strength = found[2][4]
        moving = TermGraph(task.graph, task.data, model, lambda m: [strength]).moves
        return ["y"] if moving or not has_known_mean(task) else []

    def sweep(self, graph: Graph) -> Sweep:
        """NUTS on the parameters, and with ``dynamic`` on the shocks too."""
        if not self.dynamic or "shock" not in graph.free:
            return super().sweep(graph)
        density = FlatDensity(graph, graph.model.logp())
        steps = latent_nuts(density, density.owners != "shock", *self._without_drift(density))
        discrete = [name for name in graph.free if name not in density.names]
        return Sweep(graph, steps + pymc_steps(graph, discrete), edited=())

    def start(self, graph: Graph) -> Mapping[str, Any]:
        if "position" not in graph:
            return {}
        values = graph.read(graph.default_point)
        structure, y = self.correlations(values["position"]), np.array(values["y"])
        x = y - np.nanmean(y, axis=0) if self.mean else y
        variance = np.nanmean(x * x, axis=0)
        start = inside(own_garch(x), variance)
        z = standardise_with_gaps(
            x, start["omega"], start["alpha"], start["beta"], variance, level=variance
        )[0]
        return (
            start
            | structure.start(completed(z))
            | ({"mu": np.nanmean(y, axis=0)} if self.mean else {})
        )

    def _without_drift(self, density: FlatDensity) -> tuple[Floats, Floats]:
        """The mode with every shock at zero, and a root of the parameters' covariance there."""
        centre = density.vector(self.starting_point(density.graph, {}))
        parameters = density.owners != "shock"

        def objective(vector: Floats) -> tuple[float, Floats]:
            whole = centre.copy()
            whole[parameters] = vector
            value, gradient = density(whole)
            return value, gradient[parameters]

        with threadpool_limits(1):
            mode = maximise(objective, centre[parameters])
        centre[parameters] = mode.vector
        # With no shocks, only their priors bend phi and sigma.
        stiffer = 30.0 * np.isin(density.owners[parameters], ("phi", "sigma"))
        return centre, covariance_root(mode.curvature + np.diag(stiffer))

    def estimate(self, task: Task) -> xr.DataTree:
        if self.dynamic and task.method != "mcmc":
            raise CovzooError(
                "With dynamic=, the correlations have latent noise, and there is no likelihood to "
                'maximise. Use method="mcmc".'
            )
        return super().estimate(task)

    def recorder(self, task: Task, graph: Graph) -> Recorder:
        if not self.dynamic:
            return Recorder()
        coords = {
            "time": task.data["time"].to_numpy(),
            "driver": np.array(graph.model.coords["driver"]),
        }
        dims = {"paths/drift": ("time", "driver")}
        return Recorder(dims, coords, paths=lambda values: {"drift": values["drift"]})
