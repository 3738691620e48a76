"""Cholesky factors and triangular solves for a stack of small matrices. O(k^3) a matrix."""

import math

import numpy as np

from covzoo.kernels.compiled import Floats, kernel


@kernel
def cholesky_all(matrices: Floats) -> Floats:
    """Lower factors of (n, k, k). That of a matrix that is not positive definite is NaN."""
    count, size, _ = matrices.shape
    roots = np.zeros((count, size, size))
    for n in range(count):
        for j in range(size):
            square = matrices[n, j, j]
            for c in range(j):
                square -= roots[n, j, c] * roots[n, j, c]
            if not square > 0:
                roots[n].fill(np.nan)
                break
            roots[n, j, j] = math.sqrt(square)
            inverse = 1 / roots[n, j, j]
            for i in range(j + 1, size):
                total = matrices[n, i, j]
                for c in range(j):
                    total -= roots[n, i, c] * roots[n, j, c]
                roots[n, i, j] = total * inverse
    return roots


@kernel
def substitute_all(triangles: Floats, sides: Floats, lower: np.bool_) -> None:
    """Overwrite ``sides`` (n, k, m) with the solutions. The other triangle is not read."""
    count, size, width = sides.shape
    for n in range(count):
        for step in range(size):
            i = step if lower else size - 1 - step
            row = sides[n, i]
            for before in range(step):
                j = before if lower else size - 1 - before
                weight, solved = triangles[n, i, j], sides[n, j]
                for c in range(width):
                    row[c] -= weight * solved[c]
            inverse = 1 / triangles[n, i, i]
            for c in range(width):
                row[c] *= inverse


def cholesky(matrices: Floats) -> Floats:
    """:func:`cholesky_all` for any leading axes."""
    return cholesky_all(_stack(matrices, matrices.shape[:-2])).reshape(matrices.shape)


def solve_triangular(triangles: Floats, sides: Floats, lower: bool = True) -> Floats:
    """Solutions (..., k, m), with the leading axes broadcast."""
    batch = np.broadcast_shapes(triangles.shape[:-2], sides.shape[:-2])
    solved = _stack(sides, batch).copy()
    substitute_all(_stack(triangles, batch), solved, np.bool_(lower))
    return solved.reshape(batch + sides.shape[-2:])


def _stack(array: Floats, batch: tuple[int, ...]) -> Floats:
    if array.shape[:-2] != batch:
        array = np.broadcast_to(array, batch + array.shape[-2:])
    return np.require(array, float, ["C", "W"]).reshape(-1, *array.shape[-2:])
