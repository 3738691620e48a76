"""Covariance paths, forecasts and checks from the draws of a factor SV fit."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.correlation import Kind, entries_of
from covzoo.kernels.packed import position
from covzoo.models.core.check import Check
from covzoo.models.core.forecast import Forecast
from covzoo.models.core.margins import MANY_ASSETS, Laws
from covzoo.models.core.options import Data
from covzoo.models.core.record import Record
from covzoo.models.core.results import Results
from covzoo.models.factor_sv import each_draw, posterior
from covzoo.models.factor_sv.evidence import marginal_likelihood
from covzoo.models.factor_sv.filter import factor_filter
from covzoo.models.factor_sv.forecast import forecast
from covzoo.models.factor_sv.recorder import own_variance
from covzoo.models.factor_sv.repeats import mark_repeats, restore_repeats
from covzoo.models.parts.leaders import gap_notes, leader_notes
from covzoo.models.parts.particle_filter import filtered_draws

# Given h, a day's covariance rests on these laws, but not on how h moves.
_GIVEN_H = ("y", "f", "lam", "q", "zeta")
_DAYS_AT_ONCE = 16


class FactorResults(Results):
    """From the kept paths on fitted days, and from a particle filter on new ones."""

    def complete(self, paths: int) -> None:
        mark_repeats(self.record)

    def reopen(self) -> None:
        restore_repeats(self.record)

    def filtered(self, particles: int | None) -> xr.Dataset:
        """The result of ``FactorSV.filtered``."""
        self.record.require_structure("filtered covariances")
        return factor_filter(self.record, particles).filtered()

    def path_mean(self, kind: Kind, rows: Array, columns: Array) -> Floats | None:
        self.record.require_structure("covariance paths", _GIVEN_H)
        if kind not in self.record.idata["moments"]:
            return None
        index = rows if kind == "volatility" else position(rows, columns)
        fitted = self.record.idata["moments"][kind].to_numpy()[index].T
        if (later := filtered_draws(self.record)) is None:
            return fitted
        return np.vstack(
            [fitted, *(_day_mean(self.record, h, kind, rows, columns) for h in _pieces(later))]
        )

    def covariance_draws(self, rows: Array, columns: Array) -> Floats:
        self.record.require_structure("covariance paths", _GIVEN_H)
        entries = _entries(
            self.record, self.record.draws(_log_variances(self.record), "paths"), rows, columns
        )
        if (later := filtered_draws(self.record)) is None:
            return entries
        return np.hstack([entries, _entries(self.record, later.transpose(1, 2, 0), rows, columns)])

    def log_predictive(self, new: Data | None, particles: int | None = None) -> xr.DataArray:
        return factor_filter(self.record, particles).log_predictive(new)

    def log_density_ahead(
        self, steps: Array, y: Floats, paths: int, rng: np.random.Generator
    ) -> Floats:
        return factor_filter(self.record, None).ahead(steps, y, rng)

    def one_day_laws(self, first: int, lanes: int) -> Iterator[Laws]:
        # Margins need fewer particles than the density of a whole day does.
        particles = None if lanes == 1 or posterior.is_general(self.record) else 32
        if particles and len(self.record.assets) > MANY_ASSETS:  # The factors are all but known.
            particles = 8
        return factor_filter(self.record, particles).one_day_laws(first, lanes)

    def replicates(
        self, samples: Array, rng: np.random.Generator, **of: str
    ) -> Iterator[tuple[Array, Array]]:
        if self.replicates_slowly or len(samples) <= 2 * each_draw.ANCHORS:
            return super().replicates(samples, rng)
        return each_draw.replicates(self.record, samples, super().replicates, rng)

    @property
    def replicates_slowly(self) -> bool:
        return posterior.is_general(self.record)

    def update(self, new: Data, particles: int | None = None) -> xr.DataTree:
        return factor_filter(self.record, particles).update(new)

    def marginal_likelihood(
        self, rng: np.random.Generator, **options: Any
    ) -> tuple[float, float, str]:
        return marginal_likelihood(self.record, rng, **options)

    def forecast(self, steps: int, draws: int, rng: np.random.Generator) -> Forecast:
        return forecast(self.record, steps, draws, rng)

    def notes(self) -> list[str]:
        return leader_notes(self.record.data) + gap_notes(self.record.data)

    def checks(self) -> dict[str, Check]:
        checks, paths = {}, self.record.idata["paths"]
        if "f" in paths:
            h = paths[_log_variances(self.record)].isel(
                process=slice(len(self.record.assets), None)
            )
            checks["factor_volatility"] = Check(
                "Volatility of the factors",
                "Posterior means, each in the units of its leader's returns.",
                xr.apply_ufunc(np.exp, h / 2).mean(("chain", "draw")).rename("volatility"),
            )
        if "jump_probability" in self.record.idata["moments"]:
            chance = self.record.idata["moments"]["jump_probability"].to_series().nlargest(15)
            returns = self.record.data["y"].transpose("asset", "time").to_series()[chance.index]
            checks["jumps"] = Check(
                "The likeliest jumps",
                "The posterior probability that an asset jumped on that day, with its return.",
                pd.DataFrame({"probability": chance, "return": returns}),
            )
        return checks


def _log_variances(record: Record) -> str:
    return "log_variance" if posterior.is_general(record) else "h"


def _entries(record: Record, h: Array, rows: Array, columns: Array) -> Floats:
    """Covariances (sample, time, entry) from log variances (sample, process, time)."""
    assets = len(record.assets)
    chains, draws = (record.idata["posterior"].sizes[dim] for dim in ("chain", "draw"))
    kept = (np.arange(chains)[:, None] * draws + record.idata["paths"]["draw"].to_numpy()).ravel()
    B, extra = posterior.loadings(record, kept), posterior.extras(record, kept)
    entries = (B[:, rows] * B[:, columns]) @ np.exp(h[:, assets:], dtype=float)
    diagonal = rows == columns
    own = rows[diagonal]
    extra = {name: value[:, own, None] for name, value in extra.items()}
    entries[:, diagonal] += own_variance(np.exp(h[:, own], dtype=float), extra)
    return entries.transpose(0, 2, 1)


def _pieces(later: Array) -> list[Array]:
    return [later[day : day + _DAYS_AT_ONCE] for day in range(0, len(later), _DAYS_AT_ONCE)]


def _day_mean(record: Record, later: Array, kind: Kind, rows: Array, columns: Array) -> Floats:
    return entries_of(
        kind, partial(_entries, record, later.transpose(1, 2, 0)), rows, columns
    ).mean(0)
