"""The plots and tables with which Jin and Maheu (2009, section 6) judge a fit."""

from itertools import combinations, islice

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats

from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.correlation import correlation
from covzoo.kernels.wishart_rcov.history import is_present
from covzoo.kernels.wishart_rcov.paths import Parameters, simulate_paths
from covzoo.models.core.check import Check
from covzoo.models.core.record import Record

_LAGS, _PAIRS = 400, 4


def window_draws(record: Record) -> Array | None:
    """The windows (sample, component), if they were inferred."""
    name = record.idata.attrs.get("windows", "window")
    inferred = record.idata.attrs.get("windows_inferred") and name in record.idata["posterior"]
    return record.draws(name) if inferred else None


def window_check(record: Record) -> dict[str, Check]:
    """The posterior of each window that was inferred."""
    if (windows := window_draws(record)) is None:
        return {}
    draws = windows[:, 1:]
    lengths = np.arange(max(draws.min() - 3, 2), draws.max() + 4)
    shares = (draws[:, :, None] == lengths).mean(axis=0)
    coords = {"component": [f"window {j + 2}" for j in range(len(shares))], "length": lengths}
    check = Check(
        "Lengths of the windows",
        "The posterior probability of each length. The first window is always one day.",
        xr.DataArray(shares, coords, name="probability"),
        "bars",
    )
    return {"windows": check}


def fit_checks(
    record: Record, given: int, parameters: Parameters | None, fitted: Floats
) -> dict[str, Check]:
    """Fitted against realized values, and the data's persistence against that of ``parameters``."""
    present = is_present(record.data["rcov"].to_numpy())
    data, fitted = record.data.isel(time=present), fitted[present[-len(fitted) :]]
    every = data["rcov"].to_numpy()
    realized = every[given:]
    both = np.stack([realized, fitted])
    lines = {"series": ["realized", "fitted"], "time": data["time"].to_numpy()[given:]}
    checks = {}
    if parameters is not None:
        checks["eigenvalue_acf"] = _persistence(every, given, parameters, record.rng())

    roots = np.exp(np.linalg.slogdet(both)[1] / len(record.assets))
    checks["determinant"] = Check(
        "Generalized variance",
        "The determinant of each day's matrix, and of its mean given the days before. Both are "
        "shown as the k-th root for k assets, which has the unit of a variance.",
        xr.DataArray(roots, lines, name="root of the determinant"),
        "log-lines",
    )
    if pairs := list(islice(combinations(range(len(record.assets)), 2), _PAIRS)):
        panels = [correlation(both)[..., i, j] for i, j in pairs]
        names = [f"{record.assets[i]} and {record.assets[j]}" for i, j in pairs]
        checks["correlation"] = Check(
            "Realized and fitted correlations",
            "The fitted line uses only the days before. It should run through the realized one.",
            xr.DataArray(np.array(panels), {"pair": names} | lines, name="correlation"),
        )

    rivals = {
        "this model": fitted,
        "the day before": every[given - 1 : -1],
        "the mean matrix": realized.mean(axis=0),
    }
    if "y" in data:
        rivals["the returns' sample covariance"] = data["y"][given:].to_pandas().cov().to_numpy()
    errors = pd.Series(
        {
            name: np.square(realized - guess).sum(axis=(1, 2)).mean()
            for name, guess in rivals.items()
        }
    )
    checks["mse"] = Check(
        "In-sample mean squared error",
        "The squared Frobenius distance from each day's matrix to a forecast of it, averaged over "
        "the days. A few wild days can dominate it.",
        pd.DataFrame({"mse": errors, "relative": errors / errors.iloc[0]}).rename_axis("forecast"),
    )
    return checks


def _persistence(
    matrices: Floats, given: int, parameters: Parameters, rng: np.random.Generator
) -> Check:
    days = len(matrices) - given
    lags = np.arange(1, min(_LAGS, days // 4) + 1)

    def autocorrelations(series: Floats) -> Floats:
        extremes = np.linalg.eigvalsh(series)[:, [-1, 0]].T
        return array_stats.autocorr(extremes / extremes.max(axis=1, keepdims=True))[:, lags]

    count, simulated = len(parameters.nu), []
    with np.errstate(all="ignore"):
        for _, roots in simulate_paths(rng, matrices[:given], parameters, days):
            paths = (root @ root.mT.copy() for root in roots)
            simulated += [autocorrelations(path) for path in paths if np.isfinite(path).all()]
    lines = {"data": autocorrelations(matrices[given:])}
    if simulated:
        low, high = np.quantile(simulated, [0.05, 0.95], axis=0)
        lines |= {"model": np.mean(simulated, axis=0), "model, 5 %": low, "model, 95 %": high}
    lost = count - len(simulated)
    coords = {"eigenvalue": ["largest", "smallest"], "series": list(lines), "lag": lags}
    return Check(
        "Persistence of the extreme eigenvalues",
        f"The autocorrelations of the data, and their mean and range in {count} equally "
        "long series drawn from the posterior. If the data lie above it, try more components."
        + (f" {lost} series exploded or became singular, and are left out." if lost else ""),
        xr.DataArray(np.stack(list(lines.values()), axis=1), coords, name="autocorrelation"),
    )
