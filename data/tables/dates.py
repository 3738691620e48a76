"""Columns of text to dates and times."""

import datetime
import itertools
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from covzoo.data.errors import warn
from covzoo.data.labels import DAY, SECOND
from covzoo.data.tables.cells import MONTHS, SHORT_MONTH, STAMP
from covzoo.data.tables.table import Table, all_between
from covzoo.kernels.compiled import Array

_PLAIN = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d{1,9})?)?)?")
_CLOCK = re.compile(r"\d\d?:\d\d(?::\d\d(?:[.,]\d{1,9})?)?")
_ZONE = re.compile(r"Z|[+-]\d\d(?::?\d\d)?")
_NO_DATE = "which is no date. Write dates like 2020-01-31."
_NO_TIME = "which is no time like 09:30:00.125 or 093000125."
_UNIX_DAY = datetime.date(1970, 1, 1)
# Each program's number for 1 January 1970. Of readings that fit equally, the first is taken.
_EPOCHS = {"SAS": 3_653, "R": 0, "a spreadsheet": 25_569, "MATLAB": 719_529, "Python": 719_163}


class Stamps(NamedTuple):
    """Times as written, in nanoseconds, and their offsets from UTC where the file gives them."""

    clock: Array
    offset: Array | None = None


def read_stamps(table: Table, column: int, time_column: int | None = None) -> Stamps:
    """Parse a column of dates, joined with a column of times of day if there is one."""
    cells = table.columns[column]
    if time_column is None:
        if (quick := _iso(cells) or _unix(table, column) or _in_two(table, column)) is not None:
            return quick
        return _spelled(table, column)
    times = read_times(table, time_column)
    return Stamps(_spelled(table, column).clock // DAY * DAY + times.clock, times.offset)


def holds_times(table: Table, column: int) -> bool:
    """Whether a column starts with a time of day: 9:30, or digits such as 093023026492269."""
    first = table.cell(0, column)
    # Unix time has 10, 13, 16 or 19 digits.
    packed = first.isdecimal() and (len(first) <= 6 or len(first) in (8, 9, 11, 12, 14, 15))
    return packed or re.match(r"\d\d?:\d\d", first) is not None


def read_times(table: Table, column: int) -> Stamps:
    """Parse a column of times of day."""
    cells = table.columns[column]
    if table.is_whole(column) and (longest := pc.max(pc.binary_length(cells)).as_py()) <= 15:
        # HHMM, or HHMMSS and threes of decimals. The hour may have lost its zero.
        digits = 4 if longest <= 4 else -(-longest // 3) * 3
        packed = cells.cast(pa.int64()).to_numpy() * 10 ** (15 - digits)
        whole, fraction = np.divmod(packed, SECOND)
        hour, minute, second = whole // 10_000, whole // 100 % 100, whole % 100
        if (wrong := (hour > 23) | (minute > 59) | (second > 59)).any():
            raise table.error(int(np.argmax(wrong)), column, _NO_TIME)
        return Stamps((hour * 3600 + minute * 60 + second) * SECOND + fraction)
    if (clock := _clock(cells)) is not None:
        return Stamps(clock)
    matches = [STAMP.fullmatch(f"1970-01-01 {time}") for time in cells.to_pylist()]
    clocks = [match and _time_of_day(match) for match in matches]
    if None in clocks:
        raise table.error(clocks.index(None), column, _NO_TIME)
    return Stamps(np.array(clocks), _offsets(matches))


def _spelled(table: Table, column: int) -> Stamps:
    """The general path. Each spelling is parsed once, however many rows share it."""
    codes, cells = table.distinct(column)
    stamps = _counted(cells, table) if table.layout.dated is None else None
    if stamps is None:
        rows = np.unique(codes, return_index=True)[1]
        matches = [match for cell in cells if (match := STAMP.fullmatch(cell))]
        if len(matches) < len(cells):
            wrong = next(i for i, cell in enumerate(cells) if not STAMP.fullmatch(cell))
            raise table.error(rows[wrong], column, _NO_DATE)
        clock = [_time_of_day(match) for match in matches]
        if None in clock:
            raise table.error(rows[clock.index(None)], column, "which is no time of day.")
        days = _calendar(table.take(rows), column, [match["date"] for match in matches])
        stamps = Stamps(days * DAY + np.array(clock), _offsets(matches))
    return Stamps(stamps.clock[codes], None if stamps.offset is None else stamps.offset[codes])


def _offsets(matches: Sequence[re.Match[str] | None]) -> Array | None:
    zones = [match["zone"] for match in matches if match]
    return np.array([_offset(zone) for zone in zones]) if any(zones) else None


def _iso(cells: pa.Array) -> Stamps | None:
    """A fast path, for ISO dates whose zones, if they have any, are spelled alike."""
    first = cells[0].as_py()
    start = _PLAIN.match(first)
    # Outside these years, nanoseconds overflow.
    if start is None or not all_between(cells, "1678", "2262"):
        return None
    offset = None
    if length := len(first) - start.end():
        zones = pc.utf8_slice_codeunits(cells, -length).dictionary_encode()
        spelled = zones.dictionary.to_pylist()
        if not all(map(_ZONE.fullmatch, spelled)):
            return None
        offset = np.array([_offset(zone) for zone in spelled])[zones.indices.to_numpy()]
        cells = pc.utf8_slice_codeunits(cells, 0, -length)
    try:
        return Stamps(cells.cast(pa.timestamp("ns")).to_numpy().view(np.int64), offset)
    except pa.ArrowInvalid:
        return None


def _unix(table: Table, column: int) -> Stamps | None:
    """A fast path, for whole seconds since 2001, or thousandths, millionths or billionths."""
    cells, length = table.columns[column], len(table.cell(0, column))
    if length not in (10, 13, 16, 19) or not table.is_whole(column):
        return None
    if (pc.binary_length(cells).to_numpy() != length).any() or not all_between(cells, "1", "3"):
        return None
    clock = cells.cast(pa.int64()).to_numpy() * 10 ** (19 - length)
    return Stamps(clock, np.zeros(len(clock), dtype=np.int64))


def _in_two(table: Table, column: int) -> Stamps | None:
    """A fast path, for a date in any spelling, a space, and a plain time of day."""
    date, _, time = table.cell(0, column).rpartition(" ")
    if not (STAMP.fullmatch(date) and _CLOCK.fullmatch(time)):
        return None
    halves = pc.split_pattern(table.columns[column], " ", max_splits=1, reverse=True)
    if len(halves.values) != 2 * len(table):
        return None
    if (clock := _clock(pc.list_element(halves, 1))) is None:
        return None
    columns = [*table.columns[:column], pc.list_element(halves, 0), *table.columns[column + 1 :]]
    return Stamps(_spelled(replace(table, columns=columns), column).clock + clock)


def _clock(cells: pa.Array) -> Array | None:
    """Nanoseconds since midnight, if all the cells are times like 9:30:00.125."""
    colon = pc.find_substring(cells, ":").to_numpy()
    if not ((colon == 1) | (colon == 2)).all():
        return None
    if pc.any(pc.match_substring(cells, ",")).as_py():
        cells = pc.replace_substring(cells, ",", ".")
    day = pc.if_else(colon == 1, "1970-01-01 0", "1970-01-01 ")
    try:
        stamps = pc.binary_join_element_wise(day, cells, "").cast(pa.timestamp("ns"))
    except pa.ArrowInvalid:
        return None
    return stamps.to_numpy().view(np.int64)


def _counted(cells: list[str], table: Table) -> Stamps | None:
    """Dates as numbers: months as 202001, a count of days, or Unix time."""
    if all(re.fullmatch(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])", cell) for cell in cells):
        months = np.array([f"{cell[:4]}-{cell[4:]}" for cell in cells], dtype="M8[ns]")
        return Stamps(months.astype(np.int64))
    if all(re.fullmatch(r"(?:[1-6]?\d{4}|7[0-4]\d{4})(?:[.,]\d+)?", cell) for cell in cells):
        days = np.array([float(cell.replace(",", ".")) for cell in cells])
        if days.max() >= 10_000 and np.ptp(days) < 60_000:
            if table.dialect.epoch is None:
                table.dialect.epoch = _epoch(days, table.source)
            milliseconds = np.round((days - table.dialect.epoch) * 86_400_000)
            return Stamps(milliseconds.astype(np.int64) * 10**6)
    clock = []
    for cell in cells:
        # Seconds, or thousandths, millionths or billionths of one: the length tells which.
        match = re.fullmatch(r"([3-9]\d{8}|[12]\d{9})(?:((?:\d{3}){0,3})|[.,](\d+))", cell)
        if match is None:
            return None
        clock.append(int(match[1]) * SECOND + _nanoseconds(match[2] or match[3]))
    return Stamps(np.array(clock), np.zeros(len(clock), dtype=np.int64))


def _epoch(days: Array, source: str) -> int:
    """The start of a count that puts these days in the past, and if it can, off the weekends."""
    today = (datetime.date.today() - _UNIX_DAY).days
    known = [name for name, zero in _EPOCHS.items() if (zero > 10**5) == (days[0] > 10**5)]
    fit = [name for name in known if days.max() - _EPOCHS[name] < today + 366]
    fit = fit or [max(known, key=_EPOCHS.__getitem__)]
    if len(days) >= 10:
        fit = [x for x in fit if np.is_busday((days - _EPOCHS[x]).astype("M8[D]")).all()] or fit
    if len(fit) > 1:
        first, *rest = (f"{np.datetime64(int(days[0]) - _EPOCHS[x], 'D')} in {x}" for x in fit)
        warn(
            f"{source}: day {days[0]:.0f} was read as {first}, but it is {' and '.join(rest)}. If "
            "the first is wrong, write the dates like 2020-01-31."
        )
    return _EPOCHS[fit[0]]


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
    """Days since 1970."""
    spelled = list(dict.fromkeys(dates))
    latest = _latest_year(spelled)
    parts = {date: _parts(date, latest) for date in spelled}
    months = [parts[date][1] for date in spelled if SHORT_MONTH.fullmatch(date)]
    if sum(a == b for a, b in itertools.pairwise(months)) > (len(months) - 1) / 2 > 0:
        problem = "which may be a day without its year. Write dates like 2020-01-31."
        raise table.error(0, column, problem)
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
        days[date] = _day_number(*ordered, latest)
        if days[date] is None:
            order = "day" if table.dialect.dayfirst else "month"
            problem = f"which is no date with the {order} first." if date in unsure else _NO_DATE
            raise table.error(dates.index(date), column, problem)
    if unsure and len(unsure) < len(parts):
        _check_not_half_converted(table, column, dates, parts, list(days.values()))
    return np.array([days[date] for date in dates], dtype=np.int64)


def _parts(date: str, latest: int) -> tuple[str, str, str]:
    """Year, month and day where the spelling shows which is which; else the parts as written."""
    numbers = re.findall(r"\d+", date)
    month = next((MONTHS[w] for w in re.findall(r"[^\W\d]+", date.lower()) if w in MONTHS), None)
    if month is not None:
        if len(numbers[0]) == 4:
            return numbers[0], str(month), numbers[1] if len(numbers) > 1 else "1"
        return _full_year(numbers[-1], latest), str(month), numbers[0] if numbers[1:] else "1"
    if len(numbers) == 1:
        return date[:4], date[4:6], date[6:]
    if len(numbers) == 2:
        numbers.sort(key=len, reverse=True)
    a, b, c = [*numbers, "1"][:3]
    return a, b, c


def _latest_year(dates: list[str]) -> int:
    """Where years of two digits end: before their longest break, and not in the future."""
    short = (date for date in dates if not re.search(r"\d{3}", date))
    years = np.unique([int(re.findall(r"\d+", date)[-1]) for date in short] or [0])
    last = years[np.argmax(np.diff(years, append=years[0] + 100))]
    return int(_full_year(f"{last:02}", datetime.date.today().year + 1))


def _full_year(year: str, latest: int) -> str:
    return year if len(year) != 2 else str(latest - (latest - int(year)) % 100)


def _day_number(year: str, month: str, day: str, latest: int = 2068) -> int | None:
    try:
        date = datetime.date(int(_full_year(year, latest)), int(month), int(day))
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
        days = [_day_number(p[order[0]], p[order[1]], p[order[2]]) for p in parts.values()]
        return np.inf if None in days else float(np.ptp(np.array(days)))

    if span((0, 1, 2)) < min(span((2, 1, 0)), span((2, 0, 1))):
        problem = "where the year may come first or last. Write years with four digits."
        raise table.error(dates.index(next(iter(parts))), column, problem)


def _check_not_half_converted(
    table: Table, column: int, dates: list[str], parts: dict[str, tuple[str, str, str]], days: list
) -> None:
    """A spreadsheet set to another country swaps the dates that it can, and leaves the rest."""
    converted = [p for p in parts.values() if len(p[0]) == 4]
    left = {date: p for date, p in parts.items() if len(p[0]) <= 2}
    steps = np.diff(days)
    if (
        all(int(day) <= 12 for _, _, day in converted)
        and all(max(int(a), int(b)) > 12 for a, b, _ in left.values())
        and steps.min() < 0 < steps.max()
    ):
        raise table.error(
            dates.index(next(iter(left))),
            column,
            "as text, among dates that a spreadsheet seems to have converted with day and month "
            "swapped. Read the original file, or import it again with the right order of dates.",
        )
