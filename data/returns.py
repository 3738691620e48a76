"""The gate through which every model's returns pass."""

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from covzoo.data.errors import CovzooError
from covzoo.data.labels import asset_names, at_day, default_names, listed, time_index
from covzoo.kernels.compiled import Floats

type ReturnsLike = pd.DataFrame | pd.Series | xr.DataArray | ArrayLike

# With fewer values than this, chance alone can make a series positive or two series alike.
_EVIDENCE = 10


def as_returns(
    data: ReturnsLike,
    *,
    missing: bool = True,
    min_days: int = 20,
    fresh: bool = False,
    prices: bool = False,
) -> pd.DataFrame:
    """Check returns and put them in the one form that the models take.

    No day is dropped, no mean is removed, and `data` is left as it was.

    Parameters
    ----------
    data : DataFrame, Series, DataArray or array_like
        One row a day and one column a series.
    missing : bool
        Whether gaps (NaN) are allowed.
    min_days : int
        The fewest days to accept.
    fresh : bool
        True for a few new days that continue a fit. Only types, infinities, dates and, with
        ``missing=False``, gaps are then checked.
    prices : bool
        True for a model of levels, which takes what looks like prices.

    Returns
    -------
    pandas.DataFrame
        Floats, with unique string column names and rising dates or integers as the index.

    Raises
    ------
    CovzooError
        The message names the column, the day and the cure.
    """
    frame = as_numbers(data)
    if not fresh:
        _check_length(frame, min_days)
        _check_series(frame, min(min_days, _EVIDENCE))
        if not prices:
            check_not_prices(frame)
        _check_distinct(frame)
    if not missing:
        _check_complete(frame)
    return frame


def as_numbers(data: ReturnsLike) -> pd.DataFrame:
    """Make a labelled table of finite numbers and gaps, oldest first, whatever they stand for."""
    frame = _as_frame(data)
    if frame.empty:
        raise CovzooError(
            f"The data are empty: {len(frame)} days of {frame.shape[1]} series. "
            "Check the dates and columns that you selected."
        )
    names = asset_names(frame.columns)
    index, order = time_index(frame.index)
    frame = frame.iloc[order].set_axis(index)
    values = np.column_stack([_floats(frame.iloc[:, j], name) for j, name in enumerate(names)])
    if np.isinf(values).any():
        row, column = np.argwhere(np.isinf(values))[0]
        raise CovzooError(
            f"Column {names[column]!r} is infinite {at_day(index[row])}. A price of zero does "
            "that: correct the value, or set it to NaN."
        )
    return pd.DataFrame(values, index=index, columns=names)


def is_level(values: Floats) -> bool:
    """Whether a series without gaps moves little from day to day beside its height above zero."""
    return bool(len(values) > 1 and np.median(np.abs(np.diff(values))) < 0.25 * np.median(values))


def typical_move(series: list[Floats]) -> float:
    """The mean size of a return in the most volatile of these series."""
    return max((float(np.abs(x).mean()) for x in series), default=0.0)


def check_not_prices(frame: pd.DataFrame) -> None:
    """Refuse columns that are never negative and stay close to the day before."""
    series = {name: frame[name].dropna().to_numpy() for name in frame.columns}
    # The return on cash is positive and smooth too, but is small beside risky returns.
    move = typical_move([x for x in series.values() if (x < 0).any()])
    names = [
        name
        for name, x in series.items()
        if len(x) >= _EVIDENCE and x.min() >= 0 and is_level(x) and np.median(x) > move
    ]
    if names:
        subject = "Column {} looks" if len(names) == 1 else "Columns {} look"
        raise CovzooError(
            f"{subject.format(listed(names))} like prices, not returns: never negative, and close "
            "to the day before. Use np.log(prices).diff().iloc[1:], or read the file with "
            "kind='prices' (--kind prices). For gross returns such as 1.01, take the logarithm. "
            "For a level or trend in log prices themselves, use MatrixDLM(prices=True)."
        )


def _as_frame(data: ReturnsLike) -> pd.DataFrame:
    if isinstance(data, xr.DataArray):
        data = _from_data_array(data)
    if isinstance(data, pd.Series):
        data = data.to_frame("y1" if data.name is None else data.name)
    if isinstance(data, pd.DataFrame):
        frame = _dated(data)
        unnamed = isinstance(frame.columns, pd.RangeIndex)
        return frame.set_axis(default_names(frame.shape[1]), axis=1) if unnamed else frame
    if not isinstance(data, np.ndarray | list | tuple):
        raise CovzooError(
            f"Returns must be a DataFrame, Series, DataArray or array, not {type(data).__name__}. "
            "To read a file, call read_returns first."
        )
    try:
        array = np.asanyarray(data)
    except ValueError:
        raise CovzooError("The rows differ in length. Fill the gaps with NaN.") from None
    if array.ndim not in (1, 2):
        raise CovzooError(f"Returns need the shape (days, series), not {array.shape}.")
    return _as_frame(pd.DataFrame(array[:, None] if array.ndim == 1 else array))


def _from_data_array(data: xr.DataArray) -> pd.Series | pd.DataFrame:
    if data.ndim not in (1, 2):
        raise CovzooError(f"Returns need the dimensions (time, asset), not {data.dims}.")
    if "time" in data.dims:
        data = data.transpose("time", ...)
    elif "asset" in data.dims:
        data = data.transpose(..., "asset")
    return data.to_pandas()


def _dated(frame: pd.DataFrame) -> pd.DataFrame:
    """Move a column of dates to the index, where that only counts the rows."""
    if not (pd.api.types.is_integer_dtype(frame.index) and frame.columns.is_unique):
        return frame
    for name in frame.columns:
        column = frame[name]
        named = str(name).strip().lower() in ("date", "time", "day", "datetime", "timestamp")
        # DAY is also a ticker.
        if column.dtype.kind == "M" or (named and column.dtype.kind != "f"):
            return frame.set_index(name)
    return frame


def _floats(column: pd.Series, name: str) -> Floats:
    if column.dtype.kind in "bcmM":
        raise CovzooError(f"Column {name!r} holds {column.dtype}, not real numbers. Drop it.")
    if column.dtype.kind not in "fiu":
        numbers = pd.to_numeric(column.astype(object), errors="coerce")
        text = column[numbers.isna() & column.notna()]
        if len(text):
            raise CovzooError(
                f"Column {name!r} holds the text {text.iloc[0]!r} {at_day(text.index[0])}. "
                "Make it a number, or NaN if it is missing."
            )
        column = numbers
    return column.to_numpy(dtype=np.float64, na_value=np.nan)


def _check_length(frame: pd.DataFrame, min_days: int) -> None:
    days, series = frame.shape
    if days < min_days:
        hint = "If the days are in the columns, transpose." if series >= min_days else "Give more."
        raise CovzooError(f"Too few days: {days}, and at least {min_days} are needed. {hint}")


def _check_series(frame: pd.DataFrame, fewest: int) -> None:
    for name in frame.columns:
        values = frame[name].dropna().to_numpy()
        if len(values) == 0:
            raise CovzooError(f"Column {name!r} is empty. Drop it.")
        if len(values) < fewest:
            raise CovzooError(
                f"Column {name!r} has too few days: {len(values)}, and at least {fewest} are "
                "needed. Drop it."
            )
        if np.ptp(values) <= 1e-12 * np.abs(values).max():
            raise CovzooError(f"Column {name!r} is constant (always {values[0]:g}). Drop it.")


def _check_distinct(frame: pd.DataFrame) -> None:
    """Refuse two series that are proportional on all the days that they share."""
    values = frame.to_numpy()
    for i, j in _likely_copies(values):
        pair = values[:, [i, j]]
        x, y = pair[~np.isnan(pair).any(axis=1)].T
        if np.count_nonzero((x != 0) & (y != 0)) < min(_EVIDENCE, max(len(values), 3)):
            continue
        a, b = x / np.abs(x).max(), y / np.abs(y).max()
        if (a @ b) ** 2 >= (1 - 1e-12) * (a @ a) * (b @ b):
            ratio = (a @ y) / (a @ x)
            how = "duplicates" if np.isclose(ratio, 1) else f"duplicates {ratio:g} times"
            raise CovzooError(
                f"Column {frame.columns[j]!r} {how} column {frame.columns[i]!r}. Drop one of them."
            )


def _likely_copies(values: Floats) -> list[tuple[int, int]]:
    """For each series, the later one that most often changes by the same factor as it does.

    Sorting each day's factors finds them without work that is quadratic in the series.
    """
    moves = pd.DataFrame(np.where(values == 0, np.nan, values))
    factors = (moves / moves.ffill().shift()).to_numpy()
    order = np.argsort(factors, axis=1, kind="stable")
    factors = np.take_along_axis(factors, order, axis=1)
    alike = np.isclose(factors[:, 1:], factors[:, :-1], rtol=1e-4, atol=0)
    left, right, size = order[:, :-1][alike], order[:, 1:][alike], values.shape[1]
    pairs = np.minimum(left, right) * size + np.maximum(left, right)
    pairs, counts = np.unique(pairs, return_counts=True)
    rising = pairs[counts > 1][np.argsort(counts[counts > 1], kind="stable")]
    return sorted(dict(divmod(pair, size) for pair in rising.tolist()).items())


def _check_complete(frame: pd.DataFrame) -> None:
    gaps = frame.isna()
    if gaps.to_numpy().any():
        raise CovzooError(
            f"This model takes no missing values, and there are gaps in "
            f"{listed(frame.columns[gaps.any()])}, the first {at_day(gaps.any(axis=1).idxmax())}. "
            "Drop those days (.dropna(), or --skip-days for a file) or those columns, or use "
            "FactorSV, which handles gaps."
        )
