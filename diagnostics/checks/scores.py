"""Tests on normal scores (time, column), which under the model are independent over time.

Columns may depend on one another in any way, and NaN marks a missing day.
"""

from typing import NamedTuple

import numpy as np
from scipy import signal, stats
from scipy.special import ndtr, ndtri

from covzoo.kernels.compiled import Array, Floats

FEWEST_DAYS = 30
_MEAN_SIZE = np.sqrt(2 / np.pi)
# Beyond this many standard deviations a day counts no more, so that none decides a test alone.
_CAP = 3.0
_BLOCK, _TRIM = 20, 0.05


class Scores(NamedTuple):
    """One test of each column.

    Attributes
    ----------
    z : (column,)
        Standard normal under the model, or nearly so.
    size : (column,)
        The effect, which has the sign of ``z`` and does not grow with the days.
    pooled : float
        Like ``z``, for all columns together.
    """

    z: Floats
    size: Floats
    pooled: float


def normal_scores(pit: Floats, signed: bool) -> Floats:
    """Standard normal; or, for a variance, which has no sign, like such a number's size."""
    z = ndtri(pit if signed else (1 + pit) / 2).clip(-8, 8)
    return np.where(np.isfinite(z).sum(axis=0) >= FEWEST_DAYS, z, np.nan)


def level(z: Floats, ratio: Floats) -> Scores:
    """Whether the mean square is one. The size is the log of ``ratio``, the variances' own."""
    square = _mean(z * z)
    terms = _centred(z * z / square)
    dof = 2 * _count(z) / np.maximum(_long_run_variance(terms), 2)
    # Wilson and Hilferty's (1931) cube root of a chi-square.
    score = (np.cbrt(square) - 1 + 2 / (9 * dof)) * np.sqrt(4.5 * dof)
    return Scores(score, np.log(ratio), _pooled(score, terms))


def tails(z: Floats) -> Scores:
    """Geary's ratio in the form of Bonett and Seier (2002). The size is like excess kurtosis."""
    z = z / np.sqrt(_mean(z * z))
    excess = -13.29 * np.log(_mean(np.abs(z)) / _MEAN_SIZE)
    score = np.sqrt(_count(z) + 2) * excess / 3.54
    return Scores(score, excess, _pooled(score, _centred(z * z / 2 - np.abs(z) / _MEAN_SIZE)))


def sizes(z: Floats) -> Floats:
    return np.minimum(np.abs(z), _CAP)


def clustering(x: Floats) -> Scores:
    """The correlation of ``x`` with its own past week and past two months."""
    x = _centred(x)
    return _correlation(x, _past(x, 0.75) + _past(x, 0.97))


def asymmetry(z: Floats) -> Scores:
    """The correlation of a day's size with the falls of the past two weeks."""
    return _correlation(_centred(sizes(z)), _past(_centred(-z.clip(-_CAP, _CAP)), 0.9))


def correlation_misses(of_sum: Floats, of_difference: Floats) -> Floats:
    """For each pair and day, a noisy measure of its correlation less the forecast's.

    The scores are of the sum and the difference of the two standardised returns. The unit is about
    that of Fisher's z.
    """
    return (sizes(of_sum) - sizes(of_difference)) / _MEAN_SIZE


def shift(x: Floats) -> Scores:
    """Whether the mean is zero."""
    terms = _centred(x)
    score = _mean(x) * np.sqrt(_count(x) / _long_run_variance(terms))
    return Scores(score, _mean(x), _pooled(score, terms))


def step(x: Floats) -> tuple[Floats, Floats, Array]:
    """The likeliest change of each column's mean: its score, its size and its first day.

    The score allows for the search over days, by the bound of Miller and Siegmund (1982).
    """
    terms, days, weight = _centred(x), _count(x), _weights_of_splits(x)
    change = -terms.cumsum(axis=0) / weight
    found = np.nan_to_num(np.abs(terms.cumsum(axis=0)) / np.sqrt(weight))
    last = found.argmax(axis=0)
    chance = _chance_of_peak(found.max(axis=0) ** 2 * days / np.square(terms).sum(axis=0), 1)
    return -ndtri(chance), change[last, np.arange(len(last))], last + 1


def steps(x: Floats) -> Scores:
    """:func:`step` of each column. Pooled, of their mean or of all on one day, each its own way."""
    z, size, _ = step(np.c_[x, mean := _mean(x.T)])
    basis, lengths, _ = np.linalg.svd(_centred(x), full_matrices=False)
    basis = basis[:, lengths > 1e-6 * lengths[0]]
    # Each column's sum keeps the spread of its own days, so this needs nearly all on all days.
    squares = np.square(basis.cumsum(axis=0)).sum(axis=1) / _weights_of_splits(mean)
    whole = basis.size and np.isfinite(x).sum(axis=0).min() >= 0.9 * _count(mean)
    together = _chance_of_peak(_count(mean) * squares.max(), basis.shape[1]) if whole else 0.5
    pooled = -ndtri(min(2 * np.fmin(ndtr(-z[-1]), together), 0.5))
    return Scores(z[:-1], np.abs(size[:-1]), float(pooled))


def _weights_of_splits(x: Floats) -> Floats:
    """The variance of the running sum of centred terms of variance one; infinite near the ends."""
    days = _count(x)
    share = np.isfinite(x).cumsum(axis=0) / days
    inside = np.minimum(share, 1 - share) >= np.maximum(_TRIM, 10 / days)
    return np.where(inside, days * share * (1 - share), np.inf)


def _chance_of_peak(square: Floats, dof: int) -> Floats:
    """That the largest chi-square over all splits is this large."""
    square = np.maximum(square, dof + 1.25)
    crossings = (square - dof) * 2 * np.log(1 / _TRIM - 1) + 4
    return (stats.chi2.pdf(square, dof) * crossings).clip(1e-300, 0.5)


def without_step(x: Floats) -> Floats:
    """Each column less its mean before and after its likeliest change."""
    later = np.arange(len(x))[:, None] >= step(x)[2]
    return x - np.where(later, *(_mean(np.where(part, x, np.nan)) for part in (later, ~later)))


def _count(x: Floats) -> Floats:
    count = np.isfinite(x).sum(axis=0)
    return np.where(count > 0, count, np.nan)


def _mean(x: Floats) -> Floats:
    return np.nansum(x, axis=0) / _count(x)


def _centred(x: Floats) -> Floats:
    """With zero on the missing days."""
    return np.nan_to_num(x - _mean(x))


def _past(x: Floats, decay: float) -> Floats:
    return signal.lfilter([0, np.sqrt(1 - decay**2)], [1, -decay], x, axis=0)


def _long_run_variance(terms: Floats) -> Floats:
    """Of one day, or the more that blocks of days show, so that clustering passes for no level."""
    blocks = np.add.reduceat(terms, np.arange(0, len(terms), _BLOCK))
    days = _count(np.where(terms == 0, np.nan, terms))
    return np.maximum(np.square(terms).sum(axis=0), np.square(blocks).sum(axis=0)) / days


def _correlation(x: Floats, past: Floats) -> Scores:
    present = x != 0
    past = _centred(np.where(present, past, np.nan))
    terms, norms = x * past, np.linalg.norm(x, axis=0) * np.linalg.norm(past, axis=0)
    size = terms.sum(axis=0) / norms
    score = size * np.sqrt(present.sum(axis=0))
    return Scores(score, size, _pooled(score, terms))


def _pooled(scores: Floats, terms: Floats) -> float:
    """The scores' sum, over the spread that their daily ``terms`` give it."""
    known = np.isfinite(scores)
    unit = terms[:, known] / np.linalg.norm(terms[:, known], axis=0)
    return float(scores[known].sum() / np.linalg.norm(unit.sum(axis=1)))
