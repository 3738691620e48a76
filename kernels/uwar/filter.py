"""UWAR's likelihoods, with their gradients."""

import math

import numpy as np

from covzoo.kernels.compiled import Floats, kernel
from covzoo.kernels.diagonal_filter import diagonal_logp
from covzoo.kernels.root_filter import root_filter
from covzoo.kernels.small_matrices import invert, product, pull_back_update
from covzoo.kernels.student_days import log_densities, missing_days, schedule

K_RULES = ("paper", "1/delta", "calibrated")
"""The choices of k. A kernel's ``rule`` is a position in this."""
_RECIPROCAL, _CALIBRATED = 1, 2


@kernel
def first_weight(delta: float, p: int, rule: int) -> float:
    """The first F^-1 over the initial covariance."""
    return 1 / (1 - delta) + (-2 if rule == _CALIBRATED else p - 1)


@kernel
def evolution_constant(delta: float, p: int, rule: int) -> tuple[float, float]:
    """k, and the derivative of its logarithm by delta."""
    if rule == _RECIPROCAL:
        return 1 / delta, -1 / delta
    if rule == _CALIBRATED:
        return (2 * delta - 1) / (3 * delta - 2), 2 / (2 * delta - 1) - 3 / (3 * delta - 2)
    above, below = delta * (1 - p) + p, delta * (2 - p) + p - 1
    return above / below, (1 - p) / above - (2 - p) / below


@kernel
def uwar_logp(
    errors: Floats, A: Floats, delta: float, rule: int, first_root: Floats, lambda_root: Floats
) -> tuple[float, Floats, Floats, float]:
    """The log likelihood and its gradient by the first three. O(days lags p^3); O(days p^2) space.

    ``first_root`` is W with W W' = C^-1, and every lag starts from F^-1 = ``first_weight`` C.
    """
    (days, p), lags = errors.shape, len(A)
    d_errors, d_A = np.zeros((days, p)), np.zeros((lags, p, p))
    if not 2 / 3 < delta < 1:
        return -np.inf, d_errors, d_A, 0.0
    n, missing = 1 / (1 - delta), missing_days(errors)
    k, d_log_k = evolution_constant(delta, p, rule)
    weight = first_weight(delta, p, rule)
    dof, exposure, slopes = schedule(missing, delta, n)
    roots, turned, first = np.empty((lags, p, p)), np.empty((lags, p, p)), np.zeros((p, p))
    for i in range(p):
        for j in range(p):
            for lag in range(lags):
                roots[lag, i, j] = first_root[i, j] / math.sqrt(weight)
                turned[lag, i, j] = A[lag, j, i]
            for c in range(p):
                first[i, j] += first_root[i, c] * first_root[j, c] / weight
    z, factors = np.empty((days, p)), np.empty((days, p, p))
    log_det, distance = root_filter(errors, z, A, k, exposure, lambda_root, roots, False, factors)
    density, d_dof = log_densities(dof, log_det, distance, p)

    later = np.zeros((lags, p, p))  # The adjoint of day t's R, at t modulo lags.
    F, adjoint, left, work = np.empty((p, p)), np.empty((p, p)), np.empty((p, p)), np.empty((p, p))
    gain, pulled = np.empty(p), np.empty(p)
    total, d_delta = 0.0, 0.0
    for t in range(days - 1, -lags - 1, -1):
        seen = t >= 0 and not missing[t]
        if t >= 0:
            _posterior_scale(factors[t], z[t], distance[t], gain, work, F)
        scale = F if t >= 0 else first
        adjoint.fill(0.0)
        for lag in range(max(-t - 1, 0), min(lags, days - 1 - t)):
            day = t + 1 + lag
            size = k if exposure[day] == 1 else k ** exposure[day]
            product(later[day % lags], A[lag], left)
            product(left, scale, work)
            d_log_size = 0.0
            for i in range(p):
                for j in range(p):
                    d_A[lag, i, j] += 2 * size * work[i, j]
                    d_log_size += size * work[i, j] * A[lag, i, j]
            d_delta += d_log_size * (exposure[day] * d_log_k + slopes[1, day] * math.log(k))
            if t < 0:
                d_delta -= d_log_size * n * n / weight
            product(turned[lag], left, work)
            for i in range(p):
                for j in range(p):
                    adjoint[i, j] += size * (work[i, j] + work[j, i]) / 2
        if seen:
            total += density[t]
            d_delta += d_dof[t] * slopes[0, t]
            pull_back_update(adjoint, gain, errors[t], pulled)
            invert(factors[t], left, work)
            power = dof[t] + p
            for i in range(p):
                pull, through = power * errors[t, i] / (1 + distance[t]), 0.0
                for j in range(p):
                    through += F[i, j] * pulled[j]
                    adjoint[i, j] += (work[i, j] - pull * errors[t, j]) / 2
                d_errors[t, i] = -2 * through - power * gain[i]
        slot = t % lags
        for i in range(p):
            for j in range(p):
                later[slot, i, j] = adjoint[i, j]
    return total if math.isfinite(total) else -np.inf, d_errors, d_A, d_delta


@kernel
def _posterior_scale(
    upper: Floats, z: Floats, q: float, gain: Floats, work: Floats, F: Floats
) -> None:
    """A day's F, and ``gain`` = F e, from its U and z."""
    p, seen = len(z), not math.isnan(q)
    for i in range(p):
        total = 0.0
        for j in range(p):
            work[i, j] = upper[j, i]
            total += upper[j, i] * z[j]
        gain[i] = total / (1 + q)
    product(work, upper, F)
    for i in range(p if seen else 0):
        for j in range(p):
            F[i, j] -= (1 + q) * gain[i] * gain[j]


@kernel
def uwar_diagonal_logp(
    errors: Floats, a: Floats, delta: float, rule: int, first_root: Floats
) -> tuple[float, Floats, Floats, float]:
    """As ``uwar_logp`` for order 1, A = diag(a) and no Lambda, with U'U = C. O(days p^2)."""
    days, p = errors.shape
    if not 2 / 3 < delta < 1:
        return -np.inf, np.zeros((days, p)), np.zeros(p), 0.0
    n = 1 / (1 - delta)
    k, d_log_k = evolution_constant(delta, p, rule)
    weight = first_weight(delta, p, rule)
    carry = np.empty(p)
    for i in range(p):
        carry[i] = 1 / a[i]
    total, d_errors, d_a, d_keep, d_delta, d_weight = diagonal_logp(
        errors, carry, np.full(p, 1 / k), delta, n, weight, first_root
    )
    for i in range(p):
        d_a[i] /= -a[i]
        d_delta -= d_keep[i] * d_log_k
    return total, d_errors, d_a, d_delta + d_weight * n * n / weight
