"""Running sums of a factor model's covariance paths."""

import numpy as np

from covzoo.kernels.compiled import Floats, kernel


@kernel
def add_paths(
    B: Floats,
    own: Floats,
    factor_variances: Floats,
    covariance: Floats,
    correlation: Floats,
) -> None:
    """Add one draw of ``B diag(factor_variances) B' + diag(own)`` to the two sums.

    ``own`` is (asset, time). The sums are (pair, time), packed by rows of the lower triangle.
    Costs O(time * asset^2 * factor).
    """
    assets, days = own.shape
    inverse_sd, entry = np.empty((assets, days)), np.empty(days)
    for i in range(assets):
        for j in range(i, -1, -1):
            for t in range(days):
                entry[t] = own[i, t] if i == j else 0.0
            for a in range(B.shape[1]):
                weight, variance = B[i, a] * B[j, a], factor_variances[a]
                for t in range(days):
                    entry[t] += weight * variance[t]
            left, right = inverse_sd[i], inverse_sd[j]
            if i == j:
                for t in range(days):
                    left[t] = 1 / np.sqrt(entry[t])
            pair = i * (i + 1) // 2 + j
            first, second = covariance[pair], correlation[pair]
            for t in range(days):
                first[t] += entry[t]
                second[t] += entry[t] * left[t] * right[t]


@kernel
def continue_paths(x: Floats, dynamics: Floats, shocks: Floats) -> None:
    """Fill the last days of ``x`` (row, day), one for each of the standard normal ``shocks``.

    A row of ``dynamics`` holds the constant, sigma, and a coefficient for each lag.
    """
    known = x.shape[1] - shocks.shape[1]
    for row in range(len(x)):
        for t in range(known, x.shape[1]):
            value = dynamics[row, 0] + dynamics[row, 1] * shocks[row, t - known]
            for lag in range(1, dynamics.shape[1] - 1):
                value += dynamics[row, 1 + lag] * x[row, t - lag]
            x[row, t] = value
