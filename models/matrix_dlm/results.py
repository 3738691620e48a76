"""The matrix DLM's starting values, and the results that are its own."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from covzoo.data.errors import CovzooError, whole_number
from covzoo.kernels.compiled import Array
from covzoo.models.core.check import Check
from covzoo.models.core.fit import Fit
from covzoo.models.core.forecast import Forecast
from covzoo.models.core.options import Data
from covzoo.models.matrix_dlm.checks import dlm_checks
from covzoo.models.matrix_dlm.design import Design
from covzoo.models.matrix_dlm.inputs import (
    continued_design,
)
from covzoo.models.parts.recursion_results import RecursionInference
from covzoo.models.parts.sequential.filter import Filter
from covzoo.models.parts.sequential.halves import MovingMean
from covzoo.models.parts.sequential.one_step import sequential_results
from covzoo.models.parts.sequential.results import SequentialResults
from covzoo.samplers.graph import Graph

Rows = Design | ArrayLike | None


class DLMInference(RecursionInference):
    def start(self, graph: Graph) -> dict[str, Any]:
        # With less memory than there are assets, S would be nearly singular.
        usual = {"delta": 0.99, "beta": 1 - 1 / (20 + 2 * len(graph.model.coords["asset"]))}
        values = graph.read(graph.default_point)
        return {
            name: np.full(np.shape(values[name]), usual[name.removesuffix("_tied")])
            for name in graph.free
            if name.removesuffix("_tied") in usual
        }


class DLMResults(SequentialResults):
    """With a moving mean, whose design may run on beyond the fitted days."""

    def filter(self, parameters: Mapping[str, Array]) -> Filter:
        # The design grows with each update.
        model, data = super().filter(parameters), self.record.idata["observed_data"].variables
        F, G = (np.require(data[name].data, float, ["C", "W"]) for name in "FG")
        assert isinstance(model.mean, MovingMean)
        return replace(model, mean=replace(model.mean, F=F, G=G))

    def forecast(self, steps: int, draws: int, rng: np.random.Generator) -> Forecast:
        forecast = super().forecast(steps, draws, rng)
        calm = np.zeros((1, steps, len(self.record.assets)))
        means = np.array([m.mean.respond(calm, state, day)[0] for m, state, day in self.filters()])
        apart = means - means.mean(axis=0)
        between = np.einsum("nsi,nsj->sij", apart, apart) / len(means)
        return replace(forecast, covariance=forecast.covariance + between)

    def log_predictive(self, new: Data | None, F: Rows = None, G: Rows = None) -> xr.DataArray:
        return SequentialResults.log_predictive(self if new is None else self._with(new, F, G), new)

    def update(self, new: Data, F: Rows = None, G: Rows = None) -> xr.DataTree:
        return SequentialResults.update(self._with(new, F, G), new)

    def _with(self, new: Data, F: Rows, G: Rows) -> Self:
        """These results with the design carried over the new days."""
        if F is None and G is None and "ahead" not in self.record.data:
            return self
        tree, days = self.record.idata.copy(), self.new_days(new).index
        tree["observed_data"] = xr.DataTree(continued_design(self.record.data, days, F, G))
        return replace(self, record=replace(self.record, idata=tree))

    def checks(
        self,
    ) -> dict[str, Check]:
        return dlm_checks(self, _states(self, 0)["filtered"])


def dlm_states(fit: Fit, steps: int = 0) -> xr.Dataset:
    """A MatrixDLM's states day by day, and forecasts of them and of the mean ``steps`` days on.

    After MCMC the discounts are taken at their posterior means.

    Returns
    -------
    xarray.Dataset
        ``filtered`` and its ``sd`` (time, state, asset), given the days up to each;
        ``mean`` (time, asset), each day's forecast from the days before it; and
        ``state_forecast`` (step, state, asset) and ``mean_forecast`` (step, asset).

    Examples
    --------
    >>> cz.dlm_states(fit, steps=5)["mean_forecast"]  # doctest: +SKIP
    """
    return _states(sequential_results(fit), steps)


def _states(results: SequentialResults, steps: int) -> xr.Dataset:
    model, data = results.central_filter(), results.record.data
    if not isinstance(model.mean, MovingMean):
        raise CovzooError("This needs a fit of MatrixDLM: no other model has states.")
    y, steps = data["y"].to_numpy(), whole_number("steps", steps, 0)
    (length, p), state = y.shape, {name: value.copy() for name, value in model.start.items()}
    path = np.empty((length + steps, *state["m"].shape))
    means, _, variances = model.mean.trace(np.r_[y, np.full((steps, p), np.nan)], state, 0, path)
    diagonal = (np.arange(p), np.arange(p))
    days = model.run(y, entries=diagonal)
    noise = days.scales(diagonal) / (days.n - 2)[:, None]
    sd = np.sqrt(np.maximum(variances[:length, :, None], 0) * noise[:, None])
    return xr.Dataset(
        {
            "filtered": (("time", "state", "asset"), path[:length]),
            "sd": (("time", "state", "asset"), sd),
            "mean": (("time", "asset"), means[:length]),
            "state_forecast": (("step", "state", "asset"), path[length:]),
            "mean_forecast": (("step", "asset"), means[length:]),
        },
        {dim: data[dim] for dim in ("time", "state", "asset")} | {"step": np.arange(steps) + 1},
    )
