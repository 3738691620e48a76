"""The kernels that stand in for the recursion that model.py states."""

from typing import Any

import numpy as np

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Floats
from covzoo.kernels.matrix_dlm.filter import dlm_logp
from covzoo.models.matrix_dlm.inputs import check_dlm_discounts
from covzoo.models.parts.compiled_law import CompiledLaw
from covzoo.models.parts.compiled_op import CompiledLogp
from covzoo.models.parts.gaps import Day, GapFilter
from covzoo.models.parts.program import Numbers, Parameters
from covzoo.models.parts.recursive_spec import Shortcut
from covzoo.models.parts.sequential.day import by_day, diagonal_evolution, filter_day, packed
from covzoo.models.parts.sequential.filter import Filter
from covzoo.models.parts.sequential.halves import (
    DiagonalScale,
    MovingMean,
)
from covzoo.models.parts.sequential.law import filter_law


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


def _with_gaps(delta: Floats, beta: Floats, F: Floats, G: Floats, *rest: Any) -> GapFilter:
    constant = matrix_dlm(delta, beta, F, G, *rest).discount == 1
    return GapFilter.of(_day, delta, beta, by_day(F), by_day(G), *rest, constant)


def _day(day: Day, *arguments: Numbers) -> list[Numbers]:
    delta, beta, F, G, m0, P0, units, first_root, n0, weighted, constant = arguments
    n = n0 if constant else 1 / (1 - beta.mean())
    first = (n - 2 if weighted else 1.0) * packed(first_root.T @ first_root)
    evolve = diagonal_evolution(np.ones(len(beta)), beta)
    return filter_day(day, beta.mean(), evolve, n, [first], m0, P0, F, G, delta, units)


MATRIX_DLM = filter_law("MatrixDLM", CompiledLogp(dlm_logp, 3), matrix_dlm, _with_gaps)


def _law(spec: Any, p: Parameters) -> tuple[CompiledLaw, tuple[Any, ...]]:
    arrays = (np.require(x, float, ["C", "W"]) for x in (p.F, p.G, p.m0, p.P0, p.state_unit))
    weighted = spec.priors != "paper" or spec.initial_covariance is not None
    return MATRIX_DLM, (p.delta, p.beta, *arrays, np.linalg.cholesky(p.C).T.copy(), p.n0, weighted)


KERNELS = Shortcut("02b08e46fdee833d", ("delta", "beta"), _law)
