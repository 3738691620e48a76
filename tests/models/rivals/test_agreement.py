"""CCC and DCC against other packages and a published check."""

import numpy as np
import pytest

import covzoo as cz
from covzoo.models.inference.convergence import judge

GARCH = ("omega", "alpha", "beta")


@pytest.fixture(scope="module")
def fx10():
    returns = cz.datasets.fx(end="2014").tail(2000)
    return returns - returns.mean()


@pytest.fixture(scope="module")
def dcc(fx10):
    return cz.DCC().fit(fx10, method="ml")


def estimates(fit, names, group="posterior"):
    return np.array([fit.idata[group][name].to_numpy().squeeze() for name in names])


def test_dcc_has_the_check_value(dcc):
    assert estimates(dcc, "ab") == pytest.approx([0.0199, 0.9727], abs=1e-4)
    assert "optimiser_problem" not in dcc.idata.attrs


def test_two_step_does_not_depend_on_any_series_unit(dcc, fx10):
    units = 10.0 ** np.arange(-4, 6)
    other = cz.DCC().fit(fx10 * units, method="ml")
    np.testing.assert_allclose(other.volatility(), dcc.volatility() * units, rtol=1e-5)
    for group in ("posterior", "standard_error"):
        np.testing.assert_allclose(estimates(other, "ab", group), estimates(dcc, "ab", group), 1e-4)


def test_margins_and_their_robust_errors_agree_with_arch(dcc, fx10):
    arch = pytest.importorskip("arch")
    ours, errors = (estimates(dcc, GARCH, group).T for group in ("posterior", "standard_error"))
    for i, name in enumerate(fx10):
        theirs = arch.arch_model(100 * fx10[name], mean="Zero", rescale=False).fit(disp="off")
        assert (np.abs(ours[i] * [1e4, 1, 1] - theirs.params) < 0.01 * theirs.std_err).all(), name
        np.testing.assert_allclose(errors[i] * [1e4, 1, 1], theirs.std_err, rtol=0.02)


def test_univariate_t_garch_with_a_mean_agrees_with_arch(fx10):
    arch = pytest.importorskip("arch")
    y = 100 * fx10["JPY"]
    theirs = arch.arch_model(y, dist="t").fit(disp="off", cov_type="classic")
    fit = cz.CCC(errors="t", mean=True, two_step=False).fit(y, method="ml")
    names = ("mu", *GARCH, "nu")
    assert (np.abs(estimates(fit, names) - theirs.params) < 0.01 * theirs.std_err).all()
    np.testing.assert_allclose(estimates(fit, names, "standard_error"), theirs.std_err, rtol=0.02)
    assert fit.log_predictive().sum() == pytest.approx(theirs.loglikelihood, abs=1e-3)
    np.testing.assert_allclose(
        fit.forecast(5).covariance.squeeze(), theirs.forecast(horizon=5).variance.iloc[-1], 1e-3
    )


def test_errors_of_the_constant_correlation_are_the_normal_theory_s():
    R = np.array([[1, 0.7], [0.7, 1]])
    y = np.random.default_rng(0).multivariate_normal([0, 0], R, 5000)
    with pytest.warns(cz.ConvergenceWarning, match="Variance of y.: It stopped on a boundary"):
        fit = cz.CCC().fit(y, method="ml")
    assert judge(fit.idata).level == "rough"
    error = (1 - 0.7**2) / np.sqrt(5000)
    assert fit.idata["standard_error"]["R"][0, 1] == pytest.approx(error, rel=0.1)
    assert fit.record.draws("R")[0, 0, 1] == pytest.approx(0.7, abs=3 * error)


@pytest.mark.calibration
def test_two_step_errors_agree_with_multiarch(dcc, fx10):
    theirs = pytest.importorskip("multiarch").DCC(fx10, mean="zero").fit()
    np.testing.assert_allclose(estimates(dcc, "ab"), theirs.params.iloc[-2:], atol=2e-5)
    np.testing.assert_allclose(estimates(dcc, "ab", "standard_error"), theirs.std_err[-2:], 0.05)
