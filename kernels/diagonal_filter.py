"""The Wishart filter whose evolution scales each asset: V = B S B, then S = V + e e'.

It serves the matrix DLM, and UWAR(1) with a diagonal A. B is diagonal, with entries
``carry * keep ** (exposure / 2)``. The state is an upper triangular root U of S = U'U, so S stays
positive definite, and a day costs O(p^2), gradient included.
"""

import math

import numpy as np

from covzoo.kernels.compiled import Array, Floats, kernel
from covzoo.kernels.small_matrices import invert, log_determinant
from covzoo.kernels.student_days import log_densities, missing_days, schedule


@kernel
def daily_factors(carry: Floats, keep: Floats, exposure: Floats) -> Floats:
    """B's diagonal on each day: (days, p)."""
    factors = np.empty((len(exposure), len(carry)))
    for t in range(len(exposure)):
        same = t > 0 and exposure[t] == exposure[t - 1]
        for i in range(len(carry)):
            factors[t, i] = factors[t - 1, i] if same else carry[i] * keep[i] ** (exposure[t] / 2)
    return factors


@kernel
def diagonal_filter(
    errors: Floats, whitened: Floats, factors: Floats, root: Floats, simulate: bool, solved: Floats
) -> tuple[Floats, Floats]:
    """Move ``root`` (p, p) through the days, in place. Returns ``log_det`` and ``distance``.

    Parameters
    ----------
    errors, whitened : (days, p)
        e, and z with e = L z for V's Cholesky factor L. The filter reads e and writes z, or with
        ``simulate`` reads z and writes e.
    solved : (days, p) or (0, p)
        Receives V^-1 e, if it has room.
    """
    days, p = errors.shape
    log_det, distance = np.empty(days), np.full(days, np.nan)
    z, sums, tail = np.empty(p), np.ones(p + 1), np.empty(p)
    for t in range(days):
        for j in range(p):
            z[j] = whitened[t, j] if simulate else errors[t, j]
            for i in range(j, p):
                root[j, i] *= factors[t, i]
        log_det[t] = log_determinant(root)
        if math.isnan(z[0]):
            continue
        q = 0.0
        for j in range(p):
            if not simulate:
                entry = whitened[t, j] = z[j] = z[j] / root[j, j]
                for i in range(j + 1, p):
                    z[i] -= entry * root[j, i]
            q += z[j] * z[j]
            sums[j + 1], tail[j] = math.sqrt(1 + q), 0.0
        distance[t] = q
        for back in range(p):
            j = max(p - 1 - back, 0)  # The bound lets the compiler drop its test for j < 0.
            if len(solved):
                total = z[j]
                for i in range(j + 1, p):
                    total -= root[j, i] * solved[t, i]
                solved[t, j] = total / root[j, j]
            # Column j of the Cholesky factor of I + z z'.
            own, below, entry = sums[j + 1] / sums[j], z[j] / (sums[j + 1] * sums[j]), z[j]
            for i in range(j, p):
                old = root[j, i]
                root[j, i] = own * old + below * tail[i]
                tail[i] += entry * old
        if simulate:
            for i in range(p):
                errors[t, i] = tail[i]
    return log_det, distance


@kernel
def diagonal_spreads(
    errors: Floats, factors: Floats, first: Floats, rows: Array, columns: Array
) -> Floats:
    """Each day's V[rows, columns], from ``first`` = S[rows, columns]. O(days x entries)."""
    spreads, scale = np.empty((len(errors), len(rows))), first.copy()
    for t in range(len(errors)):
        seen = not math.isnan(errors[t, 0])
        for entry in range(len(rows)):
            i, j = rows[entry], columns[entry]
            spread = spreads[t, entry] = scale[entry] * factors[t, i] * factors[t, j]
            scale[entry] = spread + errors[t, i] * errors[t, j] if seen else spread
    return spreads


@kernel
def diagonal_logp(
    errors: Floats,
    carry: Floats,
    keep: Floats,
    discount: float,
    n: float,
    weight: float,
    first_root: Floats,
) -> tuple[float, Floats, Floats, Floats, float, float]:
    """The log likelihood from S = weight U'U, and its gradient. O(days p^2) time, O(days p) space.

    Returns
    -------
    The log likelihood; its derivatives by ``errors``, ``log(carry)`` and ``log(keep)``; by
    ``discount``, through the degrees of freedom alone; and by ``log(weight)``.
    """
    days, p = errors.shape
    missing = missing_days(errors)
    dof, exposure, slopes = schedule(missing, discount, n)
    factors = daily_factors(carry, keep, exposure)
    root, solved = np.empty((p, p)), np.empty((days, p))
    for i in range(p):
        for j in range(p):
            root[i, j] = math.sqrt(weight) * first_root[i, j]
    log_det, distance = diagonal_filter(errors, np.empty((days, p)), factors, root, False, solved)
    density, d_dof = log_densities(dof, log_det, distance, p)

    # Backwards the inverse only gains positive terms, so its rank-one recursion is stable.
    inverse, adjoint = np.empty((p, p)), np.zeros((p, p))
    invert(root, np.empty((p, p)), inverse)
    d_errors, d_carry, d_keep, d_factor = np.zeros((days, p)), np.zeros(p), np.zeros(p), np.zeros(p)
    total, d_discount = 0.0, 0.0
    for back in range(days):
        t = max(days - 1 - back, 0)
        if not missing[t]:
            total += density[t]
            d_discount += d_dof[t] * slopes[0, t]
            shrink, power = 1 / (1 + distance[t]), dof[t] + p
            for i in range(p):
                gain, later = shrink * solved[t, i], 0.0
                for j in range(p):
                    later += adjoint[i, j] * errors[t, j]
                    inverse[i, j] += gain * solved[t, j]
                    adjoint[i, j] += (power * gain * solved[t, j] - inverse[i, j]) / 2
                d_errors[t, i] = 2 * later - power * gain
                # Scaling the past up is scaling every later error down, with a Jacobian.
                d_factor[i] -= errors[t, i] * d_errors[t, i] + 1
        for i in range(p):
            d_carry[i] += d_factor[i]
            d_keep[i] += d_factor[i] * exposure[t] / 2
            if exposure[t] < 1:
                d_discount += d_factor[i] * math.log(keep[i]) * slopes[1, t] / 2
            factor = factors[t, i]
            for j in range(p):
                inverse[i, j] *= factor * factors[t, j]
                adjoint[i, j] *= factor * factors[t, j]
    d_weight = 0.0
    for i in range(p):
        d_weight += d_factor[i] / 2
    return (
        total if math.isfinite(total) else -np.inf,
        d_errors,
        d_carry,
        d_keep,
        d_discount,
        d_weight,
    )
