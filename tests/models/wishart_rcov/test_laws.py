import itertools

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

from covzoo.models.parts.inverse_wishart import InverseWishart
from covzoo.models.wishart_rcov.law import WishartProcess
from covzoo.models.wishart_rcov.windows import OrderedWindows
from covzoo.samplers.numpy_function import NumpyFunction
from support import wishart_plain as plain

MATRICES = plain.any_matrices(25, 3)
A, SCALE = plain.any_matrices(2, 3, seed=1)


def evaluate(expression, **values):
    return NumpyFunction(expression)(values)


def test_inverse_wishart_density():
    logp = pm.logp(InverseWishart.dist(4.7, SCALE), pt.dmatrix("x"))
    assert evaluate(logp, x=A) == pytest.approx(stats.invwishart.logpdf(A, 4.7, SCALE))
    assert evaluate(logp, x=-A) == -np.inf
    assert evaluate(pm.logp(InverseWishart.dist(1.9, SCALE), A)) == -np.inf


def test_inverse_wishart_draws_keep_a_fractional_nu():
    draws = pm.draw(InverseWishart.dist(3.7, SCALE, size=3000), random_seed=1, mode="FAST_COMPILE")
    ratio = np.linalg.inv(draws)[:, 2, 2] / np.linalg.inv(SCALE)[2, 2]
    assert stats.kstest(ratio, stats.chi2(3.7).cdf).pvalue > 1e-3


def test_ordered_windows_density_and_draws():
    weights = np.random.default_rng(0).normal(size=(3, 5))
    law = OrderedWindows.dist(weights)
    logp = NumpyFunction(pm.logp(law, pt.lvector("x")))
    every = np.array([(1, *rest) for rest in itertools.combinations(range(2, 7), 3)])
    expected = np.exp(weights[np.arange(3), every[:, 1:] - 2].sum(axis=1))
    expected /= expected.sum()
    np.testing.assert_allclose([np.exp(logp({"x": x})) for x in every], expected)
    for wrong in ([2, 3, 4, 5], [1, 1, 2, 3], [1, 4, 3, 5], [1, 2, 3, 7], [1, -4, 3, 5]):
        assert logp({"x": np.array(wrong)}) == -np.inf
    draws = pm.draw(law, 1000, random_seed=1, mode="FAST_COMPILE")
    counts = (draws[:, None] == every).all(axis=2).sum(axis=0)
    assert stats.chisquare(counts, 1000 * expected).pvalue > 1e-3


def test_process_density_and_gradient():
    d, window, nu = pt.dvector("d"), pt.lvector("window"), pt.dscalar("nu")
    logp = pm.logp(WishartProcess.dist(MATRICES[:6], d, window, nu, A, steps=19), MATRICES)
    at = {"d": np.array([0.5, -0.3]), "window": np.array([1, 6]), "nu": np.array(5.7)}

    def expected(d):
        return plain.log_densities(MATRICES, 6, d, [1, 6], 5.7, A).sum()

    days = np.r_[np.zeros(6), plain.log_densities(MATRICES, 6, at["d"], [1, 6], 5.7, A)]
    np.testing.assert_allclose(NumpyFunction(logp)(at), days, rtol=1e-9)
    function = NumpyFunction(logp := logp.sum())
    assert function(at) == pytest.approx(expected(at["d"]), rel=1e-10)
    for wrong in ([1, 7], [2, 4], [1, 1]):
        assert function(at | {"window": np.array(wrong)}) == -np.inf
    assert function(at | {"nu": np.array(1.5)}) == -np.inf
    slopes = [(expected(at["d"] + h) - expected(at["d"] - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(evaluate(pytensor.grad(logp, d), **at), slopes, rtol=1e-6)


def test_process_draws_continue_the_initial_matrices():
    law = WishartProcess.dist(MATRICES[:6], [0.3, 0.4], [1, 5], 5.7, A, steps=300)
    path, other = pm.draw(law, 2, random_seed=1, mode="FAST_COMPILE")
    np.testing.assert_array_equal(path[:6], MATRICES[:6])
    assert not np.allclose(path[6:], other[6:])
    means = np.array([plain.mean(path[:t], [0.3, 0.4], [1, 5], A) for t in range(6, 306)])
    assert stats.kstest(5.7 * path[6:, 1, 1] / means[:, 1, 1], stats.chi2(5.7).cdf).pvalue > 1e-3
