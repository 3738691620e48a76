"""Tests of value at risk, and the value at risk that a fitted Student-t gives."""

import numpy as np
from scipy import stats
from scipy.special import xlogy

from covzoo.kernels.compiled import Array, Floats

_LAGS = 5
_FEWEST_PAST = 20
NORMAL = 1e7
"""Degrees of freedom that give the normal law, to the digits that matter."""
_DEGREES = np.r_[NORMAL, np.geomspace(200, 2.1, 200)]


def kupiec(hits: Array, level: float) -> float:
    """The likelihood ratio for hits at the rate ``level``: chi-square with 1 degree of freedom."""
    counts = np.bincount(hits, minlength=2)
    return max(2 * (_best(counts) - float(counts @ np.log([1 - level, level]))), 0.0)


def christoffersen(hits: Array) -> float:
    """The likelihood ratio for independent hits against a Markov chain: chi-square with 1."""
    moves = np.bincount(2 * hits[:-1] + hits[1:], minlength=4).reshape(2, 2)
    return max(2 * (_best(moves[0]) + _best(moves[1]) - _best(moves.sum(axis=0))), 0.0)


def _best(counts: Array) -> float:
    """The largest Bernoulli log likelihood, with 0 log 0 = 0."""
    return float(xlogy(counts, counts / max(counts.sum(), 1)).sum())


def hit_regression(hits: Array, value_at_risk: Floats, level: float) -> float:
    """The p-value that five earlier hits, the value at risk and a constant explain no hit.

    This is Engle and Manganelli's dynamic quantile test. Regressors that repeat the constant, as
    the lags do when there is no hit, cost no degree of freedom.
    """
    centred, days = hits - level, len(hits) - _LAGS
    if days < 3 * _LAGS:
        return np.nan
    lags = np.lib.stride_tricks.sliding_window_view(centred[:-1], _LAGS)
    design = np.c_[np.ones(days), lags, value_at_risk[_LAGS:] / np.abs(value_at_risk).mean()]
    slopes, _, rank, _ = np.linalg.lstsq(design, centred[_LAGS:], rcond=1e-9)
    return float(stats.chi2.sf(np.square(design @ slopes).sum() / (level * (1 - level)), rank))


def fitted_degrees(z: Floats, horizon: int) -> Floats:
    """For each day, the likeliest Student-t of unit variance for the ``z`` known at its origin.

    Until twenty are known it is the normal law.
    """
    unit = np.sqrt(1 - 2 / _DEGREES)
    terms = np.nan_to_num(stats.t.logpdf(z[:, None], _DEGREES, scale=unit))
    enough = np.isfinite(z).cumsum() >= _FEWEST_PAST
    best = np.where(enough, terms.cumsum(axis=0).argmax(axis=1), 0)
    return _DEGREES[np.r_[np.zeros(horizon, dtype=int), best][: len(z)]]


def student_tail(degrees: Floats | float, level: float) -> tuple[Floats, Floats]:
    """The value at risk and expected shortfall of a Student-t with unit variance."""
    unit, quantile = np.sqrt(1 - 2 / degrees), stats.t.isf(level, degrees)
    beyond = stats.t.pdf(quantile, degrees) / level * (degrees + quantile**2) / (degrees - 1)
    return unit * quantile, unit * beyond


def coverage(
    losses: Floats, value_at_risk: Floats, shortfall: Floats, level: float, horizon: int
) -> dict[str, float]:
    """Hits, the p-values of their tests, and the mean loss on them over the expected shortfall."""
    known = np.isfinite(losses)
    losses, value_at_risk, shortfall = losses[known], value_at_risk[known], shortfall[known]
    hits = losses > value_at_risk
    unconditional, independence = kupiec(hits, level), christoffersen(hits)
    tests = {
        "kupiec_p": stats.chi2.sf(unconditional, 1),
        "independence_p": stats.chi2.sf(independence, 1),
        "christoffersen_p": stats.chi2.sf(unconditional + independence, 2),
        "regression_p": hit_regression(hits, value_at_risk, level),
    }
    # Further ahead even a true model's hits cluster, and every one of these tests assumes not.
    tests = tests if horizon == 1 else dict.fromkeys(tests, np.nan)
    return {
        "hits": int(hits.sum()),
        "hit_rate": hits.mean(),
        **tests,
        "value_at_risk": value_at_risk.mean(),
        "expected_shortfall": shortfall.mean(),
        "shortfall_ratio": (losses[hits] / shortfall[hits]).mean() if hits.any() else np.nan,
    }
