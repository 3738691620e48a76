"""Factor GARCH: ``y = B f + e``, each variance driven by its own shock's filtered square.

Variances ``h`` list the assets, then the factors, and follow
``h[t + 1] = omega + alpha * E[shock^2 | y[t]] + beta * h[t]``. ``B`` is (asset, factor) and ``y``
is (time, asset). A day costs O(assets x factors^2).
"""

import numpy as np

from covzoo.kernels.compiled import Floats, kernel


@kernel
def _condition(
    y: Floats, B: Floats, h: Floats, P: Floats, shocks: Floats, moments: Floats
) -> float:
    """Given one day: the factors' covariance P, and the shocks' means and mean squares.

    It returns ``-log |P|``.
    """
    assets, factors = B.shape
    for a in range(factors):
        for b in range(a + 1):
            total = 1 / h[assets + a] if a == b else 0.0
            for i in range(assets):
                total += B[i, a] * B[i, b] / h[i]
            P[a, b] = P[b, a] = total
    log_det = 0.0
    for c in range(factors):  # Gauss-Jordan inversion, in place.
        log_det += np.log(P[c, c])
        pivot, P[c, c] = 1 / P[c, c], 1.0
        for b in range(factors):
            P[c, b] *= pivot
        for a in range(factors):
            if a != c:
                ratio, P[a, c] = P[a, c], 0.0
                for b in range(factors):
                    P[a, b] -= ratio * P[c, b]
    for a in range(factors):
        shocks[assets + a] = 0.0
    for b in range(factors):
        total = 0.0
        for i in range(assets):
            total += B[i, b] * y[i] / h[i]
        for a in range(factors):
            shocks[assets + a] += P[a, b] * total
    for a in range(factors):
        moments[assets + a] = shocks[assets + a] ** 2 + P[a, a]
    for i in range(assets):
        rest, variance = y[i], 0.0
        for a in range(factors):
            rest -= B[i, a] * shocks[assets + a]
            for b in range(factors):
                variance += B[i, a] * P[a, b] * B[i, b]
        shocks[i], moments[i] = rest, rest * rest + variance
    return log_det


@kernel
def factor_filter(
    y: Floats, B: Floats, omega: Floats, alpha: Floats, beta: Floats, first: Floats
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """``h`` (time + 1, process), and each day's P, shocks, mean squares and ``-log |P|``."""
    days, count, factors = len(y), len(first), B.shape[1]
    h, P = np.empty((days + 1, count)), np.empty((days, factors, factors))
    shocks, moments, log_det = np.empty((days, count)), np.empty((days, count)), np.empty(days)
    for r in range(count):
        h[0, r] = first[r]
    for t in range(days):
        log_det[t] = _condition(y[t], B, h[t], P[t], shocks[t], moments[t])
        for r in range(count):
            h[t + 1, r] = omega[r] + alpha[r] * moments[t, r] + beta[r] * h[t, r]
    return h, P, shocks, moments, log_det


@kernel
def factor_adjoint(
    B: Floats, alpha: Floats, beta: Floats, h: Floats, P: Floats, shocks: Floats, weight: Floats
) -> tuple[Floats, Floats, Floats]:
    """The log density's whole gradient in y, in B and in each day's ``h`` (time + 1, process).

    ``weight`` is minus twice each day's derivative in its quadratic form: 1 for the normal law.
    """
    days, (assets, factors) = len(shocks), B.shape
    d_y, d_B, d_h = np.empty((days, assets)), np.zeros(B.shape), np.zeros(h.shape)
    # Each shock is its loadings times the factors, up to sign: an asset's row of B, or a unit row.
    rows, BP = np.zeros((assets + factors, factors)), np.empty((assets + factors, factors))
    for a in range(factors):
        rows[assets + a, a] = -1.0
        for i in range(assets):
            rows[i, a] = B[i, a]
    s, N = np.empty(factors), np.empty((factors, factors))
    for t in range(days - 1, -1, -1):
        for a in range(factors):
            s[a] = 0.0
            for b in range(factors):
                N[a, b] = -0.5 * P[t, a, b]
        for r in range(assets + factors):
            pull = alpha[r] * d_h[t + 1, r]
            for a in range(factors):
                total = 0.0
                for b in range(factors):
                    total += rows[r, b] * P[t, b, a]
                BP[r, a] = total
                s[a] -= 2 * pull * shocks[t, r] * total
            for a in range(factors):
                for b in range(factors):
                    N[a, b] -= pull * BP[r, a] * BP[r, b]
        # Now s is P times the gradient in the factors' mean, and N the gradient in P^-1.
        for r in range(assets + factors):
            pull, e, inverse = alpha[r] * d_h[t + 1, r], shocks[t, r], 1 / h[t, r]
            along, quadratic = 0.0, 0.0
            for a in range(factors):
                along += rows[r, a] * s[a]
            d_e = 2 * pull * e + (along - weight[t] * e) * inverse
            for a in range(factors):
                total = 0.0
                for b in range(factors):
                    total += N[a, b] * rows[r, b]
                quadratic += rows[r, a] * total
                if r < assets:
                    d_B[r, a] += 2 * pull * BP[r, a] + (2 * total + e * s[a]) * inverse
                    d_B[r, a] -= d_e * shocks[t, assets + a]
            if r < assets:
                d_y[t, r] = d_e
            d_inverse = quadratic + e * along - 0.5 * weight[t] * e * e
            d_h[t, r] = beta[r] * d_h[t + 1, r] - (0.5 + d_inverse * inverse) * inverse
    return d_y, d_B, d_h


@kernel
def factor_simulate(
    z: Floats, B: Floats, omega: Floats, alpha: Floats, beta: Floats, first: Floats
) -> Floats:
    """Returns (path, step, asset) from standardised shocks (path, step, process)."""
    (paths, steps, count), (assets, factors) = z.shape, B.shape
    y, P = np.empty((paths, steps, assets)), np.empty((factors, factors))
    h, shocks, moments = np.empty(count), np.empty(count), np.empty(count)
    for path in range(paths):
        for step in range(steps):
            for r in range(count):
                h[r] = omega[r] + alpha[r] * moments[r] + beta[r] * h[r] if step else first[r]
                shocks[r] = np.sqrt(h[r]) * z[path, step, r]
            for i in range(assets):
                total = shocks[i]
                for a in range(factors):
                    total += B[i, a] * shocks[assets + a]
                y[path, step, i] = total
            _condition(y[path, step], B, h, P, shocks, moments)
    return y
