"""Univariate GARCH(1,1), side by side for several series.

``h[t + 1] = omega + alpha * e[t] ** 2 + beta * h[t]``, from ``h[0] = first``. Residuals are
(time, series), and ``omega``, ``alpha``, ``beta`` and ``first`` are (series,). Each function costs
O(time x series), and its inner loop runs across the series.
"""

import numpy as np

from covzoo.kernels.compiled import Floats, kernel
from covzoo.kernels.vector_math import log

GARCH = ("omega", "alpha", "beta")
LOG_2PI = 1.8378770664093453


@kernel
def garch_variances(e: Floats, omega: Floats, alpha: Floats, beta: Floats, first: Floats) -> Floats:
    """The variances (time + 1, series). The last row is that of the day after the data."""
    days, series = e.shape
    h = np.empty((days + 1, series))
    for i in range(series):
        h[0, i] = first[i]
    for t in range(days):
        for i in range(series):
            h[t + 1, i] = omega[i] + alpha[i] * e[t, i] * e[t, i] + beta[i] * h[t, i]
    return h


@kernel
def garch_adjoint(
    e: Floats, alpha: Floats, beta: Floats, h: Floats, d_h: Floats, d_e: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """Carry ``d_h`` (time, series), a function's gradient in each day's variance, backwards.

    It adds the part that runs through the variances to ``d_e``, in place, and returns the
    gradients in ``omega``, ``alpha``, ``beta`` and ``first``.
    """
    days, series = e.shape
    d_omega, d_alpha = np.zeros(series), np.zeros(series)
    d_beta, later = np.zeros(series), np.zeros(series)
    for t in range(days - 1, -1, -1):
        for i in range(series):
            d_omega[i] += later[i]
            d_alpha[i] += later[i] * e[t, i] * e[t, i]
            d_beta[i] += later[i] * h[t, i]
            d_e[t, i] += 2 * alpha[i] * e[t, i] * later[i]
            later[i] = d_h[t, i] + beta[i] * later[i]
    return d_omega, d_alpha, d_beta, later


@kernel
def garch_logp(
    e: Floats, omega: Floats, alpha: Floats, beta: Floats, first: Floats
) -> tuple[float, Floats, Floats, Floats, Floats, Floats]:
    """The log density of independent normal GARCH series, and its gradient in all five inputs."""
    days, series = e.shape
    h = garch_variances(e, omega, alpha, beta, first)
    d_h, d_e = np.empty((days, series)), np.empty((days, series))
    total, wrong = 0.0, 0
    residuals, variances, slope_h, slope_e = e.ravel(), h.ravel(), d_h.ravel(), d_e.ravel()
    for k in range(days * series):
        inverse = 1 / variances[k]
        ratio = residuals[k] * inverse
        total += LOG_2PI + log(variances[k]) + residuals[k] * ratio
        wrong += not variances[k] > 0
        slope_e[k] = -ratio
        slope_h[k] = 0.5 * (ratio * ratio - inverse)
    d_omega, d_alpha, d_beta, d_first = garch_adjoint(e, alpha, beta, h, d_h, d_e)
    logp = -0.5 * total if wrong == 0 and total < np.inf else -np.inf
    return logp, d_e, d_omega, d_alpha, d_beta, d_first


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
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """The gradient of ``f(z)`` plus the Jacobian in all five inputs of :func:`standardise`."""
    d_x, d_h = np.empty(x.shape), np.empty(x.shape)
    returns, variances, given = x.ravel(), h.ravel(), d_z.ravel()
    slope_x, slope_h = d_x.ravel(), d_h.ravel()
    for k in range(x.size):
        inverse = 1 / np.sqrt(variances[k])
        slope_x[k] = given[k] * inverse
        slope_h[k] = -0.5 * (1 + slope_x[k] * returns[k]) * inverse * inverse
    d_omega, d_alpha, d_beta, d_first = garch_adjoint(x, alpha, beta, h, d_h, d_x)
    return d_x, d_omega, d_alpha, d_beta, d_first


def garch_simulate(
    z: Floats, omega: Floats, alpha: Floats, beta: Floats, first: Floats
) -> tuple[Floats, Floats]:
    """Residuals and their variances from standardised shocks, each (path, step, series)."""
    h = np.empty(z.shape)
    h[:, 0] = first
    for step in range(1, z.shape[1]):
        h[:, step] = omega + (alpha * z[:, step - 1] ** 2 + beta) * h[:, step - 1]
    return np.sqrt(h) * z, h


def garch_expected(steps: int, omega: Floats, alpha: Floats, beta: Floats, first: Floats) -> Floats:
    """The expected variances (step, series), of which ``first`` is the first."""
    h = np.empty((steps, len(first)))
    h[0] = first
    for step in range(1, steps):
        h[step] = omega + (alpha + beta) * h[step - 1]
    return h


@kernel
def series_logp(e: Floats, omega: Floats, alpha: Floats, beta: Floats, first: Floats) -> Floats:
    """The log density of each GARCH series in ``e`` (time, series). Costs O(time x series)."""
    days, series = e.shape
    terms = garch_variances(e, omega, alpha, beta, first)
    residuals, flat = e.ravel(), terms.ravel()
    for k in range(days * series):
        flat[k] = LOG_2PI + log(flat[k]) + residuals[k] * residuals[k] / flat[k]
    totals = np.zeros(series)
    for t in range(days):
        for i in range(series):
            totals[i] -= 0.5 * terms[t, i]
    for i in range(series):
        if not (omega[i] >= 0 and alpha[i] >= 0 and 0 <= beta[i] <= 1 and totals[i] > -np.inf):
            totals[i] = -np.inf
    return totals
