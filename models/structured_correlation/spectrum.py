"""Eigenvalues of a symmetric matrix, with gradients that survive equal ones."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_type
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op


class Spectrum(Op):
    """Rising eigenvalues and their vectors, as constants to the gradient. NaN if not finite.

    It serves functions that state their gradient in the matrix itself. PyMC's rewrites would strip
    a ``disconnected_grad`` from PyTensor's own ``eigh``.
    """

    __props__ = ()

    def make_node(self, matrix: Variable) -> Apply:
        return Apply(self, [matrix], [pt.dvector(), pt.dmatrix()])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        (matrix,) = inputs
        if np.isfinite(matrix).all():
            outputs[0][0], outputs[1][0] = np.linalg.eigh(matrix)
        else:
            outputs[0][0], outputs[1][0] = np.full(len(matrix), np.nan), np.eye(len(matrix))

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False, False]]

    def pullback(self, *_: Any) -> list[Variable]:
        return [disconnected_type()]


def extreme_eigenvalues(matrix: Variable) -> tuple[Variable, Variable]:
    """The lowest and the highest, as Rayleigh quotients, which have the right gradient."""
    vectors = Spectrum()(matrix)[1]
    values = (vectors * pt.dot(matrix, vectors)).sum(axis=0)
    return values[0], values[-1]
