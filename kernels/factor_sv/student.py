"""One series' Student-t likelihood, summed over a few candidates for its degrees of freedom.

``candidates`` is (3, candidate): nu; the scale that divides the squared standard errors ``x``; and
the log of the prior weight times the density's constants. Costs are O(time * candidate).
"""

import math

import numpy as np

from covzoo.kernels.compiled import Floats, kernel

_NEGLIGIBLE = 1e-3  # A candidate this unlikely is left out of the slopes, which only steer.
_DAYS_PER_LOG = 512


@kernel
def _sum_of_logs(x: Floats, slope: float) -> float:
    """Of ``1 + slope * x``, as the log of their product unless that overflows."""
    total = 0.0
    for first in range(0, x.size, _DAYS_PER_LOG):
        piece, product = x[first : first + _DAYS_PER_LOG], 1.0
        for t in range(piece.size):
            product *= 1 + slope * piece[t]
        if product < np.inf:
            total += np.log(product)
        else:
            for t in range(piece.size):
                total += np.log1p(slope * piece[t])
    return total


@kernel
def weigh_candidates(x: Floats, candidates: Floats, chances: Floats) -> float:
    """Fill each candidate's posterior chance, and return the log of the summed likelihood."""
    top, total = -np.inf, 0.0
    for k in range(chances.size):
        chances[k] = candidates[2, k]
        if chances[k] > -np.inf:
            chances[k] -= (candidates[0, k] + 1) / 2 * _sum_of_logs(x, 1 / candidates[1, k])
        top = max(top, chances[k])
    for k in range(chances.size):
        chances[k] = np.exp(chances[k] - top)
        total += chances[k]
    for k in range(chances.size):
        chances[k] /= total
    return top + np.log(total)


@kernel
def weigh_series(x: Floats, candidates: Floats) -> tuple[Floats, Floats]:
    """:func:`weigh_candidates` for each row of ``x``. Returns the likelihoods and the chances."""
    totals, chances = np.empty(len(x)), np.empty((len(x), candidates.shape[2]))
    for i in range(len(x)):
        totals[i] = weigh_candidates(x[i], candidates[i], chances[i])
    return totals, chances


@kernel
def excess_over_mean(x: Floats, counts: Floats, candidates: Floats, nu: Floats) -> float:
    """Fill each row's harmonic posterior mean of ``nu``. Its candidates' scales must be their nu.

    Returns the log of the summed likelihoods, less that of the likelihoods at those means.
    """
    total, chances = 0.0, np.empty(candidates.shape[2])
    for i in range(len(x)):
        total, inverse = total + weigh_candidates(x[i], candidates[i], chances), 0.0
        for k in range(chances.size):
            inverse += chances[k] / candidates[i, 0, k]
        nu[i], half = 1 / inverse, 0.5 / inverse
        total -= counts[i] * (math.lgamma(half + 0.5) - math.lgamma(half) + np.log(inverse) / 2)
        total += (half + 0.5) * _sum_of_logs(x[i], inverse)
    return total


@kernel
def add_slopes(x: Floats, candidates: Floats, chances: Floats, slopes: Floats) -> None:
    """Add the derivative of that log likelihood in each day's log variance."""
    for k in range(chances.size):
        if chances[k] > _NEGLIGIBLE:
            weight, scale = chances[k] * (candidates[0, k] + 1) / 2, candidates[1, k]
            for t in range(x.size):
                slopes[t] += weight * x[t] / (scale + x[t])
