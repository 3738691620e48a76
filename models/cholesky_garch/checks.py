"""Dellaportas and Pourahmadi's aids to choosing a structure and an order (their section 5)."""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats
from threadpoolctl import threadpool_limits

from covzoo.kernels.cholesky_garch.estimate import estimate, innovation_variances
from covzoo.kernels.cholesky_garch.likelihood import standardised
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.garch_regression import RowFit, fit_row, row_information
from covzoo.kernels.garps import Garps, garch_series
from covzoo.models.cholesky_garch.inputs import standardiser
from covzoo.models.cholesky_garch.law import CholeskyRecursion
from covzoo.models.core.check import Check
from covzoo.models.core.record import Record
from covzoo.models.parts.ordering import Ordering

# Up to this many assets, each test of subdiagonals refits its rows.
_REFIT = 12
# The check on orderings fits about this many rows.
_ROW_FITS = 240
_PATHS = 2000
_FILLED = " Gaps were filled with draws for this check, so it overstates its evidence."


def checks(ordering: Ordering, record: Record) -> dict[str, Check]:
    """Regressograms, tests and the spread over orderings, all from the fitted days alone."""
    data = record.data.isel(time=slice(record.idata.attrs.get("fitted_days")))
    garps, assets = ordering.garps(data["position"]), np.array(record.assets)
    z = standardised(ordering.centred(data), standardiser(data))[0]
    found: dict[str, Check] = {}
    if len(z) >= 2 * len(assets):
        with threadpool_limits(1):
            full = _Unstructured(z, garps.position)
            found |= _regressograms(full)
            found |= {"rows": _row_tests(full, assets), "subdiagonals": _subdiagonal_tests(full)}
            found["bands"] = _subdiagonal_tests(full, nested=True)
    if data["y"].isnull().any():
        found = {name: replace(c, caption=c.caption + _FILLED) for name, c in found.items()}
    orders = 120 if len(assets) <= 5 and garps.by_row else max(_ROW_FITS // len(assets), 3)
    forecasts = ordering_forecasts(ordering, data, 1, orders, np.random.default_rng(0))
    return found | {"orderings": _spread(forecasts.isel(step=0))}


def ordering_forecasts(
    ordering: Ordering, data: xr.Dataset, steps: int, orders: int, rng: np.random.Generator
) -> xr.DataArray:
    """Covariance forecasts (order, step, asset, asset2), from the spec's own order first."""
    x, outer, assets = ordering.centred(data), standardiser(data), data["asset"].to_numpy()
    z, known = standardised(x, outer)[0], dict[Any, RowFit]()
    sequences = _orders(tuple(np.argsort(data["position"].to_numpy()).tolist()), orders, rng)
    forecasts, seed, y = [], rng.integers(2**31), ordering.residuals(data)
    paths = _PATHS if len(outer) and steps > 1 else 1
    with threadpool_limits(1):
        for sequence in sequences:
            garps = ordering.garps(np.argsort(sequence))
            first = innovation_variances(garps, z)
            if len(outer):
                first[sequence[0]] = 1.0
            series = garch_series(garps.position, len(outer) > 0)
            garp, lam, inner = estimate(garps, z, first, series, known=known)
            model = CholeskyRecursion(garps.entries(garp, lam), *inner, *garps.pairs, outer)
            state = model.for_returns(y).advance(model.start(), y)
            forecasts.append(model.simulate(state, paths, steps, np.random.default_rng(seed))[1])
    labels = [", ".join(assets[list(sequence)]) for sequence in sequences]
    coords = {"order": labels, "step": np.arange(1, steps + 1), "asset": assets, "asset2": assets}
    return xr.DataArray(np.array(forecasts), coords, name="covariance")


def _orders(own: tuple[int, ...], count: int, rng: np.random.Generator) -> list[tuple[int, ...]]:
    """All orders if they are few enough; else this one, its reverse, and others at random."""
    if math.factorial(len(own)) <= count:
        return list(itertools.permutations(own))
    chosen = dict.fromkeys([own, own[::-1]])
    while len(chosen) < count:
        chosen[tuple(rng.permutation(own).tolist())] = None
    return list(chosen)[:count]


class _Unstructured:
    """The maximum likelihood fit with every GARP free. Row k is the kth in the model's order."""

    def __init__(self, z: Floats, position: tuple[int, ...]) -> None:
        self.order = np.argsort(position)
        self.z, self.size = z[:, self.order], len(position)
        self.garps = Garps("unstructured", tuple(range(self.size)), self.size - 1)
        self.fits = {k: fit_row(self.z[:, k], self.z[:, :k]) for k in range(1, self.size)}
        self.entries = np.concatenate([fit.coefficients for fit in self.fits.values()])
        self._covariances: dict[int, Floats] = {}

    def refitted_loss(self, row: int, dropped: Array) -> float:
        """Twice the log likelihood that a row loses without these columns."""
        kept = np.delete(self.z[:, :row], dropped, axis=1)
        return max(2 * (self.fits[row].logp - fit_row(self.z[:, row], kept).logp), 0.0)

    def wald_loss(self, row: int, dropped: Array) -> float:
        """The same, from the curvature."""
        fit, regressors = self.fits[row], self.z[:, :row]
        if row not in self._covariances:
            e = self.z[:, row] - regressors @ fit.coefficients
            information = row_information(e, regressors, np.r_[fit.garch, np.mean(e * e)])
            self._covariances[row] = np.linalg.pinv(information, hermitian=True)
        gone = fit.coefficients[dropped]
        return float(gone @ np.linalg.solve(self._covariances[row][np.ix_(dropped, dropped)], gone))


def _regressograms(full: _Unstructured) -> dict[str, Check]:
    rows, columns = full.garps.pairs
    values = np.full((2, full.size - 1, full.size - 1), np.nan)
    both = [-full.entries, full.garps.inverse(full.entries)[rows, columns]]
    values[:, rows - 1, rows - columns - 1] = both
    coords = {"matrix": ["T", "L"], "row": np.arange(2, full.size + 1)}
    entries = xr.DataArray(values, coords | {"lag": np.arange(1, full.size)}, name="entry")
    source = (
        "Every entry below the diagonal of T (minus the GARPs) and of its inverse L, from the "
        "unstructured model by maximum likelihood, in the model's order. "
    )
    return {
        "regressogram": Check(
            "Regressograms by subdiagonal",
            source + "A trend over the lags suggests a polynomial; zeros past some lag, bands.",
            entries,
            "points",
        ),
        "row_regressogram": Check(
            "Regressograms by row",
            source + "A row near zero belongs to an asset that the earlier ones do not explain.",
            entries.transpose("matrix", "lag", "row"),
            "points",
        ),
    }


def _tests(index: pd.Index, losses: Any, counts: Any, days: int) -> pd.DataFrame:
    table = pd.DataFrame({"garps": counts, "statistic": losses}, index)
    table["p_value"] = stats.chi2.sf(table["statistic"], table["garps"])
    table["aic"] = table["statistic"] - 2 * table["garps"]
    table["bic"] = table["statistic"] - np.log(days) * table["garps"]
    return table.assign(zero_by_aic=table["aic"] < 0, zero_by_bic=table["bic"] < 0)


_READING = (
    " The columns aic and bic give the change in each criterion from the unstructured model: a "
    "negative one favours the zeros."
)


def _row_tests(full: _Unstructured, assets: Array) -> Check:
    rows = np.sort(full.order[1:])
    places = np.argsort(full.order)[rows]
    losses = [full.refitted_loss(place, np.arange(place)) for place in places]
    table = _tests(pd.Index(assets[rows], name="asset"), losses, places, len(full.z))
    caption = "Likelihood ratio tests that an asset's regression on the earlier assets is zero."
    return Check("Is a row of T zero?", caption + _READING, table)


def _subdiagonal_tests(full: _Unstructured, *, nested: bool = False) -> Check:
    loss = full.refitted_loss if full.size <= _REFIT else full.wald_loss
    kind = "Likelihood ratio" if full.size <= _REFIT else "Wald"
    lags, losses, counts = np.arange(1, full.size + nested), [], []
    for lag in lags:
        rows = range(lag, full.size)
        dropped = [np.arange(0 if nested else row - lag, row - lag + 1) for row in rows]
        losses.append(sum(map(loss, rows, dropped)))
        counts.append(sum(map(len, dropped)))
    if nested:
        table = _tests(pd.Index(lags - 1, name="bands"), losses, counts, len(full.z))
        caption = f"{kind} tests that T is zero beyond its first bands. The lowest value is best."
        return Check("How many bands does T need?", caption + _READING, table)
    table = _tests(pd.Index(lags, name="lag"), losses, counts, len(full.z))
    caption = f"{kind} tests that one subdiagonal of T is zero, with all others free."
    return Check("Is a subdiagonal of T zero?", caption + _READING, table)


def _spread(forecasts: xr.DataArray) -> Check:
    matrices = forecasts.to_numpy()
    variances = np.c_[np.diagonal(matrices, axis1=1, axis2=2), matrices.mean(axis=(1, 2))]
    sd, names = np.sqrt(variances), [*forecasts["asset"].to_numpy(), "equal weights"]
    columns = {"this_order": sd[0], "lowest": sd.min(axis=0), "median": np.median(sd, axis=0)}
    table = pd.DataFrame(columns | {"highest": sd.max(axis=0)}, pd.Index(names, name="volatility"))
    caption = (
        f"The forecast for the day after the fitted ones, from point estimates under {len(sd)} "
        "orders of the assets. A wide range means that the order matters."
    )
    return Check("Forecasts over orderings", caption, table)
