"""The mean of returns that have a ``CompiledLaw``: on known days, and along simulated paths."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorLike
from threadpoolctl import threadpool_limits

from covzoo.kernels.compiled import Array, Floats
from covzoo.models.core.daily import DailyTerms
from covzoo.models.core.hooks import call_hook
from covzoo.models.core.record import Record
from covzoo.models.core.term_graph import Parameters, TermGraph
from covzoo.models.inference.base import Task
from covzoo.models.inference.edits import edited_terms, runs_over_time
from covzoo.models.inference.optimise import maximise
from covzoo.models.inference.recorder import evenly_spaced
from covzoo.models.parts.compiled_law import law_of
from covzoo.samplers.flat_density import FlatDensity
from covzoo.samplers.graph import Graph
from covzoo.samplers.numpy_function import NumpyFunction

FEWEST_PATHS = 2000
"""A covariance that rests on simulation takes this many paths, however few are asked for."""
_CENTRAL_DRAWS = 200


def mean_of(model: pm.Model) -> list[Variable]:
    """The mean that a model hands to the law of ``y``, if that is a compiled one."""
    return [] if (found := law_of(model)) is None else [found[1]]


def has_known_mean(task: Task) -> bool:
    """Whether the mean of the fitted days follows from a draw of the parameters."""
    return TermGraph(task.graph, task.data, task.model, mean_of).is_finite


def edited_beside_mean(task: Task) -> list[str]:
    """The edited laws, for results that follow any mean and assume the rest."""
    if not task.own_laws or task.original is None:
        return task.own_laws
    node = task.model["y"].owner if mean_of(task.model) and has_known_mean(task) else None
    return edited_terms(
        task.model, task.original, [] if node is None else node.op.dist_params(node)[:1]
    )


def least_squares_mean(mean_term: Callable[..., TensorLike], data: xr.Dataset) -> Floats:
    """A mean term (time, asset) at its posterior mode, were the returns independent normals."""
    y = data["y"].to_numpy()
    with pm.Model(coords=dict(data.indexes), model=None) as model:
        mean = pt.zeros(y.shape) + call_hook(mean_term, data, data["y"])
        z = (np.nan_to_num(y) - mean) / np.nanstd(y, axis=0)
        pm.Potential("least squares", -pt.where(np.isnan(y), 0.0, z**2).sum() / 2)
    if any(runs_over_time(model, rv) for rv in model.free_RVs):
        raise NotImplementedError("A hidden path has no useful mode.")
    if not model.free_RVs:
        return NumpyFunction(mean)({})
    density = FlatDensity(graph := Graph(model), model.logp())
    with threadpool_limits(1):
        mode = maximise(density, density.vector(graph.default_point))
    return NumpyFunction(graph.expression(mean))(graph.read(density.point(mode.vector)))


class Means(DailyTerms):
    """Residuals do not depend on the mean, so it is added to them after they are simulated."""

    def __init__(self, record: Record) -> None:
        super().__init__(record, mean_of)

    def of_days(
        self, parameters: Sequence[Parameters], new: pd.DataFrame | None = None
    ) -> Iterator[Floats]:
        """Each draw's mean (time, asset) on the ``new`` days, or else on all the fit's."""
        if new is None:
            function = self.on(self.record.data)
        elif self.varies:
            function = self.on(self.record.extended(new.index, y=new.to_numpy()), len(new))
        else:
            function = self.on(self.record.data, len(new))
        assets = len(self.record.assets)
        means = (function(draw)[0] for draw in parameters)
        return (np.broadcast_to(mean, (len(mean), assets)) for mean in means)

    def central(self, new: pd.DataFrame | None = None) -> Floats:
        """The posterior mean of :meth:`of_days`."""
        draws = self.record.parameters(self.central_draws())
        return np.asarray(sum(self.of_days(draws, new))) / len(draws)

    def central_draws(self) -> Array:
        sizes = self.record.idata["posterior"].sizes
        return np.array(evenly_spaced(sizes["chain"] * sizes["draw"], _CENTRAL_DRAWS))

    def along(
        self,
        parameters: Sequence[Parameters],
        owner: Array,
        residuals: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        """The means that go with simulated ``residuals`` (path, step, asset)."""
        ahead = self.ahead(parameters, owner, residuals.shape[1], rng)
        means = np.empty(residuals.shape)
        for step in range(residuals.shape[1]):
            means[:, step] = ahead.next()[0]
            ahead.feed(means[:, step] + residuals[:, step])
        return means

    def spread(self, means: Floats, residuals: Floats) -> Floats:
        """What the means add to the residuals' covariance: (step, asset, asset2)."""
        m = (means - means.mean(axis=0)).transpose(1, 0, 2)
        added = m.mT @ m
        if self.reads_returns:  # Residuals may be predictable too, as under the matrix DLM.
            cross = m.mT @ residuals.transpose(1, 0, 2)
            added += cross + cross.mT
        return added / len(means)
