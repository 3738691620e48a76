"""The approximate filter against a bootstrap particle filter, and its densities' integral."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import covzoo as cz
from covzoo.models.dynamic_factor_sv.filter import DynamicFilter
from covzoo.models.dynamic_factor_sv.model import autoregression
from support.dynamic_factor_sv import market, unit_t
from support.factor_sv import quick_fit

PATHS = ("h", "z", "common", "daily", "drift")


class OtherWords(cz.DynamicFactorSV):
    """The built-in model, with a wider law and a lower level that undo each other."""

    def log_variance(self, mu, phi, sigma):
        return super().log_variance(mu, phi, sigma)[:-1].inc(-np.log(4))

    def observation(self, location, sd, nu):
        return super().observation(location, 2 * sd, nu)


class Added(cz.DynamicFactorSV):
    """The built-in model again, if ``sigma`` is next to nothing: an added path takes its place."""

    def log_variance(self, mu, phi, sigma):
        law = pt.zeros(()), pt.as_tensor(0.95), pt.as_tensor(0.12)
        x = autoregression("x", *law, dims=("asset", "time"))
        return super().log_variance(mu, phi, sigma)[:-1].inc(x)


def known(assets, days, model=cz.DynamicFactorSV):
    """A fit whose parameters are fixed at the truth."""
    returns, truth = market(assets, days, block=1)
    returns.iloc[20:25, 0] = np.nan
    priors = {n: x for n, x in truth.items() if n not in PATHS}
    spec = model(1, priors=priors | ({"sigma": 1e-3} if model is Added else {}))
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


@pytest.fixture(scope="module")
def particles():
    (fit, y, truth), new = known(3, 100), market(3, 101, seed=1)[0][-1:]
    scale = fit.record.data["scale"].to_numpy()
    return new, *bootstrap(np.r_[y, new], truth, scale, 150_000, np.random.default_rng(0))


@pytest.mark.parametrize("model", [cz.DynamicFactorSV, OtherWords, Added])
def test_against_a_particle_filter(model, particles):
    fit, (new, exact, covariance) = known(3, 100, model)[0], particles
    gaps = np.r_[fit.log_predictive(), fit.log_predictive(new)] - exact
    assert abs(gaps.mean()) < 0.02 and gaps.std() < 0.08
    forecast = fit.update(new).forecast(draws=40_000, random_seed=0)
    np.testing.assert_allclose(forecast.covariance[0], covariance, 0.1)
    np.testing.assert_allclose(np.cov(forecast.draws[:, 0].T), forecast.covariance[0], 0.06)


class Skewed(cz.DynamicFactorSV):
    def observation(self, location, sd, nu):
        return pm.AsymmetricLaplace.dist(1.2, location, 1.3 / sd)


@pytest.mark.parametrize("model", [cz.DynamicFactorSV, Skewed])
def test_a_density_integrates_to_one(model):
    running, rng = DynamicFilter(known(2, 30, model)[0].record), np.random.default_rng(0)
    cloud, law = running.after_fit(), stats.multivariate_t([0, 0], [[1, 0.6], [0.6, 1.5]], df=3)
    points = law.rvs(600, random_state=rng)
    ratios = np.exp([running.step(cloud, y, rng)[0] for y in points] - law.logpdf(points))
    error = ratios.std() / np.sqrt(len(ratios))
    assert error < 0.025 and ratios.mean() == pytest.approx(1, abs=3.5 * error)
