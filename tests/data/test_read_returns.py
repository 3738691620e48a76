"""Prices or returns, gaps, and the choice of columns."""

from importlib import resources

import numpy as np
import pandas as pd
import pytest

from covzoo.data.datasets import fx
from covzoo.data.errors import CovzooError, CovzooWarning
from covzoo.data.read_returns import read_returns
from covzoo.data.returns import as_returns


@pytest.fixture
def returns():
    values = np.random.default_rng(0).normal(0, 0.01, (60, 2))
    return pd.DataFrame(values, pd.bdate_range("2020-01-01", periods=60), ["a", "b"])


@pytest.mark.parametrize("level", [1e-5, 1, 5000])
def test_prices_at_any_level_become_log_returns(write, returns, level):
    result = read_returns(write((level * np.exp(returns.cumsum())).to_csv()))
    np.testing.assert_allclose(result, returns[1:], atol=1e-12)
    assert result.attrs["read_as"] == (
        "Read data.csv as prices and took log returns: 2 series, 59 days from 2020-01-02 to "
        "2020-03-24."
    )


@pytest.mark.parametrize("unit", [1, 100, 10_000])
def test_returns_in_any_unit_are_left_as_they_are(write, returns, unit):
    result = read_returns(write((unit * returns).to_csv()))
    np.testing.assert_array_equal(result, unit * returns)
    assert "as returns" in result.attrs["read_as"]


@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("header", [True, False])
def test_files_without_dates(write, returns, index, header):
    text = pd.DataFrame(returns.to_numpy()).to_csv(index=index, header=header)
    result = read_returns(write(text))
    np.testing.assert_array_equal(result, returns)
    assert "without dates" in result.attrs["read_as"]


def test_day_counts_under_any_name_are_dates_and_not_a_series(write, returns):
    counts = (returns.index - pd.Timestamp("1899-12-30")).days.rename("Päivä")
    result = read_returns(write(np.exp(returns.cumsum()).set_axis(counts).to_csv()))
    assert list(result.columns) == ["a", "b"]
    assert list(result.index) == list(returns.index[1:])


def test_a_missing_price_leaves_two_returns_missing(write, returns):
    prices = np.exp(returns.cumsum())
    prices.iloc[10, 0] = np.nan
    returns.iloc[10:12, 0] = np.nan
    result = read_returns(write(prices.to_csv()))
    np.testing.assert_allclose(result, returns[1:], atol=1e-12)
    assert "2 values missing" in result.attrs["read_as"]


def test_absent_weeks_of_prices_are_reported(write, returns):
    prices = np.exp(returns.cumsum()).drop(returns.loc["2020-02"].index)
    with pytest.warns(CovzooWarning, match="between 2020-01-31 and 2020-03-02.*spans 31 days"):
        read_returns(write(prices.to_csv()))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda r: r.assign(b=np.exp(r.b.cumsum())), r"mix prices \('b'\) and returns \('a'\)"),
        (lambda r: r.abs(), "may hold prices or returns.*kind="),
        (lambda r: 1 + r, "gross returns.*kind='prices'"),
        (lambda r: (50 + r.cumsum()).mask(r > 0.019, 0), "line 49: column 'b' .*above zero"),
        (lambda r: (50 + r.cumsum()).mask(r > 0.019, -5), "line 49: column 'b' .*above zero"),
        (lambda r: r.assign(Volume=5), "'Volume' is neither.*columns="),
        (lambda r: r.assign(note="x"), "'note' holds 'x'.*columns="),
    ],
)
def test_unclear_files_are_refused(write, returns, spoil, message):
    returns = returns.clip(upper=0.018)
    returns.iloc[47, 1] = 0.02
    with pytest.raises(CovzooError, match=message):
        read_returns(write(spoil(returns).to_csv()))


def test_kind_settles_a_doubt_but_prices_are_never_returns(write, returns):
    np.testing.assert_array_equal(
        read_returns(write(returns.abs().to_csv()), "returns"), returns.abs()
    )
    with pytest.raises(CovzooError, match="like prices"):
        read_returns(write(np.exp(returns.cumsum()).to_csv()), "returns")


def test_columns_are_chosen_in_order(write, returns):
    path = write(returns.assign(note="x").to_csv())
    np.testing.assert_array_equal(read_returns(path, columns=["b", "a"]), returns[["b", "a"]])
    with pytest.raises(CovzooError, match=r"no column 'z'\. It has 'a', 'b'"):
        read_returns(path, columns=["z"])


def test_a_repeated_date_is_asked(write):
    path = write("date,a\n2020-01-01,-0.1\n2020-01-02,0.2\n2020-01-01,-0.3\n")
    with pytest.raises(CovzooError, match=r"2020-01-01 is repeated, on lines 2 and 4.*repeated="):
        read_returns(path)
    assert list(read_returns(path, repeated="first")["a"]) == [-0.1, 0.2]
    assert list(read_returns(path, repeated="last")["a"]) == [-0.3, 0.2]


def test_thousands_of_columns(write):
    values = np.random.default_rng(0).normal(0, 0.01, (3, 7000))
    frame = pd.DataFrame(values, pd.bdate_range("2020-01-01", periods=3)).add_prefix("A")
    np.testing.assert_array_equal(read_returns(write(frame.to_csv())), values)


def test_real_late_listings_and_delistings_become_gaps(shared):
    path = shared / "stocks-delisted-prices.csv.gz"
    # The market was shut for four days of September 2001.
    with pytest.warns(CovzooWarning) as caught:
        result = as_returns(read_returns(path))
    gap, split = (str(x.message) for x in caught)
    assert "2001-09-10 and 2001-09-17" in gap
    # Of its 376 moves beyond 0.55, one is taken for a split.
    assert split.count(":1)") == 1 and "(1:" not in split
    expected = np.log(pd.read_csv(path, index_col=0)).diff()[1:]
    np.testing.assert_allclose(result, expected, atol=1e-12)


@pytest.mark.filterwarnings("error")
def test_the_ecb_file_as_published():
    per_euro = read_returns(resources.files("covzoo.data") / "bundled/eurofxref-hist.zip")
    np.testing.assert_allclose(per_euro["JPY"] - per_euro["USD"], fx()["JPY"], atol=1e-12)
