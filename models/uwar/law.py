"""The kernels that stand in for the recursion that model.py states."""

from inspect import unwrap
from typing import Any

import numpy as np

from covzoo.kernels.compiled import Floats
from covzoo.kernels.uwar.filter import (
    K_RULES,
    evolution_constant,
    first_weight,
    uwar_diagonal_logp,
    uwar_logp,
)
from covzoo.models.parts.compiled_law import CompiledLaw
from covzoo.models.parts.compiled_op import CompiledLogp
from covzoo.models.parts.gaps import Day, GapFilter
from covzoo.models.parts.program import Numbers, Parameters
from covzoo.models.parts.recursive_spec import Shortcut
from covzoo.models.parts.sequential.day import (
    autoregressive_evolution,
    diagonal_evolution,
    filter_day,
    packed,
)
from covzoo.models.parts.sequential.filter import Filter
from covzoo.models.parts.sequential.halves import (
    AutoregressiveScale,
    ConstantMean,
    DiagonalScale,
)
from covzoo.models.parts.sequential.law import filter_law
from covzoo.models.uwar.inputs import Autoregression, check_uwar_discount


def uwar_diagonal(a: Floats, delta: float, rule: int, first_root: Floats) -> Filter:
    """UWAR(1) with A = diag(a) and no Lambda. ``first_root`` is U, with U'U = C."""
    check_uwar_discount(delta)
    p, n = len(a), 1 / (1 - delta)
    scale = DiagonalScale(1 / a, np.full(p, 1 / evolution_constant(delta, p, rule)[0]))
    start = {"root": np.sqrt(first_weight(delta, p, rule)) * first_root, "n": np.array(n)}
    return Filter(delta, scale, ConstantMean(np.zeros(p)), start)


def uwar_general(
    A: Floats, delta: float, rule: int, first_root: Floats, lambda_root: Floats
) -> Filter:
    """UWAR(d) with A (lag, asset, asset2). ``first_root`` is W, with W W' = C^-1."""
    check_uwar_discount(delta)
    p, n = len(first_root), 1 / (1 - delta)
    scale = AutoregressiveScale(A, evolution_constant(delta, p, rule)[0], lambda_root)
    root = first_root / np.sqrt(first_weight(delta, p, rule))
    start = {"root": np.tile(root, (len(A), 1, 1)), "n": np.array(n)}
    return Filter(delta, scale, ConstantMean(np.zeros(p)), start)


def _with_gaps(A: Floats, delta: float, *rest: Any) -> GapFilter:
    check_uwar_discount(delta)
    return GapFilter.of(_day, A, delta, *rest)


def _day(
    day: Day, A: Numbers, delta: Numbers, rule: int, root: Numbers, *rest: Numbers
) -> list[Numbers]:
    """The arguments are those of either filter above."""
    k = unwrap(evolution_constant)(delta, len(root), rule)[0]
    weight = unwrap(first_weight)(delta, len(root), rule)
    if A.ndim == 1:
        evolve, first = diagonal_evolution(1 / A, 1 / k), [root.T @ root]
    else:
        evolve, first = (
            autoregressive_evolution(A, k, *rest),
            [np.linalg.inv(root @ root.T)] * len(A),
        )
    return filter_day(day, delta, evolve, 1 / (1 - delta), [weight * packed(C) for C in first])


UWAR_DIAGONAL = filter_law("UWAR", CompiledLogp(uwar_diagonal_logp, 3), uwar_diagonal, _with_gaps)
UWAR_GENERAL = filter_law("UWAR", CompiledLogp(uwar_logp, 3), uwar_general, _with_gaps)


def _law(spec: Any, p: Parameters) -> tuple[CompiledLaw, tuple[Any, ...]]:
    root, rule = np.linalg.cholesky(p.C).T.copy(), K_RULES.index(spec.k)
    A = Autoregression(spec.A, spec.order, spec.Lambda is not None)
    if A.order == 1 and not A.with_lambda and len(A.dims) < 2:  # It costs O(assets^2) a day.
        return UWAR_DIAGONAL, (p.A * np.ones(len(root)), p.delta, rule, root)
    values, vectors = np.linalg.eigh(p.Lambda)
    lambda_root = np.ascontiguousarray(vectors[:, values > 0] * np.sqrt(values[values > 0]))
    return UWAR_GENERAL, (
        A.matrices(p.A, len(root)),
        p.delta,
        rule,
        np.linalg.inv(root),
        lambda_root,
    )


KERNELS = Shortcut("4adadecbdddb01b6", ("A", "delta"), _law)
