"""The gate through which every series of covariance matrices passes."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from covzoo.data.errors import CovzooError
from covzoo.data.labels import asset_names, at_day, default_names, listed, time_index
from covzoo.kernels.compiled import Array, Floats

DIMS = ("time", "asset", "asset2")

# Both are on the scale of correlations, so that the unit does not matter.
_ASYMMETRY = 1e-6
_SINGULAR = 1e-12


def as_rcov(
    data: xr.DataArray | ArrayLike,
    *,
    min_days: int = 20,
    fresh: bool = False,
    missing: bool = False,
) -> xr.DataArray:
    """Check realized covariance matrices and put them in the one form that the models take.

    Parameters
    ----------
    data : DataArray or array_like
        Shape (time, asset, asset2). With ``fresh=True``, one matrix alone will do.
    min_days : int
        The fewest days to accept.
    fresh : bool
        True for a few new days that continue a fit. Their number is then not checked.
    missing : bool
        Whether a day's whole matrix may be NaN.

    Returns
    -------
    xarray.DataArray
        A copy, exactly symmetric, with string asset names and rising dates or integers as
        ``time``.

    Raises
    ------
    CovzooError
        The message names the day, the asset and the ways out.
    """
    values, index, names = _unpack(data, fresh)
    index, order = time_index(index)
    values = values[order]
    fewest = 1 if fresh else max(min_days, 1)
    if len(values) < fewest:
        raise CovzooError(
            f"Too few days: {len(values)} matrices, and at least {fewest} are needed. "
            "Give a longer history, or shorten the model's windows."
        )
    there = ~np.isnan(values).all(axis=(1, 2)) if missing else slice(None)
    _check_entries(values[there], index[there], names)
    values = (values + values.swapaxes(1, 2)) / 2
    _check_definite(values[there], index[there], names)
    return labelled(values, index, names)


def labelled(values: Floats, index: pd.Index, names: Sequence[str]) -> xr.DataArray:
    """Wrap matrices as a (time, asset, asset2) array, without checks."""
    coords = {"time": index.to_numpy(), "asset": list(names), "asset2": list(names)}
    return xr.DataArray(values, dims=DIMS, coords=coords, name="rcov")


def positive_definite(values: Floats) -> Array:
    """For each symmetric matrix of a stack, whether it is finite and positive definite."""
    usable = np.isfinite(values).all(axis=(1, 2)) & (_variances(values) > 0).all(axis=1)
    usable[usable] = np.linalg.eigvalsh(_scaled(values[usable]))[:, 0] > _SINGULAR
    return usable


def first_dependent(matrix: Floats) -> int:
    """Of a matrix that is not positive definite: the first asset that makes it so."""
    return next(
        k for k in range(len(matrix)) if not positive_definite(matrix[None, : k + 1, : k + 1])[0]
    )


def _unpack(data: xr.DataArray | ArrayLike, fresh: bool) -> tuple[Floats, pd.Index, list[str]]:
    if not isinstance(data, xr.DataArray | np.ndarray | list | tuple):
        raise CovzooError(
            f"Realized covariances must be a (time, asset, asset2) array, not "
            f"{type(data).__name__}. Make one with read_rcov or realized_covariance."
        )
    if isinstance(data, xr.DataArray):
        if fresh and data.ndim == 2 and "time" not in data.dims:
            data = data.expand_dims("time")
        if "time" in data.dims:
            data = data.transpose("time", ...)
    try:
        if np.iscomplexobj(data):
            raise TypeError
        raw = data.to_numpy() if isinstance(data, xr.DataArray) else data
        values = np.ma.filled(np.ma.asarray(raw, dtype=np.float64), np.nan)
    except (TypeError, ValueError):
        raise CovzooError("The matrices must hold real numbers and be of one size.") from None
    if fresh and values.ndim == 2:
        values = values[None]
    if values.ndim != 3 or values.shape[1] != values.shape[2] or values.shape[1] == 0:
        raise CovzooError(
            f"Realized covariances need the shape (days, assets, assets), not {values.shape}. "
            "To make them from returns or trades, call realized_covariance."
        )
    if not isinstance(data, xr.DataArray) or data.ndim != 3:
        return values, pd.RangeIndex(len(values)), default_names(values.shape[1])
    rows, columns = (asset_names(data[d].values) if d in data.coords else [] for d in data.dims[1:])
    if rows and columns and rows != columns:
        if set(rows) != set(columns):
            raise CovzooError(
                f"The rows are of {listed(rows)} but the columns of {listed(columns)}. "
                "Select the same assets in both."
            )
        values = values[:, :, [columns.index(name) for name in rows]]
    return values, data.get_index(data.dims[0]), rows or columns or default_names(values.shape[1])


def _variances(values: Floats) -> Floats:
    return np.diagonal(values, axis1=1, axis2=2)


def _scaled(values: Floats) -> Floats:
    sd = np.sqrt(_variances(values))
    return values / sd[:, :, None] / sd[:, None, :]


def _check_entries(values: Floats, index: pd.Index, names: list[str]) -> None:
    wrong = ~np.isfinite(values)
    if wrong.any():
        t = np.argwhere(wrong)[0, 0]
        # An absent asset blanks its whole row: blame it, not the first asset that it meets.
        blame = wrong[t].sum(axis=0) + wrong[t].sum(axis=1)
        i = np.lexsort((wrong.sum(axis=(0, 1)), blame))[-1]
        what = "a missing (NaN)" if np.isnan(values[t]).any() else "an infinite"
        raise CovzooError(
            f"The matrix {at_day(index[t])} has {what} entry for {names[i]!r}. "
            "Drop that day or that asset, correct the entry, or make the whole matrix NaN."
        )
    variances = _variances(values)
    if (variances <= 0).any():
        t, i = np.argwhere(variances <= 0)[0]
        raise CovzooError(
            f"The matrix {at_day(index[t])} is not positive definite: the variance of "
            f"{names[i]!r} is {variances[t, i]:g}. If it did not trade, drop that day or "
            "that asset."
        )
    scaled = _scaled(values)
    uneven = np.abs(scaled - scaled.swapaxes(1, 2)) > _ASYMMETRY
    if uneven.any():
        t, i, j = np.argwhere(uneven)[0]
        raise CovzooError(
            f"The matrix {at_day(index[t])} is not symmetric: {names[i]!r} with {names[j]!r} is "
            f"{values[t, i, j]:g} one way and {values[t, j, i]:g} the other. Correct the entry, "
            "average each matrix with its transpose, or drop that day."
        )


def _check_definite(values: Floats, index: pd.Index, names: list[str]) -> None:
    wrong = np.flatnonzero(~positive_definite(values))
    if len(wrong) == 0:
        return
    last = first_dependent(values[wrong[0]])
    others = f" (the first of {len(wrong)})" if len(wrong) > 1 else ""
    raise CovzooError(
        f"The matrix {at_day(index[wrong[0]])} is not positive definite{others}: "
        f"{names[last]!r} has no variance left given {listed(names[:last])}. Drop that day or "
        "that asset, or build each matrix from more returns than there are assets."
    )
