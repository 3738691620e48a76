"""Simulated days after a belief, and a day's forecast as a mixture of normals."""

from dataclasses import dataclass

import numpy as np

from covzoo.kernels.compiled import Array, Floats
from covzoo.models.core.margins import Draws, FactorNormals, Laws, Terms
from covzoo.models.dynamic_factor_sv.lanes import Belief, Lanes


class Paths:
    """Simulated paths, of which path i follows lane ``owner[i]``.

    What is unknown of the loadings is drawn anew each day, as part of each asset's own error. That
    keeps every variance and covariance, and takes no array (path, factor, asset).
    """

    def __init__(
        self, lanes: Lanes, belief: Belief, owner: Array, rng: np.random.Generator
    ) -> None:
        self.lanes, self.belief, self.owner, self.rng = lanes, belief, owner, rng
        self.groups = {lane: np.flatnonzero(owner == lane) for lane in np.unique(owner)}
        self.h, self.z = (
            rng.normal(mean[owner], np.sqrt(variance[owner].clip(0)))
            for mean, variance in ((belief.h, belief.h_var), (belief.z, belief.z_var))
        )
        self.x = lanes.added.draw(belief.x, belief.x_var, owner, rng)

    def next(self, offset: Floats) -> Floats:
        """The next day's returns (path, asset), less their mean."""
        y, f, rng = *self._advance(offset)[2:], self.rng
        loadings, blur = self.belief.loadings, self.belief.loadings_var.clip(0)
        for lane, paths in self.groups.items():
            y[paths] += rng.normal(f[paths] @ loadings[lane], np.sqrt(f[paths] ** 2 @ blur[lane]))
        return y

    def next_laws(self, day: int, mean: Floats, offset: Floats) -> Laws:
        """The next day's forecast. ``owner`` must be in order."""
        if self.lanes.laws is not None:
            return Draws(day, mean + self.next(offset))
        common, own, *_ = self._advance(offset)
        loadings, blur, parts = self.belief.loadings, self.belief.loadings_var.clip(0), []
        for lane, paths in self.groups.items():
            wider = own[paths] + common[paths] @ blur[lane]
            parts.append(FactorNormals(day, 0 * wider, wider, common[paths], loadings[lane].T))
        return _SideBySide(day, mean + 0 * own, parts)

    def _advance(self, offset: Floats) -> tuple[Floats, ...]:
        """The factors' and the assets' variances given the t's scales; the errors; the factors."""
        lanes, owner, rng, assets = self.lanes, self.owner, self.rng, self.lanes.assets
        mu, nu, self.belief = lanes.mu[owner], lanes.nu[owner], lanes.next_day(self.belief)
        h = rng.normal(mu + lanes.phi[owner] * (self.h - mu), lanes.sigma[owner])
        h[:, assets:-1] += lanes.gamma[owner] * self.z
        scales = (nu - 2) / rng.chisquare(nu) if np.isfinite(nu).all() else np.ones(nu.shape)
        u = rng.normal(0, np.sqrt(scales)) if lanes.laws is None else lanes.laws.draw(owner, rng)
        self.h, self.z, (self.x, added) = h, u[:, assets:], lanes.added.simulate(self.x, owner, rng)
        shared = rng.normal(h[:, -1], np.sqrt(lanes.daily_var[owner]))
        variances = np.exp(h[:, :-1] + shared[:, None] + offset + added)
        own, common = np.hsplit(variances * scales, [assets])
        return common, own, *np.hsplit(u * np.sqrt(variances), [assets])


@dataclass
class _SideBySide(Laws):
    """Laws of mean zero, whose lanes together are these, around one mean."""

    parts: list[FactorNormals]

    def terms(self, values: Floats, weights: Floats) -> Terms:
        mean = np.r_[self.mean[0], weights @ self.mean[0]]
        each = zip(*(part.terms(values - mean, weights) for part in self.parts), strict=True)
        pit, density, zero, variance = map(np.vstack, each)
        return pit, density, zero + mean, variance

    def draw(self, rng: np.random.Generator) -> Floats:
        return self.mean + np.vstack([part.draw(rng) for part in self.parts])
