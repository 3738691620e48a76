"""What the data say of one process's variances v, with the factors integrated out.

Day t's log likelihood is ``-(square / (1 + tau v) + log(1 + tau v)) / 2``. A factor's prior counts
as one more series, whose returns are zero and whose loadings pick out that factor, so ``rows``
(process, factor) is B above the identity, and ``returns`` and ``scales`` are (process, time).
``mean`` and ``covariance`` are from :func:`covzoo.kernels.factors.factor_moments`. Taking one
process out of them, or changing its variances, is a rank-one update: O(time * factor^2).
"""

from covzoo.kernels.compiled import Floats, kernel
from covzoo.kernels.factors import add_product, pair_row
from covzoo.kernels.vector_math import exp

WORK_ROWS = 4
"""``work`` has this many rows more than there are factors."""
_TAU, _SQUARE, _VARIANCE, _ERROR = range(WORK_ROWS)


@kernel
def evidence(
    row: Floats,
    returns: Floats,
    scales: Floats,
    h: Floats,
    mean: Floats,
    covariance: Floats,
    work: Floats,
) -> int:
    """Put tau and square in the first rows of ``work``, and keep the rest for :func:`revise`.

    ``h`` is the path that went into the moments. Returns the number of days on which this process
    so dominates the others that the subtraction lost more than six digits.
    """
    tau, square, variance, error = work[_TAU], work[_SQUARE], work[_VARIANCE], work[_ERROR]
    for t in range(h.size):
        variance[t], error[t] = 1e-150, returns[t]
    for a in range(row.size):
        gain, centre, loading = work[WORK_ROWS + a], mean[a], row[a]
        gain[:] = 0.0
        for b in range(row.size):
            entry, weight = covariance[pair_row(a, b)], row[b]
            if weight != 0:
                for t in range(h.size):
                    gain[t] += weight * entry[t]
        for t in range(h.size):
            variance[t] += loading * gain[t]
            error[t] -= loading * centre[t]
    doubtful = 0
    for t in range(h.size):
        others = 1 - scales[t] * exp(-h[t]) * variance[t]
        doubtful += others < 1e-6
        inverse = 1 / (others * variance[t] * scales[t]) if scales[t] > 0 else 0.0
        tau[t], square[t] = others * others * inverse, error[t] * error[t] * scales[t] * inverse
    return doubtful


@kernel
def revise(
    scales: Floats, old: Floats, new: Floats, mean: Floats, covariance: Floats, work: Floats
) -> None:
    """Update the moments, after :func:`evidence`, for that process's new path."""
    step, scaled, variance, error = work[_TAU], work[_SQUARE], work[_VARIANCE], work[_ERROR]
    for t in range(old.size):
        change = scales[t] * (exp(-new[t]) - exp(-old[t]))
        step[t] = change / (1 + change * variance[t])
    for a in range(len(mean)):
        gain = work[WORK_ROWS + a]
        for t in range(old.size):
            scaled[t] = step[t] * gain[t]
        add_product(mean[a], 1.0, scaled, error)
        for b in range(a + 1):
            add_product(covariance[pair_row(a, b)], -1.0, scaled, work[WORK_ROWS + b])
