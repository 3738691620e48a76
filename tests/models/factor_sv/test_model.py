import numpy as np
import pymc as pm
import pytest
from scipy import stats

import covzoo as cz
from covzoo.models.factor_sv import recorder as factor_sv_recorder
from covzoo.samplers.graph import Graph
from support.factor_sv import quick_fit, simulate

RETURNS, _ = simulate()
# Three independent samplers agree on these, with posterior sd from 0.005 to 0.03.
FX10_LOADINGS = [
    [1, 0.81, 0.19, 0.61, 0.52, 1.00, 1.09, 1.11, 0.85, 0.385],
    [0, 1, -0.20, 0.21, 0.54, -0.03, 0.23, 0.29, 0.94, 0.22],
]


@pytest.fixture(scope="module")
def fit():
    return quick_fit(cz.FactorSV(1, errors="t", jumps=True), RETURNS, chains=2, paths="all")


def test_the_graph_is_the_papers_model_with_its_priors():
    returns = RETURNS[:25].copy()
    returns.iloc[3, 1] = np.nan
    model = cz.FactorSV(1, errors="t", jumps=True, leaders=["B"], priors="paper").build(returns)
    graph = Graph(model)
    drawn = pm.draw(model.free_RVs, random_seed=1, mode="FAST_COMPILE")
    v = dict(zip(graph.free, drawn, strict=True))
    mu, phi, sigma, kappa, delta = (v[n][:, None] for n in ("mu", "phi", "sigma", "kappa", "delta"))
    h, nu = v["h"], np.array([5, 8, 11, 14, 17, 20, 30, 60])[v["nu_index"], None]
    mean = np.insert(v["B_free"], 1, 1)[:, None] * v["f"] + v["q"] * np.expm1(v["zeta"])
    terms = [
        stats.norm.logpdf(v["B_free"], 1, 3),
        stats.norm.logpdf(mu, -9, 5),
        stats.beta.logpdf(phi, 20, 1.5, -1, 2),
        stats.invgamma.logpdf(sigma, 2.39, scale=0.348),
        np.full(3, -np.log(8)),
        stats.beta.logpdf(kappa, 2, 100),
        stats.lognorm.logpdf(delta, np.sqrt(0.148), scale=np.exp(-3.07)),
        stats.norm.logpdf(h[:, :1], mu, sigma / np.sqrt(1 - phi**2)),
        stats.norm.logpdf(h[:, 1:], mu + phi * (h[:, :-1] - mu), sigma),
        stats.norm.logpdf(v["f"], 0, np.exp(h[3:] / 2)),
        stats.gamma.logpdf(v["lam"], nu / 2, scale=2 / nu),
        stats.bernoulli.logpmf(v["q"], kappa),
        stats.norm.logpdf(v["zeta"], -(delta**2) / 2, delta),
        stats.norm.logpdf(returns.T, mean, np.sqrt(np.exp(h[:3]) / v["lam"])),
    ]
    point = graph.write(graph.read(graph.default_point), v)
    logp = model.compile_logp(jacobian=False, mode="FAST_COMPILE")(point)
    assert logp == pytest.approx(sum(np.nansum(term) for term in terms), rel=1e-9)


def test_pymc_simulates_from_the_graph_and_draws_it():
    model = cz.FactorSV(1, leaders=["A"]).build(RETURNS[:40])
    truth = {"mu": [-2.0, -2, -2, 0], "phi": [0.5] * 4, "sigma": [0.01] * 4, "B_free": [2.0, -1]}
    fixed = pm.do(model, {name: np.array(value) for name, value in truth.items()})
    prior = pm.sample_prior_predictive(
        100, fixed, random_seed=1, compile_kwargs={"mode": "FAST_COMPILE"}
    )
    y = prior["prior_predictive"]["y"]
    assert y.dims == ("chain", "draw", "time", "asset")
    expected = np.outer([1, 2, -1], [1, 2, -1]) + np.exp(-2) * np.eye(3)
    np.testing.assert_allclose(np.cov(y.to_numpy().reshape(-1, 3).T), expected, rtol=0.08)
    assert "h -> y" in pm.model_to_graphviz(model).source


def test_fx10_loadings():
    returns = cz.datasets.fx(end="2014").tail(2000)
    spec = cz.FactorSV(2, leaders=["EUR", "AUD"])
    posterior = quick_fit(spec, returns - returns.mean(), draws=300, tune=200).idata["posterior"]
    np.testing.assert_allclose(posterior["B"].mean(("chain", "draw")).T, FX10_LOADINGS, atol=0.05)


def test_msvjt_parameters_are_recovered():
    returns, truth = simulate(1, assets=6, factors=2, days=2000, nu=8.0, kappa=0.02, delta=0.08)
    spec = cz.FactorSV(2, errors="t", jumps=True, leaders=["A", "B"], priors="paper")
    fit = quick_fit(spec, returns, draws=700, tune=300)
    posterior = fit.idata["posterior"].to_dataset()
    path = fit.idata["paths"]["h"].mean(("chain", "draw"))
    assert np.corrcoef(path.to_numpy().ravel(), truth.pop("h").ravel())[0, 1] > 0.75
    for name, value in (truth | {"nu": 8.0, "kappa": 0.02, "delta": 0.08}).items():
        error = abs(posterior[name].mean(("chain", "draw")) - value)
        assert (error <= 4 * posterior[name].std(("chain", "draw"))).all(), name
    # Far tighter than the priors, or the line above would say nothing.
    assert posterior["B"].std("draw").max() < 0.2
    assert posterior["kappa"].std("draw").max() < 0.007
    assert posterior["nu"].median() <= 14


def test_results_do_not_depend_on_the_unit():
    spec = cz.FactorSV(1, errors="t", jumps=True)
    decimal, percent = (quick_fit(spec, unit * RETURNS, draws=20, tune=20) for unit in (1, 100))
    np.testing.assert_allclose(percent.correlation(), decimal.correlation(), atol=1e-5)
    np.testing.assert_allclose(percent.covariance(), 1e4 * decimal.covariance(), rtol=1e-4)
    np.testing.assert_allclose(
        percent.forecast(2).draws, 100 * decimal.forecast(2).draws, atol=1e-3
    )


@pytest.mark.parametrize("options", [{}, {"errors": "t", "jumps": True}, {"scheme": "paper"}])
def test_gaps_zeros_and_still_days_are_kept(options):
    returns = RETURNS.copy()
    returns.iloc[:60, 2] = returns.iloc[70, 0] = np.nan
    returns.iloc[90:120, 1] = returns.iloc[130] = 0
    fit = quick_fit(cz.FactorSV(1, **options), returns)
    volatility = fit.volatility()
    assert (volatility["time"] == returns.index).all()
    ratio = volatility / RETURNS.std().to_numpy()
    assert ((ratio > 0.3) & (ratio < 4)).all()
    assert fit.idata["posterior"]["sigma"].mean() < 0.5
    assert "Missing returns: 61" in fit.notes[1] and "treated as missing: 33" in fit.notes[2]


def test_no_factors_gives_independent_series_and_takes_arrays():
    fit = quick_fit(cz.FactorSV(0), RETURNS.to_numpy())
    np.testing.assert_allclose(fit.correlation().mean("time"), np.eye(3), atol=1e-12)
    assert fit.forecast(2).covariance[0, 0, 1] == 0
    assert quick_fit(cz.FactorSV(0), RETURNS["A"]).forecast(1).draws.shape == (10_000, 1, 1)


def test_running_moments_equal_the_kept_paths(fit):
    posterior, h = fit.idata["posterior"].to_dataset(), fit.idata["paths"]["h"].astype(float)
    own = np.exp(h[:, :, :3]).rename(process="asset") * posterior.nu / (posterior.nu - 2)
    scale = np.sqrt(np.square(RETURNS).mean()).to_numpy() / 0.01
    own += posterior.kappa * np.expm1(posterior.delta**2) * scale**2
    B = posterior.B[..., 0]
    variance = own + B**2 * np.exp(h[:, :, 3])
    covariance = B[..., 0] * B[..., 2] * np.exp(h[:, :, 3])
    correlation = covariance / np.sqrt(variance[:, :, 0] * variance[:, :, 2])
    over = ("chain", "draw")
    np.testing.assert_allclose(fit.volatility().T, np.sqrt(variance).mean(over), rtol=1e-5)
    np.testing.assert_allclose(fit.covariance()[:, 0, 2], covariance.mean(over), rtol=1e-5)
    np.testing.assert_allclose(fit.correlation()[:, 2, 0], correlation.mean(over), rtol=1e-5)
    band = fit.correlation([0.05, 0.95], assets=["C", "A"])
    assert band.dims == ("quantile", "time", "asset", "asset2")
    np.testing.assert_allclose(band[..., 0, 1], correlation.quantile([0.05, 0.95], over), 1e-5)


def test_many_series_get_their_means_from_the_kept_paths(monkeypatch):
    options = {"draws": 20, "tune": 10, "paths": "all"}
    summed = quick_fit(cz.FactorSV(1), RETURNS, **options)
    monkeypatch.setattr(factor_sv_recorder, "_ASSETS_IN_PAIRS", 2)
    thinned = quick_fit(cz.FactorSV(1), RETURNS, **options)
    assert "correlation" not in thinned.idata["moments"]
    np.testing.assert_allclose(thinned.correlation(), summed.correlation(), rtol=1e-5)


def test_forecast_covariance_is_that_of_its_draws(fit):
    forecast = fit.forecast(5, draws=400_000)
    for step in (0, 4):
        sample = np.cov(forecast.draws[:, step].T)
        np.testing.assert_allclose(sample, forecast.covariance[step], rtol=0.03)
    np.testing.assert_allclose(forecast.covariance[0], fit.covariance()[-1], rtol=0.15)


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({"factors": 2}, None, "3 series can identify at most 1 factor"),
        ({"factors": -1}, None, "factors must be a whole number"),
        ({"errors": "cauchy"}, None, "errors must be one of 'normal', 't'"),
        ({"leaders": ["Z"]}, None, "leaders names 'Z'"),
        ({"leaders": ["A", "B"]}, None, "list of 1 different"),
        ({}, lambda y: y[:5], "days"),
        ({}, lambda y: y.assign(B=y.A), "'A'.*'B'|'B'.*'A'"),
        ({}, lambda y: y.assign(B=y.B.where(y.index > y.index[-6], 0)), "'B' has only 5"),
        ({}, lambda y: 100 * np.exp(y.cumsum()), "prices"),
        ({}, lambda y: y.rename(columns={"A": "factor 1"}), "name of a factor"),
    ],
)
def test_bad_input_is_refused(options, change, message):
    with pytest.raises(cz.CovzooError, match=message):
        cz.FactorSV(**options).build(RETURNS if change is None else change(RETURNS))
