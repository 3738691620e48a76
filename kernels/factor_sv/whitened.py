"""Coordinates in which a log variance path and its parameters are nearly independent normals.

The likelihood is that of :mod:`.cross_section`. Were each day a normal observation
``anchor[t]`` of ``h[t]`` with precision ``w``, the path's posterior would be an AR(1) process
around a smoothed mean. The coordinates are that process's innovations, ``shocks``::

    ahead[t] = anchor[t] - mu + rho * ahead[t + 1]
    x[t]     = rho * x[t - 1] + s * (shocks[t] + w * s * ahead[t]),        h = mu + x

with rho and s functions of the parameters. The approximation only sets the coordinates: the
density is exact.

An AR(1) process looks the same backwards, so the recursion starts on the middle day and runs
outwards, in two halves that two threads can take (see :mod:`.meeting`). Day 0 of each
half is the middle day, and counts half in each. The ``position`` is ``(mu, atanh phi, log sigma)``
and the middle day's shock. ``work`` is a pair of (WORK_ROWS, day) arrays. All costs are O(time).
"""

import numpy as np

from covzoo.kernels.compiled import Floats, kernel
from covzoo.kernels.factor_sv.meeting import pool
from covzoo.kernels.vector_math import exp, fused, log

WORK_ROWS = 11
TAU, SQUARE, X, SHOCKS, FORCE, MOMENTUM, _AHEAD, _INPUT, _SCORE, _ERROR, _ANCHOR = range(WORK_ROWS)

Pair = tuple[Floats, Floats]
Team = tuple[Floats, Floats, tuple[int, int]]
"""The arguments of :func:`~covzoo.kernels.factor_sv.meeting.pool`."""


@kernel
def _forwards(source: Floats, rho: float, target: Floats) -> None:
    """``target[t] = rho target[t - 1] + source[t]``. Four days a turn wait less."""
    last, square = 0.0, rho * rho
    for turn in range(source.size // 4):
        t = 4 * turn
        a, c = source[t], source[t + 2]
        b, d = fused(rho, a, source[t + 1]), fused(rho, c, source[t + 3])
        second = fused(square, last, b)
        target[t], target[t + 1], target[t + 2] = rho * last + a, second, rho * second + c
        last = target[t + 3] = fused(square * square, last, fused(square, b, d))
    for t in range(source.size - source.size % 4, source.size):
        last = target[t] = rho * last + source[t]


@kernel
def _backwards(source: Floats, rho: float, target: Floats) -> None:
    """``target[t] = rho target[t + 1] + source[t]``."""
    last, square, whole = 0.0, rho * rho, source.size // 4
    for t in range(source.size - 1, 4 * whole - 1, -1):
        last = target[t] = rho * last + source[t]
    for turn in range(whole):
        # Unsigned, so that numba does not check them for counting from the end.
        t0, one = np.uint64(4 * (whole - 1 - turn)), np.uint64(1)
        t1, t2, t3 = t0 + one, t0 + one + one, t0 + one + one + one
        a, c = source[t3], source[t1]
        b, d = fused(rho, a, source[t2]), fused(rho, c, source[t0])
        second = fused(square, last, b)
        target[t3], target[t2], target[t1] = rho * last + a, second, rho * second + c
        last = target[t0] = fused(square * square, last, fused(square, b, d))


@kernel
def dot(left: Floats, right: Floats) -> float:
    """Over the length of ``left``."""
    total = 0.0
    for t in range(left.size):
        total += left[t] * right[t]
    return total


@kernel
def _coefficients(position: Floats, w: float) -> tuple[float, float, float, float]:
    """phi, sigma, the kappa of rho = phi / kappa and s^2 = sigma^2 / kappa, and its root.

    The middle day's variance is sigma^2 / root.
    """
    phi, sigma = np.tanh(position[1]), np.exp(position[2])
    noise = w * sigma * sigma
    root = np.sqrt(((1 - phi) ** 2 + noise) * ((1 + phi) ** 2 + noise))
    return phi, sigma, (1 + phi * phi + noise + root) / 2, root


@kernel
def _look_ahead(mu: float, rho: float, work: Pair, team: Team) -> float:
    """Fill ``ahead``. Returns its like for the middle day, which looks both ways."""
    parts, board, mine = team
    for half in range(*mine):
        anchor, centred, ahead = work[half][_ANCHOR], work[half][_SCORE], work[half][_AHEAD]
        for t in range(anchor.size):
            centred[t] = anchor[t] - mu
        centred[0] /= 2
        _backwards(centred, rho, ahead)
        parts[half, 0] = ahead[0]
    pool(parts, board, mine)
    return parts[2, 0]


@kernel
def whiten(position: Floats, reference: Pair, work: Pair, team: Team) -> float:
    """Expand the likelihood around a typical path's variances, and return w.

    The path h is in row ``X``. Its shocks go to row ``SHOCKS`` and to ``position``.
    """
    parts, board, mine = team
    for half in range(*mine):
        tau, square, anchor = work[half][TAU], work[half][SQUARE], work[half][_ANCHOR]
        typical, total = reference[half], 0.0
        for t in range(tau.size):
            rest = 1 / (1 + tau[t] * exp(typical[t]))
            anchor[t] = 0.5 * (1 - rest) * (square[t] * rest - 1)
            total += (1 - rest) ** 2
        parts[half, 0], parts[half, 1] = total, tau.size
    pool(parts, board, mine)
    w = 0.5 * parts[2, 0] / parts[2, 1] + 1e-12
    for half in range(*mine):
        anchor, typical, spread = work[half][_ANCHOR], reference[half], 1 / w
        for t in range(anchor.size):
            anchor[t] = typical[t] + anchor[t] * spread
    phi, sigma, kappa, root = _coefficients(position, w)
    mu, rho, s, sd = position[0], phi / kappa, sigma / np.sqrt(kappa), sigma / np.sqrt(root)
    around = _look_ahead(mu, rho, work, team)
    for half in range(*mine):
        h, shocks, inverse = work[half][X], work[half][SHOCKS], 1 / s
        later, following, coming = shocks[1:], h[1:], work[half][_AHEAD, 1:]
        for t in range(later.size):
            later[t] = (following[t] - mu - rho * (h[t] - mu)) * inverse - w * s * coming[t]
        shocks[0] = 0.0
    position[3] = (work[mine[0]][X, 0] - mu) / sd - w * sd * around
    return w


@kernel
def _through_the_path(
    mu: float, phi: float, rho: float, precision: float, work: Floats, sums: Floats
) -> None:
    """Run one half from its inputs to ``x``, and its density's gradient back to the inputs."""
    tau, square, x, force = work[TAU], work[SQUARE], work[X], work[FORCE]
    score, error, days = work[_SCORE], work[_ERROR], work.shape[1]
    _forwards(work[_INPUT], rho, x)
    next_x, next_error, squares, by_phi = x[1:], error[1:], 0.0, 0.0
    for t in range(days - 1):
        innovation = next_x[t] - phi * x[t]
        next_error[t] = innovation
        squares += innovation * innovation
        by_phi += innovation * x[t]
    error[0] = (1 - phi * phi) * x[0]
    by_mu = 0.0
    for t in range(days):
        rest = 1 / (1 + tau[t] * exp(mu + x[t]))
        slope = 0.5 * (1 - rest) * (square[t] * rest - 1)
        by_mu += slope
        score[t] = slope - precision * error[t]
    by_mu -= (score[0] + precision * error[0]) / 2
    score[0] /= 2
    for t in range(days - 1):
        score[t] += precision * phi * next_error[t]
    _backwards(score, rho, force)
    sums[0], sums[1], sums[2], sums[3] = squares, by_phi, by_mu, force[0]


@kernel
def gradient(position: Floats, w: float, work: Pair, team: Team, pull: Floats) -> float:
    """The gradient of the log density of position and shocks, all but the parameters' prior.

    Writes the position's part to ``pull``, the shocks' part to row ``FORCE`` and h - mu to row
    ``X``. Returns the log density less the likelihood.
    """
    parts, board, mine = team
    phi, sigma, kappa, root = _coefficients(position, w)
    mu, rho, s, sd = position[0], phi / kappa, sigma / np.sqrt(kappa), sigma / np.sqrt(root)
    gain, precision, days = w * s * s, 1 / sigma**2, work[0].shape[1] + work[1].shape[1] - 1
    shift = w * sd * sd * _look_ahead(mu, rho, work, team)
    middle = sd * position[3] + shift
    for half in range(*mine):
        given, shocks, ahead = work[half][_INPUT], work[half][SHOCKS], work[half][_AHEAD]
        for t in range(given.size):
            given[t] = s * shocks[t] + gain * ahead[t]
        given[0] = middle
        _through_the_path(mu, phi, rho, precision, work[half], parts[half])
    pool(parts, board, mine)
    squares = (parts[2, 0] + (1 - phi * phi) * middle**2) * precision
    by_phi = (parts[2, 1] + phi * middle**2) * precision - phi / (1 - phi * phi)
    by_mu, by_middle = parts[2, 2], parts[2, 3]

    # Back through the look ahead.
    for half in range(*mine):
        force, score, x = work[half][FORCE], work[half][_SCORE], work[half][X]
        force[0] = by_middle * kappa / root
        _forwards(force, rho, score)
        later, given, ahead = force[1:], work[half][_INPUT, 1:], work[half][_AHEAD, 1:]
        by_rho, by_s, total = 0.0, 0.0, score[-1] - score[0] / 2
        for t in range(later.size):
            by_rho += later[t] * x[t] + gain * ahead[t] * score[t]
            by_s += later[t] * (given[t] + gain * ahead[t])
            total += score[t]
        force[0] = 0.0
        for t in range(force.size):
            force[t] *= s
        parts[half, 0], parts[half, 1], parts[half, 2] = by_rho, by_s, total
    pool(parts, board, mine)
    by_rho, by_s = parts[2, 0], parts[2, 1] + days - 1

    noise, by_variance = w * sigma**2, (by_middle * (middle + shift) + 1) / 2
    by_kappa = -(0.5 * by_s + by_rho * rho) / kappa - 2 * by_variance / root
    by_phi += by_rho / kappa + 2 * phi * (by_variance + by_kappa * (kappa - 1)) / root
    pull[0] = by_mu - gain * parts[2, 2]
    pull[1] = by_phi * (1 - phi * phi)
    pull[2] = squares - days + by_s + 2 * by_variance
    pull[2] += 2 * noise * (by_variance + by_kappa * kappa) / root
    pull[3] = by_middle * sd
    return -0.5 * (squares + (days - 1) * np.log(kappa) + np.log(root / (1 - phi * phi)))


@kernel
def log_likelihood(work: Floats) -> float:
    """Of the path in one half's row ``X``."""
    h, tau, square, total = work[X], work[TAU], work[SQUARE], 0.0
    for t in range(h.size):
        spread = 1 + tau[t] * exp(h[t])
        total += square[t] / spread + log(spread)
    spread = 1 + tau[0] * exp(h[0])
    return (square[0] / spread + log(spread)) / 4 - total / 2
