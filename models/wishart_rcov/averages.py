"""Each day's average of the matrices before it, and powers of such matrices, as graph operations.

A sampler asks for the same few windows again and again, so recent results are kept.
"""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor import TensorLike, TensorVariable

from covzoo.kernels.compiled import Floats
from covzoo.kernels.wishart_rcov.history import earlier_means
from covzoo.kernels.wishart_rcov.powers import eigen_all
from covzoo.models.wishart_rcov.law import PythonOp

_KEPT_BYTES = 150e6
_recent: OrderedDict[Hashable, Sequence[Floats]] = OrderedDict()


def moving_averages(matrices: Floats, window: TensorVariable, count: int) -> list[TensorVariable]:
    """For each of ``count`` windows, every day's mean of that many earlier matrices."""
    data = pt.constant(matrices)
    return [MovingAverage()(data, window[j].astype("int64")) for j in range(count)]


def matrix_power(matrices: TensorLike, exponent: TensorLike) -> TensorVariable:
    """Real powers of positive definite matrices, for the hooks of :class:`~covzoo.WishartRCOV`.

    Parameters
    ----------
    matrices : (time, asset, asset2) or (asset, asset2)
    exponent : number or (time,)
    """
    stack = pt.as_tensor(matrices).astype("float64")
    if stack.ndim == 2:
        return matrix_power(stack[None], exponent)[0]
    values, vectors = _Eigen()(stack)
    powers = pt.exp(pt.as_tensor(exponent)[..., None] * pt.log(values))
    return (vectors * powers[:, None, :]) @ vectors.mT


def forget_averages() -> None:
    """Free what is kept."""
    _recent.clear()


class MovingAverage(PythonOp):
    """From (matrices, length) to each day's mean of the last ``length`` that are not missing."""

    __props__ = ()

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [inputs[0].type()])

    def infer_shape(self, node: Apply, shapes: Sequence[Any]) -> list[Any]:
        return [shapes[0]]

    def compute(self, *inputs: Any) -> Sequence[Any]:
        matrices, length = inputs[0], int(inputs[1])
        if not 1 <= length <= len(matrices):
            return [np.full(matrices.shape, np.nan)]
        return _remembered(length, matrices, lambda: [earlier_means(matrices, length)])

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True], [False]]

    def pullback(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], cotangents: Sequence[Any]
    ) -> list[Variable]:
        return [grad_not_implemented(self, 0, inputs[0]), DisconnectedType()()]


class _Eigen(PythonOp):
    """From symmetric matrices (n, k, k) to their eigenvalues, and eigenvectors in columns."""

    __props__ = ()

    def make_node(self, *inputs: Variable) -> Apply:
        shape = inputs[0].type.shape
        return Apply(self, list(inputs), [pt.dmatrix(shape=shape[:2]), inputs[0].type()])

    def infer_shape(self, node: Apply, shapes: Sequence[Any]) -> list[Any]:
        return [shapes[0][:2], shapes[0]]

    def compute(self, *inputs: Any) -> Sequence[Any]:
        return _remembered("eigen", inputs[0], lambda: eigen_all(inputs[0]))

    def pullback(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], cotangents: Sequence[Any]
    ) -> list[Variable]:
        values, vectors = outputs
        of_values, of_vectors = (
            pt.zeros_like(output) if isinstance(cotangent.type, DisconnectedType) else cotangent
            for output, cotangent in zip(outputs, cotangents, strict=True)
        )
        gaps = values[:, None, :] - values[:, :, None]
        turned = pt.where(pt.eq(gaps, 0), 0.0, (vectors.mT @ of_vectors) / gaps)
        whole = (vectors @ turned + vectors * of_values[:, None, :]) @ vectors.mT
        return [(whole + whole.mT) / 2]


def _remembered(
    what: Hashable, matrices: Floats, compute: Callable[[], Sequence[Floats]]
) -> Sequence[Floats]:
    # A weighted sum of each matrix tells stacks apart, at a tenth of the cost of a hash.
    flat = matrices.reshape(len(matrices), -1)
    key = what, matrices.shape, (flat @ np.cos(np.arange(flat.shape[1]))).tobytes()
    if key not in _recent:
        _recent[key] = compute()
        while len(_recent) > 12 and len(_recent) * matrices.nbytes > _KEPT_BYTES:
            _recent.popitem(last=False)
        if len(_recent) > 500:
            _recent.popitem(last=False)
    _recent.move_to_end(key)
    return _recent[key]
