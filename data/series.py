"""Which numbers of a table are the series, in a wide layout or a long one."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from covzoo.data.bars import find_close
from covzoo.data.errors import CovzooError
from covzoo.data.labels import asset_names, default_names, listed, warn_of_look_alikes
from covzoo.data.tables.cells import ASSET_WORDS, bare_number, is_missing, key
from covzoo.data.tables.days import holds_dates, second_clocks
from covzoo.data.tables.fields import are_fields, is_field, worth_reading
from covzoo.data.tables.header import block_layout
from covzoo.data.tables.source import stem
from covzoo.data.tables.table import Table
from covzoo.kernels.compiled import Array

PICK = "To leave a column out, name the others with columns= (--columns)."
_NOT_SERIES = {"volume", "adjvolume", "openinterest", "date", "year", "month", "weekday"}
# CRSP's numbers stay with a security. A ticker changes, and passes to other companies.
_PERMANENT = ("permno", "lpermno")
# The columns by which CRSP's and Compustat's prices are divided, to adjust them for splits.
_FACTORS = {"prc": "cfacpr", "dlyprc": "dlycumfacpr", "prccd": "ajexdi"}


@dataclass(frozen=True)
class Series:
    """The `columns` of `table` that hold the series called `names`."""

    table: Table
    columns: list[int]
    names: list[str]
    owners: Array | None = None
    """In a long layout, which has one column of numbers: each row's place in `names`."""
    field: str = ""
    """Such as Close, if the file says what its numbers are."""
    choices: Sequence[str] = ()
    """In words, how the series were found."""
    ask: int | None = None
    """The other side of a quote: the price is the midpoint."""
    factor: int | None = None
    """A column by which the prices are divided."""


def find_series(
    table: Table, dated: int | None, wanted: Sequence[str] | None, field: str | None
) -> Series:
    """Find the series, or the `wanted` ones. `field` chooses among Close, Adj Close and so on."""
    if wanted is not None:
        wanted = asset_names(wanted)
    found = table.contents(dated)
    if dated is not None:
        found = sorted(set(found) - second_clocks(table, dated, found))
    found = [j for j in found if not _is_flag(table, j)] or found
    # Prices that rise by 1 every day are still prices, if there is nothing else.
    found = found or [
        j for j in range(1, len(table.columns)) if j != dated and table.counts_rows(j)
    ]
    if not found:
        raise CovzooError(f"{table.source} has no column of prices or returns beside its dates.")
    header = [table.name(j) for j in found] if table.layout.header else default_names(len(found))
    repeats = dated is not None and len(table.distinct(dated)[1]) <= 0.75 * len(table)
    # Columns that the user names are series, whatever they are called.
    named = wanted is not None and field is None and set(wanted) <= set(header) and not repeats
    if table.layout.assets is not None and not (named and len(set(header)) == len(header)):
        return _two_levels(table, found, wanted, field)
    if named:
        return _wide(table, found, wanted)
    if dated is not None:
        if repeats and (melted := _rows_of_one_field(table, dated, found, wanted, field)):
            return melted
        if (label := _asset_column(table, dated, found, repeats)) is not None:
            return _long(table, dated, label, [j for j in found if j != label], wanted, field)
    if field is not None or (len(found) > 1 and are_fields(header)):
        columns = [_field_column(table, found, field)]
    elif not (columns := _quoted(table, found) or find_close(table, dated, found)):
        return _wide(table, found, wanted)
    positions([stem(table.source)], wanted, table.source)
    series = _of_columns(table, columns, [stem(table.source)])
    if field is None and not is_field(series.field):
        return replace(series, field="close", choices=[f"{series.choices[0]} as the bars' close"])
    return series


def side_by_side(table: Table, dated: int | None) -> list[Table]:
    """The tables in one, where each series or group of them has its own column of dates."""
    width = len(table.columns)
    if dated is None or width < 4:
        return [table]
    label = key(table.name(dated))
    clocks = [
        j
        for j in range(width)
        if holds_dates(table, j) or (label and label == key(table.name(j)).rstrip("0123456789"))
    ]
    starts = [j for j, after in itertools.pairwise([*clocks, width]) if after > j + 1]
    if len(starts) < 2 or table.contents(dated)[0] < min(starts[0], dated):
        return [table]
    days = [cell for cell in table.columns[starts[0]].to_pylist() if not is_missing(cell)]
    fields = [table.name(j) for j in range(width) if is_field(table.name(j))]
    # A long table, or one asset's fields, may have dates of other things among its columns.
    if len(set(days)) <= 0.75 * len(days) or (fields and len(set(fields)) == len(fields) > 1):
        return [table]
    blocks, edges = [], [*starts, width]
    for k, (start, stop) in enumerate(itertools.pairwise(edges)):
        while stop > start + 2 and _is_empty(table, stop - 1):
            stop -= 1
        cells = [column.to_pylist() for column in table.columns[start:stop]]
        rows = [
            i for i, row in enumerate(zip(*cells, strict=True)) if not all(map(is_missing, row))
        ]
        layout = block_layout(table.layout, edges, k, [column[rows[0]] for column in cells])
        block = replace(table, layout=layout, columns=table.columns[start:stop])
        blocks.append(block.take(np.array(rows)))
    return blocks


def _is_flag(table: Table, column: int) -> bool:
    """Whether a column holds remarks on the one before, as X_FLAGS does on X."""
    name, before = table.name(column), table.name(column - 1)
    if not (before and name.startswith(before) and name[len(before) :][:1] in ("_", " ")):
        return False
    return not any(map(bare_number, table.distinct(column)[1]))


def _quoted(table: Table, columns: list[int]) -> list[int]:
    """The columns of the bid and the ask, if they are the only prices. BID is a ticker too."""
    sides = [
        j for j in columns if re.fullmatch(r"(px)?(bid|ask|offer)(price)?", key(table.name(j)))
    ]
    rest = (table.name(j) for j in columns if j not in sides and not table.is_text(j))
    alone = all(re.search(r"vol|size|qty|spread|mid", key(name)) for name in rest)
    return sides if len(sides) == 2 and alone else []


def _wide(table: Table, found: list[int], wanted: list[str] | None) -> Series:
    names = [table.name(j) for j in found] if table.layout.header else default_names(len(found))
    for j, name in zip(found, names, strict=True) if wanted is None else ():
        if not name:
            raise CovzooError(f"{table.source}: column {j + 1} has no name. Give it one. {PICK}")
        if key(name) in _NOT_SERIES:
            raise CovzooError(f"{table.source}: {name!r} is neither a price nor a return. {PICK}")
    at = positions(names, wanted, table.source, "column")
    return Series(table, [found[i] for i in at], asset_names(names[i] for i in at))


def _two_levels(
    table: Table, found: list[int], wanted: list[str] | None, field: str | None
) -> Series:
    """A field and an asset above each column, as yfinance writes them."""
    assert table.layout.assets is not None
    assets = {j: table.layout.assets[j] for j in found if table.layout.assets[j]}
    names = list(dict.fromkeys(assets.values()))
    names = [names[i] for i in positions(names, wanted, table.source)]
    place = {(table.name(j), asset): j for j, asset in assets.items()}
    # A ticker that failed to download brings an Adj Close that the others lack.
    common = [
        name
        for name in dict.fromkeys(name for name, _ in place)
        if all((name, asset) in place for asset in names)
        and not all(_is_empty(table, place[name, asset]) for asset in names)
    ]
    chosen = _choose_field(common, field, table.source)
    columns = [place[chosen, asset] for asset in names]
    if wanted is None and sorted(map(key, names)) in (["ask", "bid"], ["bid", "offer"]):
        return _of_columns(table, columns, [stem(table.source)])
    return Series(table, columns, names, None, chosen, [repr(chosen)])


def _long(
    table: Table,
    dated: int,
    label: int,
    rest: list[int],
    wanted: list[str] | None,
    field: str | None,
) -> Series:
    """One row for each date and asset."""
    codes, names = table.labels(label)
    columns: list[int] = []
    if field is None and not worth_reading(map(table.name, rest)):
        longest = table.take(np.flatnonzero(codes == np.bincount(codes).argmax()))
        columns = _quoted(table, rest) or find_close(longest, dated, rest)
    series = _of_columns(table, columns or [_field_column(table, rest, field)], names)
    if "" in names:
        row = int(np.argmax(codes == names.index("")))
        raise table.error(row, label, "but a row needs the name of its series.")
    warn_of_look_alikes(names, table.source)
    at = positions(names, wanted, table.source)
    place = np.full(len(names), -1)
    place[at] = np.arange(len(at))
    rows = np.flatnonzero(place[codes] >= 0)
    return replace(
        series,
        table=table if wanted is None else table.take(rows),
        names=[names[i] for i in at],
        owners=place[codes[rows]],
        choices=[f"{series.choices[0]} of each {table.title(label)}"],
    )


def _rows_of_one_field(
    table: Table, dated: int, found: list[int], wanted: list[str] | None, field: str | None
) -> Series | None:
    """The series of a table in which a column says Open, Close and so on, if this is one."""
    for j in filter(table.is_text, found):
        codes, names = table.labels(j)
        if len(names) > 1 and are_fields(names):
            chosen = _choose_field(names, field, table.source)
            rows = table.take(np.flatnonzero(codes == names.index(chosen)))
            rest = [k for k in found if k != j]
            label = _asset_column(rows, dated, rest, len(rows.distinct(dated)[1]) < len(rows))
            if label is None:
                x = _wide(rows, rest, wanted)
            else:
                x = _long(rows, dated, label, [k for k in rest if k != label], wanted, None)
            choices = [f"the rows of {chosen!r}", *x.choices]
            return replace(x, field=chosen, choices=choices)
    return None


def _asset_column(table: Table, dated: int, found: list[int], repeats: bool) -> int | None:
    """The column that says whose number a row holds: the one that best tells a day's rows apart."""
    days, spelled = table.distinct(dated)
    ranks, permanent = {}, None
    for j in found if len(found) > 1 else []:
        known = key(table.name(j)) in ASSET_WORDS
        if not (known or repeats):
            continue
        text = table.is_text(j)
        if not (text or table.is_whole(j) or (known and len(spelled) < len(table))):
            continue
        codes, names = table.labels(j)
        clashes = len(table) - len(np.unique(days.astype(np.int64) * len(names) + codes))
        # Each asset has several rows, which is not so of remarks, and seldom so of volumes.
        several = len(names) <= len(table) / 2 or (text and len(spelled) == 1)
        apart = clashes <= len(table) / 2 if known or text else clashes == 0
        needed = len(names) > 1 if len(spelled) < len(table) else text
        if key(table.name(j)) in _PERMANENT:
            permanent = j
        if (several and apart and needed) or j == permanent:
            rank = ASSET_WORDS.index(key(table.name(j))) if known else len(ASSET_WORDS)
            ranks[j] = ("" in names, clashes, not (known or text), len(names), rank)
    best = min(ranks, key=lambda j: ranks[j], default=None)
    if best is None or permanent is None:
        return best
    (codes, names), (numbers, securities) = table.labels(best), table.labels(permanent)
    pairs = len(np.unique(codes.astype(np.int64) * len(securities) + numbers))
    return best if pairs == len(names) == len(securities) else permanent


def _field_column(table: Table, columns: list[int], field: str | None) -> int:
    if field is None:
        columns = [j for j in columns if not _is_empty(table, j)] or columns
        columns = [j for j in columns if is_field(table.name(j)) or not table.is_text(j)] or columns
        if len(columns) == 1 and key(table.name(columns[0])) not in _NOT_SERIES:
            return columns[0]
    names = [table.name(j) for j in columns]
    chosen = _choose_field(names, field, table.source)
    if names.count(chosen) > 1:
        raise CovzooError(
            f"{table.source} has several columns {chosen!r}. Name each for its asset."
        )
    return columns[names.index(chosen)]


def _choose_field(names: list[str], field: str | None, source: str) -> str:
    if field is None:
        found = worth_reading(names)
        problem = "does not show which of its numbers to read"
    else:
        found = [field] if field in names else [x for x in names if key(x) == key(str(field))]
        problem = f"has no field {field!r}"
    if len(set(found)) != 1:
        raise CovzooError(
            f"{source} {problem}. Name one of {listed(dict.fromkeys(names), 20)} with field= "
            "(--field)."
        )
    return found[0]


def _of_columns(table: Table, columns: list[int], names: list[str]) -> Series:
    """The series in one field, or midway between two."""
    first, field = columns[0], table.name(columns[0])
    if len(columns) == 2:
        how = f"the midpoint of bid and ask, {table.title(first)} and {table.title(columns[1])}"
        return Series(table, [first], names, None, "price", [how], ask=columns[1])
    keys = [key(name) for name in table.layout.header or []]
    factor = keys.index(name) if (name := _FACTORS.get(key(field), "?")) in keys else None
    how = table.title(first) + ("" if factor is None else f" over {table.title(factor)}")
    return Series(table, [first], names, None, field, [how], factor=factor)


def positions(
    names: list[str], wanted: list[str] | None, source: str, noun: str = "series"
) -> list[int]:
    """Where the `wanted` names are, in their order."""
    if wanted is None:
        return list(range(len(names)))
    places: dict[str, list[int]] = {}
    for i, name in enumerate(names):
        places.setdefault(name, []).append(i)
    absent = [name for name in wanted if name not in places]
    if absent or not wanted:
        other = " To choose a field, give field= (--field)." if any(map(is_field, absent)) else ""
        raise CovzooError(
            f"{source} has no {noun} {listed(absent)}. It has {listed(names, 50)}.{other}"
        )
    return [i for name in wanted for i in places[name]]


def _is_empty(table: Table, column: int) -> bool:
    return is_missing(table.cell(0, column)) and all(map(is_missing, table.distinct(column)[1]))
