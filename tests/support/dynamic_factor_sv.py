"""Dynamic factor SV in plain NumPy, for holding the graph, the sampler and the filter against."""

import numpy as np
import pandas as pd


def autoregression(rng, phi, sigma, shape):
    x = rng.standard_normal(shape) * np.asarray(sigma)[..., None]
    x[..., 0] /= np.sqrt(1 - phi**2)
    for t in range(1, shape[-1]):
        x[..., t] += phi * x[..., t - 1]
    return x


def unit_t(rng, nu, shape):
    return rng.standard_t(nu, shape) * np.sqrt(1 - 2 / nu)


def prior_draw(rng, scale, k, days, block):
    """Of every free variable of the default model."""
    n, d = len(scale), {"mu_spread": rng.lognormal(np.log(0.8), 0.4)}
    for name, centre in {"mu": -1.2, "phi": 2.1, "sigma": -2.3, "nu": 1.8}.items():
        d[f"typical_{name}"] = rng.normal(centre, 0.7)
    d["mu"] = rng.normal(d["typical_mu"] + 2 * np.log(scale), d["mu_spread"])
    d["phi"] = np.tanh(rng.normal(d["typical_phi"], 0.4, n))
    d["sigma"] = rng.lognormal(d["typical_sigma"], 0.45, n)
    d["nu"] = 2 + rng.lognormal(d["typical_nu"], 0.45, n)
    d["factor_phi"], d["factor_sigma"] = (
        np.tanh(rng.normal(2.1, 0.5, k)),
        rng.lognormal(-2.3, 0.5, k),
    )
    d["factor_nu"], d["gamma"] = 2 + rng.lognormal(2.5, 0.7, k), rng.normal(0, 0.08, k)
    d["common_phi"], d["common_sigma"] = np.tanh(rng.normal(2.1, 0.5)), rng.lognormal(-2.3, 0.6)
    d["daily_sd"] = rng.lognormal(-1, 0.5)
    d["B_column"], d["B_local"] = 0.01 / rng.gamma(1, size=k), rng.gamma(1, size=(n, k))
    d["B"] = rng.normal(0, scale[:, None] * np.sqrt(d["B_column"] * d["B_local"]))
    d["drift_size"], d["drift_share"] = (
        rng.lognormal(np.log(0.03), 0.9, k),
        rng.lognormal(0, 0.5, n),
    )
    return with_paths(rng, d, days, block)


def with_paths(rng, d, days, block):
    (n, k), rho = d["B"].shape, np.exp(-block / 500)
    phi, sigma = np.r_[d["phi"], d["factor_phi"]], np.r_[d["sigma"], d["factor_sigma"]]
    h = autoregression(rng, phi, sigma, (n + k, days)) + np.r_[d["mu"], np.zeros(k)][:, None]
    paths = {
        "h": h,
        "z": unit_t(rng, d["factor_nu"][:, None], (k, days)),
        "common": autoregression(rng, d["common_phi"], d["common_sigma"], (days,)),
        "daily": rng.normal(0, d["daily_sd"], days),
        "drift": autoregression(rng, rho, np.sqrt(1 - rho**2), (k, n, -(-days // block))),
    }
    return {name: np.asarray(x) for name, x in (d | paths).items()}


def given_latent(d, scale, block):
    """The returns' location and standard deviation (time, asset)."""
    n, v, push = len(scale), d["h"] + d["common"] + d["daily"], 0.0
    for t in range(1, v.shape[1]):
        push = d["factor_phi"] * push + d["gamma"] * d["z"][:, t - 1]
        v[n:, t] += push
    sd = d["drift_size"][:, None] * d["drift_share"] * scale
    loadings = (d["B"].T[..., None] + sd[..., None] * d["drift"]).repeat(block, axis=2)
    f = np.exp(v[n:] / 2) * d["z"]
    return np.einsum("jit,jt->ti", loadings[..., : f.shape[1]], f), np.exp(v[:n].T / 2)


def returns_given(rng, d, scale, block):
    location, sd = given_latent(d, scale, block)
    return location + sd * unit_t(rng, d["nu"], sd.shape)


def market(assets=4, days=300, seed=0, block=20):
    """Dated returns with one strong factor, and the truth."""
    rng, ones = np.random.default_rng(seed), np.ones(assets)
    d = {"mu": -1.0 * ones, "phi": 0.95 * ones, "sigma": 0.12 * ones, "nu": 7 * ones}
    d |= {"factor_phi": [0.95], "factor_sigma": [0.15], "factor_nu": [10.0], "gamma": [-0.1]}
    d |= {"common_phi": 0.95, "common_sigma": 0.15, "daily_sd": 0.3, "drift_size": [0.15]}
    d |= {"B": np.linspace(0.6, 1.1, assets)[:, None], "drift_share": ones}
    d = with_paths(rng, {name: np.asarray(x) for name, x in d.items()}, days, block)
    index = pd.bdate_range("2020-01-01", periods=days)
    return pd.DataFrame(returns_given(rng, d, ones, block), index).add_prefix("s"), d
