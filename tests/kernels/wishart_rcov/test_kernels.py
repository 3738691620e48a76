import pickle

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

from covzoo.kernels.wishart_draws import draw_inverse_wishart
from covzoo.kernels.wishart_rcov import density
from covzoo.kernels.wishart_rcov.history import History
from covzoo.kernels.wishart_rcov.paths import Parameters, simulate_paths
from covzoo.kernels.wishart_rcov.powers import LANES, diagonalise_all, from_lanes, to_lanes
from support import wishart_plain as plain

D, WINDOW = np.array([0.4, -0.2, 0.5]), np.array([1, 3, 7])


def decompose(matrices):
    lanes = to_lanes(matrices, np.eye(matrices.shape[1]))
    vectors = np.empty_like(lanes)
    diagonalise_all(lanes, vectors)
    values = np.diagonal(from_lanes(lanes, len(matrices)), axis1=1, axis2=2)
    return values, from_lanes(vectors, len(matrices))


@pytest.mark.parametrize("size", [1, 2, 5, 20])
def test_jacobi_matches_lapack(size):
    matrices = plain.any_matrices(LANES + 3, size)
    matrices[1] = np.eye(size) + 1  # Equal diagonals and repeated eigenvalues.
    values, vectors = decompose(matrices)
    np.testing.assert_allclose(np.sort(values), np.linalg.eigvalsh(matrices), rtol=1e-10)
    np.testing.assert_allclose(vectors.mT * values[:, None] @ vectors, matrices, atol=1e-11)


def test_tiny_eigenvalues_keep_their_digits():
    units = np.array([1e-8, 1.0, 1e8])
    matrices = plain.any_matrices(5, 3)
    values, _ = decompose(matrices * units * units[:, None])
    np.testing.assert_allclose(values.prod(axis=1), np.linalg.det(matrices), rtol=1e-10)


@pytest.mark.parametrize("size", [1, 2, 3, 6])
def test_likelihood_and_means_match_the_printed_equations(size):
    matrices, A = plain.any_matrices(LANES + 20, size), plain.any_matrices(1, size, seed=1)[0]
    history = History(matrices, 9)
    expected = plain.log_densities(matrices, 9, D, WINDOW, 7.7, A).sum()
    assert density.log_likelihood(history.statistics(D, WINDOW), 7.7, A) == pytest.approx(
        expected, rel=1e-10
    )
    roots = history.mean_roots(D, WINDOW, np.linalg.cholesky(A))
    means = [plain.mean(matrices[:t], D, WINDOW, A) for t in range(9, len(matrices))]
    np.testing.assert_allclose(roots @ roots.mT, means, atol=1e-11)


def test_a_wild_day_does_not_blur_the_windows_after_it():
    matrices = plain.any_matrices(40, 2)
    wild = matrices.copy()
    wild[2] *= 1e17
    calm, hit = (History(x, 15).statistics(D, WINDOW).scatter for x in (matrices, wild))
    np.testing.assert_allclose(hit, calm, rtol=1e-13)


def test_cache_is_bounded_and_changes_nothing():
    matrices = plain.any_matrices(60, 2)
    small, large = History(matrices, 30, cache_bytes=0), History(matrices, 30)
    for length in [*range(2, 31), 2]:
        window = np.array([1, length])
        np.testing.assert_array_equal(*(h.spectrum(length).logs for h in (small, large)))
        np.testing.assert_array_equal(
            *(h.statistics(D[:2], window).scatter for h in (small, large))
        )
    assert len(small._spectra) < 10 < len(large._spectra)
    assert not pickle.loads(pickle.dumps(large))._spectra


def test_slopes_match_finite_differences():
    history = History(plain.any_matrices(40, 3), 9)
    powers, scatters = history.slopes(D, WINDOW)
    for j, step in enumerate(1e-5 * np.eye(3)):
        above, below = (history.statistics(D + side * step, WINDOW) for side in (1, -1))
        assert (above.log_det_powers - below.log_det_powers) / 2e-5 == pytest.approx(powers[j])
        np.testing.assert_allclose((above.scatter - below.scatter) / 2e-5, scatters[j], rtol=1e-6)


def test_collapsed_density_is_likelihood_times_prior_over_posterior():
    matrices, (A, scale) = plain.any_matrices(30, 3), plain.any_matrices(2, 3, seed=1)
    statistics = History(matrices, 9).statistics(D, WINDOW)
    expected = plain.log_densities(matrices, 9, D, WINDOW, 5.7, A).sum()
    expected += stats.invwishart.logpdf(A, 4.5, scale)
    expected -= stats.invwishart.logpdf(A, 4.5 + 21 * 5.7, scale + 5.7 * statistics.scatter)
    found = density.collapsed_log_likelihood(statistics, 5.7, 4.5, scale)
    assert found - density.inverse_wishart_mass(4.5, scale) == pytest.approx(expected, rel=1e-10)
    assert density.collapsed_log_likelihood(statistics, 1.9, 4.5, scale) == -np.inf


def laplace(history, window, start):
    """The log marginal likelihood given the windows, under the paper's priors."""
    scales = np.array([0.005] * len(window) + [0.05])

    def loss(z):
        *d, nu = start + scales * z
        statistics = history.statistics(np.array(d), window)
        value = density.collapsed_log_likelihood(statistics, nu, 7, np.eye(6))
        value -= density.inverse_wishart_mass(7, np.eye(6))
        return -(value + len(d) * np.log(1 / 2) + stats.expon.logpdf(nu, 6, 100))

    mode = optimize.minimize(loss, 0 * scales, jac="3-point", tol=1e-3).x
    units = np.eye(len(mode))
    curvature = [
        [
            (loss(mode + a + b) - loss(mode + a - b) - loss(mode - a + b) + loss(mode - a - b)) / 4
            for a in units
        ]
        for b in units
    ]
    volume = np.log(np.sqrt(2 * np.pi) * scales).sum() - np.linalg.slogdet(curvature)[1] / 2
    return volume - loss(mode)


def test_marginal_likelihoods_of_the_bank_data():
    history = History(plain.banks(), 200)
    assert laplace(history, np.array([1]), np.array([0.6, 10])) == pytest.approx(2832.11, abs=0.1)
    # Every other length is over 20 nats below the best.
    each = [laplace(history, np.array([1, n]), np.array([0.4, 0.5, 11])) for n in range(23, 29)]
    assert special.logsumexp(each) - np.log(199) == pytest.approx(7139.10, abs=0.1)
    assert special.softmax(each)[2] == pytest.approx(0.988, abs=0.001)


@pytest.mark.parametrize(("nu", "size"), [(0.7, 1), (2.5, 3), (3.0, 3), (11.0, 6), (800.0, 2)])
@pytest.mark.parametrize("square", [1e-3, 2.0, 60.0])
def test_density_of_returns_is_a_gamma_mixture_of_normals(nu, size, square):
    def integrand(log_g):
        log_normal = -(size * (np.log(2 * np.pi) + log_g) + square / np.exp(log_g) + 0.3) / 2
        return np.exp(log_normal + stats.gamma.logpdf(np.exp(log_g), nu / 2, scale=2 / nu) + log_g)

    grid = np.linspace(-15, 8, 20_001)
    expected = np.log(integrate.trapezoid(integrand(grid), grid))
    found = density.returns_log_density(np.array([square]), np.array([0.3]), nu, size)
    assert found[0] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("nu", [9.0, 50.0, 800.0])
def test_density_of_returns_at_zero(nu):
    expected = np.log(nu / (nu - 2) / (2 * np.pi))  # E[1 / g] over the normal's constant.
    assert density.returns_log_density(np.zeros(1), np.zeros(1), nu, 2)[0] == pytest.approx(
        expected
    )


def test_inverse_wishart_draws_have_the_right_law():
    rng, scale = np.random.default_rng(0), plain.any_matrices(1, 3)[0]
    draws = np.array([draw_inverse_wishart(rng, 4.6, scale) for _ in range(2000)])
    for weights in ([1.0, 0, 0], [0, 0, 1.0], [1.0, -2, 1]):
        ratio = (
            weights @ np.linalg.inv(draws) @ weights / (weights @ np.linalg.solve(scale, weights))
        )
        assert stats.kstest(ratio, stats.chi2(4.6).cdf).pvalue > 1e-3


def test_each_path_follows_its_own_parameters():
    count, past = LANES + 4, plain.any_matrices(9, 3)
    rng = np.random.default_rng(0)
    windows = np.array([[1, *np.sort(rng.choice(8, 2, replace=False) + 2)] for _ in range(count)])
    parameters = Parameters(
        rng.uniform(0, 0.3, (count, 3)),
        windows,
        rng.uniform(3, 9, count),
        plain.any_matrices(count, 3),
    )
    chunks = simulate_paths(rng, past, parameters, 14)
    mean_roots, roots = (np.concatenate(part) for part in zip(*chunks, strict=True))
    means, paths = mean_roots @ mean_roots.mT, roots @ roots.mT
    for path in (0, 1, count - 1):
        d, window, _, A = parameters.take(path)
        whole = np.concatenate([past, paths[path]])
        expected = [plain.mean(whole[: 9 + t], d, window, A) for t in range(14)]
        np.testing.assert_allclose(means[path], expected, atol=1e-11)
    nu, weights = parameters.nu[:, None], np.array([1.0, -1, 2])
    ranks = stats.chi2.cdf(nu * (weights @ paths @ weights) / (weights @ means @ weights), nu)
    assert stats.kstest(ranks.ravel(), "uniform").pvalue > 1e-3
