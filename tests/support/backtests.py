"""Small backtests."""

import warnings

import numpy as np
import xarray as xr

import covzoo as cz
from support.factor_sv import simulate

RETURNS = simulate(3, days=120)[0]
SMOOTHERS = {"fast": cz.EWMA(0.9), "slow": cz.EWMA(0.98)}


def realized(returns):
    """Positive definite matrices, each from its own day's returns alone."""
    y = returns.to_numpy()
    matrices = 0.5 * y[:, :, None] * y[:, None] + 5e-5 * np.eye(y.shape[1])
    names = list(returns.columns)
    return xr.DataArray(matrices, {"time": returns.index, "asset": names, "asset2": names})


def quick_backtest(specs=SMOOTHERS, returns=RETURNS, days=4, **options):
    """Of the last ``days``, without the warning that short fits have not converged."""
    settings = {"start": returns.index[-days], "random_seed": 1, "simulations": 100, "cores": 1}
    with warnings.catch_warnings(action="ignore", category=cz.ConvergenceWarning):
        return cz.backtest(specs, returns, progressbar=False, **settings | options)
