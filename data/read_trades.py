"""Read files of trades."""

import dataclasses
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from covzoo.data.errors import CovzooError
from covzoo.data.labels import DAY, counted, day_name, listed, warn_of_look_alikes
from covzoo.data.tables import limits
from covzoo.data.tables.cells import ASSET_WORDS, is_date, is_missing, key
from covzoo.data.tables.dates import Stamps, holds_times, read_stamps, read_times
from covzoo.data.tables.numeric import read_numbers
from covzoo.data.tables.read import Progress, read_chunks
from covzoo.data.tables.source import FilePath, list_files, stem
from covzoo.data.tables.table import Dialect, Mark, Table, described
from covzoo.kernels.compiled import Array

# The usual names of each column, without case, punctuation or a leading "trade", best first.
_NAMES = {
    "time": "datetime dt timestamp timem time ts utc localtime",
    "date": "date day",
    "asset": " ".join(ASSET_WORDS),
    "suffix": "symsuffix symbolsuffix suffix",
    "price": "price px lastprice last",
    "condition": "condition cond trscond salecondition conditions",
    "correction": "correction corr trcorr correctionindicator corrind",
}
# Rows parsed at a time. Small chunks stay in the cache, and bound the memory.
_CHUNK = 50_000
_DAY_IN_NAME = re.compile(r"[-_. ]*(?<!\d)((?:19|20)\d\d-?[01]\d-?[0-3]\d)(?!\d)[-_. ]*")
_STREAM = "Use `covzoo rcov`, which holds one day at a time."


def read_trades(
    path: FilePath | Sequence[FilePath],
    *,
    columns: Mapping[str, str] | None = None,
    timezone: str | None = None,
    sheet: str | None = None,
    dayfirst: bool | None = None,
    decimal: Mark | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read files with one row a trade. Nothing is removed: `realized_covariance` cleans.

    Parameters
    ----------
    path : str or path, or a sequence of them
        Delimited text, workbooks or Parquet, or a folder of them. A file without a column of
        assets holds one asset, named after the file.
    columns : mapping, optional
        The file's names for any of "time", "date", "asset", "suffix", "price", "condition" and
        "correction", such as ``{"price": "Kurs"}``. The usual names, TAQ's too, are recognised.
        A suffix makes an asset of its own, such as BRK.B.
    timezone : str, optional
        The exchange's time zone, such as "America/New_York". It is needed when the times are in
        UTC. Times without a zone are taken to be the exchange's own.
    sheet, dayfirst, decimal, encoding
        As in `read_returns`.

    Returns
    -------
    pandas.DataFrame
        The columns ``time``, ``asset``, ``price``, ``condition`` and ``correction``, oldest first.
        ``attrs["read_as"]`` says in a sentence how the files were read.
    """
    files = list_files(path)
    reader = TradeReader(files, Dialect(encoding, decimal, dayfirst), columns, timezone, sheet)
    size = sum(file.stat().st_size for file in files)
    limits.check(reader.source, size, limits.TRADE_BYTES, "bytes", _STREAM)
    chunks = []
    for chunk in reader.chunks():
        limits.check(reader.source, reader.count, limits.TRADES, "trades", _STREAM)
        chunks.append(chunk)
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
    trades.attrs["read_as"] = reader.read_as()
    return trades


class TradeReader:
    """Reads files of trades a piece at a time, and keeps an account of what they held."""

    def __init__(
        self,
        files: Sequence[Path],
        dialect: Dialect,
        columns: Mapping[str, str] | None,
        timezone: str | None,
        sheet: str | None,
    ) -> None:
        if timezone is not None:
            try:
                pd.Timestamp(0, tz=timezone)
            except (LookupError, ValueError, OSError):
                raise CovzooError(
                    f"There is no time zone {timezone!r}. Try 'Europe/London'."
                ) from None
        self.files, self.dialect, self.columns = files, dialect, columns or {}
        self.timezone, self.sheet = timezone, sheet
        self.source = files[0].name if len(files) == 1 else f"a set of {len(files)} files"
        self.count = 0
        self._assets: set[str] = set()
        self._ends: list[pd.Timestamp] = []
        self._choices: dict[str, None] = {}

    def chunks(self, progress: Progress | None = None) -> Iterator[pd.DataFrame]:
        """Yield the trades some thousands at a time, in the files' order."""
        for file in self.files:
            own = dataclasses.replace(self.dialect)
            for table in read_chunks(file, own, self.sheet, _CHUNK, progress):
                at = _find_columns(table, self.columns)
                chunk = _parse(table, at, stem(file.name), self.timezone)
                self._note(chunk, table, at)
                yield chunk
        warn_of_look_alikes(sorted(self._assets), self.source)

    def read_as(self) -> str:
        """How the files were read so far, in a sentence."""
        first, last = (day_name(end.floor("s")) for end in self._ends)
        return (
            f"{described(self.source, list(self._choices)[:12])} as {counted(self.count, 'trade')} "
            f"in {counted(len(self._assets), 'asset')}, from {first} to {last}."
        )

    def _note(self, chunk: pd.DataFrame, table: Table, at: dict[str, int]) -> None:
        self.count += len(chunk)
        self._assets.update(chunk["asset"].cat.categories)
        ends = [*self._ends, chunk["time"].min(), chunk["time"].max()]
        self._ends = [min(ends), max(ends)]
        roles = [
            f"{role} from {table.name(j)!r}" for role, j in at.items() if key(table.name(j)) != role
        ]
        unnamed = [] if "asset" in at else ["asset from the file's name"]
        self._choices.update(dict.fromkeys([*table.choices(), *roles, *unnamed]))


def _find_columns(table: Table, given: Mapping[str, str]) -> dict[str, int]:
    header = table.layout.header
    if header is None:
        raise CovzooError(f"{table.source} has no header. Add a line such as time,asset,price.")
    keys = [key(name) for name in header]
    found = {}
    for role, name in given.items():
        if role not in _NAMES:
            raise CovzooError(f"columns= takes the keys {listed(_NAMES, 7)}, not {role!r}.")
        if name not in header:
            raise CovzooError(
                f"{table.source} has no column {name!r}. It has {listed(header, 20)}."
            )
        found[role] = header.index(name)
    for role, usual in _NAMES.items():
        names = (prefix + name for name in usual.split() for prefix in ("", "trade"))
        name = next((name for name in names if name in keys), "")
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
    for j in range(len(table.columns)):
        if j in found.values() or key(table.name(j)) in known or not table.is_text(j):
            continue
        words = [cell for cell in table.distinct(j)[1] if re.match(r"[^\W\d]{2}", cell)]
        if 1 < len(words) < len(table):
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


def _parse(table: Table, at: dict[str, int], name: str, timezone: str | None) -> pd.DataFrame:
    first, day = table.cell(0, at["time"]), _DAY_IN_NAME.search(name)
    # Eight digits are a date, and nine may be Unix time, unless another column has the date.
    dated = "date" not in at and first.isdecimal() and len(first) < 11
    if not holds_times(table, at["time"]) or (dated and (not day or is_date(first))):
        stamps = read_stamps(table, at["time"])
    elif "date" in at:
        stamps = read_stamps(table, at["date"], at["time"])
    elif day and (midnight := pd.to_datetime(day[1], errors="coerce")) is not pd.NaT:
        times = read_times(table, at["time"])
        stamps, name = (
            Stamps(midnight.value + times.clock, times.offset),
            name.replace(day[0], "") or name,
        )
    else:
        problem = "a time without a date. Add a column 'date', or put the date in the file's name."
        raise table.error(0, at["time"], problem)
    if len(table) > 1 and not (stamps.clock % DAY).any():
        raise table.error(
            0,
            at["time"],
            "a date without a time of day. For daily prices, use read_returns and "
            "every='month' (--every month).",
        )
    assets = _categories(table, at.get("asset"), name)
    if "" in assets.categories:
        raise table.error(int(np.argmax(assets == "")), at["asset"], "but a trade needs an asset.")
    if "suffix" in at:
        assets = _suffixed(assets, _categories(table, at["suffix"], "", gaps=True))
    return pd.DataFrame(
        {
            "time": _local(stamps, table, at["time"], timezone).view("M8[ns]"),
            "asset": assets,
            "price": read_numbers(table, [at["price"]])[:, 0],
            "condition": _categories(table, at.get("condition"), "", gaps=True),
            "correction": _corrections(table, at.get("correction")),
        }
    )


def _categories(
    table: Table, column: int | None, default: str, *, gaps: bool = False
) -> pd.Categorical:
    codes, names = np.zeros(len(table), np.int8), [default]
    if column is not None:
        codes, names = table.labels(column)
    if gaps:
        merged, distinct = pd.factorize(np.array(["" if is_missing(x) else x for x in names]))
        codes, names = merged[codes], distinct.tolist()
    return pd.Categorical.from_codes(codes, pd.Index(names, dtype=str), validate=False)


def _suffixed(roots: pd.Categorical, suffixes: pd.Categorical) -> pd.Categorical:
    """Preferred shares, warrants and classes of shares have the common stock's root."""
    ends = [f".{suffix}" if suffix else "" for suffix in suffixes.categories]
    codes, pairs = pd.factorize(roots.codes.astype(np.int64) * len(ends) + suffixes.codes)
    names = [roots.categories[pair // len(ends)] + ends[pair % len(ends)] for pair in pairs]
    return pd.Categorical(pd.Index(names, dtype=str))[codes]


def _corrections(table: Table, column: int | None) -> Array:
    if column is None:
        return np.zeros(len(table), dtype=np.int32)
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
