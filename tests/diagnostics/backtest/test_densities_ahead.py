"""The predictive density several days ahead, against slower ways to the same number."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import covzoo as cz
from covzoo.diagnostics.backtest.refit import log_density_ahead
from covzoo.models.core.catalogue import catalogue
from covzoo.models.inference.likelihood import LikelihoodInference
from support.backtests import RETURNS, realized
from support.factor_sv import quick_fit

Y = RETURNS.to_numpy()[-3:]


def rng():
    return np.random.default_rng(0)


def test_ewma_two_days_ahead_matches_quadrature():
    fit = quick_fit(cz.EWMA(0.7), RETURNS[["A"]])
    now = fit.forecast(1, draws=1).covariance.item()
    z = np.linspace(-9, 9, 4001)
    y = 3.5 * np.sqrt(now)
    later = now * (0.7 + 0.3 * z**2)
    exact = np.log(np.trapezoid(stats.norm.pdf(z) * stats.norm.pdf(y, 0, np.sqrt(later)), z))
    [found], [se] = log_density_ahead(fit, np.array([2]), np.array([[y]]), 4000, rng())
    assert abs(found - exact) < 3 * se < 0.15
    assert abs(stats.norm.logpdf(y, 0, np.sqrt(now)) - exact) > 0.5


def test_long_paths_are_filtered_in_stretches_without_a_seam():
    fit = quick_fit(cz.EWMA(0.9), RETURNS)
    steps = np.array([2, 12, 30])
    [(recursion, _, state)] = fit.results.kept()
    paths = recursion.simulate(state, 3, 29, rng())[0]
    plain = [
        [
            recursion.filter(state, np.r_[path[: h - 1], [y]])[0][-1]
            for h, y in zip(steps, Y, strict=True)
        ]
        for path in paths
    ]
    np.testing.assert_allclose(fit.results.log_density_ahead(steps, Y, 3, rng()), plain)


def along_paths(fit, steps, y, paths, rng):
    """The densities by a fit's public methods alone."""
    days = pd.date_range(RETURNS.index[-1], periods=steps[-1] + 1)[1:]
    draws = fit.forecast(steps[-1], draws=paths, random_seed=int(rng.integers(2**31))).draws.values
    densities = np.empty((paths, len(steps)))
    for row, i in np.ndindex(densities.shape):
        new = np.vstack([draws[row, : steps[i] - 1], y[i]])
        densities[row, i] = fit.log_predictive(pd.DataFrame(new, days[: steps[i]], fit.assets))[-1]
    return densities


def test_log_predictive_along_forecast_paths_gives_the_same_density():
    fit, steps = quick_fit(cz.EWMA(0.9), RETURNS), np.array([3])
    slow = along_paths(fit, steps, Y[:1], 60, rng())
    fast = fit.results.log_density_ahead(steps, Y[:1], 600, rng())
    assert stats.ks_2samp(slow[:, 0], fast[:, 0]).pvalue > 0.01


def test_the_rolling_window_holds_tomorrows_density():
    fit = quick_fit(cz.RollingWindow(30), RETURNS)
    law = stats.multivariate_normal(cov=fit.forecast(1, draws=1).covariance[0])
    found, _ = log_density_ahead(fit, np.array([2, 3, 9]), Y, 5, rng())
    np.testing.assert_allclose(found, law.logpdf(Y))


SPECS = {name: cls() for name, cls in catalogue().items()}
SPECS["WishartRCOV"] = cz.WishartRCOV(windows=[1, 4], max_window=4)
SPECS["moving correlation"] = cz.StructuredCorrelation("exchangeable", dynamic=True)
SPECS["moving ar1"] = cz.StructuredCorrelation("ar1", dynamic=True)
SPECS["moving garps"] = cz.StructuredCorrelation("exchangeable", on="garp", dynamic="garp")
QUICK = ("WishartRCOV", "UWAR", "StructuredCorrelation")


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n in QUICK else pytest.mark.calibration) for n in SPECS]
)
def test_the_density_is_that_of_the_forecasts_draws(name):
    """For draws y from p and any density q, the mean of q(y) / p(y) is one."""
    spec = SPECS[name]
    latent = name.startswith(("Latent", "moving")) or not isinstance(
        spec.inference(), LikelihoodInference
    )
    options = {"paths": 10} if latent else {"method": "ml"}
    if spec.of_rcov:
        fit = quick_fit(spec, realized(RETURNS), returns=RETURNS, **options)
    else:
        fit = quick_fit(spec, RETURNS, **options)
    steps = np.arange(2, 12)
    forecast = fit.forecast(11, draws=15)
    ratios = []
    for seed, path in enumerate(forecast.draws.to_numpy()[:, 1:]):
        p, _ = log_density_ahead(fit, steps, path, 30, np.random.default_rng(seed))
        narrow = 0.6 * forecast.covariance.to_numpy()[1:]
        q = [stats.multivariate_normal.logpdf(y, cov=H) for y, H in zip(path, narrow, strict=True)]
        ratios.append(np.exp(logsumexp(q - p)) / len(steps))
    assert abs(np.mean(ratios) - 1) < 3.5 * stats.sem(ratios) < 0.5
