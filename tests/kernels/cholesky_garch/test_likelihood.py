import numpy as np
import pytest
from arch import arch_model

from covzoo.kernels.cholesky_garch.likelihood import cholesky_logp, cholesky_simulate
from covzoo.kernels.garch import series_logp
from covzoo.kernels.garch_regression import fit_row, row_information
from covzoo.kernels.garps import Garps
from support.plain_cholesky import assert_gradients, cholesky_walk, log_densities, typical_garch

GARPS = Garps("unstructured", (2, 0, 1), 2)
ENTRIES = np.array([0.5, -0.3, 0.8])
T, INNER = GARPS.matrix(ENTRIES), typical_garch(3)


@pytest.mark.parametrize("outer", [np.zeros((0, 3)), typical_garch(3)[:, ::-1].copy()])
def test_the_density_its_gradient_and_the_simulator_match_the_plain_model(outer):
    noise = np.random.default_rng(0).standard_normal((40, 3))
    x, covariances = cholesky_walk(T, INNER, outer, noise=noise)
    arguments = (x, ENTRIES, *INNER, *GARPS.pairs, outer)
    assert cholesky_logp(*arguments)[0] == pytest.approx(log_densities(x, covariances).sum())
    assert_gradients(cholesky_logp, arguments, 5)
    simulated = cholesky_simulate(noise[None], GARPS.inverse(ENTRIES), INNER, outer)[0]
    np.testing.assert_allclose(simulated[0], x)


def test_a_row_outside_the_parameter_space_spoils_no_other():
    e, garch = np.random.default_rng(0).standard_normal((30, 3)), INNER.copy()
    whole = cholesky_logp(e, 0 * ENTRIES, *garch, *GARPS.pairs, np.zeros((0, 3)))[0]
    before = series_logp(e, *garch)
    assert before.sum() == pytest.approx(whole)
    garch[1, 0], e[5, 2] = -0.001, np.nan
    assert series_logp(e, *garch).tolist() == [-np.inf, before[1], -np.inf]


def regression(days):
    noise = np.random.default_rng(1).standard_normal((days, 3))
    x = cholesky_walk(T, INNER, noise=noise)[0]
    return x[:, 0], x[:, 1:]


def test_a_row_agrees_with_the_arch_package():
    target, regressors = regression(1500)
    theirs = arch_model(target, x=regressors, mean="LS")
    theirs.constant = False
    theirs._init_model()
    theirs = theirs.fit(disp="off", backcast=1.0, cov_type="classic")
    ours = fit_row(target, regressors, first=theirs.conditional_volatility[0] ** 2)
    assert ours.logp == pytest.approx(theirs.loglikelihood, abs=1e-3)
    gap = np.r_[ours.coefficients, ours.garch] - theirs.params
    assert (np.abs(gap) < 0.02 * theirs.std_err).all()

    errors = target - regressors @ ours.coefficients
    information = row_information(errors, regressors, np.r_[ours.garch, 1.0])
    spread = np.sqrt(np.diag(np.linalg.inv(information)))
    np.testing.assert_allclose(spread, theirs.std_err[:2], rtol=0.05)


def test_a_row_does_not_depend_on_the_unit():
    target, regressors = regression(400)
    one, other = fit_row(target, regressors), fit_row(1e-4 * target, regressors * [1e3, 1e-4])
    np.testing.assert_allclose(other.coefficients, one.coefficients * [1e-7, 1], rtol=1e-5)
    np.testing.assert_allclose(other.garch, one.garch * [1e-8, 1, 1], rtol=1e-4)
