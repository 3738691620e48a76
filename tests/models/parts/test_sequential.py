"""What UWAR and the matrix DLM have in common."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import covzoo as cz
from covzoo.cli import main
from covzoo.models.matrix_dlm.law import MATRIX_DLM
from covzoo.models.uwar.law import UWAR_DIAGONAL, UWAR_GENERAL
from covzoo.samplers.graph import Graph
from support.geweke import failures, z_scores

DLM = cz.MatrixDLM
Y = cz.datasets.fx(["EUR", "JPY", "GBP"], "2005", "2005")
GAPPY = Y.mask(np.isin(np.arange(len(Y)), [3, 100, 101, 240])[:, None] & np.ones(3, dtype=bool))
SPECS = {
    "walk": cz.UWAR(delta=0.95, mean=1e-4),
    "full": cz.UWAR(delta=0.95, A=np.eye(3) + 0.004 * np.triu(np.ones(3))),
    "lags": cz.UWAR(2, delta=0.95, A=[0.9, 0.4], Lambda=10.0),
    "dlm": DLM(DLM.trend() + DLM.seasonal(5, 1), delta=0.98, beta=[0.94, 0.96, 0.97]),
    "constant": DLM(delta=0.9, beta="identity", n0=6),
}
each_spec = pytest.mark.parametrize("spec", SPECS.values(), ids=SPECS)


@each_spec
def test_updating_and_reloading_equal_filtering_the_whole_series(spec, tmp_path):
    whole, part = spec.fit(GAPPY), spec.fit(GAPPY[:200])
    assert "sample_stats" not in whole.idata.children
    densities = whole.log_predictive()
    assert np.array_equal(np.isnan(densities), GAPPY["EUR"].isna())
    assert "4 missing day(s)" in " ".join(whole.notes)

    part.save(tmp_path / "fit.nc")
    part = cz.load(tmp_path / "fit.nc")
    assert part.spec == spec
    xr.testing.assert_allclose(part.log_predictive(GAPPY[200:]), densities[200:], rtol=1e-12)
    part = (
        part.update(GAPPY.iloc[200])
        .update(GAPPY[201:241])
        .update(GAPPY[241:][["GBP", "EUR", "JPY"]])
    )
    xr.testing.assert_allclose(part.covariance(), whole.covariance(), rtol=1e-10, atol=0)
    ours, theirs = (fit.forecast(3, draws=20, random_seed=1) for fit in (part, whole))
    np.testing.assert_allclose(ours.draws, theirs.draws, rtol=1e-8)


@each_spec
def test_forecasts_are_student_t_and_then_follow_the_recursion(spec):
    fit = spec.fit(Y[:-1])
    exact, forecast = cz.one_step(fit), fit.forecast(6, draws=3000, random_seed=1)
    law = stats.multivariate_t(exact["mean"], exact["scale"].to_numpy(), exact["dof"].item())
    assert law.logpdf(Y.iloc[-1]) == pytest.approx(fit.log_predictive(Y[-1:]).item())
    np.testing.assert_allclose(forecast.covariance[0], exact["covariance"], rtol=1e-9)

    weights = {"EUR": 1.0, "GBP": -0.5}
    one = cz.one_step(fit, weights, level=0.05).squeeze()
    margin = stats.t(one["dof"].item(), one["mean"].item(), np.sqrt(one["scale"].item()))
    assert stats.kstest(forecast.portfolio(weights)[:, 0], margin.cdf).pvalue > 0.001
    assert margin.cdf(-one["value_at_risk"].item()) == pytest.approx(0.05)

    last = forecast.draws[:, -1].to_numpy()
    white = np.linalg.solve(np.linalg.cholesky(forecast.covariance[-1]), (last - last.mean(0)).T)
    np.testing.assert_allclose(np.cov(white), np.eye(3), atol=0.12)


def test_a_moving_mean_widens_later_forecasts():
    forecast = DLM(delta=0.5, beta="identity").fit(Y).forecast(5, draws=4000, random_seed=1)
    variance = forecast.covariance[:, 0, 0].to_numpy()
    assert variance[-1] > 1.9 * variance[0]
    np.testing.assert_allclose(forecast.draws[:, :, 0].var("draw"), variance, rtol=0.08)


@pytest.mark.parametrize("spec", [cz.UWAR(A="full"), DLM(beta="shared")], ids=["uwar", "dlm"])
def test_no_result_depends_on_the_unit_of_any_series(spec):
    units = np.array([100.0, 1.0, 1e-3])
    plain, scaled = spec.fit(Y, method="map"), spec.fit(Y * units, method="map")
    expected = plain.covariance() * np.outer(units, units)
    np.testing.assert_allclose(scaled.covariance(), expected, rtol=2e-3)


def test_bands_hold_the_inverse_wishart_spread():
    fit = SPECS["walk"].fit(Y)
    variance = np.square(fit.volatility([0.05, 0.95])) / np.square(fit.volatility())
    expected = stats.invgamma(10, scale=9).ppf([0.05, 0.95])
    np.testing.assert_allclose(variance.mean(("time", "asset")), expected, rtol=0.02)
    joint = fit.covariance([0.05, 0.95])[:, :, 2, 2] / fit.covariance()[:, 2, 2]
    np.testing.assert_allclose(joint.mean("time"), expected, rtol=0.02)


@pytest.mark.parametrize("name", ["walk", "dlm"])
def test_only_a_day_with_no_returns_has_no_density(name):
    holed = Y.copy()
    holed.loc["2005-12-01", "JPY"] = np.nan
    assert np.isfinite(SPECS[name].fit(holed).log_predictive()).all()
    mended = SPECS[name].fit(holed.mask(holed.isna().any(axis=1), axis=0))
    assert np.isnan(mended.log_predictive()).sum() == 1


def test_a_missing_day_keeps_the_prior_and_is_no_zero():
    fit = cz.UWAR(delta=0.95).fit(Y[:100])
    moved = fit.update(Y[100:101] * np.nan)
    np.testing.assert_allclose(moved.covariance()[-1], cz.one_step(fit)["covariance"])
    assert cz.one_step(moved)["dof"] == pytest.approx(19 * 0.95)


def test_options_by_asset_follow_their_labels():
    backwards = Y[["GBP", "JPY", "EUR"]]
    labelled = cz.UWAR(delta=0.9, mean=backwards.mean(), initial_covariance=backwards.cov())
    plain = cz.UWAR(delta=0.9, mean=Y.mean().to_numpy(), initial_covariance=Y.cov().to_numpy())
    np.testing.assert_allclose(labelled.fit(Y).log_predictive(), plain.fit(Y).log_predictive())
    for options, message in [
        ({"mean": {"EUR": 0.0}}, "no entry for 'JPY'"),
        ({"mean": [0, 0]}, "one for each of"),
        ({"initial_covariance": np.ones((3, 3))}, "positive definite"),
        ({"initial_covariance": "big"}, "finite numbers"),
        ({"Lambda": -1}, "semidefinite"),
    ]:
        with pytest.raises(cz.CovzooError, match=message):
            cz.UWAR(delta=0.9, **options).fit(Y)


def test_a_known_A_follows_its_labels():
    A = pd.DataFrame(SPECS["full"].A, list(Y), list(Y))
    for given in (A.iloc[::-1, ::-1], xr.DataArray(A.iloc[::-1])):
        found = cz.UWAR(delta=0.95, A=given).fit(Y).log_predictive()
        xr.testing.assert_equal(found, SPECS["full"].fit(Y).log_predictive())
    named, plain = ({"GBP": 1.01, "JPY": 1.0, "EUR": 0.99}, [0.99, 1.0, 1.01])
    xr.testing.assert_equal(*(cz.UWAR(delta=0.9, A=A).fit(Y).covariance() for A in (named, plain)))
    with pytest.raises(cz.CovzooError, match="Above order 1, A takes no labels"):
        cz.UWAR(2, delta=0.9, A=named).fit(Y)
    with pytest.raises(cz.CovzooError, match=r"'chain', 'draw', 'asset'.*average"):
        cz.UWAR(A=SPECS["full"].fit(Y).idata["posterior"]["A"])


def test_a_series_that_opens_pegged_still_starts():
    pegged = Y.assign(JPY=np.where(np.arange(len(Y)) < 40, 0.0, Y["JPY"]))
    fit = cz.UWAR(delta=0.95).fit(pegged)
    assert np.isfinite(fit.log_predictive()).all() and "first 45 days" in fit.notes[0]


@pytest.mark.parametrize("model", [cz.UWAR, DLM])
def test_a_mean_term_of_an_outside_array_has_its_fitted_days_alone(model):
    @dataclass(frozen=True)
    class WithSlope(model):
        def mean_term(self, returns):
            return pm.Normal("slope", 0, 1) * x[:, None]

    x = np.random.default_rng(0).standard_normal(len(Y))
    with pytest.warns(cz.CovzooWarning, match="as x="):
        fit = WithSlope(delta=0.99).fit(Y + 0.01 * x[:, None], method="map")
    assert fit.idata["posterior"]["slope"].item() == pytest.approx(0.01, abs=0.001)
    assert fit.covariance().attrs["of"] == "residuals" and fit.checks()
    for result in (fit.forecast, fit.log_predictive, lambda: cz.one_step(fit)):
        with pytest.raises(cz.CovzooError, match="as x="):
            result()


def test_the_control_chart_signals_a_worse_model_and_has_no_look_ahead():
    good, bad = SPECS["walk"].fit(GAPPY), DLM(delta=0.3, beta=0.95).fit(GAPPY)
    chart = cz.bayes_factors(good, bad, smoothing=0.1)
    factors = (good.log_predictive() - bad.log_predictive()).dropna("time").to_numpy()
    average = 0.0
    for factor in factors:
        average = 0.1 * factor + 0.9 * average
    assert chart["ewma"][-1] == pytest.approx(average)
    assert chart["limit"][-1] == pytest.approx(3 * factors[:-1].std(ddof=1) * np.sqrt(0.1 / 1.9))
    assert chart["signal"].max() == 1 and chart["signal"].min() == 0
    np.testing.assert_array_equal(cz.bayes_factors(bad, good, 0.1)["signal"], -chart["signal"])
    with pytest.raises(cz.CovzooError, match="same returns"):
        cz.bayes_factors(good, SPECS["walk"].fit(100 * GAPPY))


def test_one_step_takes_a_table_of_combinations_over_the_fitted_days():
    fit = SPECS["dlm"].fit(Y)
    weights = pd.DataFrame({"JPY": [1.0, 0.5], "EUR": [0.0, -1.0]}, ["yen", "cross"])
    both, assets = cz.one_step(fit, weights, fitted=True), cz.one_step(fit, fitted=True)
    W = np.array([[0, 1, 0], [-1, 0.5, 0]])
    np.testing.assert_allclose(both["scale"], W @ assets["scale"].to_numpy() @ W.T)
    before = cz.one_step(SPECS["dlm"].fit(Y[:-1]), weights)
    xr.testing.assert_allclose(both.isel(time=-1, drop=True), before)


def test_the_command_line_fits_and_reports(tmp_path):
    Y[["EUR", "JPY"]][:80].to_csv(tmp_path / "returns.csv")
    flags = ["--model", "matrix-dlm", "--delta", "0.99", "--beta", "a,a", "--method", "map"]
    assert not main(["fit", str(tmp_path / "returns.csv"), *flags, "--out", str(tmp_path)])
    page = (tmp_path / "report.html").read_text()
    assert "MSSE" in page and "Not shown" not in page
    assert np.ptp(cz.load(tmp_path / "fit.nc").idata["posterior"]["beta"].to_numpy()) == 0


def joint_distribution_scores(law, settings, shape, ranges, chains, simulated=None):
    """Geweke's test of NUTS on a law's density, with data from the same law's simulator."""
    names, days = ("first", "second"), (30, 2)

    def prior(rng):
        return {n: rng.uniform(*r, s) for n, r, s in zip(names, ranges, shape, strict=True)}

    def redraw(rng, values):
        first, second = (
            values[n] if s else float(values[n]) for n, s in zip(names, shape, strict=True)
        )
        data.set_value(law.random(rng, days, first, second, *(simulated or settings)))

    def statistics(values):
        flat = np.concatenate([np.ravel(values[name]) for name in names])
        return dict(enumerate(np.r_[flat, np.square(flat - centre)]))

    centre = np.concatenate(
        [np.full(s, np.mean(r, axis=0)).ravel() for r, s in zip(ranges, shape, strict=True)]
    )
    with pm.Model(coords={"time": range(days[0]), "asset": ["a", "b"]}) as model:
        data = pm.Data("data", np.random.default_rng(0).standard_normal(days))
        free = [pm.Uniform(n, *r, shape=s) for n, r, s in zip(names, ranges, shape, strict=True)]
        law.observe("y", *free, *settings, observed=data)
    return z_scores(cz.UWAR().steps(model), prior, redraw, statistics, chains=chains, length=5)


EYE = np.eye(2)
STATE = (np.ones((1, 1)), np.ones((1, 1, 1)), np.zeros((1, 2)), np.eye(1), np.full(1, 1e3))
LAWS = {
    "diagonal": (UWAR_DIAGONAL, (False, EYE), [(2,), ()], [(0.95, 1.05), (0.8, 0.98)]),
    "full": (
        UWAR_GENERAL,
        (False, EYE, 0.05 * EYE),
        [(2, 2, 2), ()],
        [(0.7 * np.array([EYE, EYE]) - 0.05, 0.7 * np.array([EYE, EYE]) + 0.05), (0.8, 0.98)],
    ),
    "dlm": (MATRIX_DLM, (*STATE, EYE, 0.0, True), [(1,), (2,)], [(0.6, 0.99), (0.8, 0.98)]),
}


@pytest.mark.parametrize(
    ("name", "chains"),
    [("diagonal", 100), *(pytest.param(n, 600, marks=pytest.mark.calibration) for n in LAWS)],
)
def test_sampling_keeps_the_joint_distribution(name, chains):
    assert not failures(joint_distribution_scores(*LAWS[name], chains))


def test_the_joint_distribution_test_sees_a_wrong_start():
    assert failures(joint_distribution_scores(*LAWS["diagonal"], 100, simulated=(False, 1.6 * EYE)))


@pytest.mark.calibration
@pytest.mark.parametrize(
    ("name", "simulated"),
    [
        pytest.param("full", (False, EYE, 0 * EYE), id="full UWAR without its Lambda"),
        pytest.param("dlm", (*STATE, EYE, 0.0, False), id="DLM from S = C"),
        pytest.param("dlm", (STATE[0], 0.8 * STATE[1], *STATE[2:], EYE, 0.0, True), id="DLM's G"),
    ],
)
def test_the_joint_distribution_test_sees_a_planted_error(name, simulated):
    assert failures(joint_distribution_scores(*LAWS[name], 600, simulated))


@each_spec
def test_the_graph_has_the_filter_s_density(spec):
    graph = Graph(spec.build(GAPPY))
    expected = spec.fit(GAPPY).log_predictive().sum().item()
    assert graph.term("y", graph.read({})) == pytest.approx(expected, rel=1e-12)
