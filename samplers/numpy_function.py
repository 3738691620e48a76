"""PyTensor graphs run as straight lines of NumPy calls.

Steps call a prior several times a sweep, on a few dozen numbers. PyTensor's numba backend takes
seconds to compile each new graph, and its Python backend is ten times slower a call than NumPy.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial, reduce
from operator import itemgetter
from typing import Any

import numpy as np
import pymc  # noqa: F401  (registers the rewrite of failed parameter checks to -inf)
import pytensor
import pytensor.scalar as ps
from pytensor.compile.mode import FAST_COMPILE
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import FunctionGraph
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from scipy.special import expit

from covzoo.kernels.compiled import Array
from covzoo.kernels.vector_math import logs
from covzoo.samplers.stacked_algebra import on_whole_stack

_MODE = FAST_COMPILE.including("local_check_parameter_to_ninf_switch")
_UFUNCS: dict[type, Callable[..., Array]] = {
    ps.Add: np.add,
    ps.Sub: np.subtract,
    ps.Mul: np.multiply,
    ps.TrueDiv: np.divide,
    ps.Neg: np.negative,
    ps.Pow: np.power,
    ps.Sqr: np.square,
    ps.Sqrt: np.sqrt,
    ps.Exp: np.exp,
    ps.Expm1: np.expm1,
    ps.Log: np.log,
    ps.Log1p: np.log1p,
    ps.Tanh: np.tanh,
    ps.ArcTanh: np.arctanh,
    ps.Abs: np.abs,
    ps.Softplus: partial(np.logaddexp, 0.0),
    ps.Sigmoid: expit,
    ps.Switch: np.where,
    ps.LT: np.less,
    ps.LE: np.less_equal,
    ps.GT: np.greater,
    ps.GE: np.greater_equal,
    ps.EQ: np.equal,
    ps.NEQ: np.not_equal,
    ps.AND: np.bitwise_and,
    ps.OR: np.bitwise_or,
}


@cache
def _optimizer() -> Any:
    return _MODE.optimizer  # Each reading of it searches all of PyTensor's rewrites.


def free_inputs(outputs: Sequence[Variable]) -> list[Variable]:
    """The inputs of a graph that are neither constants nor ``pm.Data``."""
    return [v for v in graph_inputs(outputs) if not isinstance(v, Constant | SharedVariable)]


class NumpyFunction:
    """Evaluate ``output`` from a mapping of its inputs' names to arrays."""

    def __init__(self, output: Variable) -> None:
        inputs = free_inputs([output])
        self.names = [v.name for v in inputs]
        self._shared = [v for v in graph_inputs([output]) if isinstance(v, SharedVariable)]
        graph = FunctionGraph(inputs + self._shared, [output], clone=True)
        _optimizer().rewrite(graph)

        slots: dict[Variable, int] = {v: i for i, v in enumerate(graph.inputs)}
        self._registers: list[Any] = [None] * len(slots)

        def slot(variable: Variable) -> int:
            if variable not in slots:
                slots[variable] = len(slots)
                self._registers.append(variable.data if isinstance(variable, Constant) else None)
            return slots[variable]

        self._program: list[tuple[Callable[..., Any], Any, bool, Any]] = []
        nodes = graph.toposort()
        last_reader = {variable: node for node in nodes for variable in node.inputs}
        for node in nodes:
            reads, writes = [slot(v) for v in node.inputs], [slot(v) for v in node.outputs]
            fetch = itemgetter(*reads) if reads else itemgetter(slice(0))
            outputs = writes[0] if len(writes) == 1 else writes
            self._program.append((implementation(node), fetch, len(reads) == 1, outputs))
            # Stacks of matrices are let go early: fresh memory costs more than the arithmetic.
            for v in set(node.inputs) - set(graph.outputs):
                if v.owner and getattr(v, "ndim", 0) > 2 and last_reader[v] is node:
                    self._program.append((_release, itemgetter(slot(v)), True, slot(v)))
        self._output = slot(graph.outputs[0])

    def __call__(self, values: Mapping[str, Any]) -> Any:
        registers = self._registers.copy()
        given = [values[name] for name in self.names]
        given += [v.get_value(borrow=True) for v in self._shared]
        registers[: len(given)] = given
        with np.errstate(all="ignore"):
            for function, fetch, unary, outputs in self._program:
                result = function(fetch(registers)) if unary else function(*fetch(registers))
                if type(outputs) is int:
                    registers[outputs] = result
                else:
                    for index, value in zip(outputs, result, strict=True):
                        registers[index] = value
        return np.asarray(registers[self._output])


def implementation(node: Apply) -> Callable[..., Any]:
    """A function of arrays that does what the node does."""
    if isinstance(node.op, Elemwise) and type(node.op.scalar_op) in _UFUNCS:
        ufunc = _UFUNCS[type(node.op.scalar_op)]
        exponent = node.inputs[-1]
        if ufunc is np.power and node.inputs[0].dtype == "float64" and _is_two(exponent):
            return _square
        if ufunc is np.log and node.inputs[0].dtype == "float64" and node.inputs[0].ndim == 2:
            return _log_of_matrix
        operands = node.inputs[1:] if ufunc is np.where else node.inputs
        # Elsewhere NumPy and PyTensor promote types differently.
        if node.outputs[0].dtype == "bool" and ufunc not in (np.add, np.multiply):
            exact = True
        else:
            exact = any(v.dtype == "float64" for v in operands[:2])
        if exact:
            return partial(_fold, ufunc) if len(operands) > 2 else ufunc
    if isinstance(node.op, DimShuffle) and node.op.is_left_expand_dims:
        return (
            itemgetter((None,) * len(node.op.augment))
            if node.inputs[0].ndim
            else partial(np.full, (1,) * node.outputs[0].ndim, dtype=node.outputs[0].dtype)
        )
    if isinstance(node.op, HasInnerGraph):
        inputs = [v.type() for v in node.inputs]
        outputs = node.op.make_node(*inputs).outputs
        return pytensor.function(
            inputs,
            outputs[0] if len(outputs) == 1 else outputs,
            mode=_MODE,
            on_unused_input="ignore",
        )
    if isinstance(node.op, Elemwise):
        # Unprepared, it works on integers as integers, and the reciprocal of 16 is 0.
        node.op.prepare_node(node, None, None, "py")
    return on_whole_stack(node) or partial(_perform, node)


def _release(_: Array) -> None:
    return None


def _is_two(variable: Variable) -> bool:
    return isinstance(variable, Constant) and variable.data.size == 1 and variable.data.item() == 2


def _square(base: Array, _: Array) -> Array:
    return base * base


def _log_of_matrix(x: Array) -> Array:
    """Latent paths are transformed at every sweep, and NumPy's log is not always vectorised."""
    return logs(x) if x.size > 5000 and x.flags.carray else np.log(x)


def _fold(ufunc: Callable[..., Array], *operands: Array) -> Array:
    return reduce(ufunc, operands)


def _perform(node: Apply, *inputs: Any) -> Any:
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    arrays = [
        np.asarray(value) if isinstance(value, np.generic) and hasattr(v.type, "shape") else value
        for v, value in zip(node.inputs, inputs, strict=True)
    ]
    node.op.perform(node, arrays, storage)
    return storage[0][0] if len(storage) == 1 else [cell[0] for cell in storage]
