"""The one reader of delimited text. It gives cells as text, with their line numbers."""

import csv
import itertools
import re
import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from covzoo.data.cells import DATE_WORDS, bare_number, is_date, is_missing, key, unescaped
from covzoo.data.errors import CovzooError
from covzoo.data.layout import Layout, Row, find_layout, is_comment, split
from covzoo.data.text import FilePath, Progress, as_path, read_lines

_SAMPLE = 300
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|count|min|max|std|stdev)\W*", re.I)


@dataclass
class Dialect:
    """How a file spells things. What the user leaves open is filled in as the file shows it."""

    encoding: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise CovzooError(f"decimal must be '.' or ',', not {self.decimal!r}.")


@dataclass(frozen=True)
class Table:
    """Rows of a file, by column. Cells may still have spaces around them."""

    source: str
    layout: Layout
    dialect: Dialect
    columns: Sequence[Sequence[str]]
    lines: list[int]

    def name(self, column: int) -> str:
        """A column's name in the header, or '' if it has none."""
        return self.layout.header[column] if self.layout.header else ""

    def error(self, row: int, column: int, problem: str) -> CovzooError:
        """An error that says where a cell is and what it holds."""
        label = repr(self.name(column)) if self.name(column) else column + 1
        cell = self.columns[column][row].strip()[:60]
        return CovzooError(
            f"{self.source}, line {self.lines[row]}: column {label} holds {cell!r}, {problem}"
        )

    def date_column(self) -> int | None:
        """The column that holds dates, or else the first that is named as if it did."""
        if self.layout.dated is not None:
            return self.layout.dated
        named = (j for j in range(len(self.columns)) if key(self.name(j)) in DATE_WORDS)
        return next(named, 0 if self._counts_days() else None)

    def _counts_days(self) -> bool:
        """Whether the first column runs like a spreadsheet's day counts, or months like 202001."""
        cells = [cell.strip() for cell in self.columns[0]]
        if len(cells) < 10 or not all(re.fullmatch(r"[2-6]\d{4}|(19|20)\d{4}", x) for x in cells):
            return False
        steps = [int(b) - int(a) for a, b in itertools.pairwise(cells)]
        return min(steps) * max(steps) > 0 and abs(statistics.median(steps)) <= 31

    def counts_rows(self, column: int) -> bool:
        """Whether a column only numbers the rows, as pandas and R write."""
        if key(self.name(column)) not in {"", "index", "unnamed0", "row", "t", "obs", *DATE_WORDS}:
            return False
        cells = [cell.strip() for cell in self.columns[column]]
        if not all(cell.isdecimal() and len(cell) < 8 for cell in cells):
            return False
        # Without a header or a name, whole numbers far from 1 could be prices.
        first = int(cells[0])
        unnamed = self.layout.header is not None and self.name(column) == ""
        return (first <= 1 or (unnamed and first < 20_000)) and cells == [
            str(first + i) for i in range(len(cells))
        ]


def read_table(path: FilePath, dialect: Dialect) -> Table:
    """Read a whole file."""
    (table,) = read_chunks(path, dialect, rows=None)
    return table


def read_chunks(
    path: FilePath, dialect: Dialect, *, rows: int | None, progress: Progress | None = None
) -> Iterator[Table]:
    """Read a file `rows` rows at a time, leaving out titles, notes and blank rows."""
    file = as_path(path)
    lines = read_lines(file, dialect.encoding, progress)
    head = list(itertools.islice(lines, _SAMPLE))
    try:
        layout = find_layout(head, file.name)
        records = _records(itertools.chain(head[layout.start :], lines), layout, file.name)
        empty = True
        while chunk := _transposed(itertools.islice(records, rows)):
            empty = False
            yield Table(file.name, layout, dialect, chunk[:-1], chunk[-1])
    except csv.Error as error:
        raise CovzooError(f"{file.name} is not valid CSV ({error}). Check its quotes.") from None
    if empty:
        raise CovzooError(f"{file.name} has a header but no rows.")


def _transposed(records: Iterator[list[Any]]) -> list[list[Any]]:
    columns: list[list[Any]] = []
    # Few rows live at once: thousands of lists would keep the garbage collector busy.
    while batch := list(itertools.islice(records, 200)):
        columns = columns or [[] for _ in batch[0]]
        for column, cells in zip(columns, zip(*batch, strict=True), strict=True):
            column.extend(cells)
    return columns


def _records(lines: Iterator[str], layout: Layout, name: str) -> Iterator[list[Any]]:
    """Yield each row of data, with its line number added at the end."""
    reader: Any = split(lines, layout.delimiter)
    width, lead = layout.width, layout.dated or 0
    line = layout.start
    for row in reader:
        first, line = line + 1, layout.start + reader.line_num
        if line != first and any(is_date(x) for x in re.split(r"[\n,;\t|]", "".join(row))[1:]):
            raise CovzooError(f"{name}, line {first}: a quote is opened and never closed.")
        # Nearly every row passes this one test, which keeps large files fast.
        if len(row) != width or not row[lead][:1].isdigit() or row[0][:1] == "#":
            row = [cell.strip() for cell in row]
            if _is_other_header(row, layout):
                raise CovzooError(
                    f"{name}, line {first}: a second header, with other columns. Put each table "
                    "in a file of its own."
                )
            if _is_aside(row, layout):
                continue
            if len(row) < width or any(row[width:]):
                raise CovzooError(
                    f"{name}, line {first}: {len(row)} cells, where the table has {width}. "
                    + (
                        "If the file is not cut off, add the missing separators."
                        if len(row) < width
                        else f"Put quotes around cells that contain {layout.delimiter!r}."
                    )
                )
            del row[width:]
        row.append(first)
        yield row


def _is_other_header(row: Row, layout: Layout) -> bool:
    """Whether a row starts another table, whose columns would land under the wrong names."""
    lead, header = layout.dated or 0, layout.header or []
    names = [unescaped(" ".join(cell.split())) for cell in row if cell]
    known = [name for name in header if name]
    if len(names) < max(2, len(known)) or names == known or any(map(is_date, names)):
        return False
    return sorted(names) == sorted(known) or (lead < len(row) and key(row[lead]) in DATE_WORDS)


def _is_aside(row: Row, layout: Layout) -> bool:
    """Whether a row is blank, a note, a total or the header again."""
    filled = [cell for cell in row if cell]
    if not filled or is_comment(row[0]):
        return True
    lead = layout.dated or 0
    if lead < len(row) and is_date(row[lead]):
        return False
    if _SUMMARY.fullmatch(filled[0]) or filled == [name for name in layout.header or [] if name]:
        return True
    if all(map(is_missing, filled)):
        # Without dates, such a row is a day with nothing observed.
        return layout.dated is not None or len(row) < layout.width
    if layout.width == 1:
        return " " in row[0] and bare_number(row[0]) is None
    if re.match(r"[^\W\d][^:]*:(?: |$)|©|\(c\)|copyright", row[0], re.IGNORECASE):
        return True
    return not any(bare_number(cell) for cell in filled)
