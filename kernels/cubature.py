"""A few equally weighted points that stand for a normal vector in an expectation.

They have its mean, its covariance and its symmetry, so they are exact for any cubic. In each
coordinate they also have its mean absolute value, to 0.3 %.
"""

import numpy as np

from covzoo.kernels.compiled import Floats, kernel

_NEAR, _FAR = 0.2, 1.4


@kernel
def standard_points(covariance: Floats, size: int) -> Floats:
    """Points (point, size) of unit covariance in the entries of which a packed matrix has any."""
    count, order = 0, 1
    for i in range(size):
        count += covariance[i * (i + 3) // 2] > 0
    while order < count:
        order *= 2
    points, column = np.zeros((4 * order if count else 1, size)), 0
    for i in range(size):
        if covariance[i * (i + 3) // 2] > 0:
            # A Hadamard matrix, once for each sign and each radius.
            for k in range(4 * order):
                bits, sign = (k // 4) & column, 1.0 if k % 2 else -1.0
                while bits:
                    bits, sign = bits & (bits - 1), -sign
                points[k, i] = sign * (_NEAR if (k // 2 + column) % 2 else _FAR)
            column += 1
    return points


@kernel
def semidefinite_root(covariance: Floats, size: int) -> Floats:
    """The Cholesky factor of a packed matrix, with a column of zeros for each zero pivot."""
    root = np.zeros((size, size))
    for i in range(size):
        for j in range(i + 1):
            rest = covariance[i * (i + 1) // 2 + j]
            for k in range(j):
                rest -= root[i, k] * root[j, k]
            if i == j:
                root[i, i] = np.sqrt(max(rest, 0.0))
            elif root[j, j] > 0:
                root[i, j] = rest / root[j, j]
    return root


@kernel
def root_adjoint(root: Floats, d_root: Floats, d_covariance: Floats) -> None:
    """Write the gradient in the packed matrix. It destroys ``d_root``."""
    for i in range(len(root) - 1, -1, -1):
        for j in range(i, -1, -1):
            slope = d_root[i, j] / root[j, j] if root[j, j] > 0 else 0.0
            if i == j:
                slope /= 2
            else:
                d_root[j, j] -= slope * root[i, j]
            d_covariance[i * (i + 1) // 2 + j] = slope
            for k in range(j):
                d_root[i, k] -= slope * root[j, k]
                d_root[j, k] -= slope * root[i, k]
