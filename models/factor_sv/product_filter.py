"""A particle filter for any :class:`DayLaw`, which keeps each process's particles apart.

Given the factors, a day's cells are independent. So each process weighs its own particles, inside
one importance sample of the factors and of the paths that several processes share. Between days
the processes are taken as independent: that is the filter's one approximation.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special, stats

from covzoo.kernels.compiled import Array, Floats
from covzoo.models.factor_sv.day_law import DayLaw

# Particles are spread this much wider than their law, so that some are ready for an outlier.
_WIDER_CLOUD, _WIDER_SHOCKS = 1.8, 1.5
_ROUNDS, _BURN_IN, _FLOOR = 3, 200, -1e30


class ProductFilter:
    """At the parameters ``given``.

    A cloud is (row, slot, particle). Its slots hold a row's last days, latest first, then its next
    standard shock, then the log weight. The rows of one owner have their particles in common.
    """

    def __init__(self, law: DayLaw, given: Floats, particles: int) -> None:
        self.law, self.given, self.owners, self.particles = law, given, law.owners, particles
        dynamics = law.dynamics(given=given).reshape(len(law.owners), -1, 1)
        self.constant, self.sigma, self.lags = dynamics[:, 0], dynamics[:, 1], dynamics[:, 2:]
        self.shared, factors = law.owners == law.processes, law.processes - law.assets
        B = law.loadings(given=given).reshape(law.assets, factors)
        self.slopes = np.vstack([-B, np.eye(factors)])  # Of each cell's error in the factors.
        self.outer = particles if factors or self.shared.any() else 1
        self.inner = 1 if self.shared.all() else particles

        # Sorted particles and a Halton point each fill their space evenly (Gerber and Chopin 2015).
        sizes = np.bincount(law.owners, minlength=law.processes + 1)
        points = stats.qmc.Halton(sizes.max() + factors + 1, scramble=False).random(particles).T
        place = [(law.owners[:row] == owner).sum() for row, owner in enumerate(law.owners)]
        self.points, self.factor_points = points[place], points[sizes[-1] :][: factors + 1]
        self.width = 1 + (_WIDER_SHOCKS - 1) / np.sqrt(sizes[law.owners])[:, None]

    def start(self, level: Floats, rng: np.random.Generator) -> Floats:
        """The cloud before any data: the paths' own law, long after they stood at ``level``."""
        cloud = np.zeros((len(level), self.law.width + 2, self.particles))
        cloud[:, :-2] = level[:, None, None]
        for _ in range(_BURN_IN):
            cloud = self._moved(cloud, rng)
        return cloud

    def step(
        self, cloud: Floats, y: Floats, daily: Floats, rng: np.random.Generator
    ) -> tuple[float, Floats]:
        """The log predictive density of one day's returns, and the cloud after it."""
        law, cloud = self.law, self._moved(cloud, rng)
        if np.isnan(y).all():
            return 0.0, cloud
        seen = np.r_[np.isfinite(y), np.ones(law.processes - law.assets, dtype=bool)]
        known = {"given": self.given, "daily": daily, "y": np.nan_to_num(y)}
        paths, log_weights = (
            {"x": cloud[:, 0], "ahead": cloud[: law.leading, -2]},
            self._log_weights(cloud),
        )
        f, outer = self._factors(known | paths, np.exp(log_weights[:-1]), seen, rng)
        outer += log_weights[-1] if self.shared.any() else -np.log(self.outer)

        pairs = {name: self._pairs(rows) for name, rows in paths.items()}
        cells = law.cells(**known, **pairs, f=f.repeat(self.inner, axis=1))
        cells = np.fmax(cells, _FLOOR).reshape(law.processes, self.outer, self.inner)
        cells[~seen] = 0.0
        if self.inner > 1:
            cells += log_weights[:-1, None]
        top = cells.max(axis=2, keepdims=True)
        cells = np.exp(np.maximum(cells - top, -300.0, out=cells), out=cells)
        sums = cells.sum(axis=2)
        outer += (np.log(sums) + top[..., 0]).sum(axis=0)
        if not (total := float(special.logsumexp(outer))) > _FLOOR:
            return -np.inf, cloud
        log_weights[-1] = outer - total
        log_weights[:-1] = np.log((np.exp(outer - total) / sums)[:, None] @ cells)[:, 0]
        cloud[:, -1] = log_weights[self.owners]
        return total, cloud

    def sample(self, cloud: Floats, count: int, rng: np.random.Generator) -> Floats:
        """Equally weighted particles (row, slot, count), in random order."""
        chosen = _systematic(np.exp(self._log_weights(cloud)), count, rng)
        return np.take_along_axis(cloud, rng.permuted(chosen, axis=1)[self.owners, None], axis=2)

    def _log_weights(self, cloud: Floats) -> Floats:
        """By owner, summing to one."""
        found = np.zeros((self.law.processes + 1, cloud.shape[2]))
        found[self.owners] = cloud[:, -1]
        return found - special.logsumexp(found, axis=1, keepdims=True)

    def _moved(self, cloud: Floats, rng: np.random.Generator) -> Floats:
        """Resample, and go on by a day. Only leverage's shocks were drawn the day before."""
        leading, weights = self.law.leading, np.exp(self._log_weights(cloud))
        expected = self.constant + (self.lags * cloud[:, :-2]).sum(axis=1)
        expected[:leading] += self.sigma[:leading] * cloud[:leading, -2]
        level = np.zeros_like(weights)
        np.add.at(level, self.owners, expected)
        squares = np.square(level - (weights * level).sum(axis=1, keepdims=True))
        squares /= (weights * squares).sum(axis=1, keepdims=True) + 1e-12
        boost = np.exp(np.minimum(squares, 25.0) * (1 - _WIDER_CLOUD**-2) / 2)
        # Half go by their weights alone, or a skewed law's tail would take them all.
        boost = 1 + boost / (weights * boost).sum(axis=1, keepdims=True)
        order = level.argsort(axis=1)
        chances = np.take_along_axis(weights * boost, order, axis=1)
        chosen = np.take_along_axis(order, _systematic(chances, self.particles, rng), axis=1)

        standard = special.ndtri(_shifted(self.points, rng))
        shocks, log_weights = (
            self.width * standard,
            -np.log(np.take_along_axis(boost, chosen, axis=1)),
        )
        np.add.at(log_weights, self.owners, (standard**2 - shocks**2) / 2)
        parents = chosen[self.owners]
        today = np.take_along_axis(expected, parents, axis=1)
        today[leading:] += self.sigma[leading:] * shocks[leading:]
        before = np.take_along_axis(cloud[:, :-3], parents[:, None], axis=2)
        ends = np.stack([shocks, log_weights[self.owners]], axis=1)
        return np.concatenate([today[:, None], before, ends], axis=1)

    def _pairs(self, rows: Floats) -> Floats:
        """A lane for each outer and inner particle."""
        shared = self.shared[: len(rows), None, None]
        pairs = np.where(shared, rows[:, : self.outer, None], rows[:, None, : self.inner])
        return pairs.reshape(len(rows), self.outer * self.inner)

    def _factors(
        self, inputs: dict[str, Floats], weights: Floats, seen: Array, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Draws (factor, outer) from a mixture of t laws, and their log weights."""
        if not (count := self.slopes.shape[1]):
            return np.empty((0, self.outer)), np.zeros(self.outer)
        centres, precisions = map(np.array, zip(*self._guesses(inputs, weights, seen), strict=True))
        roots = np.linalg.cholesky(precisions)
        levels, nu = _shifted(self.factor_points, rng), 4.0 + count
        t = special.ndtri(levels[:-1]) / np.sqrt(special.gammaincinv(nu / 2, levels[-1]) * 2 / nu)
        parts = np.array_split(t, len(roots), axis=1)
        moved = map(np.linalg.solve, roots.transpose(0, 2, 1), parts)
        f = rng.permutation(np.hstack(list(map(np.add, centres[..., None], moved))), axis=1)
        squares = np.square(roots.transpose(0, 2, 1) @ (f - centres[..., None])).sum(axis=1)
        sizes = np.array([part.shape[1] for part in parts]) / self.outer
        heights = (sizes * np.diagonal(roots, axis1=1, axis2=2).prod(axis=1))[:, None]
        log_density = special.logsumexp(-(nu + count) / 2 * np.log1p(squares / nu), 0, heights)
        log_density += special.gammaln((nu + count) / 2) - special.gammaln(nu / 2)
        return f, count / 2 * np.log(nu * np.pi) - log_density

    def _guesses(
        self, inputs: dict[str, Floats], weights: Floats, seen: Array
    ) -> Iterator[tuple[Floats, Floats]]:
        """Three centres and precisions for the factors, by reweighted least squares.

        The first takes the errors as normal, and the second discounts outliers. The third finds
        the peak, which is sharp where a series may be nearly its own factor.
        """
        slopes, f = self.slopes * seen[:, None], np.zeros(self.slopes.shape[1])
        for step in range(2 * _ROUNDS + 1):
            cells, score, error, spread = np.split(self.law.residuals(**inputs, f=f), 4)
            score, shares, variances = np.nan_to_num(score, posinf=0, neginf=0), weights, spread**2
            if step:
                shares = special.softmax(np.log(weights) + np.fmax(cells, _FLOOR), axis=1)
                bend = np.clip(-score / error * variances, 1e-3, 4)
                variances /= np.where(np.abs(error) > spread, bend, 1.0)
            if step <= _ROUNDS:
                precision = 1 / (shares * variances).sum(axis=1)
                pull = -precision * (shares * error).sum(axis=1)
            else:
                precision, pull = (shares / variances).sum(axis=1), (shares * score).sum(axis=1)
            information = slopes.T * precision @ slopes
            f = f + np.linalg.solve(information, pull @ slopes)
            if step % _ROUNDS == 0:
                yield f, information


def _shifted(points: Floats, rng: np.random.Generator) -> Floats:
    return np.clip((points + rng.random((len(points), 1))) % 1, 1e-12, 1 - 1e-12)


def _systematic(weights: Floats, count: int, rng: np.random.Generator) -> Array:
    """Rising indices (row, count) from each row's weights."""
    rows, size = np.arange(len(weights))[:, None], weights.shape[1]
    edges = weights.cumsum(axis=1) / weights.sum(axis=1, keepdims=True) + rows
    found = np.searchsorted(
        edges.ravel(), (np.arange(count) + rng.random(rows.shape)) / count + rows
    )
    return np.clip(found - rows * size, 0, size - 1)
