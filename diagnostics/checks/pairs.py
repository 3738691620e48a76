"""The pairs of series whose correlation is checked."""

import numpy as np
import pandas as pd

from covzoo.kernels.compiled import Array, Floats

_SPREAD, _SUSPECTS = 30, 10


def chosen_pairs(y: Floats) -> tuple[Array, int]:
    """Pairs (pair, 2), and how many of the first were chosen without a look at the data.

    Of many, those are spread evenly. The rest are the pairs whose correlation changes most.
    """
    rows, columns = np.triu_indices(y.shape[1], 1)
    if len(rows) <= _SPREAD + _SUSPECTS:
        return np.c_[rows, columns], len(rows)
    spread = (2 * np.arange(_SPREAD) + 1) * len(rows) // (2 * _SPREAD)
    changes = np.nan_to_num(_changes(y)[rows, columns])
    changes[spread] = -1
    chosen = np.r_[spread, np.argsort(-changes)[:_SUSPECTS]]
    return np.c_[rows[chosen], columns[chosen]], _SPREAD


def sums_and_differences(pairs: Array, scale: Floats) -> Floats:
    """Weights (2 * pair, asset): each pair's standardised sum, then each pair's difference."""
    first, second = (np.diag(1 / scale)[side] for side in pairs.T)
    return np.r_[first + second, first - second]


def _changes(y: Floats) -> Floats:
    """The largest change of each correlation between an earlier and a later part, as a score."""
    size = pd.DataFrame(np.abs(y)).rolling(41, center=True, min_periods=1).mean().to_numpy()
    z = np.nan_to_num(y / size).clip(-4, 4)
    parts = np.array([part.T @ part for part in np.array_split(z, 10)]).cumsum(axis=0)
    largest = np.zeros(parts.shape[1:])
    for tenths, before in enumerate(parts[:-1], 1):
        change = np.abs(_fisher(before) - _fisher(parts[-1] - before))
        largest = np.fmax(largest, change * np.sqrt(tenths * (10 - tenths)))
    return largest


def _fisher(products: Floats) -> Floats:
    sd = np.sqrt(np.diag(products))
    return np.arctanh((products / np.outer(sd, sd)).clip(-0.999, 0.999))
