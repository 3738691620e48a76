"""Record what a function of NumPy arrays does to each number, as a tape for ``kernels.tape``.

A user's recursion then runs at compiled speed and has an exact gradient, with little to compile.
PyTensor's ``scan`` gives the same, but compiles for over a minute for a one-line recursion.
"""

from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any, NoReturn

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.lib.mixins import NDArrayOperatorsMixin

from covzoo.data.errors import CovzooError
from covzoo.kernels import tape as code
from covzoo.kernels.compiled import Array

ZERO, ONE = 0, 1
"""The registers of these numbers. NumPy's own padding of an array of registers is thus right."""


class Tape:
    """Registers, and the blocks of rows that fill them: ``once`` for a fit's draw, or ``daily``.

    What is repeated, or is settled by a zero or a one, is not recorded.
    """

    def __init__(self) -> None:
        self.values, self.varies = np.array([0.0, 1.0]), np.zeros(2, dtype=bool)
        self.once, self.daily = [np.empty((0, 4), np.int64)], [np.empty((0, 4), np.int64)]
        self._constants = {0.0: ZERO, 1.0: ONE}
        self._recorded: dict[tuple[int, bytes], Array] = {}

    def new(self, values: Any, varies: Array | bool = False) -> "Symbols":
        """Registers that start at these values. One that ``varies`` changes from day to day."""
        values, first = np.asarray(values, dtype=float), len(self.values)
        self.values = np.append(self.values, values)
        self.varies = np.append(self.varies, np.broadcast_to(varies, values.shape))
        return Symbols(self, np.arange(first, len(self.values)).reshape(values.shape))

    def lift(self, value: Any) -> "Symbols":
        """Symbols for a constant, or for a list that may hold symbols."""
        if isinstance(value, Symbols):
            return value
        if isinstance(value, list | tuple) and len(value):
            return Symbols(self, np.stack([self.lift(item).at for item in value]))
        numbers = np.asarray(value, dtype=float).ravel().tolist()
        if unknown := [x for x in dict.fromkeys(numbers) if x not in self._constants]:
            self._constants.update(zip(unknown, self.new(unknown).at.tolist(), strict=True))
        return Symbols(self, np.reshape([self._constants[x] for x in numbers], np.shape(value)))

    def record(self, operation: int, a: Any, b: Any) -> "Symbols":
        """One operation, element by element."""
        i, j = np.broadcast_arrays(self.lift(a).at, self.lift(b).at)
        if operation in (code.ADD, code.MULTIPLY):
            i, j = np.maximum(i, j), np.minimum(i, j)
        result = _settled(operation, i, j)
        pairs, which = np.unique(np.asarray(i << 32 | j)[result < 0], return_inverse=True)
        if (key := (operation, pairs.tobytes())) not in self._recorded:
            i, j = np.divmod(pairs, 1 << 32)
            varies = self.varies[i] | self.varies[j]
            self._recorded[key] = self.new(np.zeros(len(pairs)), varies).at
            rows = np.c_[np.full(len(pairs), operation), self._recorded[key], i, j]
            self.once.append(rows[~varies])
            self.daily.append(rows[varies])
        result[result < 0] = self._recorded[key][which]
        return Symbols(self, result)


def _settled(operation: int, i: Array, j: Array) -> Array:
    """The register that already holds each result, or else -1."""
    if operation in (code.ADD, code.SUBTRACT):
        return np.where(j == ZERO, i, -1)
    if operation in (code.MULTIPLY, code.KEEP):
        return np.where((i == ZERO) | (j == ZERO), ZERO, np.where(j == ONE, i, -1))
    if operation == code.DIVIDE:
        return np.where(((i == ZERO) & (j != ZERO)) | (j == ONE), i, -1)
    return np.where((i <= ONE) & (operation == code.SQRT), i, -1)


class Symbols(NDArrayOperatorsMixin):
    """Stands for an array of numbers that are not known yet. ``at`` holds their registers."""

    def __init__(self, tape: Tape, at: Any) -> None:
        self.tape, self.at = tape, np.asarray(at, dtype=np.int64)

    def __repr__(self) -> str:
        return f"<numbers of shape {self.at.shape}, not known yet>"

    def __getattr__(self, name: str) -> Any:
        if name in ("shape", "ndim", "size"):
            return getattr(self.at, name)
        if name == "T":
            return Symbols(self.tape, self.at.T)
        if name in ("reshape", "ravel", "flatten", "diagonal", "transpose", "copy"):
            return lambda *a, **k: Symbols(self.tape, getattr(self.at, name)(*a, **k))
        if name in ("sum", "mean", "prod", "max", "min", "trace", "dot", "clip"):
            return partial(getattr(np, name), self)
        raise AttributeError(f"Inside a recursion, arrays have no {name!r}.")

    def __len__(self) -> int:
        return len(self.at)

    def __iter__(self) -> Iterator["Symbols"]:
        return (Symbols(self.tape, at) for at in self.at)

    def __getitem__(self, index: Any) -> "Symbols":
        return Symbols(self.tape, self.at[index])

    def __setitem__(self, index: Any, value: Any) -> None:
        self.at[index] = self.tape.lift(value).at

    def __bool__(self) -> NoReturn:
        raise CovzooError(
            "A recursion cannot branch on its numbers with if, and, or, max or min. "
            "Use np.where, np.maximum or np.minimum."
        )

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise CovzooError(
            "A recursion's numbers cannot go into math, np.array, a plain array or an index. Use "
            "NumPy's functions, np.stack, an array from np.zeros_like, or np.where."
        )

    __float__ = __array__

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = None, **options: Any
    ) -> Any:
        if method != "__call__" or options:
            raise _unknown(f"{ufunc.__name__} in this form")
        result = self.__array_function__(ufunc, (), inputs, {})
        if out is None:
            return result
        # `x += ...` makes a new number of a scalar, and changes an array in place.
        if not isinstance(out[0], Symbols) or not out[0].ndim:
            return result
        out[0][...] = result
        return out[0]

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        tape, name = self.tape, function.__name__
        if name in _BASIC:
            return tape.record(_BASIC[name], inputs[0], inputs[-1])
        if name in _REARRANGING:
            return Symbols(tape, function(tape.lift(inputs[0]).at, *inputs[1:], **options))
        if name in _JOINING:
            parts = [tape.lift(part).at for part in inputs[0]]
            return Symbols(tape, function(parts, *inputs[1:], **options))
        if name in _REDUCING:
            return _reduce(_REDUCING[name], *inputs, **options)
        if name == "power":
            if isinstance(inputs[1], int | float) and inputs[1] == 2:
                return inputs[0] * inputs[0]
            return tape.record(code.POWER, *inputs)
        if name == "mean":
            total = _reduce(np.add, *inputs, **options)
            return total * (total.size / self.size)
        if name in _DERIVED and not options:
            return _DERIVED[name](*(x if x is None else tape.lift(x) for x in inputs))
        raise _unknown(name + " with keywords" * (name in _DERIVED))


def _unknown(name: str) -> CovzooError:
    known = ", ".join(sorted(RECORDED))
    return CovzooError(f"A recursion cannot use {name}. Write it with: {known}.")


def _reduce(operation: Callable, x: Symbols, axis: Any = None, keepdims: bool = False) -> Symbols:
    axes = normalize_axis_tuple(range(x.ndim) if axis is None else axis, x.ndim)
    moved = np.moveaxis(x.at, axes, range(len(axes)))
    result = reduce(operation, Symbols(x.tape, moved.reshape(-1, *moved.shape[len(axes) :])))
    return Symbols(x.tape, np.expand_dims(result.at, axes)) if keepdims else result


def _where(condition: Any, a: Any, b: Any) -> Symbols:
    keep = partial(condition.tape.record, code.KEEP)
    return keep(a, condition) + keep(b, 1 - keep(1.0, condition))


def _product(a: Any, b: Any) -> Symbols:
    if not (a.ndim in (1, 2) and b.ndim in (1, 2) and a.shape[-1] == b.shape[0]):
        raise CovzooError(f"A matrix product cannot take shapes {a.shape} and {b.shape}.")
    return (a * b).sum(-1) if b.ndim == 1 else (a[..., None] * b).sum(-2)


def _clip(x: Any, low: Any, high: Any) -> Symbols:
    x = x if low is None else np.maximum(x, low)
    return x if high is None else np.minimum(x, high)


def _solve(a: Any, b: Any) -> Any:
    """Gauss-Jordan elimination. It does not pivot, which suits definite and triangular matrices."""
    both = np.column_stack([a, b])
    for k in range(len(a)):
        row, others = both[k, k + 1 :] / both[k, k], np.arange(len(a)) != k
        both[others, k + 1 :] -= np.outer(both[others, k], row)
        both[k, k + 1 :] = row
    return both[:, len(a) :].reshape(b.shape)


def pivots(a: Symbols) -> Symbols:
    """The pivots of Gaussian elimination, whose product is the determinant."""
    rest = a.copy()
    for k in range(len(a) - 1):
        rest[k + 1 :, k + 1 :] -= np.outer(rest[k + 1 :, k] / rest[k, k], rest[k, k + 1 :])
    return rest.diagonal()


def _cholesky(a: Any) -> Symbols:
    rest, root = a.copy(), np.zeros_like(a)
    for k in range(len(a)):
        root[k:, k] = rest[k:, k] / np.sqrt(rest[k, k])
        rest[k + 1 :, k + 1 :] -= np.outer(root[k + 1 :, k], root[k + 1 :, k])
    return root


_BASIC = {
    name.lower(): getattr(code, name)
    for name in ("ADD", "SUBTRACT", "MULTIPLY", "DIVIDE", "SQRT", "EXP", "LOG", "TANH", "LESS")
}
_REARRANGING = {"diag", "diagonal", "tril", "triu", "transpose", "reshape", "ravel", "roll"}
_REARRANGING |= {"broadcast_to", "zeros_like", "copy"}
_JOINING = {"stack", "concatenate", "vstack", "hstack", "column_stack"}
_REDUCING = {"sum": np.add, "prod": np.multiply, "max": np.maximum, "min": np.minimum}
# A comparison gives 0 or 1.
_DERIVED: dict[str, Callable[..., Any]] = {
    "negative": lambda x: 0.0 - x,
    "square": lambda x: x * x,
    "log1p": lambda x: np.log(1 + x),
    "expm1": lambda x: np.exp(x) - 1,
    "absolute": lambda x: x * np.sign(x),
    "sign": lambda x: (x > 0) - (x < 0),
    "greater": lambda a, b: b < a,
    "less_equal": lambda a, b: 1 - (b < a),
    "greater_equal": lambda a, b: 1 - (a < b),
    "bitwise_and": lambda a, b: a * b,
    "bitwise_or": lambda a, b: a + b - a * b,
    "invert": lambda a: 1 - a,
    "where": _where,
    "maximum": lambda a, b: _where(a < b, b, a),
    "minimum": lambda a, b: _where(b < a, b, a),
    "clip": _clip,
    "ones_like": lambda x: x.tape.lift(np.ones(x.shape)),
    "outer": lambda a, b: a.ravel()[:, None] * b.ravel(),
    "trace": lambda a: a.diagonal().sum(),
    "matmul": _product,
    "dot": lambda a, b: _product(a, b) if a.ndim and b.ndim else a * b,
    "solve": _solve,
    "inv": lambda a: _solve(a, a.tape.lift(np.eye(len(a)))),
    "cholesky": _cholesky,
}
RECORDED = {*_BASIC, *_REARRANGING, *_JOINING, *_REDUCING, *_DERIVED, "mean", "power"}
"""The NumPy functions that a recursion may call."""
