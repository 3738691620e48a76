"""One factor's loadings at a time, for all assets at once, given the factors.

``residuals`` and their precisions ``weights`` are (time, asset), and ``column`` is (block, asset).
A loading is ``B + size * drift``, and the drift is an AR(1) process of unit variance over blocks.
"""

import numpy as np

from covzoo.kernels.compiled import Floats, kernel
from covzoo.kernels.vector_math import log


@kernel
def block_sums(
    residuals: Floats, weights: Floats, f: Floats, column: Floats, length: int
) -> Floats:
    """(2, block, asset): each loading's precision, and that times its least-squares estimate."""
    sums = np.zeros((2, *column.shape))
    for t in range(f.size):
        precision, linear, value = sums[0, t // length], sums[1, t // length], f[t]
        for i in range(precision.size):
            weighted = weights[t, i] * value
            precision[i] += weighted * value
            linear[i] += weighted * residuals[t, i]
    for b in range(len(column)):
        for i in range(column.shape[1]):
            sums[1, b, i] += sums[0, b, i] * column[b, i]
    return sums


@kernel
def subtract(residuals: Floats, f: Floats, column: Floats, length: int) -> None:
    """Take ``column * f`` from the residuals."""
    for t in range(f.size):
        b, value = t // length, f[t]
        for i in range(column.shape[1]):
            residuals[t, i] -= column[b, i] * value


@kernel
def integrate(
    sums: Floats, size: Floats, persistence: float, mean: Floats, precision: Floats
) -> tuple[float, Floats, Floats]:
    """Integrate the drift out, and then B under a normal prior. O(block * asset).

    Returns the log likelihood less terms without ``size``; B's posterior mean and precision; and
    (3, block, asset): the inverse diagonal of the Cholesky factor L of the drift's precision, and u
    and v, with which ``L' drift - u + v B`` is standard normal.
    """
    _, blocks, assets = sums.shape
    parts, B = np.zeros((3, blocks, assets)), np.empty((2, assets))
    inverse, u, v, total = parts[0], parts[1], parts[2], 0.0
    unit = 1 / (1 - persistence**2)
    for i in range(assets):
        B[0, i], B[1, i] = mean[i] * precision[i], precision[i]
    for b in range(blocks):
        diagonal = unit * (1 + persistence**2 * ((b > 0) + (b < blocks - 1) - 1))
        before, coupling = max(b - 1, 0), persistence * unit if b else 0.0
        for i in range(assets):
            below, own = coupling * inverse[before, i], size[i] * sums[0, b, i]
            pivot = 1 / np.sqrt(diagonal + size[i] * own - below * below)
            u[b, i] = (size[i] * sums[1, b, i] + below * u[before, i]) * pivot
            v[b, i], inverse[b, i] = (own + below * v[before, i]) * pivot, pivot
        for i in range(assets):
            B[0, i] += sums[1, b, i] - u[b, i] * v[b, i]
            B[1, i] += sums[0, b, i] - v[b, i] * v[b, i]
            total += log(inverse[b, i]) + 0.5 * u[b, i] * u[b, i]
    for i in range(assets):
        B[0, i] /= B[1, i]
        total += 0.5 * (B[0, i] * B[0, i] * B[1, i] - log(B[1, i]))
    return total, B, parts


@kernel
def draw_drift(parts: Floats, persistence: float, B: Floats, normals: Floats) -> Floats:
    """The drift (block, asset) given B, from the ``parts`` of :func:`integrate`."""
    inverse, u, v, blocks = parts[0], parts[1], parts[2], parts.shape[1]
    drift = np.zeros(normals.shape)
    for b in range(blocks - 1, -1, -1):
        after, coupling = min(b + 1, blocks - 1), persistence / (1 - persistence**2)
        for i in range(B.size):
            pull = coupling * inverse[b, i] * drift[after, i]
            drift[b, i] = (u[b, i] - v[b, i] * B[i] + normals[b, i] + pull) * inverse[b, i]
    return drift


@kernel
def normals_of_drift(parts: Floats, persistence: float, B: Floats, drift: Floats) -> Floats:
    """The inverse of :func:`draw_drift`."""
    inverse, u, v, blocks = parts[0], parts[1], parts[2], parts.shape[1]
    normals = np.empty(drift.shape)
    for b in range(blocks):
        after = min(b + 1, blocks - 1)
        coupling = persistence / (1 - persistence**2) if after > b else 0.0
        for i in range(B.size):
            pull = coupling * inverse[b, i] * drift[after, i]
            normals[b, i] = drift[b, i] / inverse[b, i] - pull - u[b, i] + v[b, i] * B[i]
    return normals
