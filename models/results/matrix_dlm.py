"""The results in which the matrix DLM differs from UWAR: its design, and its moving mean."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from covzoo.models.core.check import Check
from covzoo.models.core.fit import Fit
from covzoo.models.core.forecast import Forecast
from covzoo.models.distributions.sequential_filter import Filter
from covzoo.models.distributions.sequential_laws import matrix_dlm
from covzoo.models.results.matrix_dlm_checks import dlm_checks
from covzoo.models.results.matrix_dlm_data import continued_design
from covzoo.models.results.sequential import SequentialSpec


@dataclass(frozen=True, repr=False)
class MatrixDLMResults(SequentialSpec):
    """All of :class:`~covzoo.models.matrix_dlm.MatrixDLM` but its options, priors and graph."""

    def _settings(self, data: xr.Dataset) -> tuple[Any, ...]:
        """The law's parameters after the discounts."""
        raise NotImplementedError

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
        return dlm_checks(fit)
