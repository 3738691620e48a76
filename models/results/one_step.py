"""The exact one-step forecasts of the sequential models, and Bayes factors between two fits."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from covzoo.data.errors import CovzooError
from covzoo.data.labels import listed
from covzoo.kernels.compiled import Floats
from covzoo.models.core.fit import Fit
from covzoo.models.results.sequential import central_filter, forecasts_in_pieces
from covzoo.models.results.sequential_data import numbers

# A control chart has no limits until it has seen this many days.
_WARM_UP = 20


def one_step(
    fit: Fit, weights: Any = None, level: float = 0.01, *, fitted: bool = False
) -> xr.Dataset:
    """The Student-t forecast of any linear combinations of the assets, from UWAR or MatrixDLM.

    It is exact given the parameters; after MCMC they are taken at their posterior means.

    Parameters
    ----------
    weights : vector, dict, matrix or DataFrame, optional
        A row for each combination. By name, other assets get zero. Left out: the assets themselves.
    level : float
        The tail probability of the value at risk.
    fitted : bool
        Forecast each fitted day from the days before it, instead of the day after the last.

    Returns
    -------
    xarray.Dataset
        ``dof``; ``mean`` and ``value_at_risk`` (combination), a loss being positive; ``scale`` and
        ``covariance`` (combination, combination2). With ``fitted`` each has ``time`` first.

    Examples
    --------
    >>> cz.one_step(fit, {"EUR": 0.5, "JPY": -0.5}, level=0.05)["value_at_risk"]  # doctest: +SKIP
    """
    model = central_filter(fit)
    if not 0 < level <= 0.5:
        raise CovzooError(f"level is the probability of the tail, such as 0.01; not {level!r}.")
    W, names = _combinations(weights, fit.assets)
    y = fit._data["y"].to_numpy()
    if fitted:
        runs = [(d.dof, d.mean @ W.T, W @ c @ W.T) for _, d, c in forecasts_in_pieces(model, y)]
    else:
        last = model.tomorrow(model.run(y).state, len(y))
        runs = [(last.dof, last.mean @ W.T, W @ last.covariance() @ W.T)]
    dof, mean, covariance = (np.concatenate(parts) for parts in zip(*runs, strict=True))
    scale = covariance * (1 - 2 / dof)[:, None, None]
    loss = stats.t.isf(level, dof)[:, None] * np.sqrt(np.einsum("tii->ti", scale)) - mean
    dims = ("time", "combination", "combination2")
    forecast = xr.Dataset(
        {
            "dof": (dims[:1], dof),
            "mean": (dims[:2], mean),
            "scale": (dims, scale),
            "covariance": (dims, covariance),
            "value_at_risk": (dims[:2], loss),
        },
        {"combination": names, "combination2": names},
    )
    return forecast.assign_coords(time=fit._data["time"]) if fitted else forecast.isel(time=0)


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
    ours, theirs = (f._data.get("y") for f in (fit, other))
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


def _combinations(weights: Any, assets: list[str]) -> tuple[Floats, list[Any]]:
    if weights is None:
        return np.eye(len(assets)), assets
    if isinstance(weights, xr.DataArray):
        weights = weights.to_pandas()
    if isinstance(weights, Mapping | pd.Series):
        weights = pd.DataFrame([dict(weights)])
    names = None
    if isinstance(weights, pd.DataFrame):
        weights, names = weights.rename(columns=str), list(weights.index)
        if unknown := [name for name in weights.columns if name not in assets]:
            raise CovzooError(f"weights names {listed(unknown)}; choose from {', '.join(assets)}.")
        weights = weights.reindex(columns=assets, fill_value=0.0).to_numpy()
    matrix = np.atleast_2d(numbers("weights", weights))
    if matrix.shape[1:] != (len(assets),):
        raise CovzooError(f"Each row of weights needs a number for each of {', '.join(assets)}.")
    return matrix, names or list(range(len(matrix)))
