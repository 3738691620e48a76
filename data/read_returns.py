"""Read a file of daily prices or returns."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from covzoo.data.cells import key
from covzoo.data.dates import read_days, single_rows
from covzoo.data.errors import CovzooError, CovzooWarning
from covzoo.data.labels import asset_names, counted, day_name, default_names, listed
from covzoo.data.numeric import read_numbers
from covzoo.data.returns import check_not_prices, is_level, typical_move
from covzoo.data.table import Dialect, Table, read_table
from covzoo.data.text import FilePath
from covzoo.kernels.compiled import Array, Floats

_ASK = "Give kind='prices' or kind='returns' (--kind)."
_PICK = "To leave a column out, name the others with columns= (--columns)."
_PIVOT = "If it names the series, reshape the table to one row a day and one column a series."
_NOT_SERIES = {"volume", "adjvolume", "openinterest"}


def read_returns(
    path: FilePath,
    kind: str = "auto",
    *,
    columns: Sequence[str] | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    repeated: str | None = None,
) -> pd.DataFrame:
    """Read a CSV file with one row a day and one column a series.

    Prices become log returns. A missing price leaves that day's return and the next missing.
    The options after `columns` are needed only when an error asks for them.

    Parameters
    ----------
    path : str or path
        A text file, which may be compressed (gz, bz2, xz or zip).
    kind : {"auto", "prices", "returns"}
        What the file holds. "auto" decides from the numbers, or asks.
    columns : sequence of str, optional
        The series to read, in this order. By default, all.
    dayfirst : bool, optional
        Whether 01/02/2020 is the first of February.
    decimal : {".", ","}, optional
        The decimal mark.
    encoding : str, optional
        The encoding, if it is none of UTF-8, UTF-16 and Windows-1252.
    repeated : {"first", "last"}, optional
        Which row to keep when a date is repeated.

    Returns
    -------
    pandas.DataFrame
        Returns, oldest first. ``attrs["read_as"]`` says in a sentence how the file was read.

    Raises
    ------
    CovzooError
        If the file is wrong or ambiguous. The message names the line and the cure.
    """
    if kind not in ("auto", "prices", "returns"):
        raise CovzooError(f"kind must be 'auto', 'prices' or 'returns', not {kind!r}.")
    table = read_table(path, Dialect(encoding, decimal, dayfirst))
    dated = table.date_column()
    if dated is not None and table.counts_rows(dated):
        dated = None
    chosen, names = _series(table, dated, columns)
    long = dated is not None and len(set(table.columns[dated])) <= len(table.lines) / 2
    values = read_numbers(table, chosen, cure=_PIVOT if long else _PICK)
    if dated is None:
        rows, index = np.arange(len(values)), pd.RangeIndex(len(values))
    else:
        days = read_days(table, dated)
        rows = single_rows(table, days, repeated)
        index = days[rows]
    frame = pd.DataFrame(values[rows], index=index.rename("time"), columns=names)
    percent = [any("%" in cell for cell in table.columns[j]) for j in chosen]
    if kind == "auto":
        kind = "returns" if all(percent) else _guess_kind(frame, table.source)
    if kind == "prices":
        _check_prices(table, chosen, rows, frame.to_numpy())
        _warn_of_absent_rows(frame.index, table.source)
        frame = np.log(frame).diff().iloc[1:]
    else:
        check_not_prices(frame)
    frame.attrs["read_as"] = _describe(frame, table.source, kind, any(percent))
    return frame


def _series(
    table: Table, dated: int | None, wanted: Sequence[str] | None
) -> tuple[list[int], list[str]]:
    """The positions and names of the columns to read."""
    found = [j for j in range(len(table.columns)) if j != dated and not table.counts_rows(j)]
    found = [j for j in found if table.name(j) or any(map(str.strip, table.columns[j]))]
    if not found:
        raise CovzooError(f"{table.source} has no column of prices or returns beside its dates.")
    if table.layout.header is None:
        names = default_names(len(found))
    else:
        names = [table.name(j) for j in found]
    if wanted is not None:
        wanted = asset_names([wanted] if isinstance(wanted, str) else wanted)
        absent = [name for name in wanted if name not in names]
        if absent or not wanted:
            raise CovzooError(
                f"{table.source} has no column {listed(absent)}. It has {listed(names, 50)}."
            )
        at = [i for name in wanted for i in range(len(names)) if names[i] == name]
        return [found[i] for i in at], asset_names(names[i] for i in at)
    for j, name in zip(found, names, strict=True):
        if not name:
            raise CovzooError(f"{table.source}: column {j + 1} has no name. Give it one. {_PICK}")
        if key(name) in _NOT_SERIES:
            raise CovzooError(f"{table.source}: {name!r} is neither a price nor a return. {_PICK}")
    return found, asset_names(names)


def _guess_kind(frame: pd.DataFrame, source: str) -> str:
    series = {name: frame[name].dropna().to_numpy() for name in frame.columns}
    series = {name: x for name, x in series.items() if len(x)}
    # A long smooth series with a negative value is a bad price or a cumulated return.
    signed = [n for n, x in series.items() if x.min() < 0 and not (len(x) >= 30 and is_level(x))]
    move = typical_move([series[name] for name in signed])
    # A few small positive returns can be smooth by chance.
    priced = [
        name
        for name, x in series.items()
        if name not in signed
        and is_level(x)
        and np.median(x) > (move if len(x) >= 10 else max(10 * move, 0.5))
    ]
    if signed and priced:
        raise CovzooError(
            f"{source} seems to mix prices ({listed(priced, 3)}) and returns "
            f"({listed(signed, 3)}). {_PICK} Or give kind= (--kind)."
        )
    if signed:
        return "returns"
    unclear = [name for name, x in series.items() if name not in priced and len(x) >= 10]
    if priced and not unclear:
        if all(_is_gross(series[name]) for name in priced):
            raise CovzooError(
                f"{source} may hold gross returns, such as 1.01 for a gain of 1 %. If so, subtract "
                "1 from them. If they are prices, give kind='prices' (--kind prices)."
            )
        return "prices"
    # So that a day or two of gains, as `covzoo rcov` writes them, can be read back.
    if not priced and len(frame) < 30 and "returns" in source.lower():
        return "returns"
    raise CovzooError(
        f"{source} may hold prices or returns: {listed(unclear or frame.columns, 3)} never go "
        f"below zero, but do not move like prices. {_ASK}"
    )


def _is_gross(x: Floats) -> bool:
    """Whether values scatter about 1 without the memory that prices have."""
    return bool(len(x) >= 30 and abs(x.mean() - 1) < 0.02 and np.diff(x).var() > 1.3 * x.var())


def _check_prices(table: Table, chosen: list[int], rows: Array, prices: Floats) -> None:
    if (prices <= 0).any():
        row, at = np.argwhere(prices <= 0)[0]
        raise table.error(
            rows[row],
            chosen[at],
            "but a price must be above zero. Leave it empty if it is missing, or give "
            "kind='returns' (--kind returns) if these are returns.",
        )
    if len(prices) < 2:
        raise CovzooError(f"{table.source} has one day of prices, and a return needs two.")


def _warn_of_absent_rows(index: pd.Index, source: str) -> None:
    if not isinstance(index, pd.DatetimeIndex):
        return
    steps = np.diff(index.to_numpy()) / np.timedelta64(1, "D")
    # A weekend with holidays on both sides, or Christmas, takes up to six days.
    long = np.flatnonzero(steps > max(6, 1.75 * np.median(steps)))
    if len(long):
        at = long[np.argmax(steps[long])]
        others = f" It is the longest of {len(long)} such gaps." if len(long) > 1 else ""
        warnings.warn(
            f"{source} has no rows between {day_name(index[at])} and {day_name(index[at + 1])}, so "
            f"one return spans {steps[at]:.0f} days.{others} If the market was open, add a row "
            "with a date in the gap and no prices.",
            CovzooWarning,
            stacklevel=3,
        )


def _describe(frame: pd.DataFrame, source: str, kind: str, percent: bool) -> str:
    size = f"{len(frame.columns)} series, {counted(len(frame), 'day')}"
    if isinstance(frame.index, pd.DatetimeIndex):
        size += f" from {day_name(frame.index[0])} to {day_name(frame.index[-1])}"
    else:
        size += " without dates, taken to be oldest first"
    if gaps := int(frame.isna().to_numpy().sum()):
        size += f", {counted(gaps, 'value')} missing"
    how = "prices and took log returns" if kind == "prices" else "returns"
    return f"Read {source} as {how}{' (1% is 0.01)' if percent else ''}: {size}."
