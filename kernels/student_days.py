"""What the sequential Wishart filters share: degrees of freedom, and each day's Student-t density.

On day t the forecast error e is Student-t with ``dof`` degrees of freedom and scale V / dof. The
filters give ``log_det`` = log |V| and ``distance`` = e' V^-1 e, which is NaN on a missing day.
"""

import math

import numpy as np

from covzoo.kernels.compiled import Array, Floats, kernel


@kernel
def schedule(missing: Array, discount: float, n: float) -> tuple[Floats, Floats, Floats]:
    """Each day's degrees of freedom, from ``n`` on the day before the first. O(days).

    A day multiplies n by ``discount``, and an observation adds 1. In a long gap the discounting
    stops halfway between 2 and the usual value, so that forecasts keep a covariance.

    Returns
    -------
    dof, exposure : (days,)
        ``exposure`` is the share of a day's discounting that took place: 1 but in a long gap.
    slopes : (2, days)
        The derivatives of both by ``discount``, where n = 1 / (1 - discount).
    """
    days = len(missing)
    dof, exposure, slopes = np.empty(days), np.ones(days), np.zeros((2, days))
    usual = 1 / (1 - discount) if discount < 1 else 0.0
    floor, d_n = 1 + discount * usual / 2, usual * usual
    for t in range(days):
        dof[t], slopes[0, t] = discount * n, n + discount * d_n
        if dof[t] < floor:
            dof[t], slopes[0, t] = floor, usual * usual / 2
            exposure[t] = math.log(floor / n) / math.log(discount)
            change = slopes[0, t] / floor - d_n / n - exposure[t] / discount
            slopes[1, t] = change / math.log(discount)
        n, d_n = dof[t] + (0.0 if missing[t] else 1.0), slopes[0, t]
    return dof, exposure, slopes


@kernel
def log_densities(dof: Floats, log_det: Floats, distance: Floats, p: int) -> tuple[Floats, Floats]:
    """Each day's log density in ``p`` dimensions, and its derivative by ``dof``. O(days)."""
    density, slope = np.empty(len(dof)), np.empty(len(dof))
    known, constant, d_constant = np.nan, 0.0, 0.0
    for t in range(len(dof)):
        if dof[t] != known:
            known = dof[t]
            constant, d_constant = _log_gamma_ratio(known / 2, p / 2)
            constant -= p / 2 * math.log(math.pi)
        tail = math.log1p(distance[t])
        density[t] = constant - (log_det[t] + (known + p) * tail) / 2
        slope[t] = (d_constant - tail) / 2
    return density, slope


@kernel
def _log_gamma_ratio(x: float, h: float) -> tuple[float, float]:
    """log Gamma(x + h) - log Gamma(x) and its derivative by x, without cancelling for large x."""
    value, slope = 0.0, 0.0
    while x < 20:
        value -= math.log1p(h / x)
        slope += 1 / x - 1 / (x + h)
        x += 1
    value += h * math.log(x) + (x + h - 0.5) * math.log1p(h / x) - h
    slope += math.log1p(h / x) + h / (2 * x * (x + h))
    for sign, r in ((1.0, 1 / (x + h)), (-1.0, 1 / x)):  # Stirling's series.
        s = r * r
        value += sign * r * (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s / 1680)))
        slope -= sign * s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s / 240)))
    return value, slope


@kernel
def missing_days(y: Floats) -> Array:
    """Which rows of ``y`` (days, assets) are missing. A day is missing whole or not at all."""
    missing = np.empty(len(y), np.bool_)
    for t in range(len(y)):
        missing[t] = math.isnan(y[t, 0])
    return missing


@kernel
def reweigh(d_H: Floats, d_x: Floats, weight: Floats) -> None:
    """Turn each day's normal gradients, in the packed covariance and the errors, into Student's.

    ``weight`` (days,) is minus twice the t density's derivative in its quadratic form.
    """
    for t in range(len(weight)):
        k = 0
        for i in range(d_x.shape[1]):
            more = (weight[t] - 1) * d_x[t, i]
            for j in range(i):
                d_H[t, k + j] += more * d_x[t, j]
            d_H[t, k + i] += more * d_x[t, i] / 2
            k += i + 1
        for i in range(d_x.shape[1]):
            d_x[t, i] *= weight[t]
