"""The schedule of a backtest, against the same calls made by hand."""

import multiprocessing
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import covzoo as cz
from covzoo.diagnostics.backtest import checkpoint, refit, schedule
from support.backtests import RETURNS, SMOOTHERS, quick_backtest, realized
from support.factor_sv import quick_fit

SMALL = {"horizons": [1, 2], "refit_every": 2}


@pytest.fixture(scope="module")
def serial():
    return quick_backtest(**SMALL)


@pytest.mark.parametrize("window", [None, 50])
def test_each_forecast_is_that_of_the_last_refit_filtered_to_its_origin(window):
    specs = {"ewma": cz.EWMA(0.99)}  # It remembers its first day, so the window shows.
    result = quick_backtest(specs, days=5, horizons=[3, 1], refit_every=3, window=window)
    assert result.forecasts.log_predictive.dims == ("model", "time", "horizon")
    assert result.forecasts.indexes["time"].equals(RETURNS.index[-5:])
    ends = [112, 114, 117]
    assert list(result.refits.loc["ewma"].index) == list(RETURNS.index[ends])
    fits = {end: quick_fit(specs["ewma"], RETURNS[: end + 1][-(window or 999) :]) for end in ends}
    for day, horizon in [(115, 1), (115, 3), (116, 3), (117, 1), (118, 1), (119, 1), (119, 3)]:
        origin = day - horizon
        end = max(end for end in ends if end <= origin)
        fit = fits[end].update(RETURNS[end + 1 : origin + 1]) if origin > end else fits[end]
        found = result.forecasts.sel(model="ewma", horizon=horizon, time=RETURNS.index[day])
        covariance = fit.forecast(horizon, draws=1).covariance
        np.testing.assert_allclose(found.covariance, covariance[-1], rtol=1e-10)
        np.testing.assert_allclose(found.summed_covariance, covariance.sum("step"), rtol=1e-10)
        if horizon == 1:
            np.testing.assert_allclose(found.log_predictive, fit.log_predictive(RETURNS[day:])[0])


def test_a_constant_model_scores_the_same_days_at_every_horizon():
    weights = {"spread": {"A": 1, "B": -1}, "third": [0, 0, 1]}
    options = {"horizons": [1, 60], "weights": weights, "levels": 0.05, "simulations": 4000}
    result = quick_backtest({"flat": cz.ConstantCovariance()}, days=2, **options)
    for horizon in (1, 60):
        found = result.forecasts.sel(model="flat", horizon=horizon, level=0.05)
        H = found.covariance[0].to_numpy()
        expected = stats.multivariate_normal.logpdf(RETURNS[-2:], cov=H)
        np.testing.assert_allclose(found.log_predictive, expected)
        sd = np.sqrt([H[0, 0] + H[1, 1] - 2 * H[0, 1], H[2, 2]])
        np.testing.assert_allclose(found.value_at_risk[0], 1.645 * sd, rtol=0.07)
        np.testing.assert_allclose(found.expected_shortfall[0], 2.063 * sd, rtol=0.07)


def test_returns_and_realized_covariances_meet_on_the_returns():
    rcov, spec = realized(RETURNS), cz.WishartRCOV(1, max_window=1)
    shuffled = rcov.sel(asset=list("CAB"), asset2=list("CAB"))
    result = quick_backtest({"wishart": spec} | SMOOTHERS, rcov=shuffled, method="ml")
    fit = quick_fit(spec, rcov[:-4], returns=RETURNS[:-4], method="ml")
    scores = result.forecasts.log_predictive.sel(horizon=1)
    by_hand = fit.log_predictive(rcov[-4:], returns=RETURNS[-4:])
    np.testing.assert_allclose(scores.sel(model="wishart"), by_hand, rtol=1e-6)
    bound = [stats.multivariate_normal.logpdf(RETURNS.iloc[t], cov=rcov[t]) for t in range(-4, 0)]
    np.testing.assert_allclose(scores.sel(model="perfect foresight"), bound)
    table = result.table()
    assert table.index[-1] == "perfect foresight" and table["rank"].isna().tolist()[-2:] == [0, 1]
    assert table["rmse"].iloc[-1] == 0


def test_a_set_takes_the_best_by_marginal_likelihood():
    candidates = [cz.EWMA(decay) for decay in (0.6, 0.97, 0.8)]
    evidence = [quick_fit(spec, RETURNS[:-4]).log_predictive().sum().item() for spec in candidates]
    assert np.argmax(evidence) == 1
    result = quick_backtest({"set": candidates, "best": candidates[1]})
    assert result.refits["spec"].tolist() == ["EWMA(decay=0.97)"] * 2
    np.testing.assert_array_equal(*result.forecasts.log_predictive)


def test_later_refits_start_from_the_first_ones_draws(monkeypatch):
    calls, fit = [], cz.EWMA.fit

    def spy(self, data, **options):
        calls.append((options.get("initvals"), fit(self, data, **options)))
        return calls[-1][1]

    monkeypatch.setattr(cz.EWMA, "fit", spy)
    options = {"days": 2, "refit_every": 1, "draws": 5, "tune": 5, "chains": 2}
    assert quick_backtest({"a": cz.EWMA()}, **options).refits["warm_start"].tolist() == [0, 1]
    (cold, first), (warm, _) = calls
    assert cold is None
    assert [chain["decay"] for chain in warm] == list(first.idata.posterior["decay"][:, -1])
    assert not quick_backtest({"a": cz.EWMA()}, warm_start=False, **options).refits.warm_start.any()


def test_draws_do_not_carry_over_to_other_leaders():
    earlier = {"": np.array([1, 0, 0]), "mu": np.zeros((2, 4))}
    assert len(refit._starts(earlier, xr.Dataset({"leads": ("asset", [1, 0, 0])}))) == 2
    assert refit._starts(earlier, xr.Dataset({"leads": ("asset", [0, 1, 0])})) is None


@dataclass(frozen=True)
class Fragile(cz.EWMA):
    def prepare(self, data, **more_data):
        if len(data) > 117:
            raise ZeroDivisionError("planted")
        return super().prepare(data, **more_data)


def test_a_failure_is_reported_and_loses_nothing_else(serial):
    with pytest.warns(cz.CovzooWarning, match="'broken' failed in 1 of 3.*ZeroDivisionError"):
        result = cz.backtest(
            SMOOTHERS | {"broken": Fragile(0.9)},
            RETURNS,
            **SMALL | {"start": RETURNS.index[-4], "random_seed": 1, "simulations": 100},
        )
    xr.testing.assert_identical(result.forecasts.sel(model=list(SMOOTHERS)), serial.forecasts)
    scores = result.forecasts.log_predictive.sel(model="broken", horizon=1)
    assert np.isfinite(scores).to_numpy().tolist() == [True, True, False, False]
    assert result.table().loc["broken"].isna().all() and "planted" in result.verdict()
    with pytest.raises(cz.CovzooError, match=r"Every refit failed.*planted"):
        quick_backtest({"broken": Fragile(0.9)}, days=2)


def test_a_dead_worker_is_a_failure_like_any_other():
    class Dying:
        calls = 0

        def submit(self, function, *arguments):
            future, self.calls = Future(), self.calls + 1
            if self.calls == 1:
                future.set_result(function(*arguments))
            else:
                future.set_exception(OSError("gone"))
            return future

    with pytest.warns(cz.CovzooWarning, match="'slow' failed"):
        result = quick_backtest(executor=Dying())
    assert result.refits["error"].tolist() == ["", "OSError: gone"]


def test_a_killed_backtest_resumes(serial, tmp_path, monkeypatch):
    done = []

    def until_killed(job):
        if len(done) == 4:
            raise KeyboardInterrupt
        done.append(job)
        return refit.run(job)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(schedule, "run", until_killed)
        quick_backtest(checkpoint=tmp_path, **SMALL)
    damaged = min(tmp_path.glob("*.npz"))
    damaged.write_bytes(damaged.read_bytes()[:200])
    result = quick_backtest(checkpoint=tmp_path, random_seed=None, **SMALL)
    assert result.refits["resumed"].sum() == 3
    xr.testing.assert_identical(result.forecasts, serial.forecasts)

    corrected = RETURNS.copy()
    corrected.iloc[-1] *= 2
    specs = {"renamed": SMOOTHERS["fast"]}
    again = quick_backtest(specs, corrected, checkpoint=tmp_path, **SMALL)
    assert again.refits["resumed"].tolist() == [True, True, False]


def test_the_checkpoint_tells_priors_and_subclasses_apart():
    def key(spec):
        return list(checkpoint._parts(spec, set()))

    def with_prior(b):
        return cz.EWMA(priors={"decay": pm.Beta.dist(20, b)})

    def with_start(decay):
        class Mine(cz.EWMA):
            def _initial(self, data):
                return super()._initial(data) | {"decay": decay}

        return Mine()

    for make in (with_prior, with_start):
        assert key(make(0.5)) == key(make(0.5)) != key(make(0.6))


def test_threads_give_the_same_numbers(serial):
    with ThreadPoolExecutor(3) as pool:
        xr.testing.assert_identical(
            quick_backtest(executor=pool, **SMALL).forecasts, serial.forecasts
        )


@pytest.mark.calibration
def test_processes_give_the_same_numbers_with_warm_starts():
    options = SMALL | {"draws": 10, "tune": 10, "chains": 2}
    specs = {"ewma": cz.EWMA(priors={"decay": pm.Beta.dist(20, 1)}), "sv": cz.FactorSV()}
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        result = quick_backtest(specs, executor=pool, **options)
    assert result.refits["warm_start"].sum() == 2
    xr.testing.assert_identical(result.forecasts, quick_backtest(specs, **options).forecasts)


@pytest.mark.parametrize("processes", [False, pytest.param(True, marks=pytest.mark.calibration)])
def test_a_dask_cluster_gives_the_same_numbers(serial, processes):
    distributed = pytest.importorskip("distributed")
    shape = {"n_workers": 2, "threads_per_worker": 1, "processes": processes}
    where = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**shape, **where) as cluster, cluster.get_client() as client:
        result = quick_backtest(executor=client, **SMALL)
    xr.testing.assert_identical(result.forecasts, serial.forecasts)


def test_a_zero_that_one_model_skips_is_scored_by_none():
    @dataclass(frozen=True)
    class Skipping(cz.EWMA):
        def scored(self, data):
            return data[["y"]].where(data["y"] != 0)

    returns = RETURNS.copy()
    returns.iloc[-2, 1] = 0
    result = quick_backtest({"a": Skipping(0.9), "b": cz.EWMA(0.95)}, returns)
    assert result.forecasts.whole.all()
    assert np.argwhere(~result.forecasts.scored.to_numpy()).tolist() == [[2, 1]]
    scores = result.forecasts.log_predictive.sel(model="b", horizon=1)
    assert result.table().loc["b", "log_predictive"] == pytest.approx(scores.sum())


def test_rows_stand_in_for_dates(serial):
    result = cz.backtest(SMOOTHERS, RETURNS.to_numpy(), start=116, end=118, progressbar=False)
    expected = serial.forecasts.log_predictive[:, :3, :1]
    np.testing.assert_allclose(result.forecasts.log_predictive, expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"specs": [cz.DCC()]}, "by name"),
        ({"specs": {"a": cz.DCC}}, "must be a spec"),
        ({"specs": {"equal weights": cz.DCC()}}, "is taken"),
        ({"specs": {"a": cz.WishartRCOV()}}, "rcov="),
        ({"specs": {"a": [cz.DCC(), cz.CCC()]}, "method": "ml"}, "marginal likelihood"),
        ({"rcov": realized(RETURNS)[1:]}, "no realized covariance on 2020-01-01"),
        ({"rcov": realized(RETURNS[["A", "B"]])}, "lacks 'C'"),
        ({"start": "2031"}, "run from 2020-01-01"),
        ({"start": "2020-01-10"}, "Start later"),
        ({"start": "soon"}, "no date"),
        ({"start": 100}, "no date"),
        ({"horizons": [0]}, "horizon"),
        ({"horizons": []}, "empty"),
        ({"window": 500}, "Shorten"),
        ({"refit_every": 0}, "refit_every"),
        ({"levels": [0.99]}, "tail"),
        ({"levels": [0.001]}, "simulations=20000"),
        ({"weights": {"Z": 1}}, "'Z'"),
        ({"weights": [0, 0, 0]}, "all zero"),
        ({"executor": 4}, "executor"),
        ({"drawz": 5}, "no option 'drawz'"),
        ({"options": {"other": {}}}, "'other'"),
    ],
)
def test_mistakes_are_refused_before_any_fit(options, words):
    with pytest.raises(cz.CovzooError, match=words):
        quick_backtest(**options)
