"""The Kalman filter for a state that moves the mean.

``F`` is (days, d) and ``G`` is (days, d, d); with one row, that row serves every day.
"""

import math

import numpy as np

from covzoo.kernels.compiled import Array, Floats, kernel

# A state that the data do not reach has a variance that grows until it overflows. Once it passes
# VAGUE times the state's own unit, the filter observes the state at its own mean, with a variance
# of CEILING units. That holds the runaway direction, aligned with an axis or not, and no other.
VAGUE, CEILING = 1e4, 1e7


@kernel
def state_gains(
    missing: Array, F: Floats, G: Floats, delta: Floats, units: Floats, P: Floats, record: Floats
) -> tuple[Floats, Floats, Floats]:
    """Move ``P`` (d, d) through the days, in place. O(days d^3).

    ``record`` (2, days, d, d) receives G P G' and the ceiling's gains, if it has room.

    Returns
    -------
    gains : (days, d)
        R F / Q, or zero on a missing day.
    Q : (days,)
    variances : (days, d)
        The diagonal of each day's posterior P.
    """
    days, d = len(missing), len(P)
    gains, Q, variances = np.zeros((days, d)), np.empty(days), np.empty((days, d))
    half, column, shock = np.empty((d, d)), np.empty(d), np.empty(d)
    for i in range(d):
        shock[i] = math.sqrt(1 / delta[i] - 1)
    for t in range(days):
        f, g = min(t, len(F) - 1), min(t, len(G) - 1)
        for i in range(d):
            for j in range(d):
                total = 0.0
                for k in range(d):
                    total += G[g, i, k] * P[j, k]
                half[i, j] = total
        for i in range(d):
            for j in range(i + 1):
                total = 0.0
                for k in range(d):
                    total += half[i, k] * G[g, j, k]
                P[i, j] = P[j, i] = total * (1 + shock[i] * shock[j])
                if record.size:
                    record[0, t, i, j] = record[0, t, j, i] = total
        for k in range(d):
            if P[k, k] > VAGUE * units[k]:
                spread = P[k, k] + CEILING * units[k]
                for i in range(d):
                    column[i] = P[k, i]
                    if record.size:
                        record[1, t, k, i] = column[i] / spread
                _observe(P, column, spread)
        spread = 0.0
        for i in range(d):
            total = 0.0
            for j in range(d):
                total += P[i, j] * F[f, j]
            column[i] = total
            spread += total * F[f, i]
        Q[t] = 1 + max(spread, 0.0)
        if not missing[t]:
            _observe(P, column, Q[t])
        for i in range(d):
            gains[t, i] = 0.0 if missing[t] else column[i] / Q[t]
            variances[t, i] = P[i, i]
    return gains, Q, variances


@kernel
def _observe(P: Floats, column: Floats, spread: float) -> None:
    for i in range(len(P)):
        for j in range(i + 1):
            P[i, j] = P[j, i] = P[i, j] - column[i] * column[j] / spread


@kernel
def state_means(y: Floats, F: Floats, G: Floats, gains: Floats, m: Floats, path: Floats) -> Floats:
    """Move ``m`` (d, p) through the days, in place, and return y's forecasts. O(days d^2 p).

    ``path`` (days, d, p) receives each day's m, if it has room.
    """
    (days, p), d = y.shape, len(m)
    means, prior = np.empty((days, p)), np.empty(d)
    for t in range(days):
        f, g = min(t, len(F) - 1), min(t, len(G) - 1)
        for asset in range(p):
            mean = 0.0
            for i in range(d):
                total = 0.0
                for k in range(d):
                    total += G[g, i, k] * m[k, asset]
                prior[i] = total
                mean += F[f, i] * total
            means[t, asset] = mean
            error = 0.0 if math.isnan(y[t, 0]) else y[t, asset] - mean
            for i in range(d):
                m[i, asset] = prior[i] + gains[t, i] * error
                if len(path):
                    path[t, i, asset] = m[i, asset]
    return means
