"""Splits that the prices were not adjusted for, and crashes that are none."""

import numpy as np
import pandas as pd
import pytest

from covzoo.data.errors import CovzooWarning
from covzoo.data.read_returns import read_returns
from covzoo.data.splits import find_splits

pytestmark = pytest.mark.filterwarnings("error")

STEPS = 0.012 * np.random.default_rng(0).standard_t(5, (100, 2))
PRICES = pd.DataFrame(80 * np.exp(STEPS.cumsum(0)), pd.bdate_range("2020", periods=100), ["a", "b"])


def moved(factor, row=50):
    prices = PRICES.copy()
    prices.iloc[row:, 1] *= factor
    return prices


@pytest.mark.parametrize(
    ("factor", "row", "message"),
    [
        (1 / 4, 50, r"'b' on 2020-03-11 \(4:1\).*adjusted prices.*divide the earlier.*by 4"),
        (1 / 2, 99, r"'b' on 2020-05-19 \(2:1\)"),
        (10, 1, r"'b' on 2020-01-02 \(1:10\).*multiply"),
    ],
)
def test_a_split_is_named_and_left_in(write, factor, row, message):
    with pytest.warns(CovzooWarning, match=message):
        result = read_returns(write(moved(factor, row).to_csv()))
    assert result.iloc[row - 1, 1] == pytest.approx(STEPS[row, 1] + np.log(factor))


@pytest.mark.parametrize("form", [np.expm1, np.positive])
def test_a_split_among_returns(write, form):
    with pytest.warns(CovzooWarning, match=r"'b' on 2020-03-11 \(4:1\)"):
        read_returns(write(form(np.log(moved(1 / 4)).diff()[1:]).to_csv()))


def test_crashes_are_not_splits(write):
    wild = moved(1 / 2)
    wild.iloc[51:55, 1] *= [0.85, 1.1, 0.9, 1.05]
    for prices in (moved(0.41), wild):
        assert read_returns(write(prices.to_csv())).min().min() < -0.6


def test_real_stocks_have_none_and_planted_ones_are_found(shared):
    returns = np.log(pd.read_csv(shared / "stocks-471-prices.csv.gz", index_col=0)).diff().values
    assert find_splits(returns) == []
    rows = np.random.default_rng(0).integers(1, len(returns), 471)
    planted = returns.copy()
    planted[rows, np.arange(471)] -= np.log(4)
    assert sum(x.ratio == 4 and x.row == rows[x.column] for x in find_splits(planted)) > 0.95 * 471
