"""Full BEKK: ``H[t + 1] = C + A outer(x[t], x[t]) A' + B H[t] B'``.

``H`` and ``C`` are packed, ``A`` and ``B`` are (asset, asset), and ``x`` is (time, asset). The map
from H to B H B' is held as one matrix on packed entries. A day then costs O(assets^4), but in long
loops that vectorise, which is faster at the sizes that can be fitted.
"""

import numpy as np

from covzoo.kernels.compiled import Floats, kernel
from covzoo.kernels.packed_normal import colour


@kernel
def _congruence(B: Floats) -> Floats:
    """The matrix (packed, packed) that takes H to B H B'."""
    size = len(B)
    K = np.empty((size * (size + 1) // 2, size * (size + 1) // 2))
    for i in range(size):
        for j in range(i + 1):
            row = K[i * (i + 1) // 2 + j]
            for k in range(size):
                for m in range(k):
                    row[k * (k + 1) // 2 + m] = B[i, k] * B[j, m] + B[i, m] * B[j, k]
                row[k * (k + 3) // 2] = B[i, k] * B[j, k]
    return K


@kernel
def _add_product(matrix: Floats, vector: Floats, out: Floats) -> None:
    for i in range(len(out)):
        total = 0.0
        for k in range(len(vector)):
            total += matrix[i, k] * vector[k]
        out[i] += total


@kernel
def _step(x: Floats, C: Floats, A: Floats, K: Floats, H: Floats, Ax: Floats, out: Floats) -> None:
    for i in range(len(x)):
        total = 0.0
        for k in range(len(x)):
            total += A[i, k] * x[k]
        Ax[i] = total
        for j in range(i + 1):
            out[i * (i + 1) // 2 + j] = C[i * (i + 1) // 2 + j] + total * Ax[j]
    _add_product(K, H, out)


@kernel
def bekk_paths(x: Floats, C: Floats, A: Floats, B: Floats, first: Floats) -> Floats:
    """The covariances (time + 1, packed), from ``first`` to the day after the data."""
    H, K, Ax = np.empty((len(x) + 1, len(first))), _congruence(B), np.empty(len(A))
    for k in range(len(first)):
        H[0, k] = first[k]
    for t in range(len(x)):
        _step(x[t], C, A, K, H[t], Ax, H[t + 1])
    return H


@kernel
def bekk_backwards(Ax: Floats, B: Floats, d_H: Floats) -> Floats:
    """Make ``d_H`` (time, packed) each H's whole gradient, and give that in ``Ax`` (time, asset).

    ``Ax[t]`` is ``A x[t]``, for every day but the last.
    """
    transposed, d_Ax = _congruence(B).T.copy(), np.zeros(Ax.shape)
    for t in range(len(Ax) - 1, -1, -1):
        later = d_H[t + 1]
        _add_product(transposed, later, d_H[t])
        for i in range(len(B)):
            for j in range(i + 1):
                d_Ax[t, i] += later[i * (i + 1) // 2 + j] * Ax[t, j]
                d_Ax[t, j] += later[i * (i + 1) // 2 + j] * Ax[t, i]
    return d_Ax


@kernel
def bekk_simulate(z: Floats, C: Floats, A: Floats, B: Floats, first: Floats) -> Floats:
    """Returns from shocks ``z`` (path, step, asset)."""
    y, K, Ax = np.empty(z.shape), _congruence(B), np.empty(len(A))
    H, root = np.empty((2, len(first))), np.empty(len(first))
    for path in range(z.shape[0]):
        for k in range(len(first)):
            H[0, k] = first[k]
        for step in range(z.shape[1]):
            colour(H[step % 2], z[path, step], root, y[path, step])
            _step(y[path, step], C, A, K, H[step % 2], Ax, H[1 - step % 2])
    return y
