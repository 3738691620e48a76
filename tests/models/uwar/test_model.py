import runpy
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import covzoo as cz
from covzoo.models.uwar.singular_beta import evolve, singular_beta
from support.plain_filters import plain_uwar

FX = cz.datasets.fx(["CAD", "EUR", "JPY", "GBP", "AUD"], end="2009")
EARLY, LATE = FX[:"2001"], FX["2002":]
KNOWN = {"mean": EARLY.mean(), "initial_covariance": EARLY.cov()}
SMALL = LATE[["EUR", "JPY"]][:120]
PYTHON = {"mode": "FAST_COMPILE"}
SHORT = {"draws": 300, "tune": 60, "chains": 1, "paths": 20, "random_seed": 1, "progressbar": False}


@pytest.mark.parametrize(
    ("delta", "total", "A"), [(0.7, 38433.052, 1.025), (0.95, 39947.458, 1.003)]
)
def test_the_paper_s_currencies(delta, total, A):
    for form in ("identity", np.eye(5)):
        fit = cz.UWAR(delta=delta, A=form, **KNOWN).fit(LATE)
        assert fit.log_predictive().sum().item() == pytest.approx(total, abs=1e-3)
    fit = cz.UWAR(delta=delta, A="scalar", **KNOWN).fit(LATE, method="ml")
    assert fit.idata["posterior"]["A"].item() == pytest.approx(A, abs=5e-4)


def test_the_criticised_random_walk_and_higher_orders_follow_their_recursions():
    y, C = SMALL.to_numpy(), SMALL.cov().to_numpy()
    for options, A, extra in [
        ({"k": "1/delta"}, [np.eye(2)], {"k": "1/delta"}),
        ({"order": 2}, [np.eye(2) / np.sqrt(2)] * 2, {}),
        ({"order": 2, "A": [[1, 0.9], [0.1, 0.4]]}, [np.diag([1, 0.9]), np.diag([0.1, 0.4])], {}),
        ({"A": 0.9, "Lambda": [50, 0]}, [0.9 * np.eye(2)], {"Lambda": np.diag([50, 0])}),
    ]:
        fit = cz.UWAR(delta=0.9, initial_covariance=C, **options).fit(y)
        expected = plain_uwar(y, A, 0.9, C, **extra)
        np.testing.assert_allclose(fit.log_predictive(), expected["logp"])
        np.testing.assert_allclose(fit.covariance(), expected["S"] / 8)


def test_the_paper_s_k_warns_with_its_factor_and_the_calibrated_one_has_none(recwarn):
    y = np.random.default_rng(0).standard_normal((3000, 20))

    def variance(fit):
        return np.square(fit.volatility()).mean()

    calibrated = cz.UWAR(delta=0.95, k="calibrated").fit(y)
    assert not [w for w in recwarn if w.category is cz.CovzooWarning]
    assert variance(calibrated) == pytest.approx(1, abs=0.02)
    ahead = calibrated.forecast(20, draws=10).covariance
    np.testing.assert_allclose(ahead[-1], ahead[0])
    with pytest.warns(cz.CovzooWarning, match='2.2 times too large.*k="calibrated"'):
        paper = cz.UWAR(delta=0.95).fit(y)
    assert variance(paper) == pytest.approx(39 / 18, rel=0.02)
    assert any("2.2 times" in note for note in paper.notes)


def test_the_singular_beta_has_one_eigenvalue_below_one_and_the_right_mean():
    B = singular_beta(np.random.default_rng(0), 6.5, 3, 20_000)
    values = np.linalg.eigvalsh(B)
    np.testing.assert_allclose(values[:, 1:], 1)
    assert stats.kstest(values[:, 0], stats.beta((6.5 - 2) / 2, 3 / 2).cdf).pvalue > 0.001
    np.testing.assert_allclose(B.mean(axis=0), 6.5 / 7.5 * np.eye(3), atol=0.005)


def test_the_one_step_density_is_that_of_the_beta_evolution():
    A, delta, n, p, size = np.array([[1.1, 0.2], [-0.1, 0.9]]), 0.8, 5.0, 2, 100_000
    fit = cz.UWAR(delta=delta, A=A).fit(SMALL[:20])
    F = np.linalg.inv(fit.covariance()[-1].to_numpy() * (n - 2))
    rng = np.random.default_rng(0)
    before = stats.wishart.rvs(n + p - 1, F, size, rng)[:, None]
    shocks = singular_beta(rng, delta * n + p - 1, p, size)
    precision = evolve(before, A[None], (n + p - 1) / (delta * n + p - 1), shocks)
    root = np.linalg.cholesky(fit.forecast(draws=1).covariance[0].to_numpy())
    for direction in ([0, 0], [1, -1], [0.3, 2]):
        e = root @ direction
        normal = np.sqrt(np.linalg.det(precision)) * np.exp(-e @ precision @ e / 2) / (2 * np.pi)
        exact = np.exp(fit.log_predictive(SMALL[20:21] * 0 + e).item())
        assert abs(normal.mean() - exact) < 4 * normal.std() / np.sqrt(size) < 0.05 * exact


@pytest.mark.filterwarnings("ignore::covzoo.data.errors.ConvergenceWarning")
def test_parameters_are_recovered_from_the_beta_evolution():
    A = np.array([[1.002, 0.006], [-0.004, 0.997]])
    truth = cz.UWAR(delta=0.97, A=A, initial_covariance=[1, 1]).simulate(800, random_seed=1)
    spec = cz.UWAR(A="full", initial_covariance=[1, 1])
    fit = spec.fit(truth["y"], **SHORT)
    for name, value, widest in (("A", A, 0.02), ("delta", 0.97, 0.01)):
        draws = fit.record.draws(name)
        assert (np.abs(draws.mean(axis=0) - value) < 3.5 * draws.std(axis=0)).all()
        assert draws.std(axis=0).max() < widest
    ratio = fit.covariance()[:, 0, 0] / truth["covariance"][:, 0, 0]
    assert np.abs(np.log(ratio)).mean() < 0.35
    updated = fit.update(truth["y"][-1:].to_numpy())
    assert np.linalg.eigvalsh(updated.forecast(2, draws=200).covariance).min() > 0


@pytest.mark.calibration
def test_the_lags_of_a_higher_order_share_a_size():
    fit = cz.UWAR(2, A="diagonal", delta=0.95, initial_covariance=SMALL.cov()).fit(
        SMALL, method="map"
    )
    A = fit.idata["posterior"]["A"]
    assert A.dims[2:] == ("lag", "asset")
    np.testing.assert_allclose(np.square(A).sum("lag"), fit.record.draws("A_size")[None] ** 2)
    known = cz.UWAR(2, A=A[0, 0].to_numpy(), delta=0.95, initial_covariance=SMALL.cov())
    np.testing.assert_allclose(known.fit(SMALL).log_predictive(), fit.log_predictive())


def test_any_matrix_normal_prior_is_obeyed_and_the_sign_is_fixed():
    M, V = -np.array([[1.0, 0.02], [0.0, 0.99]]), 1e-4 * np.array([[1, 0.5], [0.5, 1]])
    spec = cz.UWAR(delta=0.95, A="full", priors={"A": pm.MatrixNormal.dist(M, rowcov=V, colcov=V)})
    fit = spec.fit(SMALL, method="map", initvals={"A": -np.eye(2)})
    np.testing.assert_allclose(fit.record.draws("A")[0], -M, atol=1e-4)


def test_each_day_s_mode_is_that_of_the_days_up_to_it():
    spec = cz.UWAR(A="full", delta=0.9, online=True, initial_covariance=SMALL.cov())
    fit = spec.fit(SMALL, method="map")
    online = fit.idata["online"]
    early = cz.UWAR(A="full", delta=0.9, initial_covariance=SMALL.cov()).fit(
        SMALL[:70], method="map"
    )
    np.testing.assert_allclose(online["A"][69], early.record.draws("A")[0], atol=1e-4)
    np.testing.assert_allclose(online["A"][-1], fit.record.draws("A")[0], atol=1e-4)
    forecast = early.log_predictive(SMALL[70:71]).item()
    assert online["log_predictive"][70].item() == pytest.approx(forecast, abs=1e-3)
    assert online["converged"].all()
    path = fit.checks()["A_path"].data
    np.testing.assert_array_equal(path.sel(asset="JPY"), online["A"][:, 1, 1])

    changed = SMALL.copy()
    changed[70:] *= 3
    other = spec.fit(changed, method="map").idata["online"]
    np.testing.assert_array_equal(other["A"][:70], online["A"][:70])
    np.testing.assert_array_equal(other["covariance"][:71], online["covariance"][:71])


def test_the_daily_mode_leaves_a_bound_on_the_day_that_the_data_do():
    y = np.random.default_rng(0).standard_normal((60, 2))
    y[50:] *= 4
    path = cz.UWAR(online=True, initial_covariance=1).fit(y, method="map").idata["online"]["delta"]
    mode = cz.UWAR(initial_covariance=1).fit(y[:52], method="map").idata["posterior"]["delta"]
    assert path[49] > 0.9999 and mode.item() < 0.99
    assert path[51].item() == pytest.approx(mode.item(), abs=1e-3)


def test_the_criteria_are_the_paper_s_formulas():
    y, C, mean = 100 * SMALL.to_numpy(), np.array([[0.5, 0.1], [0.1, 0.4]]), np.array([0.02, -0.01])
    A, e = np.array([[1.0, 0.01], [0.0, 0.99]]), y - mean
    table = cz.UWAR(A=A, mean=mean, initial_covariance=C).criteria(y, [0.8, 0.95], target=0.03)
    p, n, k, inverse = 2, 5, 6 / 5, np.linalg.inv
    plain, row = plain_uwar(e, [A], 0.8, C), table.sel(delta=0.8)

    sigma = np.r_[[6 * C], plain["S"]] / (n - 2)
    phi, log_det = inverse(sigma), np.linalg.slogdet(sigma)[1]
    xi = 1 - np.linalg.eigvals(inverse(k * A @ phi[:-1] @ A.T) @ phi[1:]).real.min(axis=1)
    expected = 3 * len(y) * p * np.log(k) - np.trace(A @ inverse(6 * C) @ A.T @ phi[0]) / 2
    expected -= (2 * n + p) / 2 * log_det[0] + np.einsum("ti,tij,tj", e, phi[1:], e) / 2
    expected -= ((3 * p + 2) / 2 + p + 1) * log_det[1:].sum() + p / 2 * np.log(xi).sum()
    assert row["log_posterior"] == pytest.approx(expected)

    covariance = plain["V"] / (0.8 * n - 2)
    w = 0.03 * (inverse(covariance) @ mean) / (mean @ inverse(covariance) @ mean)[:, None]
    assert row["portfolio_risk"] == pytest.approx(np.einsum("ti,tij,tj", w, covariance, w) / len(y))
    assert row["realised_risk"] == pytest.approx(np.mean((w * e).sum(axis=1) ** 2))
    factors = plain["logp"] - plain_uwar(e, [A], 0.95, C)["logp"]
    assert factors.sum() > 0 and table.attrs["best_delta"] == 0.8
    row, factors = table.sel(delta=0.95), -factors
    np.testing.assert_allclose(row["log_bayes_factor"], factors)
    assert np.log(row["mean_bayes_factor"]) == pytest.approx(
        special.logsumexp(factors, b=1 / len(y))
    )


def test_criteria_use_the_daily_modes_when_asked():
    spec = cz.UWAR(A="scalar", online=True)
    online = cz.UWAR(A="scalar", delta=0.9, online=True).fit(SMALL, method="map").idata["online"]
    total = spec.criteria(SMALL, [0.9])["predictive_likelihood"].item()
    assert total == pytest.approx(online["log_predictive"].sum().item())


@pytest.mark.parametrize("number", [1, 2, 3])
def test_in_each_scenario_the_filter_beats_the_covariance_it_started_from(number):
    study = runpy.run_path(str(Path(__file__).parents[3] / "benchmarks" / "sequential.py"))
    y, truth = study["scenario"](number, 3, 1000, 0.98, np.random.default_rng(number))
    stale = np.linalg.norm(np.cov(y[:100].T) - truth[100:], axis=(1, 2))
    stale /= np.linalg.norm(truth[100:], axis=(1, 2))
    assert study["study_error"](cz.UWAR(delta=0.98), y, truth) < min(0.5, stale.mean())


def test_long_paths_say_that_they_degenerate():
    spec = cz.UWAR(delta=0.8, initial_covariance=np.eye(3))
    with pytest.raises(cz.CovzooError, match=r"degenerated on day \d{2,3}:.*0\.98"):
        spec.simulate(1000, random_seed=1)
    with pytest.warns(cz.CovzooWarning, match="singular to machine precision"):
        y = pm.draw(spec.build(LATE.iloc[:1000, :3])["y"], random_seed=1, **PYTHON)
    assert np.isfinite(y).all()
    with pytest.raises(cz.CovzooError, match="overflows at step"):
        cz.UWAR(delta=0.7).fit(SMALL).forecast(700, draws=1)


def test_the_prior_and_an_intervention_simulate():
    model = cz.UWAR(2, A="full", mean=[1.0, -1.0], initial_covariance=1e-4).build(SMALL[:20])
    with pm.do(model, {"delta": 0.99}):
        prior = pm.sample_prior_predictive(200, random_seed=1, compile_kwargs=PYTHON)
    first = prior["prior_predictive"]["y"][0, :, 0]
    np.testing.assert_allclose(first.median("draw"), [1, -1], atol=0.005)
    assert prior["prior"]["A"].dims[2:] == ("lag", "asset", "asset2")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delta": 0.6}, "2/3 < delta < 1"),
        ({"delta": 1}, "2/3 < delta < 1"),
        ({"priors": {"delta": 0.5}}, "2/3 < delta < 1"),
        ({"order": 0}, "at least 1"),
        ({"A": "dense"}, "'full'"),
        ({"A": [1, 1, 1]}, r"shape \(3,\)"),
        ({"A": [[1, 1], [1, 1]]}, "singular"),
        ({"A": "full", "order": 300}, '"diagonal"'),
        ({"priors": {"A": 1.0}}, "A is fixed"),
        ({"delta": 0.9, "online": True}, "parameter to infer"),
    ],
)
def test_bad_options_name_the_cure(options, message):
    with pytest.raises(cz.CovzooError, match=message):
        cz.UWAR(**options).fit(SMALL)
