"""The factors of each day, given all variances, under loadings that change from block to block.

A factor's prior counts as one more series, whose loadings pick out that factor. So ``rows`` is
(block, process, factor), and ``values`` and their precisions ``weights`` are (process, time).
"""

import numpy as np

from covzoo.kernels.compiled import Floats, kernel
from covzoo.kernels.dynamic_factor_sv.paths import UNSEEN
from covzoo.kernels.factors import draw_factors, factor_moments, normals_of, pair_row
from covzoo.kernels.vector_math import add_product


@kernel
def _block(values: Floats, weights: Floats, first: int, days: int) -> tuple[Floats, Floats]:
    weighted, own = np.empty((len(values), days)), np.empty((len(values), days))
    for i in range(len(values)):
        for t in range(days):
            own[i, t] = weights[i, first + t]
            weighted[i, t] = own[i, t] * values[i, first + t]
    return weighted, own


@kernel
def draw(
    rows: Floats, values: Floats, weights: Floats, length: int, normals: Floats, undo: bool
) -> Floats:
    """The factors (factor, time) from their full conditional. O(time * asset * factor^2).

    With ``undo`` it takes the factors, and gives the normals.
    """
    f = np.empty(normals.shape)
    for b in range(len(rows)):
        first = b * length
        noise = normals[:, first : first + length].copy()
        weighted, own = _block(values, weights, first, noise.shape[1])
        given = rows[b], weighted, own, np.zeros(noise.shape), noise
        drawn = normals_of(*given) if undo else draw_factors(*given)
        for a in range(len(f)):
            for t in range(noise.shape[1]):
                f[a, first + t] = drawn[a, t]
    return f


@kernel
def moments(rows: Floats, values: Floats, weights: Floats, length: int) -> Floats:
    """Rows over time: the factors' means, then the lower triangle of their covariance."""
    k, total = rows.shape[2], values.shape[1]
    found = np.empty((k * (k + 3) // 2, total))
    for b in range(len(rows)):
        first, days = b * length, min(length, total - b * length)
        weighted, own = _block(values, weights, first, days)
        _, mean, covariance = factor_moments(rows[b], weighted, own, np.zeros((k, days)))
        for a in range(len(found)):
            row = mean[a] if a < k else covariance[a - k]
            for t in range(days):
                found[a, first + t] = row[t]
    return found


@kernel
def leave_out(
    rows: Floats, i: int, length: int, series: Floats, found: Floats, error: Floats, floor: Floats
) -> Floats:
    """Series i less what the others predict, and that prediction's variance, in its own units.

    ``series`` is (3, time): its values, its weights, and its weights times ``exp(h)``. Returns what
    :func:`revise` needs. O(time * factor^2).
    """
    k, days = rows.shape[2], error.size
    loadings, kept = np.empty((k, days)), np.zeros((k + 2, days))
    for a in range(k):
        for b in range(len(rows)):
            loadings[a, b * length : (b + 1) * length] = rows[b, i, a]
    variance, residual = kept[k], kept[k + 1]
    for a in range(k):
        for b in range(k):
            add_product(kept[a], 1.0, loadings[b], found[k + pair_row(a, b)])
        add_product(variance, 1.0, loadings[a], kept[a])
        add_product(residual, -1.0, loadings[a], found[a])
    for t in range(days):
        residual[t] += series[0, t]
        inverse = 1 / max(1 - series[1, t] * variance[t], 1e-14)
        error[t] = residual[t] * inverse * np.sqrt(series[2, t])
        floor[t] = variance[t] * inverse * series[2, t] if series[2, t] > 0 else UNSEEN
    return kept


@kernel
def revise(found: Floats, kept: Floats, series: Floats, values: Floats, weights: Floats) -> None:
    """Update the moments, after :func:`leave_out`, for that series' new values and weights."""
    k, days = len(kept) - 2, values.size
    step, pull, scaled = np.empty(days), np.empty(days), np.empty(days)
    for t in range(days):
        change = weights[t] - series[1, t]
        inverse = 1 / (1 + change * kept[k, t])
        step[t] = change * inverse
        pull[t] = (change * kept[k + 1, t] + weights[t] * (values[t] - series[0, t])) * inverse
    for a in range(k):
        for t in range(days):
            scaled[t] = step[t] * kept[a, t]
        add_product(found[a], 1.0, pull, kept[a])
        for b in range(a + 1):
            add_product(found[k + pair_row(a, b)], -1.0, scaled, kept[b])
