"""Read a file of daily prices or returns."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from covzoo.data.errors import CovzooError, warn
from covzoo.data.kinds import gap_codes, guess_kind, split_codes
from covzoo.data.labels import counted, day_name, listed, row_noun
from covzoo.data.returns import check_not_prices
from covzoo.data.series import PICK, Series, find_series
from covzoo.data.tables import limits
from covzoo.data.tables.dates import read_days, single_rows
from covzoo.data.tables.fields import kind_of
from covzoo.data.tables.french import is_french
from covzoo.data.tables.numeric import has_percent, read_numbers
from covzoo.data.tables.read import read_table
from covzoo.data.tables.source import FilePath
from covzoo.data.tables.table import Dialect, described
from covzoo.kernels.compiled import Floats

_CODE = "If it marks a gap, give it in missing= (--missing)."


def read_returns(
    path: FilePath,
    kind: str = "auto",
    *,
    columns: Sequence[str] | None = None,
    field: str | None = None,
    skip_days: bool = False,
    sheet: str | None = None,
    table: int | str | None = None,
    missing: Sequence[str | float] | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    repeated: str | None = None,
) -> pd.DataFrame:
    """Read a file with a column for each series, or with a row for each date and series.

    Prices become log returns. A missing price leaves that day's return and the next missing.
    Returns stay in the file's unit. The options after `skip_days` are needed only when a message
    asks for them.

    Parameters
    ----------
    path : str or path
        Delimited text, an Excel or ods workbook, or Parquet. It may be compressed (gz, bz2, xz
        or zip).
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
        The name of a workbook's sheet, or of a file in a zip.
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
    """
    if kind not in ("auto", "prices", "returns"):
        raise CovzooError(f"kind must be 'auto', 'prices' or 'returns', not {kind!r}.")
    file = read_table(path, Dialect(encoding, decimal, dayfirst), sheet, table)
    dated = file.date_column()
    if dated is not None and file.counts_rows(dated):
        dated = None
    series = find_series(file, dated, columns, field)
    values, codes = _numbers(series, missing)
    frame = _by_day(series, values, dated, repeated)
    percent = [has_percent(series.table, j) for j in series.columns]
    french = is_french(file.preamble)
    if kind == "auto":
        named = "returns" if french else kind_of(series.field)
        kind = "returns" if all(percent) else guess_kind(frame, file.source, named)
    choices = [*file.choices(), *series.choices, *(f"{code:g} as a gap" for code in codes)]
    if skip_days and (skipped := int(frame.isna().any(axis=1).sum())):
        frame = _complete_days(frame, file.source)
        choices.append(f"without {counted(skipped, 'day')} with gaps")
    if kind == "prices":
        _check_prices(series, values, frame)
        frame, how = _log_returns(frame, file.source), "prices and took log returns"
    else:
        check_not_prices(frame)
        how = "returns (1% is 0.01)" if any(percent) else "returns"
        if french and not any(percent) and _is_in_percent(frame):
            how = "returns in percent (1.5 stays 1.5)"
    frame.attrs["read_as"] = f"{described(file.source, choices)} as {how}: {_size(frame)}."
    return frame


def _numbers(series: Series, missing: Sequence[str | float] | None) -> tuple[Floats, list[float]]:
    """The numbers as the file's rows have them, and the codes among them that became gaps."""
    table = series.table
    words, codes = split_codes(() if missing is None else missing)
    cure = _CODE if series.field or series.owners is not None else f"{_CODE} {PICK}"
    values = read_numbers(table, series.columns, cure=cure, gaps=words)
    if missing is None:
        codes = gap_codes(values, table.preamble, table.source)
    coded = np.isin(values, codes)
    return np.where(coded, np.nan, values), np.unique(values[coded]).tolist()


def _by_day(
    series: Series, values: Floats, dated: int | None, repeated: str | None
) -> pd.DataFrame:
    """One row a day, oldest first, and one column a series."""
    table = series.table
    if dated is None:
        return pd.DataFrame(values, pd.RangeIndex(len(values), name="time"), series.names)
    days = read_days(table, dated, series.owners).rename("time")
    rows = single_rows(table, days, repeated, series.owners)
    if series.owners is None:
        return pd.DataFrame(values[rows], days[rows], series.names)
    day, index = pd.factorize(days[rows])
    limits.check_shape(table.source, len(index), len(series.names))
    grid = np.full((len(index), len(series.names)), np.nan)
    grid[day, series.owners[rows]] = values[rows, 0]
    return pd.DataFrame(grid, index.rename("time"), series.names)


def _complete_days(frame: pd.DataFrame, source: str) -> pd.DataFrame:
    complete = frame.dropna()
    if complete.empty:
        raise CovzooError(
            f"{source} has no day without a gap; {frame.count().idxmin()!r} has the most. {PICK}"
        )
    return complete


def _check_prices(series: Series, values: Floats, frame: pd.DataFrame) -> None:
    prices = frame.to_numpy()
    if (prices <= 0).any():
        row, at = np.argwhere(np.isin(values, prices[prices <= 0]))[0]
        raise series.table.error(
            row,
            series.columns[at],
            f"but a price must be above zero. {_CODE} If these are returns, give kind='returns' "
            "(--kind returns).",
        )
    if len(prices) < 2:
        raise CovzooError(f"{series.table.source} has one day of prices, and a return needs two.")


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
