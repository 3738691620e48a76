"""Maximum likelihood for regressions with GARCH(1,1) errors."""

from dataclasses import dataclass
from operator import itemgetter

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import OptimizeResult, minimize
from scipy.signal import lfilter
from scipy.special import expit, logit

from covzoo.kernels.compiled import Floats
from covzoo.kernels.garch import LOG_2PI, garch_logp, garch_variances

# Starting values. Weak GARCH has peaks at several persistences, so a search starts from the best
# alpha at each alpha + beta, unless that is this many nats below the best start of all.
_ALPHAS, _PERSISTENCES, _WORTH_A_SEARCH = (0.02, 0.06, 0.2), (0.5, 0.9, 0.99), 5.0
# About a standard error of the three coordinates, which the coefficients are whitened to match.
_UNIT = 0.2
_LIMIT = 16 / _UNIT


@dataclass(frozen=True)
class RowFit:
    """The coefficients, (omega, alpha, beta) and log likelihood of one regression."""

    coefficients: Floats
    garch: Floats
    logp: float


@dataclass(frozen=True)
class Regression:
    """``target`` (time,) on ``regressors`` (time, k), in the values (omega, alpha, beta, *k).

    ``first`` is the first day's variance. With ``backcast`` it is instead the variance and the
    squared error of the day before.
    """

    target: Floats
    regressors: Floats
    first: float
    backcast: bool = False

    def logp(self, values: Floats) -> tuple[float, Floats]:
        """The log likelihood and its gradient. Costs O(time x k)."""
        logp, d_e, *d_garch, d_first = garch_logp(*self._inputs(values))
        gradient = np.concatenate([*d_garch, -d_e[:, 0] @ self.regressors])
        if self.backcast:
            gradient[:3] += d_first * [1, self.first, self.first]
        return logp, gradient

    def log_densities(self, values: Floats) -> Floats:
        """Each day's term of the log likelihood."""
        e, *garch = self._inputs(values)
        h = garch_variances(e, *garch)[:-1]
        return -0.5 * (LOG_2PI + np.log(h) + e * e / h)[:, 0]

    def _inputs(self, values: Floats) -> tuple[Floats, ...]:
        omega, alpha, beta = values[:3, None]
        first = omega + (alpha + beta) * self.first if self.backcast else np.array([self.first])
        return (self.target - self.regressors @ values[3:])[:, None], omega, alpha, beta, first


def fit_row(
    target: Floats, regressors: Floats, first: float | None = None, backcast: bool = False
) -> RowFit:
    """Maximise the likelihood of a :class:`Regression`, within the stationary region.

    ``first`` is by default the mean square of the least squares residuals. Costs O(time x k^2)
    once, and O(time x k) for each of some forty steps.
    """
    days, size = regressors.shape
    gram = regressors.T @ regressors
    root = np.linalg.cholesky(gram * (1 + 1e-13 * np.eye(size)))
    whiten = solve_triangular(root, np.eye(size), lower=True).T
    basis = regressors @ whiten
    start = basis.T @ target
    errors = target - basis @ start
    sd = np.sqrt(np.mean(errors**2))
    model = Regression(errors / sd, basis, 1.0 if first is None else first / sd**2, backcast)

    def natural(vector: Floats) -> tuple[Floats, float, float]:
        p, s = expit(_UNIT * vector[1:3])  # The persistence, and alpha's share of it.
        return np.concatenate([[np.exp(_UNIT * vector[0]), p * s, p * (1 - s)], vector[3:]]), p, s

    def loss(vector: Floats) -> tuple[float, Floats]:
        values, p, s = natural(vector)
        logp, gradient = model.logp(values)
        d_omega, d_alpha, d_beta = gradient[:3] * _UNIT
        d_p, d_s = s * d_alpha + (1 - s) * d_beta, p * (d_alpha - d_beta)
        gradient[:3] = values[0] * d_omega, p * (1 - p) * d_p, s * (1 - s) * d_s
        return -logp, -gradient

    def best_start(p: float) -> tuple[float, Floats]:
        own = np.array([[np.log(1 - p), logit(p), logit(alpha / p)] for alpha in _ALPHAS]) / _UNIT
        return min(((loss(x)[0], x) for x in np.pad(own, ((0, 0), (0, size)))), key=itemgetter(0))

    def search(vector: Floats) -> OptimizeResult:
        bounds = [(-_LIMIT, _LIMIT)] * 3 + [(None, None)] * size
        options = {"ftol": 1e-12, "gtol": 1e-4, "maxcor": 20}
        return minimize(loss, vector, jac=True, method="L-BFGS-B", bounds=bounds, options=options)

    starts = [best_start(persistence) for persistence in _PERSISTENCES]
    limit = min(value for value, _ in starts) + _WORTH_A_SEARCH
    found = min((search(x) for value, x in starts if not value > limit), key=itemgetter("fun"))
    garch = natural(found.x)[0][:3] * [sd**2, 1, 1]
    return RowFit(whiten @ (start + sd * found.x[3:]), garch, -found.fun - days * np.log(sd))


def row_information(errors: Floats, regressors: Floats, garch: Floats) -> Floats:
    """Fisher's information in the coefficients, (k, k), at (omega, alpha, beta, first).

    The coefficients act on the variances too, through past errors. Costs O(time x k^2).
    """
    h = garch_variances(errors[:, None].copy(), *garch[:, None].copy())[:-1]
    direct = regressors / np.sqrt(h)
    slopes = lfilter([0, 2 * garch[1]], [1, -garch[2]], errors[:, None] * regressors, axis=0) / h
    return direct.T @ direct + slopes.T @ slopes / 2


def inside(garch: Floats, variance: Floats) -> dict[str, Floats]:
    """Starting values near estimates (3, series), but off the bounds, where a search sticks."""
    omega, alpha, beta = np.maximum(garch, [1e-4 * variance, *np.full((2, len(variance)), 1e-3)])
    shrink = np.minimum(0.9995 / (alpha + beta), 1)
    return {"omega": omega, "alpha": alpha * shrink, "beta": beta * shrink}
