"""Which returns a comparison scores. A cell is one series on one day."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from covzoo.kernels.compiled import Array, Floats
from covzoo.models.core.spec import Spec

FEWEST_RETURNS, _FEWEST_MOVES = 40, 10


def counted_by_all(specs: Iterable[Spec], data: xr.Dataset) -> Array:
    """The cells (time, asset) that are in the likelihood of each of these specs."""
    return np.all([spec.scored(data)["y"].notnull().to_numpy() for spec in specs], axis=0)


def can_be_fitted(y: Floats) -> Array:
    """The series that have enough returns on these days."""
    enough = np.isfinite(y).sum(axis=0) >= min(FEWEST_RETURNS, len(y) // 2)
    return enough & ((np.abs(y) > 0).sum(axis=0) >= _FEWEST_MOVES)


def only_assets(data: xr.Dataset, chosen: Array) -> xr.Dataset:
    if chosen.all():
        return data
    return data.isel(
        {dim: np.flatnonzero(chosen) for dim in ("asset", "asset2") if dim in data.dims}
    )


def only_cells(data: xr.Dataset, cells: Array) -> xr.Dataset:
    return data.assign(y=data["y"].where(cells))
