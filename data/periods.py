"""Realized covariance by week or month, from daily returns."""

import numpy as np
import pandas as pd
import xarray as xr

from covzoo.data.errors import CovzooError, warn
from covzoo.data.labels import at_day, counted, day_name
from covzoo.data.rcov import labelled

PERIODS = {"week": "W", "month": "M"}


def sum_by_period(returns: pd.DataFrame, every: str, *, quiet: bool = False) -> xr.DataArray:
    """Sum the outer products of checked daily returns over each calendar week or month.

    A matrix is dated by its last day. A period with fewer days than assets would be singular, so
    it joins the next one (the last joins the one before).
    """
    if not isinstance(returns.index, pd.DatetimeIndex):
        raise CovzooError(f"Summing by {every} needs dates. Give the returns a DatetimeIndex.")
    values = returns.to_numpy()
    if np.isnan(values).any():
        row, column = np.argwhere(np.isnan(values))[0]
        raise CovzooError(
            f"{returns.columns[column]!r} has no return {at_day(returns.index[row])}. "
            "Leave out such days with skip_days=True (--skip-days), or leave out that asset."
        )
    days, assets = values.shape
    period = returns.index.to_period(PERIODS[every]).asi8
    calendar = np.append(np.flatnonzero(np.diff(period)) + 1, days)
    sizes = np.diff(calendar, prepend=0)
    if np.median(sizes) < assets:
        longer = " or every='month'" if every == "week" else ""
        raise CovzooError(
            f"A {every} has about {np.median(sizes):.0f} returns, too few for a positive definite "
            f"matrix of {assets} assets. Use fewer assets{longer}."
        )
    edges = [0]
    for end in calendar:
        if end - edges[-1] >= assets:
            edges.append(end)
    edges[-1] = days
    if not quiet and len(edges) - 1 < len(calendar):
        warn(
            f"Joined {counted(len(calendar) - len(edges) + 1, every)} with fewer days than the "
            f"{assets} assets to a neighbour. The first ends on "
            f"{day_name(returns.index[calendar[sizes < assets][0] - 1])}."
        )
    blocks = np.split(values, edges[1:-1])
    index = returns.index[np.array(edges[1:]) - 1]
    result = labelled(np.array([x.T @ x for x in blocks]), index, list(returns.columns))
    return result.assign_coords(
        returns=(("time", "asset"), [x.sum(axis=0) for x in blocks]),
        n_returns=("time", np.diff(edges)),
    )
