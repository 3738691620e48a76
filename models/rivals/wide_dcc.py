"""DCC's recursion for hundreds of assets: one matrix at a time, and no gradient."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.correlation import with_variances
from covzoo.kernels.garch import garch_expected
from covzoo.models.parts.gaps import garch_step
from covzoo.models.parts.recursive_law import RecursiveLaw

# The paths from which later days' correlations are averaged, at one product of matrices a day.
_PATHS_FOR_CORRELATIONS = 1000


class WideCorrelation(RecursiveLaw):
    """The arguments are the entries of DCC's ``p``. The state is h, then Q."""

    differentiable = 0

    def __init__(self, nu: float, *arguments: Any) -> None:
        super().__init__(nu)
        self.omega, self.alpha, self.beta, self.gamma, *rest = arguments
        self.a, self.b, self.g, self.S, self.N, self.before = rest
        self.size, self.memory = len(self.S), self.alpha + self.gamma / 2 + self.beta
        self.intercept = (1 - self.a - self.b) * self.S - self.g * self.N

    def gradient(self, y: Floats) -> tuple[Any, ...]:
        raise CovzooError('With this many assets, this DCC is fitted only by method="ml".')

    def for_returns(self, y: Floats) -> Self:
        return self

    def start(self) -> Floats:
        return np.r_[self.omega + self.memory * self.before, self.S.ravel()]

    def filter(self, state: Floats, y: Floats) -> tuple[Floats, Floats]:
        densities, (h, Q) = np.zeros(len(y)), self._parts(state)
        for day in self._days(h, Q, y):
            if (seen := ~np.isnan(y[day])).any():
                unit = np.sqrt(Q.diagonal() / h)[seen]
                root = np.linalg.cholesky(Q if seen.all() else Q[np.ix_(seen, seen)])
                z = solve_triangular(root, y[day, seen] * unit, lower=True, check_finite=False)
                densities[day] = self.density(
                    2 * np.log(root.diagonal() / unit).sum(), z @ z, len(z)
                )
        return densities, np.r_[h, Q.ravel()]

    def advance(self, state: Floats, y: Floats) -> Floats:
        h, Q = self._parts(state)
        for _ in self._days(h, Q, y):
            pass
        return np.r_[h, Q.ravel()]

    def entries(self, y: Floats, rows: Array, columns: Array) -> Floats:
        found, (h, Q) = np.empty((len(y), len(rows))), self._parts(self.start())
        for day in self._days(h, Q, y):
            scale = np.sqrt(h / Q.diagonal())
            found[day] = Q[rows, columns] * scale[rows] * scale[columns]
        return found

    def simulate(
        self, state: Floats, paths: int, steps: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """A later Q is a matrix that all paths share, plus squares of each path's own shocks.

        So a draw needs no factor of its own: O(asset^2) a path and step.
        """
        first, shared = self._parts(state)
        h, y = np.tile(first, (paths, 1)), np.empty((paths, steps, self.size))
        own, weights, H = np.empty((2 * steps, *h.shape)), np.empty(0), []
        squares = np.zeros(h.shape)
        for step in range(steps):
            shocks, some = own[: 2 * step], slice(_PATHS_FOR_CORRELATIONS)
            unit = 1 / np.sqrt(shared.diagonal() + squares)
            scale = (unit * np.sqrt(h))[some]
            scaled = (np.sqrt(weights)[:, None, None] * shocks[:, some] * scale).reshape(
                -1, self.size
            )
            H.append(shared * (scale.T @ scale) + scaled.T @ scaled)
            noise = self.shocks(rng, paths, 1, self.size + 2 * step)[:, 0]
            z = noise[:, : self.size] @ np.linalg.cholesky(shared).T
            z = unit * (
                z + np.einsum("pk,kpi->pi", noise[:, self.size :] * np.sqrt(weights), shocks)
            )
            y[:, step], own[2 * step], own[2 * step + 1] = np.sqrt(h) * z, z, np.minimum(z, 0)
            h = self.omega + ((self.alpha + self.gamma * (z < 0)) * z * z + self.beta) * h
            shared = self.intercept + self.b * shared
            squares = self.b * squares + (self.a + self.g * (z < 0)) * z * z
            weights = np.r_[self.b * weights, self.a, self.g]
        variances = garch_expected(steps, self.omega, 0 * first, self.memory, first)
        return y, with_variances(np.array(H), variances)

    def _parts(self, state: Floats) -> tuple[Floats, Floats]:
        return state[: self.size].copy(), state[self.size :].reshape(self.S.shape).copy()

    def _days(self, h: Floats, Q: Floats, y: Floats) -> Iterator[int]:
        """Each day's number, while ``h`` and ``Q`` are that day's. They move on in place."""
        for day, missing in enumerate(np.isnan(y)):
            yield day
            z, unseen, gaps = y[day] / np.sqrt(h), np.zeros((0, 0)), np.ix_(missing, missing)
            if missing.any():  # Their mean and covariance, given the day's other returns.
                R, seen = Q / np.sqrt(np.outer(Q.diagonal(), Q.diagonal())), ~missing
                across = R[np.ix_(seen, missing)]
                slopes = cho_solve((np.linalg.cholesky(R[np.ix_(seen, seen)]), True), across)
                z[missing], unseen = z[seen] @ slopes, R[gaps] - across.T @ slopes
            news = (self.alpha + self.gamma * (z < 0)) * z * z
            news[missing] += (self.alpha + self.gamma / 2)[missing] * unseen.diagonal()
            h[:] = garch_step((self.omega, 1.0, self.beta), h, news * h, missing, self.before)
            both = np.array([z, np.minimum(z, 0)])
            Q *= self.b
            Q += self.intercept
            Q += both.T * [self.a, self.g] @ both
            Q[gaps] += (self.a + self.g / 2) * unseen
