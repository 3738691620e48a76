"""Hamiltonian moves of one log variance path with its parameters, in the path's innovations.

The position is ``(mu, atanh phi, log sigma)``. The likelihood is that of
:func:`covzoo.kernels.factors.variance_evidence`. Each function costs O(time) a gradient.
"""

import numpy as np

from covzoo.kernels.compiled import Floats, kernel
from covzoo.kernels.vector_math import exp, log


@kernel
def log_likelihood(h: Floats, tau: Floats, square: Floats) -> float:
    total = 0.0
    for t in range(h.size):
        spread = 1 + tau[t] * exp(h[t])
        total -= 0.5 * (square[t] / spread + log(spread))
    return total


@kernel
def _accumulate(source: Floats, phi: float, target: Floats) -> None:
    """``target[t] = phi target[t - 1] + source[t]``, two days a turn to shorten the chain."""
    last, days = 0.0, source.size
    for pair in range(days // 2):
        first, second = source[2 * pair], source[2 * pair + 1]
        target[2 * pair] = phi * last + first
        last = phi * phi * last + (phi * first + second)
        target[2 * pair + 1] = last
    if days % 2:
        target[days - 1] = phi * last + source[days - 1]


@kernel
def gradient(
    position: Floats, shocks: Floats, tau: Floats, square: Floats, work: Floats
) -> tuple[float, float, float]:
    """The log likelihood's gradient in the position, at fixed innovations ``shocks``.

    ``work`` is (3, time). It is left with ``(h - mu) / sigma`` in row 0 and, in row 1, the gradient
    in the shocks divided by sigma and in reverse order.
    """
    mu, phi, sigma = position[0], np.tanh(position[1]), np.exp(position[2])
    stretch, days = np.cosh(position[1]), shocks.size
    path, adjoint, score = work[0], work[1], work[2]
    opening = shocks[0]
    shocks[0] *= stretch
    _accumulate(shocks, phi, path)
    shocks[0] = opening
    by_mu = by_sigma = 0.0
    for t in range(days):
        odds = tau[t] * exp(mu + sigma * path[t])
        rest = 1 / (1 + odds)
        slope = 0.5 * odds * rest * (square[t] * rest - 1)
        score[np.uint64(days - 1 - t)] = slope
        by_mu += slope
        by_sigma += slope * path[t]
    _accumulate(score, phi, adjoint)
    by_phi = 0.0
    for t in range(days - 1):
        by_phi += adjoint[np.uint64(days - 2 - t)] * path[t]
    by_phi = by_phi / stretch**2 + adjoint[days - 1] * path[0] * phi
    adjoint[days - 1] *= stretch
    return by_mu, sigma * by_phi, sigma * by_sigma


@kernel
def trajectory(
    position: Floats,
    h: Floats,
    tau: Floats,
    square: Floats,
    normals: Floats,
    root: Floats,
    grid: Floats,
    force: Floats,
    size: float,
    steps: int,
) -> tuple[Floats, Floats, float]:
    """Propose a position and path. Returns them and the log ratio, all but the position's prior.

    The innovations' own prior is integrated exactly, as a rotation, so the step size does not
    shrink with the number of days.

    Parameters
    ----------
    normals : (time + 3,)
        The momenta. Overwritten.
    root : (3, 3)
        A square root of the position's inverse mass; a row of zeros holds that parameter fixed.
    grid, force : (3, points)
        The prior's gradient on even grids. It only steers, so it may be rough.
    """
    days = h.size
    position, momentum, own = position.copy(), normals[:days], normals[days:]
    mu, phi, sigma = position[0], np.tanh(position[1]), np.exp(position[2])
    shocks, work, pull = np.empty(days), np.empty((3, days)), np.empty(3)
    shocks[0] = (h[0] - mu) / (sigma * np.cosh(position[1]))
    for t in range(1, days):
        shocks[t] = (h[t] - mu - phi * (h[t - 1] - mu)) / sigma
    before = log_likelihood(h, tau, square) - 0.5 * (_norm(shocks) + _norm(normals))
    cosine, sine, adjoint = np.cos(size), np.sin(size), work[1]
    for step in range(steps + 1):
        pull[0], pull[1], pull[2] = gradient(position, shocks, tau, square, work)
        kick = size if 0 < step < steps else size / 2
        push = kick * np.exp(position[2])
        for t in range(days):
            momentum[t] += push * adjoint[np.uint64(days - 1 - t)]
        for a in range(3):
            pull[a] += _interpolate(grid[a], force[a], position[a])
            for b in range(3):
                own[b] += kick * root[a, b] * pull[a]
        if step < steps:
            for t in range(days):
                u, p = shocks[t], momentum[t]
                shocks[t], momentum[t] = cosine * u + sine * p, cosine * p - sine * u
            for a in range(3):
                for b in range(3):
                    position[a] += size * root[a, b] * own[b]
    path, sigma = work[0].copy(), np.exp(position[2])
    for t in range(days):
        path[t] = position[0] + sigma * path[t]
    after = log_likelihood(path, tau, square) - 0.5 * (_norm(shocks) + _norm(normals))
    return position, path, after - before


@kernel
def information(position: Floats, h: Floats, tau: Floats) -> Floats:
    """The expected information (3, 3) on the position, at fixed innovations."""
    mu, phi = position[0], np.tanh(position[1])
    total, slopes = np.zeros((3, 3)), np.ones(3)
    slopes[1] = (h[0] - mu) * phi
    for t in range(h.size):
        if t > 0:
            slopes[1] = phi * slopes[1] + (1 - phi * phi) * (h[t - 1] - mu)
        slopes[2] = h[t] - mu
        weight = 0.5 * (1 - 1 / (1 + tau[t] * exp(h[t]))) ** 2
        for a in range(3):
            for b in range(3):
                total[a, b] += weight * slopes[a] * slopes[b]
    return total


@kernel
def _norm(x: Floats) -> float:
    total = 0.0
    for i in range(x.size):
        total += x[i] * x[i]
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
