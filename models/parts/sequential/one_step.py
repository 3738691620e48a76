"""The one-step Student-t forecasts of UWAR and the matrix DLM."""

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
from covzoo.models.core.options import Labelled
from covzoo.models.parts.sequential.inputs import numbers
from covzoo.models.parts.sequential.results import SequentialResults
from covzoo.models.parts.sequential.traced import TracedFilterResults

FilterResults = SequentialResults | TracedFilterResults


def one_step(
    fit: Fit, weights: Labelled | None = None, level: float = 0.01, *, fitted: bool = False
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
    >>> returns = cz.datasets.fx(["EUR", "JPY", "GBP"], start="2013", end="2014")
    >>> fit = cz.UWAR(delta=0.95, k="calibrated").fit(returns)
    >>> cz.one_step(fit, {"EUR": 0.5, "JPY": -0.5}, level=0.05)["value_at_risk"]
    """
    return student_forecast(sequential_results(fit), weights, level, fitted)


def student_forecast(
    results: FilterResults, weights: Labelled | None, level: float, fitted: bool
) -> xr.Dataset:
    """The result of :func:`one_step`."""
    record = results.record
    if not 0 < level <= 0.5:
        raise CovzooError(f"level is the probability of the tail, such as 0.01; not {level!r}.")
    W, names = _combinations(weights, record.assets)
    runs = [(dof, mean, W @ c @ W.T) for dof, mean, c in results.one_step_laws(fitted)]
    dof, mean, covariance = (np.concatenate(parts) for parts in zip(*runs, strict=True))
    mean = (mean + (results.daily_mean() if fitted else results.daily_mean_ahead(mean))) @ W.T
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
    return forecast.assign_coords(time=record.data["time"]) if fitted else forecast.isel(time=0)


def sequential_results(fit: Fit) -> FilterResults:
    """The results of a fit that must be of UWAR or the matrix DLM."""
    if not isinstance(fit, Fit) or not isinstance(results := fit.results, FilterResults):
        raise CovzooError("This needs a fit of UWAR or MatrixDLM. For others use fit.forecast.")
    return results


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
