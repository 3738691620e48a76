import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess

from covzoo.data.errors import CovzooError
from covzoo.models.inference.optimise import covariance_root, curvature, flat_coordinates, maximise


@pytest.mark.parametrize("units", [[1, 1, 1], [1e-7, 1, 1e4]])
def test_the_optimum_and_curvature_do_not_depend_on_units(units):
    units = np.array(units, dtype=float)
    found = maximise(lambda x: (-rosen(x / units), -rosen_der(x / units) / units), -0.5 * units)
    assert found.converged
    np.testing.assert_allclose(found.vector / units, 1, atol=1e-3)
    scaled = found.curvature * np.outer(units, units)
    np.testing.assert_allclose(scaled, rosen_hess(np.ones(3)), rtol=1e-2, atol=1e-2)


def test_the_search_backs_off_where_the_model_is_undefined():
    def gamma(x):
        return (np.log(x[0]) - 100 * x[0], 1 / x - 100) if x[0] > 0 else (-np.inf, 0 * x)

    assert maximise(gamma, np.array([5.0])).vector[0] == pytest.approx(0.01, rel=1e-3)
    with pytest.raises(CovzooError, match="starting values"):
        maximise(gamma, np.array([-1.0]))


def test_too_few_steps_are_not_convergence():
    assert not maximise(lambda x: (-rosen(x), -rosen_der(x)), np.full(6, -3.0), 1).converged


def test_a_ridge_names_its_own_coordinates():
    bend = np.array([[1.0, 1, 0], [1, 1, 0], [0, 0, 1]])
    assert flat_coordinates(bend).tolist() == [True, True, False]


def test_blocks_give_the_same_curvature_from_fewer_gradients():
    rng = np.random.default_rng(0)
    blocks = rng.permutation([0, 0, 0, 1, 1, 4, 4, 4, -1, -1])
    root = rng.standard_normal((10, 10))
    bend = root @ root.T * ((blocks[:, None] == blocks) | (blocks < 0) | (blocks[:, None] < 0))
    bend += 10 * np.eye(10)
    calls = []

    def objective(x):
        calls.append(x)
        return x.sum() - x @ bend @ x / 2, 1 - bend @ x

    found = curvature(objective, np.zeros(10), blocks=blocks)
    assert len(calls) == 1 + 2 * (3 + 2)
    np.testing.assert_allclose(found.toarray(), bend * (blocks[:, None] == blocks), atol=1e-8)
    inverse = covariance_root(found) @ covariance_root(found).T
    np.testing.assert_allclose((inverse @ found).toarray(), np.eye(10), atol=1e-8)
    optimum = maximise(objective, np.zeros(10), blocks=blocks)
    np.testing.assert_allclose(optimum.vector, np.linalg.solve(bend, np.ones(10)), atol=1e-5)
