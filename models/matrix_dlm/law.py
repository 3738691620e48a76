"""The law of the matrix DLM, with its states and covariances integrated out."""

import numpy as np

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Floats
from covzoo.kernels.matrix_dlm.filter import dlm_logp
from covzoo.models.parts.compiled_op import CompiledLogp
from covzoo.models.parts.sequential.filter import Filter
from covzoo.models.parts.sequential.halves import (
    DiagonalScale,
    MovingMean,
)
from covzoo.models.parts.sequential.law import filter_law


def check_dlm_discounts(name: str, values: Floats) -> None:
    """Refuse a state discount (``name`` "delta") or volatility discount ("beta") out of range."""
    listed = ", ".join(f"{value:g}" for value in values)
    if not ((values > 0) & (values <= 1)).all() or (name == "beta" and values.mean() <= 2 / 3):
        mean = (
            ", and their mean above 2/3 for forecasts to have a covariance"
            if name == "beta"
            else ""
        )
        raise CovzooError(
            f"Each {name} must be in the range 0 < {name} <= 1{mean}; not {listed}. "
            "Leave it out to infer it."
        )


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


MATRIX_DLM = filter_law("MatrixDLM", CompiledLogp(dlm_logp, 3), matrix_dlm)
