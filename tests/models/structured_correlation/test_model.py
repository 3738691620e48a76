import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.special import boxcox, expit, logit

import covzoo as cz
from covzoo.models.inference.edits import edited_terms
from covzoo.models.structured_correlation.model import StructuredCorrelation
from covzoo.samplers.flat_density import FlatDensity
from covzoo.samplers.graph import Graph
from covzoo.samplers.latent_nuts import PartlyDense
from support.geweke import failures, z_scores
from support.plain_cholesky import (
    correlated_walk,
    correlation_from_factors,
    garp_matrix,
    log_densities,
    typical_garch,
    with_mutable_data,
)

slow = pytest.mark.calibration
unconverged = pytest.mark.filterwarnings("ignore::covzoo.data.errors.ConvergenceWarning")
GARCH = ("omega", "alpha", "beta")
NAMES, SHUFFLED = list("abcd"), list("cadb")


def matrix(options, values, size=4):
    """The paper's correlation matrix, in the model's order."""
    structure, bands = options["structure"], options.get("bands")
    if "garp" in values:
        T = garp_matrix(structure, size, values["garp"], values.get("lam", ()), bands)
        return correlation_from_factors(T, values.get("iv_level", 0), values.get("iv_decay", 0))
    R, rho = np.eye(size), np.broadcast_to(values["rho"], bands or size)
    for i, j in zip(*np.tril_indices(size, -1), strict=True):
        if (lag := i - j) <= (bands or size):
            power = lag if structure == "ar1" else 1
            if structure == "box-cox":
                lam = values["lam"][(lag - 1) * options.get("per_lag", 0)]
                power = boxcox(i + 1, lam) - boxcox(j + 1, lam)
            R[i, j] = R[j, i] = rho[lag - 1] ** power
    return R


def simulate(matrices):
    noise = np.random.default_rng(0).standard_normal((len(matrices), 4))
    return pd.DataFrame(correlated_walk(matrices, typical_garch(4), noise=noise)[0], columns=NAMES)


def shifted(rho, drift, low):
    return low + (1 - low) * expit(logit((rho - low) / (1 - low)) + drift)


def ar_path(shock, phi, sigma):
    path = sigma * shock
    path[0] /= np.sqrt(1 - phi**2)
    for t in range(1, len(path)):
        path[t] += phi * path[t - 1]
    return path


IV = {"iv_level": -0.3, "iv_decay": 0.3}
CONSTANT = [
    ({"structure": "exchangeable"}, {"rho": -0.2}),
    ({"structure": "ar1"}, {"rho": -0.6}),
    ({"structure": "ma", "bands": 2}, {"rho": [0.55, 0.2]}),
    ({"structure": "box-cox"}, {"rho": 0.4, "lam": [0.3]}),
    ({"structure": "exchangeable", "on": "garp"}, {"garp": [0.4]} | IV),
    ({"structure": "ma", "bands": 1}, {"rho": [-0.55]}),
    ({"structure": "box-cox", "per_lag": True}, {"rho": 0.5, "lam": [0.8, 0.5, 0.6]}),
    ({"structure": "box-cox", "per_lag": True, "bands": 2}, {"rho": [0.3, 0.5], "lam": [0.5, 1]}),
    ({"structure": "toeplitz"}, {"garp": [0.5, -0.2, 0.3], "iv_level": -0.8}),
    ({"structure": "polynomial"}, {"garp": [0.6, -0.15]} | IV),
    ({"structure": "banded", "bands": 1}, {"garp": [0.5, -0.7, 0.3]}),
    ({"structure": "box-cox", "on": "garp"}, {"garp": [0.4], "lam": [0.2], "iv_level": -0.3}),
    ({"structure": "tensor"}, {"garp": [0.8, 0.5, -0.4, 0.6], "iv_decay": 0.3}),
]
RETURNS = simulate([matrix(*CONSTANT[3])] * 60)


@pytest.mark.parametrize(("options", "values"), CONSTANT)
def test_constant_structures_are_the_papers_in_the_users_order(options, values):
    where, garch = [NAMES.index(name) for name in SHUFFLED], typical_garch(4)
    fixed = values | dict(zip(GARCH, garch[:, where], strict=False))
    if options["structure"] == "tensor":
        fixed["garp"] = np.take(values["garp"], where)
    if options["structure"] == "banded":
        fixed["garp"] = [-0.7, 0.3, 0.5]
    fit = StructuredCorrelation(order=NAMES, priors=fixed, **options).fit(RETURNS[SHUFFLED][:50])
    garch[3], x = (RETURNS[:50] ** 2).mean(), RETURNS.to_numpy()
    covariances = correlated_walk([matrix(options, values)] * 60, garch, x=x)[1]
    densities = log_densities(x, covariances)
    np.testing.assert_allclose(fit.log_predictive(RETURNS[50:]), densities[50:])
    updated = fit.update(RETURNS[50:-1])
    ours = updated.covariance(assets=NAMES)
    np.testing.assert_allclose(ours, covariances[:-1], atol=1e-12)
    ours = updated.forecast(draws=3).covariance[0].sel(asset=NAMES, asset2=NAMES)
    np.testing.assert_allclose(ours, covariances[-1], atol=1e-12)


@pytest.mark.parametrize(
    ("options", "values"), CONSTANT[:5] + [pytest.param(*c, marks=slow) for c in CONSTANT[5:]]
)
def test_constant_structures_recover_their_parameters(options, values):
    returns = 0.01 * simulate([matrix(options, values)] * 4000)
    fit = StructuredCorrelation(order="given", **options).fit(returns, method="ml")
    assert "optimiser_problem" not in fit.idata.attrs
    truth = values | dict(zip(GARCH, typical_garch(4)[:3] * [[1e-4], [1], [1]], strict=True))
    for name, value in truth.items():
        gap = fit.idata["posterior"][name][0, 0] - value
        assert (np.abs(gap) < 3.5 * fit.idata["standard_error"][name]).all(), name
    np.testing.assert_allclose(fit.correlation()[0], matrix(options, values), atol=0.04)
    lines = fit.checks()["correlogram"].data
    np.testing.assert_allclose(lines.sel(line="model"), lines.sel(line="sample"), atol=0.04)


def moving_matrix(options, values, drift):
    """One day's matrix under equation 31 or 32."""
    if "garp" in values:
        drift = np.r_[np.zeros(len(values["garp"]) + 2 - len(drift)), drift]
        reach = [1, 3] if options["structure"] == "polynomial" else 1
        moved = {"garp": values["garp"] + drift[:-2] / reach}
        moved["iv_level"] = values["iv_level"] + drift[-2]
        return matrix(options, moved | {"iv_decay": values["iv_decay"] + drift[-1] / 4})
    if options["structure"] == "ma":
        pattern = matrix(options, values) - np.eye(4)
        high, low = -1 / np.linalg.eigvalsh(pattern)[[0, -1]]
        return np.eye(4) + high * shifted(1 / high, drift[0], low / high) * pattern
    low = {"exchangeable": -1 / 3, "ar1": -1, "box-cox": 0}[options["structure"]]
    return matrix(options, values | {"rho": shifted(values["rho"], drift[0], low)})


@pytest.mark.parametrize(
    ("case", "dynamic"), [(0, True), (1, True), (2, True), (3, True), (9, True), (4, "variances")]
)
def test_time_varying_graphs_have_the_papers_density_and_its_gradient(case, dynamic):
    options, values = CONSTANT[case]
    garch, rng = typical_garch(4), np.random.default_rng(1)
    garch[3] = (RETURNS**2).mean()
    fixed = {name: garch[k] for k, name in enumerate(GARCH)}
    spec = StructuredCorrelation(order="given", dynamic=dynamic, priors=fixed, **options)
    graph = Graph(spec.build(RETURNS))
    density = FlatDensity(graph, graph.model.logp())
    vector = 0.4 * rng.standard_normal(len(density.owners))
    at = graph.read(density.point(vector))
    path = ar_path(at["shock"], at["phi"], at["sigma"])
    matrices = [moving_matrix(options, {n: at[n] for n in values}, day) for day in path]
    x = RETURNS.to_numpy()
    expected = log_densities(x, correlated_walk(matrices, garch, x=x)[1]).sum()
    assert graph.term("y", at) == pytest.approx(expected)
    step = 1e-6 * rng.standard_normal(len(vector))
    rise = (density(vector + step)[0] - density(vector - step)[0]) / 2
    assert rise == pytest.approx(density(vector)[1] @ step, rel=1e-5)


def moving_fit(case, days, dynamic=True, **run):
    options, values = CONSTANT[case]
    drivers = 3 if "garp" in values else 1
    sigma = np.array([0.25, 0.1, 0.1])[:drivers] / (3 if "garp" in values else 1)
    path = ar_path(np.random.default_rng(2).standard_normal((days, drivers)), 0.95, sigma)
    matrices = np.array([moving_matrix(options, values, day) for day in path])
    spec = StructuredCorrelation(order="given", dynamic=dynamic, **options)
    fit = spec.fit(simulate(matrices), cores=1, random_seed=1, progressbar=False, **run)
    return fit, matrices[:, 1, 0], values | {"phi": 0.95, "sigma": sigma}


@unconverged
def test_a_time_varying_fit_follows_the_path_and_survives_saving(tmp_path):
    fit, truth, _ = moving_fit(1, 300, draws=40, tune=50, chains=1, paths=20)
    fit.save(tmp_path / "fit.nc")
    loaded = cz.load(tmp_path / "fit.nc")
    assert loaded.idata["paths"]["drift"].shape == (1, 20, 300, 1)
    assert np.corrcoef(loaded.correlation()[:, 1, 0], truth)[0, 1] > 0.6
    forecast = loaded.forecast(3, draws=20_000)
    sd = np.sqrt(np.diag(forecast.covariance[-1]))
    gap = np.cov(forecast.draws[:, -1].T) - forecast.covariance[-1]
    assert np.abs(gap / np.outer(sd, sd)).max() < 0.05
    assert loaded.checks()["correlogram"].data.shape == (4, 3)
    with pytest.raises(cz.CovzooError, match="no likelihood to maximise"):
        fit.spec.fit(RETURNS, method="ml")


@slow
@unconverged
@pytest.mark.parametrize("case", [0, 1, 4])
def test_time_varying_structures_recover_their_parameters(case):
    fit, path, truth = moving_fit(case, 1000, draws=300, tune=200, chains=1)
    for name, value in truth.items():
        draws = fit.record.draws(name)
        assert (np.abs(draws.mean(axis=0) - value) < 3.5 * draws.std(axis=0)).all(), name
    low, high = fit.correlation([0.05, 0.95], assets=["a", "b"])[:, :, 1, 0]
    assert np.mean((low < path) & (path < high)) > 0.75
    assert np.corrcoef(low + high, path)[0, 1] > 0.5


@slow
@pytest.mark.parametrize(("chains", "right"), [(300, True), (40, False)])
def test_latent_nuts_keeps_the_joint_distribution(chains, right, monkeypatch):
    if not right:  # Momenta that are too large for the mass matrix.
        monkeypatch.setattr(PartlyDense, "random", lambda s: 1.5 * s.rng.standard_normal(s.size))
    garch = typical_garch(4)
    garch[3] = (RETURNS[:20] ** 2).mean()
    priors = dict(zip(GARCH, garch, strict=False)) | {"phi": pm.Uniform.dist(0, 0.9)}
    spec = StructuredCorrelation(dynamic=True, priors=priors)
    model = spec.build(RETURNS[:20])
    data = with_mutable_data(model)

    def prior(rng):
        values = {"rho": rng.uniform(-1 / 3, 1), "phi": rng.uniform(0, 0.9, 1)}
        return values | {"sigma": abs(rng.normal(0, 0.25, 1)), "shock": rng.normal(size=(20, 1))}

    def redraw(rng, values):
        path = ar_path(values["shock"], values["phi"], values["sigma"])[:, :, None]
        rho = shifted(values["rho"], path, -1 / 3)
        noise = rng.standard_normal((20, 4))
        data.set_value(correlated_walk(rho + (1 - rho) * np.eye(4), garch, noise=noise)[0])

    def statistics(values):
        found = {name: np.mean(values[name]) for name in ("rho", "phi", "sigma", "shock")}
        return found | {f"{name} squared": np.mean(values[name] ** 2) for name in found}

    sweep = spec.steps(model)
    scores = z_scores(sweep, prior, redraw, statistics, chains=chains, length=3, tune=40)
    assert (not failures(scores)) == right, scores


def test_another_law_of_the_drift_is_noticed():
    model = StructuredCorrelation(dynamic=True).build(RETURNS)
    other = StructuredCorrelation(dynamic=True).build(RETURNS)
    assert edited_terms(other, model) == []
    assert edited_terms(pm.do(other, {"drift": other["shock"].cumsum(axis=0)}), model) == ["drift"]
    with other:
        pm.Potential("calm", -(other["drift"] ** 2).sum())
    assert edited_terms(other, model) == ["shock"]


def test_every_draw_from_the_ma_prior_simulates():
    model = StructuredCorrelation("ma", bands=3, order="given").build(RETURNS)
    rho, y = pm.draw([model["rho"], model["y"]], 50, random_seed=1, mode="FAST_COMPILE")
    matrices = [matrix({"structure": "ma", "bands": 3}, {"rho": draw}) for draw in rho]
    lowest = np.linalg.eigvalsh(matrices)[:, 0]
    assert np.isfinite(y).all() and 0 < lowest.min() < 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"structure": "ar1", "on": "garp"}, "structure must be one of"),
        ({"structure": "ar1", "bands": 2}, "has no bands"),
        ({"dynamic": "garp"}, "dynamic must be one of"),
        ({"priors": {"rho": -0.5}}, "rho must be between -0.333"),
        ({"structure": "ma", "priors": {"rho": 0.7}}, "not positive definite"),
        ({"structure": "unstructured", "dynamic": True}, "practical up to"),
    ],
)
def test_bad_input_is_refused(options, message):
    size = 8 if options.get("dynamic") is True else 4
    returns = np.random.default_rng(0).standard_normal((50, size))
    with pytest.raises(cz.CovzooError, match=message):
        StructuredCorrelation(**options).build(returns)


def test_a_moving_correlation_with_every_parameter_fixed_samples_only_its_path():
    returns = cz.datasets.fx(["EUR", "JPY", "GBP"], start="2014-11", end="2014")
    fixed = {"omega": 1e-6, "alpha": 0.05, "beta": 0.9, "rho": 0.4, "phi": 0.9, "sigma": 0.1}
    spec = cz.StructuredCorrelation("exchangeable", dynamic=True, priors=fixed)
    with pytest.warns(cz.ConvergenceWarning):
        fit = spec.fit(returns, draws=10, tune=10, chains=1, random_seed=1, progressbar=False)
    assert fit.correlation()[:, 0, 1].std() > 0


@unconverged
def test_a_mean_term_is_fitted_beside_the_constant_one():
    class WithSlope(StructuredCorrelation):
        def mean_term(self, returns):
            return pm.Normal("slope") * x

    x = np.random.default_rng(0).standard_normal((250, 1))
    returns = cz.datasets.fx(["EUR", "JPY", "GBP"], start="2008")[:250] + 0.02 * x + 0.01
    with pytest.warns(cz.CovzooWarning, match="as x="):
        fit = WithSlope(mean=True).fit(returns, method="map")
    assert fit.record.draws("slope").item() == pytest.approx(0.02, abs=0.001)
    np.testing.assert_allclose(fit.record.draws("mu"), 0.01, atol=0.002)
    with pytest.raises(cz.CovzooError, match="as x="):
        fit.forecast()
