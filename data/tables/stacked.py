"""Several tables in one file, one below another, as in Kenneth French's data library."""

import re
from typing import NamedTuple

from covzoo.data.errors import CovzooError, warn
from covzoo.data.tables.cells import DATE_WORDS, bare_number, is_date, is_missing, key
from covzoo.data.tables.fields import Row
from covzoo.data.tables.french import is_french
from covzoo.data.tables.layout import cells_of, is_comment


class Part(NamedTuple):
    """One table. Its lines run from `start` to the next table's `start`."""

    title: str
    start: int
    header: Row
    first: Row


def choose_table(
    lines: list[str], delimiter: str, wanted: int | str | None, source: str
) -> tuple[int, int, str]:
    """The first line of the table to read, the line after its last, and its name among several."""
    parts = _parts(lines, delimiter)
    if len(parts) < 2 and wanted in (None, 1, "1"):
        return 0, len(lines), ""
    titles = [part.title for part in parts] or [""]
    names = [f"{i + 1} {title!r}" if title else str(i + 1) for i, title in enumerate(titles)]
    menu = f"table= (--table), by its number or words of its title: {', '.join(names[:20])}"
    words = str(wanted).strip().casefold()
    if wanted is None:
        if not is_french("\n".join(lines[: min(parts[1].start, 50)])):
            raise CovzooError(
                f"{source}, line {parts[1].start + 1}: a second header, so the file holds "
                f"{len(parts)} tables. Choose one with {menu}."
            )
        message = f"{source} holds {len(parts)} tables, and the first was read. Choose with {menu}."
        warn(message)
        found = [0]
    elif words.isdecimal() and 1 <= int(words) <= len(titles):
        found = [int(words) - 1]
    else:
        found = [i for i, title in enumerate(titles) if words == title.casefold()]
        found = found or [i for i, title in enumerate(titles) if words in title.casefold()]
    if len(found) != 1 or words == "0":
        problem = "several tables" if len(found) > 1 else "no table"
        raise CovzooError(f"{source} has {problem} like {wanted!r}. Choose one with {menu}.")
    edges = [0, *(part.start for part in parts[1:]), len(lines)]
    return edges[found[0]], edges[found[0] + 1], f"table {names[found[0]]}"


def _parts(lines: list[str], delimiter: str) -> list[Part]:
    """The tables. A header that comes again, as in files that were joined, starts none."""
    mark = re.escape(delimiter)
    number = re.compile(rf'(?:^|{mark}) *"?[-+(]?[.,]?\d[-+\d.,:/eE%) ]*"? *(?:{mark}|$)')
    prose = [i for i, line in enumerate(lines) if not number.search(line)]
    parts: list[Part] = []
    run: list[int] = []
    for i, after in zip(prose, [*prose[1:], None], strict=False):
        run.append(i)
        if after == i + 1:
            continue
        part = _part(lines, run, delimiter) if i + 1 < len(lines) else None
        if part and not (parts and _continues(part, parts[-1], lines, delimiter)):
            parts.append(part)
        run = []
    return parts


def _part(lines: list[str], run: list[int], delimiter: str) -> Part | None:
    """The table whose title and header are in a run of lines without numbers, if there is one."""
    rows = {i: cells_of(lines[i], delimiter) for i in run[-12:] if not is_comment(lines[i])}
    rows = {i: row for i, row in rows.items() if any(row)}
    first = cells_of(lines[run[-1] + 1], delimiter)
    for i, row in rows.items():
        names = [cell for cell in row[1:] if not is_missing(cell)]
        if (row[0] and key(row[0]) not in DATE_WORDS) or any(map(is_date, row)):
            continue
        if names and len(names) >= sum(map(bool, first[1:])):
            above = [" ".join(" ".join(rows.get(k, [])).split()) for k in run[-12:] if k < i]
            # The nearest paragraph, but for sentences, which belong to the preamble.
            title = re.split(r"\n\n|\.\n", "\n".join(above).strip() + "\n")[-1]
            title = " ".join(title.split())[:80]
            return Part(title, i, names, first)
    return None


def _continues(part: Part, before: Part, lines: list[str], delimiter: str) -> bool:
    if part.header != before.header:
        return False
    if part.title in ("", before.title):
        return True

    def label(row: Row) -> Row:
        return [row[0], *(x for x in row[1:] if not is_missing(x) and bare_number(x) is None)]

    # Under a title of its own, it has days of another length, or the same days again.
    day = part.first[0]
    if day.isdecimal() and len(day) != len(before.first[0]):
        return False
    again = (line for line in lines[before.start : part.start] if day in line)
    return not any(label(cells_of(line, delimiter)) == label(part.first) for line in again)
