"""A pool's weights, day by day."""

import numpy as np
from scipy.special import logsumexp

from covzoo.kernels.compiled import Floats

# Of each weight's equal share, so that a member that has long been poor can come back.
_LEAST = 0.01


def learned(first: Floats, seen: int, densities: Floats, memory: int) -> Floats:
    """The weights on the eve of each day, and after the last: (day + 1, member).

    ``first`` are those after ``seen`` days, and ``densities`` (day, member) are logs. A day on
    which a member has no density teaches nothing.
    """
    path = np.empty((len(densities) + 1, len(first)))
    path[0] = first
    for day, (weights, logs) in enumerate(zip(path, densities, strict=False)):
        if np.isnan(logs).any() or not np.isfinite(logs.max()):
            path[day + 1] = weights
            continue
        shares = weights * np.exp(logs - logs.max())
        shares = (1 - _LEAST) * shares / shares.sum() + _LEAST / len(first)
        path[day + 1] = weights + (shares - weights) / min(seen + day + 2, memory)
    return path


def mixed(weights: Floats, densities: Floats) -> Floats:
    """The log density of the mixture, from the members' along the last axis."""
    return logsumexp(densities + np.log(weights), axis=-1)
