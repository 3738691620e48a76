"""``draws="auto"``: when it stops, and that nothing but the seed decides that."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import covzoo as cz
from covzoo.models.inference import base
from covzoo.models.inference.convergence import judge, shortfall
from covzoo.models.inference.recorder import Recorder
from covzoo.models.inference.sampling import Run, sample
from covzoo.samplers.assemble import Sweep
from covzoo.samplers.graph import Graph
from covzoo.samplers.step import GraphStep
from support.factor_sv import quick_fit, simulate

RETURNS = simulate(3, days=60)[0]
AUTO = Run(500, 100, 4, 1, 1, 0, False, None, most=8000)


class Autoregression(GraphStep):
    """Its inefficiency is (1 + rho) / (1 - rho), and ``apart`` gives each chain its own mode."""

    name = "autoregression"

    def __init__(self, graph, rho, apart):
        super().__init__(graph, ["x"], ())
        self.rho, self.apart = rho, apart

    def update(self, values):
        centre = self.memory.setdefault("centre", self.apart * self.rng.standard_normal())
        noise = np.sqrt(1 - self.rho**2) * self.rng.standard_normal()
        return {"x": centre + self.rho * (values["x"] - centre) + noise}, {}


@pytest.fixture(scope="module")
def graph():
    with pm.Model() as model:
        pm.Normal("x")
    return Graph(model)


def drawn(graph, rho, apart=0.0, recorder=None, **run):
    sweep = Sweep(graph, [Autoregression(graph, rho, apart)], ())
    return sample(sweep, ["x"], recorder or Recorder(), replace(AUTO, **run))


def test_a_quick_chain_stops_at_the_first_look(graph):
    assert drawn(graph, 0.0)["posterior"].sizes["draw"] == 500


def test_a_slow_chain_stops_with_enough_effective_draws_in_truth(graph):
    fits = [drawn(graph, 0.85, seed=seed) for seed in range(12)]
    truth = np.array([fit["posterior"]["x"].size for fit in fits]) * 0.15 / 1.85
    assert truth.min() >= 400 and np.median(truth) < 1000
    assert all(judge(fit).converged for fit in fits)


def test_chains_that_disagree_run_to_the_cap_and_fail(graph):
    fit = drawn(graph, 0.0, apart=2.0, most=1700)
    assert fit["posterior"].sizes["draw"] == 1700 and judge(fit).level == "bad"


def test_sticky_tails_do_not_pass():
    draws = np.random.default_rng(0).normal(size=(4, 2000))
    for chain in draws:  # Each chain visits its upper tail in two long stays.
        top = np.argsort(chain)[-100:]
        rest = np.delete(chain, top)
        chain[:] = np.r_[rest[:400], chain[top[::2]], rest[400:1400], chain[top[1::2]], rest[1400:]]
    factor, _ = shortfall(xr.Dataset({"x": (("chain", "draw"), draws)}))
    assert factor > 2


@pytest.mark.parametrize("spoil", [lambda x: x * 0, lambda x: np.where(x > 3, np.nan, x)])
def test_draws_that_never_move_or_are_not_finite_do_not_pass(spoil):
    draws = spoil(np.random.default_rng(0).normal(size=(4, 2000)))
    assert shortfall(xr.Dataset({"x": (("chain", "draw"), draws)}))[0] > 1


def test_paths_and_moments_cover_all_rounds_evenly(graph):
    def add(values, sums):
        sums["x"] = sums.get("x", 0) + values["x"]

    dims = {"paths/x": (), "moments/x": ()}
    recorder = Recorder(dims, paths=lambda v: {"x": v["x"]}, add_moments=add, kept=50, summed=10**4)
    fit = drawn(graph, 0.0, apart=2.0, recorder=recorder, most=3000)
    x, paths = fit["posterior"]["x"], fit["paths"]["x"]
    np.testing.assert_array_equal(paths, x.sel(draw=paths["draw"]))
    assert np.ptp(np.histogram(paths["draw"], 5, (0, 3000))[0]) <= 2 and 45 <= paths.shape[1] <= 50
    np.testing.assert_allclose(fit["moments"]["x"], x.mean())


class Capped(cz.FactorSV):
    def inference(self):
        inference = super().inference()
        inference.least_draws, inference.most_draws = 10, 60
        return inference


def test_it_is_factor_svs_default_within_the_models_limits_on_any_cores():
    one, two = (
        quick_fit(Capped(), RETURNS, draws=None, tune=20, chains=3, cores=n) for n in (1, 2)
    )
    assert one.idata["posterior"].sizes["draw"] == 60
    for group in ("posterior", "sample_stats", "state", "paths", "moments"):
        xr.testing.assert_equal(one.idata[group].to_dataset(), two.idata[group].to_dataset())
    fixed = quick_fit(Capped(), RETURNS, draws=60, tune=20, chains=3)
    xr.testing.assert_equal(one.idata["posterior"], fixed.idata["posterior"])


def test_it_stops_when_memory_would_run_out(monkeypatch):
    def room(*arguments):
        if arguments[-1] > 50:
            raise cz.CovzooError("No room.")

    monkeypatch.setattr(base, "require_room", room)
    with pytest.warns(cz.CovzooWarning, match="stopped at 50 draws"):
        fit = quick_fit(Capped(), RETURNS, draws="auto", tune=20)
    assert fit.idata["posterior"].sizes["draw"] == 50


def test_another_word_is_refused():
    with pytest.raises(cz.CovzooError, match='whole number or "auto"'):
        cz.FactorSV().fit(RETURNS, draws="many")
