"""Normal and Student-t densities of each day's returns under that day's own covariance.

A symmetric matrix is packed as the rows of its lower triangle: entry (i, j) is at
``i * (i + 1) // 2 + j``. Days are factorised side by side, so that the inner loops vectorise.
"""

import numpy as np

from covzoo.kernels.compiled import Array, Floats, kernel

_LANES = 32


@kernel
def _less_products(out: Floats, left: Floats, right: Floats, at: Array, count: int) -> None:
    """``out -= sum(left[at[0, k]] * right[at[1, k]] for k < count)``, lane by lane."""
    for k in range(0, count - 3, 4):
        a, b, c, d = at[0, k], at[0, k + 1], at[0, k + 2], at[0, k + 3]
        e, f, g, h = at[1, k], at[1, k + 1], at[1, k + 2], at[1, k + 3]
        for n in range(len(out)):
            first = left[a, n] * right[e, n] + left[b, n] * right[f, n]
            out[n] -= first + left[c, n] * right[g, n] + left[d, n] * right[h, n]
    for k in range(count - count % 4, count):
        a, e = at[0, k], at[1, k]
        for n in range(len(out)):
            out[n] -= left[a, n] * right[e, n]


@kernel
def _factorise(L: Floats, pivots: Floats, x: Floats, at: Array, row: Floats) -> None:
    """In place: ``L`` to the unit triangle of L D L', ``pivots`` to 1 / D, ``x`` to L^-1 x."""
    for i in range(len(x)):
        own = i * (i + 1) // 2
        for j in range(i + 1):
            # row[k] holds L[i, k] D[k].
            for k in range(j):
                at[0, k], at[1, k] = k, j * (j + 1) // 2 + k
            out = row[j]
            for n in range(_LANES):
                out[n] = L[own + j, n]
            _less_products(out, row, L, at, j)
            if j < i:
                for n in range(_LANES):
                    L[own + j, n] = out[n] * pivots[j, n]
            else:
                for n in range(_LANES):
                    pivots[i, n] = 1 / out[n]
        _less_products(x[i], x, L, at, i)


@kernel
def _invert(L: Floats, pivots: Floats, x: Floats, at: Array, inverse: Floats) -> None:
    """From the output of ``_factorise``: the packed inverse, and ``x`` to H^-1 x."""
    size = len(x)
    for j in range(size - 1, -1, -1):
        count = size - 1 - j
        for k in range(j + 1, size):
            at[0, k - j - 1], at[1, k - j - 1] = k, k * (k + 1) // 2 + j
        for n in range(_LANES):
            x[j, n] *= pivots[j, n]
        _less_products(x[j], x, L, at, count)
        for i in range(size - 1, j - 1, -1):
            for k in range(j + 1, size):
                at[0, k - j - 1] = max(i, k) * (max(i, k) + 1) // 2 + min(i, k)
            out = inverse[i * (i + 1) // 2 + j]
            for n in range(_LANES):
                out[n] = pivots[j, n] if i == j else 0.0
            _less_products(out, inverse, L, at, count)


@kernel
def quadratic_terms(
    H: Floats, x: Floats, nu: float, gradient: bool
) -> tuple[Floats, Floats, Floats, Floats]:
    """Each day's ``log |H|`` and ``x' H^-1 x``, and the log density's gradients in H and x.

    ``H`` is (time or more, packed) and ``x`` is (time, asset). ``nu`` is infinite for the normal
    law. The determinant is NaN where a matrix is not positive definite. A day costs
    ``assets^3 / 6`` products, and three times that with ``gradient``.
    """
    days, size = x.shape
    entries = H.shape[1]
    log_det, square = np.zeros(days), np.zeros(days)
    kept = days if gradient else 0
    d_H, d_x = np.empty((kept, entries)), np.empty((kept, size))
    L, inverse = np.empty((entries, _LANES)), np.empty((entries, _LANES))
    pivots, u, row = np.empty((size, _LANES)), np.empty((size, _LANES)), np.empty((size, _LANES))
    at = np.empty((2, size), np.uint64)
    for first in range(0, days, _LANES):
        width = min(_LANES, days - first)
        for n in range(_LANES):
            t = first + min(n, width - 1)
            for k in range(entries):
                L[k, n] = H[t, k]
            for i in range(size):
                u[i, n] = x[t, i]
        _factorise(L, pivots, u, at, row)
        for n in range(width):
            for i in range(size):
                log_det[first + n] -= np.log(pivots[i, n])
                square[first + n] += u[i, n] * u[i, n] * pivots[i, n]
        if not gradient:
            continue
        _invert(L, pivots, u, at, inverse)
        for n in range(width):
            t, k = first + n, 0
            weight = (nu + size) / (nu - 2 + square[t]) if nu < np.inf else 1.0
            for i in range(size):
                weighted = weight * u[i, n]
                d_x[t, i] = -weighted
                for j in range(i + 1):
                    d_H[t, k] = weighted * u[j, n] - inverse[k, n]
                    k += 1
                d_H[t, k - 1] *= 0.5
    return log_det, square, d_H, d_x


@kernel
def colour(H: Floats, z: Floats, root: Floats, out: Floats) -> None:
    """``out`` = the Cholesky factor of one packed matrix times ``z``. ``root`` is work space.

    A pivot that rounding has left at or below zero gives a column of zeros.
    """
    for i in range(len(z)):
        mine = root[i * (i + 1) // 2 :]
        total = 0.0
        for j in range(i + 1):
            other = root[j * (j + 1) // 2 :]
            rest = H[i * (i + 1) // 2 + j]
            for k in range(j):
                rest -= mine[k] * other[k]
            if j == i:
                mine[j] = 0.0 if rest <= 0 else np.sqrt(rest)
            else:
                mine[j] = rest / other[j] if other[j] != 0 else 0.0
            total += mine[j] * z[j]
        out[i] = total
