"""Fitted values, predictive densities and forecasts from sets of Wishart-RCOV parameters.

Each costs O(K k^3) for a set of parameters and a day.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import logsumexp

from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.wishart_rcov.density import (
    distances,
    log_det,
    matrix_log_density,
    returns_log_density,
)
from covzoo.kernels.wishart_rcov.history import History
from covzoo.kernels.wishart_rcov.paths import Parameters, simulate_paths


def fitted_means(history: History, parameters: Parameters) -> Iterator[Floats]:
    """For each draw, every modelled day's mean given the days before: (day, k, k)."""
    for d, window, _, A in zip(*parameters, strict=True):
        roots = history.mean_roots(d, window, np.linalg.cholesky(A))
        yield roots @ roots.mT.copy()


def log_predictive(history: History, parameters: Parameters) -> Floats:
    """Each modelled day's log density of its matrix, averaged over the draws."""
    size, densities = parameters.A.shape[1], []
    for d, window, nu, A in zip(*parameters, strict=True):
        log_dets = history.log_det_powers(d, window) + log_det(A)
        whitened = np.linalg.inv(np.linalg.cholesky(A)) @ history.whiten(d, window)
        squares = np.einsum("tij,tij->t", whitened, whitened)
        densities.append(matrix_log_density(squares, history.log_dets, log_dets, nu, size))
    return logsumexp(densities, axis=0) - np.log(len(densities))


def forecast(
    rng: np.random.Generator, past: Floats, parameters: Parameters, steps: int
) -> tuple[Floats, Floats]:
    """The mean matrix (step, k, k) and returns (path, step, k), with a path for each parameter set.

    The mean averages each path's conditional means, which are less noisy than its matrices. It
    is not finite from the step at which any path explodes.
    """
    total, returns = np.zeros((steps, *past.shape[1:])), []
    with np.errstate(all="ignore"):
        for mean_roots, roots in simulate_paths(rng, past, parameters, steps):
            rows = mean_roots.transpose(1, 2, 0, 3).reshape(steps, past.shape[1], -1)
            total += rows @ rows.mT
            returns.append(np.einsum("psij,psj->psi", roots, rng.standard_normal(roots.shape[:3])))
    return total / len(parameters.nu), np.concatenate(returns)


def log_density_ahead(
    rng: np.random.Generator, past: Floats, parameters: Parameters, steps: Array, residuals: Floats
) -> Floats:
    """Log densities (path, i) of ``residuals`` (path, i, k) on the days ``steps``.

    Each is given the simulated matrices before that day; the day's own is integrated out.
    """
    with np.errstate(all="ignore"):
        pieces = simulate_paths(rng, past, parameters, int(steps[-1]))
        roots = np.concatenate([mean_roots[:, steps - 1] for mean_roots, _ in pieces])
        size, nu = past.shape[1], np.repeat(parameters.nu, len(steps))
        means = (roots @ roots.mT).reshape(-1, size, size)
        squares, log_dets, sizes = distances(means, residuals.reshape(-1, size))
        return returns_log_density(squares, log_dets, nu, sizes).reshape(-1, len(steps))
