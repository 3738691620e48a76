"""What a table's columns are called, among the rows of names, units and notes above them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from covzoo.data.tables.cells import ASSET_WORDS, DATE_WORDS, bare_number, is_date, is_missing, key
from covzoo.data.tables.fields import Row, are_fields, tuple_levels, two_levels

_UNIT = re.compile(r"[A-Z]?\W*|USD|EUR|GB[PpX]|CHF|JPY|CAD|AUD|CNY|HKD")
# As a terminal spells a field, PX_LAST, and a security, IBM US Equity.
_MNEMONIC = re.compile(r"[A-Z]{2,}(?:_[A-Z]{2,})+")
_SECURITY = re.compile(r"[^a-z]+ (?:Equity|Index|Curncy|Comdty|Govt|Corp)")


@dataclass(frozen=True)
class Layout:
    """Where a table's rows start, and what its columns are called."""

    delimiter: str
    start: int
    """The number of lines before the rows."""
    header: Row | None
    width: int
    dated: int | None
    """The column that holds dates, if one does."""
    assets: Row | None = None
    """Each column's asset, where the header names fields such as Close."""
    above: Sequence[Row] = ()
    """The header, and the rows about it."""


def filled(row: Row) -> int:
    """The length of a row without its trailing empty cells."""
    return next((j + 1 for j in reversed(range(len(row))) if row[j]), 0)


def naming_row(rows: Sequence[Row], width: int, dated: int | None) -> int:
    """Which of several rows names the columns, and does not describe them."""
    ranks = _ranks(rows, dated or 0)

    def rank(i: int) -> tuple[int, ...]:
        names = [cell for cell in rows[i] if cell]
        distinct = len(set(names)) == len(names) and not all(map(is_missing, names))
        return len(names) >= width - 1, distinct, *ranks[i]

    return max(range(len(rows)), key=rank)


def _ranks(rows: Sequence[Row], lead: int) -> list[tuple[int, ...]]:
    """How likely each row is to hold names. Its cell above the dates says what a row is."""
    corners = [key(row[lead]) if lead < len(row) else "?" for row in rows]
    last = max((i for i, corner in enumerate(corners) if corner in DATE_WORDS), default=None)
    ranks: list[tuple[int, ...]] = []
    for i, (row, corner) in enumerate(zip(rows, corners, strict=True)):
        cells = [cell for cell in row[lead + 1 :] if cell]
        heads = i == last or corner in ("", *ASSET_WORDS)
        dates = i == last and not (len(set(cells)) == 1 and _MNEMONIC.fullmatch(cells[0]))
        units = all(map(_UNIT.fullmatch, cells))
        said = (corner in ("ticker", "symbol"), corner == "name", corner in ASSET_WORDS)
        # Titles come before a header, and descriptions after it.
        ranks.append((heads, dates, not units, *said, -i if heads else i))
    return ranks


def with_levels(layout: Layout, first: Row) -> Layout | None:
    """The layout under a header of two levels, if the rows above hold one."""
    # A spreadsheet's day counts are known as dates only later.
    dated = 0 if layout.dated is None and re.fullmatch(r"\d{5,6}", first[0]) else layout.dated
    # Only the rows' numbers may stand before the dates.
    if dated is None or dated > 1 or (dated == 1 and not re.fullmatch(r"\d*", first[0])):
        return None
    lead = dated + 1
    above = [
        ["", x[0]] if filled(x) == 1 and _SECURITY.fullmatch(x[0]) else x for x in layout.above
    ]
    rows = _levels([row for row in above if any(row[lead:])], dated)
    widths = sorted({filled(row) for row in rows}, reverse=True)
    for width in widths:
        cells = first[lead : lead + width]
        if len(cells) < width or not all(is_missing(x) or bare_number(x) for x in cells):
            continue
        cut = [row[:width] + [""] * (width - len(row)) for row in rows if any(row[:width])]
        tuples = tuple_levels(cut[-1])
        if not (found := two_levels(tuples or cut) or (tuples and (tuples[-1], None))):
            continue
        fields, assets = found
        # Columns that a user has added to a download have one level only.
        if width < widths[0] and (assets is None or len(set(fields)) < 2):
            continue
        labels = (row[dated] for row in reversed(above) if dated < len(row))
        label = next((x for x in labels if key(x) in DATE_WORDS), "")
        after = [""] * (max(layout.width, lead + widths[0]) - lead - width)
        header = [*[""] * dated, label, *fields, *after]
        assets = assets and [*[""] * lead, *assets, *after]
        return replace(layout, header=header, width=len(header), assets=assets)
    return None


def _levels(rows: list[Row], dated: int) -> list[Row]:
    """The rows that may be levels: those of fields, and the one that best names their assets."""
    cells, ranks = [row[dated + 1 :] for row in rows], _ranks(rows, dated)
    names = [[cell for cell in row if cell] for row in cells]
    fields = [i for i in range(len(rows)) if are_fields(names[i])]
    if not fields:
        return cells[-4:]
    # A row such as "Source, Yahoo" names no asset.
    others = [i for i in range(len(rows)) if i not in fields and (ranks[i][0] or len(names[i]) > 1)]
    best = max(others, key=lambda i: (len(set(names[i])), ranks[i]), default=fields[0])
    return [cells[i] for i in sorted({*fields, best})]


def block_layout(layout: Layout, edges: Sequence[int], block: int, first: Row) -> Layout:
    """The layout of one of several tables side by side. Each starts at an edge, with its dates."""
    start, stop = edges[block : block + 2]
    above = []
    for row in layout.above:
        cells = (row + [""] * stop)[start:stop]
        # A title stands above the first table's dates only, and the assets' names above all.
        if filled(cells) == 1 and any(row[edges[1] :]) and key(cells[0]) not in DATE_WORDS:
            cells = ["", *cells[:-1]]
        if any(cells[1:]):
            above.append(cells)
    width, dated = len(first), 0 if is_date(first[0]) else None
    header = above[naming_row(above, width, 0)][:width] if above else None
    own = Layout(layout.delimiter, layout.start, header, width, dated, above=above)
    return with_levels(own, first) or own
