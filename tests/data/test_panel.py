"""A folder, a list or a zip of files, joined by date."""

import shutil

import numpy as np
import pandas as pd
import pytest

from covzoo.cli import main
from covzoo.commands import flags
from covzoo.data.errors import CovzooError, CovzooWarning
from covzoo.data.read_rcov import read_rcov
from covzoo.data.read_returns import read_returns

DAYS = pd.bdate_range("2021-03-01", periods=45, name="Date")
STEPS = np.random.default_rng(0).normal(0, 0.01, (45, 3))
PRICES = pd.DataFrame(50 * np.exp(STEPS.cumsum(0)), DAYS, ["AAA", "BRK.B", "CCC"])
PRICES.iloc[:5, 0] = PRICES.iloc[20, 1] = PRICES.iloc[40:, 2] = np.nan

FORMS = {
    "bars": lambda x: pd.DataFrame({"Open": 7, "Close": x, "Volume": 9}).to_csv(),
    "close": lambda x: x.rename("Close")[::-1].to_csv(),
    "a shared heading": lambda x: x.rename("Kurs").to_csv(sep=";", decimal=","),
    "its own heading": lambda x: x.to_csv(),
    "no header": lambda x: x.to_csv(header=False),
    "a ticker": lambda x: pd.DataFrame({"Ticker": x.name, "Close": x}).to_csv(),
    "own zones": lambda x: x.tz_localize("Asia/Tokyo" if x.name == "AAA" else "EST").to_csv(),
}


def check(result, names=tuple(PRICES)):
    assert list(result) == list(names) and list(result.index) == list(DAYS[1:])
    np.testing.assert_allclose(result, np.log(PRICES[list(names)]).diff()[1:], atol=1e-12)


def download(folder, form="bars", ending="csv"):
    folder.mkdir()
    for name in PRICES:
        (folder / f"{name}.{ending}").write_text(FORMS[form](PRICES[name].dropna()))
    (folder / "README.txt").write_text("Downloaded in 2021.")
    (folder / "._AAA.csv").write_bytes(b"\0\5\26\7")
    return folder


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_a_folder_a_list_and_a_zip_give_the_wide_table(tmp_path, form):
    folder = download(tmp_path / "prices", form, "txt" if form == "a ticker" else "csv")
    check(read_returns(folder))
    check(read_returns(sorted(folder.glob("[A-C]*"), reverse=True)), PRICES.columns[::-1])
    packed = shutil.make_archive(tmp_path / "all", "zip", tmp_path, "prices")
    check(read_returns(packed, columns=["CCC", "BRK.B"]), ["CCC", "BRK.B"])
    assert read_returns(packed).attrs["read_as"].startswith("Read all.zip (3 files")


def test_a_series_goes_on_in_the_next_file(tmp_path):
    PRICES[:30].to_csv(tmp_path / "early.csv")
    PRICES[30:].to_parquet(tmp_path / "late.parquet")
    check(read_returns(tmp_path))
    (2 * PRICES[29:30]).to_csv(tmp_path / "more.csv")
    with pytest.raises(CovzooError, match=r"'AAA' on 2021-04-09 is in both early.csv and more.csv"):
        read_returns(tmp_path)
    check(read_returns(tmp_path, repeated="first"))


def test_the_file_at_fault_is_named(tmp_path):
    with pytest.raises(CovzooError, match="a folder with no CSV"):
        read_returns(tmp_path)
    folder = download(tmp_path / "prices")
    (folder / "GONE.csv").write_text("Date,Open,Close\n")
    with pytest.warns(CovzooWarning, match="left out 'GONE.csv'"):
        check(read_returns(folder))
    for text, message in [
        ("Close\n10\n11\n", "GONE.csv has no dates"),
        (
            "Date,Close\n2021-03-01,10\n2021-03-02,0\n2021-03-03,10\n",
            "GONE.csv, line 3.*above zero",
        ),
    ]:
        (folder / "GONE.csv").write_text(text)
        with pytest.raises(CovzooError, match=message):
            read_returns(folder, "prices")
        check(read_returns(folder, columns=list(PRICES)))


def test_hours_in_two_zones_meet_in_utc(tmp_path):
    hours = pd.date_range("2021-03-01", periods=45, freq="h", tz="UTC")
    for name, zone in [("AAA", "America/New_York"), ("CCC", "Europe/Berlin")]:
        PRICES[name].set_axis(hours.tz_convert(zone)).to_csv(tmp_path / f"{name}.csv")
    result = read_returns(tmp_path)
    assert list(result.index) == list(hours[1:].tz_localize(None))
    check(result.set_axis(DAYS[1:]), ["AAA", "CCC"])


def test_the_commands_take_them(tmp_path, monkeypatch):
    taken = []
    monkeypatch.setattr(flags, "fit_and_write", lambda _, data, *__, **___: taken.append(data))
    folder = download(tmp_path / "prices")
    files = [str(file) for file in sorted(folder.glob("[A-C]*"))]
    assert main(["fit", str(folder)]) == main(["fit", *files]) == 0
    check(taken[0])
    check(taken[1])
    out = tmp_path / "out"
    assert main(["rcov", *files, "--every", "month", "--skip-days", "--out", str(out)]) == 0
    assert read_rcov(out / "rcov.csv").shape == (2, 3, 3)
