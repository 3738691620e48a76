"""Stock splits that the prices were not adjusted for."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from covzoo.data.errors import warn
from covzoo.data.labels import at_day
from covzoo.kernels.compiled import Floats

# A split of 3 for 2 cannot be told from bad news.
_RATIOS = np.array([2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50, 100])
_WINDOW = 20


class Split(NamedTuple):
    row: int
    column: int
    ratio: int
    reverse: bool


def find_splits(returns: Floats) -> list[Split]:
    """The log returns that are a whole ratio of prices plus an ordinary day, among ordinary days.

    A crash seldom hits such a ratio, and wild days come before or after it.
    """
    found, returns = [], returns.copy()
    for row, column in np.argwhere(np.abs(returns) > 0.55):
        x, day = returns[:, column], returns[row][np.isfinite(returns[row])]
        before, after = np.abs(x[max(row - _WINDOW, 0) : row]), np.abs(x[row + 1 :][:_WINDOW])
        before, after = before[np.isfinite(before)], after[np.isfinite(after)]
        around = np.concatenate([before, after])
        # A penny stock stands still, and then doubles with one tick.
        if len(around) < 2 or (around == 0).mean() > 0.4:
            continue
        jump = x[row] - (np.median(day) if len(day) >= 10 else 0.0)
        misses = np.abs(abs(jump) - np.log(_RATIOS))
        ratio, usual = int(_RATIOS[misses.argmin()]), max(around.mean(), 0.005)
        # Prices do halve in a day, so that ratio needs more evidence.
        reach, shock = (2.5, 2.0) if ratio == 2 else (6.0, 4.0)
        calm = around.max() < abs(jump) / 3 and usual < abs(jump) / 20
        if len(before) >= 5 and len(after):
            calm &= after[:5].mean() < shock * max(before.mean(), 0.01)
        # A company splits its shares after they have risen, and fails after they have fallen.
        fall = np.nancumsum(x[:row][::-1]).min(initial=0)
        failing = jump < 0 and fall < np.log(0.15)
        if calm and not failing and misses.min() < reach * usual:
            found.append(Split(int(row), int(column), ratio, bool(jump > 0)))
            returns[row, column] -= np.sign(jump) * np.log(ratio)
    return found


def warn_of_splits(returns: pd.DataFrame, source: str, *, of_prices: bool) -> None:
    """Name each series and day. Returns that the file gave may be simple or logarithmic."""
    values = returns.to_numpy()
    found = find_splits(values)
    if not of_prices:
        simple = find_splits(np.log1p(np.where(values > -1, values, np.nan)))
        # A takeover can double a price, and returns in percent pass 0.69 every week.
        found = [x for x in {x[:2]: x for x in found + simple}.values() if not x.reverse]
    if not found:
        return
    cases = [
        f"{returns.columns[x.column]!r} {at_day(returns.index[x.row])} "
        + (f"(1:{x.ratio})" if x.reverse else f"({x.ratio}:1)")
        for x in found[:20]
    ]
    more = f" and {len(found) - 20} more" if len(found) > 20 else ""
    verb = "multiply" if found[0].reverse else "divide"
    cure = (
        f"{verb} the earlier prices of {returns.columns[found[0].column]!r} by {found[0].ratio}"
        if of_prices
        else "correct the file"
    )
    warn(
        f"{source} seems to have a split that is not adjusted for: {', '.join(cases)}{more}. It "
        "would swell the forecasts for months. Read adjusted prices (field=, --field), set that "
        f"return to NaN, or {cure}. If the move is real, do nothing."
    )
