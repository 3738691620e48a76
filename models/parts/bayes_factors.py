"""Daily Bayes factors between two fits, and their control chart (Triantafyllopoulos 2008)."""

import numpy as np
import pandas as pd
import xarray as xr

from covzoo.data.errors import CovzooError
from covzoo.models.core.fit import Fit

# A control chart has no limits until it has seen this many days.
_WARM_UP = 20


def bayes_factors(fit: Fit, other: Fit, smoothing: float = 0.05, width: float = 3.0) -> xr.Dataset:
    """Each day's log Bayes factor of one fit over another, with an EWMA control chart.

    Parameters
    ----------
    fit, other : Fit
        Of the same returns. Any model with ``log_predictive`` will do.
    smoothing : float
        The weight of the newest day in the moving average.
    width : float
        The control limits, in standard deviations of that average. Each day's limit rests on the
        spread of the factors before it, and the first 20 days have none.

    Returns
    -------
    xarray.Dataset
        Over the days observed: ``log_bayes_factor``, ``cumulative``, ``ewma``, ``limit``, and
        ``signal``, which is 1 where the chart favours ``fit``, -1 for ``other``, and else 0.
    """
    ours, theirs = (f.record.data.get("y") for f in (fit, other))
    if ours is None or theirs is None or not ours.sortby("asset").equals(theirs.sortby("asset")):
        raise CovzooError("A Bayes factor needs two fits of the same returns, days and units.")
    return control_chart(fit.log_predictive() - other.log_predictive(), smoothing, width)


def control_chart(factors: xr.DataArray, smoothing: float = 0.05, width: float = 3.0) -> xr.Dataset:
    """The result of :func:`bayes_factors`, from the daily log Bayes factors."""
    if not (0 < smoothing <= 1 and width > 0):
        raise CovzooError(
            f"The chart needs 0 < smoothing <= 1 and width > 0, not {smoothing!r} and {width!r}."
        )
    series = factors.to_series().dropna()
    faded = (1 - smoothing) ** np.arange(1, len(series) + 1)
    ewma = series.ewm(alpha=smoothing).mean() * (1 - faded)  # As if started from zero.
    spread = series.expanding(_WARM_UP).std().shift()
    limit = width * spread * np.sqrt(smoothing / (2 - smoothing) * (1 - faded**2))
    columns = {
        "log_bayes_factor": series,
        "cumulative": series.cumsum(),
        "ewma": ewma,
        "limit": limit,
        "signal": (ewma > limit).astype(int) - (ewma < -limit).astype(int),
    }
    return pd.DataFrame(columns).to_xarray()
