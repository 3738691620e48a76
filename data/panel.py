"""The numbers of one table, or of several joined by date: a row a day and a column a series."""

from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from covzoo.data.errors import CovzooError, warn
from covzoo.data.kinds import Kind, gap_codes, gap_words, split_codes, unsigned
from covzoo.data.labels import counted, day_name, listed
from covzoo.data.series import PICK, Series, find_series, positions, side_by_side
from covzoo.data.tables import limits
from covzoo.data.tables.dates import read_stamps
from covzoo.data.tables.days import Repeated, read_days, repeats, single_rows, with_times
from covzoo.data.tables.fields import is_field, kind_of
from covzoo.data.tables.french import is_french
from covzoo.data.tables.layout import NoRows
from covzoo.data.tables.numeric import has_percent, read_numbers
from covzoo.data.tables.read import read_table
from covzoo.data.tables.source import FilePath, as_path, list_files, stem, unzipped
from covzoo.data.tables.table import Dialect, Table
from covzoo.kernels.compiled import Array, Floats

_CODE = "If it marks a gap, give it in missing= (--missing)."


@dataclass(frozen=True)
class Reading:
    """The options of `read_returns` that hold for each file."""

    dialect: Dialect
    kind: Literal["auto"] | Kind
    field: str | None
    sheet: str | None
    table: int | str | None
    missing: Sequence[str | float] | None
    repeated: Repeated | None


@dataclass(frozen=True)
class Panel:
    """Numbers, oldest first, and what their files say of them."""

    frame: pd.DataFrame
    source: str
    choices: Sequence[str]
    kind: Kind | None
    """What the names say that they are."""
    percent: Sequence[bool]
    french: bool
    not_a_price: CovzooError | None
    """The error to raise if they are prices."""
    heading: str | None = None
    """Of a file with a single column of numbers: the name above it, or ''."""
    utc: pd.Series | None = None
    """The instants of the rows, where they have times of day and a zone."""


def read_panel(
    path: FilePath | Iterable[FilePath], wanted: list[str] | None, reading: Reading
) -> Panel:
    """Read a file, or the files of a folder, a list or a zip."""
    with ExitStack() as stack:
        files = list_files(path)
        if reading.sheet is None:
            files = [x for file in files for x in stack.enter_context(unzipped(file))]
        given = as_path(path) if isinstance(path, str | PathLike) else None
        if len(files) == 1 and (given is None or not given.is_dir()):
            return _read_file(files[0], wanted, reading)
        source = "the list" if given is None else given.resolve().name
        return _read_files(files, source, wanted, reading)


def _read_files(
    files: list[Path], source: str, wanted: list[str] | None, reading: Reading
) -> Panel:
    # Files that are not asked for need not be readable.
    by_file = bool(wanted) and set(wanted or ()) <= {stem(file.name) for file in files}
    panels, empty = [], []
    for file in files:
        if not by_file or stem(file.name) in (wanted or ()):
            try:
                panels.append(_read_file(file, None, reading))
            except NoRows:
                empty.append(file.name)
    if not panels:
        raise CovzooError(f"{source} has no file with rows of numbers.")
    if empty:
        warn(f"{source}: left out {listed(empty, 20)}, with no rows of numbers.")
    # A heading that several files share, like Close, says what their numbers are and not whose.
    shared = Counter(panel.heading for panel in panels)
    for i, panel in enumerate(panels):
        name, heading = stem(panel.source), panel.heading
        vague = heading is not None and (
            not heading or is_field(heading) or (shared[heading] > 1 and heading not in name)
        )
        if vague or (by_file and panel.frame.shape[1] == 1):
            panels[i] = replace(panel, frame=panel.frame.set_axis([name], axis=1))
    whole = _joined(panels, source, "file", wanted, reading.repeated)
    return replace(whole, choices=[counted(len(panels), "file"), *whole.choices][:8])


def _read_file(path: Path, wanted: list[str] | None, reading: Reading) -> Panel:
    table = read_table(path, replace(reading.dialect), reading.sheet, reading.table)
    dated = table.date_column()
    if dated is not None and table.counts_rows(dated):
        dated = None
    blocks = side_by_side(table, dated)
    if len(blocks) == 1:
        return _panel(table, dated, wanted, reading)
    panels = [_panel(block, 0, None, reading) for block in blocks]
    return _joined(panels, table.source, "table", wanted, reading.repeated)


def _panel(table: Table, dated: int | None, wanted: list[str] | None, reading: Reading) -> Panel:
    table = table if dated is None else with_times(table, dated)
    series = find_series(table, dated, wanted, reading.field)
    table = series.table
    values, notes = _numbers(series, reading)
    frame, utc = pd.DataFrame(values, pd.RangeIndex(len(values), name="time")), None
    rows = np.arange(len(values))
    if dated is not None:
        days = read_days(table, dated, series.owners).rename("time")
        rows = single_rows(table, days, reading.repeated, series.owners)
        frame = _by_day(series, values[rows], days[rows], rows)
        if not days.is_normalized and (stamps := read_stamps(table, dated)).offset is not None:
            utc = pd.Series((stamps.clock - stamps.offset).view("M8[ns]"), days)
            utc = utc[~days.duplicated()]
    not_a_price = None
    if (low := values[np.sort(rows)] <= 0).any():
        row, at = divmod(int(low.argmax()), low.shape[1])
        cure = f"{_CODE} If these are returns, give kind='returns' (--kind returns)."
        problem = f"but a price must be above zero. {cure}"
        not_a_price = table.error(np.sort(rows)[row], series.columns[at], problem)
    french, single = is_french(table.preamble), len(series.names) == 1 and not series.choices
    return Panel(
        frame.set_axis(series.names, axis=1),
        table.source,
        [*table.choices(), *series.choices, *notes],
        "returns" if french else kind_of(series.field),
        [has_percent(table, j) for j in series.columns],
        french,
        not_a_price,
        table.name(series.columns[0]) if single else None,
        utc,
    )


def _numbers(series: Series, reading: Reading) -> tuple[Floats, list[str]]:
    """The numbers in the order of the file's rows, and in words, what was done to them."""
    table = series.table
    field = series.field or (table.name(series.columns[0]) if len(series.columns) == 1 else "")
    words, codes = split_codes(() if reading.missing is None else reading.missing)
    cure = _CODE if series.field or series.owners is not None else f"{_CODE} {PICK}"
    columns = series.columns if series.ask is None else [*series.columns, series.ask]
    values = read_numbers(table, columns, cure=cure, gaps=[*words, *gap_words(field)])
    if reading.missing is None:
        codes = gap_codes(values, field, table.preamble, table.source)
    coded = np.isin(values, codes)
    notes = [f"{code:g} as a gap" for code in np.unique(values[coded])]
    values = np.where(coded, np.nan, values)
    if reading.kind != "returns":
        negative, values = (values < 0).any(), unsigned(values, field, table.source)
        if negative and not (values < 0).any():
            notes.append("a minus as the mark of a midpoint")
    if series.ask is not None:
        # A quote with one side at zero has no midpoint.
        values = np.where(values > 0, values, np.nan).mean(axis=1, keepdims=True)
    if series.factor is not None:
        factor = read_numbers(table, [series.factor])
        values = values / np.where(factor > 0, factor, np.nan)
    return values, notes


def _by_day(series: Series, values: Floats, days: pd.Index, rows: Array) -> pd.DataFrame:
    if series.owners is None:
        return pd.DataFrame(values, days)
    day, index = pd.factorize(days)
    limits.check_shape(series.table.source, len(index), len(series.names))
    grid = np.full((len(index), len(series.names)), np.nan)
    grid[day, series.owners[rows]] = values[:, 0]
    return pd.DataFrame(grid, index.rename("time"))


def _joined(
    panels: list[Panel], source: str, noun: str, wanted: list[str] | None, repeated: Repeated | None
) -> Panel:
    """Every date of any panel. A series may go on from one panel to another."""
    frames, notes = _on_one_clock(panels)
    names = list(dict.fromkeys(name for frame in frames for name in frame.columns))
    names = [names[i] for i in positions(names, wanted, source)]
    index = frames[0].index.append([frame.index for frame in frames[1:]]).unique().sort_values()
    limits.check_shape(source, len(index), len(names))
    repeats(index, repeated)
    grid, place = np.full((len(index), len(names)), np.nan), pd.Index(names)
    for panel, frame in zip(panels, frames, strict=True):
        at = place.get_indexer(frame.columns)
        cells = np.ix_(index.get_indexer(frame.index), at[at >= 0])
        old, new = grid[cells], frame.to_numpy()[:, at >= 0]
        twice = ~np.isnan(old) & ~np.isnan(new)
        if repeated is None and twice.any():
            row, column = np.argwhere(twice)[0]
            name = frame.columns[at >= 0][column]
            other = next(x.source for x in panels if name in x.frame)
            where = f"both {other} and {panel.source}" if noun == "file" else "two of them"
            raise CovzooError(
                f"{source} holds {counted(len(panels), noun)}, and {name!r} on "
                f"{day_name(frame.index[row])} is in {where}. Give each series its own name, read "
                f"one {noun}, or say which to keep with repeated='first' or 'last' (--repeated)."
            )
        grid[cells] = np.where(np.isnan(new) | (twice & (repeated == "first")), old, new)
    used = [x for x in panels if x.frame.columns.isin(names).any()]
    kinds = {x.kind for x in used}
    return Panel(
        pd.DataFrame(grid, index.rename("time"), names),
        source,
        [*notes, *dict.fromkeys(choice for x in used for choice in x.choices)],
        kinds.pop() if len(kinds) == 1 else None,
        [percent for x in used for percent in x.percent],
        all(x.french for x in used),
        next((x.not_a_price for x in used if x.not_a_price is not None), None),
    )


def _on_one_clock(panels: list[Panel]) -> tuple[list[pd.DataFrame], list[str]]:
    """The panels' frames, in UTC if their clocks differ."""
    for panel in panels:
        if not isinstance(panel.frame.index, pd.DatetimeIndex):
            raise CovzooError(
                f"{panel.source} has no dates, so it cannot be joined to other files. Add them, or "
                "leave it out by naming the others with columns= (--columns)."
            )
    zoned = [x.utc for x in panels if x.utc is not None]
    if len(zoned) == len(panels):
        clocks = pd.concat(zoned).rename("utc").reset_index().drop_duplicates()
        if not clocks["utc"].is_unique:
            days = (pd.DatetimeIndex(x[y.frame.index]) for x, y in zip(zoned, panels, strict=True))
            frames = [x.frame.set_axis(y.as_unit("us")) for x, y in zip(panels, days, strict=True)]
            return frames, ["times in UTC"]
    return [x.frame for x in panels], []
