"""A file past the limits is refused before any row is parsed."""

import bz2
import gzip
import zipfile

import openpyxl
import pandas as pd
import pytest

from covzoo.data.errors import CovzooError
from covzoo.data.read_rcov import read_rcov
from covzoo.data.read_returns import read_returns
from covzoo.data.read_trades import read_trades
from covzoo.data.tables import limits, read

READERS = [read_returns, read_rcov, read_trades]
DAYS = pd.bdate_range("2020-01-01", periods=50, name="date")
FRAME = pd.DataFrame({"a": range(-25, 25), "b": range(25, -25, -1)}, DAYS) / 7


@pytest.fixture
def unparsed(monkeypatch):
    monkeypatch.setattr(read, "read_rows", None)
    monkeypatch.setattr("covzoo.data.tables.parquet._text", None)


@pytest.mark.parametrize("reader", READERS)
def test_a_small_file_that_unpacks_to_gigabytes(write, unparsed, reader):
    rows = b"2020-01-01 10:00,1\n" * 60_000
    with pytest.raises(CovzooError, match="too large: it unpacks to over 200 times"):
        reader(write(gzip.compress(b"time,price\n") + gzip.compress(rows) * 4000))


def test_a_file_of_gigabytes(tmp_path, unparsed):
    with (tmp_path / "a.csv").open("wb") as sparse:
        sparse.truncate(limits.BYTES + 1)
    with pytest.raises(CovzooError, match="the limit is 2,000,000,000 bytes"):
        read_returns(tmp_path / "a.csv")


@pytest.mark.parametrize("name", ["a.csv", "a.csv.gz", "a.zip", "a.parquet", "a.xlsx"])
@pytest.mark.parametrize(
    ("limit", "size"), [("ROWS", 49), ("COLUMNS", 2), ("CELLS", 149), ("BYTES", 999)]
)
def test_each_limit_holds_in_each_format(tmp_path, monkeypatch, unparsed, name, limit, size):
    save = {"a.parquet": FRAME.to_parquet, "a.xlsx": FRAME.to_excel}.get(name, FRAME.to_csv)
    save(tmp_path / name)
    monkeypatch.setattr(limits, limit, size)
    with pytest.raises(CovzooError, match=f"too large: the limit is {size} {limit.lower()}"):
        read_returns(tmp_path / name)


@pytest.mark.parametrize("reader", READERS)
def test_a_line_without_end(write, monkeypatch, reader):
    with pytest.raises(CovzooError, match="200,000 columns"):
        reader(write("1," * 500_000))
    monkeypatch.setattr(limits, "LINE", 1000)
    with pytest.raises(CovzooError, match="1,000 characters in a line"):
        reader(write(bz2.compress(b"1" * 2000)))


def test_a_stray_cell_far_away_but_not_a_mere_format(tmp_path):
    FRAME.to_excel(tmp_path / "a.xlsx")
    book = openpyxl.load_workbook(tmp_path / "a.xlsx")
    book.active["XFD9000"].number_format = "0.0%"
    book.save(tmp_path / "a.xlsx")
    assert read_returns(tmp_path / "a.xlsx").shape == (50, 2)
    book.active["XFD9000"] = 1
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(CovzooError, match="reaches row 9,000 and column 16,384"):
        read_returns(tmp_path / "a.xlsx")


def test_a_workbook_that_unpacks_too_far(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "ALLOWANCE", 0)
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("[Content_Types].xml", " " * 10**6)
    with pytest.raises(CovzooError, match="bytes, unpacked"):
        read_returns(tmp_path / "a.xlsx")


def test_a_short_file_that_would_spread_into_a_large_array(write, monkeypatch):
    monkeypatch.setattr(limits, "CELLS", 1000)
    rows = [f"{day.date()},x{(i + k) % 50}" for i, day in enumerate(DAYS) for k in (0, 1)]
    with pytest.raises(CovzooError, match="1,000 cells"):
        read_returns(write("date,asset,value\n" + "".join(f"{row},1\n" for row in rows)))
    with pytest.raises(CovzooError, match="1,000 entries"):
        read_rcov(write("date,i,j,value\n" + "".join(f"{row},x0,1\n" for row in rows)))


@pytest.mark.parametrize("limit", ["TRADES", "TRADE_BYTES"])
def test_too_many_trades_for_memory_are_sent_to_the_command(write, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 1)
    with pytest.raises(CovzooError, match="Use `covzoo rcov`"):
        read_trades(write("time,price\n" + "2020-01-01 10:00,1\n" * 2))
