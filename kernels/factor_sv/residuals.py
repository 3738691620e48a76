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
def remove_jumps(returns: Floats, q: Array, zeta: Floats, scale: Floats) -> Floats:
    """``returns - scale * q * (exp(zeta) - 1)``, with one scale an asset."""
    result = returns.copy()
    for i in range(len(returns)):
        jumped = q[i]
        for t in range(jumped.size):
            if jumped[t]:
                result[i, t] -= scale[i] * np.expm1(zeta[i, t])
    return result


@kernel
def over_rates(gammas: Floats, errors: Floats, seen: Floats, h: Floats, nu: Floats) -> Floats:
    """Divide ``gammas``, in place, by ``(nu + seen * errors^2 * exp(-h)) / 2``."""
    for i in range(len(gammas)):
        row, error, present, level, own = gammas[i], errors[i], seen[i], h[i], nu[i]
        for t in range(row.size):
            row[t] *= 2 / (own + present[t] * error[t] * error[t] * exp(-level[t]))
    return gammas


@kernel
def sum_log_linear(x: Floats, intercept: Floats, slope: Floats) -> Floats:
    """Each row's sum of ``log(intercept + slope * x)``, with one log for every twelve cells."""
    rows, days = x.shape
    result, n = np.zeros(rows), days // 12
    products = np.empty(n)
    for i in range(rows):
        a, b, total = intercept[i], slope[i], 0.0
        products[:] = 1.0
        for piece in range(0, 12, 3):
            x0, x1, x2 = x[i, piece * n :], x[i, (piece + 1) * n :], x[i, (piece + 2) * n :]
            for t in range(n):
                products[t] *= (a + b * x0[t]) * (a + b * x1[t]) * (a + b * x2[t])
        for t in range(n):
            total += log(products[t])
        for t in range(12 * n, days):
            total += log(a + b * x[i, t])
        result[i] = total
    return result
