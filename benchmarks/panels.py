"""The data sets that the factor SV benchmarks run on."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

import covzoo as cz


def simulated(seed, assets=20, factors=4, days=2000, tails_and_jumps=False):
    """A panel after section 4.4 of Chib, Nardari and Shephard (2006), and its leaders."""
    rng = np.random.default_rng(seed)
    count = assets + factors
    B = np.tril(rng.normal(0.9, 1, (assets, factors)), -1) + np.eye(assets, factors)
    mu, phi = rng.normal(-9, 1, count), rng.uniform(0.9, 0.98, count)
    sigma = rng.uniform(0.1, 0.35, count)
    h = np.empty((days, count))
    h[0] = rng.normal(mu, sigma / np.sqrt(1 - phi**2))
    for t in range(1, days):
        h[t] = rng.normal(mu + phi * (h[t - 1] - mu), sigma)
    shocks = np.exp(h / 2) * rng.standard_normal(h.shape)
    if tails_and_jumps:
        nu, own = rng.choice([5, 8, 11, 14, 17, 20, 30, 60], assets), shocks[:, :assets]
        kappa, delta = rng.beta(2, 100, assets), rng.lognormal(-3.07, np.sqrt(0.148), assets)
        own /= np.sqrt(rng.gamma(nu / 2, 2 / nu, own.shape))
        own += (rng.random(own.shape) < kappa) * np.expm1(
            rng.normal(-(delta**2) / 2, delta, own.shape)
        )
    returns = pd.DataFrame(shocks[:, :assets] + shocks[:, assets:] @ B.T).add_prefix("y")
    return returns, list(returns.columns[:factors])


def stocks():
    """Daily log returns of 471 US stocks, from stocks-471-prices.csv.gz in the data folder."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    file = Path(os.environ.get("COVZOO_DATA", folder), "stocks-471-prices.csv.gz")
    return np.log(pd.read_csv(file, index_col=0, parse_dates=True)).diff()[1:]


def fx10():
    """Ten currencies over the 2,000 days to the end of 2014, less their means, and two leaders."""
    returns = cz.datasets.fx(end="2014").tail(2000)
    return returns - returns.mean(), ["EUR", "AUD"]


def fx16():
    """Six more currencies over the same days, and three leaders."""
    names = [*fx10()[0].columns, "CZK", "HUF", "PLN", "KRW", "TRY", "ZAR"]
    returns = cz.datasets.fx(names, end="2014").tail(2000)
    return returns - returns.mean(), ["EUR", "AUD", "PLN"]
