"""Full BEKK: ``H[t + 1] = C + A outer(x[t], x[t]) A' + B H[t] B'``.

``H`` and ``C`` are packed, ``A`` and ``B`` are (asset, asset), and ``x`` is (time, asset). A day
costs O(assets^3).
"""

import numpy as np

from covzoo.kernels.compiled import Floats, kernel
from covzoo.kernels.packed_normal import colour


@kernel
def _times_packed(left: Floats, H: Floats, half: float, full: Floats, out: Floats) -> None:
    """``out = left @ full``, where ``full`` becomes H with its off-diagonal times ``half``."""
    size = len(out)
    for i in range(size):
        for j in range(i):
            full[i, j] = full[j, i] = half * H[i * (i + 1) // 2 + j]
        full[i, i] = H[i * (i + 3) // 2]
    for i in range(size):
        for j in range(size):
            total = 0.0
            for k in range(size):
                total += left[i, k] * full[j, k]
            out[i, j] = total


@kernel
def _step(x: Floats, C: Floats, A: Floats, B: Floats, H: Floats, work: Floats, out: Floats) -> None:
    size = len(x)
    BH, Ax = work[1], work[2, 0]
    _times_packed(B, H, 1.0, work[0], BH)
    for i in range(size):
        total = 0.0
        for k in range(size):
            total += A[i, k] * x[k]
        Ax[i] = total
        for j in range(i + 1):
            total = C[i * (i + 1) // 2 + j] + Ax[i] * Ax[j]
            for k in range(size):
                total += BH[i, k] * B[j, k]
            out[i * (i + 1) // 2 + j] = total


@kernel
def bekk_paths(x: Floats, C: Floats, A: Floats, B: Floats, first: Floats) -> Floats:
    """The covariances (time + 1, packed), from ``first`` to the day after the data."""
    H, work = np.empty((len(x) + 1, len(first))), np.empty((3, len(A), len(A)))
    for k in range(len(first)):
        H[0, k] = first[k]
    for t in range(len(x)):
        _step(x[t], C, A, B, H[t], work, H[t + 1])
    return H


@kernel
def bekk_backwards(B_transposed: Floats, d_H: Floats) -> Floats:
    """Carry ``d_H`` (time, packed) backwards: each H's whole gradient, (time, asset, asset)."""
    days, size = len(d_H), len(B_transposed)
    G, later = np.empty((days, size, size)), np.zeros(d_H.shape[1])
    BG = np.empty((size, size))
    for t in range(days - 1, -1, -1):
        for k in range(len(later)):
            later[k] += d_H[t, k]
        _times_packed(B_transposed, later, 0.5, G[t], BG)
        for i in range(size):
            for j in range(i + 1):
                total = 0.0
                for k in range(size):
                    total += BG[i, k] * B_transposed[j, k]
                later[i * (i + 1) // 2 + j] = total if i == j else 2 * total
    return G


@kernel
def bekk_simulate(z: Floats, C: Floats, A: Floats, B: Floats, first: Floats) -> Floats:
    """Returns from shocks ``z`` (path, step, asset)."""
    y, work = np.empty(z.shape), np.empty((3, len(A), len(A)))
    H, root = np.empty(len(first)), np.empty(len(first))
    for path in range(z.shape[0]):
        for k in range(len(first)):
            H[k] = first[k]
        for step in range(z.shape[1]):
            colour(H, z[path, step], root, y[path, step])
            _step(y[path, step], C, A, B, H, work, H)
    return y
