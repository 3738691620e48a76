"""Monitoring by daily Bayes factors: section 4 of Triantafyllopoulos (2008)."""

from collections.abc import Mapping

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
    _require_same_returns(fit, other)
    return control_chart(fit.log_predictive() - other.log_predictive(), smoothing, width)


def sequential_choice(fits: Mapping[str, Fit], threshold: float = 20.0) -> xr.Dataset:
    """Forecast with one model, and change to another once the recent days favour that one.

    Each alternative is monitored by its largest Bayes factor over the current model on any run of
    the latest days (West and Harrison 1997, chapter 11). When one passes ``threshold`` it takes
    over from the next day, and the monitors start again.

    Parameters
    ----------
    fits : dict
        Two or more fits of the same returns, by name. The first is the model to start with. The
        choice never looks ahead, but parameters that were fitted to these days have.
    threshold : float
        The Bayes factor that forces a change. A higher one changes later and less often.

    Returns
    -------
    xarray.Dataset
        Over the days observed: the ``chosen`` model, its ``log_predictive``, and each model's log
        Bayes factor ``evidence`` over it at the end of the day.

    Examples
    --------
    >>> returns = cz.datasets.fx(["EUR", "JPY"], start="2007", end="2009")
    >>> fits = {str(beta): cz.MatrixDLM(delta=1, beta=beta).fit(returns) for beta in (0.99, 0.9)}
    >>> cz.sequential_choice(fits)["chosen"].to_series().value_counts()
    """
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise CovzooError('Give two or more fits by name, as in {"slow": one, "fast": other}.')
    if not threshold > 1:
        raise CovzooError(f"threshold is a Bayes factor above 1, such as 20; not {threshold!r}.")
    _require_same_returns(*fits.values())
    scores = pd.DataFrame({name: fit.log_predictive().to_series() for name, fit in fits.items()})
    scores = scores.dropna()
    values, chosen = scores.to_numpy(), np.zeros(len(scores), int)
    evidence, running, current = np.zeros(scores.shape), np.zeros(len(fits)), 0
    for day, today in enumerate(values):
        running = np.maximum(running, 0) + today - today[current]
        chosen[day], evidence[day] = current, running
        if running.max() > np.log(threshold):
            current, running = int(running.argmax()), np.zeros(len(fits))
    variables = {
        "chosen": ("time", np.array(list(fits))[chosen]),
        "log_predictive": ("time", values[np.arange(len(values)), chosen]),
        "evidence": (("time", "model"), evidence),
    }
    return xr.Dataset(variables, {"time": scores.index.to_numpy(), "model": list(fits)})


def _require_same_returns(*fits: Fit) -> None:
    returns = [f.record.data["y"].sortby("asset") for f in fits if "y" in f.record.data]
    if len(returns) < len(fits) or not all(y.equals(returns[0]) for y in returns):
        raise CovzooError("A Bayes factor needs two fits of the same returns, days and units.")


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
