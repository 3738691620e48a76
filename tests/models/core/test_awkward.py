"""Awkward data get words that name the series, and ordinary data get none."""

from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import covzoo as cz
from covzoo.models.core.awkward import oddities
from covzoo.models.core.spec import returns_dataset

FX = cz.datasets.fx(["EUR", "JPY", "GBP", "AUD"], "2012", "2014")
OLD, NEW = FX[:-40], FX[-40:]
pytestmark = pytest.mark.filterwarnings("ignore::covzoo.ConvergenceWarning")
silent = pytest.mark.filterwarnings(
    "error::covzoo.CovzooWarning", "ignore::covzoo.ConvergenceWarning"
)


def found(returns):
    return " ".join(oddities(returns_dataset(returns)))


def with_cross(decimals):
    return FX.assign(cross=FX["JPY"] - FX["EUR"]).round(decimals)


def stopped(days):
    return FX.assign(GBP=FX["GBP"].where(np.arange(len(FX)) < len(FX) - days, 0.0))


@pytest.mark.parametrize("decimals", [4, 6, 8, 14])
def test_a_rounded_cross_rate_is_named_with_its_legs(decimals):
    returns = with_cross(decimals)
    for each in (returns, 100 * returns, returns.assign(late=FX["AUD"].shift(740))):
        assert "'cross' is all but a linear combination of 'EUR', 'JPY', as" in found(each)


def test_ordinary_panels_are_passed():
    assert not found(cz.datasets.fx(["EUR", "DKK", "CHF", "HKD", "SEK"], "2005", "2014"))
    assert not found(FX.round(4))
    thin = np.random.default_rng(0).random(FX.shape) < 0.7
    assert not found(FX.mask(thin, 0.0))


@pytest.mark.parametrize("spec", [cz.UWAR(k="calibrated"), cz.DCC(), cz.EWMA()], ids=repr)
@pytest.mark.parametrize(
    ("returns", "words"),
    [
        (with_cross(5), "'cross' is all but"),
        (stopped(60), "'GBP' stood still for 60 days from 2014-10-0"),
        (stopped(150), "'GBP' stood still for 150 days"),
    ],
    ids=["cross", "60 zeros", "150 zeros"],
)
def test_a_fit_says_so_and_fails_in_no_other_words(spec, returns, words):
    with pytest.warns(cz.CovzooWarning, match=words) as caught, suppress(cz.CovzooError):
        fit = spec.fit(returns, method="ml")
        assert words in " ".join(fit.notes)
        with pytest.warns(cz.CovzooWarning, match=words):
            fit.forecast(draws=10)
    assert not any("can be used" in str(each.message) for each in caught)


@pytest.fixture(scope="module")
def fit():
    return cz.EWMA(0.94).fit(OLD)


@pytest.mark.parametrize(
    ("new", "words"),
    [
        (100 * NEW, "returns of 'EUR', 'JPY', 'GBP', 'AUD' are about 1.. times"),
        (100 * NEW[:1], "in percent"),
        (NEW[:3] / 100, "about 1/"),
        (NEW.assign(JPY=100 * NEW["JPY"]), "returns of 'JPY' are"),
        (pd.concat([NEW[:35], 100 * NEW[35:]]), "in percent"),
        (NEW[20:], "Days are left out after 2014-11-03: the next is on 2014-12-02"),
        (NEW.drop(NEW.index[5:15]), "Days are left out"),
        (NEW.assign(AUD=0.0), "'AUD' stood still for 40 days"),
    ],
)
def test_new_days_that_do_not_carry_on(fit, new, words):
    for method in (fit.update, fit.log_predictive):
        with pytest.warns(cz.CovzooWarning, match=words):
            method(new)


@silent
def test_ordinary_new_days_are_passed():
    returns = cz.datasets.fx(["EUR", "JPY", "GBP"], "2007", "2009")
    fit = cz.EWMA(0.94).fit(returns[:400])
    fit.log_predictive(returns[400:])
    for day in range(400, 520):  # The autumn of 2008, and Christmas.
        fit = fit.update(returns[day : day + 1])


def test_new_matrices_that_do_not_carry_on():
    rcov = cz.datasets.fx_rcov(["EUR", "JPY"])[:80]
    priors = {"d": [0.3, 0.4], "nu": 10, "A": 0.1 * np.eye(2)}
    fit = cz.WishartRCOV(windows=[1, 5], max_window=5, priors=priors).fit(rcov[:70])
    with pytest.warns(cz.CovzooWarning, match="volatilities of 'EUR', 'JPY' are about"):
        fit.update(1e4 * rcov[70:])
    with pytest.warns(cz.CovzooWarning, match="Days are left out"):
        fit.log_predictive(rcov[71:])


def test_assets_may_be_named_by_the_integers_that_label_them():
    returns = FX.iloc[:100, :2].set_axis([10107, 14593], axis=1)
    fit = cz.EWMA(0.94).fit(returns)
    for assets in ([14593], 14593, np.array([14593]), returns.columns[1:]):
        xr.testing.assert_equal(fit.volatility(assets=assets), fit.volatility(assets=["14593"]))
    cz.plot_correlation(fit, [(10107, 14593)])
    cz.plot_volatility(fit, [10107])
    known = cz.UWAR(delta=0.98, mean={14593: 0.0, 10107: 0.01}).fit(returns)
    assert cz.one_step(known, {10107: 1})["mean"].item() == pytest.approx(0.01)
    dlm = cz.MatrixDLM(delta=0.99, beta={14593: 0.9, 10107: 0.95}).fit(returns)
    assert dlm.record.draws("beta").tolist() == [[0.95, 0.9]]


@pytest.mark.parametrize("design", [cz.MatrixDLM.level(), cz.MatrixDLM.trend()])
def test_the_dlm_takes_log_prices_when_told(design):
    prices = 4.6 + FX[:300].cumsum()
    with pytest.raises(cz.CovzooError, match=r"like prices.*MatrixDLM\(prices=True\)"):
        cz.MatrixDLM(design).fit(prices)
    spec = cz.MatrixDLM(design, delta=0.5, beta=0.97, prices=True)
    fit = spec.fit(prices[:-1])
    forecast = fit.update(prices[-1:]).forecast(draws=2000)
    np.testing.assert_allclose(forecast.draws.mean("draw")[0], prices.iloc[-1], atol=0.015)
    ratio = np.sqrt(np.diag(forecast.covariance[0])) / FX[240:300].std()
    assert ((ratio > 0.7) & (ratio < 2)).all()
    # The level of the prices is no surprise.
    np.testing.assert_allclose(spec.fit(prices[:-1] + 50).volatility(), fit.volatility(), 1e-6)
