import numpy as np
import pymc as pm
from scipy import stats

from covzoo.models.parts.garch_priors import stationary_pair
from covzoo.models.rivals.matrix_priors import correlation_start, uniform_correlation


def test_correlations_are_uniform_and_can_be_started_anywhere():
    with pm.Model(coords={"asset": list("abcd"), "asset2": list("abcd")}) as model:
        R = uniform_correlation("R")
    draws = pm.draw(R, 1000, random_seed=0, mode="FAST_COMPILE")
    for i, j in zip(*np.tril_indices(4, -1), strict=True):
        assert stats.kstest(draws[:, i, j], stats.beta(2, 2, -1, 2).cdf).pvalue > 1e-3
    start = {model["R_partial"]: correlation_start("R", draws[0])["R_partial"]}
    np.testing.assert_allclose(R.eval(start, mode="FAST_COMPILE"), draws[0])


def test_the_pair_is_uniform_on_the_room_that_is_left():
    with pm.Model():
        free, beside = stationary_pair(None, "a", "b"), stationary_pair({"d": 0.9}, "c", "d")[0]
    a, b, c = pm.draw([*free, beside], 1000, random_seed=0, mode="FAST_COMPILE")
    for uniform in ((a + b) ** 2, a / (a + b), c / 0.1):
        assert stats.kstest(uniform, "uniform").pvalue > 1e-3
