"""Lines of delimited text to columns, without the titles, notes and blank rows among them."""

import csv
import itertools
import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from covzoo.data.errors import CovzooError
from covzoo.data.tables.cells import DATE_WORDS, bare_number, is_date, is_missing, key, tidy
from covzoo.data.tables.fields import Row
from covzoo.data.tables.header import Layout
from covzoo.data.tables.layout import Reader, is_comment, split
from covzoo.data.tables.table import all_between
from covzoo.kernels.compiled import Array

_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|count|min|max|std|stdev)\W*", re.I)


def read_rows(
    lines: Iterator[str], layout: Layout, where: str, size: int
) -> Iterator[tuple[list[pa.Array], Array]]:
    """Yield the columns and the line numbers of the rows, `size` lines at a time.

    `lines` start at ``layout.start``. `where` begins a message, as in "prices.csv, line".
    """
    done = layout.start
    while block := list(itertools.islice(lines, size)):
        if (columns := _plain(block, layout)) is not None:
            numbers, done = np.arange(len(block)) + done + 1, done + len(block)
        else:
            # A quoted cell may run on past the block's last line.
            reader = split(itertools.chain(block, lines), layout.delimiter)
            *cells, found = _transposed(_records(reader, len(block), done, layout, where)) or [[]]
            columns = [pa.array(column, pa.string()) for column in cells]
            numbers, done = np.array(list(map(int, found))), done + reader.line_num
        if len(numbers):
            yield [pc.utf8_trim_whitespace(column) for column in columns], numbers


def _plain(block: list[str], layout: Layout) -> list[pa.Array] | None:
    """The fast path, for a block in which every line is a full row of data."""
    text = "\n".join([*block, ""])
    if layout.delimiter == " " or ('"' in text and (text.count('"') % 2 or ' "' in text)):
        return None
    data = text.encode()
    # One more column takes the empty cell after a trailing delimiter.
    types = dict.fromkeys((f"f{j}" for j in range(layout.width + 1)), pa.string())
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(
                use_threads=False, block_size=len(data) + 1, autogenerate_column_names=True
            ),
            pyarrow.csv.ParseOptions(delimiter=layout.delimiter),
            pyarrow.csv.ConvertOptions(column_types=types),
        )
    except pa.ArrowException:
        return None
    if table.num_rows != len(block) or table.num_columns - layout.width not in (0, 1):
        return None
    columns = [column.chunk(0) for column in table.combine_chunks().columns]
    # The colon follows the digits.
    if not all_between(columns[layout.dated or 0], "0", ":"):
        return None
    if "#" in text and pc.any(pc.match_substring_regex(columns[0], "^ *#")).as_py():
        return None
    spare = columns[layout.width :]
    return None if any(pc.max(column).as_py() for column in spare) else columns[: layout.width]


def _transposed(records: Iterator[Row]) -> list[Row]:
    columns: list[Row] = []
    # Few rows live at once: thousands of lists would keep the garbage collector busy.
    while batch := list(itertools.islice(records, 200)):
        columns = columns or [[] for _ in batch[0]]
        for column, cells in zip(columns, zip(*batch, strict=True), strict=True):
            column.extend(cells)
    return columns


def _records(reader: Reader, count: int, done: int, layout: Layout, where: str) -> Iterator[Row]:
    """Yield each row of data in the next `count` lines, with its line number added at the end."""
    width, lead = layout.width, layout.dated or 0
    while (first := reader.line_num + 1) <= count:
        try:
            row = next(reader)
        except csv.Error:
            raise CovzooError(
                f"{where} {done + first}: a cell runs on and on. Close its quote."
            ) from None
        if reader.line_num != first and any(map(is_date, re.split(r"[\n,;\t|]", "".join(row))[1:])):
            raise CovzooError(f"{where} {done + first}: a quote is opened and never closed.")
        # Nearly every row passes this one test.
        if len(row) != width or not row[lead][:1].isdigit() or row[0][:1] == "#":
            row = [cell.strip() for cell in row]
            if _is_other_header(row, layout):
                raise CovzooError(
                    f"{where} {done + first}: a second header, with other columns. Put each table "
                    "in a file of its own."
                )
            if _is_aside(row, layout):
                continue
            if len(row) < width or any(row[width:]):
                raise CovzooError(
                    f"{where} {done + first}: {len(row)} cells, where the table has {width}. "
                    + (
                        "If the file is not cut off, add the missing separators."
                        if len(row) < width
                        else f"Put quotes around cells that contain {layout.delimiter!r}."
                    )
                )
            del row[width:]
        row.append(str(done + first))
        yield row


def _is_other_header(row: Row, layout: Layout) -> bool:
    """Whether a row starts another table, whose columns would land under the wrong names."""
    lead, header = layout.dated or 0, layout.header or []
    names = [tidy(cell) for cell in row if cell]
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
    # TAQ's files end with the day and the number of trades.
    if filled[0] == "END" and 1 < len(filled) <= 3 and filled[1].isdecimal() and is_date(filled[1]):
        return True
    if _SUMMARY.fullmatch(filled[0]) or filled == [name for name in layout.header or [] if name]:
        return True
    if all(map(is_missing, filled)):
        # Without dates, such a row is a day with nothing observed.
        return layout.dated is not None or len(row) < layout.width
    if layout.width == 1:
        return " " in row[0] and bare_number(row[0]) is None
    if re.match(r"[^\W\d][^:]*:(?: |$)|©|\(c\)|copyright", filled[0], re.IGNORECASE):
        return True
    return not any(bare_number(cell) for cell in filled)
