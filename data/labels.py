"""The names of assets and the days of a data set, checked and put in one form."""

import datetime
import unicodedata
from collections import Counter
from collections.abc import Iterable
from numbers import Integral

import numpy as np
import pandas as pd

from covzoo.data.clock import without_zone
from covzoo.data.errors import CovzooError, warn
from covzoo.kernels.compiled import Array

# In nanoseconds.
SECOND = 10**9
DAY = 86_400 * SECOND


def default_names(count: int) -> list[str]:
    """Names for assets that have none: y1, y2, ..."""
    return [f"y{i + 1}" for i in range(count)]


def asset_names(labels: Iterable[object]) -> list[str]:
    """Turn labels into unique strings. One string or number is one label."""
    labels = [labels] if isinstance(labels, str | Integral) else labels
    names = [" ".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in labels]
    for name, count in Counter(names).items():
        if count > 1:
            raise CovzooError(f"The name {name!r} is used {count} times. Give each series its own.")
    return names


def warn_of_look_alikes(names: Iterable[str], source: str) -> None:
    """A slip in one row's ticker makes another asset. Feeds do tell BCpA from BCPA, though."""
    seen: dict[str, str] = {}
    for name in names:
        plain = unicodedata.normalize("NFKC", name).casefold().rstrip(".")
        if seen.setdefault(plain, name) != name:
            warn(
                f"{source}: {seen[plain]!r} and {name!r} were read as two assets. If they are one, "
                "spell them alike."
            )
            return


def listed(names: Iterable[object], limit: int = 5) -> str:
    """Quote the first few names for a message."""
    quoted = [repr(str(name)) for name in names]
    rest = f" and {len(quoted) - limit} more" if len(quoted) > limit else ""
    return ", ".join(quoted[:limit]) + rest


def counted(count: int, noun: str) -> str:
    """'1 day' or '2,000 days'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def day_name(label: object) -> str:
    """A day as a message shows it: '2020-01-31', or 'row 12' where there are no dates."""
    if isinstance(label, np.datetime64 | datetime.date):
        return str(pd.Timestamp(label)).removesuffix(" 00:00:00")
    return f"row {label}"


def at_day(label: object) -> str:
    """'on 2020-01-31' or 'in row 12'."""
    name = day_name(label)
    return f"in {name}" if name.startswith("row") else f"on {name}"


def named_period(value: object, option: str) -> pd.Period:
    """The year, month or day that an option names."""
    try:
        period = pd.Period(str(value))
    except ValueError:
        period = pd.NaT
    # pandas would take a row's number for a year.
    if period is pd.NaT or (isinstance(value, Integral) and not 1700 < int(value) < 2200):
        raise CovzooError(f"{option}={value!r} is no date. Write it like '2014' or '2014-06-30'.")
    return period


def row_noun(index: pd.Index) -> str:
    """What a row stands for."""
    if not isinstance(index, pd.DatetimeIndex) or len(index) < 2:
        return "day"
    step = np.median(np.diff(index.to_numpy()) / np.timedelta64(1, "D"))
    spans = {"day": (0.9, 5), "week": (6, 8), "month": (28, 31)}
    return next((name for name, (low, high) in spans.items() if low <= step <= high), "row")


def time_index(index: pd.Index) -> tuple[pd.Index, Array]:
    """Check the labels of the days.

    Returns
    -------
    index : pandas.Index
        Dates without a time zone, or integers, rising.
    order : ndarray
        The positions of the original rows, in that order.
    """
    order = np.arange(len(index))
    if isinstance(index, pd.MultiIndex):
        raise CovzooError(
            "The index has several levels. Give one row a day and one column a series, "
            "for example with .unstack()."
        )
    # Whole numbers such as 20200131 are dates.
    if pd.api.types.is_numeric_dtype(index) and not _are_packed_dates(index):
        # Numbers that do not rise are left over from sorting or joining: the rows' order stands.
        usable = pd.api.types.is_integer_dtype(index) and not index.hasnans
        if usable and index.is_monotonic_increasing and index.is_unique:
            return index.astype("int64").rename("time"), order
        return pd.RangeIndex(len(index), name="time"), order
    dates = _as_dates(index)
    if dates.hasnans:
        row = int(np.argmax(dates.isna()))
        raise CovzooError(f"Row {row} has no date. Give it one, or drop the row.")
    if not dates.is_unique:
        raise CovzooError(
            f"The date {day_name(dates[dates.duplicated()][0])} is repeated. "
            "Keep one row for each date."
        )
    order = np.argsort(dates.to_numpy(), kind="stable")
    return dates[order].rename("time"), order


def _are_packed_dates(index: pd.Index) -> bool:
    if not pd.api.types.is_integer_dtype(index) or index.empty or index.hasnans:
        return False
    return bool(index.min() >= 18_000_101 and index.max() <= 21_991_231)


def _as_dates(index: pd.Index) -> pd.DatetimeIndex:
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return without_zone(index)
    # The clock as written is kept, so that a change to summer time does no harm.
    written = index.astype(str)
    text = written.str.replace(r"(?<=:\d\d)(\.\d+)?(Z|[+-][\d:]+)$", r"\1", regex=True)
    dates = pd.to_datetime(text, format="ISO8601", errors="coerce")
    wrong = dates.isna() & index.notna()
    if wrong.any():
        raise CovzooError(
            f"The index holds {index[wrong][0]!r}, which is no date like 2020-01-31. Convert it "
            "with pandas.to_datetime, or drop it with .reset_index(drop=True)."
        )
    zoned = (text != written).all()
    return without_zone(
        dates, pd.to_datetime(written, format="ISO8601", utc=True) if zoned else None
    )
