"""One tree of draws from an earlier and a later stretch of the same chains."""

import numpy as np
import xarray as xr

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Array
from covzoo.models.inference.recorder import evenly_spaced


def joined(earlier: xr.DataTree, later: xr.DataTree, paths: int) -> xr.DataTree:
    """The groups of ``later`` over both stretches, with about ``paths`` whole paths a chain."""
    counted = earlier["posterior"].to_dataset()["draw"].to_numpy()
    first, more = len(counted), later["posterior"].sizes["draw"]
    groups = {name: group.to_dataset() for name, group in later.children.items()}
    for name in groups.keys() & earlier.children.keys():
        old, new = earlier[name].to_dataset(), groups[name]
        if name == "paths":
            grid = evenly_spaced(first + more, paths)
            before = sum(draw < first for draw in grid)
            old, new = _thinned(old, before), _thinned(new, len(grid) - before)
        if name == "sample_stats":  # Another version's steps report other things.
            blank = np.full((later["posterior"].sizes["chain"], first), np.nan)
            old = old.assign({n: (("chain", "draw"), blank) for n in new if n not in old})
            old = old.assign_coords(draw=counted)
        if "draw" in new.dims:
            draws = np.r_[old["draw"], new["draw"] + int(counted[-1]) + 1]
            arrays = {
                n: (x.dims, np.concatenate([_like(old, x), x], x.get_axis_num("draw")))
                for n, x in new.data_vars.items()
            }
            groups[name] = new.drop_dims("draw").assign_coords(draw=draws).assign(arrays)
        elif name == "moments":  # Each stretch counts by its length.
            share = more / (first + more)
            means = {n: (1 - share) * _like(old, x) + share * x for n, x in new.data_vars.items()}
            groups[name] = new.assign(means)
            groups[name].attrs = {"draws": old.attrs.get("draws", 0) + new.attrs["draws"]}
    return xr.DataTree.from_dict(groups)


def _thinned(paths: xr.Dataset, count: int) -> xr.Dataset:
    held = paths.sizes["draw"]
    count = min(count, held)
    # From the middle of each equal part. From its start, every round would drop the latest path.
    return paths.isel(draw=(2 * np.arange(count) + 1) * held // max(2 * count, 1))


def _like(old: xr.Dataset, new: xr.DataArray) -> Array:
    if new.name not in old or set(old[new.name].dims) != set(new.dims):
        raise CovzooError(
            f"This fit does not hold {new.name!r} as the model now gives it. Fit the model again."
        )
    return old[new.name].transpose(*new.dims).to_numpy()
