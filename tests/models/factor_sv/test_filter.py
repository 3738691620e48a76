"""Predictive densities, updates and filtered paths of factor SV fits."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import covzoo as cz
from covzoo.models.factor_sv import filter as filters
from support.factor_sv import quick_fit, simulate

RETURNS = simulate(3, days=100, nu=6.0, kappa=0.03)[0]
OLD, NEW = RETURNS[:90], RETURNS[90:]


@pytest.fixture(scope="module")
def fit():
    return quick_fit(cz.FactorSV(1, errors="t", jumps=True), OLD, draws=200)


def test_a_day_does_not_depend_on_later_days_or_on_how_days_are_split(fit):
    whole, changed = fit.log_predictive(NEW), NEW.copy()
    changed.iloc[4:] *= 7
    other = fit.log_predictive(changed)
    np.testing.assert_array_equal(other[:4], whole[:4])
    assert (other[4:] != whole[4:]).all()
    chained = fit.update(NEW[:1]).update(NEW[1:4])
    np.testing.assert_array_equal(chained.log_predictive(NEW[4:]), whole[4:])
    at_once = fit.update(NEW[:4])
    np.testing.assert_array_equal(chained.forecast(2).draws, at_once.forecast(2).draws)
    np.testing.assert_array_equal(chained.covariance(), at_once.covariance())
    np.testing.assert_array_equal(fit.update(NEW).log_predictive()[90:], whole)


def test_a_large_panels_filter_starts_from_the_last_days_draws(monkeypatch):
    # The density of a wild day rests on the few highest draws, so there must be many.
    fit = quick_fit(cz.FactorSV(1, errors="t", jumps=True), OLD, draws=1000)
    usual = fit.log_predictive(NEW, particles=512)
    monkeypatch.setattr(filters, "_MANY_ASSETS", 0)
    monkeypatch.setattr(filters.FactorFilter, "fitted_days", None)
    direct = fit.log_predictive(NEW, particles=512)
    assert (direct != usual).all()
    np.testing.assert_allclose(direct, usual, atol=0.25)
    np.testing.assert_array_equal(
        fit.update(NEW[:4]).log_predictive(NEW[4:]), fit.log_predictive(NEW)[4:]
    )


def test_a_zero_is_missing_and_a_blank_day_has_probability_one(fit):
    zeros, gaps = NEW.copy(), NEW.copy()
    zeros.iloc[1, 0], gaps.iloc[1, 0] = 0.0, np.nan
    zeros.iloc[3], gaps.iloc[3] = 0.0, np.nan
    values = fit.log_predictive(gaps)
    np.testing.assert_array_equal(fit.log_predictive(zeros), values)
    assert values[3] == 0
    assert np.isfinite(fit.update(gaps).covariance()).all()


def test_an_updated_fit_survives_saving_and_covers_all_its_days(fit, tmp_path):
    updated = fit.update(NEW[:6])
    updated.save(tmp_path / "fit.nc")
    loaded = cz.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(loaded.log_predictive(NEW[6:]), fit.log_predictive(NEW)[6:])
    last = loaded.update(NEW[6:])
    np.testing.assert_array_equal(last.covariance()[:90], fit.covariance())
    low, high = last.volatility([0.02, 0.98])
    assert ((low < last.volatility()) & (last.volatility() < high)).all()
    assert set(last.checks()) == set(fit.checks())


def test_an_update_gives_the_filtered_paths(fit):
    # An update uses each draw's parameters and the filter their medians, so make those the same.
    tree = fit.idata.copy()
    posterior = tree["posterior"].to_dataset()
    tree["posterior"] = xr.DataTree(posterior * 0 + posterior.median(("chain", "draw")))
    updated = type(fit)(fit.spec, tree).update(NEW)
    filtered = fit.spec.filtered(updated)
    np.testing.assert_array_equal(filtered["log_predictive"], updated.log_predictive())
    np.testing.assert_allclose(updated.volatility()[90:], filtered["volatility"][90:], rtol=0.02)
    np.testing.assert_allclose(updated.correlation()[90:], filtered["correlation"][90:], atol=0.02)
    np.testing.assert_allclose(updated.covariance()[90:], filtered["covariance"][90:], rtol=0.05)


def test_forecasts_follow_the_new_days(fit):
    forecasts = []
    for size in (0.2, 3):
        updated = fit.update(NEW[:9] * size)
        forecasts.append(np.diag(updated.forecast(1).covariance[0]))
        blank = updated.update(NEW[9:] * np.nan).covariance()[-1]
        np.testing.assert_allclose(forecasts[-1], np.diag(blank), rtol=0.05)
    assert (forecasts[1] > 1.1 * forecasts[0]).all()


def test_densities_ahead_are_those_after_blank_days(fit):
    rng, y = np.random.default_rng(0), NEW.to_numpy()[[1, 4]]
    ahead = fit.results.log_density_ahead(np.array([2, 5]), y, 10, rng)[0]
    for value, day in zip(ahead, (1, 4), strict=True):
        blanked = pd.concat([NEW[:day] * np.nan, NEW[day : day + 1]])
        assert value == pytest.approx(fit.log_predictive(blanked)[-1].item(), abs=0.1)


def test_constant_variances_give_the_normal_density_around_the_mean():
    class WithMean(cz.FactorSV):
        def mean_term(self, returns):
            return 0.01

    priors = {"B": 0.8, "mu": -9.0, "phi": 0.0, "sigma": 1e-4}
    fit = quick_fit(WithMean(1, leaders=["A"], priors=priors), OLD, draws=10, tune=10)
    loadings = np.array([1, 0.8, 0.8])
    law = stats.multivariate_normal(
        [0.01] * 3, np.exp(-9) * (np.outer(loadings, loadings) + np.eye(3))
    )
    np.testing.assert_allclose(fit.log_predictive(NEW), law.logpdf(NEW), atol=1e-2)
    found = cz.marginal_likelihood(fit, evaluations=50)
    assert found.log_value == pytest.approx(law.logpdf(OLD).sum(), abs=0.02)


def test_bad_calls_are_refused(fit):
    with pytest.raises(cz.CovzooError, match="particles"):
        fit.log_predictive(NEW, particles=0)
    with pytest.raises(TypeError, match="rcov"):
        fit.update(NEW, rcov=1)
    with pytest.raises(cz.CovzooError, match="only later days"):
        fit.update(OLD)
