"""Geweke's test of the whole sweep, and the planted errors that it must find."""

import numpy as np
import pymc as pm
import pytest

import covzoo as cz
from covzoo.samplers.assemble import Sweep
from covzoo.samplers.dynamic_factor_sv import common, levels, loadings, variances
from support.dynamic_factor_sv import given_latent, market, prior_draw, returns_given, with_paths
from support.geweke import failures, z_scores

ASSETS, FACTORS, DAYS, BLOCK = 3, 2, 24, 7


def scores(chains, length=6, laplace=False):
    returns = market(ASSETS, DAYS)[0]
    returns.iloc[:4, 0] = returns.iloc[9, 1] = returns.iloc[-3:, 2] = np.nan
    # Large loadings, drift and leverage, so that the data say much of them.
    priors = {"gamma": pm.Normal.dist(0, 0.4), "drift_size": pm.LogNormal.dist(-1.0, 0.4)}
    priors |= {"B": pm.Laplace.dist(0, 1)} if laplace else {"B_column": pm.LogNormal.dist(0, 0.5)}
    spec = cz.DynamicFactorSV(FACTORS, block=BLOCK, priors=priors)
    _, main, *rest = steps = spec.steps(spec.build(returns))
    panel, scale = main.panel, main.panel.scale

    def prior(rng):
        d = prior_draw(rng, scale, FACTORS, DAYS, BLOCK)
        d["gamma"], d["drift_size"] = rng.normal(0, 0.4, FACTORS), rng.lognormal(-1, 0.4, FACTORS)
        d["B_column"] = rng.lognormal(0, 0.5, FACTORS)
        d["B"] = rng.normal(0, scale[:, None] * np.sqrt(d["B_column"] * d["B_local"]))
        d["B"] = rng.laplace(size=d["B"].shape) if laplace else d["B"]
        return {n: x for n, x in with_paths(rng, d, DAYS, BLOCK).items() if n in steps.graph.free}

    def redraw(rng, values):
        panel.y[:] = returns_given(rng, values, scale, BLOCK).T * panel.seen

    def statistics(values):
        location, sd = given_latent(values, scale, BLOCK)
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
        return found | {"before listing": np.tanh((h[0, 0] - values["mu"][0]) ** 2)}

    sweep = Sweep(steps.graph, [main, *rest], ())
    return z_scores(sweep, prior, redraw, statistics, chains=chains, length=length)


def test_the_sweep_keeps_the_joint_distribution():
    assert not failures(scores(150))


@pytest.mark.calibration
@pytest.mark.parametrize("laplace", [False, True])
def test_at_length(laplace):
    assert not failures(scores(1000, 8, laplace))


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
        pytest.param(variances, "leverage_terms", no_leverage, marks=LONG),
        pytest.param(levels.Levels, "_scaled", no_jacobian, marks=LONG),
    ],
)
def test_a_planted_error_is_found(monkeypatch, owner, name, wrong):
    monkeypatch.setattr(owner, name, wrong)
    assert failures(scores(150))


@LONG
def test_at_length_a_subtler_one_is_found(monkeypatch):
    monkeypatch.setattr(common, "leverage_terms", no_leverage)
    assert failures(scores(1000, 8))
