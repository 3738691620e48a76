"""Files of trades."""

import numpy as np
import pandas as pd
import pytest

from covzoo.data import read_trades as module
from covzoo.data.errors import CovzooError
from covzoo.data.read_trades import read_trades
from covzoo.data.realized import realized_covariance

TIMES = list(pd.to_datetime(["2020-01-13 09:30:00.25", "2020-01-13 15:00:01.00"]))
NEW_YORK = {"timezone": "America/New_York"}


@pytest.mark.parametrize(
    ("header", "first", "second", "options"),
    [
        ("DT", "2020-01-13 09:30:00.25", "2020-01-13 15:00:01", {}),
        ("DATE,TIME_M", "20200113,9:30:00.250000000", "20200113,15:00:01", {}),
        ("Date,Time", "1/13/2020,9:30:00.25 AM", "1/13/2020,3:00:01 PM", {}),
        ("timestamp", "2020-01-13T09:30:00.25-05:00", "2020-01-13T15:00:01-05:00", {}),
        ("timestamp", "2020-01-13T14:30:00.25Z", "2020-01-13T20:00:01Z", NEW_YORK),
        ("time", "13.01.2020 9:30:00.25", "13.01.2020 15:00:01", {}),
        ("time", "2020-01-13 23:30:00.25+0900", "2020-01-13 21:00:01+0100", NEW_YORK),
        ("timestamp", "1578925800250", "1578945601000", NEW_YORK),
        ("timestamp", "1578925800.25", "1578945601", NEW_YORK),
    ],
)
def test_spellings_of_time(write, header, first, second, options):
    text = f"{header},SYM_ROOT,Price,TR_SCOND,TR_CORR\n{second},0700,2,F I,08\n{first},NA,1.5,,00\n"
    assert read_trades(write(text), **options).to_dict("list") == {
        "time": TIMES,
        "asset": ["NA", "0700"],
        "price": [1.5, 2],
        "condition": ["", "F I"],
        "correction": [0, 8],
    }


def test_files_without_assets_are_named_after_the_file(write, tmp_path):
    write("time,price\n2020-01-13 15:00:01,2\n", "BRK.B.csv")
    write("time,price\n2020-01-13 09:30:00.25,1\n", "GE.csv")
    assert list(read_trades(tmp_path)["asset"]) == ["GE", "BRK.B"]
    assert len(read_trades([tmp_path, tmp_path / "GE.csv"])) == 2


def test_other_names_can_be_given(write):
    path = write("Zeit;Titel;Kurs\n13.01.2020 09:30:00,25;SAP;1,5\n")
    with pytest.raises(CovzooError, match="known as the price"):
        read_trades(path)
    trades = read_trades(path, columns={"price": "Kurs", "asset": "Titel"})
    assert list(trades.iloc[0, :3]) == [TIMES[0], "SAP", 1.5]


def test_what_one_chunk_shows_holds_for_the_next(write, monkeypatch):
    monkeypatch.setattr(module, "_CHUNK", 1)
    trades = read_trades(
        write("time;asset;price\n31/01/2020 10:00;a;1,5\n03/02/2020 10:00;b;1.234\n")
    )
    assert trades["time"][1] == pd.Timestamp("2020-02-03 10:00")
    assert list(trades["price"]) == [1.5, 1234]
    assert list(trades["asset"]) == ["a", "b"]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("093000250000000", "150001000000000"),
        ("93000250000000", "150001000000000"),
        ("093000250000", "150001000000"),
        ("93000250", "150001000"),
    ],
)
def test_times_without_colons(write, first, second):
    text = f"date,time,price\n20200113,{first},1\n20200113,{second},2\n"
    assert list(read_trades(write(text))["time"]) == TIMES


def test_a_day_of_taq_has_its_date_in_its_name_and_loses_its_cancelled_trade(write):
    text = (
        "Time|Exchange|Symbol|Sale Condition|Trade Volume|Trade Price|Trade Correction Indicator\n"
        "093023026492269|N|AAA|@   |100|100.00|00\n"
        "100000000000000|N|AAA|@   |100|103.00|08\n"
        "155900000000000|N|AAA|@   |100|100.10|00\n"
        "END|20210301|3||||\n"
    )
    trades = read_trades(write(text, "EQY_US_ALL_TRADE_20210301"))
    assert trades["time"][0] == pd.Timestamp("2021-03-01 09:30:23.026492269")
    rcov = realized_covariance(trades, every="5min")
    assert rcov["removed_corrections"].item() == 1
    assert rcov.item() == pytest.approx(np.log(1.001) ** 2)
    with pytest.raises(CovzooError, match="a time without a date"):
        read_trades(write(text))


def test_a_suffix_makes_an_asset_of_its_own(write):
    rows = [("AAA", "", 100), ("AAA", "PRB", 25), ("BBB", "NA", 7), ("AAA", "", 100.1)]
    text = "DATE,TIME_M,SYM_ROOT,SYM_SUFFIX,PRICE\n" + "".join(
        f"2021-03-01,09:3{i}:00.5,{a},{b},{c}\n" for i, (a, b, c) in enumerate(rows)
    )
    assert list(read_trades(write(text))["asset"]) == ["AAA", "AAA.PRB", "BBB", "AAA"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,price\n2020-01-13T14:30:00Z,1\n", "UTC.*timezone="),
        ("time,price\n09:30:00,1\n", "a time without a date"),
        ("date,time,price\n2020-01-13,25:30:00,1\n", "'25:30:00', which is no time"),
        ("date,time,price\n2020-01-13,34275,1\n", "'34275', which is no time"),
        ("date,time,price\n2020-01-13,34200.5,1\n", "'34200.5', which is no date"),
        ("time,price\n2020-01-13 10:00,1\n0001-01-01 10:00,1\n", "line 3.*no date"),
        ("date,price\n2020-01-13,1\n2020-01-14,2\n", "without a time of day"),
        ("time,asset,price\n2020-01-13 10:00,,1\n", "line 2.*needs an asset"),
        ("time,id,price\n" + "2020-01-13 10:00,7,1\n2020-01-13 10:00,8,9\n" * 2, "of several"),
        ("2020-01-13 10:00,a,1\n", "no header"),
        ("time,Titel,price\n" + "2020-01-13 10:00,SAP,1\n2020-01-13 10:00,BMW,1\n" * 2, "'Titel'"),
    ],
)
def test_unclear_files_are_refused(write, text, message):
    with pytest.raises(CovzooError, match=message):
        read_trades(write(text))
