"""Wishart-RCOV written as the paper prints it, one day at a time, and data to try it on."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

BANKS = Path(__file__).parents[3] / "shared" / "data" / "rcov-spy-banks.csv"


def power(matrix, exponent):
    strengths, axes = np.linalg.eigh(matrix)
    return axes * strengths**exponent @ axes.T


def multiplier(past, d, window):
    """B of equation 24, for the day after `past`."""
    product = np.eye(past.shape[1])
    for exponent, length in zip(d, window, strict=True):
        product = power(past[-length:].mean(axis=0), exponent / 2) @ product
    return product


def mean(past, d, window, A):
    B = multiplier(past, d, window)
    return B @ A @ B.T


def log_densities(matrices, given, d, window, nu, A):
    days = range(given, len(matrices))
    scales = [mean(matrices[:t], d, window, A) / nu for t in days]
    pairs = zip(matrices[given:], scales, strict=True)
    return np.array([stats.wishart.logpdf(x, nu, scale) for x, scale in pairs])


def simulate(rng, initial, days, d, window, nu, A):
    path = np.concatenate([initial, np.empty((days, *A.shape))])
    for t in range(len(initial), len(path)):
        path[t] = stats.wishart.rvs(nu, mean(path[:t], d, window, A) / nu, random_state=rng)
    return path


def any_matrices(count, size, seed=0):
    """Positive definite, with variances that differ between assets and days."""
    rng = np.random.default_rng(seed)
    roots = rng.standard_normal((count, size, size + 4)) * np.geomspace(0.5, 2, size)[:, None]
    return roots @ roots.mT * rng.lognormal(-2, 0.5, (count, 1, 1))


def banks():
    """SPY and five banks, in squared percent."""
    if not BANKS.exists():
        pytest.skip("The bank data are not distributed with covzoo.")
    rows = np.loadtxt(BANKS, delimiter=",", skiprows=1) * 1e4
    matrices, (i, j) = np.empty((len(rows), 6, 6)), np.triu_indices(6)
    matrices[:, i, j] = matrices[:, j, i] = rows
    return matrices
