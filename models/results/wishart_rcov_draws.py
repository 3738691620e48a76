"""Fitted values, predictive densities and simulations from sets of Wishart-RCOV parameters."""

from collections.abc import Iterator

import numpy as np
from scipy.special import logsumexp

from covzoo.data.errors import CovzooError
from covzoo.data.rcov import positive_definite
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.wishart_density import log_det, matrix_log_density, returns_log_density
from covzoo.kernels.wishart_history import History
from covzoo.kernels.wishart_paths import Parameters, simulate_paths
from covzoo.models.core.fit import Fit

_BURN_IN = 500


def spread_over(fit: Fit, count: int, *, repeat: bool = False) -> Array:
    """Indices of ``count`` draws, evenly over the chains; of all, if that is fewer."""
    total = len(fit._draws("nu"))
    count = count if repeat else min(count, total)
    return np.arange(count) * total // count


def posterior_parameters(fit: Fit, chosen: Array) -> Parameters:
    """The chosen draws."""
    d, window, nu, A = (fit._draws(name)[chosen] for name in Parameters._fields)
    return Parameters(d.astype(float), window.astype(int), nu.astype(float), A.astype(float))


def fitted_means(history: History, parameters: Parameters) -> Iterator[Floats]:
    """For each draw, every modelled day's mean given the days before: (day, k, k)."""
    for d, window, _, A in zip(*parameters, strict=True):
        roots = history.mean_roots(d, window, np.linalg.cholesky(A))
        yield roots @ roots.mT.copy()


def log_predictive(history: History, parameters: Parameters, residuals: Floats | None) -> Floats:
    """Each modelled day's log density, averaged over the draws.

    It is that of the matrices, or of the returns if their ``residuals`` (draw, day, k) are given.
    """
    size, densities = parameters.A.shape[1], []
    for draw, (d, window, nu, A) in enumerate(zip(*parameters, strict=True)):
        log_dets = history.log_det_powers(d, window) + log_det(A)
        factors = None
        if residuals is not None:
            factors = np.zeros((history.days, size, size))
            factors[:, :, 0] = residuals[draw]
        whitened = np.linalg.inv(np.linalg.cholesky(A)) @ history.whiten(d, window, factors)
        squares = np.einsum("tij,tij->t", whitened, whitened)
        if residuals is None:
            densities.append(matrix_log_density(squares, history.log_dets, log_dets, nu, size))
        else:
            densities.append(returns_log_density(squares, log_dets, nu, size))
    return logsumexp(densities, axis=0) - np.log(len(densities))


def forecast(
    rng: np.random.Generator, past: Floats, parameters: Parameters, steps: int
) -> tuple[Floats, Floats]:
    """The mean matrix (step, k, k) and returns (path, step, k), with a path for each parameter set.

    The mean averages each path's conditional means, which are less noisy than its matrices.
    """
    total, returns = np.zeros((steps, *past.shape[1:])), []
    with np.errstate(all="ignore"):
        for mean_roots, roots in simulate_paths(rng, past, parameters, steps):
            rows = mean_roots.transpose(1, 2, 0, 3).reshape(steps, past.shape[1], -1)
            total += rows @ rows.mT
            returns.append(np.einsum("psij,psj->psi", roots, rng.standard_normal(roots.shape[:3])))
    if not (finite := np.isfinite(total).all(axis=(1, 2))).all():
        raise CovzooError(
            f"Some paths explode or become singular at step {finite.argmin() + 1}, as they do when "
            "d sums to about 1 or more. Forecast fewer steps, or keep the sum lower by a prior."
        )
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
        squares = np.square(np.linalg.solve(roots, residuals[..., None])).sum(axis=(2, 3))
        terms = zip(squares, 2 * np.linalg.slogdet(roots)[1], parameters.nu, strict=True)
        return np.array([returns_log_density(*each, past.shape[1]) for each in terms])


def simulate(
    rng: np.random.Generator, initial: Floats | None, parameters: Parameters, days: int
) -> tuple[Floats, Floats]:
    """One path of matrices and returns: after ``initial``, or else from the stationary law."""
    persistence, skipped = parameters.d.sum(), 0
    if initial is None:
        if persistence >= 1:
            raise CovzooError(
                f"d sums to {persistence:g}, so there is no stationary law to start from. "
                "Keep the sum below 1, or give initial= matrices."
            )
        # The matrix that is its own conditional mean.
        strengths, axes = np.linalg.eigh(parameters.A[0])
        with np.errstate(all="ignore"):
            level = axes * strengths ** (1 / (1 - persistence)) @ axes.T
        initial = np.tile(level, (parameters.window.max(), 1, 1))
        skipped = _BURN_IN + 2 * len(initial)
    with np.errstate(all="ignore"):
        [(_, [roots])] = simulate_paths(rng, initial, parameters, skipped + days)
        roots = roots[skipped:]
        matrices = roots @ roots.mT
    if not (usable := positive_definite(matrices)).all():
        raise CovzooError(
            f"The path has exploded or become singular by day {usable.argmin() + 1}. Lower the sum "
            "of d, raise nu, or bring A nearer to a multiple of the identity."
        )
    return matrices, np.einsum("tij,tj->ti", roots, rng.standard_normal(roots.shape[:2]))
