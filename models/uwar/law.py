"""The laws of UWAR and the matrix DLM, with the covariance path integrated out.

Each law has a function that makes its :class:`Filter` from the same parameters.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Floats
from covzoo.kernels.matrix_dlm.filter import dlm_logp
from covzoo.kernels.uwar.filter import evolution_constant, uwar_diagonal_logp, uwar_logp
from covzoo.models.parts.compiled_law import CompiledLaw
from covzoo.models.parts.compiled_op import CompiledLogp
from covzoo.models.parts.sequential.filter import Filter
from covzoo.models.parts.sequential.halves import (
    AutoregressiveScale,
    ConstantMean,
    DiagonalScale,
    MovingMean,
)


def check_uwar_discount(delta: Any) -> None:
    """Refuse a delta for which UWAR's forecasts have no covariance."""
    if not isinstance(delta, float | int) or not 2 / 3 < delta < 1:
        raise CovzooError(
            f"delta must be a number in the range 2/3 < delta < 1, such as 0.95; not {delta!r}. "
            "Leave it out to infer it."
        )


def check_dlm_discounts(name: str, values: Floats) -> None:
    """Refuse a state discount (``name`` "delta") or volatility discount ("beta") out of range."""
    listed = ", ".join(f"{value:g}" for value in values)
    if not ((values > 0) & (values <= 1)).all() or (name == "beta" and values.mean() <= 2 / 3):
        mean = ", and their mean above 2/3 for forecasts to have a covariance" * (name == "beta")
        raise CovzooError(
            f"Each {name} must be in the range 0 < {name} <= 1{mean}; not {listed}. "
            "Leave it out to infer it."
        )


def uwar_diagonal(a: Floats, delta: float, plain: bool, first_root: Floats) -> Filter:
    """UWAR(1) with A = diag(a) and no Lambda. ``first_root`` is U, with U'U = C."""
    check_uwar_discount(delta)
    p, n = len(a), 1 / (1 - delta)
    scale = DiagonalScale(1 / a, np.full(p, 1 / evolution_constant(delta, p, plain)[0]))
    start = {"root": np.sqrt(n + p - 1) * first_root, "n": np.array(n)}
    return Filter(delta, scale, ConstantMean(np.zeros(p)), start)


def uwar_general(
    A: Floats, delta: float, plain: bool, first_root: Floats, lambda_root: Floats
) -> Filter:
    """UWAR(d) with A (lag, asset, asset2). ``first_root`` is W, with W W' = C^-1."""
    check_uwar_discount(delta)
    p, n = len(first_root), 1 / (1 - delta)
    scale = AutoregressiveScale(A, evolution_constant(delta, p, plain)[0], lambda_root)
    start = {"root": np.tile(first_root / np.sqrt(n + p - 1), (len(A), 1, 1)), "n": np.array(n)}
    return Filter(delta, scale, ConstantMean(np.zeros(p)), start)


def matrix_dlm(
    delta: Floats,
    beta: Floats,
    F: Floats,
    G: Floats,
    m0: Floats,
    P0: Floats,
    units: Floats,
    first_root: Floats,
    n0: float,
    weighted: bool,
) -> Filter:
    """The matrix DLM, with the parameters of ``covzoo.kernels.matrix_dlm.filter.dlm_logp``."""
    check_dlm_discounts("delta", delta)
    check_dlm_discounts("beta", beta)
    discount = float(beta.mean())
    n = 1 / (1 - discount) if discount < 1 else n0
    if n <= 2:
        raise CovzooError('Every beta is 1 but was to be inferred. Use beta="identity".')
    root = np.sqrt(n - 2 if weighted else 1.0) * first_root
    start = {"root": root, "n": np.array(n), "m": m0, "P": P0}
    scale = DiagonalScale(np.ones(len(beta)), beta)
    return Filter(discount, scale, MovingMean(F, G, delta, units), start)


def _random(
    make: Callable[..., Filter], rng: np.random.Generator, shape: tuple[int, int], *parameters: Any
) -> Floats:
    return make(*parameters).random(rng, shape[0])


UWAR_DIAGONAL = CompiledLaw(
    "UWAR", CompiledLogp(uwar_diagonal_logp, 3), partial(_random, uwar_diagonal)
)
UWAR_GENERAL = CompiledLaw("UWAR", CompiledLogp(uwar_logp, 3), partial(_random, uwar_general))
MATRIX_DLM = CompiledLaw("MatrixDLM", CompiledLogp(dlm_logp, 3), partial(_random, matrix_dlm))
