"""Coordinates in which the paths and the factors are nearly independent standard normals.

Each is the deviation from a normal approximation of its posterior, given the parameters, in units
of that approximation's spread. Only the sampler's speed rests on how good the approximation is.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from covzoo.kernels.expressions import ROW, Expression, lift, read, read_all
from covzoo.samplers.factor_sv.statement import Dynamics


class Whitened(NamedTuple):
    """A map and its inverse, with the log Jacobian of the map in each lane."""

    natural: list[Expression]
    standard: list[Expression]
    log_jacobian: Expression


def whiten_factors(
    f: Sequence[Expression],
    standard: Sequence[Expression],
    loadings: Sequence[Sequence[Expression]],
    errors: Sequence[Expression],
    precisions: Sequence[Expression],
) -> Whitened:
    """Were ``errors[r]`` normal around ``loadings[r] @ f``, with these precisions."""
    count, rows = len(f), list(zip(loadings, errors, precisions, strict=True))
    root: dict[tuple[int, int], Expression] = {}
    solved: list[Expression] = []
    log_jacobian = lift(0.0)
    for a in range(count):
        for b in range(a + 1):
            entry = sum((row[a] * row[b]) * weight for row, _, weight in rows)
            entry = lift(entry - sum(root[a, c] * root[b, c] for c in range(b)))
            root[a, b] = entry.sqrt() if a == b else entry / root[b, b]
        pull = sum(row[a] * (weight * error) for row, error, weight in rows)
        solved.append((pull - sum(root[a, b] * solved[b] for b in range(a))) / root[a, a])
        log_jacobian -= root[a, a].log()
    natural: dict[int, Expression] = {}
    for a in reversed(range(count)):
        later = sum(root[b, a] * natural[b] for b in range(a + 1, count))
        natural[a] = (solved[a] + standard[a] - later) / root[a, a]
    inverse = [sum(root[b, a] * f[b] for b in range(a, count)) - solved[a] for a in range(count)]
    return Whitened([natural[a] for a in range(count)], inverse, log_jacobian)


def whiten_paths(
    dynamics: Sequence[Dynamics],
    slopes: Sequence[dict[int, Expression]],
    observed: Sequence[Expression],
    information: Sequence[Expression],
    leverage: Sequence[tuple[Expression, Expression]],
    lanes: int,
) -> Whitened:
    """In the cosine transform, where a stationary process has nearly independent frequencies.

    It reads the rows ``modes`` (the paths), ``u`` (their standard form), ``waves`` (a one in the
    first lane, then the cosine of each lag) and ``shocks_j`` (typical shocks, j days on).

    Parameters
    ----------
    slopes : list of dict
        For each path, how much it adds to each process's log variance.
    observed, information
        Each process's log variance less what no path explains, as the data would have it were
        they normal with this precision.
    leverage
        For the first paths: the correlation with a shock, and the share of that shock that the
        data reveal.
    """
    first, means, precisions = read("waves", 0, ROW), [], []
    for row, (constant, sigma, coefficients) in enumerate(dynamics):
        weights = [lift(1.0), *(-coefficient for coefficient in coefficients)]
        rho, share = leverage[row] if row < len(leverage) else (lift(0.0), lift(0.0))
        variance, total = sigma * sigma * (1 - rho * rho * share), lift(sum(weights))
        # The first day's own law keeps the lowest frequencies finite, even at a unit root.
        power = (
            sum(w * w for w in weights) + (2 * (total * total + 1e-12).sqrt() + 1 / lanes) / lanes
        )
        for lag in range(1, len(weights)):
            overlap = sum(map(Expression.__mul__, weights, weights[lag:]))
            power = power + (2 * overlap) * read("waves", lag, ROW)
        level = constant * total / (total * total + 1e-10) * math.sqrt(lanes)
        pushed = sum(
            (sigma * rho * w) * read(f"shocks_{j}", row, ROW) for j, w in enumerate(weights)
        )
        means.append(level * first + pushed / power)
        precisions.append(power * (1 / variance))

    residuals = list(observed)
    for mean, own in zip(means, slopes, strict=True):
        for process, slope in own.items():
            residuals[process] -= slope * mean
    count, log_jacobian = len(dynamics), lift(0.0)
    modes, standard = read_all("modes", count, ROW), read_all("u", count, ROW)
    natural, inverse, given = list(modes), list(standard), list(residuals)
    # Paths that many processes share come first, and each is drawn given those before it.
    waiting = sorted(range(count), key=lambda row: -len(slopes[row]))
    while waiting:
        row, gains = waiting.pop(0), {}
        for process, slope in slopes[row].items():
            noise = sum(
                slopes[k][process] ** 2 / precisions[k] for k in waiting if process in slopes[k]
            )
            gains[process] = slope / (1 / information[process] + noise)
        precision = precisions[row] + sum(gains[r] * slope for r, slope in slopes[row].items())
        sd = 1 / precision.sqrt()
        gap = sd * (sd * sum(gain * residuals[r] for r, gain in gains.items()) + standard[row])
        known = modes[row] - means[row]
        natural[row] = means[row] + gap
        inverse[row] = known / sd - sd * sum(gain * given[r] for r, gain in gains.items())
        log_jacobian += sd.log()
        for process, slope in slopes[row].items():
            residuals[process] -= slope * gap
            given[process] -= slope * known
    return Whitened(natural, inverse, log_jacobian)
