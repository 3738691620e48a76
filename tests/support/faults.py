"""Panels from a GARCH or a factor SV model, in plain NumPy, with a fault planted or none."""

import numpy as np
import pandas as pd

NAMED = {
    "tails": "tails too thin",
    "leverage": "asymmetry after falls (leverage)",
    "break": "a break in correlation",
}


def garch(seed, assets, days, fault=None):
    """GARCH(1, 1) series with constant correlations from one factor. A break comes half-way."""
    rng = np.random.default_rng(seed)
    loading = np.tile(rng.uniform(0.4, 0.7, assets), (days, 1))
    if fault == "break":
        loading[days // 2 :] += 0.2
    z = loading * rng.standard_normal((days, 1))
    z += np.sqrt(1 - loading**2) * rng.standard_normal((days, assets))
    if fault == "tails":
        z *= np.sqrt(3 / rng.chisquare(5, (days, 1)))
    y, variance = np.empty(z.shape), np.ones(assets)
    for t in range(days):
        y[t] = np.sqrt(variance) * z[t]
        alpha = 0.16 * (y[t] < 0) if fault == "leverage" else 0.08
        variance = 0.04 + alpha * y[t] ** 2 + 0.88 * variance
    return _dated(y * rng.uniform(0.005, 0.02, assets))


def factor_sv(seed, assets, days, fault=None):
    """One factor. At a break, half of the series lose most of their loading."""
    rng = np.random.default_rng(seed)
    shocks, moves = rng.standard_normal((2, days, assets + 1))
    if fault == "leverage":
        moves[1:] = -0.6 * shocks[:-1] + 0.8 * moves[1:]
    if fault == "tails":
        shocks[:, :assets] *= np.sqrt(2 / rng.chisquare(4, (days, assets)))
    h = moves * 0.2
    h[0] /= np.sqrt(1 - 0.95**2)
    for t in range(1, days):
        h[t] += 0.95 * h[t - 1]
    x, loading = np.exp(h / 2) * shocks, np.tile(rng.uniform(0.7, 1.3, assets), (days, 1))
    if fault == "break":
        loading[days // 2 :, ::2] *= 0.3
    return _dated(0.01 * (x[:, :assets] + loading * x[:, assets:]))


def _dated(y):
    names = [f"s{i}" for i in range(y.shape[1])]
    return pd.DataFrame(y, pd.bdate_range("2015-01-01", periods=len(y)), names)
