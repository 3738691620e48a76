"""DCC with asymmetry and shrinkage."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import covzoo as cz
from covzoo.kernels.rivals.large_dcc import nonlinear_shrinkage, pair_densities
from covzoo.models.parts.compiled_law import law_of
from covzoo.models.rivals import conditional_correlation, dcc
from covzoo.models.rivals.wide_dcc import WideCorrelation
from support import rivals

pytestmark = pytest.mark.filterwarnings("ignore::covzoo.ConvergenceWarning")
RETURNS = 100 * rivals.returns(200)
TRUTH = {"omega": 0.05, "alpha": 0.04, "beta": 0.85, "gamma": 0.12, "a": 0.04, "b": 0.85, "g": 0.06}


def law(S, N, nu=np.inf, **changes):
    p, ones = TRUTH | changes, np.ones(len(S))
    garch = (p[name] * ones for name in ("omega", "alpha", "beta", "gamma"))
    return WideCorrelation(nu, *garch, p["a"], p["b"], p["g"], S, N, ones)


def simulated(days, assets, seed):
    """Day by day from the equations, with nothing of the package."""
    rng, p, S = np.random.default_rng(seed), TRUTH, 0.4 + 0.6 * np.eye(assets)
    falls = np.minimum(rng.multivariate_normal(np.zeros(assets), S, 20_000), 0)
    N, h, Q, y = falls.T @ falls / len(falls), np.ones(assets), S, np.empty((days, assets))
    for t in range(days):
        z = np.linalg.cholesky(Q) @ rng.standard_normal(assets) / np.sqrt(np.diag(Q))
        y[t], n = np.sqrt(h) * z, np.minimum(z, 0)
        h = p["omega"] + (p["alpha"] * z**2 + p["gamma"] * n**2 + p["beta"]) * h
        Q = S + p["a"] * (np.outer(z, z) - S) + p["b"] * (Q - S) + p["g"] * (np.outer(n, n) - N)
    return pd.DataFrame(y).add_prefix("s")


@pytest.mark.parametrize("days", [240, 60])
def test_shrinkage_comes_near_the_true_variance_of_each_eigenvector(days):
    truth = np.repeat([1.0, 3.0, 10.0], [24, 48, 48])
    y = np.random.default_rng(0).normal(0, np.sqrt(truth), (days, len(truth)))
    moment = y.T @ y / days
    vectors = np.linalg.eigh(moment)[1]
    best = vectors * (truth @ vectors**2) @ vectors.T
    errors = [np.sum((x - best) ** 2) for x in (nonlinear_shrinkage(moment, days), moment)]
    assert errors[0] < 0.04 * errors[1]


@pytest.mark.parametrize("nu", [np.inf, 6.0])
def test_the_composite_likelihood_is_the_mean_of_each_pairs_own(nu):
    z, S = np.random.default_rng(1).normal(size=(30, 3)), rivals.S
    fixed, N = {"omega": 1, "alpha": 0, "beta": 0, "gamma": 0}, 0.3 * S + 0.1
    pairs = [(law(S[i, i], N[i, i], nu, **fixed), z[:, i]) for i in (slice(2), slice(1, 3))]
    expected = np.mean([own.filter(own.start(), y)[0] for own, y in pairs], axis=0)
    np.testing.assert_allclose(pair_densities(z, S, N, 0.04, 0.85, 0.06, nu), expected)


@pytest.mark.parametrize("asymmetric", [True, False])
def test_the_law_for_many_assets_is_the_stated_one(asymmetric, monkeypatch):
    priors = {n: x for n, x in TRUTH.items() if asymmetric or n not in ("gamma", "g")} | {"nu": 7}
    spec, y = cz.DCC(asymmetric=asymmetric, shrink=True, errors="t", priors=priors), RETURNS.copy()
    if not asymmetric:  # The falls of missing returns are approximated in two ways.
        y.iloc[[20, 195], 1] = y.iloc[40] = np.nan
    results = [lambda fit: fit.log_predictive(), lambda fit: fit.log_predictive(y[-10:])]
    results += [lambda fit: fit.update(y[-10:]).covariance()]
    stated = spec.fit(y[:-10])
    expected, theirs = [f(stated) for f in results], stated.forecast(6, draws=30_000, random_seed=1)
    monkeypatch.setattr(dcc, "MOST_JOINT", 2)
    wide = spec.fit(y[:-10])
    assert law_of(wide.model)[0].name == "WideCorrelation" != law_of(stated.model)[0].name
    for result, wanted in zip(results, expected, strict=True):
        xr.testing.assert_allclose(result(wide), wanted, rtol=1e-7)
    ours = wide.forecast(6, draws=30_000, random_seed=2)
    np.testing.assert_allclose(ours.covariance[0], theirs.covariance[0])
    sd = np.sqrt(np.diag(theirs.covariance[-1]))
    assert np.abs((ours.covariance - theirs.covariance)[-1] / np.outer(sd, sd)).max() < 0.03
    assert stats.ks_2samp(*(f.draws.sum(("step", "asset")) for f in (ours, theirs))).pvalue > 0.001


@pytest.mark.parametrize("shrink", [True, False])
def test_two_steps_recover_the_truth(shrink):
    fit = cz.DCC(asymmetric=True, shrink=shrink).fit(simulated(3000, 4, 0), method="ml")
    for name, true in TRUTH.items():
        error = fit.idata["standard_error"][name]
        assert (abs(fit.idata["posterior"][name] - true) < 3.5 * error).all(), name
        assert name not in ("g", "gamma") or (error < true / 2.5).all()


def test_shrinkage_forecasts_better_and_takes_more_assets_than_days(tmp_path):
    y = simulated(130, 52, 1)
    fits = [cz.DCC(shrink=shrink).fit(y[:100], method="ml") for shrink in (True, False)]
    assert (fits[0].log_predictive(y[100:]) - fits[1].log_predictive(y[100:])).mean() > 5
    cz.DCC(shrink=True).fit(y[50:100], method="ml").save(tmp_path / "fit.nc")
    assert np.isfinite(cz.load(tmp_path / "fit.nc").log_predictive(y[100:])).all()
    with pytest.raises(cz.CovzooError, match='method="ml"'):
        cz.DCC(shrink=True).fit(y)


def test_the_joint_fit_is_no_less_likely_than_two_steps():
    y = simulated(400, 2, 2)
    specs = (cz.DCC(asymmetric=True, mean=True, two_step=two) for two in (False, True))
    joint, staged = (float(spec.fit(y, method="ml").log_predictive().sum()) for spec in specs)
    assert staged < joint < staged + 5
    y.iloc[:30, 0] = np.nan
    fits = [cz.DCC(asymmetric=True, shrink=True).fit(days, method="ml") for days in (y, y[30:])]
    np.testing.assert_allclose(*(fit.forecast().covariance for fit in fits), rtol=0.15)


def test_hundreds_of_assets_are_fitted_by_pairs_unasked(monkeypatch):
    y = simulated(600, 4, 3)
    whole = cz.DCC().fit(y, method="ml")
    monkeypatch.setattr(dcc, "MOST_WHOLE", 3)
    monkeypatch.setattr(dcc, "MOST_JOINT", 3)
    monkeypatch.setattr(conditional_correlation, "MOST_JOINT", 3)
    pairs = cz.DCC().fit(y, method="ml")
    assert "pairs" in pairs.notes[0] and "pairs" not in whole.notes[0]
    assert 0 < (whole.log_predictive() - pairs.log_predictive()).sum() < 3
