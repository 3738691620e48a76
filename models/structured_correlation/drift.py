"""Stationary AR(1) paths as a function of their standard normal shocks, which suits NUTS."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from scipy.signal import lfilter


class Accumulate(Op):
    """``out[t] = phi * out[t - 1] + x[t]``, for ``x`` (time, series) and ``phi`` (series,)."""

    __props__ = ()

    def make_node(self, x: Any, phi: Any) -> Apply:
        x, phi = pt.as_tensor(x).astype("float64"), pt.as_tensor(phi).astype("float64")
        return Apply(self, [x, phi], [x.type()])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        columns = zip(inputs[0].T, inputs[1], strict=True)
        outputs[0][0] = np.column_stack([lfilter([1.0], [1.0, -phi], x) for x, phi in columns])

    def infer_shape(self, node: Apply, shapes: Sequence[Any]) -> list[Any]:
        return [shapes[0]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Variable]:
        later = self(cotangents[0][::-1], inputs[1])[::-1]
        return [later, (later[1:] * outputs[0][:-1]).sum(axis=0)]


def drift(shock: Variable, phi: Variable, sigma: Variable) -> Variable:
    """Paths (time, series) with persistence ``phi`` and shocks of size ``sigma``."""
    return Accumulate()(sigma * shock[0].set(shock[0] / pt.sqrt(1 - phi**2)), phi)
