"""The recursion ``H[t + 1] = C + A * outer(x[t], x[t]) + B * H[t]``, entry by entry.

It is the diagonal VECH model, and holds diagonal and scalar BEKK, EWMA and the Q of DCC. ``H``,
``C``, ``A`` and ``B`` list the entries ``[rows[k], columns[k]]``, and ``x`` is (time, asset). The
recursion and its adjoint cost O(time x entries).
"""

import numpy as np

from covzoo.kernels.compiled import Array, Floats, kernel
from covzoo.kernels.packed_normal import colour


@kernel
def vech_paths(
    x: Floats, C: Floats, A: Floats, B: Floats, first: Floats, rows: Array, columns: Array
) -> Floats:
    """The entries (time + 1, entry), from ``first`` to the day after the data."""
    H = np.empty((len(x) + 1, len(first)))
    for k in range(len(first)):
        H[0, k] = first[k]
    for t in range(len(x)):
        for k in range(len(first)):
            product = x[t, np.uint64(rows[k])] * x[t, np.uint64(columns[k])]
            H[t + 1, k] = C[k] + A[k] * product + B[k] * H[t, k]
    return H


@kernel
def vech_adjoint(
    x: Floats, A: Floats, B: Floats, H: Floats, d_H: Floats, d_x: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """Carry ``d_H`` (time, packed) backwards: add to ``d_x``, and give d C, A, B and first."""
    days, size = x.shape
    entries = len(A)
    d_C, d_A = np.zeros(entries), np.zeros(entries)
    d_B, later = np.zeros(entries), np.zeros(entries)
    for t in range(days - 1, -1, -1):
        for i in range(size):
            own, total = x[t, i], 0.0
            for j in range(i + 1):
                at = np.uint64(i * (i + 1) // 2 + j)
                d_A[at] += later[at] * own * x[t, j]
                total += later[at] * A[at] * x[t, j]
                d_x[t, j] += later[at] * A[at] * own
            d_x[t, i] += total
        for k in range(entries):
            d_C[k] += later[k]
            d_B[k] += later[k] * H[t, k]
            later[k] = d_H[t, k] + B[k] * later[k]
    return d_C, d_A, d_B, later


@kernel
def vech_simulate(
    z: Floats, C: Floats, A: Floats, B: Floats, first: Floats, garch: Floats
) -> tuple[Floats, Floats]:
    """Returns from shocks ``z`` (path, step, asset), and their mean covariance (step, packed).

    With the rows omega, alpha, beta and first variance in ``garch``, H is the Q of DCC; with no
    rows it is the covariance. A step of a path costs ``assets^3 / 6`` products.
    """
    paths, steps, size = z.shape
    y, mean = np.empty(z.shape), np.zeros((steps, len(first)))
    H, root = np.empty(len(first)), np.empty(len(first))
    x, h, unit = np.empty(size), np.empty(size), np.ones(size)
    for path in range(paths):
        for k in range(len(first)):
            H[k] = first[k]
        for step in range(steps):
            colour(H, z[path, step], root, x)
            for i in range(size):
                y[path, step, i] = x[i]
                if len(garch):
                    h[i] = h[i] if step else garch[3, i]
                    x[i] /= np.sqrt(H[i * (i + 3) // 2])
                    unit[i] = np.sqrt(h[i] / H[i * (i + 3) // 2])
                    y[path, step, i] *= unit[i]
                    h[i] = garch[0, i] + (garch[1, i] * x[i] * x[i] + garch[2, i]) * h[i]
                for j in range(i + 1):
                    at = np.uint64(i * (i + 1) // 2 + j)
                    mean[step, at] += H[at] * unit[i] * unit[j] / paths
                    H[at] = C[at] + A[at] * x[i] * x[j] + B[at] * H[at]
    return y, mean
