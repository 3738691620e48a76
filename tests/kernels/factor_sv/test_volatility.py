"""The mixture, Kalman and Hamiltonian kernels against dense NumPy versions."""

import numpy as np
import pytest
from scipy import optimize, special, stats

from covzoo.kernels.factor_sv import kalman, mixture, student, whitened
from covzoo.samplers.factor_sv.candidates import Candidates


def ar_covariance(phi, sigma, days):
    lags = np.abs(np.subtract.outer(np.arange(days), np.arange(days)))
    return sigma**2 / (1 - phi**2) * phi**lags


@pytest.mark.parametrize("name", mixture.TABLES)
def test_tables_have_the_moments_of_log_chi_square(name):
    weights, means, variances = mixture.TABLES[name]
    assert weights.sum() == pytest.approx(1)
    assert weights @ means == pytest.approx(-1.27036, abs=2e-4)
    assert weights @ (variances + means**2) - (weights @ means) ** 2 == pytest.approx(4.9348, 1e-3)


@pytest.mark.parametrize("name", mixture.TABLES)
def test_indicators_and_error_match_numpy(name):
    rng, table = np.random.default_rng(0), mixture.TABLES[name]
    h = rng.normal(-9, 1, (3, 1100))
    squares = np.exp(h) * rng.chisquare(1, h.shape)
    squares[0, :2] = np.exp(h[0, :2]) * [1e-14, 400]
    seen, levels = (rng.random(h.shape) > 0.1) * 1.0, rng.random(h.shape)
    z = np.log(squares + 1e-16)
    joint = np.log(table[0]) + stats.norm.logpdf((z - h)[..., None], table[1], np.sqrt(table[2]))
    true = stats.norm.logpdf(np.sqrt(squares), 0, np.exp(h / 2)) + z / 2
    component = (special.softmax(joint, axis=2).cumsum(axis=2) < levels[..., None]).sum(axis=2)

    observation, precision, error = mixture.draw_indicators(squares, z, seen, h, table, levels)

    np.testing.assert_allclose(observation.T, z - table[1][component])
    np.testing.assert_allclose(precision.T, seen / table[2][component])
    expected = (seen * (true - special.logsumexp(joint, axis=2))).sum(axis=1)
    np.testing.assert_allclose(error, expected, atol=2e-3)
    np.testing.assert_allclose(mixture.mixture_error(squares, z, seen, h, table), error)


@pytest.fixture
def linear_model():
    rng, days, count = np.random.default_rng(1), 70, 35
    precision = rng.uniform(0.1, 8, (days, count)) * (rng.random((days, count)) > 0.2)
    parameters = (
        rng.normal(-9, 1, count),
        rng.uniform(-0.5, 0.99, count),
        rng.uniform(0.1, 1, count),
    )
    return rng.normal(-9, 2, (days, count)), precision, *parameters


def test_kalman_likelihood_is_the_dense_normal_density(linear_model):
    y, precision, mu, phi, sigma = linear_model
    constant, slope, curvature = kalman.level_likelihood(y, precision, phi, sigma)
    for j, seen in enumerate(precision.T > 0):
        noise = np.diag(1 / precision[seen, j])
        covariance = ar_covariance(phi[j], sigma[j], len(y))[np.ix_(seen, seen)] + noise
        dense = stats.multivariate_normal.logpdf(y[seen, j] - mu[j], cov=covariance)
        left_out = np.log(precision[seen, j] / (2 * np.pi)).sum() / 2
        ours = constant[j] + mu[j] * (slope[j] - curvature[j] * mu[j] / 2)
        assert ours + left_out == pytest.approx(dense, abs=1e-7)


def test_paths_have_the_dense_conditional_law(linear_model):
    y, precision, mu, phi, sigma = linear_model
    normals = np.random.default_rng(2).standard_normal(y.shape)
    paths = kalman.draw_paths(*linear_model, normals.copy())
    for j, path in enumerate(paths):
        dense = np.linalg.inv(ar_covariance(phi[j], sigma[j], len(y))) + np.diag(precision[:, j])
        mean = mu[j] + np.linalg.solve(dense, precision[:, j] * (y[:, j] - mu[j]))
        expected = mean + np.linalg.solve(np.linalg.cholesky(dense).T, normals[:, j])
        np.testing.assert_allclose(path, expected, atol=1e-8)


@pytest.mark.parametrize("size", [1.0, 1e6])
def test_the_chances_of_nu_over_many_days_and_wild_errors(size):
    x, nus = size * np.random.default_rng(0).standard_t(6, (2, 1300)) ** 2, np.array([[5.0, 8]] * 2)
    table = Candidates(nus, nus, 0 * nus).table(np.full(2, 1300))
    each = (stats.t.logpdf(np.sqrt(x)[..., None], nus[0]) + np.log(np.pi) / 2).sum(axis=1)
    totals, chances = student.weigh_series(x, table)
    np.testing.assert_allclose(totals, special.logsumexp(each, axis=1))
    np.testing.assert_allclose(chances, special.softmax(each, axis=1), atol=1e-9)


@pytest.mark.parametrize(("days", "nus"), [(2, []), (20, []), (23, []), (23, [3.0, 5.0, 30.0])])
def test_whitened_density_and_gradient_match_the_dense_model(days, nus):
    rng = np.random.default_rng(3)
    tau, square = rng.uniform(0, 5, days), rng.chisquare(1, days) * 3
    nus, levels = np.array([nus]), np.linspace(-0.3, 0, len(nus))
    tau = (tau > 1) * 1.0 if nus.size else tau
    square *= tau > 0
    table = Candidates(nus, nus, 0 * nus).table(np.array([tau.sum()]), levels)[0]
    tails = table, np.empty(nus.size)
    position, h, reference = np.array([-1.0, 1.2, -0.7]), *rng.normal(-1, 0.5, (2, days))
    work, by_position = np.empty((whitened.WORK_ROWS, days)), np.empty(3)
    work[[whitened.TAU, whitened.SQUARE, whitened.X]] = tau, square, h
    w = whitened.whiten(position, reference, 8.0 * bool(nus.size), work)
    start = np.r_[position, work[whitened.SHOCKS]]

    def evaluate(x):
        work[whitened.SHOCKS] = x[3:]
        density = whitened.gradient(x[:3], w, tails, work, by_position)
        work[whitened.X] += x[0]
        return work[whitened.X].copy(), density + whitened.log_likelihood(tails, work)

    def dense(x):
        path, shift = evaluate(x)[0], np.c_[np.zeros((days, 3)), np.eye(days)]
        slopes = np.array([evaluate(x + row)[0] - path for row in shift])
        covariance = ar_covariance(np.tanh(x[1]), whitened.KNEE * np.logaddexp(0, x[2]), days)
        prior = stats.multivariate_normal.logpdf(path - x[0], cov=covariance)
        spread = 1 + tau * np.exp(path)
        likelihood = -0.5 * (square / spread + np.log(spread)).sum()
        if nus.size:
            scale = np.exp((path[:, None] + levels) / 2)
            cells = stats.t.logpdf(np.sqrt(square)[:, None], nus, scale=scale) + np.log(np.pi) / 2
            likelihood = special.logsumexp(tau @ cells)
        return prior + np.linalg.slogdet(slopes)[1] + likelihood

    np.testing.assert_allclose(evaluate(start)[0], h)
    ours = np.r_[by_position, work[whitened.FORCE]]
    numeric = optimize.approx_fprime(start, lambda x: evaluate(x)[1], 1e-7)
    # The gradient leaves out candidates with a chance below a thousandth.
    np.testing.assert_allclose(ours, numeric, atol=1e-3 if nus.size else 1e-4)
    for x in (start, start + rng.normal(0, 0.3, len(start))):
        assert evaluate(x)[1] - days / 2 * np.log(2 * np.pi) == pytest.approx(dense(x))
