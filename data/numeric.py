"""Columns of text to numbers."""

import re
from collections.abc import Sequence

import numpy as np

from covzoo.data.cells import bare_number, is_missing
from covzoo.data.table import Table
from covzoo.kernels.compiled import Floats

# The middle groups may have two digits, as in India.
_SPELLING = {
    ".": re.compile(r"[+-]?(?:\d*|[1-9]\d{0,2}(?:,\d{2,3})*,\d{3})(?:\.\d*)?(?:[eE][+-]?\d+)?"),
    ",": re.compile(r"[+-]?(?:\d*|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d*)?(?:[eE][+-]?\d+)?"),
}
_OPTION = "Give decimal='.' or decimal=',' (--decimal)."


def read_numbers(table: Table, columns: Sequence[int], *, cure: str = "") -> Floats:
    """Parse columns as an array (rows, columns), with NaN for gaps. 1.5% becomes 0.015.

    `cure` is added to the message about a cell of text.
    """
    if table.dialect.decimal is None:
        table.dialect.decimal = _decimal_mark(table, columns)
    values = np.column_stack([_column(table, j, cure) for j in columns])
    if np.isinf(values).any():
        row, at = np.argwhere(np.isinf(values))[0]
        raise table.error(row, columns[at], "which is infinite. Correct it, or leave it empty.")
    return values


def _decimal_mark(table: Table, columns: Sequence[int]) -> str | None:
    """The mark shown by the first number that can be read in only one way."""
    doubtful = None
    for j in columns:
        for row, cell in enumerate(table.columns[j]):
            text = bare_number(cell.strip()) if "." in cell or "," in cell else None
            marks = [mark for mark, form in _SPELLING.items() if text and form.fullmatch(text)]
            if len(marks) == 1:
                return marks[0]
            # 1.234 is in doubt only among semicolons, which go with decimal commas.
            if marks and doubtful is None and ("," in cell or table.layout.delimiter == ";"):
                doubtful = row, j
    if doubtful is not None:
        raise table.error(*doubtful, f"where the mark may be for decimals or thousands. {_OPTION}")
    return None


def _column(table: Table, column: int, cure: str) -> Floats:
    cells = table.columns[column]
    mark = table.dialect.decimal or "."
    if mark == ".":
        try:
            return np.array(cells, dtype=np.float64)
        except ValueError:
            pass
    thousands = "," if mark == "." else "."
    known: dict[str, float] = {}
    for cell in dict.fromkeys(cells):
        trimmed = cell.strip()
        if is_missing(trimmed):
            known[cell] = np.nan
        elif trimmed.lower().lstrip("+-") in ("inf", "infinity"):
            known[cell] = np.inf
        elif (text := bare_number(trimmed)) is None:
            problem = f"which is text, not a number. Correct it, or leave it empty. {cure}"
            raise table.error(cells.index(cell), column, problem.strip())
        elif not _SPELLING[mark].fullmatch(text):
            problem = f"which is no number where {mark!r} is the decimal mark. Correct it."
            raise table.error(cells.index(cell), column, problem)
        else:
            value = float(text.replace(thousands, "").replace(mark, "."))
            known[cell] = value / 100 if "%" in cell else value
    return np.array([known[cell] for cell in cells])
