"""Days of trades to a series of matrices, with an account of what was removed."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from covzoo.data.cleaning import RULES, Rules, Ticks, clean
from covzoo.data.days import Encoder, groups
from covzoo.data.errors import CovzooError, warn
from covzoo.data.estimators import Estimate, Estimator
from covzoo.data.labels import counted, listed
from covzoo.data.rcov import first_dependent, labelled, positive_definite
from covzoo.kernels.compiled import Array

_WAYS_OUT = (
    "Leave out such days with skip_days=True (--skip-days), or the asset by naming the others "
    "with assets= (--assets)."
)


class _UnusableDay(Exception):
    """A day that gives no positive definite matrix. The text says why."""


class _Day(NamedTuple):
    number: int
    estimate: Estimate
    returns: list[float]
    kept: list[int]
    removed: list[tuple[int, ...]]


def estimate_days(
    days: Iterable[tuple[int, Array]], encoder: Encoder, estimator: Estimator, skip_days: bool
) -> xr.DataArray:
    """Estimate each day's matrix in turn. `encoder` has seen all the trades by now."""
    encoder.check()
    names = encoder.names if encoder.fixed else sorted(encoder.names)
    codes = {name: encoder.names.index(name) for name in names}
    done, skipped = [], []
    for number, records in days:
        try:
            done.append(_estimate(number, records, codes, encoder.rules, estimator))
        except _UnusableDay as reason:
            if not skip_days:
                raise CovzooError(f"{reason} {_WAYS_OUT}") from None
            skipped.append((_date(number), str(reason)))
    if not done:
        raise CovzooError(f"No day gives a matrix. {skipped[0][1]}")
    if skipped:
        warn(
            f"Left out {counted(len(skipped), 'day')}: {listed(day for day, _ in skipped)}. "
            f"{skipped[0][1]}"
        )
    result = _assemble(done, names)
    _warn_of_other_hours(result, encoder.rules)
    return result


def _date(number: int) -> str:
    return str(np.datetime64(number, "D"))


def _estimate(
    number: int, records: Array, codes: dict[str, int], rules: Rules, estimator: Estimator
) -> _Day:
    date = _date(number)
    # NumPy sorts 16-bit keys in linear time.
    keys = records["asset"].astype(np.int16) if len(codes) < 2**15 else records["asset"]
    cleaned = {code: clean(part, rules) for code, part in groups(records, keys)}
    assets = [_usable(cleaned.get(code), name, date) for name, code in codes.items()]
    estimate = estimator(assets, rules.session)
    if not positive_definite(estimate.matrix[None])[0]:
        raise _UnusableDay(_why_singular(estimate, assets, list(codes), date))
    returns = [float(np.log(x.price[-1] / x.price[0])) for x in assets]
    return _Day(
        number, estimate, returns, [len(x.time) for x in assets], [x.removed for x in assets]
    )


def _usable(ticks: Ticks | None, name: str, date: str) -> Ticks:
    if ticks is None:
        raise _UnusableDay(f"{name!r} has no trades on {date}.")
    if len(ticks.time) == 0:
        rule = RULES[int(np.argmax(ticks.removed))]
        raise _UnusableDay(
            f"{name!r} has no trades left on {date}: the rule {rule}= "
            f"(--{rule.replace('_', '-')}) removed {max(ticks.removed):,}, and can be changed."
        )
    if not (ticks.price > 0).all():
        raise _UnusableDay(
            f"{name!r} has a price on {date} that is missing or not above zero. "
            "zero_prices=True removes those."
        )
    return ticks


def _why_singular(estimate: Estimate, assets: list[Ticks], names: list[str], date: str) -> str:
    if estimate.n_returns < len(names):
        thinnest = int(np.argmin([len(x.time) for x in assets]))
        return (
            f"There are only {counted(estimate.n_returns, 'joint return')} on {date}, too few for "
            f"{counted(len(names), 'asset')}; {names[thinnest]!r} has the fewest prices "
            f"({len(assets[thinnest].time)}). A fine grid, every='1min' (--every), may help."
        )
    matrix, at = estimate.matrix, first_dependent(estimate.matrix)
    cause = "does not move" if matrix[at, at] <= 0 else f"moves only with {listed(names[:at])}"
    return f"The matrix on {date} is not positive definite: the price of {names[at]!r} {cause}."


def _assemble(days: list[_Day], names: list[str]) -> xr.DataArray:
    index = pd.DatetimeIndex(np.array([day.number for day in days], dtype="M8[D]")).as_unit("us")
    removed = np.array([day.removed for day in days])
    each = ("time", "asset")
    return labelled(np.array([day.estimate.matrix for day in days]), index, names).assign_coords(
        {
            "returns": (each, [day.returns for day in days]),
            "n_returns": ("time", [day.estimate.n_returns for day in days]),
            "bandwidth": ("time", [day.estimate.bandwidth for day in days]),
            "kept": (each, [day.kept for day in days]),
            **{f"removed_{rule}": (each, removed[:, :, k]) for k, rule in enumerate(RULES)},
        }
    )


def _warn_of_other_hours(result: xr.DataArray, rules: Rules) -> None:
    """New York's hours on another market would quietly give a part of the day's variance."""
    total = sum(int(result[f"removed_{rule}"].sum()) for rule in RULES) + int(result["kept"].sum())
    share = int(result["removed_hours"].sum()) / total
    if share > 0.15 and rules.hours == ("09:30", "16:00"):
        warn(
            f"{share:.0%} of the trades lie outside 09:30 to 16:00 and were removed. For another "
            "market, give hours= (--hours)."
        )
