"""An auxiliary particle filter for factor SV in which the log variances are integrated out.

Given the past factors, tails and jumps, the log variances are independent. So a particle is one
such past, and holds each log variance's whole law on a grid: a cloud is (process, particle, node).
A day costs O(process x particle x node^2).
"""

from typing import NamedTuple

import numpy as np

from covzoo.kernels.compiled import Array, Floats, kernel
from covzoo.kernels.factor_sv.particle_day import cavities, tilted_moments, weigh
from covzoo.kernels.noise import normals, uniforms
from covzoo.kernels.resampling import mean_weight, systematic
from covzoo.kernels.vector_math import exp

PROPOSALS = 8
"""Proposals for each particle: the paper's R / M."""
_FEWEST_NODES, _MOST_NODES = 64, 192
_FLOOR = 1e-150  # Products of two such numbers are still normal floats.
_PILOT_ROUNDS = 6


class Parameters(NamedTuple):
    """``rows`` and ``law`` as in :mod:`.particle_day`; the rest are (process,)."""

    rows: Floats
    law: Floats
    mu: Floats
    phi: Floats
    sigma: Floats

    def scratch(self, count: int) -> tuple[Floats, Floats]:
        """``shocks`` and ``system`` for ``weigh``."""
        processes, factors = self.rows.shape
        return np.zeros((2, processes, count)), np.zeros((factors + 1, factors + 1, count))

    def padded(self, returns: Floats) -> Floats:
        """Returns (time, asset) with a zero for each factor."""
        y = np.zeros((len(returns), len(self.rows)))
        y[:, : returns.shape[1]] = returns
        return y

    def noise(self, rng: np.random.Generator, days: int, count: int) -> tuple[Floats, Floats]:
        """``noise`` and ``levels`` for ``weigh``, on each of some days."""
        tails, jumps = (int(self.law[:, column].any()) for column in (0, 1))
        assets = self.rows.shape[0] - self.rows.shape[1]
        noise = normals(rng, (days, tails + jumps, assets, count))
        return noise, uniforms(rng, (days, assets if jumps else 0, count))


class GridFilter:
    """The filter at given parameters, with each grid laid around ``centre`` (process,)."""

    def __init__(self, parameters: Parameters, centre: Floats) -> None:
        self.parameters = parameters
        mu, phi, sigma = (x[:, None] for x in parameters[2:])
        sd = sigma / np.sqrt(1 - phi**2)
        # At these spacings the sums over nodes equal their integrals to about five digits.
        step = np.minimum(1.25 * sigma, 0.6)
        size = int(np.clip((14 * np.minimum(sd, 1.5) / step).max(), _FEWEST_NODES, _MOST_NODES))
        middle = np.clip(centre[:, None], mu - 3 * sd, mu + 3 * sd)
        # Outliers push a variance up, so there is more room above.
        self.nodes = middle + step * (np.arange(size) - 0.45 * size)
        ahead = mu + phi * (self.nodes - mu)
        self.moves = _normalised((self.nodes[:, None] - ahead[:, :, None]) / sigma[:, None])
        self.stationary = _normalised((self.nodes - mu) / sd)

    def start(self, particles: int, h: Floats | None = None) -> Floats:
        """The cloud before any data, or with normal laws that fit draws ``h`` (sample, process)."""
        laws = self.stationary
        if h is not None:
            sd = np.maximum(h.std(axis=0), self.parameters.sigma)
            laws = _normalised((self.nodes - h.mean(axis=0)[:, None]) / sd[:, None])
        return np.repeat(laws[:, None], particles, axis=1)

    def step(self, cloud: Floats, y: Floats, rng: np.random.Generator) -> tuple[float, Floats]:
        """The log predictive density of one day's padded returns, and the cloud after it."""
        rows, law = self.parameters[:2]
        prior, particles = cloud @ self.moves, cloud.shape[1]
        if np.isnan(y[: len(rows) - rows.shape[1]]).all():
            return 0.0, prior
        error, error_var, site = self._pilot(prior.mean(axis=1), y)
        first, count = np.log(prior @ site[:, :, None]).sum(axis=(0, 2)), PROPOSALS * particles
        first_mean, chances = mean_weight(first)
        parents = systematic(chances, rng.random(), count)
        picked = _draw_nodes(prior, site, parents, uniforms(rng, (len(y), count)))
        picked += np.arange(0, site.size, site.shape[1])[:, None]
        h, weights = self.nodes.take(picked), -np.log(site).take(picked).sum(axis=0)
        noise, levels = self.parameters.noise(rng, 1, count)
        shocks, system = self.parameters.scratch(count)
        weigh(y, rows, law, error, error_var, h, noise[0], levels[0], weights, shocks, system)
        second_mean, chances = mean_weight(weights)
        if not np.isfinite(second_mean):
            return -np.inf, prior

        kept = systematic(chances, rng.random(), particles)
        (z, precision), system = shocks[:, :, kept], system[:, :, kept]
        f = system[-1, :-1] + rng.standard_normal((rows.shape[1], particles))
        for a in reversed(range(len(f))):
            f[a] = (f[a] - (system[a + 1 : -1, a] * f[a + 1 :]).sum(axis=0)) / system[a, a]
        squares = np.square(z - rows @ f) * precision * np.exp(h[:, kept])
        squares[np.isnan(y)] = np.nan
        squares = np.ascontiguousarray(squares)
        return first_mean + second_mean, _condition(prior, parents[kept], self.nodes, squares)

    def sample(self, cloud: Floats, count: int, rng: np.random.Generator) -> Floats:
        """Log variances (count, process), stratified so that their means are nearly exact."""
        strata = rng.permuted(np.tile(np.arange(count), (len(cloud), 1)), axis=1)
        parents = systematic(np.ones(cloud.shape[1]), rng.random(), count)
        levels = (strata + rng.random(strata.shape)) / count
        picked = _draw_nodes(cloud, np.ones(self.nodes.shape), parents, levels)
        return np.take_along_axis(self.nodes, picked, axis=1).T[rng.permutation(count)]

    def _pilot(self, prior: Floats, y: Floats) -> tuple[Floats, Floats, Floats]:
        """Cavities that agree with each other, and the likelihood of each node that they give."""
        rows, law = self.parameters[:2]
        variances = np.exp((prior * self.nodes).sum(axis=1))
        for _ in range(_PILOT_ROUNDS):
            error, error_var = cavities(y, rows, variances)
            density, inverse, share = tilted_moments(error, error_var, self.nodes, law)
            density[np.isnan(y)] = 0.0
            site = np.exp(density - density.max(axis=1, keepdims=True)) + _FLOOR
            tilted = prior * site
            tilted /= tilted.max(axis=1, keepdims=True)
            variances = (tilted * share).sum(axis=1) / (tilted * inverse).sum(axis=1)
        return error, error_var, site


def _normalised(standard: Floats) -> Floats:
    squares = np.square(standard)
    weights = np.exp(np.maximum(squares.min(axis=-1, keepdims=True) - squares, -690) / 2)
    return weights / weights.sum(axis=-1, keepdims=True)


@kernel
def _draw_nodes(prior: Floats, site: Floats, parents: Array, levels: Floats) -> Array:
    """Nodes (process, draw) from each sorted parent's law times ``site``."""
    picked, sums = np.empty(levels.shape, np.int64), np.empty(site.shape[1])
    for r in range(len(prior)):
        total = 0.0
        for n in range(len(parents)):
            if n == 0 or parents[n] != parents[n - 1]:
                total = 0.0
                for g in range(len(sums)):
                    total += prior[r, parents[n], g] * site[r, g]
                    sums[g] = total
            level, below, left = levels[r, n] * total, 0, len(sums)
            while left > 1:
                half = left // 2
                below += half * (sums[np.uint64(below + half - 1)] <= level)
                left -= half
            picked[r, n] = below
    return picked


@kernel
def _condition(prior: Floats, parents: Array, nodes: Floats, squares: Floats) -> Floats:
    """Each parent's laws given its shocks' ``squares`` (process, particle); NaN is unseen."""
    cloud, inverse = np.empty(prior.shape), np.empty(nodes.shape[1])
    for r in range(len(prior)):
        h = nodes[r]
        for g in range(len(h)):
            inverse[g] = exp(-h[g])
        for n in range(len(parents)):
            before, after, total = prior[r, parents[n]], cloud[r, n], 0.0
            half = 0.0 if np.isnan(squares[r, n]) else 0.5
            square = squares[r, n] if half > 0 else 1.0
            best = min(max(np.log(square), h[0]), h[len(h) - 1])
            least = best + square * exp(-best)
            for g in range(len(h)):
                after[g] = before[g] * exp(half * (least - h[g] - square * inverse[g]))
                total += after[g]
            scale = 1 / total
            for g in range(len(h)):
                after[g] = max(after[g] * scale, _FLOOR)
    return cloud
