"""Realized covariances that continue a fit, and the returns beside them."""

import numpy as np
import pandas as pd
import xarray as xr

from covzoo.data.errors import CovzooError
from covzoo.data.labels import at_day, day_name, default_names, listed
from covzoo.data.rcov import as_rcov, labelled
from covzoo.data.returns import as_returns
from covzoo.models.core.awkward import check_new_days, check_unit
from covzoo.models.core.options import Data


def following_matrices(fitted: xr.Dataset, new: Data, returns: Data | None) -> xr.Dataset:
    """Check days that continue a fit, and put their assets in its order."""
    assets, last = fitted["asset"].to_numpy().tolist(), fitted["time"].to_numpy()[-1]
    rcov = as_rcov(new, fresh=True, missing=True)
    order = _positions(rcov["asset"].to_numpy().tolist(), assets, "new matrices")
    rcov = labelled(rcov.to_numpy()[:, order][:, :, order], rcov.get_index("time"), assets)
    days = with_returns(rcov, returns, fresh=True)
    time = days["time"].to_numpy()
    dated = isinstance(last, np.datetime64)
    if not dated and time.dtype.kind != "M" and time[0] == 0:
        time = last + 1 + np.arange(len(time))
    if dated != (time.dtype.kind == "M"):
        raise CovzooError(
            f"The fitted matrices have {'dates' if dated else 'no dates'}, unlike the new ones. "
            "Give both as DataArrays with the same kind of time coordinate."
        )
    if time[0] <= last:
        raise CovzooError(
            f"The new matrices start {at_day(time[0])}, but the fit runs to {day_name(last)}. "
            "Give only the days that follow it."
        )
    check_new_days(fitted["rcov"], rcov.to_numpy(), pd.Index(time))
    if "y" in fitted and "y" in days:
        check_unit(fitted["y"], days["y"].to_numpy())
    return days.assign_coords(time=time)


def with_returns(rcov: xr.DataArray, returns: Data | None, fresh: bool) -> xr.Dataset:
    """Checked matrices as ``rcov``, and any returns of the same days as ``y``."""
    data = rcov.to_dataset(name="rcov")
    if returns is None:
        return data
    if fresh and len(rcov) == 1 and np.ndim(returns) == 1 and len(returns) == len(rcov.asset):
        one_day = isinstance(returns, pd.Series) and len(returns) > 1
        returns = pd.DataFrame([returns.to_dict()]) if one_day else np.asarray(returns)[None]
    frame = as_returns(returns, min_days=1, fresh=fresh)
    time, assets = rcov.get_index("time"), rcov["asset"].to_numpy().tolist()
    frame = frame.iloc[:, _positions(list(frame.columns), assets, "returns")]
    if isinstance(time, pd.DatetimeIndex) and isinstance(frame.index, pd.DatetimeIndex):
        if (absent := ~time.isin(frame.index) & ~np.isnan(rcov.to_numpy()[:, 0, 0])).any():
            raise CovzooError(
                f"{assets[0]!r} has a matrix but no return {at_day(time[absent][0])}. Give that "
                "day's returns, or NaN if they are missing; or leave returns= out."
            )
        frame = frame.reindex(time)
    elif len(frame) != len(time):
        raise CovzooError(
            f"There are {len(time)} matrices but {len(frame)} days of returns. Give one row of "
            "returns for each matrix, or dates to both."
        )
    return data.assign(y=(("time", "asset"), frame.to_numpy(dtype=float, copy=True)))


def _positions(names: list[str], wanted: list[str], what: str) -> list[int]:
    """Where the wanted assets are: by name, or in order if either side has none."""
    named = wanted != default_names(len(wanted))
    if set(wanted) <= set(names) and (named or len(names) == len(wanted)):
        return [names.index(name) for name in wanted]
    if len(names) == len(wanted) and default_names(len(names)) in (names, wanted):
        return list(range(len(names)))
    raise CovzooError(
        f"The {what} are of {listed(names)}, but the assets are {listed(wanted)}. "
        "Give the same assets."
    )
