"""NUTS on a latent Wishart model's parameters and shocks, and what a fit keeps of its paths."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from covzoo.kernels.compiled import Array
from covzoo.kernels.packed import triangle
from covzoo.models.core.daily import check_daily_terms
from covzoo.models.inference.base import Inference, Task
from covzoo.models.inference.edits import warn_of_edited
from covzoo.models.inference.recorder import Recorder
from covzoo.models.parts.means import edited_beside_mean, mean_of
from covzoo.models.parts.moments import MATRIX
from covzoo.models.rivals.latent_wishart.law import (
    PrecisionPath,
    dispersed_start,
)
from covzoo.samplers.assemble import Sweep, pymc_steps
from covzoo.samplers.flat_density import FlatDensity
from covzoo.samplers.graph import Graph, Values
from covzoo.samplers.latent_nuts import noncentred_nuts
from covzoo.samplers.step import Start


@dataclass
class LatentWishartInference(Inference):
    """``outside`` is true for Philipov and Glickman's form."""

    outside: bool
    tune = 300

    def check(self, task: Task) -> None:
        warn_of_edited(edited_beside_mean(task))
        check_daily_terms(task, mean_of)

    def sweep(self, graph: Graph) -> Sweep:
        density = FlatDensity(graph, graph.model.logp())
        start = Start(graph, partial(dispersed_start, graph))
        steps = [start, noncentred_nuts(density, ("chi", "noise"))]
        steps += pymc_steps(graph, [name for name in graph.free if name not in density.names])
        return Sweep(graph, steps, edited=())

    def estimate(self, task: Task) -> xr.DataTree:
        idata = super().estimate(task)
        idata.attrs["edited"] = " ".join(edited_beside_mean(task))
        return idata

    def recorder(self, task: Task, graph: Graph) -> Recorder:
        first, scale = (task.data[name].to_numpy() for name in ("first", "scale"))

        def path(values: Values) -> PrecisionPath:
            chi, noise, A, d, nu = (values[name] for name in ("chi", "noise", "A", "d", "nu"))
            return PrecisionPath(chi, noise, A, d, nu, first, self.outside)

        def last(values: Values) -> dict[str, Array]:
            root = path(values).F[-1]
            return {"precision": root @ root.T}

        def whole(values: Values) -> dict[str, Array]:
            roots = path(values).covariance_roots() * scale[:, None]
            return {"covariance": (roots @ roots.mT)[:, *triangle(len(scale))].astype(np.float32)}

        dims = {"state/precision": MATRIX, "paths/covariance": ("time", "entry")}
        return (
            Recorder()
            if "y" in edited_beside_mean(task)
            else Recorder(dims, dict(task.data.indexes), last, whole)
        )
