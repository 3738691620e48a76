"""The halves of a sequential filter: how the scale matrix moves, and how the mean does.

S is the inverse-Wishart scale of a day's posterior, and V that of the next day's prior.
"""

from dataclasses import dataclass, replace

import numpy as np

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.diagonal_filter import daily_factors, diagonal_filter, diagonal_spreads
from covzoo.kernels.root_filter import root_filter
from covzoo.kernels.state_filter import state_gains, state_means

State = dict[str, Floats]
"""What a filter knows after a day: ``root`` and ``n``, and for a moving mean ``m`` and ``P``."""

Entries = tuple[Array, Array]
"""Rows and columns of a matrix."""

# Paths of whole matrices are worked through in pieces of about this many numbers.
_PIECE = 2_000_000


def pieces(days: int, assets: int) -> list[slice]:
    """Runs of days whose matrices fit in a few megabytes."""
    length = max(_PIECE // assets**2, 1)
    return [slice(first, min(first + length, days)) for first in range(0, days, length)]


@dataclass(frozen=True)
class DiagonalScale:
    """V = B S B for a diagonal B = ``carry * sqrt(keep)``. The root is U, with S = U'U."""

    carry: Floats
    keep: Floats

    def run(
        self,
        errors: Floats,
        whitened: Floats,
        exposure: Floats,
        root: Floats,
        entries: Entries | None,
    ) -> tuple[Floats, Floats, Floats]:
        """Filter, moving ``root`` in place: log |V|, e' V^-1 e and these entries of V."""
        factors, spreads = daily_factors(self.carry, self.keep, exposure), errors[:, :0]
        if entries is not None:
            spreads = diagonal_spreads(errors, factors, self.matrix(root)[entries], *entries)
        return *diagonal_filter(errors, whitened, factors, root, False, errors[:0]), spreads

    def simulate(self, whitened: Floats, exposure: Floats, root: Floats) -> tuple[Floats, Floats]:
        """Errors (path, day, asset) from their whitened form, and the last path's last root."""
        factors, errors = daily_factors(self.carry, self.keep, exposure), np.empty_like(whitened)
        for e, z in zip(errors, whitened, strict=True):
            diagonal_filter(e, z, factors, last := root.copy(), True, e[:0])
        return errors, last

    def matrix(self, root: Floats) -> Floats:
        """S."""
        return root.T @ root

    def matrices(self, root: Floats) -> Floats:
        """Each lag's S."""
        return self.matrix(root)[None]

    def root(self, matrices: Floats) -> Floats:
        """The inverse of :meth:`matrices`."""
        return np.linalg.cholesky(matrices[0]).T.copy()

    def linear_map(self, exposure: float) -> Floats | None:
        """B with V = B S B', if there is one."""
        return np.diag(self.carry * self.keep ** (exposure / 2))


@dataclass(frozen=True)
class AutoregressiveScale:
    """V^-1 = k sum_j A_j S_(t-j)^-1 A_j' + Lambda. The root is each lag's W, with S^-1 = W W'.

    Its methods are those of :class:`DiagonalScale`.
    """

    A: Floats
    k: float
    lambda_root: Floats

    def run(
        self,
        errors: Floats,
        whitened: Floats,
        exposure: Floats,
        root: Floats,
        entries: Entries | None,
    ) -> tuple[Floats, Floats, Floats]:
        days, p = errors.shape
        if entries is None:
            return *self._move(errors, whitened, exposure, root, False, root[:0]), errors[:, :0]
        log_det, distance, spreads = (
            np.empty(days),
            np.empty(days),
            np.empty((days, len(entries[0]))),
        )
        for at in pieces(days, p):
            factors = np.empty((at.stop - at.start, p, p))
            log_det[at], distance[at] = self._move(
                errors[at], whitened[at], exposure[at], root, False, factors
            )
            inverse = np.linalg.inv(factors)
            spreads[at] = (inverse @ inverse.mT)[:, *entries]
        return log_det, distance, spreads

    def simulate(self, whitened: Floats, exposure: Floats, root: Floats) -> tuple[Floats, Floats]:
        errors = np.empty_like(whitened)
        for e, z in zip(errors, whitened, strict=True):
            self._move(e, z, exposure, last := root.copy(), True, root[:0])
        return errors, last[0].T

    def matrix(self, root: Floats) -> Floats:
        return self.matrices(root[:1])[0]

    def matrices(self, root: Floats) -> Floats:
        inverse = np.linalg.inv(root)
        return inverse.mT @ inverse

    def root(self, matrices: Floats) -> Floats:
        return np.linalg.inv(np.linalg.cholesky(matrices)).mT.copy()

    def linear_map(self, exposure: float) -> Floats | None:
        if len(self.A) > 1 or self.lambda_root.size:
            return None
        return np.linalg.inv(self.A[0]).T / self.k ** (exposure / 2)

    def _move(
        self, e: Floats, z: Floats, exposure: Floats, root: Floats, simulate: bool, factors: Floats
    ) -> tuple[Floats, Floats]:
        return root_filter(
            e, z, self.A, self.k, exposure, self.lambda_root, root, simulate, factors
        )


@dataclass(frozen=True)
class ConstantMean:
    """A known mean."""

    offset: Floats

    def run(self, y: Floats, state: State, day: int) -> tuple[Floats, Floats]:
        """Each day's forecast of y and its Q, moving ``state``, which is that before ``day``."""
        return np.broadcast_to(self.offset, y.shape), np.ones(len(y))

    def respond(self, scaled: Floats, state: State, day: int) -> Floats:
        """The series (path, day, asset) whose errors e / sqrt(Q) are ``scaled``."""
        return scaled + self.offset

    def accumulate(self, covariances: Floats, state: State, day: int) -> Floats:
        """The covariance of each day of that series, from those of its uncorrelated errors."""
        return covariances


@dataclass(frozen=True)
class MovingMean:
    """The mean F' Theta of a dynamic linear model. Its methods are those of :class:`ConstantMean`.

    ``F`` and ``G`` have a row for each day from the first fitted one, or one row for all.
    """

    F: Floats
    G: Floats
    delta: Floats
    units: Floats
    offset: Floats | float = 0.0

    def run(self, y: Floats, state: State, day: int) -> tuple[Floats, Floats]:
        means, Q, _ = self.trace(y, state, day, np.empty((0, *state["m"].shape)))
        return means, Q

    def trace(
        self, y: Floats, state: State, day: int, path: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """As ``run``, with each day's m put in ``path`` and the diagonal of its P returned."""
        F, G = self.design(day, len(y))
        gains, Q, variances = self._gains(np.isnan(y[:, 0]), F, G, state["P"])
        means = state_means(y - self.offset, F, G, gains, state["m"], path)
        return means + self.offset, Q, variances

    def respond(self, scaled: Floats, state: State, day: int) -> Floats:
        days = scaled.shape[1]
        F, G = self.design(day, days)
        gains, Q, _ = self._gains(np.zeros(days, dtype=bool), F, G, state["P"].copy())
        y, m = scaled * np.sqrt(Q)[:, None], state["m"][None]
        for t in range(days):
            prior = G[t % len(G)] @ m
            m = prior + gains[t, :, None] * y[:, t, None]
            y[:, t] += F[t % len(F)] @ prior
        return y + self.offset

    def accumulate(self, covariances: Floats, state: State, day: int) -> Floats:
        # The series is linear in its errors: feed it a unit on each day, from a state of zero.
        at_rest = {"m": np.zeros((len(self.delta), 1)), "P": state["P"]}
        units = np.eye(len(covariances))[:, :, None]
        responses = replace(self, offset=0.0).respond(units, at_rest, day)[:, :, 0]
        return np.tensordot(np.square(responses).T, covariances, 1)

    def design(self, day: int, days: int) -> tuple[Floats, Floats]:
        """F and G for a run of days."""
        for name, rows in (("F", self.F), ("G", self.G)):
            if 1 < len(rows) < day + days:
                raise CovzooError(
                    f"{name} varies in time and has {len(rows)} rows, but {day + days} are needed. "
                    f"Give the spec a row for every day to come, or pass the further rows as "
                    f"{name}= to update or log_predictive."
                )
        F, G = (rows if len(rows) == 1 else rows[day : day + days] for rows in (self.F, self.G))
        return F, G

    def _gains(
        self, missing: Array, F: Floats, G: Floats, P: Floats
    ) -> tuple[Floats, Floats, Floats]:
        return state_gains(missing, F, G, self.delta, self.units, P, np.empty((0, 0, 0, 0)))
