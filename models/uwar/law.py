"""The law of UWAR, with its precisions integrated out."""

from typing import Any

import numpy as np

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Floats
from covzoo.kernels.uwar.filter import (
    evolution_constant,
    first_weight,
    uwar_diagonal_logp,
    uwar_logp,
)
from covzoo.models.parts.compiled_op import CompiledLogp
from covzoo.models.parts.sequential.filter import Filter
from covzoo.models.parts.sequential.halves import (
    AutoregressiveScale,
    ConstantMean,
    DiagonalScale,
)
from covzoo.models.parts.sequential.law import filter_law


def check_uwar_discount(delta: Any) -> None:
    """Refuse a delta for which UWAR's forecasts have no covariance."""
    if not isinstance(delta, float | int) or not 2 / 3 < delta < 1:
        raise CovzooError(
            f"delta must be a number in the range 2/3 < delta < 1, such as 0.95; not {delta!r}. "
            "Leave it out to infer it."
        )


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


UWAR_DIAGONAL = filter_law("UWAR", CompiledLogp(uwar_diagonal_logp, 3), uwar_diagonal)
UWAR_GENERAL = filter_law("UWAR", CompiledLogp(uwar_logp, 3), uwar_general)
