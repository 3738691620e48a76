import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

from covzoo.samplers.graph import Graph
from covzoo.samplers.numpy_function import NumpyFunction

X, N = pt.dvector("x"), pt.bvector("n")
EXPRESSIONS = {
    "gamma": pm.logp(pm.Gamma.dist(X[0], 2.0), X),
    "failed check": pm.logp(pm.Normal.dist(0, X[1]), X),
    "student": pm.logp(pm.StudentT.dist(4, sigma=2), X),
    "truncated": pm.logp(pm.Truncated.dist(pm.Normal.dist(), 0, 2), X),
    "multivariate": pm.logp(pm.MvNormal.dist(np.zeros(3), 0.5 + np.eye(3)), X),
    "small integers": pt.log(N) + N * N / 7 + pt.switch(N > 100, N, X),
    "gradient": pytensor.grad(pt.softplus(X).prod() + pt.sigmoid(X).sum(), X),
    "scan": pytensor.scan(lambda x, s: 0.5 * s + x, X, X[0], return_updates=False),
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_it_equals_pytensor_also_after_pickling(name):
    values = {"x": np.array([0.7, -1.2, 2.5]), "n": np.array([1, 7, 120], dtype="int8")}
    reference = pm.compile([X, N], EXPRESSIONS[name], mode="FAST_COMPILE", on_unused_input="ignore")
    function = cloudpickle.loads(cloudpickle.dumps(NumpyFunction(EXPRESSIONS[name])))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(function(values), reference(*values.values()), rtol=1e-7)


def test_moving_a_bound_leaves_the_bounded_variable_where_it_was():
    with pm.Model() as model:
        pm.Uniform("inner", 0, pm.HalfNormal("outer", pm.Data("scale", 1.0)))
    graph = Graph(model)
    before = graph.read(graph.default_point)
    point = graph.write(before, {"outer": np.array(7.0)})
    graph.forget()
    after = graph.read(point)
    assert (after["outer"], after["inner"]) == (pytest.approx(7), pytest.approx(before["inner"]))
    density = graph.term("outer", after)
    pm.set_data({"scale": 5.0}, model=model)
    assert graph.term("outer", after) > density


def test_a_float_function_of_integers_is_worked_out_in_floats():
    n = pt.lscalar("n")
    for _ in range(2):  # PyTensor's operation remembers its first use.
        assert NumpyFunction(pt.reciprocal(n))({"n": np.array(16)}) == 1 / 16
