"""Changing the data after a day changes no forecast made up to that day, for every spec."""

import numpy as np
import pytest

import covzoo as cz
from covzoo.diagnostics.backtest.refit import Refit
from covzoo.models.core.catalogue import catalogue
from covzoo.models.inference.likelihood import LikelihoodInference
from support.backtests import RETURNS, quick_backtest, realized

OPTIONS = {"WishartRCOV": {"windows": [1, 4], "max_window": 4}, "RollingWindow": {"window": 30}}
SPECS = {name: cls(**OPTIONS.get(name, {})) for name, cls in catalogue().items()}
MORE = {
    "MSVJt": cz.FactorSV(errors="t", jumps=True),
    "moving correlation": cz.StructuredCorrelation("exchangeable", dynamic=True),
    "DCC with a mean": cz.DCC(mean=True, errors="t"),
    "inferred windows": cz.WishartRCOV(2, max_window=6),
}
SLOW = ("LatentWishart", "VECH")  # These are left to the longer test.
SAMPLED = {"draws": 4, "tune": 4, "chains": 1}


def assert_no_look_ahead(spec, days, changed, **options):
    """The last ``changed`` days get other means, and an order of variances that is upside down."""
    returns, other = RETURNS[-60:], RETURNS[-60:].copy()
    other.iloc[-changed:] *= 2.0 ** returns.std().rank(ascending=False)
    other.iloc[-changed:] += 0.03
    ours, theirs = (
        quick_backtest({"model": spec}, data, days, rcov=realized(data), **options)
        for data in (returns, other)
    )
    assert (ours.refits["error"] == "").all() and (theirs.refits["error"] == "").all()
    ours, theirs = (result.forecasts.sel(model="model") for result in (ours, theirs))
    known = days - changed
    for horizon in ours["horizon"].to_numpy():
        a, b = ours.sel(horizon=horizon), theirs.sel(horizon=horizon)
        for name in ("covariance", "summed_covariance", "value_at_risk", "expected_shortfall"):
            assert np.isfinite(a[name]).all()
            np.testing.assert_array_equal(a[name][: known + horizon], b[name][: known + horizon])
        np.testing.assert_array_equal(a.log_predictive[:known], b.log_predictive[:known])
        assert (a.log_predictive[known:] != b.log_predictive[known:]).all()


def estimator(spec):
    return {"method": "ml"} if isinstance(spec.inference(), LikelihoodInference) else SAMPLED


@pytest.mark.parametrize("name", [name for name in SPECS if name not in SLOW])
def test_one_fit(name):
    assert_no_look_ahead(SPECS[name], days=3, changed=2, **estimator(SPECS[name]))


@pytest.mark.calibration
@pytest.mark.parametrize("name", SPECS | MORE)
def test_rolling_warm_refits_at_several_horizons(name):
    options = SAMPLED | {"horizons": [1, 3], "refit_every": 4, "window": 45}
    assert_no_look_ahead((SPECS | MORE)[name], days=8, changed=3, **options)


def test_several_horizons():
    assert_no_look_ahead(cz.EWMA(0.9), days=6, changed=3, horizons=[1, 3], refit_every=2, window=40)


def test_a_fit_that_sees_the_later_days_is_caught(monkeypatch):
    days = Refit.days

    def leaky(self, first, stop):
        known = days(self, first, stop)
        return known.assign(y=known["y"] - self.data["y"].mean("time"))

    monkeypatch.setattr(Refit, "days", leaky)
    with pytest.raises(AssertionError, match="not equal"):
        assert_no_look_ahead(cz.EWMA(0.9), days=3, changed=2)
