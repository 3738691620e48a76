"""Each recursion against a plain NumPy version, and each gradient against differences."""

import numpy as np
import pytest
from scipy import stats

from covzoo.models.parts.covariance_laws import Constant, FullBekk, Vech, Window
from covzoo.models.rivals.garch_laws import (
    ConstantCorrelation,
    DynamicCorrelation,
    Factors,
    Orthogonal,
)

# Six assets and 300 days reach the kernels' unrolled loops, spare lanes and second piece.
SIZE, DAYS = 6, 300
rng = np.random.default_rng(0)
S = np.cov(rng.standard_normal((SIZE, 12)) + rng.standard_normal(12))
R = S / np.sqrt(np.outer(np.diag(S), np.diag(S)))
Y = rng.standard_t(6, (DAYS, SIZE)) @ np.linalg.cholesky(S).T
OMEGA, ALPHA, BETA, BEFORE = rng.uniform([0.05, 0.05, 0.6, 1], [0.3, 0.15, 0.8, 2], (8, 4)).T.copy()
GARCH = OMEGA[:SIZE], ALPHA[:SIZE], BETA[:SIZE]
A, B = np.eye(SIZE) * [[[0.3]], [[0.85]]] + 0.03 * rng.standard_normal((2, SIZE, SIZE))
LOADINGS = rng.standard_normal((SIZE, SIZE))


def vech(y, C, A, B, H):
    for x in y:
        yield H
        H = C + A * np.outer(x, x) + B * H


def bekk(y, C, A, B, H):
    for x in y:
        yield H
        H = C + A @ np.outer(x, x) @ A.T + B @ H @ B.T


def window(y, first, days):
    past = [first] * days
    for x in y:
        yield np.mean(past[-days:], axis=0)
        past.append(np.outer(x, x))


def dcc(y, omega, alpha, beta, a, b, target, before):
    h, Q = omega + (alpha + beta) * before, target
    for x in y:
        unit = np.sqrt(h / np.diag(Q))
        yield Q * np.outer(unit, unit)
        Q = (1 - a - b) * target + a * np.outer(x, x) / np.sqrt(np.outer(h, h)) + b * Q
        h = omega + alpha * x**2 + beta * h


def ccc(y, omega, alpha, beta, R, before):
    return dcc(y, omega, alpha, beta, 0, 0, R, before)


def factors(y, omega, alpha, beta, B, before):
    loadings = B if B.shape[0] == B.shape[1] else np.c_[np.eye(len(B)), B]
    h = omega + (alpha + beta) * before
    for x in y:
        yield (H := loadings * h @ loadings.T)
        gain = np.linalg.solve(H, loadings * h).T
        h = omega + alpha * ((gain @ x) ** 2 + h - np.diag(gain @ loadings) * h) + beta * h


CASES = {
    "vech": (Vech, vech, (0.1 * S, 0.05 + 0.05 * R, 0.7 + 0.1 * R, S)),
    "bekk": (FullBekk, bekk, (0.1 * S, A, B, S)),
    "window": (Window, window, (S, 40)),
    "constant": (Constant, lambda y, H: [H] * len(y), (S,)),
    "ccc": (ConstantCorrelation, ccc, (*GARCH, R, BEFORE[:SIZE])),
    "dcc": (DynamicCorrelation, dcc, (*GARCH, 0.1, 0.8, R, BEFORE[:SIZE])),
    "orthogonal": (Orthogonal, factors, (*GARCH, LOADINGS, BEFORE[:SIZE])),
    "factors": (Factors, factors, (OMEGA, ALPHA, BETA, LOADINGS[:, :2].copy(), BEFORE)),
}
every_law = pytest.mark.parametrize("law, plain, arguments", CASES.values(), ids=CASES)
both_errors = pytest.mark.parametrize("nu", [np.inf, 7.0])


@every_law
@both_errors
def test_densities_and_paths_are_the_plain_recursion(law, plain, arguments, nu):
    recursion, H = law(nu, *arguments), np.array(list(plain(Y, *arguments)))
    if nu == np.inf:
        wanted = [stats.multivariate_normal.logpdf(y, cov=h) for y, h in zip(Y, H, strict=True)]
    else:
        shapes = H * (nu - 2) / nu
        wanted = [
            stats.multivariate_t.logpdf(y, None, h, nu) for y, h in zip(Y, shapes, strict=True)
        ]
    np.testing.assert_allclose(recursion.filter(recursion.start(), Y)[0], wanted, rtol=1e-9)
    np.testing.assert_allclose(law.logp(Y, nu, *arguments)[0], np.sum(wanted), rtol=1e-10)

    state = recursion.advance(recursion.start(), Y[:17])
    np.testing.assert_allclose(recursion.filter(state, Y[17:])[0], wanted[17:], rtol=1e-9)
    np.testing.assert_allclose(recursion.filter(recursion.start(), Y[:17])[1], state)
    rows, columns = np.array([0, 5, 2, 3]), np.array([4, 1, 2, 0])
    np.testing.assert_allclose(recursion.entries(Y, rows, columns), H[:, rows, columns], atol=1e-10)


@every_law
@both_errors
def test_gradients_are_exact(law, plain, arguments, nu):
    rng, inputs = np.random.default_rng(1), [Y, nu, *arguments]
    gradients = law.logp(*inputs)[1:]
    assert len(gradients) == 1 + law.differentiable
    for i, gradient in enumerate(gradients):
        if np.isinf(inputs[i]).any():
            continue
        step = 1e-6 * rng.standard_normal(np.shape(inputs[i]))
        if step.ndim == 2 and np.array_equal(inputs[i], inputs[i].T):
            step += step.T
        sides = [[*inputs[:i], inputs[i] + side * step, *inputs[i + 1 :]] for side in (1, -1)]
        above, below = (law(*side[1:]).gradient(side[0])[0] for side in sides)
        assert np.sum(gradient * step) == pytest.approx((above - below) / 2, rel=1e-5), i


@every_law
def test_simulated_returns_follow_the_recursion(law, plain, arguments):
    y = law.random(np.random.default_rng(2), (1500, SIZE), 7.0, *arguments)
    H = np.array(list(plain(y, *arguments)))
    square = np.einsum("ti,ti->t", y, np.linalg.solve(H, y[..., None])[..., 0])
    assert stats.kstest(square * 7 / 5 / SIZE, stats.f(SIZE, 7).cdf).pvalue > 0.001
    assert stats.kstest(square, stats.chi2(SIZE).cdf).pvalue < 1e-6


@every_law
def test_forecast_covariance_is_that_of_the_draws(law, plain, arguments):
    recursion = law(12.0, *arguments)
    state = recursion.advance(recursion.start(), Y[:-1])
    y, H = recursion.simulate(state, 20_000, 6, np.random.default_rng(3))
    np.testing.assert_allclose(H[0], list(plain(Y, *arguments))[-1], atol=1e-10)
    products = y[:, -1, :, None] * y[:, -1, None]
    errors = (products.mean(axis=0) - H[-1]) / products.std(axis=0) * np.sqrt(len(y))
    assert np.abs(errors).max() < 4
    assert np.linalg.eigvalsh(H).min() > 0


def test_parameters_outside_the_model_have_no_density():
    outside = [
        (DynamicCorrelation, (8.0, *GARCH, 0.3, 0.8, R, BEFORE[:SIZE])),
        (ConstantCorrelation, (8.0, *GARCH, S, BEFORE[:SIZE])),
        (Constant, (2.0, S)),
        (Vech, (8.0, S, 0.01 * (R - 0.9 * np.eye(SIZE)), 0.5 * R, S)),
        (FullBekk, (8.0, -0.001 * S, A, B, S)),
    ]
    for law, arguments in outside:
        assert law.logp(Y, *arguments)[0] == -np.inf
