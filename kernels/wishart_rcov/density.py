"""Log densities of the Wishart-RCOV model and of its conjugate family."""

import math

import numpy as np
from scipy.special import gammaln, kve

from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.triangular import cholesky, solve_triangular
from covzoo.kernels.wishart_rcov.history import Statistics


def log_det(matrix: Floats) -> float:
    """log |matrix|, or NaN if the determinant is not positive."""
    sign, value = np.linalg.slogdet(matrix)
    return float(value) if sign > 0 else math.nan


def _log_gamma(df: float, size: int) -> float:
    """The log of the Wishart's constant 2^(df k / 2) Gamma_k(df / 2)."""
    gammas = sum(math.lgamma((df - i) / 2) for i in range(size))
    return gammas + size * (size - 1) / 4 * math.log(math.pi) + df * size / 2 * math.log(2)


def inverse_wishart_kernel(matrix: Floats, df: float, scale: Floats) -> float:
    """The inverse Wishart log density without its constant."""
    trace = np.trace(np.linalg.solve(matrix, scale))
    return -((df + len(matrix) + 1) * log_det(matrix) + float(trace)) / 2


def inverse_wishart_mass(df: float, scale: Floats) -> float:
    """The log of the integral of :func:`inverse_wishart_kernel`'s exponential."""
    if not len(scale) - 1 < df < 1e300:
        return math.nan
    return _log_gamma(df, len(scale)) - df / 2 * log_det(scale)


def _free_of_a(
    days: int, size: int, nu: float, log_det_data: Floats | float, log_det_mean: Floats | float
) -> Floats | float:
    constant = days * (nu * size / 2 * math.log(nu) - _log_gamma(nu, size))
    return constant + ((nu - size - 1) * log_det_data - nu * log_det_mean) / 2


def log_likelihood(statistics: Statistics, nu: float, A: Floats) -> float:
    """log p(matrices | d, windows, nu, A); O(k^3)."""
    days, data, powers, scatter = statistics
    if not len(A) - 1 < nu < 1e100:
        return -math.inf
    rest = _free_of_a(days, len(A), nu, data, powers + days * log_det(A))
    return float(rest - nu / 2 * np.trace(np.linalg.solve(A, scatter)))


def collapsed_log_likelihood(statistics: Statistics, nu: float, df: float, scale: Floats) -> float:
    """The likelihood integrated over A against ``inverse_wishart_kernel(A, df, scale)``; O(k^3).

    Subtract ``inverse_wishart_mass(df, scale)`` for a proper prior.
    """
    days, data, powers, scatter = statistics
    if not len(scale) - 1 < nu < 1e100:
        return -math.inf
    rest = _free_of_a(days, len(scale), nu, data, powers)
    return float(rest + inverse_wishart_mass(df + days * nu, scale + nu * scatter))


def matrix_log_density(
    traces: Floats, log_det_data: Floats, log_det_mean: Floats, nu: float, size: int
) -> Floats:
    """Each day's Wishart log density, from tr(M^-1 Sigma), log |Sigma| and log |M|; M the mean."""
    return _free_of_a(1, size, nu, log_det_data, log_det_mean) - nu / 2 * traces


def distances(matrices: Floats, y: Floats) -> tuple[Floats, Floats, Array]:
    """Each day's y' M^-1 y, log |M| and count, of the returns that are not NaN. O(k^3) a day."""
    seen = ~np.isnan(y)
    if not seen.all():
        matrices = np.where(seen[:, :, None] & seen[:, None, :], matrices, np.eye(y.shape[1]))
    roots = cholesky(matrices)
    squares = np.square(solve_triangular(roots, np.where(seen, y, 0.0)[..., None])).sum(axis=(1, 2))
    log_dets = 2 * np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
    return squares, np.where(seen.any(axis=1), log_dets, np.nan), seen.sum(axis=1)


def returns_log_density(
    squares: Floats, log_det_mean: Floats, nu: Floats | float, size: Array | int
) -> Floats:
    """Each day's log density of y with Sigma integrated out, from y' M^-1 y and log |M|.

    If y is N(0, Sigma) and Sigma is Wishart with mean M, then y is N(0, g M) with g a chi-square
    over its ``nu`` degrees of freedom: the symmetric variance-gamma law.
    """
    order = (nu - size) / 2 + np.zeros(len(squares))
    x = np.maximum(np.sqrt(nu * squares), 1e-100)
    constant = math.log(2) + nu / 2 * np.log(nu / 2) - gammaln(nu / 2)
    constant = constant - size / 2 * math.log(2 * math.pi)
    return constant - log_det_mean / 2 + order * np.log(x / nu) + _log_bessel_k(np.abs(order), x)


def _log_bessel_k(order: Floats, x: Floats) -> Floats:
    result = np.log(kve(order, x)) - x
    overflowed = ~np.isfinite(result)
    order, x = order[overflowed], x[overflowed]
    root = np.hypot(order, x)
    p = (order / root) ** 2
    debye = 1 - (3 - 5 * p) / (24 * root) + (81 - 462 * p + 385 * p**2) / (1152 * root**2)
    with np.errstate(all="ignore"):
        result[overflowed] = np.where(
            order < 30,  # Then only a tiny x overflows.
            gammaln(order) - math.log(2) + order * np.log(2 / x),
            np.log(np.sqrt(np.pi / (2 * root)) * debye) - root + order * np.log((order + root) / x),
        )
    return result
