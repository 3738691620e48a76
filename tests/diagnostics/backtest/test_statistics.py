"""The tests and portfolios of a backtest, against plain formulas and simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from covzoo.diagnostics.backtest import portfolios, risk, significance


def test_kupiec_and_christoffersen_are_likelihood_ratios():
    hits = np.zeros(250, dtype=bool)
    hits[[10, 11, 12, 80, 81, 200, 249]] = True
    ratio = stats.binom.logpmf(7, 250, 7 / 250) - stats.binom.logpmf(7, 250, 0.01)
    assert risk.kupiec(hits, 0.01) == pytest.approx(2 * ratio)
    table = pd.crosstab(hits[:-1], hits[1:])
    g = stats.chi2_contingency(table, correction=False, lambda_="log-likelihood").statistic
    assert risk.christoffersen(hits) == pytest.approx(g)


@pytest.mark.parametrize(("loss", "chance"), [(0.0, 0.99), (2.0, 0.01)])
def test_no_hits_and_all_hits(loss, chance):
    threshold = np.linspace(1, 1.5, 500)
    found = risk.coverage(np.full(500, loss), threshold, threshold, 0.01, 1)
    ratio = -1000 * np.log(chance)
    assert found["kupiec_p"] == pytest.approx(stats.chi2.sf(ratio, 1))
    assert found["christoffersen_p"] == pytest.approx(stats.chi2.sf(ratio, 2))
    assert found["independence_p"] == 1
    assert found["regression_p"] == pytest.approx(stats.chi2.sf(495 * (1 / chance - 1), 2))


def test_the_regression_has_its_size_and_sees_clusters():
    rng = np.random.default_rng(0)
    threshold = rng.uniform(1, 2, 2000)
    p = [risk.hit_regression(rng.random(2000) < 0.05, threshold, 0.05) for _ in range(400)]
    assert 0.025 < np.mean(np.array(p) < 0.05) < 0.085
    assert risk.hit_regression(np.repeat(rng.random(1000) < 0.05, 2), threshold, 0.05) < 1e-6
    assert risk.hit_regression(threshold < 1.05, threshold, 0.05) < 1e-6


def test_the_fitted_t_learns_its_tail_from_the_past_alone():
    z = np.random.default_rng(0).standard_t(5, 4000) * np.sqrt(3 / 5)
    degrees = risk.fitted_degrees(z, 3)
    assert degrees[-1] == pytest.approx(5, abs=0.8) and (degrees[:22] == risk.NORMAL).all()
    other = risk.fitted_degrees(np.r_[z[:100], 30 * np.ones(10)], 3)
    assert (other[:103] == degrees[:103]).all() and other[103] != degrees[103]
    law = stats.t(5, scale=np.sqrt(3 / 5))
    expected = law.isf(0.01), law.expect(lb=law.isf(0.01), conditional=True)
    np.testing.assert_allclose(risk.student_tail(5.0, 0.01), expected)


@pytest.mark.parametrize("horizon", [1, 5])
def test_diebold_mariano_has_its_size_and_power(horizon):
    noise = np.random.default_rng(0).standard_normal((500, 400 + horizon - 1))
    overlapping = np.lib.stride_tricks.sliding_window_view(noise, horizon, axis=1).mean(axis=2)
    p = np.array([significance.diebold_mariano(row, horizon)[1] for row in overlapping])
    assert 0.025 < np.mean(p < 0.05) < 0.1
    statistic, p = significance.diebold_mariano(1e-12 * (overlapping[0] + 0.4), horizon)
    assert statistic > 0 and p < 0.001


def test_the_confidence_set_keeps_equals_and_drops_the_worse():
    a, b = np.random.default_rng(0).standard_normal((2, 300))
    b += a.mean() - b.mean() + 0.01
    losses = 1e-10 * pd.DataFrame({"worse": a[::-1] + 1, "b": b, "a": a, "twin": a})
    p = significance.confidence_set(losses, 1, 0)
    assert p["a"] == p["twin"] == 1 and 0.5 < p["b"] < 1 and p["worse"] < 0.01


def test_the_confidence_set_mostly_keeps_equal_models_and_needs_enough_days(monkeypatch):
    monkeypatch.setattr(significance, "_BOOTSTRAPS", 100)
    panels = [pd.DataFrame(x) for x in np.random.default_rng(0).standard_normal((150, 250, 5))]
    dropped = [
        significance.confidence_set(x, 1, seed).min() <= 0.1 for seed, x in enumerate(panels)
    ]
    assert 0.05 < np.mean(dropped) < 0.22
    for days, horizon in [(59, 1), (99, 10)]:
        assert significance.confidence_set(panels[0][:days], horizon, 0).isna().all()
        assert significance.confidence_set(panels[0][: days + 1], horizon, 0).notna().all()


def test_portfolios_match_a_numerical_optimiser():
    root = np.random.default_rng(0).standard_normal((4, 8))
    H, mean = root @ root.T / 8, np.array([0.1, 0.3, -0.2, 0.0])
    budget = optimize.LinearConstraint(np.ones(4), 1, 1)
    for found, constraints in [
        (portfolios.minimum_variance(H), [budget]),
        (
            portfolios.target_return(H, mean, 0.2),
            [budget, optimize.LinearConstraint(mean, 0.2, 0.2)],
        ),
        (portfolios.target_return(H, np.zeros(4), 0.2), [budget]),
    ]:
        best = optimize.minimize(
            lambda w: w @ H @ w, np.zeros(4), constraints=constraints, tol=1e-12
        )
        np.testing.assert_allclose(found, best.x, atol=1e-5)


def test_past_means_end_at_the_origin():
    y = np.arange(10.0)[:, None]
    assert portfolios.past_means(y, np.array([4, 8]), 0).ravel().tolist() == [2, 4]
    assert portfolios.past_means(y, np.array([4, 8]), 3).ravel().tolist() == [3, 7]
