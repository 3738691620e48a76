"""``fit.extend``, checkpoints and executors: all give the draws of one uninterrupted run."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import covzoo as cz
from covzoo.models.core.catalogue import catalogue
from covzoo.models.inference import chains, resuming
from covzoo.models.inference.packing import pack, unpack
from covzoo.samplers.step import GraphStep
from support.factor_sv import quick_fit, simulate

pytestmark = pytest.mark.filterwarnings("ignore::covzoo.ConvergenceWarning")
RETURNS = simulate(3, days=60)[0]
RCOV = cz.realized_covariance(simulate(3, days=1500)[0], every="month")
SHORT = {"draws": 14, "tune": 12, "chains": 2}
HERE = {"cores": 1, "progressbar": False}
QUICK = {
    "MSVJt": cz.FactorSV(errors="t", jumps=True),
    "Wishart": cz.WishartRCOV(components=2, max_window=6),
    "Cholesky": cz.CholeskyGARCH(),
    "UWAR": cz.UWAR(),
}
LEFT_OUT = {"WishartRCOV", "RollingWindow", "HARDRD"}  # Their defaults need more days.
OTHERS = {name: cls() for name, cls in catalogue().items() if name not in LEFT_OUT}
OTHERS |= {
    "paper": cz.FactorSV(errors="t", jumps=True, scheme="paper"),
    "mean": cz.FactorSV(mean=True),
    "moving correlation": cz.StructuredCorrelation("exchangeable", dynamic=True),
}
SPECS = [pytest.param(spec, id=name) for name, spec in QUICK.items()]
SPECS += [pytest.param(s, id=name, marks=pytest.mark.calibration) for name, s in OTHERS.items()]


def assert_same(one, other, groups=("posterior",)):
    for group in groups:
        xr.testing.assert_equal(one.idata[group].to_dataset(), other.idata[group].to_dataset())


@pytest.fixture(scope="module")
def whole():
    return quick_fit(cz.FactorSV(), RETURNS, **SHORT)


@pytest.mark.parametrize("spec", SPECS)
def test_a_saved_fit_goes_on_as_if_it_had_never_stopped(spec, tmp_path):
    data = RCOV if spec.of_rcov else RETURNS
    first = quick_fit(spec, data, **SHORT | {"draws": 5}, thin=2)
    if "sample_stats" not in first.idata.children:
        pytest.skip("It has nothing to sample.")
    first.save(tmp_path / "fit.nc")
    longer = cz.load(tmp_path / "fit.nc").extend(9, **HERE)
    whole = quick_fit(spec, data, **SHORT, thin=2)
    assert_same(longer, whole, set(whole.idata.children) & {"posterior", "state", "paths"})
    np.testing.assert_allclose(longer.volatility(), whole.volatility())
    np.testing.assert_array_equal(longer.forecast(2).covariance, whole.forecast(2).covariance)


def test_extending_leaves_the_fit_alone_and_drops_what_was_worked_out(whole):
    before = whole.idata.copy(deep=True)
    stale = cz.Fit(whole.spec, whole.idata.copy())
    stale.idata["marginal_likelihood"] = xr.DataTree()
    longer = stale.extend(3, **HERE)
    assert longer.idata["posterior"].sizes["draw"] == 17
    assert "marginal_likelihood" not in longer.idata.children
    assert whole.idata.identical(before)


@pytest.mark.parametrize(("paths", "kept"), [(8, 4), ("all", 40)])
def test_the_number_of_paths_stays_as_asked(paths, kept):
    fit = quick_fit(cz.FactorSV(0), RETURNS, **SHORT, paths=paths)
    assert fit.extend(1, **HERE).extend(25, **HERE).idata["paths"].sizes["draw"] == kept


class Stop(GraphStep):
    """Ends the run at one sweep, as Ctrl-C or a crash would, while ``COVZOO_TEST_STOP`` says so."""

    name = "stop"

    def update(self, values):
        how, _, sweep = os.environ.get("COVZOO_TEST_STOP", "").partition(" ")
        if sweep == str(self.iteration):
            if how == "crash":
                raise SystemError
            os.kill(os.getpid(), signal.SIGINT)
        Stop.sweeps += 1
        return {}, {}

    sweeps = 0


class Stopping(cz.FactorSV):
    def steps(self, model):
        sweep = super().steps(model)
        sweep.append(Stop(sweep.graph, (), ()))
        return sweep

    def inference(self):
        inference = super().inference()
        inference.least_draws, inference.most_draws = 8, 24
        return inference


def test_an_interrupted_fit_goes_on(monkeypatch):
    whole = quick_fit(Stopping(), RETURNS, draws=14, tune=12)
    with monkeypatch.context() as patch, pytest.warns(cz.CovzooWarning, match="fit.extend"):
        patch.setenv("COVZOO_TEST_STOP", "interrupt 16")
        cut = quick_fit(Stopping(), RETURNS, draws=14, tune=12)
    longer = cut.extend(9, **HERE)
    assert_same(longer, whole)
    assert (cut.idata.attrs["interrupted"], longer.idata.attrs["interrupted"]) == (1, 0)


@pytest.mark.parametrize(
    ("sweep", "redone"), [pytest.param(6, 66, marks=pytest.mark.calibration), (25, 27)]
)
def test_a_crashed_fit_resumes_from_its_checkpoint(sweep, redone, monkeypatch, tmp_path):
    monkeypatch.setattr(chains, "_LONGEST_SLICE", 0)
    options = SHORT | {"draws": "auto", "random_seed": None, "checkpoint": tmp_path}
    with monkeypatch.context() as patch, pytest.raises(SystemError):
        patch.setenv("COVZOO_TEST_STOP", f"crash {sweep}")
        quick_fit(Stopping(), RETURNS, **options)
    Stop.sweeps = 0
    resumed = quick_fit(Stopping(), RETURNS, **options)
    assert Stop.sweeps == redone
    seed = {"random_seed": int(resumed.idata.attrs["random_seed"]), "checkpoint": None}
    whole = quick_fit(Stopping(), RETURNS, **options | seed)
    assert_same(resumed, whole, ("posterior", "sample_stats", "state", "paths", "moments"))


def test_a_checkpoint_that_is_damaged_or_of_another_fit_is_not_used(whole, tmp_path):
    quick_fit(cz.FactorSV(), RETURNS, **SHORT, checkpoint=tmp_path)
    path = next(tmp_path.glob("*.chain"))
    path.write_bytes(path.read_bytes()[:-8] + b"12345678")
    again = quick_fit(cz.FactorSV(), RETURNS, **SHORT, checkpoint=tmp_path, cores=2)
    assert_same(again, whole, ("posterior", "moments"))
    other = RETURNS.copy()
    other.iloc[30, 1] *= -1
    with pytest.warns(cz.CovzooWarning, match="starts from the beginning"):
        fit = quick_fit(cz.FactorSV(), other, **SHORT, checkpoint=tmp_path)
    assert_same(fit, quick_fit(cz.FactorSV(), other, **SHORT))
    with pytest.raises(cz.CovzooError, match="Change checkpoint="):
        cz.FactorSV().fit(RETURNS, checkpoint=path)


def test_an_executor_gives_the_same_draws(whole, monkeypatch):
    monkeypatch.setattr(chains, "_LONGEST_SLICE", 0)
    with ThreadPoolExecutor(2) as pool:
        fit = quick_fit(cz.FactorSV(), RETURNS, **SHORT, executor=pool)
    assert_same(fit, whole, ("posterior", "paths", "moments"))
    with pytest.raises(cz.CovzooError, match="executor must be"):
        cz.FactorSV().fit(RETURNS, executor=2)


@pytest.mark.parametrize("processes", [False, pytest.param(True, marks=pytest.mark.calibration)])
def test_a_dask_cluster_gives_the_same_draws(whole, processes):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1"} if processes else {}
    cluster = {"n_workers": 2, "processes": processes, "dashboard_address": None}
    with distributed.Client(**cluster, **local) as client:
        fit = quick_fit(cz.FactorSV(), RETURNS, **SHORT | {"draws": 6}, executor=client)
        assert_same(fit.extend(8, executor=client, progressbar=False), whole)


@pytest.mark.parametrize("name", ["FactorSV", "CholeskyGARCH"])
def test_a_fit_of_the_first_release_tunes_again_and_keeps_its_draws(name):
    old = cz.load(Path(__file__).parents[1] / "format1" / f"{name}.nc")
    if "sample_stats" not in old.idata.children:
        with pytest.raises(cz.CovzooError, match="no chains"):
            old.extend(5)
        return
    with pytest.warns(cz.CovzooWarning, match="tune again"):
        longer = old.extend(5, **HERE)
    kept = longer.idata["posterior"].to_dataset().isel(draw=slice(-5))
    xr.testing.assert_equal(kept, old.idata["posterior"].to_dataset())
    assert np.isfinite(longer.forecast(2).covariance).all()


def test_steps_of_another_version_tune_again(whole, monkeypatch):
    monkeypatch.setattr(resuming, "_sources", lambda: "other")
    with pytest.warns(cz.CovzooWarning, match="tune again"):
        mu = whole.extend(14, **HERE).idata["posterior"]["mu"]
    assert len(np.unique(mu[:, :14])) < len(np.unique(mu))


def test_an_edited_model_is_extended_only_as_it_was(tmp_path):
    class Drifting(cz.FactorSV):
        def mean_term(self, returns):
            return pm.Normal("drift", 0, Drifting.width)

    Drifting.width = 0.01
    quick_fit(Drifting(), RETURNS, **SHORT | {"draws": 5}).save(tmp_path / "fit.nc")
    with pytest.raises(cz.CovzooError, match="spec="):
        cz.load(tmp_path / "fit.nc").extend(9)
    fit = cz.load(tmp_path / "fit.nc", spec=Drifting())
    assert_same(fit.extend(9, **HERE), quick_fit(Drifting(), RETURNS, **SHORT))
    Drifting.width = 0.02
    with pytest.raises(cz.CovzooError, match="model has changed"):
        fit.extend(9)


def test_a_fit_of_a_given_model_is_extended_under_it():
    spec = cz.FactorSV(0)
    model = pm.do(spec.build(RETURNS), {"phi": np.full(3, 0.9)})
    longer = quick_fit(spec, RETURNS, **SHORT | {"draws": 5}, model=model).extend(9, **HERE)
    assert_same(longer, quick_fit(spec, RETURNS, **SHORT, model=model))


def test_what_cannot_be_extended_says_why(whole):
    with pytest.raises(cz.CovzooError, match="before the update"):
        whole.update(simulate(3, days=62)[0][-2:]).extend(5)
    with pytest.raises(cz.CovzooError, match="draws must be"):
        whole.extend(0)


def test_packing_keeps_types_and_layouts_and_makes_no_other_objects():
    value = {(1, 2): [np.float32(2), np.array(3), np.inf, 2**80], "F": np.eye(2, 3, order="F")}
    again = unpack(pack(value) + b"\0\0")
    assert repr(again) == repr(value) and again["F"].flags.f_contiguous
    with pytest.raises(TypeError):
        pack([lambda: None])
    head = b'["object", "subprocess", "Popen", ["dict"]]'
    for damaged in (len(head).to_bytes(8) + head, pack(value)[:-1], b""):
        with pytest.raises(ValueError):
            unpack(damaged)


def test_a_pool_keeps_a_checkpoint_for_each_member(tmp_path):
    pool = cz.Pool({"a": cz.UWAR(k="calibrated"), "b": cz.EWMA(0.9)})
    options = SHORT | {"random_seed": None, "checkpoint": tmp_path}
    first, again = (quick_fit(pool, RETURNS, **options) for _ in range(2))
    assert_same(pool.fits(first)["a"], pool.fits(again)["a"])
    assert len(list(tmp_path.rglob("*.chain"))) == 3  # Two chains, and one without the last days.
