"""Covariance paths, forecasts and checks from the draws of a factor SV fit."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.correlation import Kind, entries_of
from covzoo.kernels.packed import position
from covzoo.models.core.check import Check
from covzoo.models.core.forecast import Forecast, labelled_forecast, warn_of_unknown_mean
from covzoo.models.core.options import Data
from covzoo.models.core.priors import where
from covzoo.models.core.record import Record
from covzoo.models.core.results import Results
from covzoo.models.factor_sv.evidence import marginal_likelihood
from covzoo.models.factor_sv.filter import FactorFilter
from covzoo.models.factor_sv.recorder import own_variance
from covzoo.models.parts.leaders import leader_notes
from covzoo.models.parts.particle_filter import filtered_draws

# Given h, a day's covariance rests on these laws, but not on how h moves.
_GIVEN_H = ("y", "f", "lam", "q", "zeta")
_DAYS_AT_ONCE = 16


class FactorResults(Results):
    """From the kept paths on fitted days, and from a particle filter on new ones."""

    def filtered(self, particles: int | None) -> xr.Dataset:
        """The result of ``FactorSV.filtered``."""
        self.record.require_structure("filtered covariances")
        return FactorFilter(self.record, particles).filtered()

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
        entries = _entries(self.record, self.record.draws("h", "paths"), rows, columns)
        if (later := filtered_draws(self.record)) is None:
            return entries
        return np.hstack([entries, _entries(self.record, later.transpose(1, 2, 0), rows, columns)])

    def log_predictive(self, new: Data | None, particles: int | None = None) -> xr.DataArray:
        return FactorFilter(self.record, particles).log_predictive(new)

    def log_density_ahead(
        self, steps: Array, y: Floats, paths: int, rng: np.random.Generator
    ) -> Floats:
        return FactorFilter(self.record, None).ahead(steps, y, rng)

    def update(self, new: Data, particles: int | None = None) -> xr.DataTree:
        return FactorFilter(self.record, particles).update(new)

    def marginal_likelihood(
        self, rng: np.random.Generator, **options: Any
    ) -> tuple[float, float, str]:
        return marginal_likelihood(self.record, rng, **options)

    def forecast(self, steps: int, draws: int, rng: np.random.Generator) -> Forecast:
        state, assets = self.record.idata["state"], len(self.record.assets)
        total = state.sizes["chain"] * state.sizes["draw"]
        mean = self.record.draws("mean", "state") if "mean" in state else np.zeros((total, assets))
        if state.attrs["mean_varies"]:
            mean = np.zeros_like(mean)
            warn_of_unknown_mean()
        # Evenly spread over the chains, and each as often as any other.
        chosen = rng.permutation(np.arange(draws) * total // draws)
        paths = _simulate(self.record, chosen, steps, rng) + mean[chosen][:, None]
        spread = np.atleast_2d(np.cov(mean.T, ddof=0))
        return labelled_forecast(
            _covariances(self.record, total, steps) + spread, paths, self.record.assets
        )

    def notes(
        self,
    ) -> list[str]:
        data, notes = self.record.data, leader_notes(self.record.data)
        if gaps := int(data["y"].isnull().sum()):
            notes.append(f"Missing returns: {gaps}. Their days are kept.")
        zeros = (data["y"] == 0).sum("time").to_series()
        if zeros.any():
            notes.append(
                f"Returns of exactly zero, treated as missing: {zeros.sum()} "
                f"(most in {zeros.idxmax()}: {zeros.max()})."
            )
        return notes

    def checks(
        self,
    ) -> dict[str, Check]:
        checks, paths = {}, self.record.idata["paths"]
        if "f" in paths:
            h = paths["h"].isel(process=slice(len(self.record.assets), None))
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


def _entries(record: Record, h: Array, rows: Array, columns: Array) -> Floats:
    """Covariances (sample, time, entry) from log variances (sample, process, time)."""
    assets = len(record.assets)
    chains, draws = (
        record.idata["posterior"].sizes["chain"],
        record.idata["posterior"].sizes["draw"],
    )
    kept = (np.arange(chains)[:, None] * draws + record.idata["paths"]["draw"].to_numpy()).ravel()
    B, extra = _parameters(record, kept)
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


def _by_series(record: Record, name: str, chosen: Array, length: int) -> Floats:
    draws = record.draws(name, "state" if name in ("h", "jump_scale") else "posterior")[chosen]
    return np.broadcast_to(draws.reshape(len(chosen), -1), (len(chosen), length))


def _parameters(record: Record, chosen: Array) -> tuple[Floats, dict[str, Floats]]:
    """B (sample, asset, factor), and the parameters of tails and jumps (sample, asset)."""
    posterior, assets = record.idata["posterior"], len(record.assets)
    B = record.draws("B")[chosen] if "B" in posterior else np.zeros((len(chosen), assets, 0))
    jumps = "kappa" in posterior
    names = where(nu="nu" in posterior, kappa=jumps, delta=jumps, jump_scale=jumps)
    return B, {name: _by_series(record, name, chosen, assets) for name in names}


def _dynamics(record: Record, chosen: Array) -> list[Floats]:
    count = record.idata["state"].sizes["process"]
    return [_by_series(record, name, chosen, count) for name in ("h", "mu", "phi", "sigma")]


def _covariances(record: Record, total: int, steps: int) -> Floats:
    """Given a draw, future variances are lognormal: their means need no simulation."""
    chosen, assets = np.arange(total), len(record.assets)
    h, mu, phi, sigma = _dynamics(record, chosen)
    B, extra = _parameters(record, chosen)
    spread, result = np.zeros_like(h), np.empty((steps, assets, assets))
    for step in range(steps):
        h, spread = mu + phi * (h - mu), phi**2 * spread + sigma**2
        variances = np.exp(h + spread / 2)
        scaled = B * np.sqrt(variances[:, None, assets:])
        own = own_variance(variances[:, :assets], extra).mean(axis=0)
        result[step] = np.tensordot(scaled, scaled, ((0, 2), (0, 2))) / total + np.diag(own)
    return result


def _simulate(record: Record, chosen: Array, steps: int, rng: np.random.Generator) -> Floats:
    assets = len(record.assets)
    h, mu, phi, sigma = _dynamics(record, chosen)
    B, extra = _parameters(record, chosen)
    paths = np.empty((len(chosen), steps, assets))
    for step in range(steps):
        h = mu + phi * (h - mu) + sigma * rng.standard_normal(h.shape)
        shocks = np.exp(h / 2) * rng.standard_normal(h.shape)
        own = shocks[:, :assets]
        if "nu" in extra:
            own = own / np.sqrt(rng.gamma(extra["nu"] / 2, 2 / extra["nu"]))
        if "kappa" in extra:
            zeta = rng.normal(-(extra["delta"] ** 2) / 2, extra["delta"])
            jumped = rng.random(own.shape) < extra["kappa"]
            own = own + jumped * extra["jump_scale"] * np.expm1(zeta)
        paths[:, step] = own + np.einsum("sia,sa->si", B, shocks[:, assets:])
    return paths
