"""Columns of text to numbers."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from covzoo.data.errors import CovzooError
from covzoo.data.tables.cells import bare_number, is_missing
from covzoo.data.tables.table import Mark, Table
from covzoo.kernels.compiled import Floats

# The middle groups may have two digits, as in India.
_SPELLING: dict[Mark, re.Pattern[str]] = {
    ".": re.compile(r"[+-]?(?:\d*|[1-9]\d{0,2}(?:,\d{2,3})*,\d{3})(?:\.\d*)?(?:[eE][+-]?\d+)?"),
    ",": re.compile(r"[+-]?(?:\d*|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d*)?(?:[eE][+-]?\d+)?"),
}
_COMMON_GAPS = ("", "NA", "N/A", "#N/A", "null", ".", "-")
_OPTION = "Give decimal='.' or decimal=',' (--decimal)."


def read_numbers(
    table: Table, columns: Sequence[int], *, cure: str = "", gaps: Sequence[str] = ()
) -> Floats:
    """Parse columns as an array (rows, columns), with NaN for gaps. 1.5% becomes 0.015.

    `cure` is added to the message about a cell of text. `gaps` are more words for a gap.
    """
    if table.dialect.decimal is None:
        table.dialect.decimal = _decimal_mark(table, columns)
    words = pa.array([*_COMMON_GAPS, *gaps], pa.string())
    values = np.column_stack([_column(table, j, cure, words) for j in columns])
    if np.isinf(values).any():
        row, at = np.argwhere(np.isinf(values))[0]
        raise table.error(row, columns[at], "which is infinite. Correct it, or leave it empty.")
    return values


def numbers_among(table: Table, columns: Sequence[int]) -> dict[int, Floats]:
    """Those of these columns that can be read as numbers, with any text as a gap."""
    found = {}
    with suppress(CovzooError):
        table.dialect.decimal = table.dialect.decimal or _decimal_mark(table, columns)
    for j in columns:
        with suppress(CovzooError):
            words = [cell for cell in table.distinct(j)[1] if bare_number(cell) is None]
            found[j] = read_numbers(table, [j], gaps=words)[:, 0]
    return found


def has_percent(table: Table, column: int) -> bool:
    """Whether a column has a percent sign."""
    return pc.any(pc.match_substring(table.columns[column], "%")).as_py()


def _decimal_mark(table: Table, columns: Sequence[int]) -> Mark | None:
    """The mark shown by the first number that can be read in only one way."""
    doubtful = None
    for j in columns:
        for cell in table.distinct(j)[1]:
            text = bare_number(cell) if "." in cell or "," in cell else None
            marks = [mark for mark, form in _SPELLING.items() if text and form.fullmatch(text)]
            if len(marks) == 1:
                return marks[0]
            # 1.234 is in doubt only among semicolons, which go with decimal commas.
            if marks and doubtful is None and ("," in cell or table.layout.delimiter == ";"):
                doubtful = table.columns[j].index(cell).as_py(), j
    if doubtful is not None:
        raise table.error(*doubtful, f"where the mark may be for decimals or thousands. {_OPTION}")
    return None


def _column(table: Table, column: int, cure: str, gaps: pa.Array) -> Floats:
    cells = table.columns[column]
    mark = table.dialect.decimal or "."
    if (absent := pc.is_in(cells, gaps)).true_count:
        cells = pc.if_else(absent, "nan", cells)
    if (plain := _plain(cells, mark)) is not None:
        return plain
    thousands = "," if mark == "." else "."
    codes, spelled = table.distinct(column)
    values, words = np.empty(len(spelled)), set(gaps.to_pylist())
    for i, cell in enumerate(spelled):
        if cell in words or is_missing(cell):
            values[i] = np.nan
        elif cell.lower().lstrip("+-") in ("inf", "infinity"):
            values[i] = np.inf
        elif (text := bare_number(cell)) is None:
            problem = f"which is text, not a number. Correct it, or leave it empty. {cure}"
            raise table.error(int(np.argmax(codes == i)), column, problem.strip())
        elif not _SPELLING[mark].fullmatch(text):
            problem = f"which is no number where {mark!r} is the decimal mark. Correct it"
            other = f", or give decimal={thousands!r} (--decimal)." if table.unit == "row" else "."
            raise table.error(int(np.argmax(codes == i)), column, problem + other)
        else:
            value = float(text.replace(thousands, "").replace(mark, "."))
            values[i] = value / 100 if "%" in cell else value
    return values[codes]


def _plain(cells: pa.Array, mark: str) -> Floats | None:
    """The fast path, for numbers with nothing but a sign, a decimal mark and an exponent."""
    if mark == ",":
        if pc.any(pc.match_substring(cells, ".")).as_py():
            return None
        cells = pc.replace_substring(cells, ",", ".")
    try:
        return cells.cast(pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        return None
