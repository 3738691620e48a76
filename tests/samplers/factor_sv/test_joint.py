"""The joint move: its density against the graph's, and joint-distribution tests."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pytensor.graph.replace import clone_replace

from covzoo.kernels import noise
from covzoo.kernels.expressions import lift
from covzoo.models.parts.centring import centred
from covzoo.samplers.factor_sv import joint, joint_code, joint_density
from covzoo.samplers.numpy_function import NumpyFunction
from support.factor_edits import OtherLaws, SecondOrderLeverage, Trend, pooled
from support.geweke import failures, z_scores

PRIORS = {"mu": pm.Normal.dist(-4, 1), "B": pm.Normal.dist(0.5, 1), "phi": pm.Beta.dist(12, 3)}


def shrunk(name, dims):
    return pm.Normal("shock", 0, 1, dims=dims) * pm.LogNormal("local", -0.5, 1, dims=dims)


SPECS = {
    "mean and hyperpriors": Trend(1, leaders=["A"], priors=PRIORS | {"mu": pooled, "B": shrunk}),
    "paths": SecondOrderLeverage(1, errors="t", leaders=["A"], priors=PRIORS),
    "laws": OtherLaws(1, leaders=["A"], priors=PRIORS),
}


def sweep_of(name, days=20):
    y = np.random.default_rng(0).choice([-0.1, 0.1], (days, 3))
    y[:4, 1] = y[7] = np.nan
    frame = pd.DataFrame(y, pd.bdate_range("2020-01-01", periods=days), list("ABC"))
    sweep = SPECS[name].steps(centred(SPECS[name].build(frame)))
    del sweep[0]  # The move to a static fit.
    assert all(hasattr(step, "moves") for step in sweep)
    return sweep


def prior_draws(model, count):
    draws = pm.draw(model.free_RVs, count, random_seed=2, mode="FAST_COMPILE")
    return (
        {rv.name: x for rv, x in zip(model.free_RVs, each, strict=True)}
        for each in zip(*draws, strict=True)
    )


def placed(name):
    """A joint move at a draw of the prior, and that draw's position."""
    sweep = sweep_of(name)
    graph, step = sweep.graph, next(s for s in sweep if isinstance(s, joint.JointMove))
    point = graph.write(graph.read(graph.default_point), next(prior_draws(graph.model, 2)))
    step.density.load(values := graph.read(point), np.random.default_rng(0))
    step.density.learn(step.memory, 1.0)
    return step, values, step.density.position(step.memory)


@pytest.mark.parametrize("name", SPECS)
def test_the_coordinates_lead_back_and_the_gradient_is_the_densitys(name):
    step, values, position = placed(name)
    step.density.arrays["rounding"][:] = 0.0
    slope = step.density(position)[1]
    for variable, value in step.density.changes(values).items():
        np.testing.assert_allclose(value, values[variable], atol=1e-8)
    for direction in np.random.default_rng(1).standard_normal((3, len(position))):
        up, down = (step.density(position + side * 1e-6 * direction)[0] for side in (1, -1))
        assert (up - down) / 2e-6 == pytest.approx(slope @ direction, rel=1e-5)


@pytest.mark.parametrize("name", ["paths", "laws"])
def test_the_rough_gradient_is_close_and_forgets_where_it_has_been(name):
    step, _, position = placed(name)
    rough = step.density.roughly()
    exact, first = step.density(position)[1], rough(position)[1]
    assert 0 < np.linalg.norm(first - exact) < 1e-3 * np.linalg.norm(exact)
    rough(position + 0.1)
    np.testing.assert_array_equal(step.density.roughly()(position)[1], first)


def test_the_density_is_the_graphs_times_the_jacobian_with_every_constant():
    step, values, position = placed("laws")
    density, graph, days = step.density, step.graph, step.panel.days
    margin, value = density.code.margin, density(position)[0]

    def natural(at):
        density.place(at)
        f = density.shown()[0]["f"][:1]
        parts = (
            at[: density.size],
            density.arrays["x"][:, margin:-1],
            f,
            density.arrays["v"][:, days:],
        )
        return np.concatenate([part.ravel() for part in parts])

    steps = 1e-6 * np.eye(len(position))
    jacobian = [(natural(position + d) - natural(position - d)) / 2e-6 for d in steps]
    density.place(position)
    x, v = density.arrays["x"][:, margin:-1], density.arrays["v"][:, days:]
    phi, sigma = (
        np.r_[a, values[b]][:, None] for a, b in ((values["memory"], "phi"), (0.4, "sigma"))
    )
    shocks = np.r_[((x[:, days:] - phi * x[:, days - 1 : -1]) / sigma).ravel(), v.ravel()]
    beyond = -(shocks**2 + np.log(2 * np.pi)).sum() / 2 - np.log(sigma).sum() * v.shape[1]
    own = NumpyFunction(graph.model.logp())(values.point)
    assert value == pytest.approx(own + beyond + np.linalg.slogdet(jacobian)[1], abs=1e-5)


def test_the_density_with_nu_summed_out_is_the_sum_over_its_grid():
    step, values, position = placed("paths")
    density, candidates = step.density, step.nu.candidates(step.rng, values)[0]
    present, expected = density(position)[0], 0.0
    for asset, nu in enumerate(values["nu"]):
        others = []
        for other in candidates.nu[asset]:
            density.given("nu")[asset] = other
            others.append(density(position)[0] - present)
        density.given("nu")[asset] = nu
        expected += np.log(np.mean(np.exp(others)))
    assert joint._Summed(density, candidates)(position)[0] == pytest.approx(present + expected)


def run(name, chains=150):
    sweep = sweep_of(name)
    graph, panel, model = sweep.graph, sweep[0].panel, sweep.graph.model
    starts, given = prior_draws(model, chains + 1), {rv: rv.type() for rv in model.free_RVs}
    law, _, location = model["y"].owner.inputs
    new_data = pm.compile(
        list(given.values()),
        clone_replace(law, given),
        random_seed=3,
        mode="FAST_COMPILE",
        on_unused_input="ignore",
    )
    mean = NumpyFunction(graph.expression(location))

    def redraw_data(rng, values):
        panel.returns[...] = panel.seen * new_data(*(values[name] for name in graph.free)).T

    def statistics(values):
        h, point = values["h"], values.point
        rows = {name: point[graph.key(name)] for name in graph.free}
        rows["misfit"] = np.abs(panel.seen * (panel.returns - mean(values).T)) * np.exp(-h[:3] / 2)
        rows["factor"] = np.abs(values["f"]) * np.exp(-h[3:] / 2)
        rows["roughness"] = np.abs(np.diff(h))
        rows["leverage"] = np.tanh(np.diff(h)[3] * values["f"][0, :-1] * np.exp(-h[3, :-1] / 2))
        rows.pop("weekday", None)  # Its stored form has no mean worth testing.
        means = {name: np.mean(x) for name, x in rows.items()}
        return means | {f"{name}^2": np.square(x).mean() for name, x in rows.items()}

    scores = z_scores(
        sweep, lambda rng: next(starts), redraw_data, statistics, chains=chains, length=5
    )
    return failures(scores)


def test_the_hyperparameters_of_a_non_centred_prior_move():
    sweep = sweep_of("mean and hyperpriors")
    [step] = [step for step in sweep if "typical" in step.moves]
    graph, prior = sweep.graph, next(prior_draws(sweep.graph.model, 2))
    point = graph.write(graph.read(graph.default_point), prior)
    step.setup_chain(np.random.default_rng(0), tune=0, draws=10)
    assert np.mean([step.step(point)[1][0]["accept_joint_priors"] for _ in range(10)]) > 0.5


@pytest.mark.parametrize("name", SPECS)
def test_the_joint_move_keeps_the_joint_distribution(name):
    assert run(name) == {}


@pytest.mark.calibration
@pytest.mark.parametrize("name", SPECS)
def test_at_length(name):
    assert run(name, chains=2000) == {}


@pytest.mark.parametrize(
    ("name", "whiten"),
    [("paths", "whiten_paths"), ("laws", "whiten_factors")],
)
def test_a_missing_jacobian_is_noticed(name, whiten, monkeypatch):
    right = getattr(joint_code, whiten)
    monkeypatch.setattr(joint_code, whiten, lambda *a: right(*a)._replace(log_jacobian=lift(0.0)))
    assert run(name, chains=300 if name == "laws" else 120)


def test_a_wrong_proposal_of_the_factors_is_noticed(monkeypatch):
    normals = noise.normals
    wide = SimpleNamespace(normals=lambda rng, shape: 2 * normals(rng, shape))
    monkeypatch.setattr(joint_density, "noise", wide)
    assert run("laws", chains=60)


def test_priors_counted_twice_are_noticed(monkeypatch):
    right = joint_code.JointCode._priors
    monkeypatch.setattr(joint_code.JointCode, "_priors", lambda *a: 2 * right(*a))
    assert run("mean and hyperpriors")
