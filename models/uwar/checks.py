"""The criteria and plots with which the UWAR paper judges a fit (its sections 4 and 6)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from covzoo.kernels.compiled import Floats
from covzoo.models.core.check import Check
from covzoo.models.parts.sequential.filter import Days, Filter, PartialDays
from covzoo.models.parts.sequential.results import forecasts_in_pieces

GRID = (0.7, 0.75, 0.8, 0.85, 0.9, 0.95, 0.98)


def criteria_at(
    model: Filter, k: float, data: xr.Dataset, target: float | None, online: Any = None
) -> dict[str, Any]:
    """The criteria at one discount. The forecasts are those of ``online``, if it is given."""
    y, mean = data["y"].to_numpy(), data["mean"].to_numpy()
    days = model.run(y)
    filled = days.filled(y)
    if online is None:
        density = days.log_density()
        risks = [_risks(c, filled[at], mean, target) for at, _, c in forecasts_in_pieces(model, y)]
    else:
        density = online["log_predictive"].to_numpy()
        risks = [_risks(online["covariance"].to_numpy(), filled, mean, target)]
    forecast, realised = np.concatenate(risks)[days.seen].mean(axis=0)
    return {
        "log_predictive": density,
        "log_posterior": _log_posterior(model, k, days),
        "portfolio_risk": forecast,
        "realised_risk": realised,
    }


def criteria_dataset(rows: Mapping[float, Mapping[str, Any]], data: xr.Dataset) -> xr.Dataset:
    """The result of ``UWAR.criteria``, from those of :func:`criteria_at` by discount."""

    def column(name: str) -> xr.DataArray:
        values = np.array([row[name] for row in rows.values()])
        return xr.DataArray(values, {"delta": list(rows)}, ("delta", "time")[: values.ndim])

    density = column("log_predictive").assign_coords(time=data["time"])
    total = density.sum("time")
    best = list(rows)[np.argmax(total.to_numpy())]
    factors = density - density.sel(delta=best, drop=True)
    return xr.Dataset(
        {
            "predictive_likelihood": total,
            "log_posterior": column("log_posterior"),
            "mean_log_bayes_factor": factors.mean("time"),
            "mean_bayes_factor": factors.copy(data=np.exp(factors.to_numpy())).mean("time"),
            "portfolio_risk": column("portfolio_risk"),
            "realised_risk": column("realised_risk"),
            "log_bayes_factor": factors,
        },
        attrs={"best_delta": best},
    )


def criteria_checks(table: xr.Dataset) -> dict[str, Check]:
    """The table of criteria, and the Bayes factors as they build up."""
    best = table.attrs["best_delta"]
    sums = table["log_bayes_factor"].cumsum("time").assign_coords(time=table["time"])
    return {
        "discounts": Check(
            "Criteria over a grid of discounts",
            f"With A held as fitted. Choose by the predictive likelihood, which is highest at "
            f"{best}; the Bayes factors are against that row. The log posterior, the mean Bayes "
            "factor and the forecast portfolio risk are the paper's, and can favour a filter that "
            "forecasts badly.",
            table.drop_dims("time").to_dataframe().dropna(axis=1),
        ),
        "bayes_factors": Check(
            "Sequential Bayes factors",
            f"The summed daily log Bayes factors of each discount against {best}. A line that "
            "rises marks a period in which that discount forecast better.",
            sums.rename("log Bayes factor"),
        ),
    }


def path_checks(online: xr.Dataset, inferred_delta: bool, inferred_A: bool) -> dict[str, Check]:
    """The paths of the daily modes."""
    caption = "Each day's posterior mode, from the days up to it, once there are enough of them."
    checks = {}
    if inferred_A:
        A = online["A"]
        if "asset2" in A.dims:
            A = A.isel(asset2=xr.DataArray(np.arange(A.sizes["asset"]), dims="asset"), drop=True)
        name = "diagonal of A" if "asset" in A.dims else "A"
        checks["A_path"] = Check("The path of A", caption, A.transpose(..., "time").rename(name))
    if inferred_delta:
        checks["delta_path"] = Check("The path of delta", caption, online["delta"])
    return checks


def _risks(covariance: Floats, y: Floats, mean: Floats, target: float | None) -> Floats:
    """Each day's forecast variance and squared error of the portfolio of least variance.

    Its expected return is ``target``; or, where the mean is zero, its weights sum to ``target``.
    """
    aim = mean if mean.any() else np.ones(len(mean))
    size = np.abs(aim).mean() if target is None else target
    direction = np.linalg.solve(covariance, aim)
    precision = direction @ aim
    error = size * np.einsum("ti,ti->t", direction, y - mean) / precision
    return np.c_[size**2 / precision, error**2]


def _log_posterior(model: Filter, k: float, days: Days) -> float:
    """Equation 19 as printed, at the posterior means. Only order 1 without Lambda has one."""
    if (B := model.scale.linear_map(1.0)) is None or isinstance(days, PartialDays):
        return np.nan
    p, n = len(B), float(model.start["n"])
    A, first = np.linalg.inv(B).T / np.sqrt(k), model.scale.matrix(model.start["root"])
    F0 = np.linalg.inv(first)
    opening = (n - 2) * np.trace(A @ F0 @ A.T @ F0) + (2 * n + p) * np.linalg.slogdet(
        first / (n - 2)
    )[1]
    q, weight = days.distance[days.seen], days.n[days.seen] - 2
    log_det = days.log_det[days.seen] + np.log1p(q) - p * np.log(weight)
    xi = q / (1 + q)  # The one positive eigenvalue of I - B_t.
    daily = 3 * p * np.log(k) - weight * xi / 2 - ((3 * p + 2) / 2 + p + 1) * log_det
    return float(daily.sum() - p / 2 * np.log(xi[xi > 0]).sum() - opening / 2)
