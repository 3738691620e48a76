"""Symmetric matrices packed as the rows of their lower triangle."""

from functools import cache

import numpy as np

from covzoo.kernels.compiled import Array, Floats


@cache
def triangle(size: int) -> tuple[Array, Array]:
    """The rows and columns of a packed matrix's entries."""
    rows, columns = np.tril_indices(size)
    return np.ascontiguousarray(rows), np.ascontiguousarray(columns)


def position(rows: Array, columns: Array) -> Array:
    """Where these entries are in a packed matrix."""
    high, low = np.maximum(rows, columns), np.minimum(rows, columns)
    return high * (high + 1) // 2 + low


def diagonal(size: int) -> Array:
    """Where a packed matrix has its diagonal."""
    return position(np.arange(size), np.arange(size))


def unpack(packed: Floats, size: int) -> Floats:
    """Symmetric matrices from the last axis."""
    return packed[..., position(*np.indices((size, size)))]
