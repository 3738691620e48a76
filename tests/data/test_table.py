"""The spellings of a table, which all readers share. They are read here through read_returns."""

import bz2
import contextlib
import gzip
import io
import lzma
import re
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from covzoo.data.errors import CovzooError, CovzooWarning
from covzoo.data.read_rcov import read_rcov
from covzoo.data.read_returns import read_returns
from covzoo.data.read_trades import read_trades
from covzoo.data.tables import rows
from covzoo.data.tables.read import read_chunks
from covzoo.data.tables.table import Dialect, joined

DAYS = pd.to_datetime(["2020-01-09", "2020-01-10", "2020-01-13"])
HEADER = "Date,Café,B\n"
ROWS = "2020-01-09,1200.5,20.25\n2020-01-10,1210,20.5\n2020-01-13,1190.75,21\n"
PLAIN = HEADER + ROWS
GERMAN = "Datum;Café;B\n09.01.2020;1.200,5;20,25\n10.01.2020;1.210;20,5\n13.01.2020;1.190,75;21\n"


def zipped(**files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, text in files.items():
            archive.writestr(name + ".csv", text)
    return buffer.getvalue()


def dated(spelling):
    return re.sub(r"2020-01-\d\d", lambda m: spelling(pd.Timestamp(m[0])), PLAIN)


def check(returns, names=("Café", "B")):
    assert list(returns.columns) == list(names)
    assert list(returns.index) == list(DAYS[1:])
    prices = [[1200.5, 20.25], [1210, 20.5], [1190.75, 21]]
    np.testing.assert_allclose(returns, np.diff(np.log(prices), axis=0), rtol=1e-12)


FILES = {
    "plain": PLAIN,
    **{codec: PLAIN.encode(codec) for codec in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"]},
    **{module.__name__: module.compress(PLAIN.encode()) for module in [gzip, bz2, lzma]},
    "zip": zipped(prices=PLAIN),
    **{f"delimiter {d!r}": PLAIN.replace(",", d) for d in ["\t", ";", "|", "   ", " , "]},
    **{f"newline {n!r}": PLAIN.replace("\n", n) for n in ["\r\n", "\r", "\n\n", ",\n", "\n,,\n"]},
    "german": GERMAN,
    "declared delimiter": "sep=;\n" + GERMAN,
    "quoted": re.sub(r"[^,\n]+", r'"\g<0>"', PLAIN),
    "thousands": PLAIN.replace("1200.5", '"$1,200.50"').replace("1210", "1'210"),
    "title": "Closing prices, in euros\nRetrieved,2021-03-04\nRows,3\n\n" + PLAIN,
    "dated title": "2021-03-04,,\n" + PLAIN,
    "padded title": "Closing prices,,\n" + PLAIN,
    "units": HEADER + ",EUR,EUR\n" + ROWS,
    "comments": "# made on 2021-03-04, by us, here\n" + PLAIN + "# 1,2,3\n",
    "commented header": "# " + PLAIN,
    "notes": PLAIN + "\nSource: the exchange, 2020\nNote: closing, adjusted, prices\n",
    "total": PLAIN + "Average,1200.4,20.6\n",
    "joined": PLAIN.replace("2020-01-13", "\ufeff" + HEADER + "2020-01-13"),
    "newest first": HEADER + "".join(reversed(ROWS.splitlines(keepends=True))),
    "no last newline": PLAIN.strip(),
    "unnamed dates": ",Café,B\n" + ROWS,
    "row names": "Café,B\n" + ROWS,
    "row numbers": "," + HEADER + "".join(f"{i},{x}\n" for i, x in enumerate(ROWS.split())),
    "dates last": re.sub(r"(?m)^([^,]*),(.*)$", r"\2,\1", PLAIN),
    "spreadsheet days": dated(lambda day: str((day - pd.Timestamp("1899-12-30")).days)),
    "unix time": dated(lambda day: str(day.value // 10**6)),
}
DATES = [
    *("%Y/%m/%d", "%Y%m%d", "%Y.%m.%d", "%d/%m/%Y", "%m/%d/%Y", "%m/%d/%y", "%d-%m-%Y"),
    *("%d-%b-%y", "%d%b%Y", "%d %B %Y", '"%a, %b %d, %Y"', "%m/%d/%Y 4:00 PM"),
    *("%Y-%m-%d 16:00:00", "%Y%m%d 160000", "%Y-%m-%dT00:00:00Z", "%Y-%m-%d 00:00:00+09:00"),
]


@pytest.mark.parametrize("form", FILES)
def test_every_form_gives_the_same_returns(write, form):
    check(read_returns(write(FILES[form])))


@pytest.mark.parametrize("spelling", DATES)
def test_every_spelling_of_dates(write, spelling):
    check(read_returns(write(dated(lambda day: day.strftime(spelling)))))


def test_names_that_look_like_numbers_or_gaps_stay_names(write):
    check(read_returns(write("Date,0700,NA\n" + ROWS)), ["0700", "NA"])
    check(read_returns(write(ROWS)), ["y1", "y2"])


def test_a_code_page_is_guessed_aloud_or_given(write):
    with pytest.warns(CovzooWarning, match="Windows-1252.*encoding="):
        check(read_returns(write(PLAIN.encode("cp1252"))))
    russian = PLAIN.replace("Café", "Газ").encode("cp1251")
    check(read_returns(write(russian), encoding="cp1251"), ["Газ", "B"])


@pytest.mark.parametrize("word", ["", "NA", "N/A", "#N/A", "nan", "null", ".", "-", "#DIV/0!"])
def test_words_for_a_gap(write, word):
    returns = read_returns(write(f"a,b\n{word},0.1\n-0.2,0.3\n"))
    np.testing.assert_array_equal(returns, [[np.nan, 0.1], [-0.2, 0.3]])


@pytest.mark.parametrize("cell", ["-1.5e-2", "\u22120.015", "(0.015)", "0.015-", "-1.5%", "-.015"])
def test_spellings_of_a_negative_number(write, cell):
    assert read_returns(write(f"date,a\n2020-01-01,{cell}\n")).iloc[0, 0] == pytest.approx(-0.015)


def test_day_or_month_first_is_asked(write):
    path = write("date,a\n01/02/2020,0.1\n01/03/2020,-0.1\n")
    with pytest.raises(CovzooError, match=r"line 2.*'01/02/2020'.*dayfirst=True"):
        read_returns(path)
    assert read_returns(path, dayfirst=True).index[0].month == 2
    assert read_returns(path, dayfirst=False).index[0].month == 1


def test_a_mark_that_may_be_for_thousands_is_asked(write):
    path = write("date;a\n2020-01-01;998\n2020-01-02;1.002\n")
    with pytest.raises(CovzooError, match=r"line 3.*'1\.002'.*decimal="):
        read_returns(path)
    assert read_returns(path, decimal=",").iloc[0, 0] == pytest.approx(np.log(1002 / 998))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN.replace("20.5", "about 20"), "line 3: column 'B' holds 'about 20', which is text"),
        (PLAIN.replace("20.5", "inf"), "line 3: column 'B' holds 'inf', which is infinite"),
        (PLAIN.replace("20.5", '"20,5"'), "line 3.*'.' is the decimal mark"),
        (PLAIN.replace("1210", "1,210"), "line 3: 4 cells, where the table has 3"),
        (PLAIN.replace("1200.5", "1,200.5"), "line 2: 4 cells, where the table has 3"),
        (PLAIN[:-6], "line 4: 2 cells.*cut off"),
        (PLAIN.replace("1210", '"1210'), "line 3: a quote is opened"),
        (PLAIN.replace("2020-01-10", "2020-02-30"), "line 3.*no date"),
        (PLAIN.replace("2020-01-10", ""), "line 3.*no date"),
        (PLAIN.replace("2020-01-09", "today"), "line 2.*no date"),
        (ROWS.replace("2020-01-09", "today"), "line 1.*no date"),
        (PLAIN.replace("2020-01-", "20-01-"), "year may come first or last"),
        ("d,a\n13/01/2020,1\n01/14/2020,2\n", "line 3.*no date with the day first"),
        (PLAIN.replace("Café", "B"), "'B' is used 2 times"),
        (PLAIN.replace("Café", ""), "column 2 has no name"),
        (PLAIN + "Date,B,Café\n2020-01-14,21,1200\n", "line 5: a second header"),
        (HEADER, "no rows"),
        ("", "is empty"),
        (gzip.compress(PLAIN.encode())[:-12], "cut off or damaged"),
        (zipped(a=PLAIN)[:-30], "cut off or damaged"),
        (zipped(a=PLAIN, b=PLAIN), "holds 2 files"),
        (b"PAR1\0\0", "Parquet"),
        ("<!DOCTYPE html><p>404</p>", "a web page"),
        (b"BZh9" + bytes(40), "cut off or damaged"),
        (bytes(range(256)), "not text"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_wrong_file_is_named_with_its_line(write, content, message):
    with pytest.raises(CovzooError, match=message):
        read_returns(write(content))


SAMPLES = {
    read_returns: PLAIN,
    read_rcov: "date,i,j,value\n2020-01-09,a,a,2.5\n2020-01-09,a,b,1\n2020-01-09,b,b,3\n",
    read_trades: "time,asset,price\n2020-01-09 10:00:00,a,2.5\n2020-01-09 10:00:01,b,3\n",
}
EDITS = st.tuples(st.integers(0, 90), st.integers(0, 25), st.text(',;"\n 019.-/:#aZ\t', max_size=3))


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.sampled_from(list(SAMPLES)), st.lists(EDITS, max_size=3))
def test_damaged_files_are_read_or_refused_but_never_crash(tmp_path_factory, reader, edits):
    text = SAMPLES[reader]
    for at, cut, new in edits:
        text = text[:at] + new + text[at + cut :]
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_bytes(text.encode())
    with contextlib.suppress(CovzooError), warnings.catch_warnings():
        warnings.simplefilter("ignore", CovzooWarning)
        assert len(reader(path))


@settings(derandomize=True, deadline=None, max_examples=150)
@given(st.lists(EDITS, max_size=2), st.integers(1, 3))
def test_the_fast_path_in_any_pieces_reads_what_the_slow_path_does(tmp_path_factory, edits, size):
    text = ROWS * 2
    for at, cut, new in edits:
        text = text[:at] + new + text[at + cut % 3 :]
    path = tmp_path_factory.getbasetemp() / "pieces.csv"
    path.write_bytes((HEADER + text).encode())

    def read(size):
        try:
            table = joined(read_chunks(path, Dialect(), None, size, None))
        except CovzooError as error:
            return str(error)
        return table.lines.tolist(), [column.to_pylist() for column in table.columns]

    fast = read(size)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rows, "_plain", lambda *_: None)
        assert fast == read(100)
