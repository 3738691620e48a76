"""Laplace approximations of (d, nu) for many sets of windows, and the search for the best sets.

The steps use them only for proposals, and they stay as they are once tuning ends.
"""

import math
from collections.abc import Callable, Iterator
from itertools import combinations
from typing import NamedTuple, Protocol

import numpy as np
from scipy.spatial import KDTree

from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.wishart_rcov.history import are_windows

Density = Callable[[Floats, Array], float]
Key = tuple[int, ...]

_WIDTH = 0.2  # Of finite differences, in standard deviations.
# How far below the best log density a set of windows is still: polished and offered as a jump,
_NEAR = 12.0
# optimised and has its neighbours tried, and taken as the start of another scan.
_CLOSE, _PROMISING = 30.0, 150.0
# With many assets most lengths are this far below, and are crossed faster.
_FAR = 1000.0
_MOST_LISTED = 50_000


class Laplace(NamedTuple):
    """The mode of x given some windows, a square root of its covariance, and its log density."""

    mode: Floats
    root: Floats
    log_density: float

    @classmethod
    def around(cls, x: Floats) -> "Laplace":
        """A guess, for when nothing is known."""
        return cls(x, 0.05 * np.eye(len(x)), -math.inf)

    @property
    def log_volume(self) -> float:
        return float(np.linalg.slogdet(self.root)[1])

    @property
    def df(self) -> float:
        """Of the Student-t proposals. In many dimensions, few from heavy tails would pass."""
        return max(len(self.mode) ** 2 / 8, 8.0)

    def draw(self, rng: np.random.Generator) -> Floats:
        spread = math.sqrt(self.df / rng.chisquare(self.df))
        return self.mode + spread * self.root @ rng.standard_normal(len(self.mode))

    def log_proposal(self, x: Floats) -> float:
        """The density of :meth:`draw`, up to a constant that all approximations share."""
        z = np.linalg.solve(self.root, x - self.mode)
        return -(self.df + len(x)) / 2 * math.log1p(z @ z / self.df) - self.log_volume

    def transport(self, x: Floats, other: "Laplace") -> tuple[Floats, float]:
        """The point that has x's standard scores in the other one, and the log Jacobian."""
        z = np.linalg.solve(self.root, x - self.mode)
        return other.mode + other.root @ z, other.log_volume - self.log_volume


def find_mode(
    density: Density, window: Array, start: Laplace, *, rough: bool = False, top: float = -math.inf
) -> Laplace:
    """Newton's method by finite differences.

    ``rough`` keeps the curvature while it serves, or while the peak must be far below ``top``.
    """
    x, root, _ = start
    size = len(x)
    log_density = density(x, window)
    for _ in range(25 if size and log_density > -math.inf else 0):
        shifts = _WIDTH * root.T
        ahead = np.array([density(x + shift, window) for shift in shifts]) - log_density
        curvature = np.eye(size)
        for i, j in zip(*np.tril_indices(0 if rough else size), strict=True):
            both = density(x + shifts[i] + shifts[j], window) - log_density
            curvature[i, j] = curvature[j, i] = (ahead[i] + ahead[j] - both) / _WIDTH**2
        slope = ahead / _WIDTH + _WIDTH / 2 * np.diag(curvature)
        if not np.isfinite(slope.sum() + curvature.sum()):
            break  # At the edge of a constraint. The random walks take over.
        strengths, axes = np.linalg.eigh(curvature)
        stretch = axes / np.sqrt(np.maximum(np.abs(strengths), 0.1))
        root, slope = root @ stretch, slope @ stretch
        promised, gained = slope @ slope / 2, 0.0
        # In the flat tails of a logit, a full step would never come back.
        reach = np.maximum(np.abs(x) / 2, 1.0)
        step = root @ slope / max(np.abs(root @ slope / reach).max(), 1.0)
        # The symmetric root, so that the roots for neighbouring windows point the same way.
        axes, widths, _ = np.linalg.svd(root)
        root = axes * np.clip(widths, 1e-9, 3 * reach.max()) @ axes.T
        for share in (1.0, 0.3, 0.1):
            if (trial := density(x + share * step, window)) > log_density:
                x, log_density, gained = x + share * step, trial, trial - log_density
                break
        if rough:
            hopeless = top - log_density > _PROMISING + 3 * max(gained, promised)
            if hopeless or abs(gained - promised) < 1 + 0.5 * promised:
                break
            rough = False
        elif gained < 0.5 and strengths[0] > 0.1:
            break
    return Laplace(x, root, log_density)


class LaplaceTable:
    """Laplace approximations, by their windows."""

    def __init__(self, window: Array, laplace: Laplace) -> None:
        self.entries: dict[Key, Laplace] = {}
        self._logs = np.empty((0, len(window)))
        self._keys: list[Key] = []
        self.add(window, laplace)

    def __contains__(self, window: Array) -> bool:
        return _key(window) in self.entries

    def add(self, window: Array, laplace: Laplace) -> None:
        if window not in self:
            self._keys.append(_key(window))
            self._logs = np.vstack([self._logs, np.log(window)])
        self.entries[_key(window)] = laplace

    def nearest(self, window: Array) -> Laplace:
        """The approximation for these windows, or else of the most alike."""
        if window in self:
            return self.entries[_key(window)]
        return self.entries[self._keys[np.abs(self._logs - np.log(window)).sum(axis=1).argmin()]]

    def best(self, margin: float) -> list[Key]:
        """The windows whose peaks are within ``margin`` of the highest, highest first."""
        floor = self.top - margin
        keys = [key for key, laplace in self.entries.items() if laplace.log_density > floor]
        return sorted(keys, key=lambda key: -self.entries[key].log_density)

    @property
    def top(self) -> float:
        return max(laplace.log_density for laplace in self.entries.values())

    def proposal(self, longest: int) -> "WindowProposal":
        """Offer the likely sets of windows by their Laplace weights, tempered.

        While all sets can be listed, those not in the table borrow the weight of the nearest: a
        posterior that is spread thinly has most of its mass on them.
        """
        keys, source = self._keys, np.arange(len(self._keys))
        free = len(keys[0]) - 1
        if math.comb(longest - 1, free) <= _MOST_LISTED:
            keys = [(1, *rest) for rest in combinations(range(2, longest + 1), free)]
            _, source = KDTree(self._logs).query(np.log(keys), p=1)
        entries = self.entries.values()
        log_densities = np.array([laplace.log_density for laplace in entries])[source]
        kept = np.flatnonzero(log_densities > self.top - _NEAR)
        logs = (
            log_densities[kept]
            + np.array([laplace.log_volume for laplace in entries])[source[kept]]
        )
        weights = np.exp(0.8 * (logs - logs.max(initial=-math.inf)))
        weights /= weights.sum()
        offered = [keys[i] for i in kept]
        return WindowProposal(
            offered, np.cumsum(weights), dict(zip(offered, weights.tolist(), strict=True))
        )


class WindowProposal(NamedTuple):
    """A distribution over sets of windows. It may be empty."""

    windows: list[Key]
    cumulative: Floats
    probability: dict[Key, float]

    def draw(self, rng: np.random.Generator) -> Array:
        return np.array(self.windows[np.searchsorted(self.cumulative[:-1], rng.random())])


class ModeFinder(Protocol):
    """:func:`find_mode` of one density."""

    def __call__(self, window: Array, start: Laplace, *, rough: bool = False) -> Laplace: ...


def search_windows(
    density: Density, window: Array, start: Laplace, longest: int, find: ModeFinder | None = None
) -> LaplaceTable:
    """Search for the likely windows, from ``window``.

    A scan takes one window out and tries it at all lengths. Scans go through the best windows so
    far until these stop changing, and through a few lesser peaks, as the best of a first search
    may be a local mode. The neighbourhood of the winners is then fitted with care.
    """

    def newton(window: Array, start: Laplace, *, rough: bool = False) -> Laplace:
        return find_mode(density, window, start, rough=rough, top=table.top if rough else -math.inf)

    find = find or newton
    table = LaplaceTable(window, find(window, start))
    peaks, scanned, spare = {_key(window)}, set[Key](), 3 * (len(window) - 1)
    while True:
        leaders = [key for key in table.best(_PROMISING) if key in peaks] or [_key(window)]
        lines = (
            (rank, line)
            for rank, key in enumerate(leaders)
            for j in reversed(range(1, len(key)))
            if (line := key[:j] + key[j + 1 :]) not in scanned
        )
        rank, line = next(lines, (0, ()))
        if rank > 0:
            spare -= 1
        if not line or spare < 0:
            break
        scanned.add(line)
        peaks |= _scan(density, find, table, line, leaders[rank], longest)

    expanded: set[Key] = set()
    while len(expanded) < 60 and (left := [k for k in table.best(_CLOSE) if k not in expanded]):
        expanded.add(left[0])
        for other in _neighbours(np.array(left[0]), longest):
            if other not in table:
                table.add(other, find(other, table.entries[left[0]], rough=True))
    for key in table.best(_NEAR)[:30]:
        table.add(np.array(key), find(np.array(key), table.entries[key]))
    return table


def _scan(
    density: Density, find: ModeFinder, table: LaplaceTable, line: Key, through: Key, longest: int
) -> set[Key]:
    """Add ``line`` with one more window, outwards from ``through``. Returns the local peaks."""
    [origin] = set(through) - set(line)
    log_densities = {origin: table.entries[through].log_density}
    top = table.top
    for direction in (1, -1):
        laplace, optimised, length = table.entries[through], origin, origin + direction
        while 1 < length <= longest:
            stride = 1
            if length not in line:
                window = np.sort([*line, length])
                if window in table:
                    found = table.nearest(window)
                else:
                    # One evaluation at the last mode rules most lengths out.
                    found = laplace._replace(log_density=density(laplace.mode, window))
                    far = top - found.log_density > _FAR
                    stale = abs(math.log(length / optimised)) > (0.6 if far else 0.3)
                    # Nearly equal windows share their power in a way that changes fast.
                    crowded = min(abs(length - other) for other in line) <= 2
                    if stale or crowded or found.log_density > top - _CLOSE:
                        found, optimised = find(window, laplace, rough=True), length
                if found.log_density > -math.inf:
                    table.add(window, found)
                    laplace, log_densities[length], top = (
                        found,
                        found.log_density,
                        max(top, found.log_density),
                    )
                    # Long windows differ little, so hopeless stretches are crossed in strides.
                    deficit = top - found.log_density
                    stride += int(min(deficit / 50, length / (8 if deficit < _FAR else 4)))
            length += direction * stride
    lengths = sorted(log_densities)
    padded = np.array([-math.inf, *(log_densities[n] for n in lengths), -math.inf])
    is_peak = (padded[1:-1] >= padded[:-2]) & (padded[1:-1] >= padded[2:])
    return {_key(np.sort([*line, n])) for n in np.array(lengths)[is_peak]}


def _neighbours(window: Array, longest: int) -> Iterator[Array]:
    for unit in np.eye(len(window), dtype=int)[1:]:
        yield from (w for w in (window + unit, window - unit) if are_windows(w, longest))


def _key(window: Array) -> Key:
    return tuple(window.tolist())
