"""From covariances to correlations and volatilities."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from covzoo.kernels.compiled import Array, Floats

Kind = Literal["covariance", "correlation", "volatility"]


def correlation(covariance: Floats) -> Floats:
    """Matrices (..., asset, asset) rescaled to a unit diagonal."""
    return with_variances(covariance, 1.0)


def with_variances(covariance: Floats, variances: Floats | float) -> Floats:
    """Matrices (..., asset, asset) rescaled to this diagonal."""
    unit = np.sqrt(variances / np.diagonal(covariance, axis1=-2, axis2=-1))
    return covariance * (unit[..., :, None] * unit[..., None, :])


def entries_of(
    kind: Kind, covariances: Callable[[Array, Array], Floats], rows: Array, columns: Array
) -> Floats:
    """The entries ``[rows[i], columns[i]]``, from a function that gives covariances (..., i)."""
    if kind != "correlation":
        entries = covariances(rows, columns)
        return np.sqrt(entries) if kind == "volatility" else entries
    own, where = np.unique(np.r_[rows, columns], return_inverse=True)
    both, count = covariances(np.r_[rows, own], np.r_[columns, own]), len(rows)
    sd = np.sqrt(both[..., count:])
    return both[..., :count] / sd[..., where[:count]] / sd[..., where[count:]]
