"""Read a file of daily covariance matrices."""

import itertools
import math
import os
import re
from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from covzoo.data.errors import CovzooError
from covzoo.data.labels import (
    asset_names,
    counted,
    day_name,
    default_names,
    listed,
    warn_of_look_alikes,
)
from covzoo.data.rcov import as_rcov, labelled, positive_definite
from covzoo.data.tables import limits
from covzoo.data.tables.cells import key
from covzoo.data.tables.days import Repeated, read_days, repeats, single_rows
from covzoo.data.tables.numeric import read_numbers
from covzoo.data.tables.read import read_table
from covzoo.data.tables.source import FilePath
from covzoo.data.tables.table import Dialect, Mark, Table, described
from covzoo.kernels.compiled import Array, Floats

Order = Literal[
    "auto", "lower-by-columns", "upper-by-rows", "lower-by-rows", "upper-by-columns", "full"
]

# For a symmetric matrix, one triangle by rows is the other by columns.
_LAYOUTS = {
    "lower-by-columns": "lower-by-columns",
    "upper-by-rows": "lower-by-columns",
    "lower-by-rows": "lower-by-rows",
    "upper-by-columns": "lower-by-rows",
    "full": "full",
}
_VALUE_NAMES = ("value", "cov", "covariance", "rcov", "rc")
_JOINERS = (",", ", ", "_", "__", ":", "-", ".", "|", "/", ";", " ", " x ", "*", "")

# Matrices, their days, their assets if the file names them, and the layout in words.
_Read = tuple[Floats, pd.Index, list[str] | None, str]


def read_rcov(
    path: FilePath,
    *,
    layout: Order = "auto",
    assets: Sequence[str] | None = None,
    sheet: str | None = None,
    table: int | str | None = None,
    dayfirst: bool | None = None,
    decimal: Mark | None = None,
    encoding: str | None = None,
    repeated: Repeated | None = None,
) -> xr.DataArray:
    """Read a file of realized covariance matrices.

    The file has one row a day (a triangle or the full matrix, with or without dates), one row an
    entry (date, asset, asset, value), or one row for each date and asset.

    Parameters
    ----------
    path : str or path
        Delimited text, a workbook or Parquet, as in `read_returns`.
    layout : str
        The order within a day's row: "lower-by-columns" (the same as "upper-by-rows"),
        "lower-by-rows" (the same as "upper-by-columns") or "full". "auto" follows column names
        such as ``A_B``, or else takes the one order that gives positive definite matrices.
    assets : sequence of str, optional
        The assets to keep, if the file names them. If it does not, their names in its order.
    sheet, table, dayfirst, decimal, encoding, repeated
        As in `read_returns`.

    Returns
    -------
    xarray.DataArray
        Dimensions (time, asset, asset2), oldest first. ``attrs["read_as"]`` says in a sentence
        how the file was read.

    Raises
    ------
    CovzooError
        If the file is ambiguous, or a matrix is not symmetric and positive definite.
    """
    if layout != "auto" and layout not in _LAYOUTS:
        raise CovzooError(f"layout must be 'auto' or one of {listed(_LAYOUTS)}, not {layout!r}.")
    file = read_table(path, Dialect(encoding, decimal, dayfirst), sheet, table)
    dated = file.date_column()
    labels, numbers = _roles(file, dated, file.contents(dated))
    if labels:
        values, index, names, how = _read_long(file, dated, labels, numbers, repeated)
    else:
        values, index, names, how = _read_wide(file, dated, numbers, layout, repeated)
    values, names = _choose(values, names, assets, file.source)
    result = as_rcov(labelled(values, index, names), fresh=True, missing=True)
    span = f"from {day_name(index[0])} to {day_name(index[-1])}"
    result.attrs["read_as"] = (
        f"{described(file.source, file.choices())} as realized covariances ({how}): "
        f"{counted(len(names), 'asset')}, {counted(len(index), 'day')} "
        f"{span if isinstance(index, pd.DatetimeIndex) else 'without dates, oldest first'}."
    )
    return result


def _choose(
    values: Floats, names: list[str] | None, assets: Sequence[str] | None, source: str
) -> tuple[Floats, list[str]]:
    size = values.shape[1]
    if assets is None:
        return values, names or default_names(size)
    wanted = asset_names(assets)
    if names is None:
        if len(wanted) != size:
            raise CovzooError(f"{source} holds {size} assets, but assets= names {len(wanted)}.")
        return values, wanted
    if absent := [name for name in wanted if name not in names]:
        raise CovzooError(f"{source} has no asset {listed(absent)}. It has {listed(names, 50)}.")
    at = [names.index(name) for name in wanted]
    return values[:, at][:, :, at], wanted


def _roles(table: Table, dated: int | None, rest: list[int]) -> tuple[list[int], list[int]]:
    """The columns that name assets (none if a row is a whole day), and those of entries."""
    text = [j for j in rest if table.is_text(j)]
    numbers = [j for j in rest if j not in text]
    one_row_a_day = dated is None or len(table.distinct(dated)[1]) == len(table)
    if one_row_a_day and not (dated is not None and len(text) == 2 and len(rest) == 3):
        # A column of remarks does no harm, unless it is named as an entry.
        named = _named_pairs([table.name(j) for j in rest])
        return [], rest if named or not _orders(len(numbers)) else numbers
    # Assets may be numbered, or have tickers such as 7203, so look for repeats and not for text.
    cells = {j: set(table.labels(j)[1]) for j in rest if j in text or _repeats(table, j)}
    for j in cells:
        entries = [k for k in rest if k != j and table.name(k) in cells[j]]
        if len(entries) == len(cells[j]):
            return [j], entries
        if j in text and entries and len(entries) >= len(cells[j]) / 2:
            codes, tags = table.labels(j)
            stray = next(i for i, tag in enumerate(tags) if tag not in map(table.name, entries))
            problem = "but no column has that name. Spell the assets alike in rows and columns."
            raise table.error(int(np.argmax(codes == stray)), j, problem)
    labels = [j for j in cells if j in text or all(cell.isalnum() for cell in cells[j])]
    for pair in itertools.combinations(labels, 2):
        if cells[pair[0]] & cells[pair[1]]:
            entries = [j for j in numbers if j not in pair]
            if len(entries) > 1:
                entries = [j for j in entries if key(table.name(j)) in _VALUE_NAMES]
            if len(entries) != 1:
                raise CovzooError(
                    f"{table.source} has a row for each pair of assets, so it needs one column "
                    "of covariances. Name that column 'value'."
                )
            return list(pair), entries
    if text:
        raise CovzooError(
            f"{table.source} has several rows a day, so it needs the columns date, asset, asset "
            "and value, or date, asset and a column for each asset."
        )
    return [], rest


def _repeats(table: Table, column: int) -> bool:
    """Whether a column has few enough different cells to name assets."""
    return len(table.columns[column].unique()) <= max(len(table) / 2, 2)


def _days(table: Table, dated: int) -> pd.Index:
    """Dates, or the days' numbers where the file only counts them."""
    codes, cells = table.distinct(dated)
    if (
        all(cell.isdecimal() and len(cell) < 6 for cell in cells)
        and int(min(cells, key=int)) < 9999
    ):
        return pd.Index([int(cell) for cell in cells])[codes]
    return read_days(table, dated)


def _read_long(
    table: Table,
    dated: int | None,
    labels: list[int],
    numbers: list[int],
    repeated: Repeated | None,
) -> _Read:
    assert dated is not None
    entries = read_numbers(table, numbers)
    day, index = pd.factorize(_days(table, dated), sort=True)
    tags = [table.labels(j) for j in labels]
    stacked = len(labels) == 1
    names = (
        [table.name(j) for j in numbers] if stacked else [*dict.fromkeys(tags[0][1] + tags[1][1])]
    )
    warn_of_look_alikes(names, table.source)
    limits.check(table.source, len(index) * len(names) ** 2, limits.CELLS, "entries of matrices")
    place = (day, *(pd.Index(asset_names(names)).get_indexer(tag)[codes] for codes, tag in tags))
    again = repeats(pd.MultiIndex.from_arrays(place), repeated)
    if repeated is None and again.any():
        raise table.error(
            int(np.argmax(again)),
            labels[0],
            "in an entry that is repeated for its date. Remove one, or say which to keep with "
            "repeated='first' or 'last' (--repeated).",
        )
    values = np.full((len(index), len(names), len(names)), np.nan)
    values[tuple(at[~again] for at in place)] = entries[~again] if stacked else entries[~again, 0]
    how = "a row for each date and asset" if stacked else "a row for each entry"
    return _mirrored(values), index, names, how


def _mirrored(values: Floats) -> Floats:
    return np.where(np.isnan(values), values.swapaxes(1, 2), values)


def _read_wide(
    table: Table, dated: int | None, columns: list[int], layout: str, repeated: Repeated | None
) -> _Read:
    if not columns:
        raise CovzooError(f"{table.source} has no columns beside its dates.")
    entries = read_numbers(table, columns)
    index: pd.Index = pd.RangeIndex(len(entries))
    if dated is not None:
        index = _days(table, dated)
        rows = single_rows(table, index, repeated)
        entries, index = entries[rows], index[rows]
    pairs = _named_pairs([table.name(j) for j in columns])
    if pairs is not None and layout == "auto":
        names, first, second = pairs
        return _filled(entries, first, second), index, names, "by the column names"
    options = {name: _filled(entries, *at) for name, at in _orders(len(columns)).items()}
    if layout != "auto":
        options = {name: x for name, x in options.items() if name == _LAYOUTS[layout]}
    if not options:
        raise CovzooError(
            f"{table.source} has {len(columns)} columns of numbers, which fit no "
            f"{'matrix' if layout == 'auto' else layout + ' layout'}: a triangle has 3, 6, 10, 15, "
            "... and a full matrix 4, 9, 16, ... Remove any other columns."
        )
    if layout == "auto":
        layout = _decide(options, table.source)
    values = options[_LAYOUTS[layout]]
    named = pairs[0] if pairs is not None and len(pairs[0]) == values.shape[1] else None
    return values, index, named, layout


def _orders(count: int) -> dict[str, tuple[Array, ...]]:
    """The row and column of each entry, for each layout that has this many entries."""
    orders: dict[str, tuple[Array, ...]] = {}
    size = (math.isqrt(8 * count + 1) - 1) // 2
    if size * (size + 1) // 2 == count:
        orders["lower-by-columns"] = np.triu_indices(size)
        orders["lower-by-rows"] = np.tril_indices(size)
    size = math.isqrt(count)
    if size * size == count:
        orders["full"] = np.divmod(np.arange(count), size)
    return orders


def _filled(entries: Floats, first: Array, second: Array) -> Floats:
    size = first.max() + 1
    values = np.full((len(entries), size, size), np.nan)
    values[:, first, second] = entries
    return _mirrored(values)


def _decide(options: dict[str, Floats], source: str) -> str:
    """The layout that gives covariance matrices. A few bad days are left for the gate to name."""
    first = next(iter(options))
    if len(options) == 1 or options[first].shape[1] <= 2:
        return first
    share = {}
    for name, x in options.items():
        symmetric = np.isclose(x, x.swapaxes(1, 2), rtol=1e-4, atol=0).all(axis=(1, 2))
        share[name] = float(np.mean(symmetric & positive_definite(x)))
    best, second = sorted(share, key=lambda name: -share[name])[:2]
    if (share[best] == 1 and share[second] < 0.9) or share[best] > share[second] + 0.5:
        return best
    found = ", ".join(f"{name} on {value:.0%}" for name, value in share.items())
    raise CovzooError(
        f"{source}: the order of the entries is not clear. The days are positive definite when "
        f"read as {found}. If the file holds covariances, give layout={best!r} or {second!r} "
        "(--layout)."
    )


def _named_pairs(header: list[str]) -> tuple[list[str], Array, Array] | None:
    """The assets and each column's place, if the header has names like A_B or cov(A,B)."""
    common = os.path.commonprefix(header)  # noqa: RUF071 (these are names, not paths)
    prefixes = [m.group() for m in [re.match(r"\w*[(\[\uff08]", common)] if m]
    prefixes += [common[:n] for n in range(len(common), -1, -1) if key(common[:n]) or n == 0]
    for prefix in prefixes:
        bracket = {"(": ")", "[": "]", "\uff08": "\uff09"}.get(prefix[-1:], "")
        bare = [name.removeprefix(prefix).removesuffix(bracket) for name in header]
        for joiner in _JOINERS:
            halves = [(name[: (len(name) - len(joiner)) // 2], name) for name in bare]
            names = [half for half, name in halves if half and name == half + joiner + half]
            size = len(names)
            if size == 0 or len(bare) not in (size * (size + 1) // 2, size * size):
                continue
            places = {
                a + joiner + b: (i, j) for i, a in enumerate(names) for j, b in enumerate(names)
            }
            if len(set(bare)) == len(bare) and all(name in places for name in bare):
                first, second = np.array([places[name] for name in bare]).T
                return names, first, second
    return None
