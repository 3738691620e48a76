"""Inference for the models whose likelihood can be evaluated."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.step_methods.compound import BlockedStep
from pymc.step_methods.hmc.quadpotential import QuadPotentialFullAdapt
from pytensor.gradient import NullTypeGradError
from threadpoolctl import threadpool_limits

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Array, Floats
from covzoo.models.inference.base import Inference, Task
from covzoo.models.inference.edits import warn_of_edited
from covzoo.models.inference.optimise import Optimum, covariance_root, maximise
from covzoo.models.inference.point_estimate import one_draw, point_estimate
from covzoo.models.inference.sampling import with_initvals
from covzoo.samplers.assemble import Sweep, pymc_steps
from covzoo.samplers.flat_density import FlatDensity
from covzoo.samplers.graph import Graph, Point
from covzoo.samplers.numpy_function import NumpyFunction
from covzoo.samplers.step import Start

# Chains start this many times wider than the posterior, so that R-hat can tell if they stay apart.
_DISPERSION = 1.5


class LikelihoodInference(Inference):
    """NUTS from the mode, the posterior mode itself, or maximum likelihood.

    The optimiser and NUTS both read the graph itself, so they obey any edit, and compile nothing.
    A model with no free variable is only evaluated.
    """

    tune = 200

    def start(self, graph: Graph) -> Mapping[str, Any]:
        """Natural values of free variables from which to seek the mode. Other names are ignored."""
        return {}

    def blocks(self, graph: Graph) -> Mapping[str, Array] | None:
        """Where the density is a sum of many terms: each free element's term, or -1 for all."""
        return None

    def sweep(self, graph: Graph) -> Sweep:
        discrete = [rv.name for rv in graph.model.free_RVs if not rv.dtype.startswith("float")]
        if len(discrete) == len(graph.free):
            return super().sweep(graph)
        try:
            density = FlatDensity(graph, graph.model.logp())
        except (NotImplementedError, NullTypeGradError):  # An edit that has no gradient.
            return super().sweep(graph)
        if self.seeks_mode:
            with threadpool_limits(1):
                mode = maximise(density, density.vector(self.starting_point(graph, {})))
        else:
            centre = density.vector(graph.default_point)
            mode = Optimum(centre, 0.0, np.eye(len(centre)), converged=False)
        return Sweep(graph, nuts_from_mode(density, mode) + pymc_steps(graph, discrete), edited=())

    def check(self, task: Task) -> None:
        warn_of_edited(self.edited(task))

    def edited(self, task: Task) -> list[str]:
        """The observed variables whose law the results cannot follow."""
        return task.own_laws

    def estimate(self, task: Task) -> xr.DataTree:
        model = task.model
        if not model.free_RVs:
            names = self.reported(task)
            known = model.replace_rvs_by_values([model[name] for name in names])
            values = {name: NumpyFunction(v)({}) for name, v in zip(names, known, strict=True)}
            idata = xr.DataTree.from_dict({"posterior": one_draw(model, values)})
            idata.attrs["method"] = "fixed"
        elif task.method == "mcmc":
            idata = super().estimate(task)
        else:
            initvals = task.run.initvals or {}
            if not isinstance(initvals, Mapping):
                raise CovzooError(f'method="{task.method}" takes one dict as initvals, not a list.')
            graph = Graph(model)
            start = self.starting_point(graph, initvals)
            names, blocks = self.reported(task), self.blocks(graph)
            with threadpool_limits(1):
                idata = point_estimate(graph, task.method, start, names, blocks)
        edited = idata.attrs.get("edited", "").split() + self.edited(task)
        idata.attrs["edited"] = " ".join(dict.fromkeys(edited))
        return idata

    def starting_point(self, graph: Graph, initvals: Mapping[str, Any]) -> Point:
        """The point of :meth:`start`, with the user's values put in."""
        # A variable with an initval= of its own is not the one that `start` has in mind.
        stated = {rv.name for rv, x in graph.model.rvs_to_initial_values.items() if x is not None}
        start = {name: value for name, value in self.start(graph).items() if name not in stated}
        own = Start(graph, lambda rng: start)
        return with_initvals(graph, own.step(graph.default_point)[0], initvals)


def nuts_from_mode(density: FlatDensity, mode: Optimum) -> list[BlockedStep]:
    """A dispersed start, and NUTS with the curvature at the mode as its first mass matrix."""
    root, size = covariance_root(mode.curvature), len(mode.vector)
    # The curvature counts as enough draws that a short run cannot make the matrix worse.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        potential = QuadPotentialFullAdapt(
            size, mode.vector, root @ root.T, 20 + 10 * size, 10**9, update_window=20
        )
    graph = density.graph
    nuts = pm.NUTS(
        graph.value_vars(density.names),
        model=graph.model,
        potential=potential,
        step_scale=1.0,
        logp_dlogp_func=density,
        initial_point=graph.default_point,
    )
    return [Start(graph, partial(_disperse, density, mode, root)), nuts]


def _disperse(
    density: FlatDensity, mode: Optimum, root: Floats, rng: np.random.Generator
) -> dict[str, Any]:
    noise = _DISPERSION * rng.standard_normal(len(root))
    # Where the posterior is far from normal, a chain must not start off a cliff.
    for shrink in (1.0, 0.5, 0.25, 0.1, 0.01, 0.0):
        vector = mode.vector + shrink * root @ noise
        if density(vector)[0] > mode.value - noise @ noise - 5:
            break
    values = density.graph.read(density.point(vector))
    return {name: values[name] for name in density.names}
