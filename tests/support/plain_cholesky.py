"""Dellaportas and Pourahmadi's models as they print them: a day and an entry at a time."""

import numpy as np
import pytensor
from scipy.special import boxcox
from scipy.stats import multivariate_normal


def garp_matrix(structure, size, garp, lam=(1.0,), bands=None, powers=(1,), per_lag=False):
    """T in the model's order. Free GARPs are listed row by row."""
    T, free = np.eye(size), iter(garp)
    for i in range(2, size + 1):
        for j in range(max(i - (bands or size), 1), i):
            lag = i - j
            if structure in ("unstructured", "banded"):
                phi = next(free)
            elif structure == "polynomial":
                phi = sum(g * float(lag) ** k for g, k in zip(garp, (0, *powers), strict=True))
            elif structure == "tensor":
                phi = garp[i - 1] * garp[j - 1]
            elif structure == "box-cox":
                base, power = garp[(lag - 1) * per_lag], [*lam, 1.0][(lag - 1) * per_lag]
                phi = np.sign(base) * abs(base) ** (boxcox(i, power) - boxcox(j, power))
            else:
                phi = garp[lag - 1 if structure == "toeplitz" else 0]
            T[i - 1, j - 1] = -phi
    return T


def correlation_from_factors(T, level, decay):
    variances = np.r_[1.0, np.exp(level - decay * np.arange(2, len(T) + 1))]
    Q = np.linalg.inv(T.T @ np.diag(1 / variances) @ T)
    return Q / np.sqrt(np.outer(np.diag(Q), np.diag(Q)))


def cholesky_walk(T, inner, outer=(), *, x=None, noise=None):
    """Returns and their covariances: of the given `x`, or simulated from `noise`."""
    L, h = np.linalg.inv(T), np.array(inner[3], dtype=float)
    g = np.array(outer[3], dtype=float) if len(outer) else np.ones(len(T))
    returns, covariances = [], []
    for t in range(len(noise if x is None else x)):
        root = np.sqrt(g)[:, None] * L * np.sqrt(h)
        covariances.append(root @ root.T)
        returns.append(root @ noise[t] if x is None else x[t])
        h = inner[0] + inner[1] * (T @ (returns[-1] / np.sqrt(g))) ** 2 + inner[2] * h
        if len(outer):
            g = outer[0] + outer[1] * returns[-1] ** 2 + outer[2] * g
    return np.array(returns), np.array(covariances)


def correlated_walk(correlations, garch, *, x=None, noise=None):
    """The same for GARCH variances and one correlation matrix a day."""
    h, returns, covariances = np.array(garch[3], dtype=float), [], []
    for t, R in enumerate(correlations):
        covariances.append(R * np.sqrt(np.outer(h, h)))
        returns.append(np.linalg.cholesky(covariances[-1]) @ noise[t] if x is None else x[t])
        h = garch[0] + garch[1] * returns[-1] ** 2 + garch[2] * h
    return np.array(returns), np.array(covariances)


def log_densities(x, covariances):
    days = zip(x, covariances, strict=True)
    return np.array([multivariate_normal.logpdf(day, cov=covariance) for day, covariance in days])


def typical_garch(size):
    """(omega, alpha, beta, first), a little different for each asset."""
    step = np.linspace(0, 1, size)
    return np.array([0.05 + 0.05 * step, 0.12 - 0.04 * step, 0.8 + 0.05 * step, 1 + 0.2 * step])


def assert_gradients(kernel, arguments, count):
    """Hold a kernel's gradients in its first inputs against central differences."""
    rng, gradients = np.random.default_rng(0), kernel(*arguments)[1:]
    assert len(gradients) == count
    for k, gradient in enumerate(gradients):
        step = 1e-6 * rng.standard_normal(gradient.shape)
        above, below = (
            kernel(*arguments[:k], arguments[k] + side, *arguments[k + 1 :])[0]
            for side in (step, -step)
        )
        np.testing.assert_allclose((above - below) / 2, np.sum(gradient * step), rtol=1e-5)


def with_mutable_data(model):
    """Put the observed returns into a variable that a joint-distribution test can redraw."""
    data = pytensor.shared(np.array(model.rvs_to_values[model["y"]].data))
    model.rvs_to_values[model["y"]] = data
    return data
