"""`covzoo rcov`, from files of trades to files that the readers read back."""

import argparse
import csv
import gc
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from covzoo.commands import rcov as command
from covzoo.data import read_trades as trade_reader
from covzoo.data.datasets import fx
from covzoo.data.errors import CovzooError, CovzooWarning
from covzoo.data.read_rcov import read_rcov
from covzoo.data.read_returns import read_returns
from covzoo.data.read_trades import read_trades
from covzoo.data.realized import realized_covariance


def run(*words):
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    command.run(parser.parse_args([str(word) for word in words]))


def trades(days, names=("A", "B"), each=300):
    rng = np.random.default_rng(0)
    n = days * each
    start = np.repeat(pd.bdate_range("2020-01-01", periods=days), each)
    time = start + pd.to_timedelta(rng.integers(34_000, 57_600, n), unit="s")
    price = np.round(50 + np.arange(n) / 300 + rng.normal(0, 0.01, n), 2)
    return pd.DataFrame({"time": np.sort(time), "asset": rng.choice(names, n), "price": price})


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("split", ["day", "asset", "none"])
@pytest.mark.parametrize(
    ("words", "options"),
    [
        ("", {}),
        ("--bandwidth 3 --jitter 1 --hours none", {"bandwidth": 3, "jitter": 1, "hours": None}),
        (
            "--every 5min --ties last --assets B A",
            {"every": "5min", "ties": "last", "assets": ["B", "A"]},
        ),
    ],
)
def test_the_output_reads_back_as_the_function_gives_it(tmp_path, capsys, split, words, options):
    frame = trades(3)
    keys = {"day": frame["time"].dt.day, "asset": frame["asset"], "none": np.zeros(len(frame))}
    (tmp_path / "in").mkdir()
    for label, part in frame.groupby(keys[split]):
        part.to_csv(f"in/{label}.csv.gz", index=False)
    run("in", "--out", "out", *words.split())
    expected = realized_covariance(frame, **options)
    assert read_rcov("out/rcov.csv").equals(expected.reset_coords(drop=True))
    np.testing.assert_array_equal(read_returns("out/returns.csv"), expected["returns"])
    counts = pd.read_csv("out/cleaning.csv")
    np.testing.assert_array_equal(counts["removed_hours"], expected["removed_hours"].values.ravel())
    assert f"{counts['removed_ties'].sum()} removed by --ties" in capsys.readouterr().out


def test_names_stay_text_and_are_never_formulas(tmp_path):
    names = sorted(["=1+1", "@SUM(A1)", "-2", "-2.5", "0700", "600519.1", "NA", 'a,"b"', "Nestlé"])
    trades(1, names, each=3000).to_csv("trades.csv", index=False)
    run("trades.csv", "--out", "out")
    assert list(read_rcov("out/rcov.csv")["asset"].values) == names
    assert list(read_returns("out/returns.csv").columns) == names
    for path in (tmp_path / "out").iterdir():
        with path.open(encoding="utf-8") as file:
            cells = [cell for row in csv.reader(file, quoting=csv.QUOTE_NONNUMERIC) for cell in row]
        assert not [x for x in cells if isinstance(x, str) and x.startswith(tuple("=+-@"))]


def test_an_asset_that_starts_late_is_named(tmp_path):
    frame = trades(3)
    frame[(frame["asset"] == "A") | (frame["time"].dt.day > 1)].to_csv("trades.csv", index=False)
    with pytest.raises(CovzooError, match=r"'B' has no trades on 2020-01-01.*--skip-days"):
        run("trades.csv", "--out", "out")
    assert not (tmp_path / "out").exists()
    with pytest.warns(CovzooWarning, match="Left out 1 day"):
        run("trades.csv", "--out", "out", "--skip-days")
    assert len(read_rcov("out/rcov.csv")) == 2


def test_daily_prices_by_month_and_the_input_is_never_replaced():
    returns = fx(["EUR", "JPY"], "2010", "2010")
    np.exp(returns.cumsum()).to_csv("returns.csv")
    with pytest.raises(CovzooError, match="would replace the input"):
        run("returns.csv", "--every", "month", "--out", ".")
    with pytest.raises(CovzooError, match="takes a folder"):
        run("returns.csv", "--every", "month", "--out", "returns.csv/x")
    run("returns.csv", "--every", "month", "--out", "out")
    np.testing.assert_allclose(
        read_rcov("out/rcov.csv"), realized_covariance(returns[1:], every="month")
    )


def test_skipping_a_holiday_keeps_the_move_across_it():
    prices = np.exp(fx(["EUR", "JPY"], "2010", "2010").cumsum())
    prices.iloc[40, 0] = np.nan
    prices.to_csv("prices.csv")
    run("prices.csv", "--every", "month", "--skip-days", "--out", "out")
    spanning = np.log(prices.dropna()).diff()[1:]
    np.testing.assert_allclose(
        read_rcov("out/rcov.csv"), realized_covariance(spanning, every="month")
    )


def test_memory_does_not_grow_with_the_days(monkeypatch):
    def peak(call):
        threshold = gc.get_threshold()
        gc.set_threshold(700)  # Python's own, so that the peak is not of waiting garbage.
        tracemalloc.start()
        try:
            call()
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
            gc.set_threshold(*threshold)

    monkeypatch.setattr(trade_reader, "_CHUNK", 1000)
    for days in (8, 32):
        trades(days, each=1200).sort_values("asset").to_csv(f"{days}.csv", index=False)
    run("8.csv")
    few, many = peak(lambda: run("8.csv")), peak(lambda: run("32.csv"))
    assert many < 1.3 * few
    assert peak(lambda: realized_covariance(read_trades("32.csv"))) > 1.5 * many
