"""The matrix DLM's options in the form that its kernels take, and the results that are its own."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from covzoo.data.errors import CovzooError, whole_number
from covzoo.data.returns import as_returns
from covzoo.models.core.check import Check
from covzoo.models.core.fit import Fit
from covzoo.models.core.forecast import Forecast
from covzoo.models.matrix_dlm.checks import dlm_checks
from covzoo.models.matrix_dlm.design import Design, regression
from covzoo.models.matrix_dlm.inputs import (
    continued_design,
    design_arrays,
    discounts,
    with_design,
    with_state_prior,
)
from covzoo.models.parts.sequential.filter import Filter
from covzoo.models.parts.sequential.halves import MovingMean
from covzoo.models.parts.sequential.inputs import sequential_dataset, upper_root
from covzoo.models.parts.sequential.results import SequentialSpec, central_filter
from covzoo.models.uwar.law import matrix_dlm
from covzoo.samplers.graph import Graph


@dataclass(frozen=True, repr=False)
class MatrixDLMResults(SequentialSpec):
    """All of :class:`~covzoo.MatrixDLM` but its options, priors and graph."""

    if TYPE_CHECKING:
        F: Any = None
        G: Any = None
        m0: Any = None
        P0: Any = None
        n0: float | None = None
        initial_covariance: Any = None
        states: Any = None
        dates: Any = None

    _labelled: ClassVar[tuple[str, ...]] = ("delta", "beta", "m0", "P0", "initial_covariance")

    def __post_init__(self) -> None:
        F = self.F
        dated = isinstance(F, pd.Series) and isinstance(F.index, pd.DatetimeIndex)
        if dated or isinstance(F, pd.DataFrame):
            F = regression(F)
        if isinstance(F, Design):
            object.__setattr__(self, "F", F.F)
            for name in ("G", "states", "dates"):
                if getattr(self, name) is None:
                    object.__setattr__(self, name, getattr(F, name))
        if self.dates is not None:
            object.__setattr__(self, "dates", [str(date) for date in self.dates])
        super().__post_init__()
        discounts("delta", self._fixed("delta"), design_arrays(self.F, self.G, self.states)[2])
        if not isinstance(beta := self._fixed("beta"), Mapping):
            count = len(beta) if isinstance(beta, tuple) else 1
            discounts("beta", beta, [str(i) for i in range(count)])
        if self.n0 is not None and not (isinstance(self.n0, Real) and 2 < self.n0 < np.inf):
            raise CovzooError(f"n0 must be a number above 2, not {self.n0!r}.")

    def _prepare(self, data: Any, **more_data: Any) -> xr.Dataset:
        self._refuse_more_data(more_data)
        returns, first = as_returns(data), self.initial_covariance
        dataset = sequential_dataset(returns, 1.0 if self._starts_at_identity else first, 0.0)
        dataset = with_design(dataset, *design_arrays(self.F, self.G, self.states), self.dates)
        if self.n0 is not None and not self._is_constant(dataset):
            raise CovzooError('n0 follows from beta, unless beta="identity". Leave it out.')
        return with_state_prior(dataset, self.m0, self.P0)

    @property
    def _starts_at_identity(self) -> bool:
        return self.priors == "paper" and self.initial_covariance is None

    def _is_constant(self, data: xr.Dataset) -> bool:
        """Whether every beta is fixed at 1."""
        beta = discounts("beta", self._fixed("beta"), data.indexes["asset"].tolist())
        return bool(beta.known.min() == 1)

    def _settings(self, data: xr.Dataset) -> tuple[Any, ...]:
        """The law's parameters after the discounts."""
        names = ("F", "G", "m0", "P0", "state_unit")
        arrays = (np.require(data.variables[name].data, float, ["C", "W"]) for name in names)
        # Without an n0, an inferred beta that rounds to 1 cannot pass for constant volatility.
        n0 = float(self.n0 or 3) if self._is_constant(data) else 0.0
        return *arrays, upper_root(data), n0, not self._starts_at_identity

    def _start(self, graph: Graph) -> dict[str, Any]:
        # With less memory than there are assets, S would be nearly singular.
        usual = {"delta": 0.99, "beta": 1 - 1 / (20 + 2 * len(graph.model.coords["asset"]))}
        values = graph.read(graph.default_point)
        return {
            name: np.full(np.shape(values[name]), usual[name.removesuffix("_tied")])
            for name in graph.free
            if name.removesuffix("_tied") in usual
        }

    def _filter(self, parameters: Mapping[str, Any], data: xr.Dataset) -> Filter:
        delta, beta = (np.array(parameters[name], dtype=float) for name in ("delta", "beta"))
        return matrix_dlm(delta, beta, *self._settings(data))

    def _forecast(self, fit: Fit, steps: int, draws: int, rng: np.random.Generator) -> Forecast:
        forecast = super()._forecast(fit, steps, draws, rng)
        calm = np.zeros((1, steps, len(fit.assets)))
        means = np.array(
            [m.mean.respond(calm, state, day)[0] for m, state, day in self._filters(fit)]
        )
        apart = means - means.mean(axis=0)
        between = np.einsum("nsi,nsj->sij", apart, apart) / len(means)
        return replace(forecast, covariance=forecast.covariance + between)

    def _log_predictive(self, fit: Fit, new: Any, **options: Any) -> xr.DataArray:
        if new is not None:
            fit = self._with_rows(fit, new, options)
        return super()._log_predictive(fit, new, **options)

    def _update(self, fit: Fit, new: Any, **more_data: Any) -> xr.DataTree:
        return super()._update(self._with_rows(fit, new, more_data), new, **more_data)

    def _with_rows(self, fit: Fit, new: Any, options: dict[str, Any]) -> Fit:
        """The fit with its design carried over the new days. F and G are taken from ``options``."""
        F, G, data = options.pop("F", None), options.pop("G", None), fit._data
        if F is None and G is None and "ahead" not in data:
            return fit
        tree = fit.idata.copy()
        tree["observed_data"] = xr.DataTree(
            continued_design(data, self._new_days(fit, new).index, F, G)
        )
        return Fit(self, tree)

    def _checks(self, fit: Fit) -> dict[str, Check]:
        return dlm_checks(fit, dlm_states(fit)["filtered"])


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
    model, data = central_filter(fit), fit._data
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
