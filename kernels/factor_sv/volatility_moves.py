"""Hamiltonian moves of each log variance path with its parameters, one process after another.

They run in the coordinates of :mod:`.whitened`, where a few long steps reach a fresh
draw. Pairs hold the two halves of the days.
"""

from typing import NamedTuple

import numpy as np

from covzoo.kernels.compiled import Array, Floats, kernel
from covzoo.kernels.factor_sv.cross_section import evidence, revise
from covzoo.kernels.factor_sv.meeting import SUMS, pool
from covzoo.kernels.factor_sv.whitened import (
    FORCE,
    MOMENTUM,
    SHOCKS,
    SQUARE,
    TAU,
    Pair,
    Team,
    X,
    dot,
    gradient,
    log_likelihood,
    whiten,
)


class Days(NamedTuple):
    """One half of the days, from the middle outwards. The first six are (process, day)."""

    returns: Floats
    scales: Floats
    weights: Floats
    h: Floats
    reference: Floats
    """A typical path. It must not depend on ``h``."""
    momenta: Floats
    """Standard normal draws."""
    mean: Floats
    covariance: Floats
    kept: Floats
    work: Floats


class Moves(NamedTuple):
    """How each process is to move, and what came of it. The first axis is the process."""

    rows: Floats
    """B above the identity."""
    start: Floats
    """(mu, atanh phi, log sigma)."""
    momenta: Floats
    """Four standard normal draws: for those three, and for the middle day."""
    root: Floats
    """A square root of the inverse mass of the three. A row of zeros holds one fixed."""
    guide: Floats
    """(2, 3, points): even grids, and the prior's gradient on them. It may be rough."""
    size: Floats
    steps: Array
    threshold: Floats
    """A move is taken if its log ratio, with the guide for a prior, is above this."""
    end: Floats
    pull: Floats
    """The gradient at the start."""
    log_ratio: Floats
    """Without the prior of the three."""
    taken: Array


@kernel
def move_in_turn(
    halves: tuple[Days, Days],
    moves: Moves,
    first: int,
    last: int,
    careful: bool,
    board: Floats,
    mine: tuple[int, int],
) -> int:
    """Move the processes from ``first`` up to ``last``, keeping the factors' moments current.

    Returns the first process not moved. If ``careful``, it stops at one whose evidence is lost to
    rounding. Costs O(time * (steps + factor^2)) a process.
    """
    parts, result = np.zeros((3, SUMS)), np.empty((2, 4))
    team, work = (parts, board, mine), (halves[0].work, halves[1].work)
    for j in range(first, last):
        for half in range(*mine):
            days, own = halves[half], work[half]
            series = days.returns[j], days.scales[j], days.weights[j]
            moments = days.mean, days.covariance
            lost = evidence(moves.rows[j], series, moments, days.kept, own[TAU], own[SQUARE])
            _copy(days.h[j], own[X])
            _copy(days.momenta[j], own[MOMENTUM])
            parts[half, 0] = lost
        pool(parts, board, mine)
        if careful and parts[2, 0] > 0:
            return j
        reference = halves[0].reference[j], halves[1].reference[j]
        log_ratio = _trajectory(moves, j, reference, work, team, result)
        guess = _guessed_prior(moves.guide[j], moves.start[j], result[0])
        taken = log_ratio + guess > moves.threshold[j]
        if mine[0] == 0:
            _copy(result[0, :3], moves.end[j])
            _copy(result[1, :3], moves.pull[j])
            moves.log_ratio[j], moves.taken[j] = log_ratio, taken
        if taken:
            for half in range(*mine):
                days = halves[half]
                _copy(days.work[X], days.h[j])
                series = days.returns[j], days.scales[j], days.weights[j]
                revise(days.h[j], series, (days.mean, days.covariance), days.kept)
    return last


@kernel
def _trajectory(
    moves: Moves, j: int, reference: Pair, work: Pair, team: Team, result: Floats
) -> float:
    """Leave the new path in row ``X``, and the new position and first gradient in ``result``.

    A standard normal prior of the shocks is integrated exactly, as a rotation, so that only the
    approximation's error limits the step size. Returns the log ratio.
    """
    mine = team[2]
    root, guide, size, steps = moves.root[j], moves.guide[j], moves.size[j], moves.steps[j]
    position, own, pull = result[0], moves.momenta[j].copy(), np.empty(4)
    _copy(moves.start[j], position)
    w = whiten(position, reference, work, team)
    for half in range(*mine):
        work[half][MOMENTUM, 0] = 0.0
    log_ratio = -_energy(own, work, team)
    cosine, sine = np.cos(size), np.sin(size)
    for step in range(steps + 1):
        density = gradient(position, w, work, team, pull)
        kick = size if 0 < step < steps else size / 2
        for a in range(3):
            pull[a] += _interpolate(guide[0, a], guide[1, a], position[a])
            for b in range(3):
                own[b] += kick * root[a, b] * pull[a]
        if step == 0:
            log_ratio -= density
            _copy(pull, result[1])
        if step == steps:
            log_ratio += density
            cosine, sine = 1.0, 0.0
        else:
            for a in range(3):
                for b in range(3):
                    position[a] += size * root[a, b] * own[b]
        u, p = position[3], own[3] + kick * (pull[3] + position[3])
        position[3], own[3] = cosine * u + sine * p, cosine * p - sine * u
        for half in range(*mine):
            shocks, force, momentum = work[half][SHOCKS], work[half][FORCE], work[half][MOMENTUM]
            for t in range(shocks.size):
                u = shocks[t]
                p = momentum[t] + kick * (force[t] + u)
                shocks[t], momentum[t] = cosine * u + sine * p, cosine * p - sine * u
    for half in range(*mine):
        x, mu = work[half][X], position[0]
        for t in range(x.size):
            x[t] += mu
    return log_ratio + _energy(own, work, team)


@kernel
def _energy(own: Floats, work: Pair, team: Team) -> float:
    """The log likelihood of the path in row ``X``, and the log density of all momenta."""
    parts, board, mine = team
    for half in range(*mine):
        momentum = work[half][MOMENTUM]
        parts[half, 0] = log_likelihood(work[half]) - dot(momentum, momentum) / 2
    pool(parts, board, mine)
    return parts[2, 0] - dot(own, own) / 2


@kernel
def _guessed_prior(guide: Floats, start: Floats, end: Floats) -> float:
    """The change in the log prior, by the midpoint rule on its tabulated gradient."""
    total = 0.0
    for a in range(3):
        width = (end[a] - start[a]) / 4
        for piece in range(4):
            x = start[a] + (piece + 0.5) * width
            total += width * _interpolate(guide[0, a], guide[1, a], x)
    return total


@kernel
def _interpolate(grid: Floats, values: Floats, x: float) -> float:
    place = (x - grid[0]) / (grid[1] - grid[0])
    if not place > 0:
        return values[0]
    if place >= grid.size - 1:
        return values[-1]
    below = int(place)
    return values[below] + (place - below) * (values[below + 1] - values[below])


@kernel
def _copy(source: Floats, target: Floats) -> None:
    for t in range(source.size):
        target[t] = source[t]
