"""A factor model with constant variances: where leaders and starting values come from."""

import numpy as np
import scipy.linalg

from covzoo.kernels.compiled import Array, Floats

_LEAST_UNIQUENESS = 0.005


def series_scale(returns: Floats) -> Floats:
    """The root mean square of each column of (time, asset) returns, with NaN for missing."""
    return np.sqrt(np.nanmean(np.square(returns), axis=0))


def static_fit(returns: Floats, factors: int, mask: Array | None = None) -> tuple[Floats, Floats]:
    """Loadings (asset, factor) and unique variances, by EM, for returns over their scale.

    The loadings are zero outside ``mask``.
    """
    seen = np.isfinite(returns)
    filled = np.where(seen, returns / series_scale(returns), 0.0)
    # Dividing by each series' own count, not each pair's, keeps the matrix semidefinite.
    counts = np.sqrt(seen.sum(axis=0))
    moments = filled.T @ filled / np.outer(counts, counts)
    sizes, directions = np.linalg.eigh(moments)
    loadings = (directions * np.sqrt(np.maximum(sizes, 1e-6)))[:, ::-1][:, :factors]
    if mask is not None:
        loadings = _leading_components(moments, mask)
    unique = np.maximum(1 - np.square(loadings).sum(axis=1), 0.1)
    for _ in range(200 if factors else 0):
        weighted = loadings / unique[:, None]
        spread = np.linalg.inv(np.eye(factors) + loadings.T @ weighted)
        cross = moments @ weighted @ spread
        second = spread + spread @ weighted.T @ cross
        if mask is None:
            loadings = np.linalg.solve(second, cross.T).T
        else:
            own = np.where(mask[:, :, None] & mask[:, None], second, np.eye(factors))
            loadings = np.linalg.solve(own, np.where(mask, cross, 0.0)[..., None])[..., 0]
        unique = np.maximum(1 - (loadings * cross).sum(axis=1), _LEAST_UNIQUENESS)
    return loadings, unique


def _leading_components(moments: Floats, mask: Array) -> Floats:
    """For the broadest factor first, its own series' principal component in what is left."""
    loadings, rest = np.zeros(mask.shape), moments.copy()
    for factor in np.argsort(-mask.sum(axis=0), kind="stable"):
        own = np.flatnonzero(mask[:, factor])
        sizes, directions = np.linalg.eigh(rest[np.ix_(own, own)])
        loadings[own, factor] = directions[:, -1] * np.sqrt(0.8 * max(sizes[-1], 1e-6))
        rest -= np.outer(loadings[:, factor], loadings[:, factor])
    return loadings


def choose_leaders(returns: Floats, factors: int, mask: Array | None = None) -> Array:
    """For each factor in turn, the series that shares most beyond the leaders before it.

    Under a ``mask`` it is the series that loads most, among those with fewest later loadings.
    """
    if factors == 0:
        return np.empty(0, dtype=int)
    loadings, _ = static_fit(returns, factors, mask)
    if mask is None:
        return scipy.linalg.qr(loadings.T, pivoting=True)[2][:factors]
    chosen: list[int] = []
    for factor in range(factors):
        merit = np.abs(loadings[:, factor]) - 2 * mask[:, factor + 1 :].sum(axis=1)
        merit[chosen] -= 4 * factors
        chosen.append(int(np.where(mask[:, factor], merit, -np.inf).argmax()))
    return np.array(chosen)


def triangular_fit(
    returns: Floats, leaders: Array, mask: Array | None = None
) -> tuple[Floats, Floats, Floats]:
    """The static fit in the returns' own units, rotated to the leaders' unit triangle.

    A ``mask`` of the loadings that are not zero takes the rotation's place.

    Returns B (asset, factor), the variances of assets then factors, and scores (factor, time).
    """
    scale = series_scale(returns)
    loadings, unique = static_fit(returns, len(leaders), mask)
    if mask is None:
        loadings = loadings @ np.linalg.qr(loadings[leaders].T)[0]
    weighted = loadings / unique[:, None]
    precision = np.eye(len(leaders)) + loadings.T @ weighted
    scores = np.linalg.solve(precision, weighted.T @ np.nan_to_num(returns / scale).T)
    lead = loadings[leaders, np.arange(len(leaders))]
    lead = np.copysign(np.maximum(np.abs(lead), 0.02), lead) * scale[leaders]
    variances = np.r_[unique * scale**2, lead**2]
    return loadings * scale[:, None] / lead, variances, scores * lead[:, None]
