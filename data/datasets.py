"""Real data that ship with covzoo.

Source: the European Central Bank's daily euro reference rates.
"""

import functools
import io
from collections.abc import Sequence
from importlib import resources
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from covzoo.data.errors import CovzooError
from covzoo.data.labels import asset_names, at_day, day_name, listed, named_period
from covzoo.data.periods import PERIODS, sum_by_period

__all__ = ["fx", "fx_rcov"]

_TEN = ("EUR", "AUD", "JPY", "GBP", "CAD", "CHF", "SEK", "NOK", "NZD", "SGD")


def fx(
    currencies: Sequence[str] | None = None, start: str | None = None, end: str | None = None
) -> pd.DataFrame:
    """Daily log returns of currencies per US dollar, from the ECB's reference rates since 1999.

    A positive return is a rise of the dollar. Days on which the ECB did not quote a currency
    are NaN.

    Parameters
    ----------
    currencies : sequence of str, optional
        Three-letter codes. By default EUR, AUD, JPY, GBP, CAD, CHF, SEK, NOK, NZD and SGD.
    start, end : str, optional
        A year, month or day, such as "2007" or "2014-06-30". Both are included, and the first
        return uses the rate of the day before it.

    Returns
    -------
    pandas.DataFrame
        One row a day, oldest first.

    Examples
    --------
    >>> cz.datasets.fx(["EUR", "JPY"], start="2002", end="2009").shape
    (2048, 2)
    """
    known = _log_returns()
    if currencies is None:
        currencies = _TEN
    codes = [currencies] if isinstance(currencies, str) else currencies
    names = asset_names(str(code).upper() for code in codes)
    unknown = [name for name in names if name not in known]
    if unknown or not names:
        cause = f"There is no rate of {unknown[0]!r} per US dollar" if unknown else "No currencies"
        raise CovzooError(f"{cause}. Choose from {', '.join(sorted(known))}.")
    first = None if start is None else named_period(start, "start").start_time
    last = None if end is None else named_period(end, "end").end_time
    inside = np.ones(len(known), dtype=bool)
    if first is not None:
        inside &= known.index >= first
    if last is not None:
        inside &= known.index <= last
    chosen = known.loc[inside, names].copy()
    for name in names:
        if chosen[name].isna().all():
            quoted = known[name].dropna().index
            raise CovzooError(
                f"{name} has no returns with start={start!r} and end={end!r}. "
                f"They run from {day_name(quoted[0])} to {day_name(quoted[-1])}."
            )
    return chosen


def fx_rcov(
    currencies: Sequence[str] | None = None,
    start: str | None = None,
    end: str | None = None,
    *,
    every: Literal["week", "month"] = "month",
) -> xr.DataArray:
    """Realized covariances of currencies per US dollar: sums of outer products of `fx` returns.

    Parameters
    ----------
    currencies : sequence of str, optional
        By default EUR, AUD, JPY, GBP and CAD.
    start, end : str, optional
        As in `fx`. By default the matrices end with the last complete month of the data.
    every : {"month", "week"}
        The period of a matrix. One with fewer days than currencies joins the next.

    Returns
    -------
    xarray.DataArray
        Dimensions (time, asset, asset2). Each matrix is dated by its last day.
    """
    if every not in PERIODS:
        raise CovzooError(f"every must be 'week' or 'month', not {every!r}.")
    if end is None:
        end = str(_log_returns().index[-1].to_period("M") - 1)
    returns = fx(_TEN[:5] if currencies is None else currencies, start, end)
    # A currency that was quoted for part of the time shortens the series to that part.
    complete = returns.dropna().index
    if len(complete):
        returns = returns.loc[complete[0] : complete[-1]]
    if returns.isna().any(axis=None):
        raise CovzooError(
            f"The quotes of {listed(returns.columns[returns.isna().any()])} have a gap "
            f"{at_day(returns.isna().any(axis=1).idxmax())}. Choose other dates or currencies."
        )
    return sum_by_period(returns, every, quiet=True)


@functools.cache
def _log_returns() -> pd.DataFrame:
    packed = resources.files("covzoo.data").joinpath("bundled/eurofxref-hist.zip").read_bytes()
    table = pd.read_csv(io.BytesIO(packed), compression="zip", index_col=0, parse_dates=True)
    per_euro = table.dropna(axis=1, how="all").sort_index().assign(EUR=1.0)
    per_dollar = per_euro.drop(columns="USD").div(per_euro["USD"], axis=0)
    return np.log(per_dollar).diff().iloc[1:].rename_axis("time")
