"""The rows' dates: one label a row, each once, and the other columns that only tell the time."""

import re
from contextlib import suppress
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa

from covzoo.data.clock import local_clock
from covzoo.data.errors import CovzooError
from covzoo.data.labels import DAY, day_name
from covzoo.data.tables.cells import is_date, is_missing, key
from covzoo.data.tables.dates import holds_times, read_stamps
from covzoo.data.tables.numeric import numbers_among
from covzoo.data.tables.table import Table
from covzoo.kernels.compiled import Array

Repeated = Literal["first", "last"]


def read_days(table: Table, column: int, owners: Array | None = None) -> pd.DatetimeIndex:
    """Parse the dates of daily data. A time of day is dropped, unless most days have several.

    `owners` are the rows' assets in a long layout, where each may close at its own time.
    """
    clock, offset = read_stamps(table, column)
    own = clock if owners is None else clock[owners == np.bincount(owners).argmax()]
    if len(pd.unique(own // DAY)) > len(pd.unique(own)) / 2:
        clock = clock // DAY * DAY
    else:
        clock = local_clock(clock, None if offset is None else clock - offset)
    return pd.DatetimeIndex(clock.astype("M8[ns]")).as_unit("us")


def repeats(labels: pd.Index, repeated: Repeated | None) -> Array:
    """Mark the rows to drop so that the first, or the last, of each label stays."""
    if repeated not in (None, "first", "last"):
        raise CovzooError(f"repeated must be 'first' or 'last', not {repeated!r}.")
    return labels.duplicated(keep=repeated or "first")


def single_rows(
    table: Table, days: pd.Index, repeated: Repeated | None, owners: Array | None = None
) -> Array:
    """The rows to keep, oldest first, so that no date comes twice, or twice for one owner."""
    owners = np.zeros(len(days), dtype=int) if owners is None else owners
    again = repeats(pd.MultiIndex.from_arrays([days, owners]), repeated)
    if repeated is None and again.any():
        rows = np.flatnonzero((days == days[again][0]) & (owners == owners[again][0]))
        raise CovzooError(
            f"{table.source}: the date {day_name(days[rows[0]])} is repeated, on {table.unit}s "
            f"{table.lines[rows[0]]} and {table.lines[rows[1]]}. Remove one, or say which to keep "
            "with repeated='first' or 'last' (--repeated)."
        )
    kept = np.flatnonzero(~again)
    return kept[np.argsort(days[kept])]


def with_times(table: Table, dated: int) -> Table:
    """The table with its times of day joined to its dates, where those alone are repeated."""
    column = next((j for j in range(len(table.columns)) if j != dated and _is_time(table, j)), None)
    if column is not None and len(table.distinct(dated)[1]) < len(table):
        with suppress(CovzooError):
            columns = list(table.columns)
            clock = read_stamps(table, dated, column).clock
            columns[dated] = pa.array(clock.view("M8[ns]")).cast(pa.string())
            return replace(table, columns=columns)
    return table


def holds_dates(table: Table, column: int) -> bool:
    """Whether a column's first cells are dates, or gaps among them."""
    cells = table.columns[column][:20].to_pylist()
    return all(is_date(x) or is_missing(x) for x in cells) and any(map(is_date, cells))


def second_clocks(table: Table, dated: int, columns: list[int]) -> set[int]:
    """The columns that have dates or times, or numbers that follow from the dates."""
    found = {j for j in columns if _is_time(table, j) or holds_dates(table, j)}
    counts = re.compile(r"\d+|\d{5,}[.,]\d+|\d[.,]\d+[eE]\+?\d+")
    rest = [j for j in columns if j not in found and counts.fullmatch(table.cell(0, j))]
    if not rest:
        return found
    clock = read_stamps(table, dated).clock
    days, dates = clock / DAY, pd.DatetimeIndex(clock.view("M8[ns]"))
    parts = [dates.day, dates.day_of_year, dates.isocalendar().week, 100 * dates.year + dates.month]
    calendar = np.array(parts, dtype=float)
    several = len(np.unique(days)) > 2
    for j, x in numbers_among(table, rest).items():
        unix = any((np.abs(x / (86_400 * 1000**k) - days) < 2).all() for k in range(4))
        counted = x[0] >= 10_000 and np.ptp(x - days) < min(1, np.ptp(days) / 4)
        if unix or (several and (counted or (x == calendar).all(axis=1).any())):
            found.add(j)
    return found


def _is_time(table: Table, column: int) -> bool:
    # Digits alone could be prices, even under TIME, which is a ticker.
    said = ":" in table.cell(0, column) or (
        key(table.name(column)) == "time" and table.is_whole(column)
    )
    return said and holds_times(table, column)
