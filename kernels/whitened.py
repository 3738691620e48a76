"""A Hamiltonian move of one log variance path together with its parameters.

The position is ``(mu, atanh phi, log sigma)``, and the likelihood is that of
:mod:`covzoo.kernels.cross_section`. Were each day a normal observation ``anchor[t]`` of ``h[t]``
with precision ``w``, the path's posterior would be an AR(1) process around a smoothed mean. The
move runs in that process's innovations, ``shocks``::

    ahead[t] = anchor[t] - mu + rho * ahead[t + 1]
    x[t]     = rho * x[t - 1] + s * (shocks[t] + w * s * ahead[t]),        h = mu + x

with rho and s functions of the position. The shocks are then nearly standard normal and nearly
independent of the position, so a few long steps reach a fresh draw. The approximation only sets
the coordinates: the density is exact. Each gradient costs O(time).
"""

import numpy as np

from covzoo.kernels.compiled import Floats, kernel
from covzoo.kernels.vector_math import exp, fused, log

WORK_ROWS = 8
_X, _FORCE, _AHEAD, _INPUT, _SCORE, _ERROR, _ANCHOR, _SHOCKS = range(WORK_ROWS)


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
def _dot(left: Floats, right: Floats) -> float:
    """Over the length of ``left``."""
    total = 0.0
    for t in range(left.size):
        total += left[t] * right[t]
    return total


@kernel
def _coefficients(position: Floats, w: float) -> tuple[float, float, float, float, float]:
    """phi, sigma, the root kappa that gives rho = phi / kappa, s, and the first day's stretch."""
    phi, sigma = np.tanh(position[1]), np.exp(position[2])
    noise = w * sigma * sigma
    root = np.sqrt(((1 - phi) ** 2 + noise) * ((1 + phi) ** 2 + noise))
    kappa = (1 + phi * phi + noise + root) / 2
    return phi, sigma, kappa, sigma / np.sqrt(kappa), np.sqrt(kappa / (kappa - phi * phi))


@kernel
def _look_ahead(mu: float, rho: float, work: Floats) -> None:
    anchor, centred = work[_ANCHOR], work[_SCORE]
    for t in range(anchor.size):
        centred[t] = anchor[t] - mu
    _backwards(centred, rho, work[_AHEAD])


@kernel
def whiten(
    position: Floats, h: Floats, reference: Floats, tau: Floats, square: Floats, work: Floats
) -> float:
    """Expand the likelihood around ``reference``, put the shocks of ``h`` in ``work``; return w."""
    anchor, shocks, ahead, days = work[_ANCHOR], work[_SHOCKS], work[_AHEAD], h.size
    total = 0.0
    for t in range(days):
        rest = 1 / (1 + tau[t] * exp(reference[t]))
        anchor[t] = 0.5 * (1 - rest) * (square[t] * rest - 1)
        total += (1 - rest) ** 2
    w = 0.5 * total / days + 1e-12
    spread = 1 / w
    for t in range(days):
        anchor[t] = reference[t] + anchor[t] * spread
    phi, _, kappa, s, stretch = _coefficients(position, w)
    mu, rho, inverse = position[0], phi / kappa, 1 / s
    _look_ahead(mu, rho, work)
    shocks[0] = (h[0] - mu) / (s * stretch) - w * s * stretch * ahead[0]
    later, following, coming = shocks[1:], h[1:], ahead[1:]
    for t in range(days - 1):
        later[t] = (following[t] - mu - rho * (h[t] - mu)) * inverse - w * s * coming[t]
    return w


@kernel
def gradient(
    position: Floats, w: float, tau: Floats, square: Floats, work: Floats, pull: Floats
) -> float:
    """The gradient of the log density of position and shocks, all but the position's prior.

    Writes the position's part to ``pull``, and the shocks' part and ``x`` to ``work``. Returns the
    log density less the likelihood.
    """
    phi, sigma, kappa, s, stretch = _coefficients(position, w)
    mu, rho, gain, precision, days = position[0], phi / kappa, w * s * s, 1 / sigma**2, tau.size
    x, force, ahead, given = work[_X], work[_FORCE], work[_AHEAD], work[_INPUT]
    score, error, shocks = work[_SCORE], work[_ERROR], work[_SHOCKS]
    _look_ahead(mu, rho, work)
    for t in range(days):
        given[t] = s * shocks[t] + gain * ahead[t]
    given[0] = stretch * (s * shocks[0] + gain * stretch * ahead[0])
    _forwards(given, rho, x)

    next_x, next_error, squares, by_phi = x[1:], error[1:], 0.0, 0.0
    for t in range(days - 1):
        innovation = next_x[t] - phi * x[t]
        next_error[t] = innovation
        squares += innovation * innovation
        by_phi += innovation * x[t]
    error[0] = (1 - phi * phi) * x[0]
    squares = (squares + error[0] * x[0]) * precision
    by_phi = (by_phi + phi * x[0] ** 2) * precision - phi / (1 - phi * phi)
    by_mu = 0.0
    for t in range(days):
        rest = 1 / (1 + tau[t] * exp(mu + x[t]))
        slope = 0.5 * (1 - rest) * (square[t] * rest - 1)
        by_mu += slope
        score[t] = slope - precision * error[t]
    for t in range(days - 1):
        score[t] += precision * phi * next_error[t]

    # Back through the two recursions.
    _backwards(score, rho, force)
    by_rho = _dot(force[1:], x)
    extra = gain * (stretch**2 - 1) * force[0] * ahead[0]
    by_s = _dot(force, given) + gain * _dot(force, ahead) + extra + days
    by_stretch = force[0] * (given[0] + gain * stretch**2 * ahead[0]) + 1
    force[0] *= stretch**2
    _forwards(force, rho, score)
    force[0] /= stretch
    by_rho += gain * _dot(ahead[1:], score)
    total = 0.0
    for t in range(days):
        total += score[t]
        force[t] *= s

    gap = kappa - phi * phi
    by_kappa = (0.5 * (by_stretch - by_s) - by_rho * rho) / kappa - 0.5 * by_stretch / gap
    by_kappa *= 2 / (2 * kappa - (1 + phi * phi + w * sigma**2))
    by_phi += by_rho / kappa + by_stretch * phi / gap + by_kappa * phi * (kappa - 1)
    pull[0] = by_mu - gain * total
    pull[1] = by_phi * (1 - phi * phi)
    pull[2] = squares - days + by_s + by_kappa * kappa * w * sigma**2
    return np.log(stretch) - 0.5 * (squares + days * np.log(kappa) - np.log(1 - phi * phi))


@kernel
def log_likelihood(h: Floats, tau: Floats, square: Floats) -> float:
    total = 0.0
    for t in range(h.size):
        spread = 1 + tau[t] * exp(h[t])
        total += square[t] / spread + log(spread)
    return -0.5 * total


@kernel
def trajectory(
    parameters: Floats,
    h: Floats,
    evidence: Floats,
    momenta: Floats,
    reference: Floats,
    root: Floats,
    guide: Floats,
    size: float,
    steps: int,
    work: Floats,
) -> tuple[Floats, Floats, float]:
    """Propose new ``parameters`` (mu, phi, sigma) and a new path.

    A standard normal prior of the shocks is integrated exactly, as a rotation, so that only the
    approximation's error limits the step size.

    Parameters
    ----------
    reference : (time,)
        A typical path. It must not depend on ``h``.
    evidence : (2, time)
        tau and square.
    momenta : (time + 3,)
        Standard normal draws. Overwritten.
    root : (3, 3)
        A square root of the position's inverse mass. A row of zeros holds that parameter fixed.
    guide : (2, 3, points)
        Even grids, and the prior's gradient on them. It only steers, so it may be rough.

    Returns
    -------
    result : (2, 3)
        The proposed parameters, and the gradient in the position at the start.
    path : (time,)
    log_ratio : float
        All but the parameters' prior.
    """
    tau, square, days = evidence[0], evidence[1], h.size
    position = np.empty(3)
    position[0], position[1] = parameters[0], np.arctanh(parameters[1])
    position[2] = np.log(parameters[2])
    w = whiten(position, h, reference, tau, square, work)
    shocks, force, momentum, own = work[_SHOCKS], work[_FORCE], momenta[:days], momenta[days:]
    result, pull = np.empty((2, 3)), np.empty(3)
    moved, cosine, sine = result[0], np.cos(size), np.sin(size)
    for a in range(3):
        moved[a] = position[a]
    log_ratio = 0.5 * _dot(momenta, momenta) - log_likelihood(h, tau, square)
    for step in range(steps + 1):
        density = gradient(moved, w, tau, square, work, pull)
        kick = size if 0 < step < steps else size / 2
        for a in range(3):
            pull[a] += _interpolate(guide[0, a], guide[1, a], moved[a])
            for b in range(3):
                own[b] += kick * root[a, b] * pull[a]
        if step == 0:
            log_ratio -= density
            for a in range(3):
                result[1, a] = pull[a]
        if step == steps:
            log_ratio += density
            cosine, sine = 1.0, 0.0
        else:
            for a in range(3):
                for b in range(3):
                    moved[a] += size * root[a, b] * own[b]
        for t in range(days):
            u = shocks[t]
            p = momentum[t] + kick * (force[t] + u)
            shocks[t], momentum[t] = cosine * u + sine * p, cosine * p - sine * u
    x, path, mu = work[_X], np.empty(days), moved[0]
    for t in range(days):
        path[t] = mu + x[t]
    log_ratio += log_likelihood(path, tau, square) - 0.5 * _dot(momenta, momenta)
    # A parameter that is held fixed must come back to the last digit.
    phi = np.tanh(moved[1]) if moved[1] != position[1] else parameters[1]
    sigma = np.exp(moved[2]) if moved[2] != position[2] else parameters[2]
    moved[1], moved[2] = phi, sigma
    jacobian = (1 - phi * phi) * sigma / ((1 - parameters[1] ** 2) * parameters[2])
    return result, path, log_ratio + np.log(jacobian)


@kernel
def _interpolate(grid: Floats, values: Floats, x: float) -> float:
    place = (x - grid[0]) / (grid[1] - grid[0])
    if not place > 0:
        return values[0]
    if place >= grid.size - 1:
        return values[-1]
    below = int(place)
    return values[below] + (place - below) * (values[below + 1] - values[below])
