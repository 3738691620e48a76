"""Data that are valid, but on which a model's answers can be far off, described in words."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd
import xarray as xr

from covzoo.data.errors import CovzooError, warn
from covzoo.data.labels import at_day, day_name, listed
from covzoo.kernels.compiled import Array, Floats

# The share of a series' variance that others leave: always too little, and too little if it is
# no more than the rounding of the data. A tight currency peg leaves about 1e-4.
_NOTHING_LEFT, _LITTLE_LEFT = 1e-6, 1e-2
# Days without a change: at the end, where a forecast starts from them, and anywhere.
_STILL_AT_END, _STILL_WITHIN = 10, 20
# A factor between the sizes of new and earlier returns. Percent against decimals is 100.
_OTHER_UNIT = 20.0
_RECENT, _FEW = 250, 5
_LONG_WEEKEND = pd.Timedelta(days=6)


def oddities(data: xr.Dataset) -> list[str]:
    """What a user should know of the data of a fit."""
    names = data["asset"].to_numpy()
    if "rcov" in data:
        mean = np.nanmean(data["rcov"].to_numpy(), axis=0)
        return _dependent(np.linalg.cholesky(mean).T, names, 0.0)
    y, days = data["y"].to_numpy(), data.indexes["time"]
    return _collinear(y, names) + _standing_still(y, names, days)


@contextmanager
def said_aloud(data: xr.Dataset) -> Iterator[list[str]]:
    """Warn of the oddities, and give them as the cause if the work inside breaks down."""
    for sentence in (found := oddities(data)):
        warn(sentence)
    try:
        yield found
    except (np.linalg.LinAlgError, CovzooError) as error:
        if not found:
            raise
        own = str(error) if isinstance(error, CovzooError) else "A matrix became singular."
        raise CovzooError(" ".join([own, *found])) from error


def check_new_days(fitted: xr.DataArray, new: Floats, days: pd.Index) -> None:
    """Warn if returns or matrices do not carry on from the ``fitted`` ones."""
    recent, names = fitted[-2 * _RECENT :], fitted["asset"].to_numpy()
    before, known = recent.to_numpy(), recent.indexes["time"]
    found = _hole(known, days)
    if new.ndim == 3:
        before, new = (np.sqrt(np.einsum("tii->ti", each)) for each in (before, new))
        found += _other_unit(before, new, names, "matrices' volatilities")
    else:
        found += _other_unit(before, new, names, "returns")
        both = np.concatenate([before, new]), names, known.append(days)
        found += _standing_still(*both, since=len(before))
    for sentence in found:
        warn(sentence)


def check_unit(fitted: xr.DataArray, new: Floats) -> None:
    """Of :func:`check_new_days`, only the size of the returns."""
    for sentence in _other_unit(fitted.to_numpy(), new, fitted["asset"].to_numpy(), "returns"):
        warn(sentence)


def _collinear(y: Floats, names: Array) -> list[str]:
    seen = ~np.isnan(y)
    # One short series must not hide a relation among the long ones.
    choices = {tuple(seen[-1]), tuple(seen.mean(axis=0) > 0.9), (True,) * len(names)}
    for columns in map(np.array, sorted(choices, reverse=True)):
        whole = y[seen[:, columns].all(axis=1)][:, columns]
        if columns.sum() > 1 and len(whole) > columns.sum() + 10:
            root = np.linalg.qr(whole - whole.mean(axis=0), "r") / np.sqrt(len(whole))
            if found := _dependent(root, names[columns], _rounding(whole)):
                return found
    return []


def _dependent(root: Floats, names: Array, rounding: float) -> list[str]:
    """From R, with R'R the covariance: the first series that the ones before it determine."""
    sd, left = np.linalg.norm(root, axis=0), np.abs(np.diag(root))
    for j in np.flatnonzero(left**2 < _LITTLE_LEFT * sd**2):
        weights = np.linalg.lstsq(root[:j, :j], root[:j, j])[0]
        noise = rounding * np.sqrt((1 + weights @ weights) / 12)
        if left[j] ** 2 < _NOTHING_LEFT * sd[j] ** 2 or left[j] < 1.5 * noise:
            parts = np.abs(weights) * sd[:j]
            return [
                f"{str(names[j])!r} is all but a linear combination of "
                f"{listed(names[:j][parts > 0.05 * parts.max()])}, as a cross rate or an index of "
                f"the others is: they leave {(left[j] / sd[j]) ** 2:.1g} of its variance. The "
                "covariance is then nearly singular, and every series' results can be far off. "
                "Drop one of them."
            ]
    return []


def _rounding(y: Floats) -> float:
    """The unit of the last decimal, if the values are rounded."""
    some = y[-50:]
    exact = (n for n in range(11) if np.allclose(some, np.round(some, n), rtol=1e-12, atol=0))
    return next((10.0**-n for n in exact), 0.0)


def _standing_still(y: Floats, names: Array, days: pd.Index, since: int = 0) -> list[str]:
    """Runs of equal values that end after row ``since``, and that thin trading does not explain."""
    found = [
        (name, *run)
        for name, column in zip(names, y.T, strict=True)
        for run in _long_runs(column, since)
    ]
    if not found:
        return []
    name, first, length = max(found, key=lambda run: run[1] + run[2])
    others = list(dict.fromkeys(run[0] for run in found if run[0] != name))
    also = f" {listed(others)} did the like." if others else ""
    return [
        f"{str(name)!r} stood still for {length} days from {day_name(days[first])}.{also} Most "
        "models then take its variance towards zero, which can spoil the other series' results "
        "too. If it did not trade, set those returns to NaN, or drop the series."
    ]


def _long_runs(column: Floats, since: int) -> Iterator[tuple[int, int]]:
    rows = np.flatnonzero(~np.isnan(column))
    starts = np.flatnonzero(np.diff(column[rows], prepend=np.nan) != 0)
    lengths = np.diff(starts, append=len(rows))
    for run in np.flatnonzero(lengths >= _STILL_AT_END):
        length, others = int(lengths[run]), lengths[lengths < _STILL_AT_END]
        repeats = 1 - len(others) / max(others.sum(), 1) if len(others) else 0.0
        long = length >= _STILL_WITHIN or run == len(starts) - 1
        if long and len(rows) * repeats**length < 1e-3 and rows[starts[run] + length - 1] >= since:
            yield int(rows[starts[run]]), length


def _other_unit(before: Floats, new: Floats, names: Array, what: str) -> list[str]:
    old, recent = (np.log(np.where(x == 0, np.nan, np.abs(x))) for x in (before[-_RECENT:], new))
    limit = np.log(_OTHER_UNIT)
    # The unit may also change within the new days.
    for some in (recent, recent[-_FEW:]):
        gaps = some - _mean(old)
        counts, overall = np.isfinite(gaps).sum(axis=0), float(_mean(gaps.reshape(-1, 1))[0])
        # A few small returns are common, and large ones are not.
        everywhere = overall > limit or (overall < -limit and counts.sum() >= _FEW)
        odd = counts > 0 if everywhere else (np.abs(_mean(gaps)) > limit) & (counts >= _FEW)
        if odd.any():
            factor = np.exp(_mean(gaps)[odd].mean())
            how = f"{factor:.0f} times" if factor > 1 else f"1/{1 / factor:.0f} of"
            return [
                f"The new {what} of {listed(names[odd])} are about {how} the size of the fitted "
                "ones. If one set is in percent and the other in decimals, convert the new ones."
            ]
    return []


def _mean(values: Floats) -> Floats:
    """Of each column's numbers. NaN if it has none."""
    counts = np.isfinite(values).sum(axis=0)
    return np.where(counts > 0, np.nansum(values, axis=0) / np.maximum(counts, 1), np.nan)


def _hole(known: pd.Index, days: pd.Index) -> list[str]:
    if len(known) < 3:
        return []
    usual, edges = pd.Series(known[1:] - known[:-1]), known[-1:].append(days)
    limit = max(1.6 * usual.median(), 1.1 * usual.quantile(0.995, interpolation="lower"))
    if isinstance(limit, pd.Timedelta) and usual.median() >= pd.Timedelta(days=1):
        limit = max(limit, _LONG_WEEKEND)
    if not (wide := np.flatnonzero(edges[1:] - edges[:-1] > limit)).size:
        return []
    return [
        f"Days are left out after {day_name(edges[wide[0]])}: the next is "
        f"{at_day(edges[wide[0] + 1])}, and is taken to follow at once. Unless the market was "
        "closed, give the days between, with NaN for what is unknown."
    ]
