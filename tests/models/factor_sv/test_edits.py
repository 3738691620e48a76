"""What happens when a user edits the model."""

import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import covzoo as cz
from support.factor_sv import quick_fit, simulate

FAST = ["start", "conditional loadings", "loadings", "marginal volatility", "volatility"]
RETURNS, _ = simulate()


def plan(spec, model=None):
    """The name of each step, and the variables of those that are PyMC's own."""
    steps = spec.steps(spec.build(RETURNS) if model is None else model)
    ours = [step.name for step in steps if hasattr(step, "moves")]
    theirs = {v.name for step in steps if not hasattr(step, "moves") for v in step.vars}
    return ours, theirs


@pytest.fixture(autouse=True)
def no_unexpected_warnings():
    with warnings.catch_warnings(action="error", category=cz.CovzooWarning):
        yield


@pytest.fixture
def uncompiled():
    """Where NUTS is only built, and not run."""
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def test_another_prior_keeps_the_fast_steps_and_moves_the_posterior():
    priors = {"sigma": pm.Uniform.dist(0.6, 0.7), "B": pm.Normal.dist(-2, 0.001), "phi": 0.5}
    spec = cz.FactorSV(1, priors=priors)
    assert plan(spec) == (FAST, set())
    posterior = quick_fit(spec, RETURNS).idata["posterior"]
    assert 0.6 < posterior["sigma"].min() < posterior["sigma"].max() < 0.7
    assert (posterior["phi"] == 0.5).all()
    np.testing.assert_allclose(
        np.sort(posterior["B"].mean(("chain", "draw"))[:, 0]), [-2, -2, 1], 0.01
    )


def test_hyperpriors_and_potentials_keep_the_fast_steps():
    def pooled(name, dims):
        return pm.LogNormal(name, pm.Normal("typical", -1.5, 1), 0.05, dims=dims)

    spec = cz.FactorSV(1, priors={"sigma": pooled})
    with spec.build(RETURNS) as model:
        pm.Potential("near", -0.5 * ((model["mu"][0] - model["mu"][1] - 1) / 0.1) ** 2)
        pm.Potential("short", -0.5 * (((model["phi"] - 0.6) / 0.02) ** 2).sum())
    fit = quick_fit(spec, RETURNS, model=model, draws=200, tune=300)
    posterior, stats = fit.idata["posterior"], fit.idata["sample_stats"]
    assert {"accept_loadings", "accept_volatility", "accept_joint_priors"} <= set(stats)
    assert abs(np.log(posterior["sigma"]) - posterior["typical"]).mean() < 0.06
    assert (posterior["mu"][..., 0] - posterior["mu"][..., 1]).mean() == pytest.approx(1, abs=0.15)
    assert posterior["phi"].mean() == pytest.approx(0.6, abs=0.03)
    assert fit.forecast(2, draws=100).draws.shape == (100, 2, 3)


def test_a_prior_that_ties_the_levels_stops_neither_volatility_step():
    def tied(name, dims):
        return pm.MvNormal(name, np.full(4, -9.5), 4 + 0.1 * np.eye(4), dims=dims)

    fit = quick_fit(cz.FactorSV(1, priors={"mu": tied}), RETURNS, draws=200, tune=200)
    stats, mu = fit.idata["sample_stats"], fit.record.draws("mu")
    assert stats["accept_volatility_walk"].mean() > 0.15
    assert np.abs(np.diff(mu, axis=0)).mean() > 0.2 * mu.std(axis=0).mean()


def test_a_regression_mean_keeps_the_fast_steps_on_the_residual():
    x, slopes = np.random.default_rng(1).normal(size=(len(RETURNS), 1)), [0.05, -0.03, 0.0]

    class Regression(cz.FactorSV):
        def mean_term(self, returns):
            return 0.01 * x * pm.Normal("slope", 0, 10, dims="asset")

    with pytest.warns(cz.CovzooWarning, match="Pass dated series as x="):
        fit = quick_fit(Regression(1), RETURNS + x * slopes, tune=300)
    assert {"accept_loadings", "accept_volatility", "accept_joint_mean"} <= set(
        fit.idata["sample_stats"]
    )
    estimate = 0.01 * fit.idata["posterior"]["slope"].mean(("chain", "draw"))
    np.testing.assert_allclose(estimate, slopes, atol=0.005)
    np.testing.assert_allclose(fit.volatility().mean("time"), RETURNS.std(), rtol=0.2)
    with pytest.warns(cz.CovzooWarning, match="less that term"):
        fit.forecast(1, draws=10)


def test_a_constant_mean_enters_the_forecast():
    class Drift(cz.FactorSV):
        def mean_term(self, returns):
            return np.array([0.02, 0.0, -0.02])

    fit = quick_fit(Drift(1), RETURNS + np.array([0.02, 0, -0.02]))
    np.testing.assert_allclose(fit.forecast(1).draws.mean("draw")[0], [0.02, 0, -0.02], atol=1e-3)


class SecondOrder(cz.FactorSV):
    def log_variance(self, mu, phi, sigma):
        rho = pt.stack([mu * (1 - phi), 0.5 * phi, 0.5 * phi], axis=-1)
        start = pm.Normal.dist(mu[:, None], 0.5, shape=(4, 2))
        options = {"constant": True, "ar_order": 2, "dims": ("process", "time")}
        return pm.AR("h", rho=rho, sigma=sigma, init_dist=start, **options)


class LaplaceErrors(cz.FactorSV):
    def observation(self, location, sd):
        return pm.Laplace.dist(location, sd)


def test_a_saved_edit_has_its_covariances_without_its_class_and_forecasts_with_it(tmp_path):
    fit = quick_fit(SecondOrder(1), RETURNS[:30], draws=10, tune=10)
    fit.save(tmp_path / "fit.nc")
    bare, whole = (cz.load(tmp_path / "fit.nc", spec=spec) for spec in (None, fit.spec))
    np.testing.assert_array_equal(bare.covariance([0.5]), fit.covariance([0.5]))
    np.testing.assert_array_equal(whole.forecast(2).draws, fit.forecast(2).draws)
    with pytest.raises(cz.CovzooError, match=r"cz.load\(path, spec="):
        bare.forecast(1)


class VolatilityInMean(cz.FactorSV):
    """At the starting point it is the built-in model."""

    def mean_term(self, returns):
        return pm.Normal("premium", 0, 1) * pt.exp(pm.modelcontext(None)["h"][:3].T / 2)


@pytest.mark.parametrize("cls", [SecondOrder, LaplaceErrors, VolatilityInMean])
def test_other_laws_go_to_the_joint_move(cls):
    assert plan(cls(1)) == (["start", "joint move"], set())


def test_a_term_that_joins_days_goes_to_nuts(uncompiled):
    spec = cz.FactorSV(1)
    with spec.build(RETURNS) as model:
        pm.Potential("smooth", -pt.diff(model["h"]).var())
    with pytest.warns(cz.CovzooWarning, match="'smooth' adds a term in 'h'"):
        assert plan(spec, model)[0] == FAST[:3]


def test_a_noncentred_prior_is_drawn_in_its_centred_form():
    def noncentred(name, dims):
        return -9 + 2 * pm.Normal("z", 0, 1, dims=dims)

    fits = [
        quick_fit(cz.FactorSV(1, priors={"mu": prior}), RETURNS, draws=20, tune=20)
        for prior in (noncentred, pm.Normal.dist(-9, 2))
    ]
    assert set(fits[0].idata["sample_stats"]) == set(fits[1].idata["sample_stats"])
    np.testing.assert_allclose(fits[0].record.draws("mu"), 2 * fits[0].record.draws("z") - 9)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"sgima": 1.0}, "no parameter 'sgima'"),
        ({"nu": 5}, "no parameter 'nu'"),
        ({"sigma": pm.HalfNormal}, "must be a distribution"),
        ({"sigma": [0.1, 0.2]}, r"shape \(4,\)"),
        ({"sigma": pm.HalfNormal.dist([1, 2])}, r"shape \(4,\)"),
        ({"sigma": pm.HalfNormal.dist(pm.HalfNormal.dist(1))}, "give a function"),
        ({"phi": 1.0}, "phi"),
        ({"sigma": -0.2}, "sigma"),
        ("papers", 'must be "paper"'),
    ],
)
def test_bad_priors_are_refused(priors, message):
    with pytest.raises(cz.CovzooError, match=message):
        cz.FactorSV(1, priors=priors).build(RETURNS)


def test_a_model_of_other_data_is_refused():
    spec = cz.FactorSV(1)
    with pytest.raises(cz.CovzooError, match="other data"):
        spec.fit(RETURNS, model=spec.build(2 * RETURNS))
