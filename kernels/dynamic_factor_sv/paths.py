"""Hamiltonian moves of log variance paths with their parameters.

A day's ``error`` is Student-t with variance ``floor + exp(h)``, and ``tail`` is 1 / nu, or zero for
a normal. A day without data has a floor of ``UNSEEN``. A ``position`` is (c, atanh phi, log sigma):
c is the level of an asset's path, and the leverage of a factor's. Leverage needs the factor's shock
z, which a floor leaves uncertain. It is drawn, and keeps its place in its law as the path moves.

Were each day a normal observation ``anchor[t]`` of ``h[t]`` with precision w, then ``x = h - c *
regressor`` would be an AR(1) process around a smoothed mean. The moves run in its innovations::

    ahead[t] = anchor[t] - c * regressor[t] + rho * ahead[t + 1]
    x[t]     = rho * x[t - 1] + s * (shocks[t] + w * s * ahead[t])

The approximation only sets the coordinates: the density is exact. A step costs O(time).
"""

from typing import NamedTuple

import numpy as np

from covzoo.kernels.compiled import Array, Floats, kernel
from covzoo.kernels.path_loops import backwards, copy, forwards, kinetic_energy
from covzoo.kernels.vector_math import exp, log

UNSEEN = 1e100
LOG_SQUARES = np.linspace(-12, 12, 97)
"""Where :attr:`Moves.scores` are given: the logs of squared standard errors."""
_ROWS = 18
_H, _ERROR, _FLOOR, _REGRESSOR, _ANCHOR, _SHOCKS, _MOMENTUM = range(7)
_X, _AHEAD, _INPUT, _SCORE, _FORCE, _Z, _INNOVATION = range(7, 14)
_UNIT, _HIDDEN, _Z_SLOPE, _LOG_SQUARE = range(14, _ROWS)


class Moves(NamedTuple):
    """How each process is to move, and what came of it. The first axis is the process."""

    h: Floats
    """(process, time), like the next four."""
    reference: Floats
    """A typical path. It must not depend on ``h``."""
    noise: Floats
    """Standard normal draws."""
    error: Floats
    floor: Floats
    span: Array
    """The first day with data, and the day after the last. The others are integrated out."""
    tail: Floats
    scores: Floats
    """(process, 2, node): the forces on h of a law other than the t, for falls and then rises.

    Without nodes they are the t's, as ``log_ratio`` always is.
    """
    of_factors: bool
    shock: Floats
    """Of factors, (process, 2, time): the sd of z given the t's scale, and standard normals."""
    start: Floats
    typical: Floats
    """A typical position. It must not depend on ``start``."""
    momenta: Floats
    root: Floats
    """A square root of the position's inverse mass. A row of zeros holds an entry fixed."""
    prior: Floats
    """(2, 3): the means and precisions of a normal that stands in for the prior in the forces."""
    size: Floats
    steps: Array
    """Zero carries the path to the position in ``end``, with its shocks held."""
    new_h: Floats
    end: Floats
    log_ratio: Floats
    """Without the prior of the position."""
    information: Floats
    """w."""


@kernel
def _coefficients(position: Floats, w: float) -> tuple[float, float, float, float]:
    """phi, sigma, the kappa of rho = phi / kappa and s^2 = sigma^2 / kappa, and its root.

    On the first day, kappa - phi^2 takes the place of kappa.
    """
    phi, sigma = np.tanh(position[1]), np.exp(position[2])
    noise = w * sigma * sigma
    root = np.sqrt(((1 - phi) ** 2 + noise) * ((1 + phi) ** 2 + noise))
    return phi, sigma, (1 + phi * phi + noise + root) / 2, root


@kernel
def _look_ahead(c: float, rho: float, work: Floats) -> Floats:
    anchor, regressor, centred = work[_ANCHOR], work[_REGRESSOR], work[_SCORE]
    for t in range(anchor.size):
        centred[t] = anchor[t] - c * regressor[t]
    backwards(centred, rho, work[_AHEAD])
    return work[_AHEAD]


@kernel
def _path(position: Floats, w: float, work: Floats) -> None:
    """From the shocks to x and h."""
    phi, sigma, kappa, _ = _coefficients(position, w)
    c, s, first_s = position[0], sigma / np.sqrt(kappa), sigma / np.sqrt(kappa - phi * phi)
    inputs, shocks, ahead = work[_INPUT], work[_SHOCKS], _look_ahead(c, phi / kappa, work)
    for t in range(inputs.size):
        inputs[t] = s * (shocks[t] + w * s * ahead[t])
    inputs[0] = first_s * (shocks[0] + w * first_s * ahead[0])
    h, x, regressor = work[_H], work[_X], work[_REGRESSOR]
    forwards(inputs, phi / kappa, x)
    for t in range(h.size):
        h[t] = x[t] + c * regressor[t]


@kernel
def _shocks(position: Floats, w: float, work: Floats) -> None:
    """From h to the shocks."""
    phi, sigma, kappa, _ = _coefficients(position, w)
    c, s, first_s = position[0], sigma / np.sqrt(kappa), sigma / np.sqrt(kappa - phi * phi)
    h, x, regressor, rho = work[_H], work[_X], work[_REGRESSOR], phi / kappa
    ahead = _look_ahead(c, rho, work)
    for t in range(h.size):
        x[t] = h[t] - c * regressor[t]
    work[_SHOCKS, 0] = x[0] / first_s - w * first_s * ahead[0]
    later, next_x, next_ahead = work[_SHOCKS, 1:], x[1:], ahead[1:]
    for t in range(later.size):
        later[t] = (next_x[t] - rho * x[t]) * (1 / s) - w * s * next_ahead[t]


@kernel
def _slopes(tail: float, table: Floats, work: Floats) -> None:
    """The likelihood's gradient in h, which goes to row ``_SCORE``."""
    h, error, floor, score = work[_H], work[_ERROR], work[_FLOOR], work[_SCORE]
    if table.size:
        low, per_node = LOG_SQUARES[0], 1 / (LOG_SQUARES[1] - LOG_SQUARES[0])
        for t in range(h.size):
            place = (work[_LOG_SQUARE, t] - h[t] - low) * per_node
            place = min(place, LOG_SQUARES.size - 1.001) if place > 0 else 0.0
            side, node = int(error[t] > 0), int(place)
            found = table[side, node] + (place - node) * (table[side, node + 1] - table[side, node])
            score[t] = 0.0 if floor[t] else found
        return
    for t in range(h.size):
        own, square = exp(h[t]), error[t] * error[t]
        total = own + floor[t]
        spread = (1 - 2 * tail) * total + tail * square
        score[t] = 0.5 * own * ((1 + tail) * square - spread) / (total * spread)


@kernel
def _log_likelihood(tail: float, work: Floats) -> float:
    h, error, floor, total = work[_H], work[_ERROR], work[_FLOOR], 0.0
    for t in range(h.size):
        variance = exp(h[t]) + floor[t]
        square = error[t] * error[t] / variance
        fit = (1 + 1 / tail) * log(1 + square * (tail / (1 - 2 * tail))) if tail > 0 else square
        total += log(variance) + fit
    return -total / 2


@kernel
def _standardise(work: Floats) -> Floats:
    """z, and in row ``_Z_SLOPE`` its derivative in h."""
    h, error, floor, z, slope = work[_H], work[_ERROR], work[_FLOOR], work[_Z], work[_Z_SLOPE]
    unit, hidden = work[_UNIT], work[_HIDDEN]
    for t in range(h.size):
        sd = exp(0.5 * h[t])
        inverse = 1 / (sd * sd + floor[t])
        mean, rest = error[t] * sd * inverse, np.sqrt(floor[t] * inverse) * hidden[t]
        z[t] = unit[t] * (mean + rest)
        slope[t] = unit[t] * (0.5 * mean - sd * sd * inverse * (mean + 0.5 * rest))
    return z


@kernel
def _draw_hidden(position: Floats, normals: Floats, work: Floats) -> None:
    """The place of each z in its law given that day. The next day's h tells of it."""
    leverage, phi, sigma = position[0], np.tanh(position[1]), np.exp(position[2])
    h, floor, unit, hidden = work[_H], work[_FLOOR], work[_UNIT], work[_HIDDEN]
    mean, next_h = _standardise(work), h[1:]
    for t in range(next_h.size):
        c = leverage / sigma * unit[t] * np.sqrt(floor[t] / (floor[t] + exp(h[t])))
        surprise = (next_h[t] - phi * h[t] - leverage * mean[t]) / sigma
        hidden[t] = (c * surprise + np.sqrt(1 + c * c) * normals[t]) / (1 + c * c)


@kernel
def _expand(typical: Floats, tail: float, table: Floats, of_factors: bool, work: Floats) -> float:
    """Set the regressor and the anchor from the typical path in row ``_H``. Returns w."""
    h, floor, anchor, regressor = work[_H], work[_FLOOR], work[_ANCHOR], work[_REGRESSOR]
    total = 0.0
    for t in range(h.size):
        total += (1 + floor[t] * exp(-h[t])) ** -2
    w = total / h.size / (2 + 6 * tail) + 1e-12
    work[_SHOCKS, :], regressor[:] = 0.0, 0.0 if of_factors else 1.0
    # Factors turn into one another, so their typical paths go stale. Fisher scoring renews them.
    for turn in range(3 if of_factors else 1):
        if turn:
            _path(typical, w, work)
        _slopes(tail, table, work)
        for t in range(h.size):
            anchor[t] = h[t] + min(work[_SCORE, t], 8.0) * (1 / w)
        if of_factors:
            forwards(_standardise(work)[:-1], np.tanh(typical[1]), regressor[1:])
    return w


@kernel
def _path_gradient(
    position: Floats, tail: float, table: Floats, of_factors: bool, work: Floats
) -> tuple[float, float, float]:
    """The log density's gradient in h, which goes to row ``_SCORE``.

    Returns the sum of squared standard innovations, and the gradients in c and phi with x held.
    """
    phi, precision = np.tanh(position[1]), np.exp(-2 * position[2])
    level, leverage = (0.0, position[0]) if of_factors else (position[0], 0.0)
    h, score, regressor, innovation = work[_H], work[_SCORE], work[_REGRESSOR], work[_INNOVATION]
    z, first = _standardise(work) if of_factors else work[_Z], h[0] - level
    _slopes(tail, table, work)
    innovation[0] = (1 - phi * phi) * first
    squares, by_phi, by_leverage, total = innovation[0] * first, phi * first * first, 0.0, 0.0
    next_h, following = h[1:], innovation[1:]
    for t in range(next_h.size):
        new = following[t] = next_h[t] - level - phi * (h[t] - level) - leverage * z[t]
        squares += new * new
        by_phi += new * (h[t] - level)
        by_leverage += new * z[t]
        total += new
    z_slope = work[_Z_SLOPE]
    for t in range(next_h.size):
        score[t] += precision * (phi + leverage * z_slope[t]) * following[t]
    by_c = precision * (by_leverage if of_factors else innovation[0] + (1 - phi) * total)
    for t in range(h.size):
        score[t] -= precision * innovation[t]
        by_c += score[t] * regressor[t]
    return squares * precision, by_c, by_phi * precision - phi / (1 - phi * phi)


@kernel
def _gradient(moves: Moves, j: int, position: Floats, work: Floats, by_position: Floats) -> float:
    """Of the log density of position and shocks, but for the position's prior.

    The shocks' part goes to row ``_FORCE``. Returns the log density less the likelihood.
    """
    w, tail, table = moves.information[j], moves.tail[j], moves.scores[j]
    _path(position, w, work)
    squares, by_c, by_phi = _path_gradient(position, tail, table, moves.of_factors, work)
    phi, sigma, kappa, root = _coefficients(position, w)
    rho, first_kappa, days = phi / kappa, kappa - phi * phi, work.shape[1]
    s, first_s = sigma / np.sqrt(kappa), sigma / np.sqrt(first_kappa)
    gain, inputs, x, ahead = w * s * s, work[_INPUT], work[_X], work[_AHEAD]

    # Back to the inputs, then through the look ahead. by_s and by_first_s are in their logs.
    force, score, regressor = work[_FORCE], work[_SCORE], work[_REGRESSOR]
    backwards(score, rho, force)
    by_first_input = force[0]
    by_first_s = by_first_input * (inputs[0] + w * first_s * first_s * ahead[0]) + 1
    force[0] *= kappa / first_kappa
    forwards(force, rho, score)
    next_force, next_input, next_ahead = force[1:], inputs[1:], ahead[1:]
    by_rho, by_s, total = 0.0, days - 1.0, 0.0
    for t in range(days - 1):
        by_rho += next_force[t] * x[t] + gain * next_ahead[t] * score[t]
        by_s += next_force[t] * (next_input[t] + gain * next_ahead[t])
    for t in range(days):
        total += score[t] * regressor[t]
        force[t] *= s
    force[0] = by_first_input * first_s

    by_kappa = -(by_s / 2 + by_rho * rho) / kappa - by_first_s / (2 * first_kappa)
    by_phi += by_rho / kappa + phi * (by_first_s / first_kappa + 2 * by_kappa * (kappa - 1) / root)
    by_position[0] = by_c - gain * total
    by_position[1] = by_phi * (1 - phi * phi)
    by_position[2] = squares - days + by_s + by_first_s + 2 * w * sigma**2 * by_kappa * kappa / root
    return -0.5 * (squares + (days - 1) * np.log(kappa) + np.log(first_kappa / (1 - phi * phi)))


@kernel
def _trajectory(moves: Moves, j: int, work: Floats) -> float:
    """The shocks' standard normal part is integrated exactly, as a rotation."""
    root, prior, size, steps = moves.root[j], moves.prior[j], moves.size[j], moves.steps[j]
    position, own, slope, tail = moves.end[j], moves.momenta[j].copy(), np.empty(3), moves.tail[j]
    shocks, force, momentum, w = work[_SHOCKS], work[_FORCE], work[_MOMENTUM], moves.information[j]
    target = position.copy()
    copy(moves.start[j], position)
    _shocks(position, w, work)
    log_ratio = kinetic_energy(own) + kinetic_energy(momentum) - _log_likelihood(tail, work)
    cosine, sine, carried = np.cos(size), np.sin(size), steps == 0
    if carried:
        steps, size, cosine, sine = 1, 0.0, 1.0, 0.0
    for step in range(steps + 1):
        density = _gradient(moves, j, position, work, slope)
        kick = size if 0 < step < steps else size / 2
        for a in range(3):
            slope[a] += prior[1, a] * (prior[0, a] - position[a])
            for b in range(3):
                own[b] += kick * root[a, b] * slope[a]
        if step == 0:
            log_ratio -= density
        if step == steps:
            log_ratio += density
            cosine, sine = 1.0, 0.0
        elif carried:
            copy(target, position)
        else:
            for a in range(3):
                for b in range(3):
                    position[a] += size * root[a, b] * own[b]
        for t in range(shocks.size):
            u = shocks[t]
            p = momentum[t] + kick * (force[t] + u)
            shocks[t], momentum[t] = cosine * u + sine * p, cosine * p - sine * u
    log_ratio += _log_likelihood(tail, work)
    return log_ratio - kinetic_energy(own) - kinetic_energy(momentum)


@kernel
def propose(moves: Moves, first: int, last: int) -> None:
    """Fill the last four fields for the processes from ``first`` up to ``last``."""
    for j in range(first, last):
        begin, stop = moves.span[j]
        work, new, noise = np.zeros((_ROWS, stop - begin)), moves.new_h[j], moves.noise[j]
        copy(moves.error[j, begin:stop], work[_ERROR])
        copy(moves.floor[j, begin:stop], work[_FLOOR])
        copy(noise[begin:stop], work[_MOMENTUM])
        copy(moves.reference[j, begin:stop], work[_H])
        if moves.of_factors:
            copy(moves.shock[j, 0], work[_UNIT])
        tail, table = moves.tail[j], moves.scores[j]
        for t in range(stop - begin if table.size else 0):
            work[_LOG_SQUARE, t] = log(work[_ERROR, t] ** 2 + 1e-300)
        moves.information[j] = _expand(moves.typical[j], tail, table, moves.of_factors, work)
        copy(moves.h[j, begin:stop], work[_H])
        if moves.of_factors:
            _draw_hidden(moves.start[j], moves.shock[j, 1], work)
        moves.log_ratio[j] = _trajectory(moves, j, work)
        copy(work[_H], new[begin:stop])
        # A stationary AR(1) process looks the same backwards.
        level, phi, sigma = moves.end[j, 0], np.tanh(moves.end[j, 1]), np.exp(moves.end[j, 2])
        for t in range(begin - 1, -1, -1):
            new[t] = level + phi * (new[t + 1] - level) + sigma * noise[t]
        for t in range(stop, new.size):
            new[t] = level + phi * (new[t - 1] - level) + sigma * noise[t]


@kernel
def decayed_sums(x: Floats, phi: Floats) -> Floats:
    """For each row, the sum over earlier days s of ``phi^(t - 1 - s) x[s]``."""
    sums = np.zeros(x.shape)
    for j in range(len(x)):
        forwards(x[j, :-1], phi[j], sums[j, 1:])
    return sums


@kernel
def tail_fit(squares: Floats, scale: Floats) -> Floats:
    """For each row, the sum of ``log(1 + scale * squares)``."""
    sums = np.empty(len(squares))
    for j in range(len(squares)):
        total, row, factor = 0.0, squares[j], scale[j]
        for t in range(row.size):
            total += log(1 + factor * row[t])
        sums[j] = total
    return sums
