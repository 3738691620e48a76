import pickle

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.gradient import NullTypeGradError
from scipy import stats

from covzoo.samplers.numpy_function import NumpyFunction
from support.toy_law import AR, ar_logp, draw_ar

PYTHON = {"mode": "FAST_COMPILE"}
PHI = np.array([0.6, -0.3])
Y = draw_ar(np.random.default_rng(0), (40, 2), PHI, 0.5)


def plain(y, phi, sigma):
    return stats.norm.logpdf(y, phi * np.vstack([0 * y[:1], y[:-1]]), sigma).sum()


def test_the_density_and_its_gradient_agree_with_plain_numpy():
    def expected(x):
        return plain(Y - x[3], x[:2], x[2])

    x, at = pt.dvector("x"), np.array([0.5, -0.1, 0.7, 0.2])
    logp = pm.logp(AR.dist(x[:2], x[2], 1.0, shape=Y.shape, mean=x[3]), Y)
    slopes = [(expected(at + h) - expected(at - h)) / 1e-6 for h in 1e-6 * np.eye(4)]
    assert NumpyFunction(logp)({"x": at}) == pytest.approx(expected(at))
    gradient = NumpyFunction(pytensor.grad(2 * logp, x))({"x": at})
    np.testing.assert_allclose(gradient, slopes, rtol=1e-6)


@pytest.mark.filterwarnings("error:.*object mode")
def test_the_numba_backend_calls_the_same_compiled_kernel():
    phi, sigma = pt.dvector("phi"), pt.dscalar("sigma")
    outputs = AR.logp(np.asfortranarray(Y), phi, sigma, 1.0).owner.outputs
    compiled = pytensor.function([phi, sigma], outputs, mode="NUMBA")
    for ours, direct in zip(compiled(PHI, 0.7), ar_logp(Y, PHI, 0.7, 1.0), strict=True):
        np.testing.assert_allclose(ours, direct, rtol=1e-12)  # Sums may be reordered.
    assert len(ar_logp.signatures) == 1


def test_a_pickled_op_finds_the_same_kernel():
    assert pickle.loads(pickle.dumps(AR.logp)).kernel is ar_logp
    assert pickle.loads(pickle.dumps(AR)) == AR


def test_missing_derivatives_are_refused_not_zero():
    sigma, power = pt.dscalars("sigma", "power")
    logp = AR.logp(Y, PHI, sigma, power)
    with pytest.raises(NullTypeGradError):
        pytensor.grad(logp, power)
    with pytest.raises(NullTypeGradError):
        pytensor.grad(pytensor.grad(logp, sigma), sigma)


def test_the_graph_simulates_and_leaves_gaps_to_the_kernel():
    gappy = np.r_[np.zeros((299, 2)), [[np.nan, 0.0]]]
    with pm.Model(coords={"time": range(300), "asset": ["a", "b"]}) as model:
        AR.observe("y", PHI, pm.HalfNormal("sigma"), 1.0, observed=gappy, mean=[5.0, -5.0])
    assert [rv.name for rv in model.free_RVs] == ["sigma"]
    with pm.do(model, {"sigma": 0.5}):
        prior = pm.sample_prior_predictive(20, random_seed=1, compile_kwargs=PYTHON)
    y = prior["prior_predictive"]["y"][0].to_numpy()
    assert not np.array_equal(y[0], y[1])
    centred = y - [5.0, -5.0]
    shocks = centred[:, 1:] - PHI * centred[:, :-1]
    assert stats.kstest(shocks.ravel(), stats.norm(0, 0.5).cdf).pvalue > 0.001
