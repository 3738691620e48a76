"""Predictive densities and updates of a latent Wishart fit, by a fully adapted particle filter.

Given yesterday's precision, today's returns are multivariate t, and today's precision given them is
Wishart with one more degree of freedom. So particles are weighted first and moved after.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import gammaln

from covzoo.kernels.compiled import Floats
from covzoo.kernels.particle_day import systematic
from covzoo.kernels.particle_grid import mean_weight
from covzoo.models.core.fit import Fit
from covzoo.models.distributions.covariance_laws import triangle
from covzoo.models.distributions.latent_wishart import bartlett
from covzoo.models.results.filter_days import ParticleFilter, replace_state, spread


class WishartFilter(ParticleFilter):
    """A particle is a precision of the standardised returns. ``outside`` selects the form."""

    default_particles = 1000

    def __init__(self, fit: Fit, options: Mapping[str, Any], outside: bool) -> None:
        super().__init__(fit, options)
        self.outside, self.scale = outside, fit._data["scale"].to_numpy()
        # The level of log X is linear in log A and 1 / nu, so these means keep it.
        self.d, self.nu = fit._draws("d").mean(), 1 / np.mean(1 / fit._draws("nu"))
        if self.updated:
            self.root = self.stored("root")
        else:
            self.root = _spectral(_spectral(fit._draws("A"), np.log).mean(axis=0) / 2, np.exp)

    def start(self, rng: np.random.Generator) -> Floats:
        return np.tile(self.fit._data["first"].to_numpy(), (self.particles, 1, 1))

    def after_fit(self) -> Floats:
        return self.fit._draws("precision", "state")

    def step(self, cloud: Floats, y: Floats, rng: np.random.Generator) -> tuple[float, Floats]:
        nu, (count, size, _) = self.nu, cloud.shape
        values, vectors = np.linalg.eigh(cloud)
        values = np.maximum(values, 1e-15 * values[:, -1:])
        power = vectors * values[:, None] ** (self.d / 2) @ vectors.mT
        M = self.root @ power if self.outside else power @ self.root
        density, seen = 0.0, not np.isnan(y).all()
        if seen:
            w = (y / self.scale) @ M
            growth = 1 + np.square(w).sum(axis=1) / nu
            weights = (self.d * np.log(values).sum(axis=1) - (nu + 1) * np.log(growth)) / 2
            density, chances = mean_weight(weights)
            density += gammaln((nu + 1) / 2) - gammaln((nu + 1 - size) / 2)
            density += (
                np.linalg.slogdet(self.root)[1] - np.log(np.sqrt(np.pi * nu) * self.scale).sum()
            )
            # M times the root of inv(I + w w' / nu).
            shrunk = w / (nu * (growth + np.sqrt(growth)))[:, None]
            M = (M - (M @ w[:, :, None]) * shrunk[:, None])[
                systematic(chances, rng.random(), count)
            ]
        chi, noise = bartlett(rng, nu + seen, count, size)
        G = np.zeros(cloud.shape)
        G[:, np.tri(size, k=-1, dtype=bool)], G[:, range(size), range(size)] = noise, np.sqrt(chi)
        F = M @ G
        return density, F @ F.mT / nu

    def draws(self, cloud: Floats, count: int, rng: np.random.Generator) -> Floats:
        covariances = np.linalg.inv(spread(cloud, count, rng)) * np.outer(self.scale, self.scale)
        return covariances[:, *triangle(len(self.scale))]

    def finish(self, tree: xr.DataTree, cloud: Floats, y: Floats, rng: np.random.Generator) -> None:
        replace_state(tree, "precision", spread(cloud, len(self.fit._draws("d")), rng))
        tree["filter"]["root"] = xr.DataArray(self.root, dims=("axis_1", "axis_2"))


def _spectral(matrices: Floats, function: Callable[[Floats], Floats]) -> Floats:
    values, vectors = np.linalg.eigh(matrices)
    return vectors * function(values)[..., None, :] @ vectors.mT
