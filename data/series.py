"""Which numbers of a table are the series, in a wide layout or a long one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from covzoo.data.errors import CovzooError
from covzoo.data.labels import asset_names, default_names, listed, warn_of_look_alikes
from covzoo.data.tables.cells import ASSET_WORDS, DATE_WORDS, is_date, is_missing, key
from covzoo.data.tables.dates import read_days
from covzoo.data.tables.fields import are_fields, is_field, worth_reading
from covzoo.data.tables.source import stem
from covzoo.data.tables.table import Table
from covzoo.kernels.compiled import Array

PICK = "To leave a column out, name the others with columns= (--columns)."
_NOT_SERIES = {"volume", "adjvolume", "openinterest", "date", "year", "month", "weekday"}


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


def find_series(
    table: Table, dated: int | None, wanted: Sequence[str] | None, field: str | None
) -> Series:
    """Find the series, or the `wanted` ones. `field` chooses among Close, Adj Close and so on."""
    if wanted is not None:
        wanted = asset_names(wanted)
    found = table.contents(dated)
    if not found:
        raise CovzooError(f"{table.source} has no column of prices or returns beside its dates.")
    header = [table.name(j) for j in found]
    repeats = dated is not None and len(table.distinct(dated)[1]) <= 0.75 * len(table)
    # Columns that the user names are series, whatever they are called.
    named = wanted is not None and field is None and set(wanted) <= set(header) and not repeats
    if table.layout.assets is not None and not (named and len(set(header)) == len(header)):
        return _two_levels(table, found, wanted, field)
    if dated is not None and not named:
        if repeats and (melted := _rows_of_one_field(table, dated, found, wanted, field)):
            return melted
        if (label := _asset_column(table, dated, found, repeats)) is not None:
            return _long(table, label, [j for j in found if j != label], wanted, field)
    if not named and (field is not None or (len(found) > 1 and are_fields(header))):
        column = _field_column(table, found, field)
        _positions([stem(table.source)], wanted, table.source)
        return _of_field(table, [column], [stem(table.source)])
    if dated is None:
        return _wide(table, found, wanted)
    others = [j for j in found if _holds_dates(table, j)]
    series = _wide(table, [j for j in found if j not in others] or found, wanted)
    for j in others:
        if j < max(series.columns):
            _check_same_dates(table, dated, j)
    return series


def _holds_dates(table: Table, column: int) -> bool:
    """Whether a column is dates again, as where each series was exported with its own."""
    name = key(table.name(column)).rstrip("0123456789")
    return name in {"", *DATE_WORDS} and is_date(table.cell(0, column))


def _check_same_dates(table: Table, dated: int, other: int) -> None:
    wrong = np.array([not is_date(cell) for cell in table.columns[other].to_pylist()])
    if not wrong.any():
        wrong = read_days(table, dated) != read_days(table, other)
    if wrong.any():
        row = int(np.argmax(wrong))
        raise table.error(
            row,
            other,
            f"but the row's date is {table.cell(row, dated)!r}, so the series have dates of their "
            "own. Line them up by date, or put them one below another as date, name, value.",
        )


def _wide(table: Table, found: list[int], wanted: list[str] | None) -> Series:
    names = [table.name(j) for j in found] if table.layout.header else default_names(len(found))
    for j, name in zip(found, names, strict=True) if wanted is None else ():
        if not name:
            raise CovzooError(f"{table.source}: column {j + 1} has no name. Give it one. {PICK}")
        if key(name) in _NOT_SERIES:
            raise CovzooError(f"{table.source}: {name!r} is neither a price nor a return. {PICK}")
    at = _positions(names, wanted, table.source, "column")
    return Series(table, [found[i] for i in at], asset_names(names[i] for i in at))


def _two_levels(
    table: Table, found: list[int], wanted: list[str] | None, field: str | None
) -> Series:
    """A field and an asset above each column, as yfinance writes them."""
    assert table.layout.assets is not None
    assets = {j: table.layout.assets[j] for j in found if table.layout.assets[j]}
    names = list(dict.fromkeys(assets.values()))
    names = [names[i] for i in _positions(names, wanted, table.source)]
    place = {(table.name(j), asset): j for j, asset in assets.items()}
    # A ticker that failed to download brings an Adj Close that the others lack.
    common = [
        name
        for name in dict.fromkeys(name for name, _ in place)
        if all((name, asset) in place for asset in names)
        and not all(_is_empty(table, place[name, asset]) for asset in names)
    ]
    chosen = _choose_field(common, field, table.source)
    return _of_field(table, [place[chosen, asset] for asset in names], names)


def _long(
    table: Table, label: int, rest: list[int], wanted: list[str] | None, field: str | None
) -> Series:
    """One row for each date and asset."""
    column = _field_column(table, rest, field)
    codes, names = table.labels(label)
    if "" in names:
        row = int(np.argmax(codes == names.index("")))
        raise table.error(row, label, "but a row needs the name of its series.")
    warn_of_look_alikes(names, table.source)
    at = _positions(names, wanted, table.source)
    place = np.full(len(names), -1)
    place[at] = np.arange(len(at))
    rows = np.flatnonzero(place[codes] >= 0)
    value, owner = (
        repr(table.name(j)) if table.name(j) else f"column {j + 1}" for j in (column, label)
    )
    return Series(
        table if wanted is None else table.take(rows),
        [column],
        [names[i] for i in at],
        place[codes[rows]],
        table.name(column),
        [f"{value} of each {owner}"],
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
                x = _long(rows, label, [k for k in rest if k != label], wanted, None)
            choices = [f"the rows of {chosen!r}", *x.choices]
            return Series(x.table, x.columns, x.names, x.owners, chosen, choices)
    return None


def _asset_column(table: Table, dated: int, found: list[int], repeats: bool) -> int | None:
    """The column that says whose number a row holds: the one that best tells a day's rows apart."""
    days, spelled = table.distinct(dated)
    ranks = {}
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
        if several and apart and needed:
            rank = ASSET_WORDS.index(key(table.name(j))) if known else len(ASSET_WORDS)
            ranks[j] = ("" in names, clashes, not (known or text), len(names), rank)
    return min(ranks, key=lambda j: ranks[j], default=None)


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


def _of_field(table: Table, columns: list[int], names: list[str]) -> Series:
    name = table.name(columns[0])
    return Series(table, columns, names, None, name, [repr(name)])


def _positions(
    names: list[str], wanted: list[str] | None, source: str, noun: str = "series"
) -> list[int]:
    if wanted is None:
        return list(range(len(names)))
    absent = [name for name in wanted if name not in names]
    if absent or not wanted:
        other = " To choose a field, give field= (--field)." * any(map(is_field, absent))
        raise CovzooError(
            f"{source} has no {noun} {listed(absent)}. It has {listed(names, 50)}.{other}"
        )
    return [i for name in wanted for i in range(len(names)) if names[i] == name]


def _is_empty(table: Table, column: int) -> bool:
    return is_missing(table.cell(0, column)) and all(map(is_missing, table.distinct(column)[1]))
