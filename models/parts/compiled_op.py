"""A numba kernel that returns a log likelihood and its gradient, as a PyTensor op."""

import hashlib
import inspect
import pkgutil
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.link.numba.cache import compile_numba_function_src
from pytensor.link.numba.dispatch.basic import (
    generate_fallback_impl,
    numba_njit,
    register_funcify_and_cache_key,
)

from covzoo.kernels.cache import source_digest


class CompiledLogp(Op):
    """``kernel(*inputs)`` gives ``(logp, *gradients)``; calling the op gives ``logp``.

    Parameters
    ----------
    kernel : function compiled with ``covzoo.kernels.compiled.kernel``
        It takes C-ordered arrays, and numbers for scalars, and writes into none of them. Outside
        the model's range it returns ``-inf``, with gradients of the right shapes.
    gradients : int
        How many leading inputs the kernel returns a gradient for, each a new array of its
        input's shape (a number for a scalar). They arrive as float64. The other inputs are
        settings, which arrive as float64, int64 or bool.
    """

    __props__ = ("kernel", "gradients")
    default_output = 0

    def __init__(self, kernel: Callable[..., tuple[Any, ...]], gradients: int) -> None:
        self.kernel = kernel
        self.gradients = gradients

    def __str__(self) -> str:
        return self.kernel.__name__

    def __reduce__(self) -> tuple[Any, ...]:
        # numba pickles a function by value, and the copy would not find the cache on disk.
        module, name = self.kernel.__module__, self.kernel.__name__
        if module != "__main__" and getattr(sys.modules.get(module), name, None) is self.kernel:
            return _by_name, (f"{module}:{name}", self.gradients)
        return CompiledLogp, (self.kernel, self.gradients)

    def make_node(self, *inputs: Any) -> Apply:
        tensors = [as_kernel_input(x, i < self.gradients) for i, x in enumerate(inputs)]
        return Apply(self, tensors, [pt.dscalar(), *(x.type() for x in tensors[: self.gradients])])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        results = self.kernel(*map(as_kernel_argument, inputs))
        for cell, result in zip(outputs, results, strict=True):
            cell[0] = np.asarray(result)

    def infer_shape(self, node: Apply, shapes: Sequence[Any]) -> list[Any]:
        return [(), *shapes[: self.gradients]]

    def pullback(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        second_order = any(not isinstance(c.type, DisconnectedType) for c in cotangents[1:])
        known = [] if second_order else [cotangents[0] * gradient for gradient in outputs[1:]]
        rest = range(len(known), len(inputs))
        return known + [grad_not_implemented(self, i, inputs[i]) for i in rest]


class ComposedLogp(CompiledLogp):
    """A likelihood that joins compiled kernels in Python, so that each is compiled only once."""

    def __reduce__(self) -> tuple[Any, ...]:
        return ComposedLogp, (self.kernel, self.gradients)


@register_funcify_and_cache_key(ComposedLogp)
def _through_python(op: ComposedLogp, node: Apply, **kwargs: Any) -> tuple[Callable, None]:
    with warnings.catch_warnings(action="ignore"):
        return generate_fallback_impl(op, node), None


def as_kernel_input(value: Any, real: bool) -> Variable:
    """A tensor of one of the three types that kernels are compiled for."""
    tensor = pt.as_tensor(value if isinstance(value, Variable) else np.asarray(value))
    kind = "f" if real else np.dtype(tensor.dtype).kind
    return tensor.astype({"f": "float64", "b": "bool"}.get(kind, "int64"))


def as_kernel_argument(value: Any) -> Any:
    """One memory layout, as numba compiles anew for each strided or read-only array."""
    array = np.asarray(value)
    return np.require(array, requirements=["C", "W"]) if array.ndim else array.item()


def _by_name(name: str, gradients: int) -> CompiledLogp:
    return CompiledLogp(pkgutil.resolve_name(name), gradients)


@register_funcify_and_cache_key(CompiledLogp)
def _to_numba(op: CompiledLogp, node: Apply, **kwargs: Any) -> tuple[Callable, str | None]:
    names = [f"x{i}" for i in range(len(node.inputs))]
    arguments = [
        f"{name}.copy()" if x.ndim else f"{name}.item()"
        for name, x in zip(names, node.inputs, strict=True)
    ]
    results = [f"r[{i}]" if x.ndim else f"np.asarray(r[{i}])" for i, x in enumerate(node.outputs)]
    source = (
        f"def compiled_logp({', '.join(names)}):\n"
        f"    r = kernel({', '.join(arguments)})\n"
        f"    return {', '.join(results)}\n"
    )
    function = compile_numba_function_src(source, "compiled_logp", {"kernel": op.kernel, "np": np})
    # PyTensor's cache holds a copy of the kernel, which must go when the kernel's own does.
    digest = source_digest(inspect.unwrap(op.kernel))
    key = digest and hashlib.sha256(f"{op} {source} {digest}".encode()).hexdigest()
    return numba_njit(function), key
