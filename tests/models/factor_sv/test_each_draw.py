"""The densities and replicates of `to_arviz` at many draws, and the power-scaling they serve."""

import arviz as az
import numpy as np
import pymc as pm
import pytest

import covzoo as cz
from covzoo.models.core.results import Results
from support.factor_sv import quick_fit
from support.faults import factor_sv

pytestmark = pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated", "ignore:invalid value")


@pytest.mark.parametrize(
    "spec",
    [
        cz.FactorSV(errors="t", mean=True),
        pytest.param(cz.FactorSV(0), marks=pytest.mark.calibration),
        pytest.param(cz.FactorSV(2, jumps=True), marks=pytest.mark.calibration),
    ],
    ids=["t and a mean", "no factor", "jumps"],
)
def test_they_follow_the_particle_filter_at_draws_that_it_did_not_see(spec):
    y = factor_sv(0, 5, 100) + 0.01 * spec.mean
    y.iloc[20], y.iloc[30:40, 1], y.iloc[50, 2] = np.nan, np.nan, 0.0
    fit, rng = quick_fit(spec, y, draws=160, tune=100), np.random.default_rng(0)
    days, panels = map(np.array, zip(*fit.results.replicates(np.arange(160), rng), strict=True))
    unseen = np.arange(5, 160, 10)
    exact = np.array([each for each, _ in Results.replicates(fit.results, unseen, rng)])
    assert np.square(days[unseen] - exact).sum() < 0.25 * np.square(exact - exact.mean(0)).sum()
    assert (days[unseen] - exact).sum(axis=1).std() < 0.4 * exact.sum(axis=1).std()
    ranks = (panels < y.to_numpy()).mean(axis=0)
    assert np.nanmean(abs(ranks - fit.pit().to_numpy())) < 0.04


def slopes(tree, group, x):
    """Of the mean, in standard deviations, and of the log variance, in the group's log power."""
    terms = tree[group].to_dataset().to_stacked_array("term", ["chain", "draw"]).sum("term")
    z, terms = (x - x.mean(("chain", "draw"))) / x.std(("chain", "draw")), terms - terms.mean()
    return [(each * terms).mean(("chain", "draw")).to_numpy() for each in (z, z * z)]


@pytest.mark.calibration
def test_power_scaling_foretells_refits_under_a_changed_prior():
    y = factor_sv(0, 4, 600)

    def fitted(power):
        priors = {
            "sigma": pm.InverseGamma.dist(21 * power - 1, 2 * power),
            "phi": pm.Uniform.dist(-1, 1),
        }
        return quick_fit(cz.FactorSV(priors=priors), y, chains=2, draws=2000, tune=300)

    tree = fitted(1).to_arviz(progressbar=False)
    table, posterior = az.psense_summary(tree), tree["posterior"]
    weaker, stronger = (np.log(fitted(p).idata["posterior"]["sigma"]) for p in (2 / 3, 3 / 2))
    x, draws = np.log(posterior["sigma"]), ("chain", "draw")
    moved = ((stronger.mean(draws) - weaker.mean(draws)) / x.std(draws) / np.log(9 / 4)).to_numpy()
    foretold = slopes(tree, "log_prior", x)[0]
    narrowing = slopes(tree, "log_likelihood", posterior["B_free"])[1]
    np.testing.assert_allclose(foretold, moved, atol=0.25)
    assert moved.min() < -0.5
    assert (table.filter(like="sigma", axis=0)["diagnosis"] != "✓").all()
    assert (table.filter(like="B_free", axis=0)["diagnosis"] == "✓").all()
    # The data alone decide the loadings, so their variance is inverse to the likelihood's power.
    assert narrowing.mean() == pytest.approx(-1, abs=0.35)
