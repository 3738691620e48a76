"""Compiled expressions and their derivatives, against NumPy."""

import pickle

import numpy as np
import pytest
from scipy import special

from covzoo.kernels.expressions import ROW, apply, gradient, read, select, slots
from covzoo.kernels.formula import Formula
from covzoo.kernels.vector_code import VectorCode

X, A = read("x", 0, ROW), read("a", 0)
CASES = {
    "exp": ((A * X).exp(), lambda x, a: np.exp(a * x)),
    "log": ((X + A).log() / X, lambda x, a: np.log(x + a) / x),
    "powers": (X**2.5 - X**-3 + X**A, lambda x, a: x**2.5 - x**-3 + x**a),
    "lgamma": (apply("lgamma", X * A), lambda x, a: special.gammaln(x * a)),
    "erfc": (apply("erfc", X - A), lambda x, a: special.erfc(x - a)),
    "waves": (
        apply("sin", X) * apply("cos", A) + apply("atan", X) * apply("fabs", X - A),
        lambda x, a: np.sin(x) * np.cos(a) + np.arctan(x) * np.abs(x - a),
    ),
    "a branch that is NaN where it is not taken": (
        select(apply("less", A, X), (X - A).sqrt(), X),
        lambda x, a: np.where(a < x, np.sqrt(np.abs(x - a)), x),
    ),
}
x, a = np.geomspace(0.05, 40, 23), 1.3


@pytest.mark.parametrize("name", CASES)
def test_values_and_slopes(name):
    expression, plain = CASES[name]
    formula = Formula([expression, *gradient({expression: 1.0}, [X])])
    slope = (plain(x * (1 + 1e-6), a) - plain(x * (1 - 1e-6), a)) / (2e-6 * x)
    for given in (np.array([a]), np.full((1, len(x)), a)):
        found = formula(x=x[None], a=given)
        np.testing.assert_allclose(found[0], plain(x, a), rtol=1e-11, atol=1e-300)
        np.testing.assert_allclose(found[1], slope, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("name", CASES)
def test_single_precision(name):
    expression, plain = CASES[name]
    arrays = {"x": x[None, :16].astype("f"), "a": np.array([a]), "out": np.zeros((1, 16), "f")}
    [total] = VectorCode([expression.total()], slots("out", [expression]), single=True)(16, arrays)
    np.testing.assert_allclose(arrays["out"][0], plain(x[:16], a), rtol=1e-5, atol=1e-6)
    assert total == pytest.approx(plain(x[:16], a).sum(), rel=1e-5)


def test_a_scalars_slope_is_summed_over_the_lanes():
    total = (A * X).exp().total()
    found = VectorCode([total, *gradient({total: 1.0}, [A])])(
        16, {"x": x[None], "a": np.array([a])}
    )
    terms = np.exp(a * x[:16])
    np.testing.assert_allclose(found, [terms.sum(), terms @ x[:16]])


def test_an_array_that_is_too_short_is_refused():
    with pytest.raises(ValueError, match="room for all"):
        VectorCode([X.total()])(32, {"x": x[None]})


def test_a_formula_survives_pickling():
    formula = pickle.loads(pickle.dumps(Formula([CASES["exp"][0]])))
    assert formula.outputs[0] is CASES["exp"][0]
    np.testing.assert_allclose(formula(x=x[None], a=np.array([a]))[0], np.exp(a * x))
