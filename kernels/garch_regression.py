"""Maximum likelihood for regressions with GARCH(1,1) errors, the rows of Cholesky GARCH."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import minimize
from scipy.signal import lfilter
from scipy.special import expit, logit

from covzoo.kernels.cholesky_garch import series_logp
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.garch import garch_logp, garch_variances
from covzoo.kernels.garps import Garps

# The (alpha, alpha + beta) from whose best a search starts.
_GRID = np.array([(a, p) for a in (0.02, 0.06, 0.15) for p in (0.5, 0.85, 0.95, 0.99)]).T.copy()
# About a standard error of the three coordinates, which the coefficients are whitened to match.
_UNIT = 0.2
_LIMIT = 16 / _UNIT


@dataclass(frozen=True)
class RowFit:
    """The coefficients, (omega, alpha, beta) and log likelihood of one regression."""

    coefficients: Floats
    garch: Floats
    logp: float


def fit_row(target: Floats, regressors: Floats, first: float | None = None) -> RowFit:
    """Regress ``target`` (time,) on ``regressors`` (time, k), within the stationary region.

    ``first`` is the first day's variance, by default the mean square of the least squares
    residuals. Costs O(time x k^2) once, and O(time x k) for each of some forty steps.
    """
    days, size = regressors.shape
    gram = regressors.T @ regressors
    root = np.linalg.cholesky(gram * (1 + 1e-13 * np.eye(size)))
    whiten = solve_triangular(root, np.eye(size), lower=True).T
    basis = regressors @ whiten
    start = basis.T @ target
    errors = target - basis @ start
    sd = np.sqrt(np.mean(errors**2))
    errors, h0 = errors / sd, np.array([1.0 if first is None else first / sd**2])

    def natural(vector: Floats) -> tuple[Floats, float, float]:
        persistence, share = expit(_UNIT * vector[-2:])
        garch = [np.exp(_UNIT * vector[-3]), persistence * share, persistence * (1 - share)]
        return np.array(garch), persistence, share

    def loss(vector: Floats) -> tuple[float, Floats]:
        garch, p, s = natural(vector)
        e = (errors - basis @ vector[:size])[:, None]
        omega, alpha, beta = garch[:, None]
        logp, d_e, (d_omega,), (d_alpha,), (d_beta,), _ = garch_logp(e, omega, alpha, beta, h0)
        d_p, d_s = s * d_alpha + (1 - s) * d_beta, p * (d_alpha - d_beta)
        slopes = _UNIT * np.array([garch[0] * d_omega, p * (1 - p) * d_p, s * (1 - s) * d_s])
        return -logp, np.concatenate([d_e[:, 0] @ basis, -slopes])

    news, total = _GRID
    tiled = np.repeat(errors[:, None], len(news), axis=1)
    best = series_logp(tiled, 1 - total, news, total - news, h0.repeat(len(news))).argmax()
    own = np.array([np.log(1 - total[best]), logit(total[best]), logit(news[best] / total[best])])
    found = minimize(
        loss,
        np.r_[np.zeros(size), own / _UNIT],
        jac=True,
        method="L-BFGS-B",
        bounds=[(None, None)] * size + [(-_LIMIT, _LIMIT)] * 3,
        options={"ftol": 1e-12, "gtol": 1e-4, "maxcor": 20},
    )
    garch = natural(found.x)[0] * [sd**2, 1, 1]
    return RowFit(whiten @ (start + sd * found.x[:size]), garch, -found.fun - days * np.log(sd))


def row_information(errors: Floats, regressors: Floats, garch: Floats) -> Floats:
    """Fisher's information in the coefficients, (k, k), at (omega, alpha, beta, first).

    The coefficients act on the variances too, through past errors. Costs O(time x k^2).
    """
    h = row_variances(errors, garch)[:, None]
    direct = regressors / np.sqrt(h)
    slopes = lfilter([0, 2 * garch[1]], [1, -garch[2]], errors[:, None] * regressors, axis=0) / h
    return direct.T @ direct + slopes.T @ slopes / 2


def row_variances(errors: Floats, garch: Floats) -> Floats:
    """The variances (time,) of one series, at (omega, alpha, beta, first)."""
    return garch_variances(errors.reshape(-1, 1).copy(), *garch.reshape(4, 1).copy())[:-1, 0]


def innovation_variances(garps: Garps, z: Floats) -> Floats:
    """The mean square of each innovation under the least squares GARPs."""
    return np.mean(np.square(z @ garps.matrix(garps.entries(*garps.fit(z))).T), axis=0)


def estimate(
    garps: Garps,
    z: Floats,
    first: Floats,
    series: Array,
    each: Callable[..., Any] = map,
    known: dict[Any, RowFit] | None = None,
) -> tuple[Floats, Floats, Floats]:
    """``garp``, ``lam`` and the (omega, alpha, beta, first) of every asset, (4, asset).

    Rows that share no parameter get their maximum likelihood estimate. A shared structure gets the
    paper's iteration, once: least squares, GARCH, weighted least squares, GARCH.

    Parameters
    ----------
    series : the assets whose innovations are GARCH. The others have a variance of one.
    each : a ``map`` over the rows.
    known : the rows fitted so far to these returns, under any order. It is added to.
    """
    inner = np.array([np.ones(len(first)), np.zeros(len(first)), np.zeros(len(first)), first])
    memo = {} if known is None else known

    def regression(i: int) -> RowFit:
        columns = garps.pairs[1][garps.row(i)]
        if (key := (i, *columns)) not in memo:
            memo[key] = fit_row(z[:, i], z[:, columns], float(first[i]))
        return memo[key]

    def fit_variances(garp: Floats, lam: Floats) -> Floats:
        e = z @ garps.matrix(garps.entries(garp, lam)).T
        fits = each(lambda i: fit_row(e[:, i], e[:, :0], float(first[i])), series)
        inner[:3, series] = np.transpose([fit.garch for fit in fits])
        return garch_variances(e, *inner)[:-1]

    if garps.by_row:
        rows = list(each(regression, series))
        inner[:3, series] = np.transpose([row.garch for row in rows])
        return np.concatenate([row.coefficients for row in rows]), np.ones(0), inner
    garp, lam = garps.fit(z, fit_variances(*garps.fit(z)))
    fit_variances(garp, lam)
    return garp, lam, inner


def inside(garch: Floats, variance: Floats) -> dict[str, Floats]:
    """Starting values near estimates (3, series), but off the bounds, where a search sticks."""
    omega, alpha, beta = np.maximum(garch, [1e-4 * variance, *np.full((2, len(variance)), 1e-3)])
    shrink = np.minimum(0.9995 / (alpha + beta), 1)
    return {"omega": omega, "alpha": alpha * shrink, "beta": beta * shrink}
