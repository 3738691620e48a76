"""A series' log density day by day, whose sum costs no more than the kernel that gives it."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.compile.mode import optdb
from pytensor.gradient import disconnected_type
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.link.numba.dispatch.basic import (
    generate_fallback_impl,
    register_funcify_and_cache_key,
)
from pytensor.raise_op import Assert
from pytensor.tensor.math import Sum

from covzoo.kernels.compiled import Floats


class ByDay(Op):
    """From ``(total, y, *parameters)`` to the terms (time,) of ``total``, which ``split`` finds."""

    __props__ = ("split",)

    def __init__(self, split: Callable[..., Floats]) -> None:
        self.split = split

    def __str__(self) -> str:
        return "ByDay"

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, inputs, [pt.tensor(dtype="float64", shape=inputs[1].type.shape[:1])])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0] = self.split(*inputs)

    def infer_shape(self, node: Apply, shapes: Sequence[Any]) -> list[Any]:
        return [shapes[1][:1]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[place == 0] for place in range(len(node.inputs))]

    def pullback(
        self, inputs: Sequence[Variable], outputs: Any, cotangents: Sequence[Variable]
    ) -> list[Variable]:
        [weights] = cotangents
        check = Assert("This density has a gradient only if all its days have the same weight.")
        alike = (pt.eq(weights, weights[0]) | pt.isnan(weights)).all()
        return [check(weights[0], alike), *(disconnected_type() for _ in inputs[1:])]


def in_total(density: Variable) -> Variable:
    """The sum of a :class:`ByDay` density. Any other is left as it is."""
    by_day = density.owner is not None and isinstance(density.owner.op, ByDay)
    return density.owner.inputs[0] if by_day else density


@node_rewriter([Sum])
def _sum_of_days(graph: Any, node: Apply) -> list[Variable] | None:
    total = in_total(node.inputs[0])
    return [total] if total is not node.inputs[0] and node.outputs[0].ndim == 0 else None


optdb["canonicalize"].register("sum_of_days", _sum_of_days, "fast_run", "fast_compile")


@register_funcify_and_cache_key(ByDay)
def _through_python(op: ByDay, node: Apply, **kwargs: Any) -> tuple[Callable, None]:
    with warnings.catch_warnings(action="ignore"):
        return generate_fallback_impl(op, node), None
