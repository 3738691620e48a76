"""One day of a factor SV model for many particles, with the factors integrated out.

A factor's prior counts as one more series, whose return is zero and whose loadings pick out that
factor: ``rows`` (process, factor) is B above the identity, and ``y`` (process,) is NaN where a
return is missing. ``law`` (process, 4) holds nu (0 for normal errors), kappa, delta and the jump
scale. A process's *cavity* is what all the others say of its shock: an ``error`` that is seen
through normal noise of variance ``error_var``. Cavities only shape proposals, so they cannot bias.
"""

import math

import numpy as np

from covzoo.kernels.compiled import Floats, inline, kernel
from covzoo.kernels.garch import LOG_2PI
from covzoo.kernels.vector_math import exp, log

_WIDER = 1.5  # A jump's proposal has this many times the variance that its cavity suggests.


@inline
def _gamma_approximation(
    square: float, error_var: float, v: float, nu: float
) -> tuple[float, float]:
    """Twice the shape and rate of a gamma law near that of lam, given the cavity."""
    own = v * (nu + square / (v + error_var)) / (nu + 1)
    share = own / (own + error_var)
    own = v * (nu + share * share * square / v) / (nu + share)
    share = own / (own + error_var)
    return nu + share, nu + share * share * square / v


@inline
def _without_jump(square: float, error_var: float, v: float, nu: float) -> tuple[float, float]:
    """Laplace's log density of the error, less a constant, and the shock's variance at its mode."""
    shape, rate = _gamma_approximation(square, error_var, v, nu)
    lam = shape / rate if nu > 0 else 1.0
    total = v / lam + error_var
    return 0.5 * (nu * (log(lam) - lam + 1) - log(total) - square / total), v / lam


@inline
def _jump_odds(square: float, total: float, without: float, kappa: float) -> float:
    return log(kappa / (1 - kappa)) - 0.5 * (log(total) + square / total) - without


@kernel
def tilted_moments(error: Floats, error_var: Floats, h: Floats, law: Floats) -> Floats:
    """At each node of ``h`` (case, node): the log density of the case's error, approximately.

    The result is (3, case, node): that, and the means of 1 / (v + error_var) and of v times that,
    over tails and jumps, where v is the shock's variance. ``law`` repeats over the cases.
    """
    result = np.empty((3, h.shape[0], h.shape[1]))
    for case in range(len(h)):
        r = case % len(law)
        nu, kappa, jump = law[r, 0], law[r, 1], (law[r, 2] * law[r, 3]) ** 2
        square, w, nodes = error[case] ** 2, error_var[case], h[case]
        density, inverse, share = result[0, case], result[1, case], result[2, case]
        for g in range(len(nodes)):
            density[g], own = _without_jump(square, w, exp(nodes[g]), nu)
            inverse[g], share[g] = 1 / (own + w), own / (own + w)
        if kappa > 0:
            for g in range(len(nodes)):
                own = exp(nodes[g]) + jump
                odds = _jump_odds(square, own + w, density[g], kappa)
                chance = 1 / (1 + exp(-odds))
                density[g] += max(odds, 0.0) + log(1 + exp(-abs(odds)))
                inverse[g] = (1 - chance) * inverse[g] + chance / (own + w)
                share[g] = (1 - chance) * share[g] + chance * own / (own + w)
    return result


def cavities(y: Floats, rows: Floats, variances: Floats) -> tuple[Floats, Floats]:
    """``error`` and ``error_var`` (..., process), for normal shocks with these variances."""
    seen = np.isfinite(y)
    z, precision = np.where(seen, y, 0.0), np.where(seen, 1 / variances, 0.0)
    gain = rows @ np.linalg.inv((rows.mT * precision[..., None, :]) @ rows)
    spread = (gain * rows).sum(axis=-1)
    fitted = (gain * ((precision * z)[..., None, :] @ rows)).sum(axis=-1)
    others = np.maximum(1 - precision * spread, 1e-9)
    return (z - fitted) / others, spread / others


@kernel
def _draw_jumps(
    error: float,
    error_var: float,
    h: Floats,
    law: Floats,
    noise: Floats,
    levels: Floats,
    z: Floats,
    squares: Floats,
    weights: Floats,
) -> None:
    nu, kappa, delta, scale = law[0], law[1], law[2], law[3]
    square, jump = error * error, (delta * scale) ** 2
    for n in range(len(h)):
        v = exp(h[n])
        odds = _jump_odds(
            square, v + error_var + jump, _without_jump(square, error_var, v, nu)[0], kappa
        )
        # Neither answer is ruled out, as the cavity can be wrong.
        chance = 0.1 * kappa + (0.97 - 0.1 * kappa) / (1 + exp(-odds))
        jumped = levels[n] < chance
        weights[n] += log(kappa / chance if jumped else (1 - kappa) / (1 - chance))
        levels[n] = -1.0 if jumped else 1.0
    for n in range(len(h)):
        if levels[n] < 0:
            rest = exp(h[n]) * (1 + 2 / nu if nu > 0 else 1.0) + error_var
            sd = np.sqrt(_WIDER * jump * rest / (jump + rest))
            size = error * jump / (jump + rest) + sd * noise[n]
            z[n] -= size
            squares[n] = rest
            if size > -scale:
                zeta = log(1 + size / scale)
                standard = zeta / delta + delta / 2
                weights[n] += 0.5 * (noise[n] ** 2 - standard**2) + log(sd / scale / delta) - zeta
            else:
                weights[n] = -np.inf


@kernel
def _draw_tails(
    squares: Floats, error_var: float, nu: float, noise: Floats, precision: Floats, weights: Floats
) -> None:
    """Wilson and Hilferty's cubed normal stands in for the gamma, and the weight corrects it."""
    constant = 0.5 * (nu * math.log(nu / 2) + LOG_2PI) - math.lgamma(nu / 2)
    for n in range(len(noise)):
        shape, rate = _gamma_approximation(squares[n], error_var, 1 / precision[n], nu)
        d = shape / 2 - 1 / 3
        root = 1 + noise[n] / np.sqrt(9 * d)
        size = max(abs(root), 1e-20)
        lam = 2 * d * size * size * size / rate
        # The half in nu + 1 is the normal density's own factor, the root of lam.
        term = (nu + 1) * log(lam) - nu * lam + noise[n] ** 2 - log(d * size * size)
        weights[n] += constant + 0.5 * term if root > 0 else -np.inf
        precision[n] *= lam


@kernel
def weigh(
    y: Floats,
    rows: Floats,
    law: Floats,
    error: Floats,
    error_var: Floats,
    h: Floats,
    noise: Floats,
    levels: Floats,
    weights: Floats,
    shocks: Floats,
    system: Floats,
) -> None:
    """Add to ``weights`` the log of an unbiased estimate of p(y | h), for h (process, particle).

    It is exact without tails and jumps. With them ``noise`` (kind, process, particle) holds
    standard normals, for the tails first and the jumps last, and ``levels`` uniforms, which are
    overwritten. ``shocks`` (2, process, particle) receives the returns less their jumps, and their
    precisions. ``system`` (factor + 1, factor + 1, particle) receives the Cholesky factor L of the
    factors' precision, and in its last row L' times their mean. O(particle x process x factor^2).
    """
    count, factors = h.shape[1], rows.shape[1]
    squares = np.empty(count)
    system.fill(0.0)
    constant = 0.5 * factors * LOG_2PI
    for r in range(len(y)):
        if np.isnan(y[r]):
            continue
        constant -= 0.5 * LOG_2PI
        z, precision, own, value, square = shocks[0, r], shocks[1, r], h[r], y[r], error[r] ** 2
        for n in range(count):
            z[n], squares[n] = value, square
        for n in range(count):
            precision[n] = exp(-own[n])
            weights[n] -= 0.5 * own[n]
        if law[r, 1] > 0:
            _draw_jumps(
                error[r],
                error_var[r],
                own,
                law[r],
                noise[len(noise) - 1, r],
                levels[r],
                z,
                squares,
                weights,
            )
        if law[r, 0] > 0:
            _draw_tails(squares, error_var[r], law[r, 0], noise[0, r], precision, weights)
        for n in range(count):
            squares[n] = precision[n] * z[n]
            weights[n] -= 0.5 * squares[n] * z[n]
        for a in range(factors):
            if rows[r, a] != 0:
                _add(system[factors, a], rows[r, a], squares)
                for b in range(a + 1):
                    _add(system[a, b], rows[r, a] * rows[r, b], precision)
    for b in range(factors):
        pivot, last = system[b, b], system[factors, b]
        for a in range(b, factors + 1):
            entry = system[a, b]
            for c in range(b):
                left, right = system[a, c], system[b, c]
                for n in range(count):
                    entry[n] -= left[n] * right[n]
            if a == b:
                for n in range(count):
                    pivot[n] = np.sqrt(pivot[n])
            else:
                for n in range(count):
                    entry[n] /= pivot[n]
        for n in range(count):
            weights[n] += 0.5 * last[n] * last[n] - log(pivot[n])
    for n in range(count):
        weights[n] = weights[n] + constant if weights[n] < np.inf else -np.inf


@kernel
def _add(total: Floats, weight: float, x: Floats) -> None:
    for n in range(len(x)):
        total[n] += weight * x[n]
