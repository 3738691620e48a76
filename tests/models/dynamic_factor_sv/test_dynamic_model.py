"""Dynamic factor SV as its users meet it."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import covzoo as cz
from covzoo.models.dynamic_factor_sv.alignment import aligned
from covzoo.models.dynamic_factor_sv.sweep import DynamicInference
from covzoo.samplers.graph import Graph
from support.dynamic_factor_sv import given_latent, market, prior_draw
from support.factor_sv import quick_fit

RETURNS, TRUTH = market(6, 520)
RETURNS.iloc[:300, 1] = RETURNS.iloc[450:500, 2] = np.nan
OLD, NEW = RETURNS[:500], RETURNS[500:]


@pytest.fixture(scope="module")
def fit():
    return quick_fit(cz.DynamicFactorSV(2), OLD, draws=100, tune=100, chains=2)


def test_the_graph_is_the_stated_model():
    graph = Graph(cz.DynamicFactorSV(2, block=7).build(OLD[290:330]))
    scale = graph.read(graph.default_point)["scale"]
    d = prior_draw(np.random.default_rng(0), scale, 2, 40, 7)
    location, sd = given_latent(d, scale, 7)
    law = pm.StudentT.dist(d["nu"], mu=location, sigma=sd * np.sqrt(1 - 2 / d["nu"]))
    expected = np.nan_to_num(pm.logp(law, OLD[290:330].to_numpy()).eval(mode="FAST_COMPILE"))
    np.testing.assert_allclose(
        graph.term("y", graph.read(graph.default_point).replace(d)), expected
    )


def test_it_finds_the_one_factor_and_the_common_volatility(fit):
    checks = fit.checks()
    explained = checks["factors"].data["average"]
    assert explained["factor 1"] > 0.3 and explained["factor 2"] < 0.05
    common = np.log(checks["common_volatility"].data.sel(quantile=0.5))
    assert np.corrcoef(common, TRUTH["common"][:500])[0, 1] > 0.6
    assert (checks["loadings"].data.sel(factor="factor 1") > 0).all()
    assert not {"factor", "time", "block"} & set(fit.idata["posterior"].dims)


def test_loadings_and_variances_move_through_updates(fit):
    opposed = NEW.assign(s0=-2 * NEW["s5"])
    before, after = (
        f.forecast(draws=10).covariance[0] for f in (fit.update(NEW), fit.update(opposed))
    )
    assert after[0, 5] / after[5, 5] < 0.8 * before[0, 5] / before[5, 5]
    assert after[0, 0] > 1.5 * before[0, 0]


def test_one_day_forecasts_are_calibrated(fit):
    pit = fit.pit().to_numpy()
    assert np.mean(abs(pit[np.isfinite(pit)] - 0.5) > 0.45) == pytest.approx(0.1, abs=0.025)


def test_alignment_undoes_swaps_and_signs():
    rng = np.random.default_rng(0)
    B = np.array([[2, 2, 2, 2], [0, 1, 1, 0], [0.5, 0, 0, 0.0]])
    orders, signs = np.array([rng.permutation(3) for _ in range(8)]), rng.choice([-1, 1], (8, 3))
    paths = xr.Dataset(
        {
            "loadings": (
                ("chain", "draw", "block", "factor", "asset"),
                (B[orders] * signs[..., None]).reshape(2, 4, 1, 3, 4),
            ),
            "gamma": (("chain", "draw", "factor"), ((orders + 1.0) * signs).reshape(2, 4, 3)),
            "phi": (("chain", "draw", "process"), np.c_[np.zeros((8, 4)), orders].reshape(2, 4, 7)),
        }
    )
    found = aligned(paths, xr.DataArray(np.ones(4), dims="asset"))
    assert (found["loadings"].to_numpy() == B).all()
    assert (found["gamma"].to_numpy() == [1, 2, 3]).all()
    assert (found["phi"].to_numpy() == [0, 0, 0, 0, 0, 1, 2]).all()


def test_every_ingredient_can_be_switched_off():
    spec = cz.DynamicFactorSV(
        1, common=False, drift=False, leverage=False, errors="normal", pooled=False
    )
    plain = quick_fit(spec, OLD[-120:], draws=20, tune=20, chains=1)
    free = {rv.name for rv in plain.model.free_RVs}
    assert free == {"mu", "phi", "sigma", "factor_phi", "factor_sigma", "h", "z"} | {
        "B", "B_column", "B_local"}  # fmt: skip
    assert -12 < plain.log_predictive(NEW).mean() < -5
    assert np.linalg.eigvalsh(plain.update(NEW).covariance()).min() > 0


class MeanAndMondays(cz.DynamicFactorSV):
    def mean_term(self, returns):
        return pm.Normal("level", 0, 3, dims="asset")

    def log_variance(self, mu, phi, sigma, returns):
        mondays = returns["time"].dt.weekday.to_numpy() == 0
        return super().log_variance(mu, phi, sigma) + pm.Normal("monday", 0, 2) * mondays


def test_a_mean_and_a_term_in_the_log_variance_reach_the_forecasts():
    returns = RETURNS.iloc[:, 3:]
    returns = returns.mul(np.where(returns.index.day_of_week == 0, 3, 1), axis=0) + 1
    edited = quick_fit(MeanAndMondays(1), returns[:298], draws=60, tune=100, chains=1)
    assert returns.index[298].day_of_week == 0
    forecast = edited.forecast(2, draws=2000)
    variances = np.trace(forecast.covariance, axis1=1, axis2=2)
    assert 5 < variances[0] / variances[1] < 14
    np.testing.assert_allclose(forecast.draws[:, 1].mean("draw"), 1, atol=0.3)
    assert (
        edited.log_predictive(returns[298:330]).mean()
        > edited.log_predictive(returns[298:330] - 1).mean()
    )


class NotStretched(cz.DynamicFactorSV):
    def observation(self, location, sd, nu):
        return pm.Laplace.dist(location, sd + 0.5)


class TailsByDay(cz.DynamicFactorSV):
    def observation(self, location, sd, nu):
        return pm.StudentT.dist(nu + np.arange(40)[:, None], mu=location, sigma=sd)


class Squared(cz.DynamicFactorSV):
    def log_variance(self, mu, phi, sigma):
        return super().log_variance(mu, phi, sigma) + pm.Normal("x", dims="time") ** 2


class NotGaussian(cz.DynamicFactorSV):
    def log_variance(self, mu, phi, sigma):
        return super().log_variance(mu, phi, sigma) + pm.Laplace("x", 0, 1, dims="time")


@pytest.mark.parametrize(
    ("model", "term"), [(NotStretched, "y"), (TailsByDay, "y"), (Squared, "x"), (NotGaussian, "x")]
)
def test_the_kernels_stand_aside_for_what_they_cannot_follow(model, term):
    inference = DynamicInference()
    panel, edited = inference._audited(inference.graph(model(1).build(OLD[330:370])))
    assert panel is None and edited == [term]


@pytest.mark.parametrize(
    ("options", "words"),
    [({"factors": 0}, "factors"), ({"block": 0}, "block"), ({"priors": {"nu": 2}}, "above 2")],
)
def test_bad_options(options, words):
    with pytest.raises(cz.CovzooError, match=words):
        cz.DynamicFactorSV(**options)


def test_one_extreme_draw_does_not_carry_the_forecast(fit):
    """As after a broken peg. Unheld, this draw would make the variance some 1e12 times larger."""
    wild = cz.Fit(fit.spec, fit.idata.copy(deep=True))
    wild.idata["paths"]["sigma"][0, 0, 3], wild.idata["paths"]["phi"][0, 0, 3] = 2.0, 0.99
    with pytest.warns(cz.CovzooWarning, match="'s3' rests on a few extreme draws"):
        held = wild.forecast(20, draws=10).covariance[-1]
    ratios = np.diag(held) / np.diag(fit.forecast(20, draws=10).covariance[-1])
    assert 1 < ratios[3] < 12
    np.testing.assert_allclose(np.delete(ratios, 3), 1)


def test_non_centred_priors_are_drawn_by_the_main_step():
    def horseshoe(name, dims):
        return pm.Normal("raw", dims=dims) * pm.HalfCauchy("local", 0.3, dims=dims)

    def pooled(name, dims):
        return pm.Normal("level", -1, 2) + pm.HalfNormal("spread") * pm.Normal("own", dims=dims)

    spec = cz.DynamicFactorSV(2, priors={"B": horseshoe, "mu": pooled})
    inference = spec.inference()
    assert {"B", "mu"} <= set(inference.sweep(inference.graph(spec.build(OLD[330:370])))[1].drawn)
    posterior = quick_fit(spec, OLD[330:400], draws=20, tune=20, chains=1).idata["posterior"]
    assert posterior["level"].std() > 0 and posterior["own"].std("draw").min() > 0
    assert "factor" not in posterior.dims
