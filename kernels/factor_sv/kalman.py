"""Many stationary AR(1) processes, each seen through independent normal noise.

``observation`` and ``precision`` are (time, process): the inner loops run across processes, which
vectorises where a loop over time cannot. A precision of zero is a missing day.
"""

import numpy as np

from covzoo.kernels.compiled import Floats, kernel
from covzoo.kernels.vector_math import log

_LANES = 32  # Processes at a time. A constant stride lets LLVM see that rows do not overlap.
_PHI, _NOISE, _VARIANCE, _MEAN, _GAP, _PRODUCT, _YY, _XY, _XX, _LOG_DET = range(0, 320, _LANES)
_DAYS_PER_LOG = 32


@kernel
def level_likelihood(observation: Floats, precision: Floats, phi: Floats, sigma: Floats) -> Floats:
    """The log likelihood with the paths integrated out, as a parabola in each process's level.

    Returns (3, process): ``c, b, a`` of ``c + b mu - a mu^2 / 2``, less terms in the precisions
    alone. Costs one division a cell.
    """
    days, processes = observation.shape
    result = np.empty((3, processes))
    s = np.empty(10 * _LANES)
    for first in range(0, processes, _LANES):
        lanes = min(_LANES, processes - first)
        s[:] = 0.0
        for j in range(lanes):
            s[_PHI + j], s[_NOISE + j] = phi[first + j], sigma[first + j] ** 2
            s[_VARIANCE + j] = s[_NOISE + j] / (1 - s[_PHI + j] ** 2)
            s[_GAP + j] = s[_PRODUCT + j] = 1.0
        for t in range(days):
            y, w = observation[t, first:], precision[t, first:]
            for j in range(lanes):
                # The filter runs on the data and on a column of ones; _GAP is the latter's error.
                variance, gap, slope = s[_VARIANCE + j], s[_GAP + j], s[_PHI + j]
                spread = 1 + variance * w[j]
                shrink = 1 / spread
                weight, error = w[j] * shrink, y[j] - s[_MEAN + j]
                s[_YY + j] += weight * error * error
                s[_XY + j] += weight * error * gap
                s[_XX + j] += weight * gap * gap
                s[_PRODUCT + j] *= spread
                s[_MEAN + j] = slope * (y[j] - shrink * error)
                s[_GAP + j] = 1 - slope + slope * shrink * gap
                s[_VARIANCE + j] = slope * slope * variance * shrink + s[_NOISE + j]
            if t % _DAYS_PER_LOG == 0 or t == days - 1:
                for j in range(lanes):
                    s[_LOG_DET + j] += log(s[_PRODUCT + j])
                    s[_PRODUCT + j] = 1.0
        for j in range(lanes):
            result[0, first + j] = -0.5 * (s[_LOG_DET + j] + s[_YY + j])
            result[1, first + j], result[2, first + j] = s[_XY + j], s[_XX + j]
    return result


@kernel
def draw_paths(
    observation: Floats, precision: Floats, mu: Floats, phi: Floats, sigma: Floats, normals: Floats
) -> Floats:
    """Draw every path in one block, by the Cholesky factor of its tridiagonal precision.

    ``normals`` is (time, process), and is overwritten. Returns (process, time). Costs a division
    and a square root a cell.
    """
    days, processes = observation.shape
    inner = 1 / sigma**2
    link = phi * inner
    ends = phi * link
    slopes = np.empty((days, processes))
    carried, excess = np.zeros(processes), ends.copy()
    for t in range(days):
        y, w, slope, shock = observation[t], precision[t], slopes[t], normals[t]
        has_next = 1.0 if t < days - 1 else 0.0
        for j in range(processes):
            variance = 1 / (inner[j] + has_next * ends[j] - excess[j] + w[j])
            mean = variance * (w[j] * (y[j] - mu[j]) + carried[j])
            shock[j] = mean + np.sqrt(variance) * shock[j]
            slope[j] = link[j] * variance
            carried[j] = link[j] * mean
            excess[j] = link[j] * link[j] * variance
    for t in range(days - 2, -1, -1):
        slope, today, tomorrow = slopes[t], normals[t], normals[t + 1]
        for j in range(processes):
            today[j] += slope[j] * tomorrow[j]
    paths = np.empty((processes, days))
    for j in range(processes):
        path, level = paths[j], mu[j]
        for t in range(days):
            path[t] = level + normals[t, j]
    return paths
