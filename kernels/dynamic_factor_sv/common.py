"""Stationary AR(1) paths of mean zero, for the volatility that all series share. O(time)."""

import numpy as np

from covzoo.kernels.compiled import Floats, kernel


@kernel
def times_precision(x: Floats, level: Floats, phi: Floats, sigma: Floats) -> Floats:
    """The sum over the rows of x of each one's prior precision matrix times ``x - level``."""
    total = np.zeros(x.shape[1])
    for j in range(len(x)):
        row, scale, p, m = x[j], sigma[j] ** -2, phi[j], level[j]
        before, inner, after, target = row[:-2], row[1:-1], row[2:], total[1:-1]
        for t in range(inner.size):
            near = before[t] + after[t] - 2 * m
            target[t] += scale * ((1 + p * p) * (inner[t] - m) - p * near)
        total[0] += scale * (row[0] - m - p * (row[1] - m))
        total[-1] += scale * (row[-1] - m - p * (row[-2] - m))
    return total


@kernel
def draw_path(phi: Floats, sigma: Floats, extra: float, linear: Floats, normals: Floats) -> Floats:
    """A normal path whose precision is ``extra`` plus those of these AR(1) processes.

    ``linear`` is that precision times its mean.
    """
    end, middle, off, days = extra, extra, 0.0, linear.size
    for j in range(phi.size):
        scale = sigma[j] ** -2
        end, middle, off = end + scale, middle + scale * (1 + phi[j] ** 2), off + scale * phi[j]
    inverse, path, below, last = np.empty(days), np.empty(days), 0.0, 0.0
    for t in range(days):
        inverse[t] = 1 / np.sqrt((middle if 0 < t < days - 1 else end) - below * below)
        last = path[t] = (linear[t] + below * last) * inverse[t]
        below = off * inverse[t]
    last = 0.0
    for t in range(days - 1, -1, -1):
        last = path[t] = (path[t] + normals[t] + off * inverse[t] * last) * inverse[t]
    return path


@kernel
def noisy_log_likelihood(x: Floats, phi: float, sigma: float, noise: float) -> float:
    """Of an AR(1) path plus normal noise of this sd, by Kalman's filter, less a constant."""
    mean, variance, total, settled = 0.0, sigma**2 / (1 - phi * phi), 0.0, False
    inverse = logged = gain = 0.0
    for t in range(x.size):
        if not settled:
            inverse = 1 / (variance + noise**2)
            logged, gain = np.log(inverse), variance * inverse
            following = phi * phi * variance * (1 - gain) + sigma**2
            settled, variance = abs(following - variance) < 1e-14 * variance, following
        error = x[t] - mean
        total += logged - error * error * inverse
        mean = phi * (mean + gain * error)
    return total / 2
