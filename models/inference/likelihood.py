"""The base of the models whose likelihood can be evaluated."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import xarray as xr
from pymc.step_methods.compound import BlockedStep
from pymc.step_methods.hmc.quadpotential import QuadPotentialFullAdapt
from pytensor.gradient import NullTypeGradError
from threadpoolctl import threadpool_limits

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Array, Floats
from covzoo.models.core.catalogue import original_of
from covzoo.models.core.edits import edited_terms
from covzoo.models.core.spec import Spec
from covzoo.models.inference.optimise import Optimum, covariance_root, maximise
from covzoo.models.inference.point_estimate import one_draw, point_estimate
from covzoo.models.inference.sampling import Run, with_initvals
from covzoo.samplers.assemble import Sweep, pymc_steps
from covzoo.samplers.flat_density import FlatDensity
from covzoo.samplers.graph import Graph, Point
from covzoo.samplers.numpy_function import NumpyFunction
from covzoo.samplers.step import Start

# Chains start this many times wider than the posterior, so that R-hat can tell if they stay apart.
_DISPERSION = 1.5


@dataclass(frozen=True)
class LikelihoodSpec(Spec):
    """A spec that is fitted by NUTS, by its posterior mode or by maximum likelihood.

    A subclass writes ``_graph``, usually around a ``CompiledLaw``, and may write ``_start``. The
    optimiser and NUTS both read the graph itself, so they obey any edit, and they compile nothing.
    A model with no free variable is only evaluated.
    """

    _default_tune: ClassVar[int] = 200

    def _start(self, graph: Graph) -> Mapping[str, Any]:
        """Natural values of free variables from which to seek the mode. Other names are ignored."""
        return {}

    def _blocks(self, graph: Graph) -> Mapping[str, Array] | None:
        """Where the density is a sum of many terms: each free element's term, or -1 for all."""
        return None

    def _sweep(self, graph: Graph) -> Sweep:
        discrete = [rv.name for rv in graph.model.free_RVs if not rv.dtype.startswith("float")]
        if len(discrete) == len(graph.free):
            return super()._sweep(graph)
        try:
            density = FlatDensity(graph, graph.model.logp())
        except (NotImplementedError, NullTypeGradError):  # An edit that has no gradient.
            return super()._sweep(graph)
        with threadpool_limits(1):
            mode = maximise(density, density.vector(self._starting_point(graph, {})))
        return Sweep(graph, nuts_from_mode(density, mode) + pymc_steps(graph, discrete), edited=())

    def _estimate(
        self, model: pm.Model, data: xr.Dataset, method: str, run: Run, paths: int
    ) -> xr.DataTree:
        if not model.free_RVs:
            values = {name: NumpyFunction(model[name])({}) for name in self._reported(model)}
            idata = xr.DataTree.from_dict({"posterior": one_draw(model, values)})
            idata.attrs["method"] = "fixed"
        elif method == "mcmc":
            idata = super()._estimate(model, data, method, run, paths)
        else:
            initvals = run.initvals or {}
            if not isinstance(initvals, Mapping):
                raise CovzooError(f'method="{method}" takes one dict as initvals, not a list.')
            graph = Graph(model)
            start = self._starting_point(graph, initvals)
            names, blocks = self._reported(model), self._blocks(graph)
            with threadpool_limits(1):
                idata = point_estimate(graph, method, start, names, blocks)
        edited = idata.attrs.get("edited", "").split() + self._edited_terms(model, data)
        idata.attrs["edited"] = " ".join(dict.fromkeys(edited))
        return idata

    def _edited_terms(self, model: pm.Model, data: xr.Dataset) -> list[str]:
        """Hold the model against the graph for which this spec's results were written."""
        original = original_of(type(self))
        if original is None:
            return edited_terms(model, self._graph(data))
        options: Any = {f.name: getattr(self, f.name, f.default) for f in fields(original)}
        # A copy may take priors for parameters of its own, which leave the likelihood as it is.
        for priors in (self.priors, None):
            with suppress(CovzooError):
                return edited_terms(model, original(**options | {"priors": priors})._graph(data))
        return [rv.name for rv in model.observed_RVs]  # The original has no such options.

    def _starting_point(self, graph: Graph, initvals: Mapping[str, Any]) -> Point:
        own = Start(graph, lambda rng: dict(self._start(graph)))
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
