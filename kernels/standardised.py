"""Returns over their own GARCH(1,1) volatility, the first step of a model for correlations.

Shapes and costs are those of :mod:`covzoo.kernels.garch`.
"""

import numpy as np

from covzoo.kernels.compiled import Floats, kernel
from covzoo.kernels.garch import garch_adjoint, garch_variances
from covzoo.kernels.vector_math import log


@kernel
def standardise(
    x: Floats, omega: Floats, alpha: Floats, beta: Floats, first: Floats
) -> tuple[Floats, Floats, float]:
    """``z = x / sqrt(h)``, the variances ``h`` (time + 1, series), and the log Jacobian."""
    h, z, total = garch_variances(x, omega, alpha, beta, first), np.empty(x.shape), 0.0
    returns, variances, result = x.ravel(), h.ravel(), z.ravel()
    for k in range(x.size):
        result[k] = returns[k] / np.sqrt(variances[k])
        total += log(variances[k])
    return z, h, -0.5 * total


@kernel
def standardise_adjoint(
    x: Floats, alpha: Floats, beta: Floats, h: Floats, d_z: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """The gradient in ``x``, ``omega``, ``alpha`` and ``beta`` of ``f(z)`` plus the Jacobian."""
    d_x, d_h = np.empty(x.shape), np.empty(x.shape)
    returns, variances, given = x.ravel(), h.ravel(), d_z.ravel()
    slope_x, slope_h = d_x.ravel(), d_h.ravel()
    for k in range(x.size):
        inverse = 1 / np.sqrt(variances[k])
        slope_x[k] = given[k] * inverse
        slope_h[k] = -0.5 * (1 + slope_x[k] * returns[k]) * inverse * inverse
    d_omega, d_alpha, d_beta, _ = garch_adjoint(x, alpha, beta, h, d_h, d_x)
    return d_x, d_omega, d_alpha, d_beta
