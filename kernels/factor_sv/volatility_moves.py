"""Hamiltonian moves of each log variance path with its parameters, one process after another.

They run in the coordinates of :mod:`.whitened`, where a few long steps reach a fresh draw.
"""

from typing import NamedTuple

import numpy as np

from covzoo.kernels.compiled import Array, Floats, kernel
from covzoo.kernels.factor_sv.cross_section import evidence, revise
from covzoo.kernels.factor_sv.whitened import (
    FORCE,
    MOMENTUM,
    SHOCKS,
    SQUARE,
    TAU,
    X,
    gradient,
    log_likelihood,
    whiten,
)
from covzoo.kernels.path_loops import copy, kinetic_energy


class Days(NamedTuple):
    """The data, the paths and the factors' moments. The first six are (process, time)."""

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
    """Positions of mu, phi and sigma."""
    momenta: Floats
    """Standard normal draws for those three."""
    root: Floats
    """A square root of the inverse mass of the three. A row of zeros holds one fixed."""
    prior_table: Floats
    """(2, 3, points): even grids, and the prior's gradient on them. It may be rough."""
    size: Floats
    steps: Array
    threshold: Floats
    """A move is taken if its log ratio, under the tabulated prior, is above this."""
    candidates: Floats
    """For nu. If there are any, there must be no factors and no scales but zero and one."""
    typical_nu: Floats
    """Zero if there are none."""
    chances: Floats
    """Of the candidates, at the end."""
    end: Floats
    gradient: Floats
    """Of the log density at the start."""
    log_ratio: Floats
    """Without the prior of the three."""
    taken: Array


@kernel
def move_in_turn(days: Days, moves: Moves, first: int, last: int, careful: bool) -> int:
    """Move the processes from ``first`` up to ``last``, keeping the factors' moments current.

    Returns the first process not moved. If ``careful``, it stops at one whose evidence is lost to
    rounding. Costs O(time * (steps + factor^2)) a process.
    """
    work, moments = days.work, (days.mean, days.covariance)
    for j in range(first, last):
        series = days.returns[j], days.scales[j], days.weights[j]
        lost = evidence(moves.rows[j], series, moments, days.kept, work[TAU], work[SQUARE])
        if careful and lost > 0:
            return j
        if moves.typical_nu[j] > 0:
            returns, seen, square = days.returns[j], days.scales[j], work[SQUARE]
            for t in range(square.size):
                square[t] = seen[t] * returns[t] * returns[t]
            copy(seen, work[TAU])
        copy(days.h[j], work[X])
        copy(days.momenta[j], work[MOMENTUM])
        moves.log_ratio[j] = _trajectory(moves, j, days.reference[j], work)
        prior = _prior_change(moves.prior_table[j], moves.start[j], moves.end[j])
        moves.taken[j] = moves.log_ratio[j] + prior > moves.threshold[j]
        if moves.taken[j]:
            copy(work[X], days.h[j])
            revise(days.h[j], series, moments, days.kept)
    return last


@kernel
def _trajectory(moves: Moves, j: int, reference: Floats, work: Floats) -> float:
    """Leave the new path in row ``X``, and fill the process's ``end`` and ``gradient``.

    A standard normal prior of the shocks is integrated exactly, as a rotation, so that only the
    approximation's error limits the step size. Returns the log ratio.
    """
    root, table, size, steps = moves.root[j], moves.prior_table[j], moves.size[j], moves.steps[j]
    position, own, slope = moves.end[j], moves.momenta[j].copy(), np.empty(3)
    x, shocks, force, momentum = work[X], work[SHOCKS], work[FORCE], work[MOMENTUM]
    copy(moves.start[j], position)
    tails = moves.candidates[j], moves.chances[j]
    w = whiten(position, reference, moves.typical_nu[j], work)
    log_ratio = kinetic_energy(own) + kinetic_energy(momentum) - log_likelihood(tails, work)
    cosine, sine = np.cos(size), np.sin(size)
    for step in range(steps + 1):
        density = gradient(position, w, tails, work, slope)
        kick = size if 0 < step < steps else size / 2
        for a in range(3):
            slope[a] += _interpolate(table[0, a], table[1, a], position[a])
            for b in range(3):
                own[b] += kick * root[a, b] * slope[a]
        if step == 0:
            log_ratio -= density
            copy(slope, moves.gradient[j])
        if step == steps:
            log_ratio += density
            cosine, sine = 1.0, 0.0
        else:
            for a in range(3):
                for b in range(3):
                    position[a] += size * root[a, b] * own[b]
        for t in range(shocks.size):
            u = shocks[t]
            p = momentum[t] + kick * (force[t] + u)
            shocks[t], momentum[t] = cosine * u + sine * p, cosine * p - sine * u
    mu = position[0]
    for t in range(x.size):
        x[t] += mu
    return log_ratio + log_likelihood(tails, work) - kinetic_energy(own) - kinetic_energy(momentum)


@kernel
def _prior_change(table: Floats, start: Floats, end: Floats) -> float:
    """The change in the log prior, by the midpoint rule on its tabulated gradient."""
    total = 0.0
    for a in range(3):
        width = (end[a] - start[a]) / 4
        for piece in range(4):
            x = start[a] + (piece + 0.5) * width
            total += width * _interpolate(table[0, a], table[1, a], x)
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
