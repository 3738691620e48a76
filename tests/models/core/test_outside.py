"""Forecasters from outside the package."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import covzoo as cz
from support.backtests import RETURNS, quick_backtest


class Batch:
    def fit(self, X):
        self.covariance_ = np.asarray(X).T @ np.asarray(X) / len(X)


class Online:
    total = count = 0

    def partial_fit(self, X):
        self.total, self.count = self.total + X.T @ X, self.count + len(X)
        self.covariance_ = self.total / self.count


def shuffled(past):
    """It also spoils what it is given."""
    moment = (past.T @ past / len(past)).iloc[::-1, ::-1]
    past.iloc[:] = 0.0
    return moment


def test_all_kinds_enter_a_backtest_and_see_only_earlier_days(tmp_path):
    specs = {"batch": Batch(), "online": Online(), "function": shuffled}
    specs |= {"window": cz.Outside(Online(), window=30), "ours": cz.RollingWindow(30)}
    result = quick_backtest(specs, horizons=[1, 2], refit_every=3, checkpoint=tmp_path)
    assert len(result.table()) >= len(specs) and specs["online"].count == 0
    y, found = RETURNS.to_numpy(), result.forecasts
    for day, horizon in [(-4, 1), (-2, 1), (-1, 1), (-2, 2)]:
        past = y[: day - horizon + 1]
        law = stats.multivariate_normal(cov=past.T @ past / len(past))
        own = found.sel(model=["batch", "online", "function"], horizon=horizon).isel(time=day)
        np.testing.assert_allclose(own["covariance"], [law.cov] * 3)
        np.testing.assert_allclose(own["log_predictive"], law.logpdf(y[day]))
    np.testing.assert_allclose(*found["covariance"].sel(model=["window", "ours"]))


def test_a_fit_can_branch_be_saved_and_be_pooled(tmp_path):
    spec, new = cz.Outside(Online()), RETURNS[-6:]
    fit = spec.fit(RETURNS[:-6])
    scores, one = fit.log_predictive(new), fit.update(new[:3])
    fit.update(5 * new[:3])
    xr.testing.assert_allclose(one.log_predictive(new[3:]), scores[3:])
    sd = np.sqrt(np.diag(one.forecast().covariance[0]))
    np.testing.assert_allclose(fit.residuals(new)[3], new.iloc[3] / sd)
    one.save(tmp_path / "fit.nc")
    again = cz.load(tmp_path / "fit.nc", spec=spec)
    xr.testing.assert_allclose(again.log_predictive(new[3:]), scores[3:])
    pool = cz.Pool({"outside": spec, "ewma": cz.EWMA(0.9)}).fit(RETURNS[:-6])
    assert np.isfinite(pool.log_predictive(new)).all()


def test_tails_are_learned_and_gaps_left_out():
    y = stats.multivariate_t.rvs(shape=np.eye(3) / 2, df=4, size=501, random_state=0)
    y[-1, 0] = np.nan
    fit = cz.Outside(lambda past: np.eye(3), errors="t").fit(y[:-1])
    nu = fit.idata["posterior"]["nu"].item()
    assert 3 < nu < 5.5
    law = stats.multivariate_t(shape=np.eye(2) * (nu - 2) / nu, df=nu)
    assert fit.log_predictive(y[-1:]) == pytest.approx(law.logpdf(y[-1, 1:]))
    assert (
        stats.kstest(
            fit.forecast().draws[:, 0, 0], stats.t(nu, 0, law.shape[0, 0] ** 0.5).cdf
        ).pvalue
        > 0.001
    )


@pytest.mark.parametrize(
    ("forecaster", "words"),
    [
        (Batch, "takes a function"),
        (lambda past: np.eye(2), "matrix of 3 assets"),
        (lambda past: np.ones((3, 3)), "not positive definite"),
        (lambda past: np.full((3, 3), np.nan), "finite and symmetric"),
        (lambda past: 1 / 0, "up to 2020-.*ZeroDivisionError"),
    ],
)
def test_refusals(forecaster, words):
    with pytest.raises(cz.CovzooError, match=words):
        cz.Outside(forecaster).fit(RETURNS)
