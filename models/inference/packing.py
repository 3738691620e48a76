"""A chain's state as bytes that hold no pickle: a JSON outline, then its arrays.

Unpacking imports nothing, and makes objects only of the samplers' own classes, without calling
their constructors.
"""

import json
import math
import sys
from typing import Any

import numpy as np
from scipy import sparse

_TRUSTED = (
    "covzoo.samplers.",
    "covzoo.models.inference.job",
    "covzoo.models.inference.recorder",
    "pymc.step_methods.",
    "pymc.util",
)
_COLLECTIONS = {kind.__name__: kind for kind in (list, tuple, set, frozenset)}


def pack(value: object) -> bytes:
    """The bytes. Raises TypeError if the value holds an object of any other class."""
    buffers: list[bytes] = []

    def outline(x: Any) -> Any:
        kind = type(x)
        if x is None or kind in (bool, int, float, str):
            return x
        if (kind is np.ndarray or isinstance(x, np.generic)) and x.dtype.kind in "biufc":
            # Kernels are compiled for a layout, and can round differently in another.
            order = "F" if x.flags.f_contiguous and x.ndim > 1 else "C"
            buffers.append(x.tobytes(order))
            return ["array", x.dtype.str, x.shape if kind is np.ndarray else None, order]
        if isinstance(x, np.dtype):
            return ["dtype", x.str]
        if kind is dict:
            return ["dict", *(outline(each) for pair in x.items() for each in pair)]
        if kind in _COLLECTIONS.values():
            return [kind.__name__, *map(outline, x)]
        if kind in (sparse.csr_matrix, sparse.csr_array):
            return ["csr", *map(outline, (kind.__name__, x.data, x.indices, x.indptr, x.shape))]
        fields = tuple(x) if isinstance(x, tuple) else vars(x)
        return ["object", _class(kind.__module__, kind.__name__).__module__, kind.__name__,
                outline(fields)]  # fmt: skip

    try:
        head = json.dumps(outline(value)).encode()
    except RecursionError:
        raise TypeError("It refers to itself.") from None
    return b"".join([len(head).to_bytes(8), head, *buffers])


def unpack(packed: bytes) -> Any:
    """The value. Raises ValueError if the bytes are damaged, or name a class that is not here."""
    at = 8 + int.from_bytes(packed[:8])

    def build(x: Any) -> Any:
        nonlocal at
        if not isinstance(x, list):
            return x
        tag, *parts = x
        if tag == "array":
            dtype, shape, order = parts
            flat = np.frombuffer(packed, dtype, math.prod(shape or ()), at)
            at += flat.nbytes
            return flat[0] if shape is None else flat.reshape(shape, order=order).copy(order)
        parts = list(map(build, parts))
        if tag == "dtype":
            return np.dtype(parts[0])
        if tag == "dict":
            return dict(zip(parts[::2], parts[1::2], strict=True))
        if tag == "csr":
            kind = sparse.csr_array if parts[0] == "csr_array" else sparse.csr_matrix
            return kind(tuple(parts[1:4]), shape=parts[4])
        if tag != "object":
            return _COLLECTIONS[tag](parts)
        cls = _class(*parts[:2])
        if issubclass(cls, tuple):
            return tuple.__new__(cls, parts[2])
        made: object = object.__new__(cls)
        vars(made).update(parts[2])
        return made

    try:
        return build(json.loads(packed[8:at]))
    except (TypeError, LookupError, OverflowError) as error:
        raise ValueError(str(error)) from error


def _class(module: str, name: str) -> type:
    found = getattr(sys.modules.get(module), name, None)
    if not (isinstance(found, type) and found.__module__.startswith(_TRUSTED)):
        raise TypeError(f"{module}.{name} is not a class of the samplers.")
    return found
