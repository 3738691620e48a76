"""Maximum likelihood for regressions with GARCH(1,1) errors."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import minimize
from scipy.signal import lfilter
from scipy.special import expit, logit

from covzoo.kernels.compiled import Floats
from covzoo.kernels.garch import garch_logp, garch_variances, series_logp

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


def inside(garch: Floats, variance: Floats) -> dict[str, Floats]:
    """Starting values near estimates (3, series), but off the bounds, where a search sticks."""
    omega, alpha, beta = np.maximum(garch, [1e-4 * variance, *np.full((2, len(variance)), 1e-3)])
    shrink = np.minimum(0.9995 / (alpha + beta), 1)
    return {"omega": omega, "alpha": alpha * shrink, "beta": beta * shrink}
