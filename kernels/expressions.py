"""Arithmetic on numbers that are not known yet, with exact derivatives.

An expression is one number, or a *row*: a number for each lane, where lanes are days, frequencies
or particles. :mod:`covzoo.kernels.vector_code` compiles expressions. They work in NumPy arrays of
objects, whose functions call the methods of the same names.
"""

import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import count
from typing import NamedTuple
from weakref import WeakValueDictionary

import numpy as np
from scipy import special

SCALAR, ROW, TOTAL = range(3)
"""An expression's stage: known before the lanes are run, in each lane, or from their sums."""


class Slot(NamedTuple):
    """Entry or row ``place`` of the array called ``array``. A row starts ``shift`` lanes in."""

    array: str
    place: int
    shift: int = 0


class NotLanewise(Exception):
    """An expression in which a lane depends on other lanes."""


class Expression:
    """``op(*args)``. Equal expressions are one object, and ``order`` follows their creation."""

    __slots__ = ("__weakref__", "args", "op", "order", "stage", "value")

    def __init__(
        self, op: str, args: tuple["Expression", ...], value: float | Slot | None, stage: int
    ) -> None:
        self.op, self.args, self.value, self.stage = op, args, value, stage
        self.order = next(_created)

    def __reduce__(self) -> tuple[Callable[..., "Expression"], tuple[object, ...]]:
        return _one, (self.op, self.args, self.value, self.stage)

    def __add__(self, other: "Number") -> "Expression":
        return apply("add", self, other)

    def __sub__(self, other: "Number") -> "Expression":
        return apply("sub", self, other)

    def __rsub__(self, other: "Number") -> "Expression":
        return apply("sub", other, self)

    def __mul__(self, other: "Number") -> "Expression":
        return apply("mul", self, other)

    def __truediv__(self, other: "Number") -> "Expression":
        # One reciprocal serves the quotient and its derivatives.
        return self * apply("reciprocal", other)

    def __rtruediv__(self, other: "Number") -> "Expression":
        return apply("reciprocal", self) * other

    def __neg__(self) -> "Expression":
        return self * -1.0

    def __pow__(self, other: "Number") -> "Expression":
        power = lift(other).value
        if isinstance(power, float) and abs(power) <= 8 and (2 * power).is_integer():
            whole = math.prod([self] * int(abs(power)), start=lift(1.0))
            whole = whole if power.is_integer() else whole * self.sqrt()
            return whole if power >= 0 else 1 / whole
        return (self.log() * other).exp()

    __radd__, __rmul__ = __add__, __mul__

    def exp(self) -> "Expression":
        return apply("exp", self)

    def log(self) -> "Expression":
        return apply("log", self)

    def sqrt(self) -> "Expression":
        return apply("sqrt", self)

    def total(self) -> "Expression":
        """The sum over the lanes."""
        return apply("total", self)


Number = Expression | float
_created = count()
_known: WeakValueDictionary[tuple[object, ...], Expression] = WeakValueDictionary()
_ON_NUMBERS: dict[str, Callable[..., float]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "less": operator.lt,
    "equal": operator.eq,
    **{name: getattr(np, name) for name in ("reciprocal", "exp", "log", "sqrt", "sin", "cos")},
    "fabs": abs,
    "atan": np.arctan,
    "erfc": special.erfc,
    "lgamma": special.gammaln,
}


def lift(number: Number) -> Expression:
    """An expression for a constant."""
    if isinstance(number, Expression):
        return number
    return _one("constant", (), float(number), SCALAR)


def read(array: str, index: int, stage: int = SCALAR, shift: int = 0) -> Expression:
    """An input."""
    return _one("read", (), Slot(array, index, shift), stage)


def read_all(array: str, count: int, stage: int = SCALAR, shift: int = 0) -> list[Expression]:
    """The first ``count`` entries or rows of an array."""
    return [read(array, index, stage, shift) for index in range(count)]


def slots(array: str, rows: Iterable[Expression], shift: int = 0) -> dict[Slot, Expression]:
    """Where compiled code is to put these rows."""
    return {Slot(array, index, shift): row for index, row in enumerate(rows)}


def select(condition: Number, yes: Number, no: Number) -> Expression:
    """``yes`` where the condition is not zero. A NaN in the other branch does no harm."""
    known = lift(condition).value
    if isinstance(known, float):
        return lift(yes if known else no)
    return lift(yes) if lift(yes) is lift(no) else apply("select", condition, yes, no)


def apply(op: str, *numbers: Number) -> Expression:
    """An operation, with constants worked out and plain identities applied."""
    if any(isinstance(number, np.ndarray) for number in numbers):
        return np.frompyfunc(lambda *each: apply(op, *each), len(numbers), 1)(*numbers)
    args = tuple(map(lift, numbers))
    if op in _ON_NUMBERS and all(arg.op == "constant" for arg in args):
        with np.errstate(all="ignore"):
            return lift(_ON_NUMBERS[op](*np.array([arg.value for arg in args])))
    if op in ("add", "mul"):
        args = tuple(sorted(args, key=lambda arg: (arg.op != "constant", arg.order)))
    if (simpler := _simplified(op, args[0], args[-1])) is not None:
        return simpler
    stages = {arg.stage for arg in args}
    if TOTAL in stages and (ROW in stages or op == "total"):
        raise NotLanewise
    return _one(op, args, None, TOTAL if op == "total" else max(stages))


def _simplified(op: str, a: Expression, b: Expression) -> Expression | None:
    if (op, a.value) in (("add", 0.0), ("mul", 1.0)):
        return b
    if (op, a.value) == ("mul", 0.0) or (op, b.value) == ("sub", 0.0):
        return a
    if (op, a.op) == ("log", "exp"):
        return a.args[0]
    if (op, a.op) == ("reciprocal", "reciprocal"):
        return a.args[0]
    return None


def _one(
    op: str, args: tuple[Expression, ...], value: float | Slot | None, stage: int
) -> Expression:
    key = (op, stage, value, *(arg.order for arg in args))
    if (found := _known.get(key)) is None:
        found = _known[key] = Expression(op, args, value, stage)
    return found


def ancestors(outputs: Iterable[Expression]) -> list[Expression]:
    """These expressions and all that they rest on, each after its arguments."""
    waiting, seen = list(outputs), set()
    while waiting:
        if (node := waiting.pop()) not in seen:
            seen.add(node)
            waiting += node.args
    return sorted(seen, key=lambda node: node.order)


def substitute(
    outputs: Sequence[Expression], changes: Mapping[Expression, Number]
) -> list[Expression]:
    """The outputs with some expressions on the way replaced."""
    new = {node: lift(number) for node, number in changes.items()}
    for node in ancestors(outputs):
        if node not in new and any(arg in new for arg in node.args):
            args = [new.get(arg, arg) for arg in node.args]
            new[node] = select(*args) if node.op == "select" else apply(node.op, *args)
    return [new.get(node, node) for node in outputs]


def gradient(seeds: Mapping[Expression, Number], inputs: Iterable[Expression]) -> list[Expression]:
    """The derivative of the sum of each output times its seed, summed over the lanes of a row.

    The ``inputs`` may be any expressions on the way. A row's derivative is a row.
    """
    inputs, nodes = list(inputs), ancestors(seeds)
    moving = set(inputs)
    for node in nodes:
        if node.op not in ("less", "equal") and not moving.isdisjoint(node.args):
            moving.add(node)
    # What a scalar gets in each lane is summed once, and joins what it gets from other scalars.
    slopes = {node: lift(seed) for node, seed in seeds.items()}
    by_lane: dict[Expression, Expression] = {}
    masked: set[Expression] = set()
    for node in reversed(nodes):
        if node in by_lane:
            slopes[node] = by_lane[node].total() + slopes.get(node, 0.0)
        if node not in slopes or node not in moving or node.op in ("less", "equal"):
            continue
        slope = slopes[node]
        for place, arg in enumerate(node.args):
            if arg not in moving:
                continue
            part = _handed_on(node, place, slope)
            if node in masked and node.op not in ("add", "sub", "select"):
                part = select(slope, part, 0.0)
            if node in masked or node.op == "select":
                masked.add(arg)
            across = arg.stage == SCALAR and (node.stage == ROW or node.op == "total")
            sums = by_lane if across else slopes
            sums[arg] = part + sums.get(arg, 0.0)
    return [slopes.get(node, lift(0.0)) for node in inputs]


def _handed_on(node: Expression, place: int, slope: Expression) -> Expression:
    """``slope`` times the node's derivative in one of its arguments."""
    x = node.args[0]
    match node.op:
        case "add" | "total":
            return slope
        case "sub":
            return -slope if place else slope
        case "mul":
            return slope * node.args[1 - place]
        case "select":
            return select(x, slope if place == 1 else 0.0, slope if place == 2 else 0.0)
        case "reciprocal":
            return -slope * node * node
        case "exp":
            return slope * node
        case "log":
            return slope / x
        case "sqrt":
            return slope * 0.5 / node
        case "fabs":
            return select(apply("less", x, 0.0), -slope, slope)
        case "sin":
            return slope * apply("cos", x)
        case "cos":
            return -slope * apply("sin", x)
        case "atan":
            return slope / (1 + x * x)
        case "erfc":
            return slope * (-x * x).exp() * (-2 / math.sqrt(math.pi))
    return slope * _digamma(x)


def _digamma(x: Expression) -> Expression:
    """For positive x, to ten digits: the recurrence to x + 8, then the asymptotic series."""
    far, square = x + 8.0, (x + 8.0) ** -2
    series = square * (1 / 12 - square * (1 / 120 - square * (1 / 252 - square / 240)))
    return far.log() - 0.5 / far - series - sum(1 / (x + float(k)) for k in range(8))
