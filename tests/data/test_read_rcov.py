"""The layouts of a file of covariance matrices."""

import numpy as np
import pandas as pd
import pytest

from covzoo.data.errors import CovzooError
from covzoo.data.read_rcov import read_rcov

DAYS = pd.bdate_range("2020-01-01", periods=12, name="date")
NAMES = ["SPY", "BRK_B", "C", "A.L"]
ORDERS = {
    "lower-by-columns": np.triu_indices,
    "lower-by-rows": np.tril_indices,
    "full": lambda p: np.divmod(np.arange(p * p), p),
}


def matrices(p=4):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(12, p, 30)) * np.geomspace(0.01, 0.1, p)[:, None]
    return x @ x.swapaxes(1, 2)


def wide(values, layout, name=None):
    i, j = ORDERS[layout](values.shape[1])
    columns = [name(a, b) if name else f"V{k}" for k, (a, b) in enumerate(zip(i, j, strict=True))]
    return pd.DataFrame(values[:, i, j], DAYS, columns)


def long(layout, names=NAMES):
    values, pairs = matrices(), list(zip(*ORDERS[layout](4), strict=True))
    rows = [(d, names[i], names[j], values[t, i, j]) for t, d in enumerate(DAYS) for i, j in pairs]
    return pd.DataFrame(rows, columns=["date", "first", "second", "cov"])


# 36 entries are the triangle of 8 assets, and the full matrix of 6.
@pytest.mark.parametrize("p", [1, 2, 3, 6, 8])
@pytest.mark.parametrize("layout", ORDERS)
@pytest.mark.parametrize("labelled", [True, False])
def test_positive_definiteness_finds_the_layout(write, p, layout, labelled):
    text = wide(matrices(p), layout).to_csv(index=labelled, header=labelled)
    np.testing.assert_allclose(read_rcov(write(text)), matrices(p), rtol=1e-14)


@pytest.mark.parametrize(
    "pattern", ["{}_{}", "{}:{}", "cov({},{})", "cov\uff08{},{}\uff09", "rc_{}.{}", "{}{}"]
)
@pytest.mark.parametrize("layout", ORDERS)
def test_column_names_place_the_entries_in_any_order(write, pattern, layout):
    frame = wide(matrices(), layout, lambda i, j: pattern.format(NAMES[i], NAMES[j]))
    frame = frame.sample(frac=1, axis=1, random_state=0)[::-1]
    result = read_rcov(write(frame.assign(note="ok").to_csv()), assets=NAMES)
    np.testing.assert_allclose(result, matrices(), rtol=1e-14)
    assert list(result.get_index("time")) == list(DAYS)


@pytest.mark.parametrize("layout", ORDERS)
@pytest.mark.parametrize("names", [NAMES, ["7203", "0700", "1", "NA"], ["1", "2", "3", "4"]])
def test_long_tables(write, layout, names):
    frame = long(layout, names).sample(frac=1, random_state=0).assign(note="ok")
    result = read_rcov(write(frame.to_csv(index=False)), assets=names)
    np.testing.assert_allclose(result, matrices(), rtol=1e-14)


def test_matrices_stacked_as_pandas_writes_them(write):
    index = pd.MultiIndex.from_product([DAYS, NAMES])
    result = read_rcov(write(pd.DataFrame(matrices().reshape(-1, 4), index, NAMES).to_csv()))
    np.testing.assert_allclose(result, matrices(), rtol=1e-14)
    assert list(result["asset"].values) == NAMES


def test_a_row_of_an_asset_without_a_column_is_named(write):
    index = pd.MultiIndex.from_product([DAYS, ["spy", *NAMES[1:]]])
    with pytest.raises(CovzooError, match=r"line 2.*'spy', but no column has that name"):
        read_rcov(write(pd.DataFrame(matrices().reshape(-1, 4), index, NAMES).to_csv()))


def test_an_order_that_is_definite_both_ways_is_asked(write):
    path = write("1,0.1,0.5,2,0.2,3\n1,0.1,0.6,2,0.2,3\n".replace(",2,", ",0.9,"))
    with pytest.raises(CovzooError, match=r"order of the entries is not clear.*layout="):
        read_rcov(path)
    assert read_rcov(path, layout="upper-by-rows")[0, 1, 1] == 0.9
    result = read_rcov(path, layout="lower-by-rows", assets=["a", "b", "c"])
    assert result.sel(asset="b", asset2="b")[0] == 0.5


def test_one_bad_day_is_named_and_does_not_hide_the_layout(write):
    frame = wide(matrices(), "lower-by-rows")
    frame.iloc[2, 1] = 5.0
    with pytest.raises(CovzooError, match="2020-01-03 is not positive definite: 'y2'"):
        read_rcov(write(frame.to_csv()))


def test_an_asset_absent_on_a_day_is_named_and_can_be_left_out(write):
    frame = long("full")
    frame = frame[(frame["date"] != DAYS[2]) | ((frame["first"] != "C") & (frame["second"] != "C"))]
    path = write(frame.to_csv(index=False))
    with pytest.raises(CovzooError, match=r"2020-01-03 has a missing \(NaN\) entry for 'C'"):
        read_rcov(path)
    np.testing.assert_allclose(read_rcov(path, assets=NAMES[:2]), matrices()[:, :2, :2])


def test_a_repeated_entry_is_asked(write):
    frame = long("full")
    path = write(pd.concat([frame, frame.head(1).assign(cov=9.0)]).to_csv(index=False))
    with pytest.raises(CovzooError, match=r"line 194.*repeated="):
        read_rcov(path)
    assert read_rcov(path, repeated="last")[0, 0, 0] == 9


def test_columns_that_fit_no_matrix(write):
    with pytest.raises(CovzooError, match="5 columns of numbers, which fit no matrix"):
        read_rcov(write(wide(matrices(3), "lower-by-rows").iloc[:, :5].to_csv()))


def test_a_long_table_needs_both_assets(write):
    with pytest.raises(CovzooError, match="needs the columns date, asset, asset and value"):
        read_rcov(write(long("full").drop(columns="first").to_csv(index=False)))


def test_the_bank_file(shared):
    result = read_rcov(shared / "rcov-spy-banks.csv")
    entries = np.loadtxt(shared / "rcov-spy-banks.csv", delimiter=",", skiprows=1)
    assert result.shape == (2517, 6, 6)
    np.testing.assert_array_equal(result.values[:, *np.triu_indices(6)], entries)
