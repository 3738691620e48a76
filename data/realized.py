"""Realized covariance, from trades or from daily returns."""

from collections.abc import Iterable, Sequence

import pandas as pd
import xarray as xr

from covzoo.data.cleaning import Rules, Ties
from covzoo.data.daily import estimate_days
from covzoo.data.days import Encoder, by_day
from covzoo.data.errors import CovzooError, warn
from covzoo.data.estimators import Estimator
from covzoo.data.labels import asset_names, counted, listed
from covzoo.data.periods import PERIODS, sum_by_period
from covzoo.data.returns import ReturnsLike, as_numbers, as_returns


def realized_covariance(
    data: pd.DataFrame,
    *,
    every: str | None = None,
    bandwidth: int | None = None,
    jitter: int = 2,
    assets: Sequence[str] | None = None,
    hours: tuple[str, str] | None = ("09:30", "16:00"),
    zero_prices: bool = True,
    corrections: bool = True,
    conditions: Iterable[str] | None = "@EF",
    bounce: float | None = 0.05,
    ties: Ties = "median",
    skip_days: bool = False,
) -> xr.DataArray:
    """Estimate a covariance matrix for each day from trades, or each week or month from returns.

    The default follows Jin and Maheu (2009): clean the trades, sample the prices at refresh
    times, and sum the returns' autocovariances with the Parzen weights ``f(|s| / (H + 1))``.

    Parameters
    ----------
    data : pandas.DataFrame
        Trades as `read_trades` gives them: the columns ``time``, ``asset`` and ``price``, and
        optionally ``condition`` and ``correction``. Or, for a week or month, daily returns.
    every : str, optional
        Take the plain sum of outer products instead of the kernel: of trades on a grid such as
        "5min", or of daily returns over each "week" or "month".
    bandwidth : int, optional
        The kernel's H, in lags. By default it is chosen for each day from the noise.
    jitter : int
        The number of prices that the kernel averages at each end of the day: 1 for none.
    assets : sequence of str, optional
        The assets to use, in this order. By default all; those of trades are sorted by name.
    hours : (str, str) or None
        Remove trades before the open and after the close.
    zero_prices : bool
        Remove trades whose price is zero, negative or missing.
    corrections : bool
        Remove trades whose correction code is not zero.
    conditions : str, sequence of str or None
        Remove trades whose sale condition has a letter other than these. A blank is always
        kept. "@EFI" also keeps odd lots, "I" and "F I".
    bounce : float or None
        Remove a trade that moves the price by more than this fraction, if the next moves it back
        by more than this fraction.
    ties : {"median", "last"}
        The price of trades with the same time stamp.
    skip_days : bool
        Leave out, with a warning, days that give no positive definite matrix, as when an asset
        has no trades. By default they are an error.

    Returns
    -------
    xarray.DataArray
        Dimensions (time, asset, asset2), in squared log returns. The coordinate ``returns`` has
        the matching open-to-close returns, and ``n_returns`` the number behind each matrix. From
        trades there are also ``bandwidth``, ``kept``, and a count for each rule, such as
        ``removed_hours``.

    Examples
    --------
    >>> daily = cz.datasets.fx(["EUR", "JPY"], start="2013", end="2014")
    >>> rcov = cz.realized_covariance(daily, every="month")  # Or of cz.read_trades(path).
    >>> returns = rcov["returns"].to_pandas()
    """
    if isinstance(every, str) and every in PERIODS and not _has_trades(data):
        if bandwidth is not None:
            raise CovzooError("every= gives a plain sum, which has no bandwidth. Leave one out.")
        return sum_by_period(_daily_returns(data, assets, skip_days), every)
    if not _has_trades(data):
        raise CovzooError(
            "Trades must be a DataFrame with the columns 'time', 'asset' and 'price', as "
            "read_trades gives. For daily returns, give every='week' or every='month'."
        )
    estimator = Estimator(every, bandwidth, jitter)
    encoder = Encoder(Rules(hours, zero_prices, corrections, conditions, bounce, ties), assets)
    records = encoder(data if "time" in data.columns else data.reset_index(names="time"))
    return estimate_days(by_day(records), encoder, estimator, skip_days)


def _has_trades(data: object) -> bool:
    if not isinstance(data, pd.DataFrame) or not {"asset", "price"} <= set(data.columns):
        return False
    return "time" in data.columns or isinstance(data.index, pd.DatetimeIndex)


def _daily_returns(
    data: ReturnsLike, assets: Sequence[str] | None, skip_days: bool
) -> pd.DataFrame:
    returns = as_numbers(data)
    if assets is not None:
        names = asset_names(assets)
        if absent := [name for name in names if name not in returns]:
            raise CovzooError(
                f"There is no asset {listed(absent)}. The assets are {listed(returns, 20)}."
            )
        returns = returns[names]
    if skip_days and (gaps := int(returns.isna().any(axis=1).sum())):
        warn(f"Left out {counted(gaps, 'day')} on which a return is missing.")
        returns = returns.dropna()
    return as_returns(returns, min_days=2)
