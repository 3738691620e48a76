"""The gate for covariance matrices."""

import numpy as np
import pandas as pd
import pytest

from covzoo.data.errors import CovzooError
from covzoo.data.rcov import as_rcov, labelled


@pytest.fixture
def rcov():
    x = np.random.default_rng(0).normal(0, 0.01, (30, 3, 10))
    return labelled(x @ x.swapaxes(1, 2), pd.date_range("2020-01-01", periods=30), list("abc"))


def test_order_of_days_dimensions_and_columns_is_restored(rcov):
    jumbled = rcov[::-1].sel(asset2=["c", "a", "b"]).transpose("asset", "asset2", "time")
    assert as_rcov(jumbled).equals(rcov)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_arrays_get_labels_in_any_unit(rcov, unit):
    result = as_rcov(rcov.values * unit)
    assert list(result["asset2"].values) == ["y1", "y2", "y3"]
    np.testing.assert_array_equal(result["time"], np.arange(30))
    np.testing.assert_allclose(result, rcov.values * unit)


def test_rounding_is_evened_out_in_a_copy(rcov):
    rcov[0, 0, 1] *= 1 + 1e-9
    result = as_rcov(rcov)
    assert result[0, 0, 1] == result[0, 1, 0]
    assert rcov[0, 0, 1] != rcov[0, 1, 0]


@pytest.mark.parametrize("fresh", [False, True])
@pytest.mark.parametrize(
    ("where", "value", "message"),
    [
        ([(1, 2)], 1e-3, "not symmetric: 'b' with 'c'"),
        ([(1, 2), (2, 1)], 1.0, "not positive definite: 'c'"),
        ([(1, 1)], 0.0, "variance of 'b' is 0"),
        ([(0, 2), (2, 0), (1, 2), (2, 1), (2, 2)], np.nan, "NaN. entry for 'c'"),
        ([(1, 1)], np.inf, "infinite entry for 'b'"),
    ],
)
def test_a_bad_matrix_is_named_by_day_and_asset(rcov, fresh, where, value, message):
    for i, j in where:
        rcov[4, i, j] = value
    with pytest.raises(CovzooError, match=f"on 2020-01-05 .*{message}.*[Dd]rop that day"):
        as_rcov(rcov, fresh=fresh)


def test_one_day_is_too_few_unless_fresh(rcov):
    with pytest.raises(CovzooError, match="Too few days: 1"):
        as_rcov(rcov[:1])
    assert as_rcov(rcov[3], fresh=True).equals(rcov[3:4])
    assert as_rcov(np.eye(2), fresh=True).shape == (1, 2, 2)


@pytest.mark.parametrize(
    "data", [np.ones((30, 3)), np.ones((30, 2, 3)), [[["x"]]], pd.DataFrame(), "rcov.csv"]
)
def test_other_things_are_refused(data):
    with pytest.raises(CovzooError):
        as_rcov(data)
