"""Read files of trades."""

import dataclasses
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from covzoo.data.cells import is_missing, key, unescaped
from covzoo.data.dates import DAY, Stamps, read_stamps
from covzoo.data.errors import CovzooError
from covzoo.data.labels import counted, listed
from covzoo.data.numeric import read_numbers
from covzoo.data.table import Dialect, Table, read_chunks
from covzoo.data.text import FilePath, Progress, as_path
from covzoo.kernels.compiled import Array

# The usual names of each column, without case or punctuation, best first.
_NAMES = {
    "time": "datetime dt timestamp timem time tradetime ts utc localtime",
    "date": "date tradedate day",
    "asset": "asset symbol symroot ticker sym instrument ric stock security permno code name",
    "price": "price tradeprice px lastprice last",
    "condition": "condition cond trscond salecondition conditions",
    "correction": "correction corr trcorr correctionindicator",
}
# Rows parsed at a time. Small chunks stay in the cache, and bound the memory.
_CHUNK = 20_000


def read_trades(
    path: FilePath | Sequence[FilePath],
    *,
    columns: Mapping[str, str] | None = None,
    timezone: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read CSV files with one row a trade. Nothing is removed: `realized_covariance` cleans.

    Parameters
    ----------
    path : str or path, or a sequence of them
        Text files, which may be compressed, or a folder of them. A file without a column of
        assets holds one asset, named after the file.
    columns : mapping, optional
        The file's names for any of "time", "date", "asset", "price", "condition" and
        "correction", such as ``{"price": "Kurs"}``. The usual names, TAQ's too, are recognised.
    timezone : str, optional
        The exchange's time zone, such as "America/New_York". It is needed when the times are in
        UTC. Times without a zone are taken to be the exchange's own.
    dayfirst, decimal, encoding
        As in `read_returns`.

    Returns
    -------
    pandas.DataFrame
        The columns ``time``, ``asset``, ``price``, ``condition`` and ``correction``, oldest first.
    """
    files = trade_files(path)
    dialect = Dialect(encoding, decimal, dayfirst)
    chunks = list(trade_chunks(files, dialect, columns, timezone))
    trades = pd.DataFrame(
        {
            name: union_categoricals([chunk[name] for chunk in chunks], sort_categories=True)
            if name in ("asset", "condition")
            else np.concatenate([chunk[name] for chunk in chunks])
            for name in chunks[0].columns
        }
    )
    if not trades["time"].is_monotonic_increasing:
        # In a file that is newest first, trades with the same time stamp are so too.
        backwards = trades["time"].is_monotonic_decreasing
        trades = trades[::-1] if backwards else trades.sort_values("time", kind="stable")
        trades = trades.reset_index(drop=True)
    source = files[0].name if len(files) == 1 else f"{len(files)} files"
    trades.attrs["read_as"] = (
        f"Read {source} as {counted(len(trades), 'trade')} in "
        f"{counted(trades['asset'].nunique(), 'asset')}."
    )
    return trades


def trade_files(path: FilePath | Sequence[FilePath]) -> list[Path]:
    """The files meant by a path, a folder or several of either, each once."""
    single = isinstance(path, str | os.PathLike) or not isinstance(path, Sequence | Iterator)
    files: dict[Path, Path] = {}
    for given in map(as_path, [path] if single else path):  # type: ignore[arg-type]
        inside = sorted(given.iterdir()) if given.is_dir() else []
        tables = [
            x for x in inside if re.fullmatch(r"[^.].*\.(csv|tsv|gz|bz2|xz|zip)", x.name, re.I)
        ]
        if given.is_dir() and not tables:
            raise CovzooError(f"The folder {given} has no CSV files.")
        files.update((file.resolve(), file) for file in tables or [given])
    if not files:
        raise CovzooError("No files were given.")
    return list(files.values())


def trade_chunks(
    files: Sequence[Path],
    dialect: Dialect,
    columns: Mapping[str, str] | None,
    timezone: str | None,
    progress: Progress | None = None,
) -> Iterator[pd.DataFrame]:
    """Yield the trades a few thousand at a time, in the files' order."""
    if timezone is not None:
        try:
            pd.Timestamp(0, tz=timezone)
        except (LookupError, ValueError, OSError):
            raise CovzooError(f"There is no time zone {timezone!r}. Try 'Europe/London'.") from None
    for file in files:
        stem = re.sub(r"(\.(csv|tsv|txt|gz|bz2|xz|zip))+$", "", file.name, flags=re.I)
        own = dataclasses.replace(dialect)
        for table in read_chunks(file, own, rows=_CHUNK, progress=progress):
            yield _parse(table, _find_columns(table, columns or {}), stem, timezone)


def _find_columns(table: Table, given: Mapping[str, str]) -> dict[str, int]:
    header = table.layout.header
    if header is None:
        raise CovzooError(f"{table.source} has no header. Add a line such as time,asset,price.")
    keys = [key(name) for name in header]
    found = {}
    for role, name in given.items():
        if role not in _NAMES:
            raise CovzooError(f"columns= takes the keys {listed(_NAMES, 6)}, not {role!r}.")
        if name not in header:
            raise CovzooError(
                f"{table.source} has no column {name!r}. It has {listed(header, 20)}."
            )
        found[role] = header.index(name)
    for role, usual in _NAMES.items():
        name = next((name for name in usual.split() if name in keys), "")
        if role in found or not name or keys.index(name) in found.values():
            continue
        if keys.count(name) > 1:
            raise CovzooError(f"{table.source} has two columns for the {role}. Rename one.")
        found[role] = keys.index(name)
    if "time" not in found and (dated := found.pop("date", table.layout.dated)) is not None:
        found["time"] = dated
    for role in ("time", "price"):
        if role not in found:
            raise CovzooError(
                f"{table.source}: none of {listed(header, 20)} is known as the {role} of a trade. "
                f"Name it with columns={{{role!r}: NAME}} (--column {role}=NAME)."
            )
    if "asset" not in found:
        _check_one_asset(table, found)
    return found


def _check_one_asset(table: Table, found: dict[str, int]) -> None:
    """Trades in several assets must not be read as one because their column has a rare name."""
    known = {"ex", "exchange", "venue", "side", "type", "currency", "isbuyermaker", "isbestmatch"}
    for j, cells in enumerate(table.columns):
        if j in found.values() or key(table.name(j)) in known:
            continue
        words = {cell.strip() for cell in cells if re.match(r"\s*[^\W\d]{2}", cell)}
        if 1 < len(words) < len(cells):
            raise CovzooError(
                f"{table.source}: column {table.name(j)!r} may name the assets. If so, give "
                f"columns={{'asset': {table.name(j)!r}}} (--column asset=NAME). If not, add a "
                "column 'asset'."
            )
    # Numbered assets show in the prices, which leap from one to another.
    prices = read_numbers(table, [found["price"]])[:, 0]
    leaps = np.abs(np.diff(np.log(prices[prices > 0]))) > 0.2
    if leaps.sum() > max(2, 0.1 * len(leaps)):
        raise CovzooError(
            f"{table.source} has no known column of assets, but its prices look like those of "
            "several. Name the column with columns={'asset': NAME} (--column asset=NAME)."
        )


def _parse(table: Table, at: dict[str, int], stem: str, timezone: str | None) -> pd.DataFrame:
    rows = len(table.lines)
    clock_only = re.match(r"\s*\d\d?:\d\d", table.columns[at["time"]][0])
    if "date" in at and clock_only:
        stamps = read_stamps(table, at["date"], at["time"])
    elif clock_only:
        raise table.error(0, at["time"], "a time without a date. Add a column 'date'.")
    else:
        stamps = read_stamps(table, at["time"])
    if rows > 1 and not (stamps.clock % DAY).any():
        raise table.error(
            0,
            at["time"],
            "a date without a time of day. For daily prices, use read_returns and "
            "every='month' (--every month).",
        )
    assets = _categories(table.columns[at["asset"]] if "asset" in at else [stem] * rows)
    if "" in assets.categories:
        raise table.error(int(np.argmax(assets == "")), at["asset"], "but a trade needs an asset.")
    return pd.DataFrame(
        {
            "time": _local(stamps, table, at["time"], timezone).view("M8[ns]"),
            "asset": assets,
            "price": read_numbers(table, [at["price"]])[:, 0],
            "condition": _conditions(table, at.get("condition")),
            "correction": _corrections(table, at.get("correction")),
        }
    )


def _categories(cells: Sequence[str], *, gaps: bool = False) -> pd.Categorical:
    codes, spelled = pd.factorize(np.array(cells, dtype=object))
    names = [unescaped(cell.strip()) for cell in spelled]
    names = ["" if gaps and is_missing(name) else name for name in names]
    merged, distinct = pd.factorize(np.array(names, dtype=object))
    return pd.Categorical.from_codes(merged[codes], pd.Index(distinct, dtype=str))


def _conditions(table: Table, column: int | None) -> pd.Categorical:
    cells = [""] * len(table.lines) if column is None else table.columns[column]
    return _categories(cells, gaps=True)


def _corrections(table: Table, column: int | None) -> Array:
    if column is None:
        return np.zeros(len(table.lines), dtype=np.int32)
    codes = np.nan_to_num(read_numbers(table, [column])[:, 0])
    return np.ceil(np.abs(codes)).clip(max=2**31 - 1).astype(np.int32)


def _local(stamps: Stamps, table: Table, column: int, timezone: str | None) -> Array:
    """The exchange's clock, which the trading hours and the days refer to."""
    if stamps.offset is None:
        return stamps.clock
    if timezone is not None:
        moments = pd.DatetimeIndex((stamps.clock - stamps.offset).view("M8[ns]"), tz="UTC")
        return moments.tz_convert(timezone).tz_localize(None).asi8
    if not stamps.offset.any():
        raise table.error(
            0,
            column,
            "a time in UTC, but trading hours follow the exchange's clock. Give "
            "timezone='America/New_York' or another zone (--timezone), 'UTC' to keep it.",
        )
    return stamps.clock
