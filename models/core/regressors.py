"""The regressors ``x=``: matched to days, and carried past the last of them."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from covzoo.data.errors import CovzooError
from covzoo.data.labels import at_day, counted, day_name, default_names, listed
from covzoo.data.returns import as_numbers
from covzoo.kernels.compiled import Floats
from covzoo.models.core.options import Data
from covzoo.models.inference.edits import fingerprint

_LONG_WEEKEND = pd.Timedelta(days=5)


def as_regressors(x: Data, names: Sequence[str] | None = None) -> pd.DataFrame:
    """A table of numbers, oldest first. With ``names``, those columns: a fit's own."""
    if isinstance(x, pd.Series) and names is not None and set(map(str, x.index)) >= set(names):
        x = x.to_frame(0 if x.name is None else x.name).T.infer_objects()
    if isinstance(x, pd.Series):
        x = x.to_frame()
    if isinstance(x, pd.DataFrame):
        x = x.astype({name: float for name, kind in x.dtypes.items() if kind.kind == "b"})
    elif not isinstance(x, xr.DataArray | np.ndarray | list | tuple):
        raise CovzooError(f"x must be a DataFrame or Series of regressors, not {type(x).__name__}.")
    try:
        frame = as_numbers(x)
    except CovzooError as error:
        raise CovzooError(f"In x: {error}") from None
    count = frame.shape[1]
    if list(frame.columns) == default_names(count) and not hasattr(x, "y1"):
        own = [f"x{i + 1}" for i in range(count)]
        frame = frame.set_axis(names if names is not None and len(names) == count else own, axis=1)
    if names is None:
        return frame
    if absent := [name for name in names if name not in frame.columns]:
        raise CovzooError(f"x lacks {listed(absent)}. Give the fit's regressors: {listed(names)}.")
    return frame[list(names)]


def rows_of(x: pd.DataFrame, days: pd.Index) -> Floats:
    """The rows of these days: by date, or by position if the days have none."""
    if not isinstance(days, pd.DatetimeIndex):
        if len(x) != len(days):
            raise CovzooError(
                f"x has {counted(len(x), 'row')} for {counted(len(days), 'day')}. Without dates "
                "they are matched by position: give one row for each day, or dates to both."
            )
        values = x.to_numpy(copy=True)
    elif not isinstance(x.index, pd.DatetimeIndex):
        raise CovzooError("The returns have dates, and x has none. Give x its dates as the index.")
    elif (absent := (rows := x.index.get_indexer(days)) < 0).any():
        raise CovzooError(
            f"x has no row for {counted(absent.sum(), 'day')}, the first "
            f"{day_name(days[absent][0])}. Drop those days, or carry each last value forward "
            "with x.reindex(returns.index, method='ffill')."
        )
    else:
        values = x.to_numpy()[rows]
    if np.isnan(values).any():
        row, column = np.argwhere(np.isnan(values))[0]
        raise CovzooError(
            f"The regressor {x.columns[column]!r} is missing {at_day(days[row])}. Drop that day, "
            "or fill it from earlier days with x.ffill()."
        )
    return np.ascontiguousarray(values)


def with_regressors(data: xr.Dataset, x: Data | None) -> xr.Dataset:
    """The data with ``x`` (time, regressor). Rows of other days are left behind."""
    if x is None:
        return data
    frame = as_regressors(x)
    data = data.assign_coords(regressor=np.array(frame.columns, dtype=str))
    return data.assign(x=(("time", "regressor"), rows_of(frame, data.indexes["time"])))


def reads_regressors(graph: Callable[[xr.Dataset], pm.Model], data: xr.Dataset) -> bool:
    """Whether the model of these data is another, or none, without their ``x``."""
    model = graph(data)
    try:
        return fingerprint(graph(data.drop_dims("regressor"))) != fingerprint(model)
    except (CovzooError, KeyError, AttributeError):
        return True


def following_days(days: pd.Index, steps: int) -> pd.Index:
    """The next days of a calendar: weekdays only, if it has no day at a weekend."""
    if not isinstance(days, pd.DatetimeIndex):
        return pd.RangeIndex(days[-1] + 1, days[-1] + 1 + steps, name="time")
    recent = days[-500:]
    step, ahead = (recent[1:] - recent[:-1]).median(), range(1, steps + 1)
    if step > pd.Timedelta(days=27):
        months = round(step.days / 30.44)
        later = [days[-1] + pd.DateOffset(months=months * i) for i in ahead]
        if (recent.day > 24).all():
            later = [day + pd.offsets.MonthEnd(0) for day in later]
    elif step <= pd.Timedelta(days=3) and step.days and (recent.day_of_week < 5).all():
        later = [days[-1] + pd.offsets.BDay(i) for i in ahead]
    else:
        later = [days[-1] + step * i for i in ahead]
    return pd.DatetimeIndex(later, name="time").as_unit(days.unit)


def rows_ahead(x: pd.DataFrame, days: pd.Index, steps: int) -> pd.DataFrame:
    """The rows of the ``steps`` days after ``days``. Their dates, if any, are the forecast's."""
    if not isinstance(days, pd.DatetimeIndex) or not isinstance(x.index, pd.DatetimeIndex):
        later = following_days(days, steps)
        return pd.DataFrame(rows_of(x, pd.RangeIndex(steps)), later, x.columns)
    later = x.index[x.index > days[-1]]
    if (days.day_of_week < 5).all():
        later = later[later.day_of_week < 5]
    if len(later) < steps:
        raise CovzooError(
            f"x has {counted(len(later), 'row')} after {day_name(days[-1])}, for "
            f"{counted(steps, 'step')}. Give one for each step, or leave x out to simulate it."
        )
    later = later[:steps]
    usual, gaps = days[1:] - days[:-1], later - later.insert(0, days[-1])[:-1]
    if (odd := (gaps < usual.min() / 2) | (gaps > max(usual.max(), _LONG_WEEKEND) * 1.25)).any():
        raise CovzooError(
            f"The row of x {at_day(later[odd][0])} is not one step after the day before it. Give "
            f"one row for each step after {day_name(days[-1])}, spaced as the returns are."
        )
    return pd.DataFrame(rows_of(x, later), later, x.columns)


def simulate_regressors(past: Floats, paths: int, steps: int, rng: np.random.Generator) -> Floats:
    """(path, step, regressor) from each column's AR(1), with whole rows of residuals resampled."""
    before, after = past[:-1] - past[:-1].mean(axis=0), past[1:] - past[1:].mean(axis=0)
    spread = np.square(before).sum(axis=0)
    slope = np.clip((before * after).sum(axis=0) / np.where(spread > 0, spread, 1.0), -1, 1)
    shocks, x = past[1:] - slope * past[:-1], past[-1]
    simulated = np.empty((paths, steps, past.shape[1]))
    for step in range(steps):
        # Each row as often as any other.
        rows = rng.permutation(np.resize(rng.permutation(len(shocks)), paths))
        x = simulated[:, step] = slope * x + shocks[rows]
    return simulated
