"""A factor model with constant variances: where leaders and starting values come from."""

import numpy as np
import scipy.linalg

from covzoo.kernels.compiled import Array, Floats

_LEAST_UNIQUENESS = 0.005


def series_scale(returns: Floats) -> Floats:
    """The root mean square of each column of (time, asset) returns, with NaN for missing."""
    return np.sqrt(np.nanmean(np.square(returns), axis=0))


def static_fit(returns: Floats, factors: int) -> tuple[Floats, Floats]:
    """Loadings (asset, factor) and unique variances, by EM, for returns over their scale."""
    seen = np.isfinite(returns)
    filled = np.where(seen, returns / series_scale(returns), 0.0)
    # Dividing by each series' own count, not each pair's, keeps the matrix semidefinite.
    counts = np.sqrt(seen.sum(axis=0))
    moments = filled.T @ filled / np.outer(counts, counts)
    sizes, directions = np.linalg.eigh(moments)
    loadings = (directions * np.sqrt(np.maximum(sizes, 1e-6)))[:, ::-1][:, :factors]
    unique = np.maximum(1 - np.square(loadings).sum(axis=1), 0.1)
    for _ in range(200 if factors else 0):
        weighted = loadings / unique[:, None]
        spread = np.linalg.inv(np.eye(factors) + loadings.T @ weighted)
        cross = moments @ weighted @ spread
        loadings = np.linalg.solve(spread + spread @ weighted.T @ cross, cross.T).T
        unique = np.maximum(1 - (loadings * cross).sum(axis=1), _LEAST_UNIQUENESS)
    return loadings, unique


def choose_leaders(returns: Floats, factors: int) -> Array:
    """For each factor in turn, the series that shares most beyond the leaders before it."""
    if factors == 0:
        return np.empty(0, dtype=int)
    loadings, _ = static_fit(returns, factors)
    return scipy.linalg.qr(loadings.T, pivoting=True)[2][:factors]


def triangular_fit(returns: Floats, leaders: Array) -> tuple[Floats, Floats, Floats]:
    """The static fit in the returns' own units, rotated to the leaders' unit triangle.

    Returns B (asset, factor), the variances of assets then factors, and scores (factor, time).
    """
    scale = series_scale(returns)
    loadings, unique = static_fit(returns, len(leaders))
    loadings = loadings @ np.linalg.qr(loadings[leaders].T)[0]
    weighted = loadings / unique[:, None]
    precision = np.eye(len(leaders)) + loadings.T @ weighted
    scores = np.linalg.solve(precision, weighted.T @ np.nan_to_num(returns / scale).T)
    lead = loadings[leaders, np.arange(len(leaders))]
    lead = np.copysign(np.maximum(np.abs(lead), 0.02), lead) * scale[leaders]
    variances = np.r_[unique * scale**2, lead**2]
    return loadings * scale[:, None] / lead, variances, scores * lead[:, None]
