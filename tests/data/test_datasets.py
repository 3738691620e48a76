"""The bundled exchange rates."""

import numpy as np
import pytest

from covzoo.data.datasets import fx, fx_rcov
from covzoo.data.errors import CovzooError
from covzoo.data.rcov import as_rcov
from covzoo.data.returns import as_returns


def test_first_returns_follow_from_the_published_rates():
    # Per euro on 4 and 5 January 1999: USD 1.1789 and 1.179, JPY 133.73 and 130.96.
    expected = [np.log(1.1789 / 1.179), np.log(130.96 / 1.179 * 1.1789 / 133.73)]
    np.testing.assert_allclose(fx(["EUR", "jpy"]).loc["1999-01-05"], expected, rtol=1e-9)


def test_ranges_include_both_ends_and_lose_no_return():
    assert len(fx(end="2001")) == 767
    assert len(fx(start="2002", end="2009")) == 2048
    assert fx(start="2002-01", end="2002-01-31").equals(fx().loc["2002-01"])


def test_the_default_is_ten_complete_series():
    returns = as_returns(fx(), missing=False)
    assert " ".join(returns.columns) == "EUR AUD JPY GBP CAD CHF SEK NOK NZD SGD"


def test_changing_a_result_does_not_change_the_next():
    first = fx("EUR")
    first.iloc[:] = 0.0
    assert fx("EUR").to_numpy().any()


def test_matrices_sum_a_months_returns():
    rcov = as_rcov(fx_rcov())
    x = fx(list(rcov["asset"].values), "2008-10", "2008-10").to_numpy()
    np.testing.assert_allclose(rcov.sel(time="2008-10-31"), x.T @ x)


def test_short_weeks_and_late_currencies_still_give_definite_matrices():
    rcov = as_rcov(fx_rcov(["EUR", "JPY", "BRL"], every="week"))
    assert rcov["time"].dt.year[0] == 2008


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fx(["USD"]), "no rate of 'USD'.*Choose from AUD"),
        (lambda: fx(start="soon"), "start='soon' is no date"),
        (lambda: fx(["BRL"], end="2001"), "BRL has no returns.*from 2008"),
        (lambda: fx_rcov(["EUR", "ISK"]), "'ISK' have a gap on 2008"),
        (lambda: fx_rcov(every="day"), "'week' or 'month'"),
    ],
)
def test_bad_requests_are_named(call, message):
    with pytest.raises(CovzooError, match=message):
        call()
