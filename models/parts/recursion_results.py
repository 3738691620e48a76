"""The results of any model whose covariance is a function of past returns."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Array, Floats
from covzoo.models.core.fit import Fit
from covzoo.models.core.forecast import Forecast
from covzoo.models.inference.likelihood import LikelihoodSpec
from covzoo.models.inference.sampling import Run, evenly_spaced
from covzoo.models.parts.new_days import new_days, with_new_days
from covzoo.models.parts.recursion import Recursion


@dataclass(frozen=True)
class FilteredSpec(LikelihoodSpec):
    """Covariance paths, forecasts, predictive densities and updates from a :class:`Recursion`.

    They average over the ``paths`` draws that ``fit`` was asked to keep, one draw at a time. The
    group ``state`` holds those draws' states after the last day. A posterior variable ``mu``
    (asset,) is taken as the mean of the returns.
    """

    def _recursion(self, parameters: Mapping[str, Array], data: xr.Dataset) -> Recursion:
        """The model at one draw of the posterior's variables.

        Take scales, moments and orderings from variables that ``_prepare`` stored, and never from
        ``data["y"]``, which grows with each update.
        """
        raise NotImplementedError

    def _estimate(
        self, model: pm.Model, data: xr.Dataset, method: str, run: Run, paths: int
    ) -> xr.DataTree:
        idata = super()._estimate(model, data, method, run, paths)
        if not idata.attrs["edited"]:
            self._add_state(idata, data, paths)
        return idata

    def _state_bytes(self, parameters: Mapping[str, Array], data: xr.Dataset) -> int:
        try:
            return self._recursion(parameters, data).start().nbytes
        except (CovzooError, KeyError):  # These values are outside the model, or it was edited.
            return 0

    def _add_state(self, idata: xr.DataTree, data: xr.Dataset, paths: int) -> None:
        """Choose ``paths`` draws of each chain, and store their states after the fitted days."""
        posterior = idata["posterior"].to_dataset()
        kept = posterior.isel(draw=list(evenly_spaced(posterior.sizes["draw"], paths)))
        y = data["y"].to_numpy()
        states = [r.advance(r.start(), _less(y, mean)) for r, mean in self._each(kept, data)]
        idata["state"] = _state_group(kept, states)

    def _each(self, draws: xr.Dataset, data: xr.Dataset) -> Iterator[tuple[Recursion, Floats]]:
        arrays = {str(name): draws[name].to_numpy() for name in draws.data_vars}
        zero = np.zeros(data.sizes["asset"])
        for index in np.ndindex(draws.sizes["chain"], draws.sizes["draw"]):
            parameters = {name: np.array(array[index], order="C") for name, array in arrays.items()}
            yield self._recursion(parameters, data), parameters.get("mu", zero)

    def _kept(self, fit: Fit) -> Iterator[tuple[Recursion, Floats, Floats]]:
        """Each kept draw's recursion, mean and last state."""
        fit._require_structure("covariance paths")
        kept = fit.idata["posterior"].to_dataset().sel(draw=fit.idata["state"]["draw"].to_numpy())
        states = fit._draws("state", "state")
        for (recursion, mean), state in zip(self._each(kept, fit._data), states, strict=True):
            yield recursion, mean, np.array(state)

    def _covariance_draws(self, fit: Fit, rows: Array, columns: Array) -> Floats:
        y = fit._data["y"].to_numpy()
        draws = np.empty((_count(fit), len(y), len(rows)))
        for sample, (recursion, mean, _) in enumerate(self._kept(fit)):
            draws[sample] = recursion.entries(_less(y, mean), rows, columns)
        return draws

    def _path_mean(self, fit: Fit, kind: str, rows: Array, columns: Array) -> Floats:
        y = fit._data["y"].to_numpy()
        total = np.zeros((len(y), len(rows)))
        own, where = np.unique(np.r_[rows, columns], return_inverse=True)
        for recursion, mean, _ in self._kept(fit):
            residuals = _less(y, mean)
            entries = recursion.entries(residuals, rows, columns)
            if kind == "correlation":
                sd = np.sqrt(recursion.entries(residuals, own, own))
                entries = entries / sd[:, where[: len(rows)]]
                entries /= sd[:, where[len(rows) :]]
            total += np.sqrt(entries) if kind == "volatility" else entries
        total /= _count(fit)
        return total

    def _forecast(self, fit: Fit, steps: int, draws: int, rng: np.random.Generator) -> Forecast:
        count, assets = _count(fit), len(fit.assets)
        each = -(-draws // count)
        paths, means = np.empty((count * each, steps, assets)), np.empty((count, assets))
        covariance = np.zeros((steps, assets, assets))
        slots = rng.permutation(count * each).reshape(count, each)
        for sample, (recursion, mean, state) in enumerate(self._kept(fit)):
            returns, own = recursion.simulate(state, each, steps, rng)
            paths[slots[sample]], means[sample] = returns + mean, mean
            covariance += own / count
        covariance += np.cov(means.T, ddof=0)
        covariance = (covariance + covariance.transpose(0, 2, 1)) / 2
        return Forecast._from_arrays(covariance, paths[:draws], fit.assets)

    def _new_days(self, fit: Fit, new: Any) -> pd.DataFrame:
        return new_days(fit, new)

    def _log_predictive(self, fit: Fit, new: Any, **options: Any) -> xr.DataArray:
        self._refuse_more_data(options)
        days = fit._data["y"].to_pandas() if new is None else self._new_days(fit, new)
        y, total = days.to_numpy(), np.full(len(days), -np.inf)
        for recursion, mean, state in self._kept(fit):
            before = recursion.start() if new is None else state
            total = np.logaddexp(total, recursion.filter(before, _less(y, mean))[0])
        coords = {"time": days.index.to_numpy()}
        return xr.DataArray(total - np.log(_count(fit)), coords, name="log_predictive")

    def _log_density_ahead(
        self, fit: Fit, steps: Array, y: Floats, paths: int, rng: np.random.Generator
    ) -> Floats | None:
        each = -(-paths // _count(fit))
        return np.concatenate(
            [r.ahead(state, steps, _less(y, mean), each, rng) for r, mean, state in self._kept(fit)]
        )

    def _update(self, fit: Fit, new: Any, **more_data: Any) -> xr.DataTree:
        self._refuse_more_data(more_data)
        days = self._new_days(fit, new)
        y = days.to_numpy()
        states = [r.advance(state, _less(y, mean)) for r, mean, state in self._kept(fit)]
        tree = with_new_days(fit, days)
        tree["state"] = _state_group(fit.idata["state"].to_dataset(), states)
        return tree


def _less(y: Floats, mean: Floats) -> Floats:
    return np.subtract(y, mean, order="C")


def _count(fit: Fit) -> int:
    fit._require_structure("covariance paths")
    return fit.idata["state"].sizes["chain"] * fit.idata["state"].sizes["draw"]


def _state_group(like: xr.Dataset, states: list[Floats]) -> xr.DataTree:
    array = np.reshape(states, (like.sizes["chain"], like.sizes["draw"], -1))
    if not np.isfinite(array).all():
        raise CovzooError(
            "The covariance overflows or is undefined on these returns. Check their unit, and "
            "any fixed parameters."
        )
    coords = {dim: like[dim].to_numpy() for dim in ("chain", "draw")}
    return xr.DataTree(xr.Dataset({"state": (("chain", "draw", "element"), array)}, coords))
