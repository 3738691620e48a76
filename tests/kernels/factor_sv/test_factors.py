"""The cross-section kernels against dense NumPy versions."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize, special, stats

from covzoo.kernels import factors, static_factors
from covzoo.kernels.factor_sv import (
    curvature,
    jump_days,
    jump_odds,
    residuals,
    whitened,
)
from covzoo.kernels.factor_sv import paths as factor_paths
from covzoo.samplers.factor_sv.cross_section import CrossSection
from covzoo.samplers.factor_sv.volatility_tuning import SHORT, Tuning

ASSETS, FACTORS, DAYS = 5, 3, 11


@pytest.fixture
def case():
    rng = np.random.default_rng(0)
    scales = rng.gamma(4, 0.25, (ASSETS, DAYS)) * (rng.random((ASSETS, DAYS)) > 0.2)
    scales[:, 4] = 0
    h, y = rng.normal(0, 1, (ASSETS + FACTORS, DAYS)), rng.normal(0, 2, (ASSETS, DAYS))
    data = (*residuals.weigh(y, scales, h[:ASSETS]), np.exp(-h[ASSETS:]))
    B = rng.normal(size=(ASSETS, FACTORS))
    return SimpleNamespace(B=B, y=y, scales=scales, h=h, data=data, rng=rng)


def covariances(case, B, h):
    for t, seen in enumerate(case.scales.T > 0):
        if seen.any():
            own = np.diag(np.exp(h[:ASSETS][seen, t]) / case.scales[seen, t])
            yield case.y[seen, t], B[seen] * np.exp(h[ASSETS:, t]) @ B[seen].T + own


def dense_likelihood(case, B, h):
    return sum(stats.multivariate_normal.logpdf(y, cov=c) for y, c in covariances(case, B, h))


def test_marginal_likelihood_and_gradient(case):
    def dense(flat):
        return dense_likelihood(case, flat.reshape(case.B.shape), case.h)

    here, gradient, by_weight = factors.marginal_likelihood(case.B, *case.data)
    there, *_ = factors.marginal_likelihood(2 * case.B, *case.data)
    assert there - here == pytest.approx(dense(2 * case.B) - dense(case.B))
    numeric = optimize.approx_fprime(case.B.ravel(), dense, 1e-7)
    np.testing.assert_allclose(gradient.ravel(), numeric, atol=1e-4)
    numeric = optimize.approx_fprime(
        np.zeros(ASSETS), lambda shifts: dense_likelihood(case, case.B, shifted(case, shifts)), 1e-7
    )
    own = (case.data[0] * case.y - (case.scales > 0)).sum(axis=1) / 2
    np.testing.assert_allclose(own - by_weight, numeric, atol=1e-4)


def shifted(case, shifts):
    return case.h + np.pad(shifts, (0, FACTORS))[:, None]


def test_observed_and_expected_information(case):
    def gradient(flat):
        return factors.marginal_likelihood(flat.reshape(case.B.shape), *case.data)[1].ravel()

    def divergence(step):
        B, h = case.B + step[ASSETS:].reshape(case.B.shape), shifted(case, step[:ASSETS])
        pairs = covariances(case, case.B, case.h), covariances(case, B, h)
        ratios = [np.linalg.solve(new, old) for (_, old), (_, new) in zip(*pairs, strict=True)]
        return sum(np.trace(r) - len(r) - np.linalg.slogdet(r)[1] for r in ratios) / 2

    observed = curvature.information(case.B, *case.data, expected=False)
    np.testing.assert_allclose(
        observed, -optimize.approx_fprime(case.B.ravel(), gradient, 1e-7), atol=1e-3
    )
    expected = curvature.information(case.B, *case.data, expected=True)
    own, crossed = curvature.level_information(case.B, *case.data)
    expected = np.block([[own, crossed], [crossed.T, expected]])
    for step in case.rng.normal(0, 1e-4, (5, len(expected))):
        assert step @ expected @ step / 2 == pytest.approx(divergence(step), 2e-3)


def test_the_structured_information_is_part_of_the_whole(case):
    mask = np.tri(ASSETS, FACTORS, dtype=bool)
    blocks, directions, along = curvature.structured_information(case.B, *case.data, mask)
    whole = curvature.information(case.B, *case.data, expected=True)
    flat = directions.reshape(case.B.size, -1)
    np.testing.assert_allclose(blocks, np.einsum("iaib->iab", whole.reshape(case.B.shape * 2)))
    np.testing.assert_allclose(along, flat.T @ whole @ flat)
    assert not directions[~mask].any()


def test_the_root_of_a_precision_and_of_one_that_rounding_spoilt():
    sound = np.array([[4.0, 1.0], [1.0, 9.0]])
    root = curvature.inverse_root(sound)
    np.testing.assert_allclose(root @ root.T, np.linalg.inv(sound))
    for spoilt in ([[4, 7], [7, 9]], [[-4, 1], [1, 9]], [[4, np.nan], [np.nan, 9]]):
        np.testing.assert_allclose(
            curvature.inverse_root(np.array(spoilt)), np.diag([1 / 2, 1 / 3])
        )
        with pytest.raises(np.linalg.LinAlgError):
            curvature.inverse_root(np.array(spoilt), mend=False)


def test_factors_have_the_dense_conditional_law(case):
    normals = case.rng.standard_normal((FACTORS, DAYS))
    drawn = factors.draw_factors(case.B, *case.data, normals)
    weighted, weights, factor_weights = case.data
    for t in range(DAYS):
        precision = case.B.T * weights[:, t] @ case.B + np.diag(factor_weights[:, t])
        mean = np.linalg.solve(precision, case.B.T @ weighted[:, t])
        noise = np.linalg.solve(np.linalg.cholesky(precision).T, normals[:, t])
        np.testing.assert_allclose(drawn[:, t], mean + noise)


def test_factors_stay_finite_when_one_series_is_all_but_exact(case):
    case.h[2] -= 45
    data = (*residuals.weigh(case.y, case.scales, case.h[:ASSETS]), case.data[2])
    assert np.isfinite(factors.draw_factors(case.B, *data, np.ones((FACTORS, DAYS)))).all()


def moves_for(case, **changes):
    count, rng = ASSETS + FACTORS, np.random.default_rng(1)
    start = np.c_[case.h.mean(axis=1), np.full((count, 2), [0.3, 3.6])]
    tuning = Tuning({}, np.ones(3, dtype=bool), SHORT)
    tuning.learn(0, start, case.h, lambda axis, trial: np.zeros(count))
    rows = np.vstack([case.B, np.eye(FACTORS)])
    moves = tuning.moves(rng, rows, start, tuning.memory["prior_table"])._replace(**changes)
    return CrossSection(case.B, case.y, case.scales, case.h, tuning.memory["reference"], rng), moves


@pytest.mark.parametrize("pinned", [False, True])
def test_evidence_on_each_process_in_turn_as_the_paths_change(case, pinned):
    case.h[0] -= 25 * pinned
    section, moves = moves_for(case, threshold=np.full(ASSETS + FACTORS, -np.inf))
    h = case.h
    for process in range(ASSETS + FACTORS):
        assert section.move(moves, process, process + 1) == process + 1
        tau, square = section.days.work[[whitened.TAU, whitened.SQUARE]]
        moved = section.days.h.copy()
        assert np.flatnonzero((moved != h).any(axis=1)) == [process]
        spreads = [1 + tau * np.exp(paths[process]) for paths in (h, moved)]
        before, after = (-0.5 * (square / spread + np.log(spread)).sum() for spread in spreads)
        expected = dense_likelihood(case, case.B, moved) - dense_likelihood(case, case.B, h)
        assert after - before == pytest.approx(expected, abs=1e-7)
        h = case.h = moved
        if pinned and process == 0:  # While it is pinned, the others' evidence has fewer digits.
            h[0] += 25
            section, moves = moves_for(case, threshold=moves.threshold)


@pytest.mark.parametrize("momentum", [-1e4, 1e4])
def test_a_wild_trajectory_is_rejected_and_does_not_raise(case, momentum):
    section, moves = moves_for(case, momenta=np.full((ASSETS + FACTORS, 3), momentum))
    assert section.move(moves, 0, ASSETS) == ASSETS
    assert not (moves.log_ratio[:ASSETS] > -100).any()
    np.testing.assert_array_equal(section.days.h, case.h)


def test_running_sums_of_paths(case):
    variances, rows, columns = np.exp(case.h), *np.tril_indices(ASSETS)
    sums = np.ones((len(rows), DAYS)), np.ones((len(rows), DAYS))
    factor_paths.add_paths(case.B, variances[:ASSETS], variances[ASSETS:], *sums)
    for t in range(DAYS):
        dense = case.B * variances[ASSETS:, t] @ case.B.T + np.diag(variances[:ASSETS, t])
        sd = np.sqrt(np.diag(dense))
        expected = dense[rows, columns], (dense / np.outer(sd, sd))[rows, columns]
        for total, value in zip(sums, expected, strict=True):
            np.testing.assert_allclose(total[:, t], 1 + value)


def test_residual_kernels(case):
    rng, y, weights = case.rng, case.y, case.data[1]
    q, zeta, scale = rng.integers(0, 2, y.shape), rng.normal(0, 0.5, y.shape), rng.random(ASSETS)
    jumps = scale[:, None] * np.expm1(zeta)
    np.testing.assert_allclose(weights, case.scales * np.exp(-case.h[:ASSETS]))
    np.testing.assert_allclose(residuals.remove_jumps(y, q, zeta, scale), y - q * jumps)
    cells = rng.exponential(size=(ASSETS, 41))
    np.testing.assert_allclose(
        residuals.sum_log_linear(cells, scale, 2 * scale),
        np.log(scale[:, None] * (1 + 2 * cells)).sum(axis=1),
    )


@pytest.mark.parametrize("weight", [0.0, 0.6])
def test_the_odds_of_a_jump_are_the_models_with_the_jacobian_of_zeta(case, weight):
    rng, y, h = case.rng, case.y / 4, case.h[:ASSETS] - 2
    unit, delta = rng.uniform(0.5, 2, (2, ASSETS, 1)) * [[[1]], [[0.3]]]
    nu = np.array([[3], [5], [np.inf], [30], [np.inf]])
    law, none = np.hstack([unit, delta, nu]), np.zeros(y.shape, dtype=int)
    idle = rng.normal(0, 0.3, y.shape)

    def odds(q, zeta):
        return jump_odds.evidence(y, case.scales, h, q, zeta, law, weight)

    def density(q, zeta):
        error = (y - q * unit * np.expm1(zeta)) * np.sqrt(case.scales * np.exp(-h))
        return stats.t.logpdf(error, nu) + stats.norm.logpdf(zeta, -(delta**2) / 2, delta)

    evidence, size = odds(none, idle)
    slope = odds(none, idle + 1)[1] - size
    log_odds = density(1, size) + np.log(slope) - density(0, idle)
    np.testing.assert_allclose(evidence, special.expit(log_odds))
    np.testing.assert_allclose(odds(none + 1, size), [evidence, idle])
    assert np.allclose(size, idle) == (weight == 0)
    levels, kappa = rng.random(y.shape), rng.random(ASSETS)
    chance = special.expit(log_odds + special.logit(kappa)[:, None])
    np.testing.assert_array_equal(jump_odds.draw_jumps(evidence, kappa, levels), levels < chance)


def test_jump_cells_have_the_models_density(case):
    rng, f, q = case.rng, case.h[ASSETS:], case.rng.integers(0, 2, case.y.shape)
    unit = rng.uniform(1, 3, ASSETS)
    cells = jump_days.JumpCells(q, case.y - case.B @ f, case.h, case.scales, unit)
    at, rows = cells.at, cells.rows
    np.testing.assert_array_equal(at, np.nonzero(q * case.scales))
    scores, gaps = rng.standard_normal(len(rows)), []
    for delta in rng.uniform(0.1, 0.5, (2, ASSETS)):
        zeta, density = cells.at_scores(delta, scores)
        np.testing.assert_allclose(cells.standardise(delta, zeta), scores)
        slope = cells.at_scores(delta, scores + 1)[0] - zeta
        error = (case.y - case.B @ f)[at] - unit[rows] * np.expm1(zeta)
        prior = stats.norm.logpdf(zeta, -(delta[rows] ** 2) / 2, delta[rows])
        gaps.append(density - prior - np.log(slope) + case.data[1][at] * error**2 / 2)
    np.testing.assert_allclose(*gaps)


def test_static_fit_recovers_a_constant_model_in_any_column_order():
    rng = np.random.default_rng(1)
    B = np.array([[1, 0], [0.5, 1], [0.8, -0.6], [1.2, 0.3], [0.3, 0.9], [-0.7, 0.5]])
    own = np.array([0.1, 0.1, 0.5, 0.6, 0.7, 0.8])
    y = rng.normal(size=(20_000, 2)) * [2, 1] @ B.T + rng.normal(size=(20_000, 6)) * np.sqrt(own)
    fitted, variances, _ = static_factors.triangular_fit(y, np.array([0, 1]))
    np.testing.assert_allclose(fitted, B, atol=0.05)
    np.testing.assert_allclose(variances, np.r_[own, 4, 1], atol=0.1)
    order = rng.permutation(6)
    np.testing.assert_array_equal(
        order[static_factors.choose_leaders(y[:, order], 2)], static_factors.choose_leaders(y, 2)
    )
