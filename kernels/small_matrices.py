"""Steps on one small matrix, in place, for the filters that take them once a day."""

import math

import numpy as np

from covzoo.kernels.compiled import Floats, kernel

# From this size on, a call to BLAS costs less than it saves.
_BLAS_SIZE = 8


@kernel
def product(a: Floats, b: Floats, out: Floats) -> None:
    """``out = a b`` for square matrices. O(p^3)."""
    p = len(a)
    if p >= _BLAS_SIZE:
        np.dot(a, b, out)
        return
    for i in range(p):
        for j in range(p):
            total = 0.0
            for k in range(p):
                total += a[i, k] * b[k, j]
            out[i, j] = total


@kernel
def log_determinant(root: Floats) -> float:
    """log |U'U| for a triangular U, with one logarithm unless the product leaves the range."""
    total, running = 0.0, 1.0
    for j in range(len(root)):
        running *= abs(root[j, j])
        if not 1e-100 < running < 1e100:
            total += math.log(running)
            running = 1.0
    return 2 * (total + math.log(running))


@kernel
def invert(root: Floats, work: Floats, out: Floats) -> None:
    """``out = (U'U)^-1`` for an upper triangular U. O(p^3)."""
    p = len(root)
    for i in range(p):
        for j in range(p):
            work[i, j] = 1.0 if i == j else 0.0
        for k in range(i, p):
            entry = work[i, k] = work[i, k] / root[k, k]
            for j in range(k + 1, p):
                work[i, j] -= entry * root[k, j]
    for i in range(p):
        for j in range(i + 1):
            total = 0.0
            for k in range(i, p):
                total += work[i, k] * work[j, k]
            out[i, j] = out[j, i] = total


@kernel
def pull_back_update(adjoint: Floats, gain: Floats, design: Floats, work: Floats) -> None:
    """Carry a symmetric adjoint X back through a Kalman update: J'XJ, with J = I - gain design'.

    ``work`` (p,) is left holding X gain. O(p^2).
    """
    p, both = len(gain), 0.0
    for i in range(p):
        total = 0.0
        for j in range(p):
            total += adjoint[i, j] * gain[j]
        work[i] = total
        both += total * gain[i]
    for i in range(p):
        for j in range(i + 1):
            change = design[i] * (both * design[j] - work[j]) - work[i] * design[j]
            adjoint[i, j] = adjoint[j, i] = adjoint[i, j] + change
