"""What every particle filter does with its weights."""

import numpy as np

from covzoo.kernels.compiled import Array, Floats, kernel


def mean_weight(log_weights: Floats) -> tuple[float, Floats]:
    """The log of the mean weight, and the weights over their largest."""
    top = log_weights.max()
    if not np.isfinite(top):
        return -np.inf, np.ones(len(log_weights))
    weights = np.exp(log_weights - top)
    return float(top + np.log(weights.mean())), weights


@kernel
def systematic(weights: Floats, level: float, count: int) -> Array:
    """``count`` sorted indices, drawn in proportion to ``weights`` with one uniform ``level``."""
    chosen, total = np.empty(count, np.int64), 0.0
    for n in range(len(weights)):
        total += weights[n]
    source, reached = 0, weights[0]
    for n in range(count):
        while reached <= (n + level) * total / count and source < len(weights) - 1:
            source += 1
            reached += weights[source]
        chosen[n] = source
    return chosen
