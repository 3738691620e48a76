"""The filters of the latent Wishart models and the time-varying correlations."""

import numpy as np
import pymc as pm
import pytest

import covzoo as cz
from support.brute_force import log_mean
from support.factor_sv import quick_fit, simulate

RETURNS = simulate(4, days=40)[0]
OLD, NEW = RETURNS[:34], RETURNS[34:]
A = np.array([[1.5, -0.5, 0.1], [-0.5, 1.3, -0.3], [0.1, -0.3, 1.0]])
WISHART = {"A": A, "d": 0.6, "nu": 12.0}
DRIFT = {
    "rho": pm.Uniform.dist(0.499, 0.501),
    "phi": 0.8,
    "sigma": 0.7,
    "omega": 2e-5,
    "alpha": 0.1,
    "beta": 0.8,
}
SPECS = {
    "philipov-glickman": cz.LatentWishart("philipov-glickman", priors=WISHART),
    "asai-mcaleer": cz.LatentWishart("asai-mcaleer", priors=WISHART),
    "drift": cz.StructuredCorrelation("exchangeable", dynamic=True, priors=DRIFT),
}


@pytest.fixture(scope="module", params=SPECS)
def fit(request):
    return quick_fit(SPECS[request.param], OLD, draws=20, tune=10)


def power(matrices, exponent):
    values, vectors = np.linalg.eigh(matrices)
    return vectors * values[..., None, :] ** exponent @ vectors.mT


def wishart_covariances(fit, count, rng):
    X, scale = fit.record.data["first"].to_numpy(), fit.record.data["scale"].to_numpy()
    while True:
        if fit.spec.form == "philipov-glickman":
            S = power(A, 0.5) @ power(X, 0.6) @ power(A, 0.5)
        else:
            S = power(X, 0.3) @ A @ power(X, 0.3)
        root = np.linalg.cholesky(S / 12) @ rng.standard_normal((count, 3, 12))
        X = root @ root.mT
        yield np.linalg.inv(X) * np.outer(scale, scale)


def drift_covariances(fit, count, rng):
    h, drift = fit.record.data["variance"].to_numpy(), rng.normal(0, 0.7 / 0.6, (count, 1, 1))
    for y in OLD.to_numpy():
        rho = -0.5 + 1.5 / (1 + np.exp(-drift) / 2)
        yield (rho + (1 - rho) * np.eye(3)) * np.sqrt(np.outer(h, h))
        h, drift = 2e-5 + 0.1 * y**2 + 0.8 * h, rng.normal(0.8 * drift, 0.7)


def test_the_first_days_match_brute_force(fit):
    simulated = wishart_covariances if "d" in fit.spec.priors else drift_covariances
    total, found = 0.0, fit.log_predictive(particles=4000).cumsum().to_numpy()
    covariances = simulated(fit, 30_000, np.random.default_rng(0))
    for y, covariance, value in zip(OLD.to_numpy()[:5], covariances, found, strict=False):
        square = np.linalg.solve(covariance, y[:, None])[..., 0] @ y
        total = total - (np.linalg.slogdet(2 * np.pi * covariance)[1] + square) / 2
        truth, error = log_mean(total)
        # The filter has fewer particles, but it resamples.
        assert abs(value - truth) < 4 * error * np.sqrt(1 + 30_000 / 4000)
        assert error < 0.02


def test_updates_chain_save_and_never_look_ahead(fit, tmp_path):
    whole, changed = fit.log_predictive(NEW), NEW.copy()
    changed.iloc[3:] *= 3
    np.testing.assert_array_equal(fit.log_predictive(changed)[:3], whole[:3])
    fit.update(NEW[:1]).update(NEW[1:3]).save(tmp_path / "fit.nc")
    loaded = cz.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(loaded.log_predictive(NEW[3:]), whole[3:], rtol=1e-9)
    last = loaded.update(NEW[3:])
    np.testing.assert_allclose(last.covariance(), fit.update(NEW).covariance(), rtol=1e-5)
    np.testing.assert_allclose(last.covariance()[:34], fit.covariance(), rtol=1e-9)
    assert last.correlation([0.1, 0.9]).shape == (2, 40, 3, 3)


def test_forecasts_follow_the_new_days(fit):
    def correlation(pattern):
        days = NEW * 0 + np.outer([1, -1] * 3, pattern) * 0.02
        covariance = fit.update(days).forecast(1, draws=500).covariance[0].to_numpy()
        return covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])

    assert correlation([1, 0.9, 1.1]) > correlation([1, -1, 0.1]) + 0.1


def test_the_marginal_likelihood_is_refused(fit):
    with pytest.raises(cz.CovzooError, match=r"latent path.*lfo"):
        cz.marginal_likelihood(fit)
