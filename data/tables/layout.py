"""Where a text file's table is: its delimiter, its header and its first row."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Protocol

from covzoo.data.errors import CovzooError
from covzoo.data.tables.cells import (
    ASSET_WORDS,
    DATE_WORDS,
    SHORT_MONTH,
    bare_number,
    is_date,
    is_missing,
    key,
    tidy,
)
from covzoo.data.tables.fields import Row
from covzoo.data.tables.header import Layout, filled, naming_row, with_levels

# The comma comes late because it is also a decimal mark, and the space last.
_DELIMITERS = "\t;|, "


class NoRows(CovzooError):
    """A file without data, as a failed download leaves."""


class Reader(Protocol):
    """The rows of CSV text, and the number of lines read so far."""

    @property
    def line_num(self) -> int: ...
    def __iter__(self) -> Iterator[Row]: ...
    def __next__(self) -> Row: ...


def split(lines: Iterable[str], delimiter: str) -> Reader:
    """A CSV reader of lines without their ends."""
    ended = (f"{line.strip() if delimiter == ' ' else line}\n" for line in lines)
    return csv.reader(ended, delimiter=delimiter, skipinitialspace=True)


def is_comment(text: str) -> bool:
    """Whether a line or first cell starts a comment, which a spreadsheet's #N/A does not."""
    return re.match(r"\s*(?:#(?!N/?[AV]\b|[A-Z/0]+!)|//)", text) is not None


def find_layout(lines: list[str], delimiter: str, name: str, *, padded: bool = False) -> Layout:
    """Work out the layout from a file's first lines. `padded` rows all have the full width."""
    rows = [cells_of(line, delimiter) for line in lines]
    body = {i: row for i, row in enumerate(rows) if any(row) and not is_comment(lines[i])}
    body = {i: row for i, row in body.items() if not lines[i].lower().startswith("sep=")}
    if not body:
        raise NoRows(f"{name} is empty.")
    _refuse_dates_across(list(body.values())[:10], name)
    dated = _date_column(list(body.values()))
    if dated is None:
        data = [i for i, row in body.items() if _is_numeric(row)]
    else:
        data = [i for i, row in body.items() if dated < len(row) and is_date(row[dated])]
    if not data:
        raise NoRows(f"{name} has no rows of numbers. It should be a table.")
    width = Counter(filled(body[i]) for i in data).most_common(1)[0][0]
    # A title can hold a date or a number too, but a header then follows it.
    first = next(i for i in data if len(body[i]) >= width and not _is_title(i, body, data))
    above = [i for i in body if i < first and _is_header(body[i], width)]
    if dated is None and not above and _counts_columns(body[first]):
        above = [first]
    header: Row | None
    if above:
        at = above[naming_row([body[i] for i in above], width, dated)]
        # Units and descriptions may follow. A row of numbers with a bad date is data, though.
        last = max(i for i in above if i == at or _describes(body[i]))
        header, start = body[at] + [""] * (len(body[last]) - len(body[at])), last + 1
    else:
        header = _commented_header(rows[:first], width)
        # A row of numbers with a bad date is data, and must be reported, not passed over.
        start = min([data[0], *(i for i in body if len(body[i]) >= width and _is_numeric(body[i]))])
    widest = len(body[first]) if padded else max(filled(body[i]) for i in data)
    if header is None:
        return Layout(delimiter, start, None, widest, dated)
    header = [tidy(cell) for cell in header]
    if len(header) == width - 1 and _has_row_names(header, [body[i] for i in data], dated):
        header = ["", *header]
        names = [header]
    else:
        names = [[tidy(cell) for cell in body[i]] for i in body if i < data[0] or i < start][-12:]
    width = max(filled(header), min(len(header), widest))
    layout = Layout(delimiter, start, header[:width], width, dated, above=names)
    levelled = with_levels(layout, body[first])
    # The other level, and the name of the index, are no rows of data.
    return layout if levelled is None else replace(levelled, start=max(start, data[0]))


def layout_under(header: Row, rows: list[Row]) -> Layout:
    """The layout of a table whose format gives the names apart from the rows."""
    header = [tidy(name) for name in header]
    layout = Layout(",", 0, header, len(header), _date_column(rows), above=[header])
    return with_levels(layout, rows[0]) or layout


def cells_of(line: str, delimiter: str) -> Row:
    """One line's trimmed cells."""
    return [cell.strip() for cell in next(split([line], delimiter), [])]


def find_delimiter(lines: list[str]) -> str:
    """The delimiter that a file's first lines declare, or that best parts their values."""
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE) if lines else None
    if declared and declared[1] in _DELIMITERS:
        return declared[1]
    # Under the wrong delimiter a long line is one cell, which the csv module would refuse.
    sample = [x[:5000] for x in lines if re.search(r"\d", x) and not is_comment(x)][-50:]

    def score(delimiter: str) -> int:
        rows = (cells_of(line, delimiter) for line in sample)
        if delimiter == " ":  # It would find the year in a sentence.
            return sum(1 < len(row) < 3 * sum(map(_is_value, row)) for row in rows)
        return sum(len(row) > 1 and any(map(_is_value, row)) for row in rows)

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    best = max(scores.values())
    return next((d for d, count in scores.items() if count > best / 2), ",")


def _is_value(cell: str) -> bool:
    return bare_number(cell) is not None or is_date(cell)


def _refuse_dates_across(rows: list[Row], name: str) -> None:
    for row, below in itertools.pairwise(rows):
        if sum(map(is_date, row)) > max(len(row) / 2, 3) and not any(map(is_date, below)):
            raise CovzooError(
                f"{name} has its dates across the columns. Transpose it, so that each date has a "
                "row."
            )


def _date_column(rows: list[Row]) -> int | None:
    values = [row for row in rows if any(map(_is_value, row))][-20:]
    counts = Counter(j for row in values for j, cell in enumerate(row) if is_date(cell))
    return min((j for j, count in counts.items() if count >= len(values) / 2), default=None)


def _is_numeric(row: Row) -> bool:
    return any(bare_number(cell) for cell in row) and key(row[0]) not in DATE_WORDS


def _is_header(row: Row, width: int) -> bool:
    names = [cell for cell in row if cell]
    # Whole numbers and tickers such as 0700.HK can be names; fractions seldom are.
    fractions = any(bare_number(cell) and re.search(r"[.,]", cell) for cell in names)
    wide = len(names) >= width - 1 or (len(row) >= width and len(names) > 1)
    labelled = key(row[0]) in DATE_WORDS
    # Futures are called Mar 21.
    dates = any(is_date(x) and (x == row[0] or not SHORT_MONTH.fullmatch(x)) for x in names)
    return wide and (labelled or not fractions) and not dates


def _describes(row: Row) -> bool:
    return key(row[0]) in ASSET_WORDS or not all(is_missing(x) or bare_number(x) for x in row[1:])


def _is_title(at: int, body: dict[int, Row], data: list[int]) -> bool:
    """Whether an early line with a value lies above a row of names that has the table below it."""
    later = [i for i in body if at < i < data[-1] and i not in data][:3]
    width = len(body[data[-1]])
    earlier = any(i < at and key(body[i][0]) in DATE_WORDS for i in body if i not in data)
    return not earlier and any(
        key(body[i][0]) in DATE_WORDS
        and _is_header(body[i], width)
        and sum(j < i for j in data) <= 3
        for i in later
    )


def _counts_columns(row: Row) -> bool:
    """Whether a row is 0, 1, 2, ..., as pandas writes for columns with no names."""
    names = row[1:] if row[0] == "" else row
    return names == [str(j) for j in range(len(names))]


def _commented_header(rows: list[Row], width: int) -> Row | None:
    """NumPy writes the header as a comment."""
    last = next((row for row in reversed(rows) if any(row)), None)
    if last is None or not last[0].startswith("#"):
        return None
    names = [cell for cell in (last[0].lstrip("# "), *last[1:]) if cell]
    return names if len(names) == width and width > 1 else None


def _has_row_names(header: Row, rows: list[Row], dated: int | None) -> bool:
    """R writes no name above its row names, which are dates or count the rows."""
    counted = [row[0] for row in rows] == [str(i + 1) for i in range(len(rows))]
    return counted or (dated == 0 and key(header[0]) not in DATE_WORDS)
