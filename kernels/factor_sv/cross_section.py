"""What the data say of one process's variances v, with the factors integrated out.

Day t's log likelihood is ``-(square / (1 + tau v) + log(1 + tau v)) / 2``. A factor's prior counts
as one more series, whose returns are zero and whose loadings pick out that factor, so a process's
``row`` is from B above the identity. ``weights`` is ``scales / v``, and ``mean`` and ``covariance``
are from :func:`.factors.factor_moments`. Taking one process out of them, or changing
its variances, is a rank-one update: O(time * factor^2).
"""

from covzoo.kernels.compiled import Floats, kernel
from covzoo.kernels.factors import pair_row
from covzoo.kernels.vector_math import add_product, exp

KEPT_ROWS = 4
"""``kept`` has this many rows more than there are factors."""
_VARIANCE, _ERROR, _STEP, _SCALED = range(KEPT_ROWS)


@kernel
def evidence(
    row: Floats,
    series: tuple[Floats, Floats, Floats],
    moments: tuple[Floats, Floats],
    kept: Floats,
    tau: Floats,
    square: Floats,
) -> int:
    """Fill ``tau`` and ``square`` from a process's returns, scales and weights.

    ``kept`` then holds what :func:`revise` needs. Returns the number of days on which this process
    so dominates the others that the subtraction lost more than six digits.
    """
    (returns, scales, weights), (mean, covariance) = series, moments
    variance, error, days, k = kept[_VARIANCE], kept[_ERROR], tau.size, row.size
    for t in range(days):
        variance[t], error[t] = 1e-150, returns[t]
    for a in range(k):
        gain, centre, loading = kept[KEPT_ROWS + a], mean[a], row[a]
        gain[:] = 0.0
        for b in range(0, k, 2):
            c = min(b + 1, k - 1)
            one, other = covariance[pair_row(a, b)], covariance[pair_row(a, c)]
            first, second = row[b], row[c] if c > b else 0.0
            if first != 0 or second != 0:
                for t in range(days):
                    gain[t] += first * one[t] + second * other[t]
        for t in range(days):
            variance[t] += loading * gain[t]
            error[t] -= loading * centre[t]
    doubtful = 0
    for t in range(days):
        others = 1 - weights[t] * variance[t]
        doubtful += others < 1e-6
        product = others * variance[t] * scales[t]
        inverse = 1 / product if product > 0 else 0.0
        tau[t], square[t] = others * others * inverse, error[t] * error[t] * scales[t] * inverse
    return doubtful


@kernel
def revise(
    h: Floats, series: tuple[Floats, Floats, Floats], moments: tuple[Floats, Floats], kept: Floats
) -> None:
    """Update the weights and the moments, after :func:`evidence`, for that process's new path."""
    (_, scales, weights), (mean, covariance) = series, moments
    step, scaled, variance, error = kept[_STEP], kept[_SCALED], kept[_VARIANCE], kept[_ERROR]
    for t in range(h.size):
        weight = scales[t] * exp(-h[t])
        change = weight - weights[t]
        step[t], weights[t] = change / (1 + change * variance[t]), weight
    for a in range(len(mean)):
        gain, centre = kept[KEPT_ROWS + a], mean[a]
        for t in range(h.size):
            scaled[t] = step[t] * gain[t]
            centre[t] += scaled[t] * error[t]
        for b in range(a + 1):
            add_product(covariance[pair_row(a, b)], -1.0, scaled, kept[KEPT_ROWS + b])
