"""Portfolios that follow from covariance forecasts, and how they fared."""

import numpy as np

from covzoo.diagnostics.backtest.alive import portfolio_returns
from covzoo.kernels.compiled import Array, Floats


def minimum_variance(covariance: Floats) -> Floats:
    """Weights (..., asset) that sum to one."""
    solved = np.linalg.solve(covariance, np.ones((*covariance.shape[:-1], 1)))[..., 0]
    return solved / solved.sum(axis=-1, keepdims=True)


def target_return(covariance: Floats, expected: Floats, target: Floats | float) -> Floats:
    """The least variance among weights that sum to one and have the expected return ``target``.

    Where all assets are expected to return the same, that is the minimum variance portfolio.
    """
    least = minimum_variance(covariance)
    base = (least * expected).sum(axis=-1)
    excess = expected - base[..., None]
    # This direction costs nothing, and is uncorrelated with the minimum variance portfolio.
    tilt = np.linalg.solve(covariance, excess[..., None])[..., 0]
    gain = np.where(np.ptp(expected, axis=-1) > 0, (tilt * excess).sum(axis=-1), np.inf)
    return least + ((target - base) / gain)[..., None] * tilt


def past_means(y: Floats, origins: Array, window: int) -> Floats:
    """The mean return up to each origin: over ``window`` days, or over all if that is 0."""
    sums, counts = (
        np.vstack([np.zeros(y.shape[1]), x.cumsum(axis=0)])
        for x in (np.nan_to_num(y), ~np.isnan(y))
    )
    stop = origins + 1
    first = np.maximum(stop - window, 0) if window else np.zeros_like(stop)
    return (sums[stop] - sums[first]) / np.maximum(counts[stop] - counts[first], 1)


def performance(weights: Floats, y: Floats) -> dict[str, float]:
    """The daily volatility, mean, Sharpe ratio and turnover of weights (day, asset)."""
    returns = portfolio_returns(weights, y)
    mean, sd = np.nanmean(returns), np.nanstd(returns, ddof=1)
    turnover = np.abs(np.diff(weights, axis=0)).sum(axis=1).mean()
    return {"volatility": sd, "mean": mean, "sharpe": mean / sd, "turnover": turnover}
