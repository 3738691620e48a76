import numpy as np
import pytest
from scipy import stats

from covzoo.kernels import noise
from covzoo.kernels.vector_math import exp32, log, logs, scaled_exp


def test_exp_matches_numpy_over_its_range():
    x = np.linspace(-700, 700, 100_001)
    np.testing.assert_allclose(scaled_exp(x[None], 1.0)[0], np.exp(x), rtol=2e-13)
    assert np.isnan(scaled_exp(np.array([[np.nan]]), 1.0)).all()


def test_single_precision_exp():
    x = np.linspace(-60, 60, 2001, dtype=np.float32)
    np.testing.assert_allclose([exp32(value) for value in x], np.exp(x, dtype=float), rtol=1e-6)


def test_log_matches_numpy_over_its_range():
    x = np.r_[np.logspace(-300, 300, 50_001), np.linspace(0.5, 2, 10_001)][None]
    np.testing.assert_allclose(logs(x), np.log(x), 1e-15, 2e-15)
    assert np.isnan([log(np.inf), log(np.nan)]).all()


@pytest.mark.parametrize(
    ("draw", "law"),
    [
        (noise.uniforms, stats.uniform),
        (noise.normals, stats.norm),
        *[
            (lambda rng, shape, a=a: noise.gammas(rng, np.full(shape, a)), stats.gamma(a))
            for a in (0.4, 1.0, 3.0, 30.0)
        ],
    ],
)
def test_bulk_draws_have_their_law_and_are_independent(draw, law):
    levels = law.cdf(draw(np.random.default_rng(1), (3, 100_001))).ravel()
    assert stats.kstest(levels, "uniform").pvalue > 1e-3
    # Neighbours, the same stream's next draw, and the two halves of a Box-Muller pair.
    for lag in (1, 32, (len(levels) + 1) // 2):
        table = np.histogram2d(levels[lag:], levels[:-lag], bins=10, range=[(0, 1)] * 2)[0]
        assert stats.chisquare(table.ravel()).pvalue > 1e-3


def test_the_generator_alone_decides_the_draws():
    first, second = (noise.normals(np.random.default_rng(5), (2000,)) for _ in range(2))
    np.testing.assert_array_equal(first, second)
    assert not np.isin(first, noise.normals(np.random.default_rng(6), (2000,))).any()


@pytest.mark.parametrize("unusual", [1.0, 0.0, -1.0, 5e-324, np.inf, np.nan])
def test_logs_of_an_array_are_numpys(unusual):
    x = np.r_[np.geomspace(1e-200, 1e200, 99), unusual].reshape(4, 25)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(logs(x), np.log(x), rtol=1e-14, atol=1e-15)
