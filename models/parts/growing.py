"""Append rows to an array at a cost that, over a run of appends, does not grow with its length."""

import threading
import weakref

import numpy as np

from covzoo.kernels.compiled import Array

# For each buffer that is alive, how many of its rows are taken.
_taken: dict[int, int] = {}
_lock = threading.Lock()


def appended(array: Array, rows: Array) -> Array:
    """``array`` followed by ``rows``, as a view of a buffer with room to spare.

    Only the longest view of a buffer may grow into it, so no earlier result ever changes.
    """
    length, dtype = len(array) + len(rows), np.result_type(array, rows)
    with _lock:
        buffer = array.base
        if not (isinstance(buffer, np.ndarray) and _can_grow(array, buffer, length, dtype)):
            buffer = np.empty((length + length // 4 + 16, *array.shape[1:]), dtype)
            buffer[: len(array)] = array
            weakref.finalize(buffer, _taken.pop, id(buffer))
        _taken[id(buffer)] = length
    buffer[len(array) : length] = rows
    return buffer[:length]


def _can_grow(array: Array, buffer: Array, length: int, dtype: np.dtype) -> bool:
    return (
        _taken.get(id(buffer)) == len(array)
        and length <= len(buffer)
        and (dtype, array.shape[1:], array.strides)
        == (buffer.dtype, buffer.shape[1:], buffer.strides)
        and array.ctypes.data == buffer.ctypes.data
    )
