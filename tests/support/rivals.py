"""Simulated returns, and a joint-distribution test, for the rival models."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor

from covzoo.models.parts.compiled_law import CompiledLaw
from covzoo.samplers.graph import Graph
from support.geweke import z_scores

S = np.array([[1.0, 0.5, 0.2], [0.5, 2.0, 0.6], [0.2, 0.6, 1.5]])


def returns(days=300, seed=0):
    """Three correlated series with a volatility cycle."""
    rng = np.random.default_rng(seed)
    y = rng.multivariate_normal(np.zeros(3), S, days)
    y *= np.exp(0.5 * np.sin(np.arange(days)[:, None] / [25, 20, 30]))
    return pd.DataFrame(y / 100, pd.bdate_range("2020-01-01", periods=days), list("xyz"))


def joint_scores(spec, y, names, monkeypatch, **lengths):
    """Geweke's scores. The moments that the graph takes from data stay those of `y`."""
    held, observe = pytensor.shared(y.to_numpy(copy=True), shape=y.shape), CompiledLaw.observe

    def observe_held(law, *arguments, observed, **options):
        return observe(law, *arguments, observed=held, **options)

    monkeypatch.setattr(CompiledLaw, "observe", observe_held)
    model = spec.build(y)
    graph = Graph(model)
    sweep = spec.inference().sweep(graph)
    prior = pm.compile([], model.free_RVs, mode="FAST_COMPILE", random_seed=0)
    op, inputs = model["y"].owner.op, model["y"].owner.inputs[2:]
    arguments = pytensor.function(
        list(graph.free.values()),
        [graph.expression(x) for x in inputs],
        mode="FAST_COMPILE",
        on_unused_input="ignore",
    )

    def redraw(rng, values):
        held.set_value(op.rng_fn(rng, *arguments(*(values[name] for name in graph.free)), None))

    def statistics(values):
        found = {f"{n}{i}": x for n in names for i, x in enumerate(np.ravel(values[n]))}
        found |= {f"{name} squared": x**2 for name, x in found.items()}
        return {name: np.arcsinh(x) for name, x in found.items()}

    def draw(rng):
        return dict(zip(graph.free, prior(), strict=True))

    return z_scores(sweep, draw, redraw, statistics, **lengths)
