"""The likelihood of Cholesky GARCH: ``T z[t]`` is a vector of independent GARCH(1,1) series.

Returns are (time, asset). ``outer`` holds the (omega, alpha, beta, first) of the GARCH that
standardises them, (4, asset), or has no rows where they are taken as they are.
"""

import numpy as np

from covzoo.kernels.compiled import Array, Floats, kernel
from covzoo.kernels.garch import (
    garch_logp,
    garch_simulate,
    standardise,
    standardise_adjoint,
)


@kernel
def cholesky_logp(
    x: Floats,
    garps: Floats,
    omega: Floats,
    alpha: Floats,
    beta: Floats,
    first: Floats,
    rows: Array,
    columns: Array,
    outer: Floats,
) -> tuple[float, Floats, Floats, Floats, Floats, Floats]:
    """The log density, and its gradient in the first five inputs. Costs O(time x asset^2).

    ``garps[k]`` is the coefficient of asset ``columns[k]`` in the regression of ``rows[k]``.
    """
    assets = x.shape[1]
    T = np.zeros((assets, assets))
    for i in range(assets):
        T[i, i] = 1.0
    for k in range(len(garps)):
        T[rows[k], columns[k]] = -garps[k]
    z, g, jacobian = x, x, 0.0
    if len(outer):
        z, g, jacobian = standardise(x, outer[0], outer[1], outer[2], outer[3])
    logp, d_e, d_omega, d_alpha, d_beta, _ = garch_logp(np.dot(z, T.T), omega, alpha, beta, first)
    d_T, d_x, d_garps = np.dot(d_e.T, z), np.dot(d_e, T), np.empty(len(garps))
    for k in range(len(garps)):
        d_garps[k] = -d_T[rows[k], columns[k]]
    if len(outer):
        d_x = standardise_adjoint(x, outer[1], outer[2], g, d_x)[0]
    for i in range(assets):
        if not (omega[i] >= 0 and alpha[i] >= 0 and 0 <= beta[i] <= 1):
            logp = -np.inf
    return logp + jacobian, d_x, d_garps, d_omega, d_alpha, d_beta


def standardised(x: Floats, outer: Floats) -> tuple[Floats, Floats]:
    """The returns that ``T`` acts on, and the variances (time + 1, asset) that divided them."""
    if not len(outer):
        return x, np.ones((len(x) + 1, x.shape[1]))
    return standardise(x, *outer)[:2]


def cholesky_simulate(
    noise: Floats, L: Floats, inner: Floats, outer: Floats
) -> tuple[Floats, Floats, Floats]:
    """Returns, and the variances of innovations and of ``outer``, each (path, step, asset).

    ``L`` is the inverse of ``T``, and ``inner`` is the innovations' (omega, alpha, beta, first).
    """
    e, h = garch_simulate(noise, *inner)
    x, g = garch_simulate(e @ L.T, *outer) if len(outer) else (e @ L.T, np.ones(1))
    return x, h, g
