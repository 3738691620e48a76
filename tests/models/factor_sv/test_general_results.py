"""The results that follow from an edited graph, against the built-in ones and plain NumPy."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import covzoo as cz
from covzoo.models.factor_sv import posterior
from support.factor_edits import OtherLaws, Restated, SecondOrderLeverage
from support.factor_sv import quick_fit, simulate

RETURNS, TRUTH = simulate(assets=3, days=140)
FIXED = {name: TRUTH[name] for name in ("mu", "phi", "sigma")}


@pytest.fixture(autouse=True)
def no_unexpected_warnings():
    with warnings.catch_warnings(action="error", category=cz.CovzooWarning):
        yield


@pytest.mark.parametrize("errors", [pytest.param("normal", marks=pytest.mark.calibration), "t"])
def test_the_built_in_model_as_an_edit_has_its_posterior_and_evidence(errors):
    priors = {"phi": pm.Beta.dist(40, 3), "mu": pm.Normal.dist(-9.7, 1)}
    specs = (cls(1, errors=errors, priors=priors) for cls in (cz.FactorSV, Restated))
    ours, theirs = fits = [
        quick_fit(spec, RETURNS, draws=600, tune=250, chains=3) for spec in specs
    ]
    assert [posterior.is_general(fit.record) for fit in fits] == [False, True]
    for name in ("B", "mu", "phi", "sigma"):
        a, b = (fit.record.draws(name) for fit in fits)
        assert (np.abs(a.mean(0) - b.mean(0)) <= 0.3 * a.std(0)).all()
    np.testing.assert_allclose(theirs.volatility(), ours.volatility(), rtol=0.06)
    first, second = (fit.forecast(5, draws=8000) for fit in fits)
    np.testing.assert_allclose(second.covariance, first.covariance, rtol=0.12)
    np.testing.assert_allclose(
        second.value_at_risk(level=0.05), first.value_at_risk(level=0.05), rtol=0.1
    )
    a, b = (cz.marginal_likelihood(fit, evaluations=300) for fit in fits)
    assert b.method == "tempering" and b.se < 0.5
    assert abs(a.log_value - b.log_value) < 4 * np.hypot(a.se, b.se)


def test_the_built_in_model_as_an_edit_has_its_densities_at_ten_series():
    returns, truth = simulate(assets=10, factors=2, days=200, nu=6)
    returns.iloc[150, 3], returns.iloc[160] = np.nan, np.nan
    free = truth["B"][np.tril_indices(10, -1, 2)]
    priors = {name: truth[name] for name in ("mu", "phi", "sigma")} | {"B": free, "nu": 6.0}
    specs = (
        cls(2, errors="t", leaders=["A", "B"], priors=priors) for cls in (cz.FactorSV, Restated)
    )
    fits = [quick_fit(spec, returns[:120], draws=10, tune=10) for spec in specs]
    ours, theirs = (fit.log_predictive(returns[120:]).to_numpy() for fit in fits)
    assert abs(np.nanmean(ours - theirs)) < 0.02 and np.nanmax(np.abs(ours - theirs)) < 0.4
    later = fits[1].update(returns[120:130]).log_predictive(returns[130:135])
    np.testing.assert_allclose(later, theirs[10:15])


def test_the_filter_of_leverage_and_weekdays_agrees_with_a_plain_one():
    y = RETURNS[["A"]]
    fit = quick_fit(SecondOrderLeverage(0), y[:100], draws=20, tune=20)
    at, rng, count = posterior.medians(fit.record), np.random.default_rng(0), 100_000
    (mu,), (phi,), (sigma,), (rho,) = (at[name] for name in ("mu", "phi", "sigma", "rho"))
    x, before, shock, expected = *rng.standard_normal((3, count)), []
    for day, value in y["A"].items():
        x, before = 0.7 * phi * x + 0.2 * phi * before + 2 * sigma * shock, x
        sd, shock = np.exp((mu + x + at["weekday"][day.weekday()]) / 2), rng.standard_normal(count)
        weights = stats.norm.pdf(value, rho * sd * shock, sd * np.sqrt(1 - rho**2))
        expected.append(np.log(weights.mean()))
        kept = np.searchsorted(weights.cumsum(), np.arange(count) / count * weights.sum())
        x, before, shock = x[kept], before[kept], shock[kept]
    np.testing.assert_allclose(
        fit.log_predictive(y[100:], particles=4000), expected[100:], atol=0.04
    )


def test_other_laws_give_their_own_moments_and_densities():
    fit = quick_fit(OtherLaws(1, priors=FIXED), RETURNS[:130], draws=30, tune=30, paths="all")
    h, skew, tails, B = (
        fit.record.draws(*at) for at in [("h", "paths"), ["skew"], ["tails"], ["B"]]
    )
    own = np.exp(h[:, :3]) * (skew**2 + skew**-2)[:, None, None]
    common = B**2 * np.exp(h[:, 3:]) * ((3 + tails) / (1 + tails))[:, None, None]
    np.testing.assert_allclose(fit.volatility(), np.sqrt(own + common).mean(0).T, rtol=2e-3)

    forecast = fit.forecast(2, draws=40_000)
    np.testing.assert_allclose(np.cov(forecast.draws[:, 1].T), forecast.covariance[1], rtol=0.1)
    # A path that all processes share, and the volatility in the mean.
    at, rng, count = posterior.medians(fit.record), np.random.default_rng(0), 100_000
    phi, sigma = np.r_[FIXED["phi"], at["memory"]][:, None], np.r_[FIXED["sigma"], 0.4][:, None]
    x, expected = sigma / np.sqrt(1 - phi**2) * rng.standard_normal((5, count)), []
    for y in RETURNS[90:].to_numpy():
        x = phi * x + sigma * rng.standard_normal(x.shape)
        sd = np.exp((FIXED["mu"][:, None] + x[:4] + x[4]) / 2)
        f = sd[3] * rng.standard_t(3 + at["tails"], count)
        z = (y[:, None] - at["B"] * f) / sd[:3] - at["premium"]
        cells = -np.maximum(z * at["skew"], -z / at["skew"]) - np.log(
            sd[:3] * (at["skew"] + 1 / at["skew"])
        )
        expected.append(special.logsumexp(cells.sum(0)) - np.log(count))
        x = x[:, np.searchsorted(special.softmax(cells.sum(0)).cumsum(), np.arange(count) / count)]
    np.testing.assert_allclose(
        fit.log_predictive(RETURNS[130:], particles=512), expected[40:], atol=0.15
    )


@pytest.mark.parametrize("cls", [cz.FactorSV, Restated])
def test_a_lag_enters_densities_and_forecasts(cls):
    class Lag(cls):
        def mean_term(self, returns):
            return 0.8 * returns.shift(time=1).fillna(0).to_numpy()

    y = RETURNS.copy()
    for day in range(1, len(y)):
        y.iloc[day] += 0.8 * y.iloc[day - 1]
    options = {"priors": FIXED | {"B": TRUTH["B"][1:, 0]}, "leaders": ["A"]}
    fit, plain = quick_fit(Lag(1, **options), y[:130]), quick_fit(cls(1, **options), RETURNS[:130])
    np.testing.assert_allclose(
        fit.log_predictive(y[130:]), plain.log_predictive(RETURNS[130:]), atol=0.1
    )
    ours, theirs = (each.forecast(2, draws=8000) for each in (fit, plain))
    np.testing.assert_allclose(
        ours.draws.mean("draw"), np.outer([0.8, 0.64], y.iloc[129]), atol=1e-3
    )
    np.testing.assert_allclose(
        ours.covariance[1], theirs.covariance[1] + 0.64 * theirs.covariance[0], rtol=0.15
    )
    assert "residuals'" in fit.notes[-1]


@pytest.mark.parametrize("name", ["nu", "lam", "kappa"])
def test_a_hyperparameters_name_changes_no_result(name):
    def fitted(label):
        def level(own, dims):
            return pm.Normal(own, -12.5 + pm.Uniform(label, 2, 4), 1, dims=dims)

        return quick_fit(cz.FactorSV(1, priors={"mu": level}), RETURNS[:60], draws=15, tune=15)

    ours, theirs = fitted(name), fitted("typical")
    np.testing.assert_allclose(ours.forecast(2).covariance, theirs.forecast(2).covariance)
    np.testing.assert_allclose(
        ours.log_predictive(RETURNS[60:63]), theirs.log_predictive(RETURNS[60:63])
    )
    np.testing.assert_allclose(ours.volatility([0.5]), theirs.volatility([0.5]))


def test_volatility_in_the_mean_counts_in_the_evidence():
    class Premium(cz.FactorSV):
        def mean_term(self, returns):
            return 0.8 * pt.exp(pm.modelcontext(None)["h"].T / 2)

    y, rng, count = RETURNS[["A"]][:40] + 0.01, np.random.default_rng(0), 200_000
    fit = quick_fit(Premium(0, priors={"mu": -9, "phi": 0.9, "sigma": 0.4}), y)
    x, expected = 0.4 / np.sqrt(0.19) * rng.standard_normal(count), 0.0
    for value in y["A"]:
        sd = np.exp((x - 9) / 2)
        weights = stats.norm.pdf(value, 0.8 * sd, sd)
        expected += np.log(weights.mean())
        kept = np.searchsorted(weights.cumsum(), np.arange(count) / count * weights.sum())
        x = 0.9 * x[kept] + 0.4 * rng.standard_normal(count)
    assert cz.marginal_likelihood(fit, evaluations=200).log_value == pytest.approx(
        expected, abs=0.2
    )


@pytest.mark.parametrize("path", ["h", "f"])
def test_a_potential_on_a_path_is_announced_and_stops_forecasts(path):
    spec = cz.FactorSV(1)
    with spec.build(RETURNS[:40]) as model:
        pm.Potential("small", -pt.sqr(model[path] - (path == "h") * -9))
    with pytest.warns(cz.CovzooWarning, match="'small' adds a term in the latent paths"):
        fit = quick_fit(spec, RETURNS[:40], model=model, draws=10, tune=10)
    assert np.isfinite(fit.covariance()).all()
    for result in (lambda: fit.forecast(1), lambda: fit.log_predictive(RETURNS[40:42])):
        with pytest.raises(cz.CovzooError, match="small"):
            result()


def test_what_has_no_daily_law_is_announced_with_the_way_to_write_it():
    with pytest.warns(cz.CovzooWarning) as said:
        fit = quick_fit(Restated(1, jumps=True), RETURNS[:40], draws=5, tune=5)
    assert "pm.Mixture in place of jumps" in str(said[0].message)
    with pytest.raises(cz.CovzooError, match="law of h"):
        fit.forecast(1)


def test_a_mean_and_a_pattern_as_options():
    returns, _ = simulate(assets=5, factors=2)
    pattern = pd.DataFrame({"all": True, "some": [False, True, True, False, True]}, list("ABCDE"))
    drift = np.array([0.01, 0, -0.01, 0, 0])
    fit = quick_fit(cz.FactorSV(2, mean=True, pattern=pattern[::-1]), returns + drift)
    assert np.array_equal((fit.record.draws("B") != 0).any(axis=0)[:, 1], pattern["some"])
    np.testing.assert_allclose(fit.forecast(1).draws.mean("draw")[0], drift, atol=0.004)


@pytest.mark.parametrize("errors", ["normal", "t"])
def test_a_broken_peg_gives_a_usable_forecast_and_a_warning(errors):
    rates = cz.datasets.fx(["EUR", "CHF", "JPY", "GBP"], "2014", "2015-01-30")
    fit = quick_fit(cz.FactorSV(errors=errors), rates, draws=1000, tune=500)
    with pytest.warns(cz.CovzooWarning, match="'CHF'.* rests on a few extreme draws"):
        forecast = fit.forecast(20)
    volatility = np.sqrt(forecast.covariance.sel(asset="CHF", asset2="CHF"))
    assert volatility.min() > 0.005 and volatility.max() < 0.1, volatility.to_numpy()
