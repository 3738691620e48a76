"""The one way in for every reader: a path to a table, whole or in pieces."""

import csv
import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace

from covzoo.data.errors import CovzooError
from covzoo.data.tables import limits
from covzoo.data.tables.french import is_spaced_french, with_commas
from covzoo.data.tables.layout import NoRows, cells_of, find_delimiter, find_layout
from covzoo.data.tables.parquet import read_parquet
from covzoo.data.tables.rows import read_rows
from covzoo.data.tables.source import FilePath, Source, as_path, opened
from covzoo.data.tables.stacked import choose_table
from covzoo.data.tables.table import Dialect, Table, joined
from covzoo.data.tables.text import read_lines
from covzoo.data.tables.workbook import read_sheet

Progress = Callable[[int], None]

# The lines that show a file's layout, and the rows of a whole file that are parsed at a time.
_SAMPLE = 300
_PIECE = 20_000


def read_table(
    path: FilePath, dialect: Dialect, sheet: str | None = None, table: int | str | None = None
) -> Table:
    """Read a whole file. `table` chooses among several that stand one below another."""
    with opened(as_path(path), sheet, whole=True) as source:
        return joined(_pieces(source, dialect, sheet, table, _PIECE))


def read_chunks(
    path: FilePath, dialect: Dialect, sheet: str | None, rows: int, progress: Progress | None
) -> Iterator[Table]:
    """Read a file `rows` rows at a time. `progress` is told how many more bytes have been read."""
    with opened(as_path(path), sheet, whole=False) as source:
        done = 0
        for piece in _pieces(source, dialect, sheet, None, rows):
            yield piece
            if progress is not None and source.raw.seekable():
                progress(source.raw.tell() - done)
                done = source.raw.tell()


def _pieces(
    source: Source, dialect: Dialect, sheet: str | None, table: int | str | None, size: int
) -> Iterator[Table]:
    part = [] if source.member is None else [f"file {source.member!r}"]
    sheet = None if part else sheet
    if sheet is not None and source.format != "workbook":
        raise CovzooError(f"{source.name} has no sheets. Leave out sheet= (--sheet).")
    if source.format == "parquet":
        if table is not None:
            raise CovzooError(f"{source.name} holds one table. Leave out table= (--table).")
        pieces = read_parquet(source, dialect, size)
    else:
        pieces = _delimited(source, dialect, sheet, table, size)
    empty = True
    try:
        for piece in pieces:
            empty = False
            yield replace(piece, part=(*part, *piece.part))
    except csv.Error as error:
        raise CovzooError(f"{source.name} is not valid CSV ({error}). Check its quotes.") from None
    if empty:
        raise NoRows(f"{source.name} has a header but no rows.")


def _delimited(
    source: Source, dialect: Dialect, sheet: str | None, table: int | str | None, size: int
) -> Iterator[Table]:
    name, part, is_sheet = source.name, [], source.format == "workbook"
    if is_sheet:
        sheet, text = read_sheet(source, sheet, dialect.decimal)
        lines = iter(text)
        part.append(f"sheet {sheet!r}")
    else:
        lines = read_lines(source, dialect.encoding)
    head = top = list(itertools.islice(lines, _SAMPLE))
    # Before any line is split. Half of the commas may be inside names, such as cov(A,B).
    marks = max((line.count(mark) for line in head for mark in ",;\t|"), default=0)
    limits.check(name, marks // 2, limits.COLUMNS, "columns")
    delimiter = "\t" if is_sheet else find_delimiter(head)
    start = 0
    if source.whole:
        text = [*head, *lines]
        limits.check_shape(
            name, len(text), len(cells_of(head[len(head) // 2], delimiter)) if head else 0
        )
        if delimiter == " " and is_spaced_french(head):
            text, delimiter = with_commas(text, name), ","
        start, stop, chosen = choose_table(text, delimiter, table, name)
        lines = itertools.islice(text, start, stop)
        head = list(itertools.islice(lines, _SAMPLE))
        part += [chosen] if chosen else []
    layout = find_layout(head, delimiter, name, padded=is_sheet)
    limits.check(name, layout.width, limits.COLUMNS, "columns")
    preamble = "\n".join(top[: min(start + layout.start, 50)])
    lines = itertools.chain(head[layout.start :], lines)
    layout = replace(layout, start=start + layout.start)
    unit = "row" if is_sheet else "line"
    # Fewer lines at a time where they are long.
    size = max(1, min(size, 4_000_000 // layout.width))
    for columns, numbers in read_rows(lines, layout, f"{name}, {unit}", size):
        yield Table(name, layout, dialect, columns, numbers, unit, tuple(part), preamble)
