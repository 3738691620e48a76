import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess

from covzoo.data.errors import CovzooError
from covzoo.models.core.optimise import flat_coordinates, maximise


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
