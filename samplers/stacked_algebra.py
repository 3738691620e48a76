"""PyTensor's linear algebra on a matrix for each day, which its Python backend does one by one."""

from collections.abc import Callable
from functools import partial

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.tensor.basic import AllocDiag
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.linalg.decomposition.cholesky import Cholesky
from pytensor.tensor.linalg.inverse import MatrixInverse
from pytensor.tensor.linalg.solvers.general import Solve
from pytensor.tensor.linalg.solvers.psd import CholeskySolve
from pytensor.tensor.linalg.solvers.triangular import SolveTriangular
from pytensor.tensor.linalg.summary import Det
from pytensor.tensor.math import Sum

from covzoo.kernels.compiled import Floats
from covzoo.kernels.triangular import cholesky, solve_triangular

Solver = Callable[[Floats, Floats], Floats]


def on_whole_stack(node: Apply) -> Callable[..., Floats] | None:
    """The node as one call on its arrays, if that is faster than its own."""
    if isinstance(node.op, Sum) and node.inputs[0].ndim == 3 and node.inputs[0].dtype == "float64":
        kept = [axis for axis in range(3) if node.op.axis is not None and axis not in node.op.axis]
        return partial(_sum, kept) if kept and node.outputs[0].dtype == "float64" else None
    if not isinstance(node.op, Blockwise) or not node.op.batch_ndim(node):
        return None
    if node.outputs[0].dtype != "float64":
        return None
    op = node.op.core_op
    solver: Solver
    if isinstance(op, Cholesky) and op.lower:
        return cholesky
    if isinstance(op, Det | MatrixInverse):
        return _determinants if isinstance(op, Det) else _inverses
    if isinstance(op, AllocDiag) and op.offset == 0 and node.op.inputs_sig[0][1:] == ():
        return _diagonal_matrices
    if isinstance(op, SolveTriangular) and not op.unit_diagonal:
        solver = partial(solve_triangular, lower=op.lower)
    elif isinstance(op, CholeskySolve):
        solver = partial(_from_factor, lower=op.lower)
    elif isinstance(op, Solve) and op.assume_a in ("gen", "pos"):
        solver = _general if op.assume_a == "gen" else partial(_definite, lower=op.lower)
    else:
        return None
    return solver if op.b_ndim == 2 else partial(_for_vectors, solver)


def _sum(kept: list[int], stack: Floats) -> Floats:
    return np.einsum(stack, [0, 1, 2], kept).copy()


def _diagonal_matrices(diagonals: Floats) -> Floats:
    matrices = np.zeros((*diagonals.shape, diagonals.shape[-1]))
    np.einsum("...ii->...i", matrices)[...] = diagonals
    return matrices


def _roots(matrices: Floats) -> Floats | None:
    """Cholesky factors, if all are symmetric and positive definite, as most are."""
    probe = np.cos(np.arange(matrices.shape[-1]))
    right, left = matrices @ probe, probe @ matrices
    symmetric = np.abs(right - left).max(axis=-1) <= 1e-12 * np.abs(right).max(axis=-1)
    if not symmetric.all() or np.isnan((roots := cholesky(matrices))[..., 0, 0]).any():
        return None
    return roots


def _determinants(matrices: Floats) -> Floats:
    if (roots := _roots(matrices)) is None:
        return np.linalg.det(matrices)
    return np.square(np.einsum("...ii->...i", roots).prod(axis=-1))


def _inverses(matrices: Floats) -> Floats:
    identity = np.eye(matrices.shape[-1])
    if (roots := _roots(matrices)) is None:
        return _general(matrices, identity)
    half = solve_triangular(roots, identity)
    return half.mT @ half


def _from_factor(roots: Floats, sides: Floats, lower: bool) -> Floats:
    roots = roots if lower else roots.mT
    return solve_triangular(roots.mT, solve_triangular(roots, sides), lower=False)


def _definite(matrices: Floats, sides: Floats, lower: bool) -> Floats:
    return _from_factor(cholesky(matrices if lower else matrices.mT), sides, lower=True)


def _general(matrices: Floats, sides: Floats) -> Floats:
    try:
        return np.linalg.solve(matrices, sides)
    except np.linalg.LinAlgError:
        batch = np.broadcast_shapes(matrices.shape[:-2], sides.shape[:-2])
        return np.full(batch + sides.shape[-2:], np.nan)


def _for_vectors(solver: Solver, matrices: Floats, sides: Floats) -> Floats:
    return solver(matrices, sides[..., None])[..., 0]
