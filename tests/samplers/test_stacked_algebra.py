"""The calls on whole stacks give what PyTensor gives for one matrix at a time."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

from covzoo.samplers.numpy_function import NumpyFunction

RNG = np.random.default_rng(0)
GENERAL, SIDES = RNG.standard_normal((2, 5, 3, 3))
DEFINITE = GENERAL @ GENERAL.mT + np.eye(3)
la = pt.linalg
FOR_ANY = [
    lambda a, b: la.det(a),
    lambda a, b: la.inv(a),
    lambda a, b: la.solve(a, b),
    lambda a, b: la.solve(a, b[:, 0], b_ndim=1),
    lambda a, b: la.solve_triangular(a, b, lower=True),
    lambda a, b: la.solve_triangular(a, b[0], lower=False),
    lambda a, b: la.cho_solve((a, False), b),
    lambda a, b: a.sum(axis=(0, 2)) + b.sum(axis=1),
]
FOR_DEFINITE = [
    lambda a, b: la.cholesky(a),
    lambda a, b: la.solve(a, b, assume_a="pos"),
    lambda a, b: pytensor.grad(pt.log(pt.diagonal(la.cholesky(a), 0, 1, 2)).sum(), a),
]


@pytest.mark.parametrize("make", FOR_ANY + FOR_DEFINITE)
def test_against_pytensor(make):
    a, b = pt.dtensor3("a"), pt.dtensor3("b")
    output = make(a, b)
    ours = NumpyFunction(output)
    theirs = pytensor.function([a, b], output, mode="FAST_COMPILE", on_unused_input="ignore")
    for matrices in [DEFINITE] + [GENERAL, -DEFINITE] * (make in FOR_ANY):
        np.testing.assert_allclose(
            ours({"a": matrices, "b": SIDES}), theirs(matrices, SIDES), 1e-9, 1e-12
        )


def test_a_matrix_without_a_factor_spoils_no_other():
    roots = NumpyFunction(la.cholesky(pt.dtensor3("a")))({"a": np.array([np.eye(2), -np.eye(2)])})
    assert (roots[0] == np.eye(2)).all() and np.isnan(roots[1]).all()
