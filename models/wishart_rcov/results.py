"""Covariance paths, forecasts and densities of a Wishart-RCOV model."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from covzoo.data.errors import CovzooError, whole_number
from covzoo.data.labels import counted, day_name
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.correlation import Kind, entries_of
from covzoo.kernels.wishart_rcov.history import first_modelled, is_present
from covzoo.models.core.check import Check
from covzoo.models.core.forecast import Forecast, labelled_forecast, warn_of_unknown_mean
from covzoo.models.core.margins import Margins, chosen_data
from covzoo.models.core.options import Data
from covzoo.models.core.results import Results
from covzoo.models.parts.rcov_days import following_matrices
from covzoo.models.wishart_rcov.checks import fit_checks, window_check, window_draws
from covzoo.models.wishart_rcov.compiled import Compiled, spread_over
from covzoo.models.wishart_rcov.inputs import rcov_dataset
from covzoo.models.wishart_rcov.margins import margins_of
from covzoo.models.wishart_rcov.stated import Stated, exploded

# The series from which the check of persistence is simulated.
_CHECK_SERIES = 96


@dataclass
class WishartResults(Results):
    """Paths are the matrices' means given the days before."""

    max_window: int

    def _law(self, *of: str) -> Compiled | Stated:
        """What computes the results that rest on the laws of these observed variables."""
        attrs = self.record.idata.attrs
        # Fits of format 1 say only whether their mean varies.
        stated = attrs.get("stated", "y" if attrs.get("mean_varies") else "").split()
        return (Stated if set(of) & set(stated) else Compiled)(self.record, self.max_window)

    @property
    def _first(self) -> int:
        return first_modelled(self.record.data["rcov"].to_numpy(), self.max_window)

    @property
    def _path_draws(self) -> Array:
        """The draws behind fitted paths. Fits that do not record their number use 200."""
        return spread_over(self.record, int(self.record.idata.attrs.get("paths", 200)))

    def _fitted(self) -> tuple[Floats, Iterator[Floats]]:
        """The conditioning days' matrices, and for each of some draws the other days' means."""
        self.record.require_structure("covariance paths", ["rcov"])
        data, first = self.record.data, self._first
        means = self._law("rcov").means(data, data.sizes["time"] - first, self._path_draws)
        given = data["rcov"].to_numpy()[:first]
        present = np.flatnonzero(is_present(given))
        latest = np.maximum(np.searchsorted(present, np.arange(first), "right") - 1, 0)
        return given[present[latest]], means

    def covariance_draws(self, rows: Array, columns: Array) -> Floats:
        given, means = self._fitted()
        result = np.empty((len(self._path_draws), self.record.data.sizes["time"], len(rows)))
        result[:, : len(given)] = given[:, rows, columns]
        for draw, mean in zip(result, means, strict=True):
            draw[len(given) :] = mean[:, rows, columns]
        return result

    def path_mean(self, kind: Kind, rows: Array, columns: Array) -> Floats:
        def entries(matrices: Floats) -> Floats:
            return entries_of(kind, lambda i, j: matrices[:, i, j], rows, columns)

        given, means = self._fitted()
        return np.concatenate([entries(given), sum(map(entries, means)) / len(self._path_draws)])

    def forecast(self, steps: int, draws: int, rng: np.random.Generator) -> Forecast:
        law, alone = self._law("rcov", "y"), self._law("rcov")
        known = isinstance(law, Compiled) or not (law.day.normal and law.of_returns.problem)
        if not known and isinstance(alone, Compiled):
            warn_of_unknown_mean()
            law = alone
        covariance, returns = law.forecast(steps, draws, rng)
        if not (finite := np.isfinite(covariance).all(axis=(1, 2))).all():
            raise exploded(int(finite.argmin()))
        return labelled_forecast(covariance, returns, self.record.assets)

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
        data, chosen = self.record.data, spread_over(self.record, whole_number("draws", draws, 1))
        law = self._law("rcov", "y") if of == "returns" else self._law("rcov")
        if new is None:
            if returns is not None:
                data = data.assign(y=rcov_dataset(data["rcov"], returns, self.max_window)["y"])
            days = data.isel(time=slice(self._first, None))
        else:
            days = following_matrices(data, new, returns)
            if "y" not in days and isinstance(law, Stated) and law.of_matrices.reads_returns:
                raise CovzooError(
                    "This model's matrices depend on earlier returns. Pass those of the new days "
                    'as returns=, with of="rcov" for the density of the matrices.'
                )
            data = self._extended(days)
        if of == "rcov":
            densities = law.log_matrices(data, days.sizes["time"], chosen)
        elif "y" not in days:
            raise CovzooError('of="returns" needs the returns of these days. Pass returns=.')
        else:
            with np.errstate(invalid="ignore"):  # A day without returns has no density.
                densities = law.log_returns(data, days["y"].to_numpy(), chosen)
        time = {"time": days["time"].to_numpy()}
        return xr.DataArray(densities, time, name="log_predictive", attrs={"of": of})

    def log_density_ahead(
        self, steps: Array, y: Floats, paths: int, rng: np.random.Generator
    ) -> Floats:
        return self._law("rcov", "y").log_density_ahead(steps, y, paths, rng)

    def margins(self, first: int, weights: Floats, of: str | None = None) -> Margins:
        """Of the returns if the fit holds them, and else of the realized variances."""
        of = chosen_data(self.record.data, of)
        law = self._law("rcov", "y") if of == "returns" else self._law("rcov")
        return margins_of(law, max(first, self._first), weights, of)

    def replicate(
        self, rng: np.random.Generator, of: str = "rcov"
    ) -> tuple[xr.DataArray, xr.DataArray]:
        seen = self.record.data["y" if of == "returns" else "rcov"][self._first :]
        law = Stated(self.record, self.max_window)
        [drawn] = law.drawn_days(len(seen), np.zeros(1, dtype=int), 1, of, rng)
        return self.log_predictive(None, of=of), seen.copy(data=drawn)

    def update(self, new: Data, returns: Data | None = None) -> xr.DataTree:
        days = following_matrices(self.record.data, new, returns)
        if "y" in self.record.data and "y" not in days:
            raise CovzooError(
                "This fit holds returns. Pass those of the new days too, as returns=."
            )
        idata = self.record.idata.copy()
        idata.attrs = {"fitted_days": self.record.data.sizes["time"]} | idata.attrs
        idata["observed_data"] = xr.DataTree(self._extended(days))
        return idata

    def _extended(self, days: xr.Dataset) -> xr.Dataset:
        rows = {"rcov": days["rcov"].to_numpy()}
        if "y" in self.record.data:
            unknown = np.full(rows["rcov"].shape[:2], np.nan)
            rows["y"] = days["y"].to_numpy() if "y" in days else unknown
        return self.record.extended(days.indexes["time"], **rows)

    def notes(self) -> list[str]:
        record, data = self.record, self.record.data
        notes = [
            f"The first {self.max_window} matrices, up to "
            f"{day_name(data['time'].to_numpy()[self._first - 1])}, only start the windows, and "
            "stand for their own fitted values. The likelihood is that of the rest."
        ]
        if missing := int((~is_present(data["rcov"].to_numpy())).sum()):
            notes.append(f"The windows pass over {counted(missing, 'day')} without a matrix.")
        if (draws := window_draws(record)) is not None:
            windows, counts = np.unique(draws, axis=0, return_counts=True)
            likeliest = ", ".join(map(str, windows[counts.argmax()]))
            share = f" (probability {counts.max() / counts.sum():.2f})" if counts.sum() > 1 else ""
            notes.append(f"The likeliest windows are {likeliest}{share}.")
            if np.mean(draws[:, -1] == self.max_window) > 0.25:
                notes.append("The longest window is often at its limit: try a larger max_window.")
        if self._is_papers and (explosive := np.mean(record.draws("d").sum(axis=1) >= 1)) > 0.05:
            notes.append(
                f"In {explosive:.0%} of the draws d sums to 1 or more, so that the process is not "
                "stationary: distrust long forecasts."
            )
        return notes

    @property
    def _is_papers(self) -> bool:
        stated = self.record.idata.attrs.get("stated", "").split()
        return "rcov" not in stated + self.record.edited

    def checks(self) -> dict[str, Check]:
        record, parameters = self.record, None
        if "rcov" in record.edited:
            return window_check(record)
        if self._is_papers:
            chosen = spread_over(record, _CHECK_SERIES, repeat=True)
            parameters = Compiled(record, self.max_window).parameters(chosen)
        mean = np.asarray(sum(self._fitted()[1])) / len(self._path_draws)
        return window_check(record) | fit_checks(record, self.max_window, parameters, mean)
