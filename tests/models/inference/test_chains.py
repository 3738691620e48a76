"""Running chains: seeds, processes, interrupts and plain PyMC."""

import os
import signal

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import covzoo as cz
from covzoo.models.inference import chains
from covzoo.samplers.step import GraphStep
from support.factor_sv import quick_fit, simulate

RETURNS, _ = simulate(days=60)
SPEC = cz.FactorSV(1, errors="t", jumps=True)
SHORT = {"draws": 15, "tune": 25, "chains": 3}


@pytest.fixture(scope="module")
def on_one_core():
    return quick_fit(SPEC, RETURNS, **SHORT).idata


@pytest.mark.parametrize("method", sorted({chains.START_METHOD, "spawn"}))
def test_draws_do_not_depend_on_cores(on_one_core, method, monkeypatch):
    monkeypatch.setattr(chains, "START_METHOD", method)
    on_two = quick_fit(SPEC, RETURNS, cores=2, **SHORT).idata
    for group in ("posterior", "sample_stats", "paths", "moments"):
        xr.testing.assert_equal(on_two[group].to_dataset(), on_one_core[group].to_dataset())
    assert not np.array_equal(*on_two["posterior"]["mu"][:2])


def test_plain_pymc_runs_the_steps_on_any_number_of_cores():
    spec, names = cz.FactorSV(1), ["B", "mu", "phi", "sigma"]
    options = {"draws": 30, "tune": 30, "chains": 2, "random_seed": 1, "var_names": names}
    options |= {"compute_convergence_checks": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    with spec.build(RETURNS) as model:
        steps = spec.steps(model)
        two, one = (pm.sample(step=steps, cores=cores, **options) for cores in (2, 1))
    xr.testing.assert_equal(one["posterior"].to_dataset(), two["posterior"].to_dataset())
    assert one["sample_stats"]["accept_marginal_volatility"].mean() > 0.5
    assert -12 < one["posterior"]["mu"].median() < -8


def test_steps_stop_adapting_and_can_be_restored():
    sweep = SPEC.steps(SPEC.build(RETURNS))
    step, point = pm.step_methods.CompoundStep(sweep), sweep.graph.default_point
    step.setup_chain(np.random.default_rng(0), 20, 20)
    for _ in range(20):
        point, _ = step.step(point)
    step.stop_tuning()
    tuned, start = step.sampling_state, point
    first, _ = step.step(start)
    for _ in range(25):
        point, _ = step.step(point)
    for before, after in zip(tuned.methods, step.sampling_state.methods, strict=True):
        np.testing.assert_equal(after.memory, before.memory)
    step.sampling_state = tuned
    np.testing.assert_allclose(step.step(start)[0]["h"], first["h"], rtol=1e-9)


class CtrlC(GraphStep):
    """Sends the interrupt that a terminal would, to the process that began the fit."""

    name = "ctrl-c"

    def __init__(self, graph, sweeps):
        super().__init__(graph, (), ())
        self.left, self.target = sweeps, os.getpid()

    def update(self, values):
        self.left -= self.rng.bit_generator.seed_seq.spawn_key[0] == 0
        if self.left == 0:
            self.left = -1
            os.kill(self.target, signal.SIGINT)
        return {}, {}


def interrupted_after(sweeps):
    class Interrupted(cz.FactorSV):
        def steps(self, model):
            sweep = super().steps(model)
            sweep.append(CtrlC(sweep.graph, sweeps))
            return sweep

    return Interrupted(1)


@pytest.mark.parametrize("cores", [1, 2])
def test_ctrl_c_keeps_the_draws_so_far(cores, tmp_path):
    handler = signal.getsignal(signal.SIGINT)
    with pytest.warns(cz.CovzooWarning, match="interrupted"):
        fit = quick_fit(interrupted_after(60), RETURNS, tune=20, draws=10**5, chains=3, cores=cores)
    assert 20 <= fit.idata["posterior"].sizes["draw"] < 10**4
    assert (fit.idata["posterior"]["sigma"] > 0).all()
    fit.save(tmp_path / "fit.nc")
    assert np.isfinite(cz.load(tmp_path / "fit.nc").forecast(2).covariance).all()
    assert np.isfinite(fit.volatility([0.5])).all()
    assert signal.getsignal(signal.SIGINT) is handler


def test_ctrl_c_while_tuning_says_that_nothing_is_kept():
    with pytest.raises(KeyboardInterrupt, match="no draws"):
        quick_fit(interrupted_after(5), RETURNS)


class Killed(GraphStep):
    """Ends its own worker at one chain's last sweep, as the system does for want of memory."""

    name = "killed"

    def __init__(self, graph, chain, sweeps):
        super().__init__(graph, (), ())
        self.moment = (chain,), sweeps - 1

    def update(self, values):
        if (self.rng.bit_generator.seed_seq.spawn_key[:1], self.iteration) == self.moment:
            os.kill(os.getpid(), signal.SIGKILL)
        return {}, {}


def killed_in(chain, sweeps):
    class Unlucky(cz.FactorSV):
        def steps(self, model):
            sweep = super().steps(model)
            sweep.append(Killed(sweep.graph, chain, sweeps))
            return sweep

    return Unlucky(1)


def test_a_killed_worker_costs_only_the_chains_that_had_not_ended():
    with pytest.warns(cz.CovzooWarning, match="killed.*holds [12] chains? of 100 draws"):
        fit = quick_fit(killed_in(2, 200), RETURNS, chains=3, cores=2)
    first = quick_fit(cz.FactorSV(1), RETURNS, chains=2).idata["posterior"]["mu"]
    assert any(np.array_equal(fit.idata["posterior"]["mu"][0], chain) for chain in first)
    with pytest.raises(cz.CovzooError, match=r"killed.*Lower cores="):
        quick_fit(killed_in(0, 3), RETURNS, draws=10**5, chains=2, cores=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 0}, "draws must be"),
        ({"cores": 0}, "cores must be"),
        ({"paths": "some"}, "paths must be"),
        ({"method": "map"}, "no likelihood to maximise"),
        ({"initvals": {"phi": 2.0}}, "outside what its prior allows"),
        ({"initvals": {"rho": 0.5}}, "initvals names 'rho'"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(cz.CovzooError, match=message):
        cz.FactorSV(0).fit(RETURNS, **options)
