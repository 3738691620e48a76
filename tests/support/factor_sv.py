"""Simulated factor SV data, in plain NumPy."""

import warnings

import numpy as np
import pandas as pd

import covzoo as cz


def simulate(seed=0, assets=3, factors=1, days=150, nu=None, kappa=None, delta=0.08):
    """Dated returns, and the truth behind them."""
    rng = np.random.default_rng(seed)
    count = assets + factors
    B = np.tril(rng.normal(0.9, 0.4, (assets, factors)), -1) + np.eye(assets, factors)
    mu = rng.normal(np.r_[np.full(assets, -10.0), np.full(factors, -9.0)], 0.4)
    phi, sigma = rng.uniform(0.92, 0.98, count), rng.uniform(0.12, 0.3, count)
    h = np.empty((days, count))
    h[0] = rng.normal(mu, sigma / np.sqrt(1 - phi**2))
    for t in range(1, days):
        h[t] = rng.normal(mu + phi * (h[t - 1] - mu), sigma)
    shocks = np.exp(h / 2) * rng.standard_normal(h.shape)
    own = shocks[:, :assets]
    if nu is not None:
        own = own / np.sqrt(rng.gamma(nu / 2, 2 / nu, own.shape))
    if kappa is not None:
        sizes = np.expm1(rng.normal(-(delta**2) / 2, delta, own.shape))
        own = own + (rng.random(own.shape) < kappa) * sizes
    returns = pd.DataFrame(
        own + shocks[:, assets:] @ B.T,
        pd.bdate_range("2020-01-01", periods=days),
        [chr(ord("A") + i) for i in range(assets)] if assets <= 26 else None,
    )
    return returns, {"B": B, "mu": mu, "phi": phi, "sigma": sigma, "h": h.T}


def quick_fit(spec, data, **options):
    """A fit that is too short to converge, without the warning that says so."""
    settings = {"draws": 100, "tune": 100, "chains": 1, "cores": 1, "random_seed": 1}
    with warnings.catch_warnings(action="ignore", category=cz.ConvergenceWarning):
        return spec.fit(data, progressbar=False, **settings | options)
