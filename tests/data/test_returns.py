"""The gate for returns."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from covzoo.data.errors import CovzooError
from covzoo.data.returns import as_returns


@pytest.fixture
def frame():
    values = np.random.default_rng(0).normal(0, 0.01, (100, 3))
    return pd.DataFrame(values, pd.bdate_range("2020-01-01", periods=100), ["a", "b", "c"])


FORMS = {
    "frame": lambda f: f,
    "newest first": lambda f: f[::-1],
    "shuffled": lambda f: f.sample(frac=1, random_state=0),
    "time zone": lambda f: f.tz_localize("Asia/Tokyo"),
    "periods": lambda f: f.to_period("D"),
    "text dates": lambda f: f.set_axis(f.index.astype(str)),
    "text with zones": lambda f: f.set_axis(f.index.tz_localize("Europe/Rome").astype(str)),
    "packed dates": lambda f: f.set_axis(f.index.strftime("%Y%m%d").astype(int))[::-1],
    "date objects": lambda f: f.set_axis(f.index.date),
    "date column": lambda f: f.reset_index(),
    "text date column": lambda f: f.set_axis(f.index.astype(str)).reset_index(names="Date"),
    "objects": lambda f: f.astype(object),
    "nullable": lambda f: f.astype("Float64"),
    "data array": lambda f: xr.DataArray(f, dims=["time", "asset"]),
    "transposed data array": lambda f: xr.DataArray(f, dims=["time", "asset"]).T,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_dated_form_gives_the_same_frame(frame, form):
    result = as_returns(FORMS[form](frame))
    np.testing.assert_array_equal(result, frame)
    assert list(result.index) == list(frame.index)
    assert list(result.columns) == ["a", "b", "c"]
    assert (result.dtypes == "float64").all()


def test_arrays_get_names_and_row_numbers(frame):
    assert list(as_returns(frame.to_numpy()).columns) == ["y1", "y2", "y3"]
    assert list(as_returns(frame["a"].to_numpy()).index) == list(range(100))
    assert list(as_returns(frame["a"]).columns) == ["a"]
    assert list(as_returns(frame.set_axis([7, 8, 9], axis=1)).columns) == ["7", "8", "9"]


def test_masked_values_are_missing(frame):
    masked = np.ma.masked_greater(frame.to_numpy(), 0.02)
    np.testing.assert_array_equal(as_returns(masked).isna(), frame > 0.02)


def test_rows_without_dates_keep_their_order(frame):
    flipped = frame.reset_index(drop=True)[::-1]
    np.testing.assert_array_equal(as_returns(flipped), flipped)


def test_the_callers_data_are_not_shared_or_changed(frame):
    before = frame.copy()
    result = as_returns(frame)
    result.iloc[:] = 0.0
    pd.testing.assert_frame_equal(frame, before)


def test_late_starts_zeros_and_still_days_are_kept(frame):
    frame.iloc[:60, 0] = np.nan
    frame.iloc[10:40, 1] = 0.0
    frame.iloc[70] = 0.0
    frame.iloc[80] = np.nan
    np.testing.assert_array_equal(as_returns(frame), frame)


def put(frame, value):
    frame = frame.astype(object)
    frame.loc["2020-01-03", "b"] = value
    return frame


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda f: put(f, "oops"), "'b' holds the text 'oops' on 2020-01-03"),
        (lambda f: put(f, -np.inf), "'b' is infinite on 2020-01-03"),
        (lambda f: put(f, np.inf).to_numpy(), "'y2' is infinite in row 2"),
        (lambda f: f.assign(b=np.nan), "'b' is empty"),
        (lambda f: f.assign(b=0.0), "'b' is constant"),
        (lambda f: f.assign(b=f.b.head(3)), "'b' has too few days: 3"),
        (lambda f: f.assign(b=f.a > 0), "'b' holds bool"),
        (lambda f: f.assign(c=f.a), "'c' duplicates column 'a'"),
        (lambda f: f.assign(c=-100 * f.a.tail(50)), "'c' duplicates -100 times column 'a'"),
        (lambda f: f.set_axis(["a", 1, "1"], axis=1), "'1' is used 2 times"),
        (lambda f: pd.concat([f, f.iloc[[2]]]), "2020-01-03 is repeated"),
        (lambda f: f.set_axis(f.index.where(f.index != "2020-01-03")), "Row 2 has no date"),
        (lambda f: f.set_axis(f.index.strftime("%d/%m/%Y")), "'01/01/2020', which is no date"),
        (lambda f: f.head(5), "Too few days: 5"),
        (lambda f: f.to_numpy().T, "transpose"),
        (lambda f: f.head(0), "empty"),
        (lambda f: f.stack(), "several levels"),
        (lambda f: 50 * np.exp(f.cumsum()), "'a', 'b', 'c' look like prices"),
        (lambda f: f.assign(b=np.exp(f.b.cumsum())), "'b' looks like prices"),
        (lambda f: 1 + f, "gross returns"),
        (lambda f: np.zeros((30, 2, 2)), "shape"),
        (lambda f: "prices.csv", "read_returns"),
    ],
)
def test_bad_input_is_named(frame, spoil, message):
    with pytest.raises(CovzooError, match=message):
        as_returns(spoil(frame))


def test_a_copy_is_found_among_thousands_of_series_without_a_square_array():
    rng = np.random.default_rng(1)
    values = rng.normal(size=(40, 3000)).round(2)
    values[:, 2900] = np.where(np.arange(40) % 7, 3 * values[:, 17], np.nan)
    tracemalloc.start()
    try:
        with pytest.raises(CovzooError, match="'y2901' duplicates 3 times column 'y18'"):
            as_returns(values)
        assert tracemalloc.get_traced_memory()[1] < 3000**2 * 8 / 3
    finally:
        tracemalloc.stop()


def test_gaps_can_be_refused(frame):
    with pytest.raises(CovzooError, match=r"'b', the first on 2020-01-03.*dropna"):
        as_returns(put(frame, None), missing=False)


def test_fresh_days_need_only_be_numbers(frame):
    assert as_returns(frame.head(1) * 0, fresh=True).shape == (1, 3)
    with pytest.raises(CovzooError, match="infinite"):
        as_returns(put(frame, np.inf), fresh=True)


def test_the_return_on_cash_is_not_a_price(frame):
    assert "cash" in as_returns(frame.assign(cash=np.linspace(1e-4, 2e-4, 100)))


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(0, 2**32), st.sampled_from([1, 100, 10_000]), st.integers(20, 300))
def test_returns_pass_and_prices_do_not_in_any_unit(seed, unit, days):
    returns = 0.0005 + 0.01 * np.random.default_rng(seed).standard_t(4, (days, 3))
    np.testing.assert_array_equal(as_returns(unit * returns), unit * returns)
    with pytest.raises(CovzooError, match="like prices"):
        as_returns(np.exp(returns.cumsum(axis=0)) / unit)
