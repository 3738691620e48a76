"""The results of any model whose covariance is a function of past returns."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.correlation import Kind, entries_of
from covzoo.models.core.forecast import Forecast, labelled_forecast
from covzoo.models.core.options import Data
from covzoo.models.core.record import Record
from covzoo.models.core.results import Results
from covzoo.models.inference.base import Task
from covzoo.models.inference.likelihood import LikelihoodInference
from covzoo.models.inference.recorder import evenly_spaced
from covzoo.models.parts.compiled_law import law_of
from covzoo.models.parts.compiled_op import as_kernel_argument
from covzoo.models.parts.new_days import new_days, with_new_days
from covzoo.models.parts.recursion import Recursion
from covzoo.samplers.graph import Graph, in_terms_of


def law_at(
    model: pm.Model, names: Collection[str]
) -> Callable[[Mapping[str, Array]], tuple[Recursion, Floats]]:
    """From values of these variables to the recursion and the mean that the graph gives ``y``."""
    found = law_of(model)
    assert found is not None and found[0].recursion is not None
    make = found[0].recursion
    inputs = [in_terms_of(model, names, part) for part in (found[1][0], *found[2])]
    assets = len(model.coords["asset"])

    def at(parameters: Mapping[str, Array]) -> tuple[Recursion, Floats]:
        mean, *arguments = (as_kernel_argument(function(parameters)) for function in inputs)
        return make(*arguments), np.broadcast_to(mean, assets)

    return at


class RecursionInference(LikelihoodInference):
    """For a graph whose ``y`` has a :class:`CompiledLaw` with a recursion."""

    def edited(self, task: Task) -> list[str]:
        found = law_of(task.model)
        follows = found and found[0].recursion and found[1].type.shape[0] == 1
        return [] if follows else ["y"]

    def estimate(self, task: Task) -> xr.DataTree:
        found = law_of(task.model)
        if found is None or found[0].rehearse is None:
            return super().estimate(task)
        graph, given = Graph(task.model), task.run.initvals
        values = graph.read(self.starting_point(graph, given if isinstance(given, Mapping) else {}))
        mean, *arguments = (
            graph.function(graph.expression(x))(values) for x in (found[1], *found[2])
        )
        found[0].rehearse(values["y"] - mean, *map(as_kernel_argument, arguments))
        idata = super().estimate(task)
        idata.attrs["traced"] = 1
        return idata

    def state_bytes(self, task: Task, parameters: Mapping[str, Array]) -> int:
        if not self.edited(task):
            with suppress(CovzooError):  # These values may be outside the model.
                return law_at(task.model, parameters)(parameters)[0].start().nbytes
        return 0


class RecursionResults(Results):
    """Covariance paths, forecasts, predictive densities and updates from a :class:`Recursion`.

    They average over the ``paths`` draws that ``fit`` was asked to keep, one draw at a time. The
    group ``state`` holds those draws' states after the last day. The recursion's parameters and
    the mean are whatever the graph hands to the law of ``y``.
    """

    def complete(self, paths: int) -> None:
        if not self.record.edited:
            posterior = self.record.idata["posterior"].to_dataset()
            kept = posterior.isel(draw=self.kept_draws(paths))
            y = self.record.data["y"].to_numpy()
            states = [r.advance(r.start(), _less(y, mean)) for r, mean in self._each(kept)]
            self.record.idata["state"] = _state_group(kept, states)

    def kept_draws(self, paths: int) -> list[int]:
        """The draws of each chain that results average over."""
        return list(evenly_spaced(self.record.idata["posterior"].sizes["draw"], paths))

    def recursion(self, parameters: Mapping[str, Array]) -> tuple[Recursion, Floats]:
        """The model and the mean at one draw of the posterior's variables."""
        cache = self.record.cache
        if "law" not in cache:
            model = self.record.model(any_priors=True)
            cache["law"] = law_at(model, list(map(str, self.record.idata["posterior"].data_vars)))
        return cache["law"](parameters)

    def _each(self, draws: xr.Dataset) -> Iterator[tuple[Recursion, Floats]]:
        arrays = {str(name): draws[name].to_numpy() for name in draws.data_vars}
        for index in np.ndindex(draws.sizes["chain"], draws.sizes["draw"]):
            yield self.recursion({name: np.array(array[index]) for name, array in arrays.items()})

    def kept(self) -> Iterator[tuple[Recursion, Floats, Floats]]:
        """Each kept draw's recursion, mean and last state."""
        self.record.require_structure("covariance paths")
        kept = (
            self.record.idata["posterior"]
            .to_dataset()
            .sel(draw=self.record.idata["state"]["draw"].to_numpy())
        )
        states = self.record.draws("state", "state")
        for (recursion, mean), state in zip(self._each(kept), states, strict=True):
            yield recursion, mean, np.array(state)

    def covariance_draws(self, rows: Array, columns: Array) -> Floats:
        y = self.record.data["y"].to_numpy()
        draws = np.empty((_count(self.record), len(y), len(rows)))
        for sample, (recursion, mean, _) in enumerate(self.kept()):
            draws[sample] = recursion.entries(_less(y, mean), rows, columns)
        return draws

    def path_mean(self, kind: Kind, rows: Array, columns: Array) -> Floats:
        y = self.record.data["y"].to_numpy()
        total = np.zeros((len(y), len(rows)))
        for recursion, mean, _ in self.kept():
            total += entries_of(kind, partial(recursion.entries, _less(y, mean)), rows, columns)
        return total / _count(self.record)

    def forecast(self, steps: int, draws: int, rng: np.random.Generator) -> Forecast:
        count, assets = _count(self.record), len(self.record.assets)
        each = -(-draws // count)
        paths, means = np.empty((count * each, steps, assets)), np.empty((count, assets))
        covariance = np.zeros((steps, assets, assets))
        slots = rng.permutation(count * each).reshape(count, each)
        for sample, (recursion, mean, state) in enumerate(self.kept()):
            returns, own = recursion.simulate(state, each, steps, rng)
            paths[slots[sample]], means[sample] = returns + mean, mean
            covariance += own / count
        covariance += np.cov(means.T, ddof=0)
        covariance = (covariance + covariance.transpose(0, 2, 1)) / 2
        return labelled_forecast(covariance, paths[:draws], self.record.assets)

    def new_days(self, new: Data) -> pd.DataFrame:
        """The checked returns that continue the fit."""
        return new_days(self.record, new)

    def log_predictive(self, new: Data | None) -> xr.DataArray:
        days = self.record.data["y"].to_pandas() if new is None else self.new_days(new)
        y, total = days.to_numpy(), np.full(len(days), -np.inf)
        for recursion, mean, state in self.kept():
            before = recursion.start() if new is None else state
            total = np.logaddexp(total, recursion.filter(before, _less(y, mean))[0])
        coords = {"time": days.index.to_numpy()}
        return xr.DataArray(total - np.log(_count(self.record)), coords, name="log_predictive")

    def log_density_ahead(
        self, steps: Array, y: Floats, paths: int, rng: np.random.Generator
    ) -> Floats:
        each = -(-paths // _count(self.record))
        return np.concatenate(
            [r.ahead(state, steps, _less(y, mean), each, rng) for r, mean, state in self.kept()]
        )

    def update(self, new: Data) -> xr.DataTree:
        days = self.new_days(new)
        y = days.to_numpy()
        states = [r.advance(state, _less(y, mean)) for r, mean, state in self.kept()]
        tree = with_new_days(self.record, days)
        tree["state"] = _state_group(self.record.idata["state"].to_dataset(), states)
        return tree


def _less(y: Floats, mean: Floats) -> Floats:
    return np.subtract(y, mean, order="C")


def _count(record: Record) -> int:
    record.require_structure("covariance paths")
    return record.idata["state"].sizes["chain"] * record.idata["state"].sizes["draw"]


def _state_group(like: xr.Dataset, states: list[Floats]) -> xr.DataTree:
    array = np.reshape(states, (like.sizes["chain"], like.sizes["draw"], -1))
    if not np.isfinite(array).all():
        raise CovzooError(
            "The covariance overflows or is undefined on these returns. Check their unit, and "
            "any fixed parameters."
        )
    coords = {dim: like[dim].to_numpy() for dim in ("chain", "draw")}
    return xr.DataTree(xr.Dataset({"state": (("chain", "draw", "element"), array)}, coords))
