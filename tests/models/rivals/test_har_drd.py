"""HAR-DRD, held against pandas and SciPy."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import covzoo as cz
from support.backtests import RETURNS, quick_backtest, realized

RCOV, SPEC = cz.datasets.fx_rcov()[:, :3, :3], cz.HARDRD([1, 6])


def regression(series):
    """The slopes, and the next day's fitted value."""
    centred = (frame := pd.DataFrame(series)) - frame.mean()
    X = np.stack([centred.rolling(n).mean()[5:] for n in (1, 6)], axis=-1)
    slopes = np.linalg.lstsq(X[:-1].reshape(-1, 2), centred[6:].to_numpy().ravel())[0]
    residuals = centred[6:] - X[:-1] @ slopes
    return slopes, frame.mean().to_numpy() + X[-1] @ slopes, residuals


def test_the_forecast_is_that_of_two_regressions():
    S, below, fit = RCOV[:-1].to_numpy(), np.tril_indices(3, -1), SPEC.fit(RCOV[:-1])
    v = np.diagonal(S, axis1=1, axis2=2)
    slopes, logs, residuals = regression(np.log(v))
    np.testing.assert_allclose(fit.idata["posterior"]["variance"][0, 0], slopes)
    H, smearing = fit.forecast(400, draws=1).covariance.to_numpy(), np.exp(residuals).mean()
    np.testing.assert_allclose(np.diag(H[0]), np.exp(logs) * smearing)
    correlations = regression((S / np.sqrt(v[:, None] * v[:, :, None]))[:, *below])[1]
    np.testing.assert_allclose(
        (H[0] / np.sqrt(np.outer(*[np.diag(H[0])] * 2)))[below], correlations
    )
    np.testing.assert_allclose(np.diag(H[-1]), v.mean(axis=0), rtol=0.15)
    df = fit.idata["posterior"]["df"].item()
    assert fit.log_predictive(RCOV[-1:]) == pytest.approx(
        stats.wishart.logpdf(RCOV[-1], df, H[0] / df)
    )
    np.testing.assert_allclose(fit.update(RCOV[-1:]).covariance()[-1], H[0])


def test_the_means_pass_over_a_missing_day():
    holed = RCOV.copy()
    holed[50] = np.nan
    fits = SPEC.fit(holed), SPEC.fit(RCOV.drop_isel(time=50))
    xr.testing.assert_allclose(
        fits[0].log_predictive().dropna("time"), fits[1].log_predictive(), atol=0
    )


def test_returns_are_scored_in_a_backtest():
    rcov, spec = realized(RETURNS), cz.HARDRD(errors="t")
    fit = spec.fit(rcov[:-4], returns=RETURNS[:-4])
    nu, H = fit.idata["posterior"]["nu"].item(), fit.forecast().covariance[0]
    law = stats.multivariate_t(shape=H * (nu - 2) / nu, df=nu)
    residuals = fit.residuals(rcov[-4:], returns=RETURNS[-4:])
    np.testing.assert_allclose(residuals[0], RETURNS.iloc[-4] / np.sqrt(np.diag(H)))
    scores = quick_backtest({"har": spec}, rcov=rcov).forecasts["log_predictive"]
    assert scores.sel(model="har")[0, 0] == pytest.approx(law.logpdf(RETURNS.iloc[-4]))


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: cz.HARDRD([5, 1]), "must rise"),
        (lambda: cz.HARDRD().fit(RCOV[:25]), "Too few days"),
        (lambda: cz.HARDRD(errors="t").fit(RCOV), "returns="),
        (lambda: cz.marginal_likelihood(SPEC.fit(RCOV)), "lfo"),
    ],
)
def test_refusals(make, words):
    with pytest.raises(cz.CovzooError, match=words):
        make()
