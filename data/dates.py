"""Columns of text to dates and times."""

import datetime
import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from covzoo.data.cells import MONTHS, STAMP
from covzoo.data.errors import CovzooError
from covzoo.data.labels import day_name
from covzoo.data.table import Table
from covzoo.kernels.compiled import Array

SECOND = 10**9
DAY = 86_400 * SECOND

_PLAIN = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d{1,9})?)?)?")
_NO_DATE = "which is no date. Write dates like 2020-01-31."
_UNIX_DAY = datetime.date(1970, 1, 1)
_UNIX_DAY_IN_SPREADSHEETS = 25_569


class Stamps(NamedTuple):
    """Times as written, in nanoseconds, and their offsets from UTC where the file gives them."""

    clock: Array
    offset: Array | None = None


def read_stamps(table: Table, column: int, time_column: int | None = None) -> Stamps:
    """Parse a column of dates, joined with a column of times of day if there is one."""
    cells = table.columns[column]
    if time_column is not None:
        times = table.columns[time_column]
        cells = [f"{a.strip()} {b.strip()}" for a, b in zip(cells, times, strict=True)]
    if (plain := _plain(cells)) is not None:
        return Stamps(plain)
    cells = [cell.strip() for cell in cells]
    if table.layout.dated is None and (counted := _counted(cells)) is not None:
        return counted
    matches = []
    for row, cell in enumerate(cells):
        if (match := STAMP.fullmatch(cell)) is None:
            if time_column is not None and STAMP.fullmatch(table.columns[column][row].strip()):
                raise table.error(row, time_column, "which is no time like 09:30:00.125.")
            raise table.error(row, column, _NO_DATE)
        matches.append(match)
    days = _calendar(table, column, [match["date"] for match in matches])
    clock = [_time_of_day(match) for match in matches]
    if None in clock:
        at = column if time_column is None else time_column
        raise table.error(clock.index(None), at, "which is no time of day.")
    zoned = any(match["zone"] for match in matches)
    offset = np.array([_offset(match["zone"]) for match in matches]) if zoned else None
    return Stamps(days * DAY + np.array(clock), offset)


def read_days(table: Table, column: int) -> pd.DatetimeIndex:
    """Parse the dates of daily data. A time of day is dropped, unless most days have several."""
    stamps = pd.DatetimeIndex(read_stamps(table, column).clock.astype("M8[ns]")).as_unit("us")
    days = stamps.normalize()
    return days if days.nunique() > stamps.nunique() / 2 else stamps


def repeats(labels: pd.Index, repeated: str | None) -> Array:
    """Mark the rows to drop so that the first, or the last, of each label stays."""
    if repeated not in (None, "first", "last"):
        raise CovzooError(f"repeated must be 'first' or 'last', not {repeated!r}.")
    return labels.duplicated(keep=repeated or "first")


def single_rows(table: Table, days: pd.Index, repeated: str | None) -> Array:
    """The rows to keep, oldest first, so that no date comes twice."""
    again = repeats(days, repeated)
    if repeated is None and again.any():
        rows = np.flatnonzero(days == days[again][0])
        raise CovzooError(
            f"{table.source}: the date {day_name(days[rows[0]])} is repeated, on lines "
            f"{table.lines[rows[0]]} and {table.lines[rows[1]]}. Remove one, or say which to keep "
            "with repeated='first' or 'last' (--repeated)."
        )
    kept = np.flatnonzero(~again)
    return kept[np.argsort(days[kept])]


def _plain(cells: Sequence[str]) -> Array | None:
    """The fast path, for ISO dates without a zone."""
    if not _PLAIN.fullmatch(cells[0]) or min(map(len, cells)) < 10:
        return None
    try:
        with warnings.catch_warnings():
            # Older pandas only warns of mixed zones.
            warnings.simplefilter("error")
            stamps = pd.to_datetime(np.array(cells, dtype=object), format="ISO8601", cache=False)
        return None if stamps.tz is not None or stamps.hasnans else stamps.as_unit("ns").asi8
    except (ValueError, Warning):
        return None


def _counted(cells: list[str]) -> Stamps | None:
    """Dates as numbers: a spreadsheet's day count, months as 202001, or Unix time."""
    if all(re.fullmatch(r"[2-6]\d{4}(?:[.,]\d+)?", cell) for cell in cells):
        days = np.array([float(cell.replace(",", ".")) for cell in cells])
        milliseconds = np.round((days - _UNIX_DAY_IN_SPREADSHEETS) * 86_400_000)
        return Stamps(milliseconds.astype(np.int64) * 10**6)
    if all(re.fullmatch(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])", cell) for cell in cells):
        months = np.array([f"{cell[:4]}-{cell[4:]}" for cell in cells], dtype="M8[ns]")
        return Stamps(months.astype(np.int64))
    clock = []
    for cell in cells:
        # Seconds, or thousandths, millionths or billionths of one: the length tells which.
        match = re.fullmatch(r"([3-9]\d{8}|[12]\d{9})(?:((?:\d{3}){0,3})|[.,](\d+))", cell)
        if match is None:
            return None
        clock.append(int(match[1]) * SECOND + _nanoseconds(match[2] or match[3]))
    return Stamps(np.array(clock), np.zeros(len(clock), dtype=np.int64))


def _nanoseconds(fraction: str | None) -> int:
    return int((fraction or "")[:9].ljust(9, "0"))


def _time_of_day(match: re.Match[str]) -> int | None:
    hour, minute, second = (int(match[part] or 0) for part in ("hour", "minute", "second"))
    if hour > (12 if match["half"] else 23) or minute > 59 or second > 60:
        return None
    if match["half"]:
        hour = hour % 12 + (12 if match["half"].lower() == "pm" else 0)
    return (hour * 3600 + minute * 60 + second) * SECOND + _nanoseconds(match["fraction"])


def _offset(zone: str | None) -> int:
    if zone is None or zone[0] not in "+-":
        return 0
    minutes = int(zone[1:3]) * 60 + int(zone[3:].lstrip(":") or 0)
    return minutes * 60 * SECOND * (-1 if zone[0] == "-" else 1)


def _calendar(table: Table, column: int, dates: list[str]) -> Array:
    """Days since 1970. Each spelling is parsed once, however many trades share it."""
    parts = {date: _parts(date) for date in dict.fromkeys(dates)}
    unsure = {date: p for date, p in parts.items() if len(p[0]) <= 2}
    if unsure:
        _check_year_last(table, column, dates, unsure)
    if unsure and table.dialect.dayfirst is None:
        table.dialect.dayfirst = _dayfirst(table, column, dates, unsure)
    days = {}
    for date, (a, b, c) in parts.items():
        ordered = (a, b, c) if date not in unsure else (c, b, a)
        if date in unsure and not table.dialect.dayfirst:
            ordered = (c, a, b)
        days[date] = _day_number(*ordered)
        if days[date] is None:
            order = "day" if table.dialect.dayfirst else "month"
            problem = f"which is no date with the {order} first." if date in unsure else _NO_DATE
            raise table.error(dates.index(date), column, problem)
    return np.array([days[date] for date in dates], dtype=np.int64)


def _parts(date: str) -> tuple[str, str, str]:
    """Year, month and day where the spelling shows which is which; else the parts as written."""
    numbers = re.findall(r"\d+", date)
    month = next((MONTHS[w] for w in re.findall(r"[^\W\d]+", date.lower()) if w in MONTHS), None)
    if month is not None:
        if len(numbers[0]) == 4:
            return numbers[0], str(month), numbers[1] if len(numbers) > 1 else "1"
        return _full_year(numbers[-1]), str(month), numbers[0]
    if len(numbers) == 1:
        return date[:4], date[4:6], date[6:]
    a, b, c = [*numbers, "1"][:3]
    return a, b, c


def _full_year(year: str) -> str:
    return year if len(year) != 2 else ("20" if int(year) < 69 else "19") + year


def _day_number(year: str, month: str, day: str) -> int | None:
    try:
        date = datetime.date(int(_full_year(year)), int(month), int(day))
    except ValueError:
        return None
    # The range of 64-bit nanoseconds.
    return (date - _UNIX_DAY).days if 1678 <= date.year <= 2261 else None


def _dayfirst(
    table: Table, column: int, dates: list[str], parts: dict[str, tuple[str, str, str]]
) -> bool | None:
    for a, b, _ in parts.values():
        if (int(a) > 12) != (int(b) > 12):
            return int(a) > 12
    # No country writes the month first with points.
    if all("." in date for date in parts):
        return True
    for date, (a, b, _) in parts.items():
        if int(a) != int(b):
            raise table.error(
                dates.index(date),
                column,
                "and no date shows whether the day or the month comes first. "
                "Give dayfirst=True (--dayfirst) or dayfirst=False (--no-dayfirst).",
            )
    return None


def _check_year_last(
    table: Table, column: int, dates: list[str], parts: dict[str, tuple[str, str, str]]
) -> None:
    """Refuse dates like 20-01-31 when they lie closer together with the year first."""
    if any(len(a) != 2 or len(c) != 2 for a, _, c in parts.values()):
        return

    def span(order: tuple[int, int, int]) -> float:
        days = [_day_number(*(p[i] for i in order)) for p in parts.values()]
        return np.inf if None in days else float(np.ptp(np.array(days)))

    if span((0, 1, 2)) < min(span((2, 1, 0)), span((2, 0, 1))):
        problem = "where the year may come first or last. Write years with four digits."
        raise table.error(dates.index(next(iter(parts))), column, problem)
