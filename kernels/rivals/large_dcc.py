"""The two devices of Engle, Ledoit and Wolf (2019) for DCC on many assets."""

import math

import numpy as np

from covzoo.kernels.compiled import Floats, kernel


def nonlinear_shrinkage(moment: Floats, days: int) -> Floats:
    """Ledoit and Wolf's (2022) quadratic-inverse shrinkage of a sample's second moment.

    It keeps the eigenvectors, and estimates the true variance along each. O(asset^3).
    """
    (values, vectors), size = np.linalg.eigh(moment), len(moment)
    rank = min(int((values > 1e-10 * values[-1]).sum()), days)
    c, inverse = size / (days if rank == size else rank), 1 / values[-rank:]
    width = min(c, 1 / c) ** 0.7 / size**0.35
    apart = inverse - inverse[:, None]
    smoothed = np.abs(stein := (inverse / (apart - 1j * width * inverse)).mean(axis=1)) ** 2
    if rank == size:
        shrunk = 1 / (inverse * ((1 - c) ** 2 + 2 * c * (1 - c) * stein.real + c**2 * smoothed))
    else:
        unseen = np.full(size - rank, 1 / ((c - 1) * inverse.mean()))
        shrunk = np.r_[unseen, 1 / (inverse * smoothed)]
    return vectors * (shrunk * values.sum() / shrunk.sum()) @ vectors.T


@kernel
def pair_densities(
    z: Floats, S: Floats, N: Floats, a: float, b: float, g: float, nu: float
) -> Floats:
    """Each day's mean log density of the neighbouring pairs of ``z`` (time, asset), under DCC.

    A pair with a NaN counts as zero, and its news as the target. O(time x asset).
    """
    days, size = z.shape
    found, Q = np.zeros(days), np.empty((2, size))  # The diagonal, and the entries below it.
    for i in range(size):
        Q[0, i], Q[1, i] = S[i, i], S[i, i - 1]
    for t in range(days):
        for i in range(1, size):
            u, v, r = z[t, i], z[t, i - 1], Q[1, i] / math.sqrt(Q[0, i] * Q[0, i - 1])
            if not math.isnan(u + v):
                square = (u * u + v * v - 2 * r * u * v) / (1 - r * r)
                if nu < 1e100:
                    square = (nu + 2) * math.log1p(square / (nu - 2)) + 2 * math.log1p(-2 / nu)
                found[t] -= (square + math.log(4 * math.pi**2 * (1 - r * r))) / (2 * size - 2)
        for lag in range(2):
            for i in range(lag, size):
                u, v, target = z[t, i], z[t, i - lag], S[i, i - lag]
                news = a * (u * v - target) + g * (min(u, 0.0) * min(v, 0.0) - N[i, i - lag])
                Q[lag, i] = target + b * (Q[lag, i] - target) + (0.0 if math.isnan(u + v) else news)
    return found
