"""The odds of a jump in each cell, with lambda integrated out. Arrays are (asset, time).

A cell without a jump has a size zeta drawn from its prior, which seldom fits the return, so given
zeta a new jump is seldom found. With ``weight`` above zero, it is zeta's standard score that is
held fixed: in the prior without a jump, and in a normal approximation of its posterior with one
(Carlin and Chib 1995). That counts the return as ``weight`` of an observation. Any value is exact.

``law`` is (asset, 3): the jumps' unit, delta, and nu, which is infinite for normal errors.
"""

import numpy as np

from covzoo.kernels.compiled import Array, Floats, inline, kernel
from covzoo.kernels.vector_math import exp, log


@inline
def _approximation(error: float, precision: float, delta: float) -> tuple[float, float]:
    """Zeta's mean, and its precision over the prior's, from an error in the jumps' unit."""
    error = max(error, -1.0)
    observed = error / (1 + error / 2)  # Nearly log(1 + error).
    gain = 1 + precision * delta * delta
    return delta * delta * (precision * observed - 0.5) / gain, gain


@kernel
def evidence(
    errors: Floats, seen: Floats, h: Floats, q: Array, zeta: Floats, law: Floats, weight: float
) -> tuple[Floats, Floats]:
    """The probability of a jump at even prior odds, and the zeta of each cell if q were to flip."""
    result, flipped = np.empty(errors.shape), np.empty(errors.shape)
    precisions, sizes, narrowing = np.empty((3, errors.shape[1]))
    for i in range(len(errors)):
        unit, delta, nu = law[i, 0], law[i, 1], law[i, 2]
        r, observed, level, jumped, now = errors[i], seen[i], h[i], q[i], zeta[i]
        against, other, centre, inverse = result[i], flipped[i], -delta * delta / 2, 1 / delta
        for t in range(r.size):
            precisions[t] = observed[t] * exp(-level[t])
        for t in range(r.size):
            mean, gain = _approximation(
                r[t] * (1 / unit), weight * unit * unit * precisions[t], delta
            )
            root = np.sqrt(gain)
            score = (now[t] - mean) * root * inverse if jumped[t] else (now[t] - centre) * inverse
            size = mean + score * delta / root
            sizes[t], other[t] = size, centre + delta * score if jumped[t] else size
            narrowing[t] = root
            against[t] = 0.5 * (((size - centre) * inverse) ** 2 - score * score)
        for t in range(r.size):
            sizes[t] = precisions[t] * (r[t] - unit * (exp(sizes[t]) - 1)) ** 2
        if np.isinf(nu):
            for t in range(r.size):
                against[t] += 0.5 * (sizes[t] - precisions[t] * r[t] ** 2)
        else:
            for t in range(r.size):
                against[t] += (
                    0.5 * (nu + 1) * log((nu + sizes[t]) / (nu + precisions[t] * r[t] ** 2))
                )
        for t in range(r.size):
            against[t] = 1 / (1 + narrowing[t] * exp(against[t]))
    return result, flipped


@kernel
def draw_jumps(evidence: Floats, kappa: Floats, uniforms: Floats) -> Array:
    """Jump indicators from :func:`evidence` and each asset's prior probability."""
    q = np.empty(evidence.shape, np.int64)
    for i in range(len(evidence)):
        even, u, target, prior = evidence[i], uniforms[i], q[i], kappa[i]
        for t in range(even.size):
            yes = prior * even[t]
            target[t] = u[t] * (yes + (1 - prior) * (1 - even[t])) < yes
    return q
