"""Covariance paths, forecasts and checks from the draws of a dynamic factor SV fit."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from covzoo.kernels.compiled import Array, Floats
from covzoo.models.core.check import Check
from covzoo.models.core.forecast import Forecast
from covzoo.models.core.margins import Laws
from covzoo.models.core.options import Data
from covzoo.models.core.results import Results
from covzoo.models.dynamic_factor_sv.filter import DynamicFilter
from covzoo.models.dynamic_factor_sv.forecast import forecast
from covzoo.models.dynamic_factor_sv.lanes import Lanes, daily_terms
from covzoo.models.parts.leaders import gap_notes
from covzoo.models.parts.particle_filter import filtered_draws, no_marginal_likelihood

_FACTORS_SHOWN, _ASSETS_SHOWN = 4, 8


class DynamicResults(Results):
    """From the kept paths on fitted days, and from the filter on new ones."""

    def covariance_draws(self, rows: Array, columns: Array) -> Floats:
        record = self.record
        record.require_structure("covariance paths", ("y", "z"))
        v, loadings = (record.draws(name, "paths") for name in ("log_variance", "loadings"))
        block = int(record.data["block_days"])
        pieces = [
            _entries(v[:, :, b * block : (b + 1) * block], loadings[:, b], rows, columns)
            for b in range(loadings.shape[1])
        ]
        if (later := filtered_draws(record)) is not None:
            # Each sample takes a lane, and for each process its own quantile on all days.
            samples, count = len(v), v.shape[1]
            lanes = np.arange(samples) * later.shape[1] // samples
            normals = ndtri((np.arange(samples) + 0.5) / samples)[:, None] + np.zeros(count)
            normals = record.rng().permuted(normals, axis=0)
            for day in later:
                mean, variance, now = np.split(day[lanes], [count, 2 * count], axis=1)
                drawn, now = mean + np.sqrt(variance) * normals, now.reshape(loadings[:, 0].shape)
                pieces.append(_entries(drawn[..., None], now, rows, columns))
        return np.hstack(pieces)

    def forecast(self, steps: int, draws: int, rng: np.random.Generator) -> Forecast:
        return forecast(self.record, steps, draws, rng)

    def log_predictive(self, new: Data | None) -> xr.DataArray:
        return DynamicFilter(self.record).log_predictive(new)

    def log_density_ahead(
        self, steps: Array, y: Floats, paths: int, rng: np.random.Generator
    ) -> Floats:
        running, y = DynamicFilter(self.record), np.where(y == 0, np.nan, y)
        if (terms := daily_terms(self.record)) is not None:
            if terms.reads_returns and steps[-1] > 1:
                raise self.lacks("densities beyond one day ahead, where hooks read earlier returns")
            ahead = terms.ahead([running.medians()], np.zeros(1, int), int(steps[-1]), rng)
            later = [ahead.next() for _ in range(steps[-1])]
            mean, offset = (np.vstack(each)[steps - 1] for each in zip(*later, strict=True))
            y = np.c_[y, mean, offset]
        return running.ahead(steps, y, rng)

    def one_day_laws(self, first: int, lanes: int) -> Iterator[Laws]:
        return DynamicFilter(self.record).one_day_laws(first, lanes)

    def whole_draws(self) -> Array:
        kept = self.record.idata["paths"].indexes["draw"]
        return np.asarray(self.record.idata["posterior"].indexes["draw"].get_indexer(kept))

    def parameters(self, samples: Array) -> list[dict[str, Array]]:
        """The posterior lacks the factors' own, which the kept paths have after alignment."""
        record, found, lanes = self.record, super().parameters(samples), Lanes(self.record)
        for values, lane in zip(found, np.searchsorted(lanes.samples(), samples), strict=True):
            drift = lanes.drift_sd[lane] / record.data["scale"].to_numpy()
            values |= {"B": lanes["B"][lane].T, "gamma": lanes.gamma[lane]}
            values |= {
                f"factor_{n}": lanes[n][lane, lanes.assets :] for n in ("phi", "sigma", "nu")
            }
            values |= {"drift_size": drift[:, 0], "drift_share": drift[0] / (drift[0, 0] or 1.0)}
        return found

    def update(self, new: Data) -> xr.DataTree:
        return DynamicFilter(self.record).update(new)

    def marginal_likelihood(
        self, rng: np.random.Generator, **options: Any
    ) -> tuple[float, float, str]:
        raise no_marginal_likelihood("DynamicFactorSV")

    def notes(self) -> list[str]:
        return gap_notes(self.record.data)

    def checks(self) -> dict[str, Check]:
        paths, checks = self.record.idata["paths"].to_dataset(), {}
        if "common" in paths:
            bands = xr.apply_ufunc(np.exp, paths["common"] / 2).quantile(
                [0.05, 0.5, 0.95], ("chain", "draw")
            )
            checks["common_volatility"] = Check(
                "The common volatility",
                "What multiplies every series' volatility on the fitted days, with its 90 % band.",
                bands.rename("multiple"),
            )
        loadings = paths["loadings"].mean(("chain", "draw"))
        relative = (loadings.mean("block") / self.record.data["scale"]) ** 2
        shown = relative.isel(factor=slice(_FACTORS_SHOWN))
        typical = (shown / shown.max("asset")).max("factor").to_series().nlargest(_ASSETS_SHOWN)
        checks["loadings"] = Check(
            "Loadings over time",
            "Posterior means after alignment, of the strongest factors and the assets that they "
            'serve most. All draws are in fit.idata["paths"]["loadings"].',
            loadings.sel(factor=shown["factor"], asset=list(typical.index))
            .transpose("factor", "asset", "block")
            .rename("loading"),
        )
        checks["factors"] = Check(
            "What each factor explains",
            "Its squared mean loading over the asset's mean square, for the average asset and for "
            "the one that it serves most. A spare factor has next to none.",
            pd.DataFrame(
                {
                    "average": relative.mean("asset").to_series(),
                    "largest": relative.max("asset").to_series(),
                    "asset": relative.idxmax("asset").to_series(),
                }
            ),
        )
        return checks


def _entries(v: Array, loadings: Array, rows: Array, columns: Array) -> Floats:
    """(sample, time, entry), from log variances (sample, process, time) and the days' loadings."""
    assets, diagonal = loadings.shape[2], rows == columns
    products = loadings[..., rows].astype(float) * loadings[..., columns]
    entries = np.exp(v[:, assets:], dtype=float).transpose(0, 2, 1) @ products
    entries[..., diagonal] += np.exp(v[:, rows[diagonal]], dtype=float).transpose(0, 2, 1)
    return entries
