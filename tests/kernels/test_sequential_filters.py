from dataclasses import replace

import numpy as np
import pytest
from scipy import special

from covzoo.kernels.matrix_dlm.filter import dlm_logp
from covzoo.kernels.student_days import log_densities, schedule
from covzoo.kernels.uwar.filter import K_RULES, uwar_diagonal_logp, uwar_logp
from covzoo.models.matrix_dlm.law import matrix_dlm
from covzoo.models.parts.sequential.filter import every_entry
from covzoo.models.uwar.law import uwar_diagonal, uwar_general
from support.plain_filters import plain_dlm, plain_uwar


def panel(p, days=60):
    """Returns with a missing day, and a gap long enough to stop the discounting."""
    rng = np.random.default_rng(p)
    mix = np.eye(p) + 0.3 * rng.standard_normal((p, p)) / np.sqrt(p)
    y = rng.standard_normal((days, p)) @ mix
    y[[0, 7]] = y[20:35] = np.nan
    return rng, y, mix.T @ mix


def upper(C):
    return np.linalg.cholesky(C).T.copy()


def check(kernel, make, arguments, expected):
    """The kernel and the filter against a plain loop, and the gradient against differences."""
    logp, *gradients = kernel(*arguments)
    assert logp == pytest.approx(np.nansum(expected["logp"]), rel=1e-10)
    y, p = arguments[0], arguments[0].shape[1]
    days = make(*arguments[1:]).run(y, entries=every_entry(p))
    np.testing.assert_allclose(days.log_density(), expected["logp"], rtol=1e-8)
    np.testing.assert_allclose(days.scales(every_entry(p)).reshape(-1, p, p), expected["S"], 1e-7)
    np.testing.assert_allclose(days.n, expected["n"])
    check_gradients(kernel, arguments, gradients)


def check_gradients(kernel, arguments, gradients, step=1e-6):
    rng = np.random.default_rng(0)
    for i, gradient in enumerate(gradients):
        for _ in range(3):
            way = rng.standard_normal(np.shape(gradient))
            above, below = (
                kernel(*arguments[:i], arguments[i] + h * way, *arguments[i + 1 :])[0]
                for h in (step, -step)
            )
            assert np.sum(gradient * way) == pytest.approx((above - below) / (2 * step), rel=2e-5)


@pytest.mark.parametrize(
    ("p", "delta", "rule"), [(1, 0.9, 0), (3, 0.72, 0), (4, 0.9, 1), (3, 0.9, 2)]
)
def test_diagonal_uwar(p, delta, rule):
    rng, y, C = panel(p)
    a = (1 + 0.02 * rng.standard_normal(p)) * np.where(np.arange(p) == 1, -1, 1)
    expected = plain_uwar(y, np.diag(a)[None], delta, C, k=K_RULES[rule])
    check(uwar_diagonal_logp, uwar_diagonal, (y, a, delta, rule, upper(C)), expected)


@pytest.mark.parametrize(
    ("p", "lags", "rank", "rule"), [(1, 1, 0, 0), (3, 1, 0, 0), (3, 3, 2, 2), (9, 2, 9, 0)]
)
def test_general_uwar(p, lags, rank, rule):
    rng, y, C = panel(p)
    A = np.eye(p) / np.sqrt(lags) + 0.02 * rng.standard_normal((lags, p, p))
    root = 0.05 * rng.standard_normal((p, rank))
    expected = plain_uwar(y, A, 0.9, C, root @ root.T, K_RULES[rule])
    check(uwar_logp, uwar_general, (y, A, 0.9, rule, np.linalg.inv(upper(C)), root), expected)


@pytest.mark.parametrize(("p", "d", "rows"), [(1, 1, 1), (3, 2, 1), (2, 3, 60)])
def test_matrix_dlm(p, d, rows):
    rng, y, C = panel(p)
    F, G = rng.standard_normal((rows, d)), np.eye(d) + 0.05 * rng.standard_normal((rows, d, d))
    delta, beta = rng.uniform(0.9, 0.99, d), rng.uniform(0.8, 0.95, p)
    m, P = rng.standard_normal((d, p)), np.eye(d) + 0.2
    arguments = (y, delta, beta, F, G, m, P, np.full(d, 1e3), upper(C), 0.0, True)
    check(dlm_logp, matrix_dlm, arguments, plain_dlm(y, delta, beta, F, G, m, P, C))


def local_level(y, delta, F, beta=0.9, n0=0.0):
    d, p = len(F), y.shape[1]
    state = np.array([F], dtype=float), np.eye(d)[None], np.zeros((d, p)), 1e3 * np.eye(d)
    return y, np.full(d, delta), np.full(p, beta), *state, np.full(d, 1e3), np.eye(p), n0, True


def test_constant_volatility_gains_a_degree_of_freedom_a_day():
    _, y, _ = panel(2)
    arguments = local_level(y, 1.0, [1], beta=1.0, n0=5.0)
    expected = plain_dlm(*arguments[:7], np.eye(2), n0=5.0)
    assert expected["n"][-1] == 5 + 43
    assert dlm_logp(*arguments)[0] == pytest.approx(np.nansum(expected["logp"]))


@pytest.mark.parametrize(("F", "delta"), [([1, 0], 0.08), ([0.6, 0.8], 0.5)])
def test_a_state_that_is_never_seen_spoils_nothing(F, delta):
    y = np.random.default_rng(0).standard_normal((2000, 2))
    two, one = dlm_logp(*local_level(y, delta, F)), dlm_logp(*local_level(y, delta, [1]))
    assert two[0] == pytest.approx(one[0], abs=1e-3)
    assert two[2].sum() == pytest.approx(one[2].sum(), rel=1e-3)
    state = matrix_dlm(*local_level(y, delta, F)[1:]).run(y).state
    assert all(np.isfinite(value).all() for value in state.values())


def test_the_gradient_passes_through_the_ceiling_on_a_state():
    _, y, _ = panel(2)
    arguments = list(local_level(y, 0.6, [1, 0]))
    arguments[3] = np.c_[np.ones(60), np.arange(60) > 50]
    arguments[7] = np.array([1e3, 1e-3])
    check_gradients(dlm_logp, arguments, dlm_logp(*arguments)[1:], step=1e-5)


def test_discounts_out_of_range_have_no_density():
    y, eye = np.ones((3, 2)), np.eye(2)
    for delta in (0.6, 1.0, np.nan):
        assert uwar_diagonal_logp(y, np.ones(2), delta, False, eye)[0] == -np.inf
        assert uwar_logp(y, eye[None], delta, False, eye, np.empty((2, 0)))[0] == -np.inf
        assert dlm_logp(*local_level(y, 0.9, [1], beta=delta))[0] == -np.inf
    assert uwar_logp(y, np.ones((1, 2, 2)), 0.9, False, eye, np.empty((2, 0)))[0] == -np.inf


def test_the_student_constant_is_right_for_any_degrees_of_freedom():
    dof = np.array([2.01, 39.0, 41.0, 1e4, 1e13])
    density, slope = log_densities(dof, np.zeros(5), np.zeros(5), 3)
    exact = np.log(special.poch(dof / 2, 1.5)) - 1.5 * np.log(np.pi)
    np.testing.assert_allclose(density, exact, rtol=1e-11)
    digammas = special.digamma(dof / 2 + 1.5) - special.digamma(dof / 2)
    np.testing.assert_allclose(slope, digammas / 2, atol=1e-14)


def test_a_gap_widens_the_tails_but_leaves_a_covariance():
    dof, exposure, _ = schedule(np.arange(900) < 300, 0.95, 20.0)
    np.testing.assert_allclose(dof[[0, 1, 299, -1]], [19, 19 * 0.95, 10.5, 19])
    assert exposure[1] == 1 and exposure[299] == 0


def filters(C):
    p = len(C)
    A = np.eye(p) + 0.001 * np.eye(p)[::-1] * np.arange(p)
    dlm = matrix_dlm(*local_level(C, 0.99, [1], beta=0.95)[1:])
    return {
        "diagonal": uwar_diagonal(np.ones(p), 0.7, False, upper(C)),
        "full": uwar_general(A[None], 0.95, False, np.linalg.inv(upper(C)), np.empty((p, 0))),
        "dlm": replace(dlm, start=dlm.start | {"root": upper(C)}),
    }


@pytest.mark.parametrize("name", ["diagonal", "full", "dlm"])
def test_long_and_nearly_collinear_series_stay_positive_definite(name):
    C = 1e-4 * np.array([[1, 0.9999, 0.3], [0.9999, 1, 0.3], [0.3, 0.3, 1]])
    y = np.random.default_rng(0).standard_normal((100_000, 3)) @ upper(C)
    days = filters(C)[name].run(y, entries=every_entry(3))
    assert np.isfinite(days.log_density()).all()
    assert np.linalg.eigvalsh(days.spreads.reshape(-1, 3, 3)).min() > 0
    # Nothing has built up: a filter that starts late arrives at the same place.
    late = filters(C)[name].run(y[-5000:])
    np.testing.assert_allclose(days.log_density()[-10:], late.log_density()[-10:], rtol=1e-8)


def test_the_two_uwar_gradients_agree_on_a_long_collinear_series():
    C = np.array([[1, 0.9999], [0.9999, 1]])
    y, a = np.random.default_rng(0).standard_normal((100_000, 2)) @ upper(C), np.array([1.0, 1.001])
    fast = uwar_diagonal_logp(y, a, 0.97, False, upper(C))
    slow = uwar_logp(y, np.diag(a)[None], 0.97, False, np.linalg.inv(upper(C)), np.empty((2, 0)))
    np.testing.assert_allclose(np.r_[fast[2], fast[3]], np.r_[np.diag(slow[2][0]), slow[3]], 1e-5)
