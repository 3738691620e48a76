"""What UWAR and the matrix DLM are given, checked: returns, and options that go by name."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from covzoo.data.errors import CovzooError
from covzoo.data.labels import default_names, listed
from covzoo.kernels.compiled import Floats
from covzoo.kernels.incomplete import second_moment
from covzoo.models.core.priors import Priors
from covzoo.models.core.spec import returns_dataset

# The default initial covariance looks at this many days, and at no later one.
_OPENING = 20


def with_names(name: str, value: Any) -> Any:
    """A labelled vector or matrix as a dict, which keeps its labels in a spec and in JSON."""
    if isinstance(value, xr.DataArray):
        if value.ndim > 2:
            raise CovzooError(
                f"{name} has the dimensions {listed(value.dims)}, and labels serve only a vector "
                "or a matrix. Select or average over the others, or give its .to_numpy()."
            )
        value = value.to_pandas() if value.ndim else value.item()
    if isinstance(value, pd.Series | pd.DataFrame) and isinstance(value.index, pd.RangeIndex):
        return value.to_numpy()
    if isinstance(value, pd.DataFrame) and set(value.index) == set(value.columns):
        value = value[value.index]
    if isinstance(value, pd.Series | pd.DataFrame):
        return dict(zip(map(str, value.index), value.to_numpy().tolist(), strict=True))
    return value


def numbers(name: str, value: Any) -> Floats:
    """An option as a finite array."""
    try:
        array = np.array(list(value.values()) if isinstance(value, Mapping) else value)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "iuf" or not array.size or not np.isfinite(array).all():
        raise CovzooError(
            f"{name} must be finite numbers, in rows of one length; not {value!r:.80}."
        )
    return array.astype(float)


def by_label(name: str, value: Any, labels: Sequence[str], ndim: int) -> Floats:
    """A vector (``ndim`` 1) or matrix (2) over ``labels``. A number or vector gives a diagonal."""
    array, size = numbers(name, value), len(labels)
    if isinstance(value, Mapping) and (set(labels) <= set(value) or labels != default_names(size)):
        if absent := [label for label in labels if label not in value]:
            raise CovzooError(f"{name} has no entry for {listed(absent)}. Give one for each.")
        order = [list(value).index(label) for label in labels]
        if array.shape == (len(value),) * array.ndim:
            array = array[np.ix_(*[order] * array.ndim)]
    if array.ndim > ndim or array.shape != (size,) * array.ndim:
        matrix = f", or a {size} by {size} matrix" if ndim == 2 else ""
        raise CovzooError(
            f"{name} has shape {array.shape}. Give a number, or one for each of "
            f"{listed(labels)}{matrix}."
        )
    if array.ndim == 2:
        return array
    return np.full(size, array) if ndim == 1 else np.diag(np.full(size, array))


def covariance_option(name: str, value: Any, labels: Sequence[str], *, singular: bool) -> Floats:
    """A symmetric, positive definite matrix; or semidefinite, with ``singular``."""
    matrix = by_label(name, value, labels, 2)
    sd = np.sqrt(np.abs(np.diag(matrix)))
    unit = matrix / np.outer(*[np.where(sd > 0, sd, 1.0)] * 2)
    least = np.linalg.eigvalsh(unit)[0]
    if not np.allclose(unit, unit.T, atol=1e-8) or least < (-1e-10 if singular else 1e-14):
        raise CovzooError(
            f"{name} must be symmetric and positive {'semi' if singular else ''}definite, as a "
            "covariance matrix is. Check its entries, or give its diagonal alone."
        )
    return (matrix + matrix.T) / 2


def sequential_dataset(returns: pd.DataFrame, initial_covariance: Any, mean: Any) -> xr.Dataset:
    """``y`` and ``initial_covariance``. By default that is taken from the opening days."""
    data, assets = returns_dataset(returns), list(returns.columns)
    if initial_covariance is None:
        matrix, days = _opening_covariance(returns.dropna(how="all").to_numpy() - mean)
        data.attrs["opening_days"] = days
    else:
        matrix = covariance_option("initial_covariance", initial_covariance, assets, singular=False)
    data = data.assign_coords(asset2=data["asset"].to_numpy())
    return data.assign(initial_covariance=(("asset", "asset2"), matrix))


def _opening_covariance(errors: Floats) -> tuple[Floats, int]:
    """The mean square of the first days, shrunk to its diagonal by one day for each asset."""
    # A series may open late, or pegged.
    seen, moved = np.cumsum(~np.isnan(errors), axis=0), np.cumsum(np.abs(errors) > 0, axis=0)
    awake = (seen >= np.minimum(seen[-1], _OPENING)) & (moved >= np.minimum(moved[-1], 5))
    opening = errors[: np.argmax(awake.all(axis=1)) + 1]
    (days, assets), square = opening.shape, second_moment(opening)
    return (days * square + assets * np.diag(np.diag(square))) / (days + assets), days


def fixed(option: Any, priors: Priors, name: str) -> Any:
    """An option, or the number that ``priors`` gives in its place."""
    prior = priors.get(name) if isinstance(priors, Mapping) else None
    return prior if option is None and isinstance(prior, int | float | tuple) else option
