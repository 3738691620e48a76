"""The kernels against dense linear algebra."""

import numpy as np
import pytest
from scipy import stats

from covzoo.kernels.dynamic_factor_sv import common, cross_section, loadings
from covzoo.kernels.dynamic_factor_sv.paths import Moves, propose

normal = stats.multivariate_normal.logpdf


def covariance(phi, sigma, days):
    lags = abs(np.subtract.outer(np.arange(days), np.arange(days)))
    return sigma**2 / (1 - phi**2) * phi**lags


def test_the_common_path():
    rng, phi, sigma = np.random.default_rng(0), np.array([0.9, 0.5]), np.array([0.2, 0.7])
    x, level = rng.normal(size=(2, 60)), np.array([1.0, -2.0])
    inverses = [np.linalg.inv(covariance(*law, 60)) for law in zip(phi, sigma, strict=True)]
    linear = sum(inverse @ row for inverse, row in zip(inverses, x - level[:, None], strict=True))
    np.testing.assert_allclose(common.times_precision(x, level, phi, sigma), linear)
    precision = sum(inverses) + 3 * np.eye(60)
    noise = np.linalg.solve(np.linalg.cholesky(precision).T, x[0])
    drawn = common.draw_path(phi, sigma, 3.0, linear, x[0])
    np.testing.assert_allclose(drawn, np.linalg.solve(precision, linear) + noise)
    expected = normal(x[0], cov=covariance(0.5, 0.7, 60) + 0.09 * np.eye(60))
    found = common.noisy_log_likelihood(x[0], 0.5, 0.7, 0.3)
    assert found == pytest.approx(expected + 30 * np.log(2 * np.pi))


def test_a_column_of_loadings():
    rng, blocks = np.random.default_rng(0), np.arange(14) // 4
    y, weights, f = rng.normal(size=(14, 1)), rng.gamma(2, size=(14, 1)), rng.normal(size=14)
    column, rest = rng.normal(size=(4, 1)), y.copy()
    loadings.subtract(rest, f, column, 4)
    sums, heights = loadings.block_sums(rest, weights, f, column, 4), []
    for size in (0.2, 0.9):
        drift = covariance(0.8, 0.6, 4)
        own = np.diag(1 / weights[:, 0]) + size**2 * np.outer(f, f) * drift[blocks][:, blocks]
        height, B, parts = loadings.integrate(
            sums, *np.array([[size]]), 0.8, *np.array([[0.3], [2]])
        )
        heights.append(height - normal(y[:, 0], 0.3 * f, own + np.outer(f, f) / 2))
        solved = np.linalg.solve(own, f)
        precision = 2 + solved @ f
        np.testing.assert_allclose(B[:, 0], [(0.6 + solved @ y[:, 0]) / precision, precision])
        mean = size * (drift[:, blocks] * f) @ np.linalg.solve(own, y[:, 0] - 0.5 * f)
        drawn = loadings.draw_drift(parts, 0.8, np.array([0.5]), np.zeros((4, 1)))
        np.testing.assert_allclose(drawn[:, 0], mean)
        drawn = loadings.draw_drift(parts, 0.8, B[0], column)
        np.testing.assert_allclose(loadings.normals_of_drift(parts, 0.8, B[0], drawn), column)
    assert heights[0] == pytest.approx(heights[1])


def test_leaving_a_series_out():
    rng = np.random.default_rng(0)
    rows, y, weights = (
        rng.normal(size=(2, 5, 2)),
        rng.normal(size=(5, 7)),
        rng.gamma(2, size=(5, 7)),
    )
    found, (error, floor) = cross_section.moments(rows, y, weights, 4), np.empty((2, 7))
    kept = cross_section.leave_out(
        rows, 0, 4, np.array([y[0], weights[0], np.ones(7)]), found, error, floor
    )
    for t in range(7):
        own, others = rows[t // 4, 0], rows[t // 4, 1:]
        gain = np.linalg.solve(others.T * weights[1:, t] @ others, own)
        assert error[t] == pytest.approx(y[0, t] - gain @ (others.T * weights[1:, t]) @ y[1:, t])
        assert floor[t] == pytest.approx(gain @ own)
    f = cross_section.draw(rows, y, weights, 4, y[:2], False)
    np.testing.assert_allclose(cross_section.draw(rows, y, weights, 4, f, True), y[:2])
    before, y[0], weights[0] = np.array([y[0], weights[0]]), y[0] + 1, 2 * weights[0]
    cross_section.revise(found, kept, before, y[0], weights[0])
    np.testing.assert_allclose(found, cross_section.moments(rows, y, weights, 4))


@pytest.mark.parametrize("of_factors", [False, True])
def test_short_steps_keep_the_energy(of_factors):
    """They do only if the forces are the gradient. The error then falls with the step's square."""
    rng, days = np.random.default_rng(0), 51
    h, noise, error = rng.normal(size=(3, 1, days)) * np.array([0.3, 1, 1])[:, None, None]
    start, errors = np.array([[0.2, 1.5, -1.2]]), []
    shock = np.array([[rng.uniform(0.7, 1.3, days), rng.normal(size=days)]])
    for steps in (20, 200):
        moves = Moves(
            *(h, 0 * h, noise, error, 0 * h + 0.3),
            *(
                np.array([[0, days]]),
                np.array([0.2]),
                np.zeros((1, 2, 0)),
                of_factors,
                shock,
                start,
                start + 0.1,
            ),
            *(np.ones((1, 3)), 0.1 * np.eye(3)[None], np.zeros((1, 2, 3))),
            *(np.array([1 / steps]), np.array([steps]), 0 * h, 0 * start, *np.zeros((2, 1))),
        )
        propose(moves, 0, 1)
        assert abs(moves.end - start).min() > 0.01
        errors.append(moves.log_ratio[0])
    assert errors[0] == pytest.approx(100 * errors[1], rel=0.05) and abs(errors[1]) < 1e-3
