"""Expressions as a function of NumPy arrays."""

from collections.abc import Iterable

import numpy as np

from covzoo.kernels.compiled import Floats
from covzoo.kernels.expressions import (
    ROW,
    SCALAR,
    Number,
    Slot,
    ancestors,
    lift,
    read,
    slots,
    substitute,
)
from covzoo.kernels.vector_code import VectorCode, padded


class Formula:
    """Takes each input as a vector, which all lanes share, or as rows (entry, lane).

    It compiles once for each such choice, and returns (output, lane).
    """

    def __init__(self, outputs: Iterable[Number]) -> None:
        self.outputs = [lift(output) for output in outputs]
        self._reads = {n: n.value for n in ancestors(self.outputs) if isinstance(n.value, Slot)}
        self.inputs = {slot.array for slot in self._reads.values()}
        self._codes: dict[frozenset[str], VectorCode] = {}

    def __call__(self, **arrays: Floats) -> Floats:
        count = max((each.shape[1] for each in arrays.values() if each.ndim == 2), default=1)
        rows, lanes = frozenset(n for n in self.inputs if arrays[n].ndim == 2), padded(count)
        if rows not in self._codes:
            staged = {
                node: read(slot.array, slot.place, ROW if slot.array in rows else SCALAR)
                for node, slot in self._reads.items()
            }
            self._codes[rows] = VectorCode([], slots("out", substitute(self.outputs, staged)))
        ready = {name: np.ascontiguousarray(arrays[name], dtype=float) for name in self.inputs}
        if lanes > count:
            ready |= {name: np.pad(ready[name], ((0, 0), (0, lanes - count))) for name in rows}
        out = np.zeros((len(self.outputs), lanes))
        self._codes[rows](lanes, ready | {"out": out})
        return out[:, :count]
