"""A pool, held against its members' own results."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import optimize, stats
from scipy.special import logsumexp

import covzoo as cz
from covzoo.models.pool.weights import learned, mixed
from support.backtests import quick_backtest, realized
from support.factor_sv import quick_fit

RETURNS = cz.datasets.fx(["EUR", "JPY", "GBP"], start="2008", end="2009")
OLD, NEW = RETURNS[:-30], RETURNS[-30:]
MEMBERS = {"good": cz.EWMA(0.96), "poor/short": cz.EWMA(0.5)}
POOL = cz.Pool(MEMBERS, holdout=40)


@pytest.fixture(scope="module")
def fit():
    return POOL.fit(OLD, random_seed=1)


def weights_of(fit):
    return fit.idata["posterior"]["weight"].to_numpy().ravel()


def test_the_weights_reach_those_with_the_best_log_score():
    rng = np.random.default_rng(1)
    y = rng.normal(0, np.where(rng.random(5000) < 0.3, 3, 1))
    densities = stats.norm.logpdf(y[:, None], 0, [1, 3])
    best = optimize.minimize_scalar(
        lambda w: -mixed(np.array([w, 1 - w]), densities).sum(), bounds=(0, 1)
    )
    assert learned(np.full(2, 0.5), 0, densities, 1000)[-1, 0] == pytest.approx(best.x, abs=0.03)


def test_a_member_comes_back_and_a_blank_day_teaches_nothing():
    densities = np.repeat([[0, -1e4], [np.nan, 0], [-2, 0]], [3000, 1, 500], axis=0)
    path = learned(np.full(2, 0.5), 0, densities, 100)
    assert path[3000, 1] == path[3001, 1] < 0.01 and path[-1, 1] > 0.8


def test_the_first_weights_come_from_fits_that_had_not_seen_the_days(fit):
    held_out = [spec.fit(OLD[:-40]).log_predictive(OLD[-40:]) for spec in MEMBERS.values()]
    np.testing.assert_allclose(fit.idata["pool"]["log_predictive"].T, held_out)
    assert weights_of(fit)[0] > 0.75
    assert weights_of(cz.Pool(MEMBERS, holdout=0).fit(OLD)).tolist() == [0.5, 0.5]


def test_each_density_mixes_the_members_with_the_weights_of_its_eve(fit):
    own = np.column_stack([spec.fit(OLD).log_predictive(NEW) for spec in MEMBERS.values()])
    scores = fit.log_predictive(NEW)
    for day in (0, 1, 17):
        eve = fit.update(NEW[:day]) if day else fit
        assert scores[day] == pytest.approx(logsumexp(own[day], b=weights_of(eve)))
        np.testing.assert_allclose(eve.log_predictive(NEW[day:]), scores[day:])
    assert weights_of(eve)[0] != weights_of(fit)[0]
    in_steps = fit.update(NEW[:5]).update(NEW[5:17])
    xr.testing.assert_allclose(in_steps.covariance(), eve.covariance(), atol=0)


def test_forecasts_and_paths_mix_the_members(fit):
    later = fit.update(NEW)
    w, fits = weights_of(later), POOL.fits(later).values()
    expected = np.tensordot(w, [f.forecast(2).covariance for f in fits], 1)
    forecast = later.forecast(2, draws=40_000)
    np.testing.assert_allclose(forecast.covariance, expected)
    np.testing.assert_allclose(forecast.draws[:, 0].var("draw"), np.diag(expected[0]), rtol=0.03)
    eve = fit.update(NEW[:-1]).forecast().covariance[0]
    np.testing.assert_allclose(later.covariance()[-1], eve)


def test_densities_ahead_mix_members_with_unequal_numbers_of_paths(fit, monkeypatch):
    given = iter([np.log([[1.0], [2.0], [6.0]]), np.log([[4.0], [10.0]])])
    kind = type(POOL.fits(fit)["good"].results)
    monkeypatch.setattr(kind, "log_density_ahead", lambda *_: next(given))
    rows = fit.results.log_density_ahead(np.array([2]), NEW.to_numpy()[:1], 3, None)
    assert np.exp(rows).mean() == pytest.approx(weights_of(fit) @ [3, 7])


def test_a_zero_that_one_member_leaves_out_is_left_out_by_all():
    spec, new = cz.Pool({"sv": cz.FactorSV(1), "ewma": cz.EWMA(0.9)}, holdout=0), NEW[:3].copy()
    fit = quick_fit(spec, OLD[-60:], draws=10, tune=10, method="ml")
    new.iloc[1, 0] = 0.0
    xr.testing.assert_equal(fit.log_predictive(new), fit.log_predictive(new.where(new != 0)))
    with pytest.warns(cz.ConvergenceWarning, match="In 'sv'"):
        spec.fit(OLD[-60:], draws=10, tune=10, chains=1, progressbar=False)


@dataclass(frozen=True)
class Regression(cz.EWMA):
    def mean_term(self, returns, x):
        return pm.Normal("slope", 0, 1, dims="asset") * x.to_numpy()


def test_regressors_reach_the_members_that_read_them(tmp_path):
    x, y = RETURNS[["EUR"]], RETURNS[["JPY", "GBP"]]
    spec = cz.Pool({"with": Regression(0.96), "without": cz.EWMA(0.96)}, holdout=30)
    fit = spec.fit(y[:-5], x=x, method="ml", progressbar=False)
    assert weights_of(fit)[0] > 0.5
    fit.save(tmp_path / "fit.nc")
    again = cz.load(tmp_path / "fit.nc", spec=spec)
    xr.testing.assert_allclose(*(f.log_predictive(y[-5:], x=x) for f in (fit, again)))
    with pytest.raises(cz.CovzooError, match=r"spec=\.\.\."):
        cz.load(tmp_path / "fit.nc").forecast()
    forecast = fit.forecast(x=0 * x + 0.05, draws=20_000)
    np.testing.assert_allclose(forecast.covariance[0], np.cov(forecast.draws[:, 0].T), rtol=0.05)


def test_a_pool_with_a_model_of_matrices():
    wishart = cz.WishartRCOV(windows=[1, 4], max_window=4)
    y, spec = RETURNS[-70:], cz.Pool([wishart, cz.EWMA(0.9)], holdout=5)
    rcov = realized(y)
    fit = quick_fit(spec, rcov[:-3], returns=y[:-3], draws=10, tune=10)
    assert np.isfinite(fit.log_predictive(rcov[-3:], returns=y[-3:])).all()
    assert np.isfinite(fit.update(rcov[-3:], returns=y[-3:]).log_predictive()[4:]).all()
    with pytest.raises(cz.CovzooError, match="returns="):
        spec.fit(rcov)


def test_a_late_listing_does_not_stop_the_learning():
    y = OLD.copy()
    y.iloc[:-50, 2] = np.nan
    assert POOL.fit(y).idata["pool"].sizes["day"] == 40


def test_saving_comparing_reporting_and_backtests(fit, tmp_path):
    nested = cz.Pool.of({"pool": fit, "<b>": cz.ConstantCovariance().fit(OLD)})
    nested.save(tmp_path / "fit.nc")
    loaded = cz.load(tmp_path / "fit.nc")
    assert loaded.spec == nested.spec
    xr.testing.assert_allclose(loaded.log_predictive(NEW), nested.log_predictive(NEW))
    assert "The weights" in cz.report(fit, tmp_path / "report.html").read_text(encoding="utf-8")
    fits = {"pool": fit, "poor": MEMBERS["poor/short"].fit(OLD)}
    assert cz.compare(fits, method="lfo", last=40).index[0] == "pool"
    with pytest.raises(cz.CovzooError, match="lfo"):
        cz.compare(fits)
    result = quick_backtest({"pool": POOL}, RETURNS, 30, horizons=[1, 2], checkpoint=tmp_path)
    scores = result.forecasts["log_predictive"].sel(model="pool")
    np.testing.assert_allclose(scores.sel(horizon=1), fit.log_predictive(NEW))
    assert np.isfinite(scores).all()


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: cz.Pool({"a": cz.DCC()}), "two or more"),
        (lambda: cz.Pool(["dcc", "dc"]), "no model 'dc'"),
        (lambda: cz.Pool({"a": cz.DCC(), "b": 3}), "'b' must be a spec"),
        (lambda: cz.Pool(MEMBERS, memory=0), "memory"),
        (lambda: POOL.fit(OLD, x=OLD), "reads x"),
        (lambda: POOL.build(OLD), "no model of its own"),
        (lambda: cz.Pool([cz.EWMA(0.9), cz.RollingWindow(900)]).fit(OLD), "In 'Rolling"),
        (lambda: cz.Pool.of({n: cz.EWMA(0.9).fit(OLD[n:]) for n in (0, 1)}), "same returns"),
    ],
)
def test_refusals(make, words):
    with pytest.raises(cz.CovzooError, match=words):
        make()
