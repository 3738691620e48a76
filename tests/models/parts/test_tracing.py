import math
from types import SimpleNamespace

import numpy as np
import pytest

from covzoo.data.errors import CovzooError
from covzoo.models.parts.program import Statement, trace
from covzoo.models.parts.traced_law import Traced, traced

RNG = np.random.default_rng(0)
Y = RNG.normal(size=(6, 3))
VALUES = {"a": np.array(0.3), "v": RNG.uniform(0.5, 1, 3), "S": np.cov(RNG.normal(size=(3, 9)))}


def in_place(x, y, p):
    M = np.zeros_like(p.S)
    M[0][1] = p.a
    M[:, 2] += y
    p.v[0] *= 2
    total = p.a
    total += 1
    return M @ x + p.v + total * p.a


# Each maps a state x (3,) to the next.
RECURSIONS = {
    "arithmetic": lambda x, y, p: (p.a * x - y / p.v + 1) ** 2 / 9 + -np.square(y) / 7,
    "powers": lambda x, y, p: abs(y) ** p.v + np.sqrt(1 + x**2) ** -p.a + 2**p.a,
    "functions": lambda x, y, p: np.tanh(x) + np.log1p(np.exp(y * p.a)) + np.expm1(np.log(p.v)),
    "choices": lambda x, y, p: np.where((y < 0) & ~(x >= 1) | (y > 1), p.v * y, np.sign(y) * x / 2),
    "unused NaN": lambda x, y, p: np.where(y <= 0, x * p.a, np.log(y * p.v)),
    "a power of zero": lambda x, y, p: np.where(
        x[0] > 9, np.sqrt(-x), np.abs(y * 0) ** p.v + x / 2
    ),
    "bounds": lambda x, y, p: np.maximum(y, p.a) + np.minimum(0, x) + np.clip(y * p.v, -0.2, None),
    "products": lambda x, y, p: (p.S @ p.S.T @ x + y @ np.outer(p.v, y) + np.dot(x, y)) / 9,
    "sums": lambda x, y, p: (
        p.S.sum(0) * y.mean() + p.S.trace() + x.max() / 2 - y.min() * p.v.prod()
    ),
    "axes": lambda x, y, p: (p.S / np.sum(p.S**2, axis=1, keepdims=True)).mean(axis=0) * x * y,
    "rearranging": lambda x, y, p: np.diag(np.diag(x) / 2 + np.tril(p.S)[::-1]) + np.roll(y, 1),
    "joining": lambda x, y, p: np.concatenate([np.stack([p.a, 1.0]), x[:1]]) * np.ones_like(y) * y,
    "solving": lambda x, y, p: np.linalg.solve(p.S + np.eye(3), x + y) + np.linalg.inv(p.S)[0] / 9,
    "roots": lambda x, y, p: np.linalg.cholesky((p.S + p.S.T) / 2 + np.outer(x, x)) @ y / 3,
    "zeros and ones": lambda x, y, p: (np.eye(3) * p.v) @ x / 1 + 0 * y + np.triu(p.S) @ y - 0,
    "repeats": lambda x, y, p: (np.outer(x, y) + np.outer(y, x)) @ p.v / 9 + x * y / 9 - y * x / 7,
    "in place": in_place,
}


def covariance(x, p):
    return np.outer(x, x) + np.diag(p.v)


def law(advance, theta):
    shapes = {name: value.shape for name, value in VALUES.items()}
    day = (lambda x, p: x * p.a / 9), (lambda x, p: 7 + p.a + np.tanh(x[0])), covariance, None
    program = trace(Statement(lambda p: p.v * p.a, advance, *day, 3, shapes))
    return traced(Traced, program, None)(theta, NO_ROWS)


NO_ROWS = np.empty((0, 0))
THETA = np.concatenate([value.ravel() for value in VALUES.values()])


@pytest.mark.parametrize("name", RECURSIONS)
@pytest.mark.parametrize("compiled", [True, False])
def test_a_recording_is_numpy_s_result_with_its_gradient(name, compiled, monkeypatch):
    if not compiled:
        monkeypatch.setattr("covzoo.models.parts.traced_law.MOST_ROWS", 0)

    def p():
        return SimpleNamespace(**{name: value.copy()[()] for name, value in VALUES.items()})

    x, expected, recorded = VALUES["v"] * VALUES["a"], [], law(RECURSIONS[name], THETA)
    for y in Y:
        expected.append(covariance(x, p()).ravel())
        with np.errstate(invalid="ignore"):
            x = RECURSIONS[name](x, y, p())
    entries = recorded.entries(Y, *np.indices((3, 3)).reshape(2, -1))
    np.testing.assert_allclose(entries, expected, rtol=1e-10)

    logp, d_y, d_theta = recorded.gradient(Y)
    assert logp == pytest.approx(recorded.filter(recorded.start(), Y)[0].sum())
    rng = np.random.default_rng(1)
    u, w = 1e-6 * rng.normal(size=Y.shape), 1e-6 * rng.normal(size=THETA.shape)
    above, below = (recorded.logp(Y + s * u, THETA + s * w, NO_ROWS) for s in (1, -1))
    change = (d_y * u).sum() + d_theta @ w
    assert (above[0] - below[0]) / 2 == pytest.approx(change, rel=1e-5)


@pytest.mark.parametrize(
    ("advance", "message"),
    [
        (lambda x, y, p: x if y[0] < 0 else y, "np.where"),
        (lambda x, y, p: x * max(y[0], 0), "np.maximum"),
        (lambda x, y, p: x * math.exp(y[0]), "NumPy's functions"),
        (lambda x, y, p: np.array([y[0], y[1], y[2]]), "np.stack"),
        (lambda x, y, p: x[y < 0], "np.where"),
        (lambda x, y, p: np.linalg.eigvalsh(p.S), "cannot use eigvalsh"),
        (lambda x, y, p: np.add.outer(x, y), "cannot use add in this form"),
        (lambda x, y, p: p.S @ y[:2], "cannot take shapes"),
        (lambda x, y, p: p.S, "a state like that of initial"),
    ],
)
def test_what_cannot_be_recorded_is_named(advance, message):
    with pytest.raises(CovzooError, match=message):
        law(advance, THETA)


def test_what_is_repeated_or_never_read_is_not_run():
    def advance(H, y, p):
        np.linalg.inv(H)
        return p.a * H + np.outer(y, y) + np.outer(y, y) * np.eye(10)

    day = (lambda H, p: 0.0), (lambda H, p: np.inf), (lambda H, p: H), None
    program = trace(Statement(lambda p: np.eye(10), advance, *day, 10, {"a": ()}))
    assert program.kept.sum() == 55 and len(program.daily) == 3 * 55 + 10
