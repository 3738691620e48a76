"""Sample moments of returns with gaps (NaN), as if the days were independent and normal."""

from collections.abc import Iterator

import numpy as np

from covzoo.kernels.compiled import Array, Floats, kernel
from covzoo.kernels.correlation import correlation
from covzoo.kernels.garch import standardise
from covzoo.kernels.garch_regression import fit_row

LEEWAY = 9.0
"""In a gap a GARCH variance drifts to at most this many times above or below its first level."""
_ROUNDS, _TOLERANCE = 60, 1e-4


def gap_patterns(y: Floats) -> list[tuple[Array, Array]]:
    """For each set of series that are missing together: those days, and those series."""
    missing, days = np.isnan(y), dict[bytes, list[int]]()
    for day in np.flatnonzero(missing.any(axis=1)):
        days.setdefault(missing[day].tobytes(), []).append(int(day))
    return [(np.array(own), np.flatnonzero(missing[own[0]])) for own in days.values()]


def regressions(
    moment: Floats, patterns: list[tuple[Array, Array]]
) -> Iterator[tuple[Array, Array, Floats, Floats]]:
    """Each pattern, with the gaps' slopes (gap, asset) on the rest and residual covariance."""
    sd = np.sqrt(np.diag(moment))
    precision = np.linalg.inv(correlation(moment)) / np.outer(sd, sd)
    for days, gaps in patterns:
        residual = np.linalg.inv(precision[np.ix_(gaps, gaps)])
        slopes = -residual @ precision[gaps]
        slopes[:, gaps] = 0.0
        yield days, gaps, slopes, (residual + residual.T) / 2


def second_moment(y: Floats) -> Floats:
    """The mean of ``outer(y[t], y[t])``. With gaps it is still positive definite.

    Each variance is that of the series' own days. The correlations come from the EM algorithm, with
    a ridge that keeps a short series from being explained exactly by many others.
    """
    if not np.isnan(y).any():
        return y.T @ y / len(y)
    y = y[~np.isnan(y).all(axis=1)]
    if not (patterns := gap_patterns(y)):
        return y.T @ y / len(y)
    seen, sd = (~np.isnan(y)).astype(float), np.sqrt(np.nanmean(y * y, axis=0))
    z, ridge = np.nan_to_num(y / sd), np.diag(len(sd) * (1 - seen.mean(axis=0)))
    # The pairs' own correlations are a good start, but need not fit together.
    squares = np.square(z).T @ seen
    values, vectors = np.linalg.eigh(z.T @ z / np.maximum(np.sqrt(squares * squares.T), 1e-300))
    moment = vectors * np.maximum(values, max(-values[0], 0.01)) @ vectors.T
    for _ in range(_ROUNDS):
        total = ridge.copy()
        for days, gaps, slopes, residual in regressions(moment, patterns):
            z[np.ix_(days, gaps)] = z[days] @ slopes.T
            total[np.ix_(gaps, gaps)] += len(days) * residual
        before, moment = moment, (total + z.T @ z) / len(z)
        # Series without gaps may be collinear, which is for the caller to find.
        moment += 1e-12 * np.eye(len(sd))
        if np.abs(moment - before).max() < _TOLERANCE:
            break
    return correlation(moment) * np.outer(sd, sd)


def completed(y: Floats) -> Floats:
    """``y`` with each gap drawn given its day's other returns, the same at every call.

    It serves starting values, and tools that need whole rows. No likelihood is of these draws.
    """
    if not (patterns := gap_patterns(y)):
        return y
    whole, rng = np.array(np.nan_to_num(y), order="C"), np.random.default_rng(0)
    for days, gaps, slopes, residual in regressions(second_moment(y), patterns):
        noise = rng.standard_normal((len(days), len(gaps))) @ np.linalg.cholesky(residual).T
        whole[np.ix_(days, gaps)] = whole[days] @ slopes.T + noise
    return whole


def own_garch(x: Floats) -> Floats:
    """Each series' (omega, alpha, beta) by maximum likelihood on its own days: (3, series)."""
    series = [column[~np.isnan(column)] for column in x.T]
    return np.transpose([fit_row(own, np.empty((len(own), 0))).garch for own in series])


def standardise_with_gaps(x: Floats, *garch: Floats, level: Floats) -> tuple[Floats, Floats]:
    """As ``kernels.garch.standardise``. A missing square counts as its variance."""
    if not np.isnan(x).any():
        return standardise(x, *garch)[:2]
    h = _variances(x, np.array([*garch, level]))
    return x / np.sqrt(h[:-1]), h


@kernel
def _variances(x: Floats, garch: Floats) -> Floats:
    omega, alpha, beta, first, level = garch[0], garch[1], garch[2], garch[3], garch[4]
    h = np.empty((len(x) + 1, len(first)))
    for i in range(len(first)):
        h[0, i] = first[i]
        for t in range(len(x)):
            square = h[t, i] if np.isnan(x[t, i]) else x[t, i] * x[t, i]
            h[t + 1, i] = omega[i] + alpha[i] * square + beta[i] * h[t, i]
            if np.isnan(x[t, i]):
                low, high = min(h[t, i], level[i] / LEEWAY), max(h[t, i], level[i] * LEEWAY)
                h[t + 1, i] = min(max(h[t + 1, i], low), high)
    return h
