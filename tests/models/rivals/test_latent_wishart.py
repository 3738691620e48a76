import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.linalg import fractional_matrix_power as power

import covzoo as cz
from covzoo.models.rivals.latent_wishart.law import (
    PrecisionPath,
    StandardisedGamma,
    bartlett,
    latent_wishart_logp,
)
from support.geweke import failures
from support.rivals import S, joint_scores, returns

FORMS = ("philipov-glickman", "asai-mcaleer")
A, D, NU = np.array([[1.2, 0.2, 0], [0.2, 0.9, -0.1], [0, -0.1, 1.0]]), 0.7, 12.0
SHORT = {"chains": 1, "progressbar": False, "random_seed": 1}
both_forms = pytest.mark.parametrize("outside", [True, False])


def mean_after(X, outside):
    if outside:
        return power(A, 0.5) @ power(X, D) @ power(A, 0.5)
    return power(X, D / 2) @ A @ power(X, D / 2)


@both_forms
def test_each_precision_is_wishart_around_the_papers_mean(outside):
    rng = np.random.default_rng(0)
    path = PrecisionPath(*bartlett(rng, NU, 500, 3), A, D, NU, S, outside)
    X = np.r_[[S], path.F @ path.F.mT]
    roots = path.covariance_roots()
    np.testing.assert_allclose(roots @ roots.mT, np.linalg.inv(X[1:]), atol=1e-9)
    means = np.array([mean_after(x, outside) for x in X[:-1]])
    np.testing.assert_allclose(path.M @ path.M.mT, means, atol=1e-9)
    for w in ([1, 0, 0], [0, 0, 1], [1, -2, 1]):
        assert (
            stats.kstest(NU * (X[1:] @ w @ w) / (means @ w @ w), stats.chi2(NU).cdf).pvalue > 1e-3
        )


@both_forms
def test_the_density_is_normal_and_its_gradient_exact(outside):
    rng, scale = np.random.default_rng(1), np.array([0.5, 1.0, 3.0])
    inputs = [rng.standard_normal((40, 3)), *bartlett(rng, NU, 40, 3), A, D, NU, S, outside, scale]
    logp, *gradients = latent_wishart_logp(*inputs)
    F = PrecisionPath(*inputs[1:-1]).F
    pairs = zip(inputs[0], np.linalg.inv(F @ F.mT) * np.outer(scale, scale), strict=True)
    assert logp == pytest.approx(sum(stats.multivariate_normal.logpdf(y, cov=H) for y, H in pairs))
    for i, gradient in enumerate(gradients):
        step = 1e-6 * rng.standard_normal(np.shape(gradient))
        step = step + step.T if i == 3 else step
        above, below = (
            latent_wishart_logp(*inputs[:i], inputs[i] + side * step, *inputs[i + 1 :])[0]
            for side in (1, -1)
        )
        assert np.sum(gradient * step) == pytest.approx((above - below) / 2, rel=1e-5), i


def scores(form, monkeypatch, chains):
    spec, names = cz.LatentWishart(form), ("d", "nu", "level")
    return joint_scores(spec, returns(20), names, monkeypatch, chains=chains, length=2, tune=20)


def test_the_sampler_keeps_the_joint_distribution(monkeypatch):
    assert not failures(scores(FORMS[0], monkeypatch, 50))


def test_the_joint_distribution_shows_a_wrong_jacobian(monkeypatch):
    def wrong(self, value, *inputs):
        return value / pt.sqrt(inputs[-2])

    monkeypatch.setattr(StandardisedGamma, "log_jac_det", wrong)
    assert failures(scores(FORMS[0], monkeypatch, 25))


@pytest.mark.filterwarnings("ignore::covzoo.ConvergenceWarning")
def test_a_saved_fit_forecasts_from_each_draws_last_precision(tmp_path):
    y = returns(40)
    spec = cz.LatentWishart(FORMS[1], priors={"A": A, "d": D, "nu": NU})
    spec.fit(y, draws=5, tune=10, **SHORT).save(tmp_path / "fit.nc")
    fit = cz.load(tmp_path / "fit.nc")
    units = np.outer(*[np.sqrt((y**2).mean())] * 2)
    last = fit.record.draws("precision", "state")
    np.testing.assert_allclose(fit.covariance()[-1], np.linalg.inv(last).mean(0) * units, rtol=1e-4)
    wanted = np.mean([np.linalg.inv(mean_after(X, False)) for X in last], 0) * NU / (NU - 4)
    forecast = fit.forecast(1, draws=5000)
    np.testing.assert_allclose(forecast.covariance[0] / units, wanted, atol=0.04 * wanted.max())
    drawn = np.cov(forecast.draws[:, 0].T) / units
    np.testing.assert_allclose(drawn, wanted, atol=0.1 * wanted.max())


@pytest.mark.calibration
@pytest.mark.parametrize("form", FORMS)
def test_both_forms_keep_the_joint_distribution(form, monkeypatch):
    assert not failures(scores(form, monkeypatch, 150))


@pytest.mark.calibration
@pytest.mark.filterwarnings("ignore::covzoo.ConvergenceWarning")
@pytest.mark.parametrize("form", FORMS)
def test_the_posterior_recovers_the_truth(form):
    template, truth = returns(600), {"A": 1.05 * np.eye(3), "d": 0.92, "nu": 40.0}
    y = pm.draw(cz.LatentWishart(form, priors=truth).build(template)["y"], random_seed=1)
    fit = cz.LatentWishart(form).fit(template * 0 + y, draws=200, tune=150, **SHORT)
    for name, widest in {"d": 0.06, "nu": 25}.items():
        draws = fit.record.draws(name)
        assert abs(draws.mean() - truth[name]) < 3 * draws.std() < 3 * widest
