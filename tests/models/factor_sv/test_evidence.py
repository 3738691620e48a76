"""The factor SV marginal likelihood: against brute force, over seeds, and as a choice of model."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import covzoo as cz
from covzoo.models.factor_sv.evidence import chib, importance, until_shared
from covzoo.models.factor_sv.model import NU_GRID
from covzoo.models.factor_sv.proposal import Proposal
from support.brute_force import gap, log_densities, log_mean
from support.factor_sv import quick_fit, simulate

TINY = simulate(5, days=20)[0]
TINY.iloc[10:12, 0], TINY.iloc[10:, 1:], TINY.iloc[12:19, 0] = 0.0, np.nan, np.nan
TINY.iloc[19, 0] = 0.004
LEVELS = np.array([-11.0, -10.3, -11.3, -12.0])  # Near the data, or brute force is noisy.
slow = pytest.mark.calibration


def tiny_fit(errors, jumps, seed=1, draws=1500):
    # Narrow enough for brute force, and of families that have Jacobians.
    priors = {"mu": pm.Normal.dist(LEVELS, 0.5), "B": pm.Normal.dist(0.9, 0.4)}
    priors["sigma"] = pm.Gamma.dist(6, 30)
    spec = cz.FactorSV(1, errors=errors, jumps=jumps, leaders=["A"], priors=priors)
    return quick_fit(spec, TINY, draws=draws, random_seed=seed)


def brute_force(fit, count, shift=0.0):
    rng, extra = np.random.default_rng(0), {}
    B = np.c_[np.ones(count), rng.normal(0.9, 0.4, (count, 2))][..., None]
    mu, phi = rng.normal(LEVELS + shift, 0.5, (count, 4)), 2 * rng.beta(20, 1.5, (count, 4)) - 1
    sigma = rng.gamma(6, 1 / 30, (count, 4))
    if fit.spec.errors == "t":
        extra["nu"] = rng.choice(NU_GRID, (count, 3))
    if fit.spec.jumps:
        extra["kappa"] = rng.beta(2, 100, (count, 3))
        extra["delta"] = rng.lognormal(-3.07, np.sqrt(0.148), (count, 3))
        extra["scale"] = fit.record.data["scale"].to_numpy() / 0.01
    with np.errstate(all="ignore"):
        logs = log_densities(
            TINY.where(TINY != 0).to_numpy(), B, mu, phi, sigma, rng, count, **extra
        )
    return log_mean(np.nan_to_num(logs.sum(axis=1), nan=-np.inf, posinf=-np.inf))


def estimate(fit, **options):
    found = cz.marginal_likelihood(fit, **options)
    return found.log_value, found.se


@pytest.mark.parametrize(
    ("errors", "jumps"),
    [
        ("t", True),
        *(
            pytest.param(*x, marks=slow)
            for x in [("normal", False), ("t", False), ("normal", True)]
        ),
    ],
)
def test_both_methods_match_brute_force(errors, jumps):
    fit = tiny_fit(errors, jumps)
    truth, other = brute_force(fit, 100_000), brute_force(fit, 30_000, shift=1.5)
    for method in ("importance", "chib"):
        found = estimate(fit, method=method)
        assert max(found[1], truth[1]) < 0.1
        assert gap(found, truth) < 3.5
        assert gap(found, other) > 3.5


def test_the_proposal_is_a_density_that_follows_a_funnel():
    def log_density(x):
        return stats.norm.logpdf(x[:, 0]) + stats.norm.logpdf(
            x[:, 1], x[:, 0] ** 2, np.exp(x[:, 0])
        )

    rng = np.random.default_rng(0)
    first = rng.standard_normal(5000)
    draws = np.c_[first, rng.normal(first**2, np.exp(first))]
    proposal = Proposal(draws, np.zeros(2, int), 5000)
    points = proposal.draw(rng, 20_000)
    found = importance(log_density(points) - proposal.log_density(points))
    assert found[1] < 0.003
    assert gap(found, (0, 0)) < 3.5


def test_the_errors_of_both_estimators_match_their_spread():
    rng = np.random.default_rng(0)
    # Log weights of variance 2 whose weights have mean one, under the proposal and the posterior.
    proposed, posterior = rng.normal([[[-1]], [[1]]], np.sqrt(2), (2, 200, 500))
    for results in (map(importance, proposed), map(chib, posterior[:, None], proposed)):
        values, errors = np.array(list(results)).T
        assert 0.8 < values.std() / np.sqrt(np.mean(errors**2)) < 1.25
        assert abs(values.mean()) < 0.03


def test_one_dominant_weight_gives_no_false_precision():
    assert importance(np.r_[10.0, np.zeros(499)])[1] == np.inf
    assert chib(np.full((1, 100), 20.0), np.zeros(100))[1] == np.inf


@pytest.mark.parametrize(("top", "rounds"), [(2, 1), (100, 2), (1e6, 4)])
def test_a_dominant_weight_is_kept_and_calls_for_more_evaluations(top, rounds):
    supply = [np.log(np.r_[top, np.ones(99)]), *np.zeros((5, 100))]
    value, error = until_shared(lambda: supply.pop(0))
    assert len(supply) == 6 - rounds
    assert value == pytest.approx(np.log(1 + (top - 1) / (100 * rounds)))
    assert np.isinf(error) == (top == 1e6)


def test_what_cannot_be_estimated_is_refused():
    fit = tiny_fit("normal", False, draws=30)
    for options, message in (
        ({}, "more draws"),
        ({"method": "x"}, "method"),
        ({"particles": 0}, "particles"),
    ):
        with pytest.raises(cz.CovzooError, match=message):
            cz.marginal_likelihood(fit, **options)
    with fit.model:
        pm.Potential("tilt", fit.model["mu"].sum())
    with pytest.raises(cz.CovzooError, match="does not integrate to one"):
        cz.marginal_likelihood(fit)


@slow
def test_held_parameters_and_hyperpriors_match_brute_force():
    def level(name, dims):
        return pm.Normal(name, pm.Normal("common", -9.3, 0.5), 0.4, dims=dims)

    spec = cz.FactorSV(0, priors={"mu": level, "sigma": 0.3})
    fit = quick_fit(spec, TINY, draws=1000, model=pm.do(spec.build(TINY), {"phi": np.full(3, 0.9)}))
    rng, count = np.random.default_rng(0), 100_000
    mu = rng.normal(rng.normal(-9.3, 0.5, (count, 1)), 0.4, (count, 3))
    logs = log_densities(
        TINY.where(TINY != 0).to_numpy(), np.zeros((3, 0)), mu, 0.9, 0.3, rng, count
    )
    assert gap(estimate(fit), log_mean(logs.sum(axis=1))) < 3.5


@slow
def test_reported_errors_match_the_spread_over_fits_and_seeds():
    returns, spec = simulate(6, assets=4, days=80, nu=8.0)[0], cz.FactorSV(1, errors="t")
    fits = [quick_fit(spec, returns, draws=1200, random_seed=seed) for seed in range(4)]
    means = []
    for method in ("importance", "chib"):
        runs = [
            estimate(fits[i % 4], method=method, evaluations=200, random_seed=i) for i in range(16)
        ]
        values, errors = np.array(runs).T
        means.append((values.mean(), values.std(ddof=1) / 4))
        # The 99 % range of a standard deviation with 15 degrees of freedom.
        assert 0.55 < values.std(ddof=1) / np.sqrt(np.mean(errors**2)) < 1.48
    assert abs(means[0][0] - means[1][0]) < 0.25
