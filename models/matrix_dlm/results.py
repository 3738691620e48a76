"""The matrix DLM's starting values, and the results that are its own."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from covzoo.data.errors import CovzooError, whole_number
from covzoo.kernels.compiled import Array, Floats
from covzoo.models.core.check import Check
from covzoo.models.core.fit import Fit
from covzoo.models.core.options import Data
from covzoo.models.matrix_dlm.checks import dlm_checks
from covzoo.models.matrix_dlm.design import Design
from covzoo.models.matrix_dlm.inputs import (
    continued_design,
)
from covzoo.models.parts.program import Numbers, Parameters, State
from covzoo.models.parts.recursion import Recursion
from covzoo.models.parts.recursion_results import RecursionInference, RecursionResults
from covzoo.models.parts.recursive_spec import side_by_side
from covzoo.models.parts.sequential.filter import Filter
from covzoo.models.parts.sequential.halves import MovingMean
from covzoo.models.parts.sequential.results import SequentialResults
from covzoo.models.parts.sequential.traced import TracedFilter, TracedFilterResults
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


class DesignResults(RecursionResults):
    """With a design that may run on beyond the fitted days."""

    def complete(self, paths: int) -> None:
        super().complete(paths)
        if self.record.data["F"].size > 1:  # More than a level.
            self.record.idata.attrs["mean_varies"] = 1

    def log_predictive(self, new: Data | None, F: Rows = None, G: Rows = None) -> xr.DataArray:
        return super(DesignResults, self if new is None else self._with(new, F, G)).log_predictive(
            new
        )

    def update(self, new: Data, F: Rows = None, G: Rows = None) -> xr.DataTree:
        return super(DesignResults, self._with(new, F, G)).update(new)

    def _with(self, new: Data, F: Rows, G: Rows) -> Self:
        """These results with the design carried over the new days."""
        if F is None and G is None and "ahead" not in self.record.data:
            return self
        tree, days = self.record.idata.copy(), self.new_days(new).index
        tree["observed_data"] = xr.DataTree(continued_design(self.record.data, days, F, G))
        return replace(self, record=replace(self.record, idata=tree))

    def design(self) -> list[Floats]:
        """F and G, which grow with each update."""
        data = self.record.idata["observed_data"].variables
        return [np.require(data[name].data, float, ["C", "W"]) for name in "FG"]


class DLMResults(DesignResults, SequentialResults):
    """Of the built-in recursion."""

    def filter(self, parameters: Mapping[str, Array]) -> Filter:
        model, (F, G) = super().filter(parameters), self.design()
        assert isinstance(model.mean, MovingMean)
        return replace(model, mean=replace(model.mean, F=F, G=G))

    def checks(self) -> dict[str, Check]:
        return dlm_checks(self, _states(self, 0)["filtered"])

    def states(self, steps: int) -> tuple[Floats, Floats, Floats, Floats]:
        """Each day's m, mean and diagonal of P, for ``steps`` days more; and noise variances."""
        model, y = self.central_filter(), self.central_returns()
        assert isinstance(model.mean, MovingMean)
        (length, p), state = y.shape, {name: value.copy() for name, value in model.start.items()}
        path, ahead = np.empty((length + steps, *state["m"].shape)), np.full((steps, p), np.nan)
        diagonal = (np.arange(p), np.arange(p))
        days = model.run(y, entries=diagonal)
        means, _, variances = model.mean.trace(np.r_[days.filled(y), ahead], state, 0, path)
        return path, means, variances, days.scales(diagonal) / (days.n - 2)[:, None]


def extras(
    Q: Callable[[State, Parameters], Numbers], state: State, after: State, p: Parameters
) -> dict[str, Numbers]:
    """What :class:`TracedDLMResults` wants of a day, unless an edit has reshaped the states."""
    if not isinstance(after, Mapping) or not {"m", "P"} <= after.keys():
        return {}
    usual = after["m"].shape == p.m0.shape and after["P"].shape == p.P0.shape
    return {"Q": Q(state, p)} | ({"m": after["m"], "P": np.diag(after["P"])} if usual else {})


class TracedDLMResults(DesignResults, TracedFilterResults):
    """Of an edited recursion."""

    def recursion(self, parameters: Mapping[str, Array]) -> tuple[Recursion, Floats]:
        law, mean = super().recursion(parameters)
        if isinstance(law, TracedFilter) and law.rows.size:
            law.rows = side_by_side([rows for rows in self.design() if len(rows) > 1])
        return law, mean

    def states(self, steps: int) -> tuple[Floats, Floats, Floats, Floats]:
        """As ``DLMResults.states``. Each day ahead is taken to turn out at its mean."""
        law, mean = self.central()
        if "m" not in law.program.named:
            raise CovzooError('dlm_states needs a state with "m" and "P" in the design\'s shapes.')
        y, every = self.central_returns() - mean, np.arange(law.size)
        ahead = law.expected(law.advance(law.start(), y), steps)
        seen = law.days(np.r_[y, ahead], "m", "P", "location")
        return seen["m"], seen["location"] + mean, seen["P"], law.entries(y, every, every)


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
    >>> returns = cz.datasets.fx(["EUR", "JPY", "GBP"], start="2013", end="2014")
    >>> fit = cz.MatrixDLM(delta=0.99, beta=0.95).fit(returns)
    >>> cz.dlm_states(fit, steps=5)["mean_forecast"]
    """
    if not isinstance(fit, Fit) or not isinstance(fit.results, DLMResults | TracedDLMResults):
        raise CovzooError("This needs a fit of MatrixDLM: no other model has states.")
    return _states(fit.results, whole_number("steps", steps, 0))


def _states(results: DLMResults | TracedDLMResults, steps: int) -> xr.Dataset:
    data, (path, means, variances, noise) = results.record.data, results.states(steps)
    length = len(noise)
    means = means + np.r_[results.daily_mean(), results.daily_mean_ahead(means[length:])]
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
