"""Simulated paths of the Wishart-RCOV model."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from covzoo.kernels.compiled import Array, Floats, kernel
from covzoo.kernels.wishart_draws import bartlett
from covzoo.kernels.wishart_rcov.powers import LANES, apply_power, diagonalise, multiply

_NUMBERS_AT_ONCE = 2_000_000


class Parameters(NamedTuple):
    """Sets of parameters, one for each path or draw along the first axis."""

    d: Floats
    window: Array
    nu: Floats
    A: Floats

    def take(self, rows: Array | slice) -> "Parameters":
        return Parameters(*(array[rows] for array in self))


def simulate_paths(
    rng: np.random.Generator, past: Floats, parameters: Parameters, steps: int
) -> Iterator[tuple[Floats, Floats]]:
    """Continue ``past`` (time, k, k), a few paths at a time; O(K k^3) a path and step.

    Yields
    ------
    mean_roots, roots : (path, step, k, k)
        Times their transposes, each day's conditional mean and each day's matrix. A path that
        overflows or degenerates is NaN from there on.
    """
    size = past.shape[1]
    width = int(np.clip(_NUMBERS_AT_ONCE // (steps * size**2), 8, LANES))
    past = np.array(past[len(past) - parameters.window.max() :], dtype=float, order="C")
    recent_sums = np.cumsum(past[::-1], axis=0)
    for first in range(0, len(parameters.nu), width):
        d, window, nu, A = parameters.take(slice(first, first + width))
        shocks = bartlett(rng, np.tile(nu, (steps, 1)), size) / np.sqrt(nu)[:, None, None]
        mean_roots, roots = _advance(
            past,
            _last(recent_sums[window - 1], 0),
            _last(d.astype(float), 0),
            _last(window.astype(np.int64), 0),
            _last(np.linalg.cholesky(A), 0),
            _last(shocks, 1),
        )
        yield _last_first(mean_roots), _last_first(roots)


def _last(array: Array, axis: int) -> Array:
    return np.moveaxis(array, axis, -1).copy()


def _last_first(array: Floats) -> Floats:
    return np.moveaxis(array, -1, 0).copy()


@kernel
def _advance(
    past: Floats, sums: Floats, d: Floats, window: Array, root: Floats, shocks: Floats
) -> tuple[Floats, Floats]:
    steps, size, _, width = shocks.shape
    mean_roots, roots = np.empty(shocks.shape), np.empty(shocks.shape)
    path = np.zeros(shocks.shape)
    work, vectors, powers = np.empty(root.shape), np.empty(root.shape), np.empty((size, width))
    for t in range(steps):
        for i in range(size):
            for j in range(size):
                for lane in range(width):
                    mean_roots[t, i, j, lane] = root[i, j, lane]
        for c in range(len(d)):
            for i in range(size):
                for j in range(size):
                    for lane in range(width):
                        work[i, j, lane] = sums[c, i, j, lane] / window[c, lane]
            diagonalise(work, vectors)
            for i in range(size):
                for lane in range(width):
                    powers[i, lane] = np.exp(d[c, lane] / 2 * np.log(work[i, i, lane]))
            apply_power(vectors, powers, mean_roots[t], work)
        multiply(mean_roots[t], shocks[t], roots[t], np.bool_(False))
        for i in range(size):
            for j in range(size):
                for r in range(size):
                    for lane in range(width):
                        path[t, i, j, lane] += roots[t, i, r, lane] * roots[t, j, r, lane]
                for c in range(len(d)):
                    for lane in range(width):
                        old = t - window[c, lane]
                        leaving = path[old, i, j, lane] if old >= 0 else past[old, i, j]
                        kept = sums[c, i, j, lane] - leaving if c > 0 else 0.0
                        sums[c, i, j, lane] = kept + path[t, i, j, lane]
    return mean_roots, roots
