import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import covzoo as cz
from support.plain_filters import plain_dlm

DLM = cz.MatrixDLM
FX = cz.datasets.fx(["CAD", "EUR", "JPY", "GBP", "AUD"], end="2009")
SMALL = 100 * FX["2002":][["EUR", "JPY"]][:150]
X = 100 * FX["2002":][["GBP"]][:160]
C = np.array([[0.5, 0.1], [0.1, 0.4]])
LEVEL = (np.ones((1, 1)), np.ones((1, 1, 1)), np.zeros((1, 2)), 1000 * np.eye(1), C)
FIXED = {"delta": 0.98, "beta": 0.95}
SHORT = {"draws": 300, "tune": 60, "chains": 1, "paths": 20, "random_seed": 1, "progressbar": False}


def test_the_paper_s_model_on_five_currencies():
    known = {"beta": 0.95, "initial_covariance": FX[:"2001"].cov()}
    fit = DLM(F=1, G=1, m0=0, P0=1000, delta=0.99, **known).fit(FX["2002":])
    assert fit.log_predictive().sum().item() == pytest.approx(39934.314, abs=1e-3)
    one, two = (DLM(F, delta=0.08, **known).fit(FX["2002":]) for F in ([1], [1, 0]))
    np.testing.assert_allclose(two.log_predictive(), one.log_predictive(), atol=1e-6)
    np.testing.assert_allclose(
        two.forecast(3, draws=1).covariance, one.forecast(3, draws=1).covariance
    )


def test_the_paper_s_priors_start_from_the_identity():
    paper = DLM(priors="paper", **FIXED).fit(SMALL).log_predictive()
    np.testing.assert_allclose(
        paper, DLM(initial_covariance=1 / 18, **FIXED).fit(SMALL).log_predictive()
    )


def test_parts_recover_a_trend_a_season_and_a_regression():
    rng, t = np.random.default_rng(0), np.arange(210)
    x, season = rng.standard_normal(210), np.array([3.0, -1, 0, -2])
    signal = -2 + 0.02 * t + season[t % 4] + 1.5 * x
    y = np.c_[signal, -signal] + 0.1 * rng.standard_normal((210, 2))
    spec = DLM(DLM.trend() + DLM.seasonal(4) + DLM.regression(x), delta=1, beta="identity")
    fit = spec.fit(y[:200])
    states = cz.dlm_states(fit, steps=10)
    last, sd = (states[name].isel(time=-1).sel(asset="y1") for name in ("filtered", "sd"))
    for name, value in {"level": -2 + 0.02 * 199, "slope": 0.02, "x1": 1.5}.items():
        assert abs(last.sel(state=name) - value) < 4 * sd.sel(state=name) < 0.2
    np.testing.assert_allclose(states["mean_forecast"][:, 0], signal[200:], atol=0.06)
    drawn = fit.forecast(10, draws=500, random_seed=1).draws.mean("draw")
    np.testing.assert_allclose(drawn, states["mean_forecast"], atol=0.05)
    with pytest.raises(cz.CovzooError, match="210 rows, but 211 are needed"):
        fit.forecast(11)


def test_states_match_the_plain_filter_when_F_and_G_vary():
    rng, y = np.random.default_rng(0), SMALL.to_numpy()
    F, G = rng.standard_normal((150, 2)), np.eye(2) + 0.05 * rng.standard_normal((150, 2, 2))
    known = {
        "delta": [0.9, 0.99],
        "beta": [0.9, 1.0],
        "m0": [1, 2],
        "P0": 3,
        "initial_covariance": C,
    }
    m0 = np.array([[1.0, 1], [2, 2]])
    plain = plain_dlm(y, np.array([0.9, 0.99]), np.array([0.9, 1]), F, G, m0, 3 * np.eye(2), C)
    fit = DLM(F[:100], G[:100], **known).fit(y[:100])
    np.testing.assert_allclose(
        fit.log_predictive(y[100:], F=F[100:], G=G[100:]), plain["logp"][100:]
    )
    fit = fit.update(y[100], F=F[100], G=G[100]).update(y[101:], F=F[101:], G=G[101:])
    states = cz.dlm_states(fit)
    np.testing.assert_allclose(states["filtered"], plain["m"])
    np.testing.assert_allclose(states["mean"], y - plain["e"])
    np.testing.assert_allclose(
        states["sd"][:, 1, 0] ** 2, plain["P"][:, 1, 1] * plain["S"][:, 0, 0] / 18
    )


def test_dated_regressors_are_matched_by_date(tmp_path):
    spec, kept = DLM(DLM.level() + DLM.regression(X), **FIXED), SMALL[10:].drop(SMALL.index[50])
    by_position = (
        DLM(np.c_[np.ones(len(kept)), X.loc[kept.index]], **FIXED).fit(kept).log_predictive()
    )
    spec.fit(kept[:100]).save(tmp_path / "fit.nc")
    fit = cz.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(
        fit.update(kept[100:110]).log_predictive(kept[110:]), by_position[110:]
    )
    with pytest.raises(cz.CovzooError, match="next regressors are those of"):
        fit.update(kept[101:])
    skipped = fit.update(kept[101:], F=DLM.level() + DLM.regression(X))
    assert skipped.forecast(10, draws=1).covariance.sizes["step"] == 10
    with pytest.raises(cz.CovzooError, match="no row for 2002-01-02"):
        DLM(DLM.regression(X[1:]), **FIXED).fit(SMALL)


def test_a_regression_does_not_depend_on_the_regressor_s_unit():
    plain, small = (DLM(unit * X, **FIXED).fit(SMALL).log_predictive() for unit in (1, 1e-6))
    np.testing.assert_allclose(plain, small)


def test_a_dated_series_is_a_regressor():
    assert DLM(X["GBP"]) == DLM(X) == DLM(DLM.regression(X))


def test_the_states_prior_mean_follows_its_labels():
    m0 = pd.DataFrame([[0.1, 0.2], [3.0, 4.0]], ["slope", "level"], list(SMALL))
    for named, plain in ((m0, [[3, 4], [0.1, 0.2]]), (m0["EUR"], [3, 0.1])):
        fits = (DLM(DLM.trend(), m0=m, P0=0.01, **FIXED).fit(SMALL) for m in (named, plain))
        np.testing.assert_array_equal(*(fit.log_predictive() for fit in fits))


def test_the_diagnostics_are_the_paper_s_formulas():
    y, beta, p, n = SMALL.to_numpy(), np.array([0.85, 0.95]), 2, 10
    checks = DLM(delta=0.9, beta=beta, initial_covariance=C).fit(SMALL).checks()
    plain = plain_dlm(y, np.array([0.9]), beta, *LEVEL)
    e, Q = plain["e"], plain["Q"]
    u = np.linalg.solve(np.linalg.cholesky(Q[:, None, None] * plain["V"] / 7), e[..., None])[..., 0]
    expected = np.c_[np.mean(u**2, 0), np.abs(e).mean(0), e.mean(0)]
    np.testing.assert_allclose(checks["errors"].data[["MSSE", "MAE", "ME"]], expected)
    residuals = y - plain["m"][:, 0]
    np.testing.assert_allclose(checks["constant_covariance"].data, residuals.T @ e / len(y))

    sigma, m, half = np.r_[[C], plain["S"] / (n - 2)], 9 + p - 1, np.diag(np.sqrt(beta))
    phi, log_det = np.linalg.inv(sigma), np.linalg.slogdet(sigma)[1]
    back = np.linalg.inv(np.linalg.cholesky(phi[:-1]))
    L = np.linalg.eigvalsh(np.eye(p) - back @ half @ phi[1:] @ half @ back.mT)[:, -1]
    terms = p * np.log(Q) + (p - m) * log_det[:-1] + np.einsum("ti,tij,tj->t", e, phi[1:], e) / Q
    terms += p * np.log(L) + (m - p - 2) * log_det[1:]
    c = (m - p) / 2 * np.log(beta).sum() - p / 2 * np.log(2) - p * np.log(np.pi)
    c += special.multigammaln((m + 1) / 2, p) - special.multigammaln(m / 2, p)
    table = checks["likelihoods"].data["log likelihood"]
    assert table["Theorem 2"] == pytest.approx(len(y) * c - terms.sum() / 2)
    assert table["predictive"] == pytest.approx(plain["logp"].sum())


def test_constant_volatility_has_the_normal_likelihood_of_equation_11():
    fit = DLM(delta=0.9, beta="identity", n0=5, initial_covariance=C).fit(SMALL)
    plain = plain_dlm(SMALL.to_numpy(), np.array([0.9]), np.ones(2), *LEVEL, n0=5)
    sigma = plain["S"][-1] / (5 + len(SMALL) - 2)
    np.testing.assert_allclose(fit.covariance()[-1], sigma)
    days = zip(plain["e"], plain["Q"], strict=True)
    expected = sum(stats.multivariate_normal.logpdf(e, cov=Q * sigma) for e, Q in days)
    assert fit.checks()["likelihoods"].data.loc["equation 11"].item() == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore::covzoo.data.errors.ConvergenceWarning")
def test_tied_and_fixed_discounts_are_recovered():
    known = {"P0": 0.1, "initial_covariance": 1.0}
    noise = pd.DataFrame(np.random.default_rng(0).standard_normal((600, 4)), columns=list("abcd"))
    truth = DLM(delta=0.9, beta=[0.96, 0.98, 0.96, 0.99], **known).build(noise)
    y = noise * 0 + pm.draw(truth["y"], random_seed=1, mode="FAST_COMPILE")
    spec = DLM(beta={"a": "fast", "c": "fast", "d": 0.99}, **known)
    fit = spec.fit(y, **SHORT)
    assert fit.idata["posterior"]["beta_group"].to_numpy().tolist() == ["fast", "b"]
    beta, delta = fit.record.draws("beta"), fit.record.draws("delta")
    assert (beta[:, 0] == beta[:, 2]).all() and (beta[:, 3] == 0.99).all()
    draws = np.c_[beta[:, :2], delta]
    assert (np.abs(draws.mean(0) - [0.96, 0.98, 0.9]) < 3.5 * draws.std(0)).all()
    assert draws.std(0).max() < 0.02


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delta": 0}, "0 < delta <= 1"),
        ({"delta": 1.1}, "0 < delta <= 1"),
        ({"beta": [0.4, 0.9]}, "0 < beta <= 1, and their mean above 2/3"),
        ({"beta": [0.2, None]}, "mean above 2/3"),
        ({"priors": {"beta": 1.5}}, "0 < beta <= 1"),
        ({"beta": [0.9] * 3}, "an entry for each of 'EUR', 'JPY'"),
        ({"beta": {"USD": 0.9}}, "choose from EUR, JPY"),
        ({"beta": "tied"}, '"shared"'),
        ({"beta": 0.9, "n0": 5}, "n0 follows from beta"),
        ({"beta": 1, "n0": 2}, "above 2"),
        ({"beta": 0.9, "priors": {"beta": 0.8}}, "beta is fixed"),
        ({"F": [1, 0], "G": np.eye(3)}, r"G is \(d, d\)"),
        ({"F": np.ones((30, 1))}, "30 rows for 150 days"),
        ({"m0": [0, 0, 0]}, "one for each state"),
        ({"m0": {"EUR": 0}}, "an entry for each of 'level'"),
        ({"F": np.ones(150)}, "one row of 150 states.*regression"),
        ({"P0": -1}, "semidefinite"),
    ],
)
def test_bad_options_name_the_cure(options, message):
    with pytest.raises(cz.CovzooError, match=message):
        DLM(**options).fit(SMALL)
