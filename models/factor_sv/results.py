"""Covariance paths, forecasts and checks from the draws of a factor SV fit."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.packed import position
from covzoo.models.core.check import Check
from covzoo.models.core.fit import Fit
from covzoo.models.core.forecast import Forecast, warn_of_unknown_mean
from covzoo.models.core.spec import Spec
from covzoo.models.factor_sv.evidence import marginal_likelihood
from covzoo.models.factor_sv.filter import FactorFilter
from covzoo.models.factor_sv.recorder import PathRecorder, own_variance
from covzoo.models.parts.leaders import leader_notes
from covzoo.models.parts.particle_filter import filtered_draws
from covzoo.samplers.assemble import Sweep
from covzoo.samplers.factor_sv.panel import Panel

# Given h, a day's covariance rests on these laws, but not on how h moves.
_GIVEN_H = ("y", "f", "lam", "q", "zeta")
_DAYS_AT_ONCE = 16


class FactorSVResults(Spec):
    """The part of :class:`~covzoo.FactorSV` that turns draws into results."""

    def filtered(self, fit: Fit, *, particles: int | None = None) -> xr.Dataset:
        """Each day's ``covariance``, ``correlation`` and ``volatility`` given the days up to it.

        ``fit.covariance()`` uses later days too. The result also holds ``log_predictive``.
        """
        fit._require_structure("filtered covariances")
        return FactorFilter(fit, {"particles": particles}).filtered()

    def _reported(self, model: pm.Model) -> list[str]:
        return [name for name in super()._reported(model) if name not in ("B_free", "nu_index")]

    def _recorder(self, sweep: Sweep, data: xr.Dataset, draws: int, paths: int) -> PathRecorder:
        return PathRecorder(Panel.of(sweep), data, draws, paths)

    def _path_mean(self, fit: Fit, kind: str, rows: Array, columns: Array) -> Floats | None:
        fit._require_structure("covariance paths", _GIVEN_H)
        if kind not in fit.idata["moments"]:
            return None
        index = rows if kind == "volatility" else position(rows, columns)
        fitted = fit.idata["moments"][kind].to_numpy()[index].T
        if (later := filtered_draws(fit)) is None:
            return fitted
        return np.vstack(
            [fitted, *(_day_mean(fit, h, kind, rows, columns) for h in _pieces(later))]
        )

    def _covariance_draws(self, fit: Fit, rows: Array, columns: Array) -> Floats:
        fit._require_structure("covariance paths", _GIVEN_H)
        entries = _entries(fit, fit._draws("h", "paths"), rows, columns)
        if (later := filtered_draws(fit)) is None:
            return entries
        return np.hstack([entries, _entries(fit, later.transpose(1, 2, 0), rows, columns)])

    def _log_predictive(self, fit: Fit, new: Any, **options: Any) -> xr.DataArray:
        return FactorFilter(fit, options).log_predictive(new)

    def _log_density_ahead(
        self, fit: Fit, steps: Array, y: Floats, paths: int, rng: np.random.Generator
    ) -> Floats:
        return FactorFilter(fit, {}).ahead(steps, y, rng)

    def _update(self, fit: Fit, new: Any, **more_data: Any) -> xr.DataTree:
        return FactorFilter(fit, more_data).update(new)

    def _marginal_likelihood(
        self, fit: Fit, rng: np.random.Generator, **options: Any
    ) -> tuple[float, float, str]:
        return marginal_likelihood(fit, rng, **options)

    def _forecast(self, fit: Fit, steps: int, draws: int, rng: np.random.Generator) -> Forecast:
        state, assets = fit.idata["state"], len(fit.assets)
        total = state.sizes["chain"] * state.sizes["draw"]
        mean = fit._draws("mean", "state") if "mean" in state else np.zeros((total, assets))
        if state.attrs["mean_varies"]:
            mean = np.zeros_like(mean)
            warn_of_unknown_mean()
        # Evenly spread over the chains, and each as often as any other.
        chosen = rng.permutation(np.arange(draws) * total // draws)
        paths = _simulate(fit, chosen, steps, rng) + mean[chosen][:, None]
        spread = np.atleast_2d(np.cov(mean.T, ddof=0))
        return Forecast._from_arrays(_covariances(fit, total, steps) + spread, paths, fit.assets)

    def _notes(self, fit: Fit) -> list[str]:
        data, notes = fit._data, leader_notes(fit._data)
        if gaps := int(data["y"].isnull().sum()):
            notes.append(f"Missing returns: {gaps}. Their days are kept.")
        zeros = (data["y"] == 0).sum("time").to_series()
        if zeros.any():
            notes.append(
                f"Returns of exactly zero, treated as missing: {zeros.sum()} "
                f"(most in {zeros.idxmax()}: {zeros.max()})."
            )
        return notes

    def _checks(self, fit: Fit) -> dict[str, Check]:
        checks, paths = {}, fit.idata["paths"]
        if "f" in paths:
            h = paths["h"].isel(process=slice(len(fit.assets), None))
            checks["factor_volatility"] = Check(
                "Volatility of the factors",
                "Posterior means, each in the units of its leader's returns.",
                xr.apply_ufunc(np.exp, h / 2).mean(("chain", "draw")).rename("volatility"),
            )
        if "jump_probability" in fit.idata["moments"]:
            chance = fit.idata["moments"]["jump_probability"].to_series().nlargest(15)
            returns = fit._data["y"].transpose("asset", "time").to_series()[chance.index]
            checks["jumps"] = Check(
                "The likeliest jumps",
                "The posterior probability that an asset jumped on that day, with its return.",
                pd.DataFrame({"probability": chance, "return": returns}),
            )
        return checks


def _entries(fit: Fit, h: Array, rows: Array, columns: Array) -> Floats:
    """Covariances (sample, time, entry) from log variances (sample, process, time)."""
    assets = len(fit.assets)
    chains, draws = fit.idata["posterior"].sizes["chain"], fit.idata["posterior"].sizes["draw"]
    kept = (np.arange(chains)[:, None] * draws + fit.idata["paths"]["draw"].to_numpy()).ravel()
    B, extra = _parameters(fit, kept)
    entries = (B[:, rows] * B[:, columns]) @ np.exp(h[:, assets:], dtype=float)
    diagonal = rows == columns
    own = rows[diagonal]
    extra = {name: value[:, own, None] for name, value in extra.items()}
    entries[:, diagonal] += own_variance(np.exp(h[:, own], dtype=float), extra)
    return entries.transpose(0, 2, 1)


def _pieces(later: Array) -> list[Array]:
    return [later[day : day + _DAYS_AT_ONCE] for day in range(0, len(later), _DAYS_AT_ONCE)]


def _day_mean(fit: Fit, later: Array, kind: str, rows: Array, columns: Array) -> Floats:
    h, every = later.transpose(1, 2, 0), np.arange(len(fit.assets))
    sd = np.sqrt(_entries(fit, h, every, every))
    if kind == "volatility":
        return sd[..., rows].mean(axis=0)
    entries = _entries(fit, h, rows, columns)
    return (entries if kind == "covariance" else entries / sd[..., rows] / sd[..., columns]).mean(0)


def _by_series(fit: Fit, name: str, chosen: Array, length: int) -> Floats:
    draws = fit._draws(name, "state" if name in ("h", "jump_scale") else "posterior")[chosen]
    return np.broadcast_to(draws.reshape(len(chosen), -1), (len(chosen), length))


def _parameters(fit: Fit, chosen: Array) -> tuple[Floats, dict[str, Floats]]:
    """B (sample, asset, factor), and the parameters of tails and jumps (sample, asset)."""
    posterior, assets = fit.idata["posterior"], len(fit.assets)
    B = fit._draws("B")[chosen] if "B" in posterior else np.zeros((len(chosen), assets, 0))
    names = ["nu"] * ("nu" in posterior) + ["kappa", "delta", "jump_scale"] * ("kappa" in posterior)
    return B, {name: _by_series(fit, name, chosen, assets) for name in names}


def _dynamics(fit: Fit, chosen: Array) -> list[Floats]:
    count = fit.idata["state"].sizes["process"]
    return [_by_series(fit, name, chosen, count) for name in ("h", "mu", "phi", "sigma")]


def _covariances(fit: Fit, total: int, steps: int) -> Floats:
    """Given a draw, future variances are lognormal: their means need no simulation."""
    chosen, assets = np.arange(total), len(fit.assets)
    h, mu, phi, sigma = _dynamics(fit, chosen)
    B, extra = _parameters(fit, chosen)
    spread, result = np.zeros_like(h), np.empty((steps, assets, assets))
    for step in range(steps):
        h, spread = mu + phi * (h - mu), phi**2 * spread + sigma**2
        variances = np.exp(h + spread / 2)
        scaled = B * np.sqrt(variances[:, None, assets:])
        own = own_variance(variances[:, :assets], extra).mean(axis=0)
        result[step] = np.tensordot(scaled, scaled, ((0, 2), (0, 2))) / total + np.diag(own)
    return result


def _simulate(fit: Fit, chosen: Array, steps: int, rng: np.random.Generator) -> Floats:
    assets = len(fit.assets)
    h, mu, phi, sigma = _dynamics(fit, chosen)
    B, extra = _parameters(fit, chosen)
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
