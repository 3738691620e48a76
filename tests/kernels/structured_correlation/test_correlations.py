import numpy as np
import pytest

from covzoo.kernels.structured_correlation import correlations as daily
from support.plain_cholesky import assert_gradients, correlated_walk, log_densities, typical_garch

DAYS, SIZE = 25, 4
RNG = np.random.default_rng(0)
ORDER = np.array([2, 0, 3, 1])
BACK = np.ix_(np.argsort(ORDER), np.argsort(ORDER))
GARCH, X = typical_garch(SIZE), RNG.standard_normal((DAYS, SIZE))


def scaled():
    half, strength = np.tril(RNG.uniform(-0.3, 0.3, (SIZE, SIZE)), -1), RNG.uniform(-1, 1, DAYS)

    def logp(x, omega, alpha, beta, pattern, strength, first):
        values, vectors = np.linalg.eigh((pattern + pattern.T) / 2)
        return daily.scaled_logp(x, omega, alpha, beta, pattern, strength, values, vectors, first)

    matrices = np.eye(SIZE) + strength[:, None, None] * (half + half.T)
    return daily.Scaled, logp, (half + half.T, strength), 6, matrices


def chain():
    links, places = RNG.uniform(-0.9, 0.9, (DAYS, SIZE - 1)), range(SIZE)
    links[0, 1] = 0.0
    matrices = [[[r[min(i, j) : max(i, j)].prod() for i in places] for j in places] for r in links]
    return daily.Chain, daily.chain_logp, (links, ORDER), 5, np.array(matrices)[:, *BACK]


def factored():
    rows, columns = np.array([3, 1, 2, 3, 2]), np.array([1, 0, 1, 2, 0])
    garps, levels = RNG.normal(0, 0.6, (DAYS, 5)), RNG.normal(0, 0.5, (DAYS, SIZE))
    T = np.tile(np.eye(SIZE), (DAYS, 1, 1))
    T[:, rows, columns] = -garps
    Q = np.linalg.inv(T.transpose(0, 2, 1) @ (T / np.exp(levels)[:, :, None]))
    sd = np.sqrt(np.diagonal(Q, axis1=1, axis2=2))
    matrices = (Q / sd[:, :, None] / sd[:, None])[:, *BACK]
    return daily.Factored, daily.factored_logp, (garps, levels, rows, columns, ORDER), 6, matrices


@pytest.mark.parametrize("case", [scaled(), chain(), factored()], ids=["scaled", "chain", "garp"])
def test_each_form_matches_its_plain_matrices(case):
    form, logp, arguments, gradients, matrices = case
    inputs = (X, *GARCH[:3], *arguments, GARCH[3])
    expected = log_densities(X, correlated_walk(matrices, GARCH, x=X)[1]).sum()
    assert logp(*inputs)[0] == pytest.approx(expected)
    assert_gradients(logp, inputs, gradients)

    days, (rows, columns) = form(*arguments), np.indices((SIZE, SIZE)).reshape(2, -1)
    np.testing.assert_allclose(days.entries(rows, columns), matrices.reshape(DAYS, -1), atol=1e-12)
    np.testing.assert_allclose(days.total(X), np.einsum("tij,ti,tj->ij", matrices, X, X))
    np.testing.assert_allclose(days.log_density(X), log_densities(X, matrices))
    np.testing.assert_allclose(days.log_density(X[:1]), log_densities(X[[0] * DAYS], matrices))
    roots = np.stack([days.colour(np.tile(unit, (DAYS, 1))) for unit in np.eye(SIZE)], axis=2)
    np.testing.assert_allclose(roots @ roots.transpose(0, 2, 1), matrices, atol=1e-12)


def test_a_matrix_that_is_not_positive_definite_has_no_density():
    _, logp, (pattern, strength), _, _ = scaled()
    assert logp(X, *GARCH[:3], pattern, 100 * strength, GARCH[3])[0] == -np.inf
    links = np.full((DAYS, SIZE - 1), 1.01)
    assert daily.chain_logp(X, *GARCH[:3], links, ORDER, GARCH[3])[0] == -np.inf
