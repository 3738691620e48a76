"""Whether differences in loss are beyond noise."""

import numpy as np
import pandas as pd
from scipy import stats

from covzoo.kernels.compiled import Floats

_FEWEST_FOR_A_PAIR = 10
# On fewer days the bootstrap's variances are so noisy that the set often drops equal models.
_FEWEST_FOR_A_SET = 60
_BOOTSTRAPS = 2000


def diebold_mariano(difference: Floats, horizon: int) -> tuple[float, float]:
    """The statistic and two-sided p-value for a mean loss difference of zero.

    The variance is Newey and West's, over enough lags for forecasts that overlap, with Harvey,
    Leybourne and Newbold's correction for small samples. Too few days give NaN.
    """
    from arch.covariance.kernel import Bartlett

    days = len(difference)
    if days < max(_FEWEST_FOR_A_PAIR, 4 * horizon):
        return np.nan, np.nan
    if not difference.any():
        return 0.0, 1.0
    scaled = difference / np.abs(difference).max()
    lags = max(int(days ** (1 / 3)), 2 * (horizon - 1))
    variance = np.asarray(Bartlett(scaled, bandwidth=lags).cov.long_run).item()
    correction = (days + 1 - 2 * horizon + horizon * (horizon - 1) / days) / days
    with np.errstate(divide="ignore"):
        statistic = scaled.mean() * np.sqrt(np.divide(correction * days, variance))
    return float(statistic), float(2 * stats.t.sf(abs(statistic), days - 1))


def confidence_set(losses: pd.DataFrame, horizon: int, seed: int) -> pd.Series:
    """Each model's p-value in Hansen, Lunde and Nason's model confidence set.

    The set at 90 % holds the models whose p-value is above 0.1. Too few days give NaN.
    """
    from arch.bootstrap import MCS

    if len(losses) < max(_FEWEST_FOR_A_SET, 10 * horizon):
        return pd.Series(np.nan, losses.columns)
    # Two models with the same losses cannot be told apart, and share one place.
    distinct, which = np.unique(losses.to_numpy(), axis=1, return_inverse=True)
    if distinct.shape[1] == 1:
        return pd.Series(1.0, losses.columns)
    centred = distinct - distinct.mean(axis=1, keepdims=True)
    # Blocks of sqrt(days), arch's default, make the variances noisy at any length of sample.
    block = max(round(len(losses) ** (1 / 3)), horizon)
    found = MCS(centred / centred.std(), 0.1, _BOOTSTRAPS, block, seed=seed)
    found.compute()
    return pd.Series(found.pvalues["Pvalue"].sort_index().to_numpy()[which.ravel()], losses.columns)
