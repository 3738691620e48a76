"""The free variables that ``B`` and ``nu`` are made of. PyMC needs them, and tables do not."""

import numpy as np
import xarray as xr

from covzoo.models.core.record import Record
from covzoo.models.parts.leaders import loading_pattern

REPEATS = {"B_free": "B", "nu_index": "nu"}
# The grid of the release that did not save nu_index.
_FIRST_GRID = np.array([5.0, 8, 11, 14, 17, 20, 30, 60])


def mark_repeats(record: Record) -> None:
    posterior = record.idata["posterior"]
    for name, whole in REPEATS.items():
        if name in posterior and whole in posterior:
            posterior[name].attrs["repeats"] = whole


def restore_repeats(record: Record) -> None:
    """For a file that holds only ``B`` and ``nu``."""
    posterior = record.idata["posterior"].to_dataset()
    if "B_free" not in posterior and "B" in posterior:
        pattern, free, coords = loading_pattern(record.data)
        B = posterior["B"].to_numpy()
        fixed = np.ones(pattern.shape, dtype=bool)
        fixed[free] = False
        as_built = B.shape[2:] == pattern.shape and (B[0, 0] == pattern)[fixed].all()
        if as_built and (B[0, 0] != B).any() and "loading" in coords:
            labels = {"loading": coords["loading"]}
            draws = {"B_free": (("chain", "draw", "loading"), B[:, :, free[0], free[1]])}
            posterior = posterior.assign_coords(labels).assign(draws)
    if "nu_index" not in posterior and "nu" in posterior:
        nu = posterior["nu"]
        if np.isin(nu, _FIRST_GRID).all() and (nu != nu[0, 0]).any():
            posterior["nu_index"] = nu.copy(data=np.searchsorted(_FIRST_GRID, nu))
    record.idata["posterior"] = xr.DataTree(posterior)
    mark_repeats(record)
