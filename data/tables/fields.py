"""Columns such as Open, Close and Volume, which say what a number is and not whose it is."""

import ast
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import Literal

from covzoo.data.tables.cells import key

Row = list[str]

# Names without case or punctuation. Of prices, the first that a file has is the one to read.
_WORDS = {
    "prices": "adjclose adjustedclose closeadj adjusted adjprice adjustedprice close closelast "
    "closeprice closingprice pxlast lastprice last settle price prc dlyprc mthprc prccd nav "
    "totreturnindexgrossdvds totreturnindexnetdvds",
    "returns": "return returns ret dlyret mthret logreturn logreturns logret dailyreturn "
    "totalreturn",
    "values": "value obsvalue",
    "others": "open high low volume vol adjopen adjhigh adjlow adjvolume dividends dividend "
    "stocksplits capitalgains repaired divcash splitfactor openinterest openint vwap change "
    "turnover pxopen pxhigh pxlow pxvolume dividendamount splitcoefficient",
}
_PRICES, _RETURNS, _VALUES, _OTHERS = (words.split() for words in _WORDS.values())
_FIELDS = frozenset([*_PRICES, *_RETURNS, *_VALUES, *_OTHERS])


def is_field(name: str) -> bool:
    return key(name) in _FIELDS


def kind_of(field: str) -> Literal["prices", "returns"] | None:
    """What a field's name says that it holds: "prices", "returns", or None."""
    return "prices" if key(field) in _PRICES else "returns" if key(field) in _RETURNS else None


def worth_reading(fields: Iterable[str]) -> Row:
    """The best price among these fields, and any returns; or else the one called value."""
    names = list(dict.fromkeys(fields))
    prices = sorted((x for x in names if key(x) in _PRICES), key=lambda x: _PRICES.index(key(x)))
    found = prices[:1] + [name for name in names if key(name) in _RETURNS]
    return found or [name for name in names if key(name) in _VALUES]


def are_fields(names: Row) -> bool:
    """Whether names are fields: most must be, and one of them a value."""
    known = {key(name) for name in names} & _FIELDS
    # LOW, OPEN and NAV are tickers too.
    if len(known) < 4 and all(x.isupper() and len(x) <= 4 for x in names if is_field(x)):
        return False
    most = sum(map(is_field, names)) > len(names) / 2
    return (most or known >= {"open", "high", "low", "close"}) and bool(worth_reading(names))


def two_levels(rows: list[Row]) -> tuple[Row, Row | None] | None:
    """Name columns whose header has two levels, in two rows or joined in one.

    Returns
    -------
    tuple or None
        Each column's field and asset, as in yfinance's files. Or, where neither level is of
        fields and neither tells the columns apart, their joined names and None.
    """
    pairs = [(_spread(upper), lower) for lower, upper in itertools.combinations(reversed(rows), 2)]
    pairs = [
        (a, b) for a, b in pairs if all(a) and all(b) and _are_distinct(zip(a, b, strict=True))
    ]
    for upper, lower in itertools.chain(pairs, *map(_halves, rows[-1:])):
        for fields, assets in ((upper, lower), (lower, upper)):
            if are_fields(fields) and not are_fields(assets) and _share_a_value(fields, assets):
                return fields, assets
    for upper, lower in pairs:
        if not any(_are_distinct(row) for row in rows):
            return [f"{a} {b}" for a, b in zip(upper, lower, strict=True)], None
    return None


def tuple_levels(names: Row) -> list[Row] | None:
    """The levels of names like ('Close', 'AAPL'), as pandas spells a MultiIndex in one row."""
    if not any(name.startswith("('") for name in names):
        return None
    parsed = []
    for name in names:
        try:
            parts = ast.literal_eval(name) if name.startswith("(") and len(name) < 500 else (name,)
        except (ValueError, SyntaxError, TypeError, RecursionError):
            return None
        parsed.append([str(part) for part in parts] if isinstance(parts, tuple) else [name])
    return [list(level) for level in itertools.zip_longest(*parsed, fillvalue="")]


def _spread(row: Row) -> Row:
    """A merged cell holds its name in its first column only."""
    spread = row[:1]
    for cell in row[1:]:
        spread.append(cell or spread[-1])
    return spread


def _are_distinct(names: Iterable[object]) -> bool:
    found = list(names)
    return all(found) and len(set(found)) == len(found)


def _share_a_value(fields: Row, assets: Row) -> bool:
    counts = {field: fields.count(field) for field in set(fields)}
    return bool(worth_reading(field for field in counts if counts[field] == len(set(assets))))


def _halves(names: Row) -> Iterator[tuple[Row, Row]]:
    """Split names like AAPL.Close or Close_AAPL, if every asset has several fields."""
    for last in (True, False):
        halves = list(itertools.takewhile(bool, (_half(name, last) for name in names)))
        if halves and len(halves) == len(names) and _are_distinct(halves):
            fields, assets = map(list, zip(*halves, strict=True))
            if len(set(assets)) <= len(names) / 2:
                yield fields, assets


def _half(name: str, last: bool) -> tuple[str, ...]:
    """The longest field at one end of a name, and the rest."""
    cuts = [(name[: m.start()], name[m.end() :]) for m in re.finditer(r"[ _.:|/]+", name[:100])]
    pairs = [(b, a) for a, b in cuts] if last else cuts[::-1]
    return next((pair for pair in pairs if all(pair) and is_field(pair[0])), ())
