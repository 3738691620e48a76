"""Cell-by-cell work on a factor model's residuals. Arrays are (asset, time); cost is linear."""

import numpy as np

from covzoo.kernels.compiled import Array, Floats, kernel
from covzoo.kernels.vector_math import exp, log


@kernel
def weigh(returns: Floats, scales: Floats, h: Floats) -> tuple[Floats, Floats]:
    """``weights * returns`` and ``weights``, which are ``scales * exp(-h)``."""
    weighted, weights = np.empty(returns.shape), np.empty(returns.shape)
    y, s, level = returns.ravel(), scales.ravel(), h.ravel()
    first, second = weighted.ravel(), weights.ravel()
    for i in range(y.size):
        weight = s[i] * exp(-level[i])
        first[i], second[i] = weight * y[i], weight
    return weighted, weights


@kernel
def squared_shocks(returns: Floats, explained: Floats, scales: Floats, f: Floats) -> Floats:
    """``scales * (returns - explained)^2`` above ``f^2``: (process, time)."""
    result = np.empty((len(returns) + len(f), returns.shape[1]))
    y, mean, s, factors = returns.ravel(), explained.ravel(), scales.ravel(), f.ravel()
    upper, lower = result.ravel()[: y.size], result.ravel()[y.size :]
    for i in range(y.size):
        upper[i] = s[i] * (y[i] - mean[i]) ** 2
    for i in range(factors.size):
        lower[i] = factors[i] ** 2
    return result


@kernel
def remove_jumps(returns: Floats, q: Array, zeta: Floats, scale: Floats) -> Floats:
    """``returns - scale * q * (exp(zeta) - 1)``, with one scale an asset."""
    result = np.empty(returns.shape)
    for i in range(len(returns)):
        y, jumped, size, target, unit = returns[i], q[i], zeta[i], result[i], scale[i]
        for t in range(y.size):
            target[t] = y[t] - (unit * (exp(size[t]) - 1) if jumped[t] else 0.0)
    return result


@kernel
def sum_log_linear(x: Floats, intercept: Floats, slope: Floats) -> Floats:
    """Each row's sum of ``log(intercept + slope * x)``, with one log for every four cells."""
    rows, days = x.shape
    result, n = np.zeros(rows), days // 4
    for i in range(rows):
        a, b, total = intercept[i], slope[i], 0.0
        x0, x1, x2, x3 = x[i], x[i, n:], x[i, 2 * n :], x[i, 3 * n :]
        for t in range(n):
            total += log((a + b * x0[t]) * (a + b * x1[t]) * (a + b * x2[t]) * (a + b * x3[t]))
        for t in range(4 * n, days):
            total += np.log(a + b * x0[t])
        result[i] = total
    return result


@kernel
def jump_evidence(
    residuals: Floats, zeta: Floats, scale: Floats, weights: Floats, nu: Floats
) -> Floats:
    """The probability of a jump of size ``zeta`` in each cell, at even prior odds.

    Errors are Student-t with precision ``weights``, or normal where ``nu`` is infinite.
    """
    result = np.empty(residuals.shape)
    for i in range(len(residuals)):
        r, size, w, target, unit, df = residuals[i], zeta[i], weights[i], result[i], scale[i], nu[i]
        for t in range(r.size):
            target[t] = w[t] * (r[t] - unit * (exp(size[t]) - 1)) ** 2
        if np.isinf(df):
            for t in range(r.size):
                target[t] = 1 / (1 + exp(0.5 * (target[t] - w[t] * r[t] ** 2)))
        else:
            for t in range(r.size):
                ratio = (df + target[t]) / (df + w[t] * r[t] ** 2)
                target[t] = 1 / (1 + exp(0.5 * (df + 1) * log(ratio)))
    return result


@kernel
def draw_jumps(evidence: Floats, kappa: Floats, uniforms: Floats) -> Array:
    """Jump indicators from :func:`jump_evidence` and each asset's prior probability."""
    q = np.empty(evidence.shape, np.int64)
    for i in range(len(evidence)):
        even, u, target, prior = evidence[i], uniforms[i], q[i], kappa[i]
        for t in range(even.size):
            yes = prior * even[t]
            target[t] = u[t] * (yes + (1 - prior) * (1 - even[t])) < yes
    return q
