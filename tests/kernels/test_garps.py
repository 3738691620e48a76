import numpy as np
import pytest

from covzoo.kernels.garps import Garps
from support.plain_cholesky import garp_matrix

POSITION = (3, 0, 4, 1, 2)
ORDER = np.argsort(POSITION)
CASES = [
    ("exchangeable", [0.3], [], {}),
    ("exchangeable", [-0.4], [], {"bands": 2}),
    ("toeplitz", [0.5, -0.2, 0.1, 0.3], [], {}),
    ("polynomial", [0.4, -0.1], [], {}),
    ("polynomial", [0.1, 0.4, -0.01], [], {"powers": (-1, 2)}),
    ("box-cox", [0.4], [0.0], {}),
    ("box-cox", [-0.5], [1.4], {"bands": 1}),
    ("box-cox", [0.5, 0.6, 0.7, 0.8], [0.5, 1.2, 0.8], {"per_lag": True}),
    ("tensor", [0.6, 0.5, -0.3, 0.4, 0.7], [], {}),
]


@pytest.mark.parametrize(("structure", "garp", "lam", "options"), CASES)
def test_structures_are_the_papers_and_least_squares_finds_them(structure, garp, lam, options):
    garps = Garps(structure, POSITION, **{"bands": 4} | options)
    own = np.take(garp, POSITION) if structure == "tensor" else np.array(garp)
    assert (garps.size, garps.exponents) == (len(garp), len(lam))
    entries = garps.entries(own, np.array(lam))
    T = garps.matrix(entries)
    expected = garp_matrix(structure, 5, garp, lam, **options)
    np.testing.assert_allclose(T[np.ix_(ORDER, ORDER)], expected, atol=1e-8)
    np.testing.assert_allclose(garps.inverse(entries) @ T, np.eye(5), atol=1e-12)

    # Innovations that are exactly orthogonal leave least squares no error.
    e = np.linalg.qr(np.random.default_rng(0).standard_normal((50, 5)))[0] * [1, 2, 3, 2, 1]
    found = garps.fit(e @ garps.inverse(entries).T)
    np.testing.assert_allclose(garps.entries(*found), entries, atol=2e-3)


def test_free_garps_are_named_in_the_users_order():
    garps = Garps("banded", (2, 0, 1), 1)
    assert garps.labels("abc") == ["a~c", "c~b"]
    assert Garps("unstructured", (2, 0, 1), 2).labels("abc") == ["a~b", "a~c", "c~b"]


def test_example_4_needs_one_minus_phi_for_constant_gmaps():
    garps, lags = Garps("toeplitz", tuple(range(5)), 4), np.arange(4)
    constant = garps.inverse(garps.entries(0.3 * (1 - 0.3) ** lags))
    np.testing.assert_allclose(constant[garps.pairs], 0.3)
    growing = garps.inverse(garps.entries(np.full(4, 0.3)))
    np.testing.assert_allclose(growing[1:, 0], 0.3 * (1 + 0.3) ** lags)
