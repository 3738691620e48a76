"""One asset's open, high, low and close, known by their numbers, whatever they are called."""

import itertools
from typing import NamedTuple

import numpy as np

from covzoo.data.errors import CovzooError
from covzoo.data.tables.days import read_days
from covzoo.data.tables.numeric import numbers_among
from covzoo.data.tables.table import Table
from covzoo.kernels.compiled import Floats

# The widest table to search, the rows to look at, and the fewest that rule out chance.
_COLUMNS, _ROWS, _ENOUGH = 30, 250, 20


class _Bars(NamedTuple):
    gap: float
    """From a close to the next open, over the same with the two swapped. Near 1 if unclear."""
    open: int
    close: int
    low: int
    high: int

    @property
    def in_order(self) -> bool:
        """Whether the columns run open, high, low, close."""
        return self.high - self.open == self.low - self.high == self.close - self.low > 0


def find_close(table: Table, dated: int | None, columns: list[int]) -> list[int]:
    """The column of the close, or those of the bid's and the ask's. Empty if there are no bars."""
    # Text in front may be dates in a rare spelling, without which the rows' order is unknown.
    if not 4 <= len(columns) <= _COLUMNS or (dated is None and table.is_text(0)):
        return []
    prices = _prices(table, dated, columns)
    asks = _other_sides(prices)
    # Chance makes bars of assets that start at one level. A volume, say, rules that out.
    levels = [x.mean() for x in prices.values()]
    mixed = len(prices) < len(columns) or bool(np.ptp(levels) > 1)
    if not (found := _all_bars({j: prices[j] for j in asks}, likely=True)):
        found, asks = _all_bars(prices, likely=mixed), {}
    if not found:
        return []
    bars = found[0]
    short = len(prices[bars.close]) < _ENOUGH
    if short and not mixed and _are_tickers([table.name(j) for j in bars[1:]]):
        return []
    usual = next((x for x in found if x.in_order), None)
    # Without dates, the rows may be newest first, which swaps the open and the close.
    turned = dated is None and usual and (usual.open, usual.close) == (bars.close, bars.open)
    if usual and (usual.gap < 0.8 or bars.gap > (0.35 if short else 0.8)):
        bars = usual
    elif bars.gap > 0.8 or turned:
        cure = "Name it with field= (--field)" if table.layout.header else "Add a header"
        raise CovzooError(
            f"{table.source} holds one asset's open, high, low and close, but does not show "
            f"whether the close is {table.title(bars.open)} or {table.title(bars.close)}. {cure}"
            + (", and put the oldest row first." if turned else ".")
        )
    if asks:
        return [bars.close, asks[bars.close]]
    close, others = prices[bars.close], [x for x in found if not {*x[1:]} & {*bars[1:]}][:1]
    for j in (x.close for x in others):
        if not (_is_adjusted(prices[j], close) or _is_adjusted(close, prices[j])):
            raise CovzooError(
                f"{table.source} holds the open, high, low and close of several assets. Name the "
                f"closes, such as {table.title(bars.close)}, with columns= (--columns)."
            )
    beside = [bars.close + 1, bars.close - 1, *(x.close for x in others)]
    adjusted = (
        j for j in beside if j in prices and j not in bars[1:] and _is_adjusted(prices[j], close)
    )
    return [next(adjusted, bars.close)]


def _prices(table: Table, dated: int | None, columns: list[int]) -> dict[int, Floats]:
    """The logarithms of the columns that are above zero, on the last rows, oldest first."""
    numbers = numbers_among(table, [j for j in columns if not table.is_text(j)])
    numbers = {j: x for j, x in numbers.items() if (x > 0).mean() > 0.5 and not (x < 0).any()}
    if len(numbers) < 4:
        return {}
    order = np.arange(len(table)) if dated is None else np.argsort(read_days(table, dated))
    rows = order[np.all([x[order] > 0 for x in numbers.values()], axis=0)][-_ROWS:]
    return {j: np.log(x[rows]) for j, x in numbers.items()} if len(rows) > 1 else {}


def _other_sides(prices: dict[int, Floats]) -> dict[int, int]:
    """Four columns that each have a twin, equally far to the right and always a spread away."""
    options = []
    for shift, sign in itertools.product(range(1, 8), (1, -1)):
        spreads = {j: sign * (prices[j + shift] - prices[j]) for j in prices if j + shift in prices}
        sizes = {j: x.mean() for j, x in spreads.items() if x.min() >= 0 and np.median(x) > 0}
        four = sorted(sizes, key=sizes.__getitem__)[:4]
        if len({*four, *(j + shift for j in four)}) == 8 and sizes[four[-1]] < 0.02:
            options.append((sizes[four[-1]], shift, four))
    _, shift, four = min(options, default=(0, 0, []))
    return {j: j + shift for j in four}


def _all_bars(prices: dict[int, Floats], *, likely: bool) -> list[_Bars]:
    """Each open and close that a low and a high enclose, the likeliest first."""
    # A vendor's bars have a few faults.
    below = {
        (i, j): np.count_nonzero(prices[i] > prices[j]) <= len(prices[i]) // _ENOUGH
        for i, j in itertools.permutations(prices, 2)
    }
    found = []
    for first, last in itertools.permutations(prices, 2):
        opens, closes = prices[first], prices[last]
        near = [j for j in prices if j not in (first, last) and abs(2 * j - first - last) <= 8]
        lows = [j for j in near if below[j, first] and below[j, last]]
        highs = [j for j in near if below[first, j] and below[last, j]]
        ahead, behind = _size(opens[1:] - closes[:-1]), _size(closes[1:] - opens[:-1])
        gap = ahead / behind if behind else 1.0
        body = closes - opens
        move = max(_size(np.diff(closes)), _size(np.diff(body)) / 2)
        fit = [
            _Bars(gap, first, last, low, high)
            for low, high in itertools.product(lows, highs)
            # Assets at different prices enclose each other too, but far outside a day's move.
            if 0 < abs(low - high) <= 2 and 0 < _size(prices[high] - prices[low]) < 6 * move
        ]
        if not fit or abs(first - last) > 6:
            continue
        bars = max(fit, key=lambda x: (x.in_order, -_size(prices[x.high] - prices[x.low])))
        # The distance between two assets has a memory. That from an open to its close has none.
        forgets = len(body) >= _ENOUGH and _size(np.diff(body)) > _size(body)
        rebased = len(body) < _ENOUGH and prices[bars.high][0] - prices[bars.low][0] < 1e-9
        # In a few rows of many assets, some four are enclosed by chance.
        if not likely and len(body) < 6:
            follows = len(prices) <= 5 and gap < (0.8 if bars.in_order else 0.1)
        else:
            follows = gap < (0.8 if likely else 0.35) or bars.in_order
        if not rebased and (forgets or follows):
            found.append(bars)
    return sorted(found)


def _size(x: Floats) -> float:
    """The mean size, without the largest twentieth, where a split would be."""
    return float(np.sort(np.abs(x))[: len(x) - len(x) // _ENOUGH].mean())


def _is_adjusted(other: Floats, close: Floats) -> bool:
    """Whether a column is the close times a factor up to 1 that seldom changes."""
    factor = other - close
    steady = np.median(np.abs(np.diff(factor))) < 0.05 * np.median(np.abs(np.diff(close)))
    return bool(steady and -5 < factor[-1] < 1e-4)


def _are_tickers(names: list[str]) -> bool:
    return all(x.isupper() and len(x) <= 5 for x in names) and names != list("OCLH")
