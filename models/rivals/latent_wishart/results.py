"""The data, filter and results of the latent Wishart models."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import gammaln

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.garch import LOG_2PI
from covzoo.kernels.incomplete import completed
from covzoo.kernels.packed import position, triangle
from covzoo.kernels.resampling import mean_weight, systematic
from covzoo.models.core.forecast import Forecast, labelled_forecast
from covzoo.models.core.margins import Laws, Students, entries_from
from covzoo.models.core.options import Data
from covzoo.models.core.record import Record
from covzoo.models.core.results import Results
from covzoo.models.parts.means import FEWEST_PATHS, Means
from covzoo.models.parts.moments import MATRIX
from covzoo.models.parts.particle_filter import (
    ParticleFilter,
    filtered_draws,
    no_marginal_likelihood,
    replace_state,
    spread,
)
from covzoo.models.rivals.latent_wishart.law import PrecisionPath, bartlett


def with_precisions(data: xr.Dataset, standardise: bool) -> xr.Dataset:
    """Add each series' ``scale``, and two matrices of the returns over that scale.

    ``log_precision`` is the sample's. ``first`` is the precision before the data: that of the
    earliest days, with weights that fall by 6 % a day and a tenth for the whole sample.
    """
    scale = np.sqrt(data["variance"].to_numpy()) if standardise else np.ones(data.sizes["asset"])
    z = completed(data["y"].to_numpy()) / scale
    moment = data["moment"].to_numpy() / np.outer(scale, scale)
    weights = 0.94 ** np.arange(len(z))
    early = 0.9 * (z.T * weights) @ z / weights.sum() + 0.1 * moment
    return data.assign(
        scale=("asset", scale),
        first=(MATRIX, np.linalg.inv(early)),
        log_precision=(MATRIX, -_spectral(moment, np.log)),
    )


class WishartFilter(ParticleFilter):
    """A fully adapted filter, whose particles are precisions of the standardised returns.

    Given yesterday's precision, today's returns are multivariate t, and today's precision given
    them is Wishart with one more degree of freedom. So particles are weighted first and moved
    after, each with its own draw of any missing returns. ``outside`` selects the form.
    """

    default_particles = 1000

    def __init__(self, record: Record, particles: int | None, outside: bool) -> None:
        super().__init__(record, particles)
        self.outside, self.scale = outside, record.data["scale"].to_numpy()
        # The level of log X is linear in log A and 1 / nu, so these means keep it.
        self.d, self.nu = record.draws("d").mean(), 1 / np.mean(1 / record.draws("nu"))
        if self.updated:
            self.root = self.stored("root")
        else:
            self.root = _spectral(_spectral(record.draws("A"), np.log).mean(axis=0) / 2, np.exp)

    def returns(self, new: pd.DataFrame | None = None) -> Floats:
        (means := Means(self.record)).require_new_days()
        return super().returns(new) - means.central(new)

    def start(self, rng: np.random.Generator) -> Floats:
        return np.tile(self.record.data["first"].to_numpy(), (self.particles, 1, 1))

    def after_fit(self) -> Floats:
        return self.record.draws("precision", "state")

    def _roots(self, cloud: Floats) -> tuple[Floats, Floats]:
        """The particles' eigenvalues, and roots of the next precisions' means."""
        values, vectors = np.linalg.eigh(cloud)
        values = np.maximum(values, 1e-15 * values[:, -1:])
        power = vectors * values[:, None] ** (self.d / 2) @ vectors.mT
        return values, self.root @ power if self.outside else power @ self.root

    def predict(
        self, day: int, cloud: Floats, y: Floats, lanes: int, rng: np.random.Generator
    ) -> Laws:
        M, dof = self._roots(spread(cloud, -(-lanes // 8), rng))[1], self.nu + 1 - len(y)
        scales = np.linalg.inv(M @ M.mT) * np.outer(self.scale, self.scale)
        entries = entries_from(scales * self.nu / (dof - 2))
        return Students(day, np.zeros(M.shape[:2]), dof, entries)

    def step(self, cloud: Floats, y: Floats, rng: np.random.Generator) -> tuple[float, Floats]:
        nu, (count, size, _), (values, M) = self.nu, cloud.shape, self._roots(cloud)
        density, gaps = 0.0, np.isnan(y)
        if seen := not gaps.all():
            w, dof = np.nan_to_num(y / self.scale) @ M, nu + 1 - gaps.sum()
            weights = self.d * np.log(values).sum(axis=1)
            if gaps.any():  # The missing returns move w along their rows of M.
                free, lengths = np.linalg.qr(M[:, gaps].mT)
                w -= (free @ (free.mT @ w[:, :, None]))[..., 0]
                weights -= np.log(np.square(np.diagonal(lengths, axis1=1, axis2=2))).sum(axis=1)
            growth = 1 + np.square(w).sum(axis=1) / nu
            density, chances = mean_weight((weights - dof * np.log(growth)) / 2)
            density += gammaln(dof / 2) - gammaln((nu + 1 - size) / 2)
            density += np.linalg.slogdet(self.root)[1]
            density -= np.log(np.sqrt(np.pi * nu) * self.scale[~gaps]).sum()
            if gaps.any():
                unseen = (free @ rng.standard_normal((count, gaps.sum(), 1)))[..., 0]
                w += unseen * np.sqrt(nu * growth / rng.chisquare(dof, count))[:, None]
                growth = 1 + np.square(w).sum(axis=1) / nu
            # M times the root of inv(I + w w' / nu).
            shrunk = w / (nu * (growth + np.sqrt(growth)))[:, None]
            M = M - (M @ w[:, :, None]) * shrunk[:, None]
            M = M[systematic(chances, rng.random(), count)]
        chi, noise = bartlett(rng, nu + seen, count, size)
        G = np.zeros(cloud.shape)
        G[:, np.tri(size, k=-1, dtype=bool)], G[:, range(size), range(size)] = noise, np.sqrt(chi)
        F = M @ G
        return density, F @ F.mT / nu

    def draws(self, cloud: Floats, count: int, rng: np.random.Generator) -> Floats:
        covariances = np.linalg.inv(spread(cloud, count, rng)) * np.outer(self.scale, self.scale)
        return covariances[:, *triangle(len(self.scale))]

    def finish(self, tree: xr.DataTree, cloud: Floats, y: Floats, rng: np.random.Generator) -> None:
        replace_state(tree, "precision", spread(cloud, len(self.record.draws("d")), rng))
        tree["filter"]["root"] = xr.DataArray(self.root, dims=("axis_1", "axis_2"))


def _spectral(matrices: Floats, function: Callable[[Floats], Floats]) -> Floats:
    values, vectors = np.linalg.eigh(matrices)
    return vectors * function(values)[..., None, :] @ vectors.mT


@dataclass
class LatentWishartResults(Results):
    """Covariance paths and forecasts of a latent Wishart model. ``outside`` is its form."""

    outside: bool

    def complete(self, paths: int) -> None:
        if not self.record.edited and Means(self.record).varies:
            self.record.idata.attrs["mean_varies"] = 1

    def covariance_draws(self, rows: Array, columns: Array) -> Floats:
        self.record.require_structure("covariance paths", ["y"])
        entries = position(rows, columns)
        parts = [self.record.draws("covariance", "paths")[..., entries]]
        if (later := filtered_draws(self.record)) is not None:
            parts.append(later[..., entries].transpose(1, 0, 2))
        return np.hstack(parts, dtype=float)

    def log_predictive(self, new: Data | None, particles: int | None = None) -> xr.DataArray:
        return WishartFilter(self.record, particles, self.outside).log_predictive(new)

    def log_density_ahead(
        self, steps: Array, y: Floats, paths: int, rng: np.random.Generator
    ) -> Floats:
        if not (means := Means(self.record)).varies:
            residuals = y - means.central()[0]
            return WishartFilter(self.record, None, self.outside).ahead(steps, residuals, rng)
        roots, _, moving = self._simulate(int(steps[-1]), max(paths, FEWEST_PATHS), rng)
        densities = np.empty((len(roots), len(steps)))
        for i, (step, seen) in enumerate(zip(steps - 1, ~np.isnan(y), strict=True)):
            own, e = roots[:, step, seen], (y[i] - moving[:, step])[:, seen, None]
            square = (e.mT @ np.linalg.solve(own @ own.mT, e)).ravel()
            densities[:, i] = (
                -(seen.sum() * LOG_2PI + np.linalg.slogdet(own @ own.mT)[1] + square) / 2
            )
        return densities

    def one_day_laws(self, first: int, lanes: int) -> Iterator[Laws]:
        mean = Means(self.record).central()
        return WishartFilter(self.record, 256, self.outside).one_day_laws(first, lanes, mean)

    def update(self, new: Data, particles: int | None = None) -> xr.DataTree:
        return WishartFilter(self.record, particles, self.outside).update(new)

    def marginal_likelihood(
        self, rng: np.random.Generator, **options: Any
    ) -> tuple[float, float, str] | None:
        raise no_marginal_likelihood("LatentWishart")

    def forecast(self, steps: int, draws: int, rng: np.random.Generator) -> Forecast:
        if self.record.draws("nu").min() <= (size := len(self.record.assets)) + 1:
            raise CovzooError(
                f"Some draws of nu are at most {size + 1}, where the forecast has no finite "
                "covariance. Give nu a prior above that."
            )
        roots, residuals, means = self._simulate(steps, max(draws, FEWEST_PATHS), rng)
        covariance = np.einsum("ntik,ntjk->tij", roots, roots) / len(roots)
        covariance += Means(self.record).spread(means, residuals)
        return labelled_forecast(covariance, (means + residuals)[:draws], self.record.assets)

    def _simulate(
        self, steps: int, count: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats, Floats]:
        """For each path and step: a root of the covariance, the residuals and their mean."""
        A, d, nu = (self.record.draws(name) for name in ("A", "d", "nu"))
        last, size = self.record.draws("precision", "state"), len(self.record.assets)
        z, roots = rng.standard_normal((count, steps, size)), np.empty((count, steps, size, size))
        chosen = rng.permutation(np.arange(count) * len(d) // count)
        for own, k in zip(roots, chosen, strict=True):
            shocks = bartlett(rng, nu[k], steps, size)
            own[:] = PrecisionPath(
                *shocks, A[k], d[k], nu[k], last[k], self.outside
            ).covariance_roots()
        roots *= self.record.data["scale"].to_numpy()[:, None]
        residuals, (draws, owner) = (
            np.einsum("ntij,ntj->nti", roots, z),
            np.unique(chosen, False, True),
        )
        return (
            roots,
            residuals,
            Means(self.record).along(self.record.parameters(draws), owner, residuals, rng),
        )
