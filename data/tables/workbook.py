"""A sheet of an xlsx, xls or ods workbook, as the lines of a tab-separated file."""

import datetime
import re
import zipfile
from collections.abc import Sequence
from typing import TYPE_CHECKING

from covzoo.data.errors import CovzooError
from covzoo.data.tables import limits
from covzoo.data.tables.cells import bare_number
from covzoo.data.tables.source import Source, choose

if TYPE_CHECKING:
    from python_calamine import CalamineSheet, CalamineWorkbook

# A cell with content. One that only has a format is a tag that closes itself.
_CELL = re.compile(rb' r="([A-Z]{1,3})(\d{1,7})"[^<>/]*>')


def read_sheet(source: Source, sheet: str | None, decimal: str | None) -> tuple[str, list[str]]:
    """The name and the lines of the sheet that was asked for, or of the only one with a table."""
    from python_calamine import CalamineError, CalamineWorkbook, PasswordError

    file = source.seekable()
    if zipfile.is_zipfile(file):
        _check_size(zipfile.ZipFile(file), source.name)
    file.seek(0)
    try:
        with CalamineWorkbook.from_filelike(file) as book:
            if sheet is None:
                names = _with_tables(book, source.name)
                name = names[0] if len(names) == 1 else choose(source.name, names, None, "sheet")
            else:
                name = choose(source.name, book.sheet_names, sheet, "sheet")
            rows = _rows(book.get_sheet_by_name(name), source.name)
    except PasswordError:
        raise CovzooError(f"{source.name} has a password. Save it without one.") from None
    except CalamineError as error:
        raise CovzooError(
            f"{source.name} is damaged, or is no xlsx, xls or ods workbook ({error}). Open it in "
            "a spreadsheet and save it again."
        ) from None
    # A table may start to the right of its title.
    margin = min((_indent(row) for row in rows if _has_number(row)), default=0)
    return name, ["\t".join(_text(x, decimal) for x in row[margin:]) for row in rows]


def _check_size(archive: zipfile.ZipFile, name: str) -> None:
    """A sheet is unpacked into a full grid, so one stray cell far away could take gigabytes."""
    members = archive.infolist()
    if "xl/workbook.bin" in archive.namelist():
        raise CovzooError(f"{name} is a binary workbook (xlsb). Save it as xlsx.")
    packed, unpacked = sum(x.compress_size for x in members), sum(x.file_size for x in members)
    limits.check_unpacked(name, packed, unpacked)
    for member in members:
        if "worksheets/" not in member.filename:
            continue
        height, width, rest = 0, 0, b""
        with archive.open(member) as xml:
            while block := xml.read(1 << 20):
                if cells := _CELL.findall(rest + block):
                    letters, numbers = map(set, zip(*cells, strict=True))
                    height = max(height, *map(int, numbers))
                    width = max(width, *map(_column_number, letters))
                    _check_area(name, height, width)
                rest = block[-200:]


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**i for i, letter in enumerate(reversed(letters)))


def _check_area(name: str, height: int, width: int) -> None:
    cure = f"It reaches row {height:,} and column {width:,}. Delete stray cells, or save it as CSV."
    limits.check(name, height * width, limits.SHEET_CELLS, "cells in a sheet", cure)


def _with_tables(book: "CalamineWorkbook", source: str) -> list[str]:
    """The sheets that could be meant: not hidden, and more than a page of notes."""
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    counts = {}
    for sheet in book.sheets_metadata:
        if sheet.typ == SheetTypeEnum.WorkSheet and sheet.visible == SheetVisibleEnum.Visible:
            rows = book.get_sheet_by_name(sheet.name).to_python(nrows=300)
            counts[sheet.name] = sum(map(_has_number, rows))
    names = [n for n in counts if counts[n] > 1] or [n for n in counts if counts[n]]
    if not names:
        raise CovzooError(
            f"{source} has no visible sheet with numbers. If they are formulas, open it in a "
            "spreadsheet and save it again; if the sheet is hidden, name it with sheet= (--sheet)."
        )
    return names


def _rows(sheet: "CalamineSheet", source: str) -> Sequence[Sequence[object]]:
    if sheet.end is not None:
        _check_area(source, sheet.end[0] + 1, sheet.end[1] + 1)
    rows = sheet.to_python(skip_empty_area=False)
    # pandas writes a date that several rows share once, in a merged cell.
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or []:
        if left == right and top < len(rows) and left < len(rows[top]):
            for row in rows[top + 1 : bottom + 1]:
                row[left] = rows[top][left]
    return rows


def _has_number(row: Sequence[object]) -> bool:
    return any(type(x) in (int, float) or (isinstance(x, str) and bare_number(x)) for x in row)


def _indent(row: Sequence[object]) -> int:
    return next(j for j, value in enumerate(row) if value != "")


def _text(value: object, decimal: str | None) -> str:
    """A cell's full value, whatever its format shows: 1.5% is stored as 0.015."""
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        # With a fourth decimal, 1.234 cannot pass for a thousand among cells of text.
        if text[-4:-3] == ".":
            text += "0"
        return text.replace(".", decimal or ".")
    if isinstance(value, datetime.timedelta) and value.days == 0:
        value = (datetime.datetime.min + value).time()
    text = " ".join(str(value).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
