"""The filter R = k sum_j A_j F_(t-j) A_j' + Lambda and F = (e e' + R^-1)^-1, for any A and Lambda.

The state is a root W of each lag's F = W W'. R's Cholesky factor comes from orthogonalising the
rows of [A_1 W_1, ..., Lambda^(1/2)], so no matrix is squared, inverted or subtracted.
"""

import math

import numpy as np

from covzoo.kernels.compiled import Floats, kernel
from covzoo.kernels.small_matrices import log_determinant, product


@kernel
def root_filter(
    errors: Floats,
    whitened: Floats,
    A: Floats,
    k: float,
    exposure: Floats,
    lambda_root: Floats,
    roots: Floats,
    simulate: bool,
    factors: Floats,
) -> tuple[Floats, Floats]:
    """Move ``roots`` (lags, p, p), newest first, through the days. O(days lags p^3).

    Returns ``log_det`` and ``distance``.

    Parameters
    ----------
    errors, whitened : (days, p)
        e, and z = U e for R = U'U. The filter reads e and writes z, or with ``simulate`` reads z
        and writes e.
    A : (lags, p, p)
    lambda_root : (p, rank)
    factors : (days, p, p) or (0, p, p)
        Receives each day's U, if it has room.
    """
    (days, p), lags = errors.shape, len(A)
    width = lags * p + lambda_root.shape[1]
    log_det, distance = np.empty(days), np.full(days, np.nan)
    stack, block, upper = np.empty((p, width)), np.empty((p, p)), np.zeros((p, p))
    usual = math.sqrt(k)
    for t in range(days):
        size = usual if exposure[t] == 1 else k ** (exposure[t] / 2)
        for lag in range(lags):
            product(A[lag], roots[lag], block)
            for i in range(p):
                for j in range(p):
                    stack[i, lag * p + j] = size * block[i, j]
        for j in range(lambda_root.shape[1]):
            for i in range(p):
                stack[i, lags * p + j] = lambda_root[i, j]
        _triangularise(stack, upper)
        log_det[t] = -log_determinant(upper)
        if len(factors):
            for i in range(p):
                for j in range(p):
                    factors[t, i, j] = upper[i, j]

        seen = simulate or not math.isnan(errors[t, 0])
        q = 0.0
        for back in range(p if seen else 0):
            j = max(p - 1 - back, 0)
            total = 0.0
            for i in range(j + 1, p):
                total += upper[j, i] * errors[t, i]
            if simulate:
                errors[t, j] = (whitened[t, j] - total) / upper[j, j]
            else:
                whitened[t, j] = total + upper[j, j] * errors[t, j]
            q += whitened[t, j] ** 2
            distance[t] = q
        for lag in range(lags - 1, 0, -1):
            for i in range(p):
                for j in range(p):
                    roots[lag, i, j] = roots[lag - 1, i, j]
        # Potter's update: W = U'(I - shrink z z').
        shrink = 1 / (1 + q + math.sqrt(1 + q))
        for i in range(p):
            total = 0.0
            for j in range(i + 1 if seen else 0):
                total += upper[j, i] * whitened[t, j]
            for j in range(p):
                roots[0, i, j] = upper[j, i] - (shrink * total * whitened[t, j] if seen else 0.0)
    return log_det, distance


@kernel
def _triangularise(stack: Floats, upper: Floats) -> None:
    """U with U'U = stack stack', by modified Gram-Schmidt, which destroys ``stack``."""
    p, width = stack.shape
    for j in range(p):
        square = 0.0
        for c in range(width):
            square += stack[j, c] * stack[j, c]
        upper[j, j], inverse = math.sqrt(square), 1 / square
        for i in range(j + 1, p):
            share = 0.0
            for c in range(width):
                share += stack[i, c] * stack[j, c]
            share *= inverse
            upper[j, i] = share * upper[j, j]
            for c in range(width):
                stack[i, c] -= share * stack[j, c]
