"""The matrix DLM's likelihood, with its gradient.

``F`` is (days, d) and ``G`` is (days, d, d); with one row, that row serves every day.
"""

import math

import numpy as np

from covzoo.kernels.compiled import Floats, kernel
from covzoo.kernels.diagonal_filter import diagonal_logp
from covzoo.kernels.small_matrices import pull_back_update
from covzoo.kernels.state_filter import state_gains, state_means
from covzoo.kernels.student_days import missing_days


@kernel
def dlm_logp(
    y: Floats,
    delta: Floats,
    beta: Floats,
    F: Floats,
    G: Floats,
    m0: Floats,
    P0: Floats,
    units: Floats,
    first_root: Floats,
    n0: float,
    weighted: bool,
) -> tuple[float, Floats, Floats, Floats]:
    """The log likelihood and its gradient by the first three. O(days (p^2 + d^2 p + d^3)).

    S_0 is U'U for ``first_root`` U, times n - 2 if ``weighted``. ``n0`` is n if every beta is 1.
    """
    (days, p), d = y.shape, len(delta)
    discount, valid = 0.0, True
    for i in range(p):
        discount += beta[i]
        valid = valid and 0 < beta[i] <= 1
    for i in range(d):
        valid = valid and 0 < delta[i] <= 1
    discount /= p
    n = 1 / (1 - discount) if discount < 1 else n0
    if not (valid and discount > 2 / 3 and n > 2):
        return -np.inf, np.zeros((days, p)), np.zeros(d), np.zeros(p)

    missing, record = missing_days(y), np.zeros((2, days, d, d))
    gains, Q, _ = state_gains(missing, F, G, delta, units, P0.copy(), record)
    scaled = state_means(y, F, G, gains, m0.copy(), np.empty((0, d, p)))
    for t in range(days):
        for i in range(p):
            scaled[t, i] = (y[t, i] - scaled[t, i]) / math.sqrt(Q[t])
    total, d_y, _, d_beta, d_discount, d_weight = diagonal_logp(
        scaled, np.ones(p), beta, discount, n, n - 2 if weighted else 1.0, first_root
    )
    if weighted:
        d_discount += d_weight * n * n / (n - 2)
    for i in range(p):
        d_beta[i] = d_beta[i] / beta[i] + d_discount / p
    for t in range(days):
        if not missing[t]:
            total -= p / 2 * math.log(Q[t])
    d_delta = _pull_back_state(scaled, d_y, F, G, delta, gains, Q, record)
    return total if math.isfinite(total) else -np.inf, d_y, d_delta, d_beta


@kernel
def _pull_back_state(
    scaled: Floats,
    d_y: Floats,
    F: Floats,
    G: Floats,
    delta: Floats,
    gains: Floats,
    Q: Floats,
    record: Floats,
) -> Floats:
    """Turn ``d_y`` from the gradient by e / sqrt(Q) into that by y, and return that by delta."""
    (days, p), d = scaled.shape, len(delta)
    d_m, d_P, half = np.zeros((d, p)), np.zeros((d, d)), np.empty((d, d))
    d_gain, work, axis, shock, d_delta = (
        np.empty(d),
        np.empty(d),
        np.zeros(d),
        np.empty(d),
        np.zeros(d),
    )
    for i in range(d):
        shock[i] = math.sqrt(1 / delta[i] - 1)
    for t in range(days - 1, -1, -1):
        f, g = min(t, len(F) - 1), min(t, len(G) - 1)
        if not math.isnan(scaled[t, 0]):
            d_Q, size = -p / (2 * Q[t]), math.sqrt(Q[t])
            d_gain.fill(0.0)
            for asset in range(p):
                d_Q -= d_y[t, asset] * scaled[t, asset] / (2 * Q[t])
                d_error = d_y[t, asset] / size
                for i in range(d):
                    d_error += d_m[i, asset] * gains[t, i]
                    d_gain[i] += d_m[i, asset] * scaled[t, asset] / size
                d_y[t, asset] = d_error
                for i in range(d):
                    d_m[i, asset] -= F[f, i] * d_error
            pull_back_update(d_P, gains[t], F[f], work)
            for i in range(d):
                d_Q -= d_gain[i] * gains[t, i]
            for i in range(d):
                for j in range(d):
                    d_P[i, j] += (d_gain[i] * F[f, j] + F[f, i] * d_gain[j]) / 2
                    d_P[i, j] += d_Q * F[f, i] * F[f, j]
        for k in range(d - 1, -1, -1):
            if record[1, t, k, k] > 0:
                axis[k] = 1.0
                pull_back_update(d_P, record[1, t, k], axis, work)
                axis[k] = 0.0
        for i in range(d):
            for j in range(d):
                d_delta[i] += 2 * d_P[i, j] * record[0, t, i, j] * shock[j]
                d_P[i, j] *= 1 + shock[i] * shock[j]
        _turn_back(G[g], d_m, work)
        _turn_back(G[g], d_P, work)
        for i in range(d):
            for j in range(d):
                half[i, j] = d_P[j, i]
        _turn_back(G[g], half, work)
        d_P, half = half, d_P
    for i in range(d):
        d_delta[i] *= -1 / (2 * shock[i] * delta[i] ** 2) if shock[i] > 0 else 0.0
    return d_delta


@kernel
def _turn_back(G: Floats, X: Floats, work: Floats) -> None:
    """X = G'X, in place."""
    for j in range(X.shape[1]):
        for i in range(len(G)):
            total = 0.0
            for k in range(len(G)):
                total += G[k, i] * X[k, j]
            work[i] = total
        for i in range(len(G)):
            X[i, j] = work[i]
