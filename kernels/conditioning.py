"""A normal vector given some of its entries: their density, and the moments of the rest.

``z`` is one day's returns over their scale, with NaN for a gap. A ``*_given`` kernel writes the
conditional moments, the mean of ``z`` first. It returns the log determinant and the quadratic form
of the observed entries, and a matrix for its adjoint. An adjoint gives the gradients of
``d_moments @ moments - (log_det + weight * square) / 2``.
"""

import math

import numpy as np

from covzoo.kernels.compiled import Floats, kernel


@kernel
def _sweep(packed: Floats, z: Floats) -> tuple[Floats, float]:
    """Sweep a packed matrix on the observed entries, and give their log determinant. O(size^3).

    The result has minus their inverse, the others' regression on them, and its residual covariance.
    """
    size, log_det = len(z), 0.0
    A, column = np.empty((size, size)), np.empty(size)
    for i in range(size):
        for j in range(i + 1):
            A[i, j] = packed[i * (i + 1) // 2 + j]
    for k in range(size):
        if math.isnan(z[k]):
            continue
        log_det += np.log(A[k, k])
        inverse = 1 / A[k, k]
        for i in range(size):
            column[i] = A[max(i, k), min(i, k)]
        for i in range(size):
            share = column[i] * inverse
            for j in range(i + 1):
                A[i, j] -= share * column[j]
        for i in range(size):
            A[max(i, k), min(i, k)] = column[i] * inverse
        A[k, k] = -inverse
    for i in range(size):
        for j in range(i):
            A[j, i] = A[i, j]
    return A, log_det


@kernel
def _parts(A: Floats, z: Floats) -> tuple[Floats, Floats]:
    """From a sweep: the map from z to its conditional mean, and that to the error of this mean."""
    fill, error = np.zeros(A.shape), np.zeros(A.shape)
    for i in range(len(z)):
        if math.isnan(z[i]):
            for j in range(len(z)):
                fill[i, j] = 0.0 if math.isnan(z[j]) else A[i, j]
                error[i, j] = -fill[i, j]
            error[i, i] = 1.0
        else:
            fill[i, i] = 1.0
    return fill, error


@kernel
def _symmetric(packed: Floats, size: int, share: float) -> Floats:
    """Unpack, with this ``share`` of each entry off the diagonal."""
    matrix = np.empty((size, size))
    for i in range(size):
        for j in range(i):
            matrix[i, j] = matrix[j, i] = share * packed[i * (i + 1) // 2 + j]
        matrix[i, i] = packed[i * (i + 3) // 2]
    return matrix


@kernel
def _folded(gradient: Floats) -> Floats:
    """A gradient in a symmetric matrix as that in its packed entries."""
    packed = np.empty(len(gradient) * (len(gradient) + 1) // 2)
    for i in range(len(gradient)):
        for j in range(i):
            packed[i * (i + 1) // 2 + j] = gradient[i, j] + gradient[j, i]
        packed[i * (i + 3) // 2] = gradient[i, i]
    return packed


@kernel
def _on_observed(A: Floats, z: Floats) -> Floats:
    product = np.zeros(len(z))
    for j in range(len(z)):
        if not math.isnan(z[j]):
            for i in range(len(z)):
                product[i] += A[j, i] * z[j]
    return product


@kernel
def dense_given(H: Floats, z: Floats, moments: Floats) -> tuple[float, float, Floats]:
    """For a packed covariance ``H``. The moments are the mean and the packed covariance."""
    A, log_det = _sweep(H, z)
    product, size, square = _on_observed(A, z), len(z), 0.0
    for i in range(size):
        missing = math.isnan(z[i])
        moments[i] = product[i] if missing else z[i]
        square -= 0.0 if missing else product[i] * z[i]
        for j in range(i + 1):
            moments[size + i * (i + 1) // 2 + j] = A[i, j] if missing and math.isnan(z[j]) else 0.0
    return log_det, square, A


@kernel
def dense_adjoint(A: Floats, z: Floats, weight: float, d_moments: Floats) -> tuple[Floats, Floats]:
    """The gradients in ``H`` and ``z``."""
    size, gaps = len(z), 0
    solved, pull, d_z = _on_observed(A, z), np.zeros(size), np.zeros(size)
    for i in range(size):
        if math.isnan(z[i]):
            gaps, solved[i] = gaps + 1, 0.0
            for j in range(size):
                pull[j] -= 0.0 if math.isnan(z[j]) else A[i, j] * d_moments[i]
            pull[i] = d_moments[i]
        else:
            solved[i] = -solved[i]
    if gaps:
        error = _parts(A, z)[1]
        d_H = np.dot(error.T, np.dot(_symmetric(d_moments[size:], size, 0.5), error))
    else:
        d_H = np.zeros((size, size))
    for i in range(size):
        half = 0.0 if math.isnan(z[i]) else 0.5
        d_z[i] = d_moments[i] - pull[i] - weight * solved[i]
        for j in range(size):
            own = half * A[i, j] + (pull[i] + 0.5 * weight * solved[i]) * solved[j]
            d_H[i, j] += 0.0 if math.isnan(z[j]) else own
    return _folded(d_H), d_z


@kernel
def keep_regression(before: Floats, after: Floats, z: Floats) -> Floats:
    """``after``, but with the law of the missing entries given the observed that ``before`` has."""
    A, size = _sweep(before, z)[0], len(z)
    fill = _parts(A, z)[0]
    kept, packed = np.dot(fill, np.dot(_symmetric(after, size, 1.0), fill.T)), np.empty(len(after))
    for i in range(size):
        for j in range(i + 1):
            residual = A[i, j] if math.isnan(z[i]) and math.isnan(z[j]) else 0.0
            packed[i * (i + 1) // 2 + j] = kept[i, j] + residual
    return packed


@kernel
def keep_regression_adjoint(
    before: Floats, after: Floats, z: Floats, d_kept: Floats
) -> tuple[Floats, Floats]:
    """The gradients in ``before`` and ``after``."""
    A, size = _sweep(before, z)[0], len(z)
    (fill, error), D = _parts(A, z), _symmetric(d_kept, size, 0.5)
    for i in range(size):
        for j in range(size):
            A[i, j] = 0.0 if math.isnan(z[i]) or math.isnan(z[j]) else -2 * A[i, j]
    pulled = np.dot(D, fill)
    inner, rest = np.dot(np.dot(pulled, _symmetric(after, size, 1.0)), A), np.dot(D, error)
    for i in range(size):
        for j in range(size):
            inner[i, j] += rest[i, j]
    return _folded(np.dot(error.T, inner)), _folded(np.dot(fill.T, pulled))


@kernel
def _missing_columns(W: Floats, h: Floats, z: Floats) -> tuple[Floats, Floats]:
    """The columns of W that meet a gap, as rows; and those rows over ``h``."""
    count = 0
    for j in range(len(z)):
        count += math.isnan(z[j])
    U, weighted, row = np.empty((count, len(z))), np.empty((count, len(z))), 0
    for j in range(len(z)):
        if math.isnan(z[j]):
            for i in range(len(z)):
                U[row, i], weighted[row, i] = W[i, j], W[i, j] / h[i]
            row += 1
    return U, weighted


@kernel
def independent_given(
    h: Floats, W: Floats, z: Floats, moments: Floats
) -> tuple[float, float, Floats]:
    """For ``e = W z`` with independent entries of variances ``h``, and ``|det W| = 1``.

    The moments are the means of z and e, then the variances of both. The gaps are the coefficients
    of a weighted regression, so a day costs O(size^2 + size x gaps^2).
    """
    size, (U, weighted) = len(z), _missing_columns(W, h, z)
    e, C, log_det, square = moments[size : 2 * size], np.empty((0, 0)), 0.0, 0.0
    for i in range(size):
        moments[i] = 0.0 if math.isnan(z[i]) else z[i]
        moments[2 * size + i] = moments[3 * size + i] = 0.0
    np.dot(W, moments[:size], e)
    if len(U):
        precision = _folded(np.dot(U, weighted.T))
        for a in range(len(U)):
            for b in range(a):
                precision[a * (a + 1) // 2 + b] /= 2
        C, log_det = _sweep(precision, np.zeros(len(U)))  # Minus the covariance of the gaps.
        fill, G, a = np.dot(C, np.dot(weighted, e)), np.dot(C, U), 0
        for j in range(size):
            if math.isnan(z[j]):
                moments[j], moments[2 * size + j] = fill[a], -C[a, a]
                for i in range(size):
                    e[i] += U[a, i] * fill[a]
                    moments[3 * size + i] -= U[a, i] * G[a, i]
                a += 1
    for i in range(size):
        log_det += np.log(h[i])
        square += e[i] * e[i] / h[i]
    return log_det, square, C


@kernel
def independent_adjoint(
    h: Floats,
    W: Floats,
    C: Floats,
    z: Floats,
    moments: Floats,
    weight: float,
    d_moments: Floats,
    d_W: Floats,
) -> tuple[Floats, Floats]:
    """The gradients in ``h`` and ``z``. That in ``W`` is added to ``d_W``."""
    size, U = len(z), _missing_columns(W, h, z)[0]
    e, d_e, d_variance = moments[size : 2 * size], d_moments[size : 2 * size], d_moments[3 * size :]
    q, d_precision = np.zeros(size), np.zeros(size)
    if len(U):
        gaps, G, a = np.empty(len(U), np.int64), np.dot(C, U), 0
        pull, pulled, inner = np.dot(U, d_e), np.empty(U.shape), np.empty(C.shape)
        for j in range(size):
            if math.isnan(z[j]):
                gaps[a], pull[a] = j, pull[a] + d_moments[j]
                for i in range(size):
                    pulled[a, i] = G[a, i] * d_variance[i]
                for b in range(len(U)):
                    inner[a, b] = C[a, b] * d_moments[2 * size + j] - (0.5 if a == b else 0.0)
                a += 1
        # Minus the gradient in the gaps' precision, times U.
        slopes, more = np.dot(np.dot(pulled, G.T), U), np.dot(inner.T, G)
        pull = np.dot(C, pull)
        for a in range(len(U)):
            for i in range(size):
                slope = slopes[a, i] + more[a, i]
                q[i] -= U[a, i] * pull[a]
                d_precision[i] -= U[a, i] * slope
                d_W[i, gaps[a]] += (e[i] * pull[a] - 2 * slope) / h[i] - 2 * pulled[a, i]
    d_h, d_z = np.empty(size), d_moments[:size].copy()
    for i in range(size):
        slope = d_e[i] - (weight * e[i] + q[i]) / h[i]
        d_h[i] = ((e[i] * (q[i] + 0.5 * weight * e[i]) - d_precision[i]) / h[i] - 0.5) / h[i]
        for j in range(size):
            d_W[i, j] += slope * moments[j]
            d_z[j] += slope * W[i, j]
    return d_h, d_z
