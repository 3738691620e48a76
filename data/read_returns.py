"""Read files of daily prices or returns."""

from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np
import pandas as pd

from covzoo.data.errors import CovzooError, warn
from covzoo.data.kinds import guess_kind
from covzoo.data.labels import asset_names, counted, day_name, listed, row_noun
from covzoo.data.panel import Panel, Reading, read_panel
from covzoo.data.returns import check_not_prices
from covzoo.data.series import PICK
from covzoo.data.splits import warn_of_splits
from covzoo.data.tables.days import Repeated
from covzoo.data.tables.source import FilePath
from covzoo.data.tables.table import Dialect, Mark, described


def read_returns(
    path: FilePath | Iterable[FilePath],
    kind: Literal["auto", "prices", "returns"] = "auto",
    *,
    columns: Sequence[str] | None = None,
    field: str | None = None,
    skip_days: bool = False,
    sheet: str | None = None,
    table: int | str | None = None,
    missing: Sequence[str | float] | None = None,
    dayfirst: bool | None = None,
    decimal: Mark | None = None,
    encoding: str | None = None,
    repeated: Repeated | None = None,
) -> pd.DataFrame:
    """Read prices or returns: a column for each series, a row for each, or a file for each.

    Prices become log returns. A missing price leaves that day's return and the next missing.
    Returns stay in the file's unit. The options after `skip_days` are needed only when a message
    asks for them.

    Parameters
    ----------
    path : str or path, or a sequence of them
        Delimited text, an Excel or ods workbook, or Parquet. It may be compressed (gz, bz2, xz
        or zip). The files of a folder, a list or a zip are joined by date.
    kind : {"auto", "prices", "returns"}
        What the file holds. "auto" decides from the numbers, or asks.
    columns : sequence of str, optional
        The series to read, in this order. By default, all.
    field : str, optional
        Which to read of Open, Close and the like. By default the adjusted close, or else the close.
    skip_days : bool
        Leave out the days on which any series is missing, such as holidays. Of prices, the next
        return then spans those days.
    sheet : str, optional
        The name of a workbook's sheet, or of the one file to read in a zip.
    table : int or str, optional
        Of tables that stand one below another: its number from 1, or words of its title.
    missing : sequence of str or float, optional
        The file's own codes for a gap. By default, -99.99, -999 and the like if they lie far
        below the data. The usual words, such as NA, are always gaps.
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

    Warns
    -----
    CovzooWarning
        If a return looks like a stock split that the prices were not adjusted for.
    """
    if kind not in ("auto", "prices", "returns"):
        raise CovzooError(f"kind must be 'auto', 'prices' or 'returns', not {kind!r}.")
    reading = Reading(
        Dialect(encoding, decimal, dayfirst), kind, field, sheet, table, missing, repeated
    )
    panel = read_panel(path, None if columns is None else asset_names(columns), reading)
    source, choices = panel.source, list(panel.choices)
    frame = _without_weekends(panel.frame)
    if len(frame) < len(panel.frame):
        choices.append("without the empty weekends")
    if kind == "auto":
        kind = "returns" if all(panel.percent) else guess_kind(frame, source, panel.kind)
    if skip_days and (skipped := int(frame.isna().any(axis=1).sum())):
        frame = _complete_days(frame, source)
        choices.append(f"without {counted(skipped, 'day')} with gaps")
    if kind == "prices":
        _check_prices(frame, panel)
        frame, how = _log_returns(frame, source), "prices and took log returns"
    else:
        check_not_prices(frame)
        how = "returns (1% is 0.01)" if any(panel.percent) else "returns"
        if panel.french and not any(panel.percent) and _is_in_percent(frame):
            how = "returns in percent (1.5 stays 1.5)"
    warn_of_splits(frame, source, of_prices=kind == "prices")
    frame.attrs["read_as"] = f"{described(source, choices)} as {how}: {_size(frame)}."
    return frame


def _without_weekends(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop the rows of a Friday, Saturday or Sunday if the market is never open then."""
    if not isinstance(frame.index, pd.DatetimeIndex) or frame.isna().all(axis=None):
        return frame
    weekday = frame.index.day_of_week
    shut = set(weekday) - set(weekday[frame.notna().any(axis=1)])
    # One empty Friday is a holiday.
    weekend = [5, 6] if np.count_nonzero(weekday == 4) < 3 else [4, 5, 6]
    return frame[~weekday.isin(shut.intersection(weekend))]


def _complete_days(frame: pd.DataFrame, source: str) -> pd.DataFrame:
    complete = frame.dropna()
    if complete.empty:
        raise CovzooError(
            f"{source} has no day without a gap; {frame.count().idxmin()!r} has the most. {PICK}"
        )
    return complete


def _check_prices(prices: pd.DataFrame, panel: Panel) -> None:
    if panel.not_a_price is not None and (prices.to_numpy() <= 0).any():
        raise panel.not_a_price
    if len(prices) < 2:
        raise CovzooError(f"{panel.source} has one day of prices, and a return needs two.")


def _log_returns(prices: pd.DataFrame, source: str) -> pd.DataFrame:
    returns = np.log(prices).diff().iloc[1:]
    # Series that are dated differently, or monthly ones among daily ones, fall between each other.
    if len(lost := prices.columns[(returns.count() == 0) & (prices.count() >= 10)]):
        raise CovzooError(
            f"{source}: {listed(lost)} never have prices in two rows running, so they have no "
            f"returns. Keep only the days that all share, with skip_days=True (--skip-days). {PICK}"
        )
    _warn_of_absent_rows(prices.index, source)
    return returns


def _is_in_percent(frame: pd.DataFrame) -> bool:
    """French's returns are in percent, unless the user has divided them by 100."""
    return bool(frame.abs().median().max() > 0.1)


def _warn_of_absent_rows(index: pd.Index, source: str) -> None:
    if not isinstance(index, pd.DatetimeIndex):
        return
    steps = np.diff(index.to_numpy()) / np.timedelta64(1, "D")
    # A weekend with holidays on both sides, or Christmas, takes up to six days.
    long = np.flatnonzero(steps > max(6, 1.75 * np.median(steps)))
    if len(long):
        at = long[np.argmax(steps[long])]
        others = f" It is the longest of {len(long)} such gaps." if len(long) > 1 else ""
        warn(
            f"{source} has no rows between {day_name(index[at])} and {day_name(index[at + 1])}, so "
            f"one return spans {steps[at]:.0f} days.{others} If the market was open, add a row "
            "with a date in the gap and no prices."
        )


def _size(frame: pd.DataFrame) -> str:
    size = f"{len(frame.columns)} series, {counted(len(frame), row_noun(frame.index))}"
    if isinstance(frame.index, pd.DatetimeIndex):
        size += f" from {day_name(frame.index[0])} to {day_name(frame.index[-1])}"
    else:
        size += " without dates, taken to be oldest first"
    if gaps := int(frame.isna().to_numpy().sum()):
        size += f", {counted(gaps, 'value')} missing"
    return size
