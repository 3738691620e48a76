"""Returns that continue a fit."""

import numpy as np
import pandas as pd
import xarray as xr

from covzoo.data.errors import CovzooError, warn
from covzoo.data.labels import day_name, default_names, listed
from covzoo.data.returns import as_returns
from covzoo.models.core.awkward import check_new_days
from covzoo.models.core.options import Data
from covzoo.models.core.record import Record


def new_days(record: Record, new: Data) -> pd.DataFrame:
    """Checked returns with the fit's columns in the fit's order, and days that follow the fit's.

    A Series by asset, or a vector, is one day. Rows without dates are numbered on. A series
    without a column is missing on all these days.
    """
    assets, days = record.assets, record.data.indexes["time"]
    if isinstance(new, pd.Series) and _names_assets(new.index, assets):
        new = new.to_frame().T
    elif isinstance(new, np.ndarray) and new.ndim == 1 and len(assets) > 1:
        new = new[None]
    frame = as_returns(new, fresh=True)
    if list(frame.columns) == default_names(len(assets)) and set(frame.columns) != set(assets):
        frame = frame.set_axis(assets, axis=1)
    absent = [name for name in assets if name not in frame.columns]
    # Without names, nothing says which series it is that has stopped.
    if len(absent) == len(assets) or (absent and not isinstance(new, pd.DataFrame | xr.DataArray)):
        raise CovzooError(
            f"The new returns lack {listed(absent)}. Give a column for each of the fit's "
            f"{len(assets)} assets."
        )
    last = dict(zip(assets, record.data["y"].to_numpy()[-1], strict=True))
    if stopped := [name for name in absent if not np.isnan(last[name])]:
        warn(
            f"The new returns lack {listed(stopped)}, taken as missing on these days. If a series "
            "has not stopped, check its column's name."
        )
    frame = frame.reindex(columns=assets)

    dated = isinstance(days, pd.DatetimeIndex)
    if dated != isinstance(frame.index, pd.DatetimeIndex):
        raise CovzooError(
            "The fitted returns have dates, and the new ones none. Give a DataFrame with dates."
            if dated
            else "The fitted returns have no dates, and the new ones do. Give new.to_numpy()."
        )
    if not dated and frame.index[0] == 0 <= days[-1]:
        frame = frame.set_axis(pd.RangeIndex(days[-1] + 1, days[-1] + 1 + len(frame), name="time"))
    if frame.index[0] > days[-1]:
        check_new_days(record.data["y"], frame.to_numpy(), frame.index)
        return frame
    raise CovzooError(
        f"The new returns start with {day_name(frame.index[0])}, but the fit runs to "
        f"{day_name(days[-1])}. Give only later days."
    )


def _names_assets(index: pd.Index, assets: list[str]) -> bool:
    names = set(map(str, index))
    return names >= set(assets) or (len(assets) > 1 and not names.isdisjoint(assets))


def with_new_days(record: Record, frame: pd.DataFrame) -> xr.DataTree:
    """The fit's tree with ``y`` and any ``x`` extended."""
    tree = record.idata.copy()
    tree["observed_data"] = xr.DataTree(record.extended(frame.index, y=frame.to_numpy()))
    tree.attrs = {"fitted_days": record.data.sizes["time"]} | tree.attrs
    return tree
