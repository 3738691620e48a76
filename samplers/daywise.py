"""Read a part of a PyMC graph as expressions in which each day stands alone.

The axis of time, known by its length, becomes the lanes of :mod:`covzoo.kernels.expressions`. A
graph that mixes days, or has an operation with no such form, raises :class:`Untraceable`.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import CAReduce, Elemwise

from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.expressions import ROW, Expression, NotLanewise, apply, lift, read, select
from covzoo.samplers.numpy_function import implementation

CONSTANTS = "constants"
"""The array from which compiled code reads the graph's own rows of numbers."""


class Untraceable(Exception):
    """Its text says what in the graph has no day-by-day form."""


class Cells(NamedTuple):
    """An array of unknown numbers. A cell is its expression's place, times the days, plus a day."""

    codes: Array


class Daywise:
    """Traces variables of one model.

    Parameters
    ----------
    inputs : mapping
        For a variable or its name: expressions whose axis of time, if any, has length one, and
        its full shape; or another variable that defines it.
    """

    def __init__(
        self, days: int, inputs: Mapping[str | Variable, tuple[Array, Sequence[int]] | Variable]
    ) -> None:
        self.days, self._inputs = days, dict(inputs)
        self._expressions: list[Expression] = []
        self._places: dict[Expression, int] = {}
        self._values: dict[Variable, Cells | Array] = {}
        self._rows: dict[bytes, tuple[Expression, Floats]] = {}

    def __call__(self, variable: Variable) -> Array:
        """The variable's expressions. Its axis of time is kept, with length one."""
        return self._collapsed(self._value(variable))

    def define(self, variable: str | Variable, given: tuple[Array, Sequence[int]]) -> None:
        """Add to the inputs, before anything that rests on this one is traced."""
        self._inputs[variable] = given

    def by_row(self, variable: Variable) -> Array:
        """The expressions as a vector."""
        return self(variable).ravel()

    def runs_over_time(self, variable: Variable) -> bool:
        return self.days in _shape(self._value(variable))

    def constants(self, lanes: int) -> Floats:
        """The rows met so far, with their last day repeated up to ``lanes``."""
        rows = np.array([row for _, row in self._rows.values()] or np.zeros((1, self.days)))
        return np.pad(rows, ((0, 0), (0, lanes - self.days)), mode="edge")

    def _value(self, variable: Variable) -> Cells | Array:
        if variable not in self._values:
            given = self._inputs.get(variable, self._inputs.get(variable.name or ""))
            if isinstance(given, Variable):
                self._values[variable] = self._value(given)
            elif given is not None:
                self._values[variable] = self._spread(*given)
            elif isinstance(variable, Constant):
                self._values[variable] = variable.data
            elif isinstance(variable, SharedVariable) and hasattr(variable.type, "shape"):
                self._values[variable] = variable.get_value()
            elif variable.owner is None:
                raise Untraceable("it has an unnamed random variable")
            else:
                try:
                    results = self._perform(variable.owner)
                except NotLanewise:
                    raise Untraceable("it joins different days") from None
                self._values |= dict(zip(variable.owner.outputs, results, strict=True))
        return self._values[variable]

    def _perform(self, node: Apply) -> list[Cells | Array]:
        op, kind = node.op, type(getattr(node.op, "core_op", node.op)).__name__
        if isinstance(op, CheckAndRaise):
            return [self._checked(node)]
        if isinstance(op, OpFromGraph):
            return [self._value(each) for each in op.fgraph.bind(node.inputs)]
        values = [self._value(each) for each in node.inputs]
        if kind in ("Shape", "Shape_i") or not any(isinstance(v, Cells) for v in values):
            result = implementation(node)(*(getattr(v, "codes", v) for v in values))
            return [result] if len(node.outputs) == 1 else result
        if kind in _REARRANGING:
            return [self._rearranged(node, values, _REARRANGING[kind])]
        operands, shapes = [self._collapsed(v) for v in values], [_shape(v) for v in values]
        name = type(getattr(op, "scalar_op", None)).__name__
        if isinstance(op, Elemwise) and name in _SCALAR:
            result = np.frompyfunc(_SCALAR[name], len(operands), 1)(*operands)
            return [self._spread(result, np.broadcast_shapes(*shapes))]
        if isinstance(op, CAReduce) and name in _SCALAR:
            return [self._reduced(operands[0], shapes[0], op.axis, name)]
        if kind in ("Dot", "Dot22") and shapes[0][-1] != self.days:
            shape = np.matmul(*(np.broadcast_to(0.0, shape) for shape in shapes)).shape
            return [self._spread(np.matmul(*operands), shape)]
        if kind == "CumOp" and op.mode == "add" and shapes[0][op.axis or 0] != self.days:
            return [self._spread(operands[0].cumsum(op.axis), shapes[0])]
        raise Untraceable(f"it has the operation {op}")

    def _checked(self, node: Apply) -> Cells | Array:
        """PyMC's check of a law's parameters. One that fails on some day shows as NaN instead."""
        value = self._value(node.inputs[0])
        if type(node.op).__name__ != "CheckParameterValue":
            return value
        result = self._collapsed(value)
        for condition in node.inputs[1:]:
            if (holds := self(condition).item()).stage != ROW:
                result = np.asarray(
                    np.frompyfunc(partial(select, holds, no=-math.inf), 1, 1)(result)
                )
        return self._spread(result, _shape(value))

    def _reduced(
        self, operand: Array, shape: tuple[int, ...], axes: Sequence[int] | None, name: str
    ) -> Cells:
        axes = tuple(range(len(shape)) if axes is None else axes)
        result = np.frompyfunc(_SCALAR[name], 2, 1, identity=None).reduce(operand, axes)
        kept = [length for axis, length in enumerate(shape) if axis not in axes]
        if self.days in shape and self.days not in kept:
            if name != "AND":
                raise Untraceable("it joins different days")
            result = np.frompyfunc(lambda x: 1.0 if x.stage == ROW else x, 1, 1)(result)
        return self._spread(result, kept)

    def _rearranged(self, node: Apply, values: list[Cells | Array], data: slice) -> Cells:
        """An operation that only moves cells does the same to their codes."""
        arguments = list(values)
        arguments[data] = [self._codes(value) for value in values[data]]
        if any(isinstance(each, Cells) for each in arguments):
            raise Untraceable("it takes an index from a parameter")
        if not getattr(node.op, "set_instead_of_inc", True):
            raise Untraceable(f"it has the operation {node.op}")
        if type(node.op).__name__ in ("ScalarFromTensor", "TensorFromScalar", "MakeVector"):
            return Cells(np.reshape(arguments, (-1,) * getattr(node.outputs[0].type, "ndim", 0)))
        typed = list(node.inputs)
        typed[data] = [each.astype("int64") for each in typed[data]]
        return Cells(np.asarray(implementation(node.op.make_node(*typed))(*arguments)))

    def _codes(self, value: Cells | Array) -> Array:
        cells = (
            value if isinstance(value, Cells) else self._spread(self._collapsed(value), value.shape)
        )
        return np.array(cells.codes)

    def _spread(self, expressions: Array, shape: Sequence[int]) -> Cells:
        flat = [lift(each) for each in np.ravel(expressions)]
        for each in flat:
            if self._places.setdefault(each, len(self._expressions)) == len(self._expressions):
                self._expressions.append(each)
        own = np.shape(expressions)
        codes = np.array([self._places[each] * self.days for each in flat], int).reshape(own)
        if self.days in shape:
            axes = [-1 if axis == list(shape).index(self.days) else 1 for axis in range(len(shape))]
            is_row = np.array([each.stage == ROW for each in flat], bool).reshape(own)
            codes = codes + np.where(is_row, np.arange(self.days).reshape(axes), 0)
        return Cells(np.broadcast_to(codes, shape))

    def _collapsed(self, value: Cells | Array) -> Array:
        known = not isinstance(value, Cells)
        array = value.codes if isinstance(value, Cells) else np.asarray(value, dtype=float)
        if self.days not in array.shape:
            flat = [lift(x) if known else self._expressions[x // self.days] for x in array.flat]
            if any(each.stage == ROW for each in flat):
                raise Untraceable("it joins different days")
            return np.array(flat, dtype=object).reshape(array.shape)
        axis = array.shape.index(self.days)
        rows = np.moveaxis(array, axis, -1)
        one = self._constant if known else self._row
        flat = [one(row) for row in rows.reshape(-1, self.days)]
        return np.expand_dims(np.array(flat, dtype=object).reshape(rows.shape[:-1]), axis)

    def _constant(self, row: Floats) -> Expression:
        if (row == row[0]).all():
            return lift(row[0])
        new = read(CONSTANTS, len(self._rows), ROW), row
        return self._rows.setdefault(row.tobytes(), new)[0]

    def _row(self, codes: Array) -> Expression:
        """Days may differ in their expression, as where an index picks each weekday's effect."""
        (places, day), total = np.divmod(codes, self.days), lift(0.0)
        for place in np.unique(places):
            expression, here = self._expressions[place], places == place
            if expression.stage == ROW and (day != np.arange(self.days))[here].any():
                raise Untraceable("it joins different days")
            total = total + expression * self._constant(here.astype(float))
        return total


def _shape(value: Cells | Array) -> tuple[int, ...]:
    return np.shape(value.codes if isinstance(value, Cells) else value)


def _less(a: Expression, b: Expression | float) -> Expression:
    return apply("less", a, b)


def _erfcx(x: Expression) -> Expression:
    far = (1 - 0.5 * x**-2 + 0.75 * x**-4) / (x * math.sqrt(math.pi))
    return select(_less(x, 25.0), (x * x).exp() * apply("erfc", x), far)


def _maximum(a: Expression, b: Expression | float) -> Expression:
    return select(_less(a, b), b, a)


def _softplus(x: Expression) -> Expression:
    return _maximum(x, 0.0) + (1 + (-_maximum(x, -x)).exp()).log()


def _log(x: Expression) -> Expression:
    """PyMC's densities count on PyTensor to make log(1 + exp) and log(1 + erf) stable."""
    if x.op == "add" and x.args[0].value == 1:
        if (rest := x.args[1]).op == "exp":
            return _softplus(rest.args[0])
        if rest.op == "sub" and rest.args[0].value == 1 and rest.args[1].op == "erfc":
            return apply("erfc", -rest.args[1].args[0]).log()
    return x.log()


# Which inputs of each operation hold the cells that it moves.
_REARRANGING = dict.fromkeys(
    (
        *("DimShuffle", "Reshape", "Alloc", "SpecifyShape", "ViewOp", "ExtractDiag"),
        *("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"),
        *("ScalarFromTensor", "TensorFromScalar"),
    ),
    slice(1),
)
_REARRANGING |= dict.fromkeys(("IncSubtensor", "AdvancedIncSubtensor"), slice(2))
_REARRANGING |= {"Join": slice(None), "MakeVector": slice(None)}
_SCALAR: dict[str, Callable[..., Expression]] = {
    "Add": lambda *terms: reduce(Expression.__add__, terms),
    "Mul": lambda *terms: reduce(Expression.__mul__, terms),
    "Sub": Expression.__sub__,
    "TrueDiv": Expression.__truediv__,
    "Neg": Expression.__neg__,
    "Pow": Expression.__pow__,
    **{name: partial(apply, name.lower()) for name in ("Exp", "Sqrt", "Sin", "Cos", "Erfc")},
    "Reciprocal": partial(apply, "reciprocal"),
    "Abs": partial(apply, "fabs"),
    "ArcTan": partial(apply, "atan"),
    "GammaLn": partial(apply, "lgamma"),
    "Erf": lambda x: 1 - apply("erfc", x),
    "Erfcx": _erfcx,
    "Sqr": lambda x: x * x,
    "Log": _log,
    "Log1p": lambda x: _log(1 + x),
    "Expm1": lambda x: x.exp() - 1,
    "Log1mexp": lambda x: (1 - x.exp()).log(),
    "Sigmoid": lambda x: 1 / (1 + (-x).exp()),
    "Softplus": _softplus,
    "Tanh": lambda x: 2 / (1 + (-2 * x).exp()) - 1,
    "Sinh": lambda x: (x.exp() - (-x).exp()) / 2,
    "Cosh": lambda x: (x.exp() + (-x).exp()) / 2,
    "ArcTanh": lambda x: ((1 + x) / (1 - x)).log() / 2,
    "ArcSinh": lambda x: (
        select(_less(x, 0.0), -1, 1) * (_maximum(x, -x) + (x * x + 1) ** 0.5).log()
    ),
    "Sign": lambda x: _less(-x, 0.0) - _less(x, 0.0),
    "Maximum": _maximum,
    "Minimum": lambda a, b: select(_less(b, a), b, a),
    "Clip": lambda x, low, high: select(_less(high, x), high, _maximum(x, low)),
    "Switch": select,
    "LT": _less,
    "GT": lambda a, b: _less(b, a),
    "LE": lambda a, b: 1 - _less(b, a),
    "GE": lambda a, b: 1 - _less(a, b),
    "EQ": partial(apply, "equal"),
    "NEQ": lambda a, b: 1 - apply("equal", a, b),
    "AND": Expression.__mul__,
    "OR": _maximum,
    "Invert": lambda a: 1 - a,
    "IsNan": lambda x: 1 - apply("equal", x, x),
    "IsInf": lambda x: apply("equal", apply("fabs", x), math.inf),
    "Identity": lambda x: x,
    "Cast": lambda x: x,
    "Second": lambda a, b: b,
}
