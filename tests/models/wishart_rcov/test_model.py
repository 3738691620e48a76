import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats

import covzoo as cz
from covzoo.samplers.graph import Graph
from support import wishart_plain as plain

pytestmark = pytest.mark.filterwarnings("ignore::covzoo.data.errors.ConvergenceWarning")

TRUTH = {"d": [0.3, 0.5], "nu": 12.5, "A": np.array([[1.0, 0.1, 0], [0.1, 1.1, 0], [0, 0, 0.9]])}
FIXED = cz.WishartRCOV(windows=[1, 6], max_window=10)
SPEC = cz.WishartRCOV(2, max_window=10)
QUICK = {"draws": 100, "tune": 30, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
NAMES = ["c", "a", "b"]
DATA = FIXED.simulate(320, **TRUTH, random_seed=1).assign_coords(
    time=pd.bdate_range("2020-01-01", periods=320), asset=NAMES, asset2=NAMES
)
OLD, NEW = DATA.isel(time=slice(300)), DATA.isel(time=slice(300, None))
ALL = DATA.rcov.to_numpy()


@pytest.fixture(scope="module")
def fit():
    return SPEC.fit(OLD.rcov, returns=OLD.returns, **QUICK)


@pytest.fixture(scope="module")
def known():
    """All parameters fixed at the truth."""
    return cz.WishartRCOV(windows=[1, 6], max_window=10, priors=TRUTH).fit(OLD.rcov)


def true_mean(day):
    return plain.mean(ALL[:day], TRUTH["d"], [1, 6], TRUTH["A"])


def test_recovers_the_truth():
    # 300 days hardly tell a window from its neighbours.
    fit = SPEC.fit(FIXED.simulate(3000, **TRUTH, random_seed=1).rcov, **QUICK)
    posterior = fit.idata["posterior"]
    assert {name: posterior[name].dims[2:] for name in posterior.data_vars} == {
        "d": ("component",),
        "window": ("component",),
        "nu": (),
        "A": ("asset", "asset2"),
    }
    for name, truth in TRUTH.items():
        draws = fit.record.draws(name)
        assert (np.abs(draws.mean(axis=0) - truth) < 4 * draws.std(axis=0)).all()
    counts = np.bincount(fit.record.draws("window")[:, 1])
    assert counts.argmax() == 6 and counts[6] > 0.5 * counts.sum()  # The prior gives it 1 / 9.
    assert f"likeliest windows are 1, {counts.argmax()} " in " ".join(fit.notes)


@pytest.mark.parametrize("priors", [None, "paper"])
def test_graph_has_the_papers_density(priors):
    spec = cz.WishartRCOV(3, max_window=10, priors=priors)
    graph = Graph(spec.build(50 * OLD.rcov[:30], returns=OLD.returns[:30]))
    matrices, d, window = 50 * ALL[:30], np.array([0.3, 0.5, -0.1]), np.array([1, 4, 10])
    at = {"d": d, "window": window, "nu": np.array(5.7), "A": TRUTH["A"]}
    unit = 1 if priors else stats.gmean(np.diagonal(matrices[:10], axis1=1, axis2=2), axis=None)
    pairs = zip(OLD.returns.to_numpy(), matrices, strict=False)
    expected = {
        "d": 3 * np.log(1 / 2),
        "window": -np.log(special.comb(9, 2)),
        "nu": stats.expon.logpdf(5.7, 3, 100),
        "A": stats.invwishart.logpdf(TRUTH["A"], 4, unit**0.3 * np.eye(3)),
        "rcov": plain.log_densities(matrices, 10, d, window, 5.7, TRUTH["A"]).sum(),
        "y": sum(stats.multivariate_normal.logpdf(y, cov=cov) for y, cov in pairs),
    }
    values = graph.read(graph.default_point).replace(at)
    assert {name: graph.term(name, values).sum() for name in graph.terms} == pytest.approx(expected)


def test_conditioning_days_are_not_scored(fit):
    unscored = SPEC.scored(fit.record.data)["rcov"].isnull().all(("asset", "asset2"))
    assert np.flatnonzero(unscored).tolist() == list(range(10))


@pytest.mark.calibration  # Half a minute of compiling, from cold caches.
def test_graph_simulates(fit):
    model = pm.do(fit.model, {"d": TRUTH["d"], "window": [1, 6], "A": TRUTH["A"]})
    drawn = pm.sample_prior_predictive(
        3, model=model, random_seed=1, compile_kwargs={"mode": "FAST_COMPILE"}
    )
    nu = float(drawn["prior"]["nu"][0, 0])
    path, y = (drawn["prior_predictive"][name].to_numpy()[0, 0] for name in ("rcov", "y"))
    assert_follows(path, y, nu)
    assert "rcov" in pm.model_to_graphviz(fit.model).source


def assert_follows(path, y, nu):
    means = np.array(
        [plain.mean(path[:t], TRUTH["d"], [1, 6], TRUTH["A"]) for t in range(10, len(path))]
    )
    w = np.array([1.0, -1, 2])
    assert (
        stats.kstest(nu * (w @ path[10:] @ w) / (w @ means @ w), stats.chi2(nu).cdf).pvalue > 1e-3
    )
    assert stats.kstest(y @ w / np.sqrt(w @ path @ w), "norm").pvalue > 1e-3


def test_simulate():
    assert_follows(ALL, DATA.returns.to_numpy(), TRUTH["nu"])
    assert FIXED.simulate(320, **TRUTH, random_seed=1).rcov.to_numpy().tolist() == ALL.tolist()
    calm = FIXED.simulate(1, **TRUTH | {"nu": 1e12}, initial=OLD.rcov, random_seed=1)
    np.testing.assert_allclose(calm.rcov[0], true_mean(300), atol=1e-4)
    assert calm["asset"].to_numpy().tolist() == NAMES


def test_fitted_values(known, fit):
    expected = np.array([*ALL[:10], *(true_mean(day) for day in range(10, 300))])
    np.testing.assert_allclose(known.covariance(), expected, atol=1e-11)
    sd = np.sqrt(np.diagonal(expected, axis1=1, axis2=2))
    np.testing.assert_allclose(known.volatility(assets=["b"])[:, 0], sd[:, 2])
    np.testing.assert_allclose(
        known.correlation(), expected / sd[:, None] / sd[:, :, None], atol=1e-11
    )
    low, high = fit.volatility([0.05, 0.95])[:, 10:]
    assert ((low < fit.volatility()[10:]) & (fit.volatility()[10:] < high)).all()


@pytest.mark.parametrize(("paths", "chosen"), [(2, [0, 120]), ("all", range(240))])
def test_fitted_values_rest_on_as_many_draws_as_paths(paths, chosen):
    fit = FIXED.fit(ALL[:30], **QUICK | {"draws": 120, "tune": 0, "paths": paths})
    d, A = fit.record.draws("d"), fit.record.draws("A")
    last = np.array([plain.mean(ALL[:29], d[i], [1, 6], A[i]) for i in chosen])
    np.testing.assert_allclose(fit.covariance()[-1], last.mean(axis=0))
    np.testing.assert_allclose(fit.covariance([0.3])[0, -1], np.quantile(last, 0.3, axis=0))


def test_forecast(known):
    forecast = known.forecast(8, draws=4000)
    np.testing.assert_allclose(forecast.covariance[0], true_mean(300), atol=1e-11)
    rng = np.random.default_rng(0)
    ends = np.array(
        [plain.simulate(rng, ALL[:300], 8, window=[1, 6], **TRUTH)[-1] for _ in range(300)]
    )
    error = ends.std(axis=0) / np.sqrt(300)
    assert (np.abs(forecast.covariance[-1] - ends.mean(axis=0)) < 4 * error).all()
    y = forecast.draws.to_numpy()
    products = y[..., :, None] * y[..., None, :]
    error = products.std(axis=0) / np.sqrt(4000)
    assert (np.abs(forecast.covariance - products.mean(axis=0)) < 4 * error).all()
    assert np.linalg.eigvalsh(known.forecast(60, draws=200).covariance).min() > 0


def test_predictive_density_of_matrices(known, fit):
    expected = plain.log_densities(ALL, 10, window=[1, 6], **TRUTH)
    np.testing.assert_allclose(known.log_predictive(), expected[:290], rtol=1e-9)
    np.testing.assert_allclose(known.log_predictive(NEW.rcov), expected[290:], rtol=1e-9)
    draws = zip(*(fit.record.draws(name) for name in ("d", "window", "nu", "A")), strict=True)
    each = [plain.log_densities(ALL[:302], 300, *draw) for draw in draws]
    found = fit.log_predictive(NEW.rcov[:2])
    np.testing.assert_allclose(found, special.logsumexp(each, axis=0) - np.log(200), rtol=1e-9)
    assert found.attrs["of"] == "rcov" and (found["time"] == NEW["time"][:2]).all()


def test_predictive_density_of_returns(known, fit):
    found = known.log_predictive(NEW.rcov, returns=NEW.returns)
    assert found.attrs["of"] == "returns"
    for day in (0, 7):  # Equation 30.
        drawn = stats.wishart.rvs(12.5, true_mean(300 + day) / 12.5, 20_000, random_state=day)
        y = NEW.returns.to_numpy()[day]
        each = np.exp(-(np.linalg.solve(drawn, y) @ y) / 2) / np.sqrt(
            np.linalg.det(2 * np.pi * drawn)
        )
        assert abs(np.exp(found[day]) - each.mean()) < 4 * each.std() / np.sqrt(len(each))
    # A day's own matrix is not yet known when its returns are forecast.
    changed = NEW.rcov.copy()
    changed[5] *= 3
    other = known.log_predictive(changed, returns=NEW.returns)
    assert (other[:6] == found[:6]).all() and other[6] != found[6]
    xr.testing.assert_equal(
        fit.log_predictive(of="returns"), fit.log_predictive(returns=OLD.returns)
    )
    xr.testing.assert_equal(
        fit.log_predictive(NEW.rcov, returns=NEW.returns, of="rcov"), fit.log_predictive(NEW.rcov)
    )


def test_returns_are_matched_by_date_and_name(fit):
    table = DATA.returns.to_pandas().iloc[::-1, ::-1].assign(other=1.0)
    shuffled = NEW.rcov.sel(asset=["a", "b", "c"], asset2=["a", "b", "c"])
    expected = fit.log_predictive(NEW.rcov, returns=NEW.returns)
    xr.testing.assert_equal(fit.log_predictive(shuffled, returns=table), expected)
    one = fit.log_predictive(NEW.rcov[0], returns=NEW.returns.to_pandas().iloc[0, ::-1])
    xr.testing.assert_allclose(one, expected[:1])


def test_update_moves_the_state(fit, known):
    later = fit.update(NEW.rcov[:7], returns=NEW.returns[:7])
    expected = fit.log_predictive(NEW.rcov, returns=NEW.returns)[7:]
    xr.testing.assert_allclose(
        later.log_predictive(NEW.rcov[7:], returns=NEW.returns[7:]), expected
    )
    assert (len(later.covariance()), len(fit.covariance())) == (307, 300)
    ahead = known.update(NEW.rcov).forecast(1, draws=1).covariance[0]
    np.testing.assert_allclose(ahead, true_mean(320), atol=1e-11)


def test_plain_arrays_and_one_asset():
    fit = cz.WishartRCOV(1, max_window=1).fit(ALL[:100, :1, :1], **QUICK | {"draws": 20})
    assert fit.update(ALL[100:103, :1, :1]).log_predictive(ALL[103, :1, :1])["time"] == [103]
    assert set(fit.checks()) == {"eigenvalue_acf", "determinant", "mse"}


def test_saved_fit_works_without_its_graph(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = cz.load(tmp_path / "fit.nc")
    assert loaded.spec == SPEC and loaded.notes == fit.notes
    xr.testing.assert_equal(*(f.forecast(3, draws=50).draws for f in (fit, loaded)))
    updated = [f.update(NEW.rcov, returns=NEW.returns) for f in (fit, loaded)]
    xr.testing.assert_equal(*(f.log_predictive(of="returns", draws=5) for f in updated))
    assert loaded.record.built is None


def test_defaults_are_scale_equivariant_and_cores_change_nothing(fit):
    small = SPEC.fit(OLD.rcov * 1e-4, **QUICK | {"cores": 2})
    for name in ("d", "window", "nu"):
        np.testing.assert_allclose(small.record.draws(name), fit.record.draws(name), rtol=1e-5)
    np.testing.assert_allclose(small.covariance() * 1e4, fit.covariance(), atol=1e-5)


def test_point_estimates(fit):
    best = SPEC.fit(OLD.rcov, method="ml")
    assert np.mean(fit.record.draws("window")[:, 1] == best.record.draws("window")[0, 1]) > 0.25
    for name in ("d", "nu"):
        spread = fit.record.draws(name).std(axis=0)
        assert (
            np.abs(best.record.draws(name)[0] - fit.record.draws(name).mean(axis=0)) < spread
        ).all()
        np.testing.assert_allclose(best.idata["standard_error"][name], spread, rtol=0.3)


def test_checks(fit):
    checks = fit.checks()
    assert checks["windows"].data.sel(length=6) == np.mean(fit.record.draws("window")[:, 1] == 6)
    acf = checks["eigenvalue_acf"].data
    largest = np.linalg.eigvalsh(ALL[10:300])[:, -1]
    largest -= largest.mean()
    own = acf.sel(eigenvalue="largest", lag=3).to_series()
    assert own["data"] == pytest.approx(largest[3:] @ largest[:-3] / (largest @ largest))
    assert own["model, 5 %"] < own["data"] < own["model, 95 %"]
    fitted = fit.covariance().to_numpy()[10:]
    np.testing.assert_allclose(checks["determinant"].data[1] ** 3, np.linalg.det(fitted))
    realized = ALL[10:300, 0, 1] / np.sqrt(ALL[10:300, 0, 0] * ALL[10:300, 1, 1])
    np.testing.assert_allclose(checks["correlation"].data.sel(pair="c and a")[0], realized)
    errors = checks["mse"].data["mse"]
    assert errors["this model"] == pytest.approx(np.square(ALL[10:300] - fitted).sum() / 290)
    assert errors.idxmin() == "this model" and len(errors) == 4


def broken(day, i, j, value):
    rcov = OLD.rcov.copy()
    rcov[day, i, j] = value
    return rcov


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: cz.WishartRCOV(0), "components must be a whole number"),
        (lambda _: cz.WishartRCOV(3, max_window=2), "do not fit into max_window=2"),
        (lambda _: cz.WishartRCOV(windows=[5, 22]), "rise from 1"),
        (lambda _: cz.WishartRCOV(windows=[1, 5, 5]), "rise from 1"),
        (lambda _: cz.WishartRCOV(windows=[1, 5.5]), "whole numbers"),
        (lambda _: cz.WishartRCOV(2, windows=[1, 5, 22]), "does not match"),
        (lambda _: cz.WishartRCOV(windows=[1, 250]), "longer than max_window=200"),
        (lambda _: cz.WishartRCOV(windows=[1, 2], priors={"window": [1, 3]}), "not both"),
        (lambda _: cz.WishartRCOV(scheme="quick"), "scheme must be"),
        (
            lambda _: cz.WishartRCOV().build(OLD.rcov[:205]),
            "Too few days.*2020-10-13.*max_window=51",
        ),
        (lambda _: SPEC.build(broken(2, 0, 1, 0.123)), "2020-01-03 is not symmetric.*'c'.*'a'"),
        (lambda _: SPEC.build(broken(2, 1, 1, 0.0)), "2020-01-03.*'a'.*did not trade"),
        (lambda _: SPEC.build(OLD.rcov, returns=OLD.returns[1:]), "'c'.*no return on 2020-01-01"),
        (lambda _: SPEC.build(ALL, returns=OLD.returns), "320 matrices but 300 days"),
        (lambda _: SPEC.build(OLD.rcov, returns=OLD.returns[:, :2]), "same assets"),
        (lambda _: cz.WishartRCOV(priors={"nu": 2}).build(ALL), "above 2"),
        (lambda _: cz.WishartRCOV(priors={"A": 1.0}).build(ALL), "positive definite 3 by 3"),
        (lambda _: cz.WishartRCOV(priors={"A": pm.Normal.dist()}).build(ALL), "law of positive"),
        (
            lambda _: cz.WishartRCOV(priors={"window": pm.Bernoulli.dist(0.5)}).build(ALL),
            "allows no",
        ),
        (
            lambda _: cz.WishartRCOV(priors={"window": pm.Poisson.dist([1] * 5)}).build(ALL),
            "one length",
        ),
        (lambda _: SPEC.simulate(5, **TRUTH), "fix the windows"),
        (lambda _: FIXED.simulate(5, **TRUTH | {"d": 0.5}), "d must be 2"),
        (lambda _: FIXED.simulate(5, **TRUTH | {"d": [0.5, 0.5]}), "no stationary law"),
        (lambda _: FIXED.simulate(5, **TRUTH, initial=ALL[:3]), "Too few days"),
        (lambda _: FIXED.simulate(500, **TRUTH | {"d": [1, 1]}, initial=ALL), "exploded"),
        (lambda fit: fit.update(OLD.rcov[-3:]), "Give only the days that follow"),
        (lambda fit: fit.update(ALL[300:]), "have dates, unlike"),
        (lambda fit: fit.update(NEW.rcov), "Pass those of the new days"),
        (lambda fit: fit.log_predictive(NEW.rcov[:, :2, :2]), "same assets"),
        (lambda fit: fit.log_predictive(NEW.rcov, of="returns"), "Pass returns="),
        (lambda fit: fit.log_predictive(of="y"), "of must be"),
    ],
)
def test_bad_input(fit, call, message):
    with pytest.raises(cz.CovzooError, match=message):
        call(fit)


def test_explosive_fit_says_so():
    spec = cz.WishartRCOV(windows=[1, 6], max_window=10, priors=TRUTH | {"d": [1.0, 1.0]})
    fit = spec.fit(100 * OLD.rcov)
    assert "not stationary" in " ".join(fit.notes)
    with pytest.raises(cz.CovzooError, match="Forecast fewer steps"):
        fit.forecast(60, draws=10)


# From Laplace's method with A integrated out, and a sum over all windows: means and sd of (d, nu).
@pytest.mark.parametrize(
    ("mean", "sd"),
    [([0.6244, 9.9455], [0.0034, 0.047]), ([0.383, 0.5223, 10.998], [0.0042, 0.0058, 0.054])],
)
def test_bank_data(mean, sd):
    spec = cz.WishartRCOV(len(mean) - 1, priors="paper")
    fit = spec.fit(plain.banks(), **QUICK | {"chains": 1, "draws": 300})
    draws = np.column_stack([fit.record.draws("d"), fit.record.draws("nu")])
    assert (np.abs(draws.mean(axis=0) - mean) < 0.3 * np.array(sd)).all()
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.2)
    if len(mean) == 3:
        lengths = fit.record.draws("window")[:, 1]
        assert set(lengths) <= {25, 26} and np.mean(lengths == 25) > 0.95


@pytest.mark.calibration
def test_far_apart_chains_agree_on_three_windows():
    starts = [{"window": w} for w in ([1, 2, 3], [1, 2, 26], [1, 21, 120], [1, 150, 200])]
    run = QUICK | {"chains": 4, "draws": 500, "tune": 100, "initvals": starts}
    windows = (
        cz.WishartRCOV(3, priors="paper").fit(plain.banks(), **run).idata["posterior"]["window"]
    )
    assert (windows[..., 1] == 4).all() and windows[..., 2].isin([45, 46]).all()
    np.testing.assert_allclose((windows[..., 2] == 45).mean("draw"), 0.79, atol=0.08)
