import numpy as np
import pandas as pd
import pymc as pm
import pytest

import covzoo as cz
from covzoo.kernels.garch_regression import fit_row
from covzoo.models.cholesky_garch import checks as cholesky_garch_checks
from covzoo.models.cholesky_garch.model import CholeskyGARCH
from covzoo.models.cholesky_garch.sweep import CholeskyInference
from covzoo.samplers.graph import Graph
from support.plain_cholesky import cholesky_walk, garp_matrix, log_densities, typical_garch

GARCH = ("omega", "alpha", "beta")
NAMES, SHUFFLED = list("abcd"), list("cadb")


def simulate(T, days=1500):
    noise = np.random.default_rng(0).standard_normal((days, 4))
    return pd.DataFrame(cholesky_walk(T, typical_garch(4), noise=noise)[0], columns=NAMES)


BANDED = simulate(garp_matrix("banded", 4, [0.6, 0.0, -0.5], bands=1))


def estimates(fit):
    return fit.idata["posterior"].to_dataset().isel(chain=0, draw=0, drop=True)


@pytest.fixture(scope="module")
def fit():
    return CholeskyGARCH(order=NAMES).fit(BANDED[SHUFFLED], method="ml")


@pytest.mark.parametrize(
    ("structure", "garp", "lam", "options"),
    [
        ("banded", [0.6, 0.3, -0.5, 0.2, 0.4], [], {"bands": 2}),
        ("exchangeable", [0.3], [], {"mean": True}),
        ("toeplitz", [0.5, -0.2, 0.1], [], {}),
        ("polynomial", [0.5, -0.2], [], {}),
        ("box-cox", [0.4], [0.5], {}),
        ("tensor", [0.8, 0.5, -0.4, 0.6], [], {}),
    ],
)
def test_each_structure_recovers_its_parameters(structure, garp, lam, options):
    mean = 0.1 * np.arange(4) * options.get("mean", False)
    returns = simulate(garp_matrix(structure, 4, garp, lam, options.get("bands"))) + mean
    fit = CholeskyGARCH(structure, order="given", **options).fit(returns, method="ml")
    truth = dict(zip(GARCH, typical_garch(4), strict=False)) | {
        "garp": garp,
        "lam": lam,
        "mu": mean,
    }
    for name, found in estimates(fit).items():
        error = fit.idata["standard_error"][name]
        assert (np.abs(found - truth[name]) < 3.5 * error).all() and error.max() < 0.15, name


def test_rows_taken_apart_give_the_whole_curvatures_errors(fit, monkeypatch):
    assert fit.spec.inference().blocks(Graph(fit.model)) is not None
    monkeypatch.setattr(CholeskyInference, "blocks", lambda *_: None)
    dense = fit.spec.fit(BANDED[SHUFFLED], method="ml")
    for name, error in dense.idata["standard_error"].items():
        np.testing.assert_allclose(fit.idata["standard_error"][name], error, rtol=1e-3)


def test_a_prior_that_ties_rows_together_takes_the_whole_curvature(fit):
    with fit.spec.build(BANDED) as model:
        pm.Potential("tie", -(model["garp"].sum() ** 2))
    assert fit.spec.inference().blocks(Graph(model)) is None


def test_results_follow_the_users_columns_in_any_unit(fit):
    units = np.array([100, 0.01, 1, 5])
    other = CholeskyGARCH(order="given").fit(BANDED * units, method="ml")
    assert fit.assets == SHUFFLED and estimates(fit)["pair"][0] == "c~a"
    ours = fit.covariance().sel(asset=NAMES, asset2=NAMES)
    np.testing.assert_allclose(ours, other.covariance() / np.outer(units, units), atol=2e-3)
    assert estimates(fit)["garp"].sel(pair="b~a") == pytest.approx(0.6, abs=0.08)
    position = CholeskyGARCH().prepare(BANDED * units)["position"]
    assert position.to_numpy().tolist() == [3, 0, 1, 2]


@pytest.mark.filterwarnings("ignore::covzoo.data.errors.ConvergenceWarning")
@pytest.mark.parametrize("standardise", [False, True])
def test_results_are_the_plain_models_and_never_look_ahead(standardise, tmp_path):
    spec = CholeskyGARCH(order="given", mean=True, standardise=standardise)
    returns = BANDED[:330].copy()
    returns[300:] *= [4, 1, 1, 1]
    spec.fit(returns[:300], method="map").save(tmp_path / "fit.nc")
    fit = cz.load(tmp_path / "fit.nc")
    values, data = estimates(fit), fit.record.data
    inner = np.array([np.ones(4), np.zeros(4), np.zeros(4), data["first_variance"]])
    inner[:3, int(standardise) :] = [values[name] for name in GARCH]
    x, T = (
        returns.to_numpy() - values["mu"].data,
        garp_matrix("unstructured", 4, values["garp"].data),
    )
    outer = data["standardiser"].to_numpy() if standardise else ()
    covariances = cholesky_walk(T, inner, outer, x=x)[1]

    densities = log_densities(x, covariances)
    np.testing.assert_allclose(fit.log_predictive(), densities[:300])
    np.testing.assert_allclose(fit.log_predictive(returns[300:]), densities[300:])
    updated = fit.update(returns[300:-1])
    np.testing.assert_allclose(updated.covariance(), covariances[:-1])
    forecast = updated.forecast(6, draws=40_000)
    np.testing.assert_allclose(forecast.covariance[0], covariances[-1])
    sd = np.sqrt(np.diag(forecast.covariance[-1]))
    gap = np.cov(forecast.draws[:, -1].T) - forecast.covariance[-1]
    assert np.abs(gap / np.outer(sd, sd)).max() < 0.04
    pd.testing.assert_frame_equal(updated.checks()["rows"].data, fit.checks()["rows"].data)


def test_checks_find_the_zeros_that_were_simulated(fit, monkeypatch):
    checks = fit.checks()
    rows = checks["rows"].data
    assert rows["zero_by_bic"].to_dict() == {"c": True, "d": False, "b": False}
    x = BANDED.to_numpy()
    ratio = 2 * (fit_row(x[:, 2], x[:, :2]).logp - fit_row(x[:, 2], x[:, :0]).logp)
    assert rows.loc["c", "aic"] == pytest.approx(ratio - 4, abs=1e-3)
    assert checks["subdiagonals"].data["zero_by_bic"].tolist() == [False, True, True]
    assert checks["bands"].data["bic"].idxmin() == 1

    T, L = checks["regressogram"].data
    assert abs(T.sel(row=4, lag=1) + estimates(fit)["garp"].sel(pair="d~c")) < 1e-3
    assert L.sel(row=2, lag=1) == -T.sel(row=2, lag=1) and np.isnan(T.sel(row=2, lag=2))

    monkeypatch.setattr(cholesky_garch_checks, "_REFIT", 0)
    wald = fit.checks()["bands"].data["statistic"]
    np.testing.assert_allclose(wald[1:], checks["bands"].data["statistic"][1:], rtol=0.1, atol=0.05)


def test_forecasts_over_orderings_are_those_of_separate_fits(fit):
    forecasts = fit.spec.forecast_orderings(BANDED[SHUFFLED], 2)
    assert forecasts.shape == (24, 2, 4, 4) and forecasts["order"][0] == "a, b, c, d"
    np.testing.assert_allclose(forecasts[0], fit.forecast(2).covariance, atol=1e-3)
    other = CholeskyGARCH(order=list("dbca")).fit(BANDED[SHUFFLED], method="ml").forecast(2)
    np.testing.assert_allclose(forecasts.sel(order="d, b, c, a"), other.covariance, atol=1e-3)
    some = CholeskyGARCH("polynomial", order="given").forecast_orderings(BANDED, orders=3)
    assert some["order"].to_numpy().tolist()[:2] == ["a, b, c, d", "d, c, b, a"] and len(some) == 3


def test_the_graph_simulates_the_model():
    spec = CholeskyGARCH("exchangeable", order=SHUFFLED)
    truth = {"garp": [0.5], "omega": np.ones(4), "alpha": np.zeros(4), "beta": np.zeros(4)}
    y = pm.draw(pm.do(spec.build(BANDED), truth)["y"], random_seed=1, mode="FAST_COMPILE")
    e = pd.DataFrame(y, columns=NAMES)[SHUFFLED] @ garp_matrix("exchangeable", 4, [0.5]).T
    np.testing.assert_allclose(np.cov(e.T), np.eye(4), atol=0.12)


@pytest.mark.parametrize(
    ("options", "returns", "message"),
    [
        ({"structure": "ar1"}, BANDED, "structure must be one of"),
        ({"order": "size"}, BANDED, "order must be"),
        ({"order": ["a", "b", "b", "d"]}, BANDED, "name each asset once"),
        ({"bands": 0}, BANDED, "bands must be a whole number"),
        ({"structure": "polynomial", "power": 0}, BANDED, "other than 0"),
        ({"power": 2}, BANDED, "power belongs to"),
        ({"priors": {"mu": 0.0}}, BANDED, "no parameter 'mu'"),
        ({"structure": "tensor"}, BANDED[["a", "b"]], "only 1 different GARPs"),
        ({}, BANDED[["a"]], "at least two assets"),
        ({}, BANDED.assign(e=BANDED["a"] + BANDED["c"]), "'e' is a linear combination"),
        ({}, np.random.default_rng(0).standard_normal((30, 25)), "too few for regressions"),
    ],
)
def test_bad_input_is_refused(options, returns, message):
    with pytest.raises(cz.CovzooError, match=message):
        CholeskyGARCH(**options).build(returns)


def test_draws_that_would_not_fit_in_memory_are_refused(monkeypatch):
    monkeypatch.setenv("COVZOO_MEMORY_GB", "4")
    with pytest.raises(cz.CovzooError, match="would need about"):
        CholeskyGARCH().fit(BANDED, draws=10**8)
