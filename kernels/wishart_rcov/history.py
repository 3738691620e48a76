"""A series of realized covariances, as the Wishart-RCOV likelihood reads it.

With Gamma_j the mean of the last ``window[j]`` matrices, a day's matrix has the mean B A B', where
B = Gamma_K^(d_K / 2) ... Gamma_1^(d_1 / 2). Windows pass over a missing day, whose matrix is NaN.
"""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from covzoo.kernels.compiled import Array, Floats, kernel
from covzoo.kernels.vector_math import scaled_exp
from covzoo.kernels.wishart_rcov.powers import (
    apply_power_all,
    diagonalise_all,
    from_lanes,
    multiply_all,
    scatter_of_product,
    to_lanes,
)

_FEWEST_CACHED = 8


class Spectrum(NamedTuple):
    """Each day's Gamma for one window, in lanes."""

    logs: Floats
    """Logarithms of the eigenvalues: (block, k, lane)."""
    vectors: Floats
    """Eigenvectors in rows: (block, k, k, lane)."""
    log_det: float
    """Summed over the days."""


class Statistics(NamedTuple):
    """All that the likelihood of ``nu`` and ``A`` needs of the data, ``d`` and the windows."""

    days: int
    log_det_data: float
    log_det_powers: float
    """The sum of log |B B'|."""
    scatter: Floats
    """The sum of B^-1 Sigma B'^-1."""


def are_windows(windows: Array, longest: int) -> bool:
    """Whether the lengths rise from 1 to at most ``longest``."""
    return bool(windows[0] == 1 and windows[-1] <= longest and (windows[1:] > windows[:-1]).all())


def is_present(matrices: Floats) -> Array:
    """Which days have a matrix."""
    return ~np.isnan(matrices[:, 0, 0])


def first_modelled(matrices: Floats, given: int) -> int:
    """The day after the first ``given`` matrices."""
    return min(int(np.searchsorted(np.cumsum(is_present(matrices)), given)) + 1, len(matrices))


def recent_days(matrices: Floats, last: int, given: int) -> Floats:
    """The ``last`` days, and before them as many as hold ``given`` matrices."""
    return matrices[np.flatnonzero(is_present(matrices[:-last]))[-given] :]


def earlier_means(matrices: Floats, window: int) -> Floats:
    """Each day's mean of the last ``window`` matrices. The first stands in for earlier ones."""
    present = is_present(matrices)
    padded = np.concatenate(
        [np.tile(matrices[present.argmax()], (window, 1, 1)), matrices[present]]
    )
    return _moving_sums(padded, window)[np.cumsum(present) - present] / window


class History:
    """Matrices (time, k, k), of which the first ``given`` only start the windows.

    Missing days are left out.
    The eigendecompositions of recently used windows are kept, up to about ``cache_bytes``.
    """

    def __init__(self, matrices: Floats, given: int, cache_bytes: float = 200e6) -> None:
        self.matrices = np.array(_present(matrices), dtype=float)
        self.given = given
        self.cache_bytes = cache_bytes
        self.days = len(self.matrices) - given
        roots = np.linalg.cholesky(self.matrices[given:])
        self.log_dets = 2 * np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
        self._roots = to_lanes(roots)
        self._spectra: OrderedDict[Hashable, Spectrum] = OrderedDict()
        self._products: OrderedDict[Hashable, Floats] = OrderedDict()
        self._statistics: OrderedDict[Hashable, Statistics] = OrderedDict()

    def __reduce__(self) -> tuple[type["History"], tuple[Floats, int, float]]:
        return History, (self.matrices, self.given, self.cache_bytes)

    def holds(self, matrices: Floats, given: int) -> bool:
        """Whether this is the history of these data."""
        return given == self.given and np.array_equal(_present(matrices), self.matrices)

    def spectrum(self, window: int) -> Spectrum:
        """Decompose each day's mean of the ``window`` days before it; O(T k^3) when not cached."""
        room = max(int(self.cache_bytes / self._roots.nbytes), _FEWEST_CACHED)
        return _cached(self._spectra, int(window), room, lambda: self._decompose(int(window)))

    def statistics(self, d: Floats, windows: Array) -> Statistics:
        """The sufficient statistics; K T k^3 multiplications when not cached."""
        # Rounded, so that d is still found after a trip through PyMC's transform.
        d = np.round(d, 13)

        def compute() -> Statistics:
            powers = sum(p * self.spectrum(w).log_det for p, w in zip(d, windows, strict=True))
            factors = tuple(self._between(*pair) for pair in pairwise([0, *windows.tolist(), 0]))
            scales = [
                scaled_exp(self.spectrum(w).logs, -p / 2) for p, w in zip(d, windows, strict=True)
            ]
            scatter = scatter_of_product(factors, np.array(scales))
            return Statistics(self.days, self.log_dets.sum(), powers, scatter)

        return _cached(self._statistics, (*d.tolist(), *windows.tolist()), 64, compute)

    def slopes(self, d: Floats, windows: Array) -> tuple[Floats, Floats]:
        """The derivatives in ``d`` of ``log_det_powers`` and ``scatter``: (K,) and (K, k, k)."""
        whitened = self._apply(-d[::-1], windows[::-1], self._roots.copy())
        scatters = []
        for j, window in enumerate(windows):
            moved = self._apply(-d[j:][::-1], windows[j:][::-1], self._roots.copy())
            logs, vectors, _ = self.spectrum(window)
            apply_power_all(vectors, -logs / 2, moved)
            moved = self._apply(-d[:j][::-1], windows[:j][::-1], moved)
            cross = np.tensordot(moved, whitened, ([0, 2, 3], [0, 2, 3]))
            scatters.append(cross + cross.T)
        return np.array([self.spectrum(w).log_det for w in windows]), np.array(scatters)

    def mean_roots(self, d: Floats, windows: Array, root: Floats) -> Floats:
        """Each day's ``B @ root``: (days, k, k). Times its transpose, it is the day's mean."""
        start = np.broadcast_to(root[:, :, None], self._roots.shape).copy()
        return from_lanes(self._apply(d, windows, start), self.days)

    def whiten(self, d: Floats, windows: Array) -> Floats:
        """Each day's B^-1 times its Cholesky factor: (days, k, k)."""
        return from_lanes(self._apply(-d[::-1], windows[::-1], self._roots.copy()), self.days)

    def log_det_powers(self, d: Floats, windows: Array) -> Floats:
        """Each day's log |B B'|."""
        logs = [from_lanes(self.spectrum(w).logs.sum(axis=1), self.days) for w in windows]
        return d @ np.array(logs)

    def _between(self, left: int, right: int) -> Floats:
        """What stands between two windows' eigenvalues in B^-1 L, for any d. 0 is either end."""

        def compute() -> Floats:
            after = self.spectrum(right).vectors.swapaxes(1, 2).copy() if right else self._roots
            return multiply_all(self.spectrum(left).vectors, after) if left else after

        return _cached(self._products, (left, right), _FEWEST_CACHED, compute)

    def _apply(self, d: Floats, windows: Array, target: Floats) -> Floats:
        for power, window in zip(d, windows, strict=True):
            logs, vectors, _ = self.spectrum(window)
            apply_power_all(vectors, scaled_exp(logs, power / 2), target)
        return target

    def _decompose(self, window: int) -> Spectrum:
        means = _moving_sums(self.matrices[self.given - window : -1], window) / window
        lanes = to_lanes(means, np.eye(means.shape[1]))
        vectors = np.empty_like(lanes)
        diagonalise_all(lanes, vectors)
        logs = np.log(np.einsum("biil->bil", lanes), order="C")
        return Spectrum(logs, vectors, float(logs.sum()))


def _present(matrices: Floats) -> Floats:
    present = is_present(matrices)
    return matrices if present.all() else matrices[present]


def _moving_sums(series: Floats, window: int) -> Floats:
    flat = np.require(series.reshape(len(series), -1), float, ["C", "W"])
    return _window_sums(flat, window).reshape(-1, *series.shape[1:])


@kernel
def _window_sums(series: Floats, window: int) -> Floats:
    # The end of one stretch plus the start of the next: differences of a cumulative sum would lose
    # the calm days after a wild one.
    count, size = len(series) - window + 1, series.shape[1]
    total = np.empty((count, size))
    for first in range(0, count, window):
        end, start = np.zeros(size), np.zeros(size)
        for t in range(first + window - 1, first - 1, -1):
            for i in range(size):
                end[i] += series[t, i]
            for i in range(size if t < count else 0):
                total[t, i] = end[i]
        for t in range(first + 1, min(first + window, count)):
            for i in range(size):
                start[i] += series[t + window - 1, i]
                total[t, i] += start[i]
    return total


def _cached[T](
    store: OrderedDict[Hashable, T], key: Hashable, room: int, compute: Callable[[], T]
) -> T:
    if key not in store:
        store[key] = compute()
        if len(store) > room:
            store.popitem(last=False)
    store.move_to_end(key)
    return store[key]
