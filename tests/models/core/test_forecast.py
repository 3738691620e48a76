import numpy as np
import pandas as pd
import pytest
from scipy import stats

import covzoo as cz
from covzoo.models.core.forecast import labelled_forecast


@pytest.fixture(scope="module")
def forecast():
    draws = np.random.default_rng(0).normal([0.1, 0], [1, 2], (400_000, 2, 2))
    return labelled_forecast(np.tile(np.diag([1.0, 4]), (2, 1, 1)), draws, ["a", "b"])


def test_risk_of_a_normal_portfolio(forecast):
    sd, z = np.hypot(2, 2), stats.norm.ppf(0.99)
    np.testing.assert_allclose(forecast.value_at_risk([2, -1]), z * sd - 0.2, rtol=0.01)
    shortfall = sd * stats.norm.pdf(z) / 0.01 - 0.2
    np.testing.assert_allclose(forecast.expected_shortfall([2, -1]), shortfall, rtol=0.01)
    over_two_days = forecast.value_at_risk([2, -1], cumulative=True).sel(step=2)
    assert over_two_days == pytest.approx(z * sd * np.sqrt(2) - 0.4, rel=0.01)


def test_weights_by_name(forecast):
    assert forecast.value_at_risk({"b": 1}).equals(forecast.value_at_risk([0, 1]))
    assert forecast.portfolio(pd.Series({"b": 3, "a": 1})).equals(forecast.portfolio([1, 3]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1],), "2 finite numbers"),
        (([1, np.nan],), "2 finite numbers"),
        (({"c": 1},), "names 'c'"),
        ((None, 0.99), "0.01 for 99"),
        ((None, 1e-7), "draws=1000000000"),
    ],
)
def test_bad_arguments_are_refused(forecast, arguments, message):
    with pytest.raises(cz.CovzooError, match=message):
        forecast.value_at_risk(*arguments)
