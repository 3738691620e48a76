"""Geweke's test of the whole sweep, and the planted errors that it must find."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import covzoo as cz
from covzoo.samplers.assemble import Sweep
from covzoo.samplers.dynamic_factor_sv import added, common, factors, levels, loadings
from covzoo.samplers.dynamic_factor_sv.state import State
from support.dynamic_factor_sv import (
    given_latent,
    market,
    prior_draw,
    returns_given,
    with_paths,
)
from support.geweke import failures, z_scores

ASSETS, FACTORS, DAYS, BLOCK = 3, 2, 24, 7


SECTORS = np.array([0, 1, 1, 0, 0])


class OtherLaws(cz.DynamicFactorSV):
    """Neither has a mean of zero or a variance of one."""

    def observation(self, location, sd, nu):
        return pm.AsymmetricLaplace.dist(pm.LogNormal("skew", 0.3, 0.3), location, 1 / sd)

    def factor_law(self, location, sd, nu):
        return pm.Gumbel.dist(location, 0.6 * sd)


class AddedPaths(cz.DynamicFactorSV):
    def log_variance(self, mu, phi, sigma):
        size, start = pm.LogNormal("size", -0.7, 0.4, dims="process"), pm.Normal.dist(0, 0.5)
        fast = pm.AR("fast", [0.5, -0.3], size, init_dist=start, dims=("process", "time"))
        step = pm.LogNormal("step", -1.5, 0.4)
        sector = pm.GaussianRandomWalk("sector", 0.02, step, init_dist=start, shape=(2, DAYS))
        weight = pt.as_tensor([1.0, 0.5, -1, 1, 0])[:, None]
        return super().log_variance(mu, phi, sigma) + fast + weight * sector[SECTORS]


def edited_prior(rng):
    d = {"skew": rng.lognormal(0.3, 0.3), "step": rng.lognormal(-1.5, 0.4)}
    d["size"], fast = rng.lognormal(-0.7, 0.4, 5), rng.normal(0, 0.5, (5, DAYS))
    for t in range(2, DAYS):
        fast[:, t] = rng.normal(0.5 * fast[:, t - 1] - 0.3 * fast[:, t - 2], d["size"])
    steps = np.c_[rng.normal(0, 0.5, 2), rng.normal(0.02, d["step"], (2, DAYS - 1))]
    return d | {"fast": fast, "sector": steps.cumsum(axis=1)}


def scores(chains, length=6, laplace=False, model=cz.DynamicFactorSV):
    returns = market(ASSETS, DAYS)[0]
    returns.iloc[:4, 0] = returns.iloc[9, 1] = returns.iloc[-3:, 2] = np.nan
    # Large loadings, drift and leverage, so that the data say much of them.
    priors = {"gamma": pm.Normal.dist(0, 0.4), "drift_size": pm.LogNormal.dist(-1.0, 0.4)}
    priors |= {"B": pm.Laplace.dist(0, 1)} if laplace else {"B_column": pm.LogNormal.dist(0, 0.5)}
    spec = model(FACTORS, block=BLOCK, priors=priors)
    _, main, *rest = steps = spec.steps(spec.build(returns))
    panel, scale = main.panel, main.panel.scale

    def prior(rng):
        d = prior_draw(rng, scale, FACTORS, DAYS, BLOCK)
        d["gamma"], d["drift_size"] = rng.normal(0, 0.4, FACTORS), rng.lognormal(-1, 0.4, FACTORS)
        d["B_column"] = rng.lognormal(0, 0.5, FACTORS)
        d["B"] = rng.normal(0, scale[:, None] * np.sqrt(d["B_column"] * d["B_local"]))
        d["B"] = rng.laplace(size=d["B"].shape) if laplace else d["B"]
        d = with_paths(rng, d | edited_prior(rng), DAYS, BLOCK)
        d["z"] = rng.gumbel(0, 0.6, d["z"].shape) if model is OtherLaws else d["z"]
        return {n: x for n, x in d.items() if n in steps.graph.free}

    def whole(values):
        d = {name: values[name] for name in steps.graph.free}
        if model is AddedPaths:
            weight = np.array([1.0, 0.5, -1, 1, 0])[:, None]
            d["h"] = d["h"] + d["fast"] + weight * d["sector"][SECTORS]
        return d

    def redraw(rng, values):
        y = returns_given(rng, whole(values), scale, BLOCK)
        if model is OtherLaws:
            (location, sd), skew = given_latent(values, scale, BLOCK), values["skew"]
            up, down = rng.standard_exponential((2, *sd.shape))
            y = location + sd * (up / skew - down * skew)
        panel.y[:] = y.T * panel.seen

    def statistics(values):
        location, sd = given_latent(whole(values), scale, BLOCK)
        found = {"fit": np.log1p(((panel.y.T - location) / sd)[panel.seen.T] ** 2).mean()}
        for name in steps.graph.free:
            x = values[name]
            x = np.arctanh(x) if name in ("phi", "factor_phi", "common_phi") else x
            found[name] = np.arcsinh(x).mean()
            if x.ndim:
                found[f"size of {name}"] = np.log1p(x**2).mean()
        h, z = values["h"], values["z"]
        shocks = h[ASSETS:, 1:] - values["factor_phi"][:, None] * h[ASSETS:, :-1]
        shocks /= values["factor_sigma"][:, None]
        found["factor shocks"] = np.log1p(shocks**2).mean()
        found["leverage"] = np.tanh(shocks * z[:, :-1] * values["gamma"][:, None]).mean()
        pushes = np.tanh(shocks * z[:, :-1] * (values["gamma"] / values["factor_sigma"])[:, None])
        found["leverage and the day"] = (pushes * np.tanh(values["daily"][:-1])).mean()
        found["roughness"] = np.log(np.diff(h[:ASSETS]).var(axis=1) / values["sigma"] ** 2).mean()
        found["common roughness"] = np.log(
            np.diff(values["common"]).var() / values["common_sigma"] ** 2
        )
        found["daily noise"] = np.log(values["daily"].var() / values["daily_sd"] ** 2)
        found["drift roughness"] = np.log(np.diff(values["drift"]).var())
        found["factors' product"] = np.tanh(z[0] * z[1]).mean() ** 2
        found["error's side"] = np.tanh((panel.y.T - location) / sd)[panel.seen.T].mean()
        if model is AddedPaths:
            for name, size in (("fast", values["size"]), ("sector", values["step"])):
                found[f"{name} roughness"] = np.log(np.diff(values[name]).var(1) / size**2).mean()
        return found | {"before listing": np.tanh((h[0, 0] - values["mu"][0]) ** 2)}

    sweep = Sweep(steps.graph, [main, *rest], ())
    return z_scores(sweep, prior, redraw, statistics, chains=chains, length=length)


def test_the_sweep_keeps_the_joint_distribution():
    assert not failures(scores(150))


@pytest.mark.calibration
@pytest.mark.parametrize("laplace", [False, True])
def test_at_length(laplace):
    assert not failures(scores(1000, 8, laplace))


@pytest.mark.parametrize("model", [OtherLaws, AddedPaths])
@pytest.mark.parametrize("chains", [60, pytest.param(600, marks=pytest.mark.calibration)])
def test_edits_keep_it_too(model, chains):
    assert not failures(scores(chains, model=model))


def no_leverage(state):
    return np.zeros((2, *state.f.shape))


def no_jacobian(self, state, falls, scaled=levels.Levels._scaled):
    return scaled(self, state, falls)[0], 0.0


def narrow(*arguments, draw=loadings.draw_drift):
    return draw(*arguments[:-1], 0.9 * arguments[-1])


LONG = pytest.mark.calibration


@pytest.mark.parametrize(
    ("owner", "name", "wrong"),
    [
        (loadings, "draw_drift", narrow),
        pytest.param(factors, "leverage_terms", no_leverage, marks=LONG),
        pytest.param(levels.Levels, "_scaled", no_jacobian, marks=LONG),
    ],
)
def test_a_planted_error_is_found(monkeypatch, owner, name, wrong):
    monkeypatch.setattr(owner, name, wrong)
    assert failures(scores(150))


@LONG
@pytest.mark.parametrize(
    ("model", "owner", "name", "wrong"),
    [
        (OtherLaws, State, "excess", lambda *_: np.zeros((1, 1))),
        (AddedPaths, added.Smoothed, "log_jacobians", 0.0),
    ],
    ids=["no correction", "no Jacobian"],
)
def test_a_planted_error_in_an_edit_is_found(monkeypatch, model, owner, name, wrong):
    monkeypatch.setattr(owner, name, wrong)
    assert failures(scores(60, model=model))


@LONG
def test_at_length_a_subtler_one_is_found(monkeypatch):
    monkeypatch.setattr(common, "leverage_terms", no_leverage)
    assert failures(scores(1000, 8))
