"""Covariance paths, forecasts and densities of a Wishart-RCOV model."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from covzoo.data.errors import CovzooError, whole_number
from covzoo.data.labels import day_name
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.correlation import Kind, entries_of
from covzoo.kernels.wishart_rcov import predictive
from covzoo.kernels.wishart_rcov.history import History
from covzoo.kernels.wishart_rcov.paths import Parameters
from covzoo.models.core.check import Check
from covzoo.models.core.forecast import Forecast, labelled_forecast, warn_of_unknown_mean
from covzoo.models.core.options import Data
from covzoo.models.core.record import Record
from covzoo.models.core.results import Results
from covzoo.models.wishart_rcov.checks import fit_checks, window_check
from covzoo.models.wishart_rcov.inputs import (
    following_days,
    rcov_dataset,
)

# The series from which the check of persistence is simulated.
_CHECK_SERIES = 96


@dataclass
class WishartResults(Results):
    """Paths are the matrices' means given the days before."""

    max_window: int

    def _fitted(self) -> tuple[Floats, Iterator[Floats]]:
        """The conditioning days' matrices, and for each of some draws the other days' means."""
        self.record.require_structure("covariance paths", ["rcov"])
        history = History(self.record.data["rcov"].to_numpy(), self.max_window)
        parameters = _parameters(self.record, _path_draws(self.record))
        return history.matrices[: self.max_window], predictive.fitted_means(history, parameters)

    def covariance_draws(self, rows: Array, columns: Array) -> Floats:
        given, means = self._fitted()
        result = np.empty(
            (len(_path_draws(self.record)), self.record.data.sizes["time"], len(rows))
        )
        result[:, : len(given)] = given[:, rows, columns]
        for draw, mean in zip(result, means, strict=True):
            draw[len(given) :] = mean[:, rows, columns]
        return result

    def path_mean(self, kind: Kind, rows: Array, columns: Array) -> Floats:
        def entries(matrices: Floats) -> Floats:
            return entries_of(kind, lambda i, j: matrices[:, i, j], rows, columns)

        given, means = self._fitted()
        mean = sum(map(entries, means)) / len(_path_draws(self.record))
        return np.concatenate([entries(given), mean])

    def forecast(self, steps: int, draws: int, rng: np.random.Generator) -> Forecast:
        chosen = rng.permutation(_spread_over(self.record, draws, repeat=True))
        past, parameters = self.record.data["rcov"].to_numpy(), _parameters(self.record, chosen)
        covariance, returns = predictive.forecast(rng, past, parameters, steps)
        if not (finite := np.isfinite(covariance).all(axis=(1, 2))).all():
            raise CovzooError(
                f"Some paths explode or become singular at step {finite.argmin() + 1}, as they do "
                "when d sums to about 1 or more. Forecast fewer steps, or keep the sum lower by a "
                "prior."
            )
        if self.record.idata.attrs.get("mean_varies"):
            warn_of_unknown_mean()
        mean = _mean_draws(self.record, chosen)
        covariance += np.atleast_2d(np.cov(mean.T, ddof=0))
        return labelled_forecast(covariance, returns + mean[:, None], self.record.assets)

    def log_predictive(
        self,
        new: Data | None,
        *,
        returns: Data | None = None,
        of: str | None = None,
        draws: int = 400,
    ) -> xr.DataArray:
        of = of or ("rcov" if returns is None else "returns")
        if of not in ("rcov", "returns"):
            raise CovzooError(f'of must be "rcov" or "returns", not {of!r}.')
        matrices = self.record.data["rcov"].to_numpy()
        if new is None:
            data = self.record.data
            if returns is not None:
                data = rcov_dataset(data["rcov"], returns, self.max_window)
            days = data.isel(time=slice(self.max_window, None))
        else:
            days = following_days(self.record.data, new, returns)
            matrices = np.concatenate([matrices[-self.max_window :], days["rcov"].to_numpy()])
        chosen, residuals = _spread_over(self.record, whole_number("draws", draws, 1)), None
        if of == "returns":
            if "y" not in days:
                raise CovzooError('of="returns" needs the returns of these days. Pass returns=.')
            residuals = _residuals(self.record, days["y"].to_numpy(), chosen)
        history = History(matrices, self.max_window)
        densities = predictive.log_predictive(history, _parameters(self.record, chosen), residuals)
        time = {"time": days["time"].to_numpy()}
        return xr.DataArray(densities, time, name="log_predictive", attrs={"of": of})

    def log_density_ahead(
        self, steps: Array, y: Floats, paths: int, rng: np.random.Generator
    ) -> Floats:
        chosen = _spread_over(self.record, paths, repeat=True)
        past, parameters = self.record.data["rcov"].to_numpy(), _parameters(self.record, chosen)
        residuals = _residuals(self.record, y, chosen)
        return predictive.log_density_ahead(rng, past, parameters, steps, residuals)

    def update(self, new: Data, returns: Data | None = None) -> xr.DataTree:
        days = following_days(self.record.data, new, returns)
        if "y" in self.record.data and "y" not in days:
            raise CovzooError(
                "This fit holds returns. Pass those of the new days too, as returns=."
            )
        idata = self.record.idata.copy()
        idata.attrs = {"fitted_days": self.record.data.sizes["time"]} | idata.attrs
        joined = xr.concat([self.record.data, days[list(self.record.data.data_vars)]], "time")
        idata["observed_data"] = xr.DataTree(joined)
        return idata

    def notes(
        self,
    ) -> list[str]:
        time = self.record.data["time"].to_numpy()
        notes = [
            f"The first {self.max_window} matrices, up to {day_name(time[self.max_window - 1])}, "
            "only start the windows, and stand for their own fitted values. The likelihood is "
            "that of the rest."
        ]
        if "rcov" in self.record.edited:
            return notes
        if self.record.idata.attrs.get("windows_inferred"):
            windows, counts = np.unique(self.record.draws("window"), axis=0, return_counts=True)
            likeliest = ", ".join(map(str, windows[counts.argmax()]))
            share = f" (probability {counts.max() / counts.sum():.2f})" if counts.sum() > 1 else ""
            notes.append(f"The likeliest windows are {likeliest}{share}.")
            if np.mean(self.record.draws("window")[:, -1] == self.max_window) > 0.25:
                notes.append("The longest window is often at its limit: try a larger max_window.")
        if (explosive := np.mean(self.record.draws("d").sum(axis=1) >= 1)) > 0.05:
            notes.append(
                f"In {explosive:.0%} of the draws d sums to 1 or more, so that the process is not "
                "stationary: distrust long forecasts."
            )
        return notes

    def checks(
        self,
    ) -> dict[str, Check]:
        if "rcov" in self.record.edited:
            return window_check(self.record)
        parameters = _parameters(self.record, _spread_over(self.record, _CHECK_SERIES, repeat=True))
        mean = np.asarray(sum(self._fitted()[1])) / len(_path_draws(self.record))
        return window_check(self.record) | fit_checks(
            self.record, self.max_window, parameters, mean
        )


def _spread_over(record: Record, count: int, *, repeat: bool = False) -> Array:
    """Indices of ``count`` draws, evenly over the chains; of all, if that is fewer."""
    total = len(record.draws("nu"))
    count = count if repeat else min(count, total)
    return np.arange(count) * total // count


def _parameters(record: Record, chosen: Array) -> Parameters:
    """The chosen draws."""
    d, window, nu, A = (record.draws(name)[chosen] for name in Parameters._fields)
    return Parameters(d.astype(float), window.astype(int), nu.astype(float), A.astype(float))


def _path_draws(record: Record) -> Array:
    """The draws behind fitted paths. Earlier fits did not record their number, and used 200."""
    return _spread_over(record, int(record.idata.attrs.get("paths", 200)))


def _mean_draws(record: Record, chosen: Array) -> Floats:
    """The constant mean of the returns: (draw, asset)."""
    if "y_mean" in record.idata["posterior"]:
        return record.draws("y_mean")[chosen]
    return np.zeros((len(chosen), len(record.assets)))


def _residuals(record: Record, y: Floats, chosen: Array) -> Floats:
    """The returns less each chosen draw's mean: (draw, day, asset)."""
    if record.idata.attrs.get("mean_varies"):
        raise CovzooError(
            "The mean term changes from day to day, and the fit does not hold its path. "
            "Fit the plain model to the returns less that term, and score those."
        )
    return y - _mean_draws(record, chosen)[:, None]
