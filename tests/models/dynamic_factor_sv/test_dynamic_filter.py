"""The approximate filter against a bootstrap particle filter, and its densities' integral."""

import numpy as np
import pytest
from scipy import stats

import covzoo as cz
from covzoo.models.dynamic_factor_sv.filter import DynamicFilter
from support.dynamic_factor_sv import market, unit_t
from support.factor_sv import quick_fit

PATHS = ("h", "z", "common", "daily", "drift")


def known(assets, days):
    """A fit whose parameters are fixed at the truth."""
    returns, truth = market(assets, days, block=1)
    returns.iloc[20:25, 0] = np.nan
    spec = cz.DynamicFactorSV(1, priors={n: x for n, x in truth.items() if n not in PATHS})
    return quick_fit(spec, returns, draws=16, tune=2, chains=1), returns.to_numpy(), truth


def bootstrap(y, d, scale, count, rng):
    """Each day's log density, and the covariance of the day after the last."""
    n, rho, sd = y.shape[1], np.exp(-1 / 500), d["drift_size"] * scale
    mu, nu = np.r_[d["mu"], 0, 0], d["nu"]
    phi, sigma = (np.r_[d[x], d[f"factor_{x}"], d[f"common_{x}"]] for x in ("phi", "sigma"))
    spread = np.hypot(sigma, np.r_[np.zeros(n), d["gamma"], 0]) / np.sqrt(1 - phi**2)
    h, drift, densities = rng.normal(mu, spread, (count, n + 2)), rng.normal(size=(count, n)), []
    for day in y:
        v = np.exp((h[:, :-1] + rng.normal(h[:, -1:], d["daily_sd"])) / 2)
        z = unit_t(rng, d["factor_nu"], (count, 1))
        location, own = (d["B"].T + sd * drift) * v[:, n:] * z, v[:, :n] * np.sqrt(1 - 2 / nu)
        cells = (
            stats.t.pdf(0, nu) / own * (1 + ((day - location) / own) ** 2 / nu) ** (-(nu + 1) / 2)
        )
        weights = np.nanprod(cells, axis=1)
        densities.append(np.log(weights.mean()))
        kept = np.searchsorted(weights.cumsum() / weights.sum(), (np.arange(count) + 0.5) / count)
        h = rng.normal(mu + phi * (h[kept] - mu), sigma)
        h[:, n] += d["gamma"] * z[kept, 0]
        drift = rng.normal(rho * drift[kept], np.sqrt(1 - rho**2))
    variances = np.exp(h[:, :-1] + h[:, -1:] + d["daily_sd"] ** 2 / 2)
    scaled = (d["B"].T + sd * drift) * np.sqrt(variances[:, n:])
    return np.array(densities), scaled.T @ scaled / count + np.diag(variances[:, :n].mean(axis=0))


def test_against_a_particle_filter():
    fit, y, truth = known(3, 100)
    new = market(3, 101, seed=1)[0][-1:]
    scale = fit.record.data["scale"].to_numpy()
    exact, covariance = bootstrap(np.r_[y, new], truth, scale, 150_000, np.random.default_rng(0))
    gaps = np.r_[fit.log_predictive(), fit.log_predictive(new)] - exact
    assert abs(gaps.mean()) < 0.02 and gaps.std() < 0.08
    np.testing.assert_allclose(fit.update(new).forecast(draws=10).covariance[0], covariance, 0.1)


def test_a_density_integrates_to_one():
    running, rng = DynamicFilter(known(2, 30)[0].record), np.random.default_rng(0)
    cloud, law = running.after_fit(), stats.multivariate_t([0, 0], [[1, 0.6], [0.6, 1.5]], df=3)
    points = law.rvs(600, random_state=rng)
    ratios = np.exp([running.step(cloud, y, rng)[0] for y in points] - law.logpdf(points))
    error = ratios.std() / np.sqrt(len(ratios))
    assert error < 0.025 and ratios.mean() == pytest.approx(1, abs=3.5 * error)
