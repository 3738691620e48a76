"""Full BEKK on real returns, where its likelihood overfits and lies along a curved ridge."""

import numpy as np
import pytest

import covzoo as cz
from covzoo.models.inference.optimise import covariance_root, maximise
from covzoo.models.rivals.matrix_priors import FromMean
from covzoo.samplers.flat_density import FlatDensity
from covzoo.samplers.graph import Graph

RETURNS = cz.datasets.fx(["EUR", "AUD", "JPY", "GBP", "CAD"], start="2008", end="2013")
FITTED, LATER = RETURNS[:"2012"].tail(1000), RETURNS["2013":]


@pytest.mark.parametrize("offset", [True, pytest.param(False, marks=pytest.mark.calibration)])
def test_the_offset_of_b_straightens_the_posterior(offset, monkeypatch):
    if not offset:
        for direction in ("forward", "backward"):
            monkeypatch.setattr(FromMean, direction, lambda self, value, *inputs: value + 0.0)
    spec = cz.BEKK()
    graph = Graph(spec.build(FITTED))
    density = FlatDensity(graph, graph.model.logp())
    mode = maximise(density, density.vector(spec.inference().starting_point(graph, {})))
    root = covariance_root(mode.curvature)
    noise = np.random.default_rng(0).standard_normal((50, len(root)))
    # How far the density at a draw from the normal approximation is below what that predicts.
    shortfall = [mode.value - z @ z / 2 - density(mode.vector + root @ z)[0] for z in noise]
    assert (np.median(shortfall) < 10) == offset


@pytest.mark.calibration
@pytest.mark.filterwarnings("ignore::covzoo.ConvergenceWarning")
def test_the_priors_forecast_better_than_the_maximum_which_says_so():
    highest, mode = (cz.BEKK().fit(FITTED, method=method) for method in ("ml", "map"))
    assert highest.log_predictive().sum() > mode.log_predictive().sum()
    assert highest.log_predictive(LATER).sum() < mode.log_predictive(LATER).sum() - 30
    assert "overfit" in " ".join(highest.notes) and "overfit" not in " ".join(mode.notes)
