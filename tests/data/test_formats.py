"""Workbooks and Parquet give what the same table gives as CSV, in every reader."""

import datetime
import gzip
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from covzoo.data.errors import CovzooError
from covzoo.data.read_rcov import read_rcov
from covzoo.data.read_returns import read_returns
from covzoo.data.read_trades import read_trades

pytestmark = pytest.mark.filterwarnings("error")

DAYS = pd.bdate_range("2020-01-06", periods=30, name="Date")
STEPS = np.random.default_rng(0).normal(0, 0.01, (30, 2))
PRICES = pd.DataFrame([1200, 1.234] * np.exp(STEPS.cumsum(0) - STEPS[0]), DAYS, ["Café", "7203"])
RETURNS = pd.DataFrame(STEPS, DAYS, PRICES.columns)[1:]
ROWS = [[day.date(), *row] for day, row in zip(DAYS, PRICES.to_numpy().tolist(), strict=True)]
HEADER = ["Date", "Café", 7203]
SAVE = {"xlsx": pd.DataFrame.to_excel, "parquet": pd.DataFrame.to_parquet}


def check(returns, expected=RETURNS):
    assert list(returns.columns) == list(expected.columns)
    assert list(returns.index) == list(expected.index)
    np.testing.assert_allclose(returns, expected, atol=1e-13)


@pytest.fixture
def book(tmp_path):
    def book(change=lambda workbook: None, **sheets):
        workbook = openpyxl.Workbook()
        workbook.remove(workbook.active)
        for name, rows in sheets.items():
            sheet = workbook.create_sheet(name)
            for row in rows:
                sheet.append(row)
        change(workbook)
        workbook.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return book


def german(x):
    return repr(x).replace(".", ",")


SHEETS = {
    "plain": [HEADER, *ROWS],
    "title and notes": [["Closes, in euros"], [], HEADER, *ROWS, [], ["Source: the exchange"]],
    "dated title": [["As of", datetime.date(2021, 3, 4)], HEADER, *ROWS],
    "indented": [["Closes"], [], *([None, None, *row] for row in [HEADER, *ROWS])],
    "note in the margin": [HEADER, ROWS[0], [*ROWS[1], None, "a split"], *ROWS[2:]],
    "total": [HEADER, *ROWS, ["Average", 1200.5, 1.25]],
    "newest first": [HEADER, *ROWS[::-1]],
    "wrapped header": [["Date", "Café\n", " 7203"], *ROWS],
    "times of day": [
        HEADER,
        *([datetime.datetime.combine(d, datetime.time(16)), *x] for d, *x in ROWS),
    ],
    "unformatted dates": [HEADER, *([d.toordinal() - 693_594, *x] for d, *x in ROWS)],
    "all text": [HEADER, *([f"{d:%d.%m.%Y}", *map(german, x)] for d, *x in ROWS)],
}


@pytest.mark.parametrize("form", SHEETS)
def test_every_sheet_gives_the_same_returns(book, form):
    check(read_returns(book(Closes=SHEETS[form])))


def test_formats_do_not_change_values(book):
    def formats(workbook):
        workbook.epoch = openpyxl.utils.datetime.CALENDAR_MAC_1904
        for day, *cells in workbook["a"].iter_rows(min_row=2):
            day.number_format = "mmm-yy"
            cells[0].number_format = cells[1].number_format = "0.0%"

    rows = [[day, *row] for day, row in zip(RETURNS.index, RETURNS.values.tolist(), strict=True)]
    rows[3][1], expected = "#N/A", RETURNS.copy()
    expected.iloc[3, 0] = np.nan
    check(read_returns(book(formats, a=[HEADER, *rows])), expected)


def test_numbers_among_text_with_decimal_commas_are_never_thousands(book):
    path = book(a=[HEADER, *([d, german(a), b] for d, a, b in ROWS)])
    with pytest.raises(CovzooError, match=r"row 2.*'7203'.*decimal="):
        read_returns(path)
    check(read_returns(path, decimal=","))


def test_the_only_sheet_with_a_table_is_read_and_several_are_asked(book):
    def hide(workbook):
        workbook["old"].sheet_state = "hidden"

    notes, other = [["Federal Reserve Economic Data"], ["Version", 2]], [HEADER, *ROWS[:9]]
    result = read_returns(book(hide, README=notes, Daily=SHEETS["plain"], old=other, empty=[]))
    check(result)
    assert result.attrs["read_as"].startswith("Read book.xlsx (sheet 'Daily') as prices")
    path = book(old=other, Daily=SHEETS["plain"])
    with pytest.raises(CovzooError, match=r"2 sheets.*'old', 'Daily' with sheet= \(--sheet\)"):
        read_returns(path)
    with pytest.raises(CovzooError, match=r"no sheet 1.*'old', 'Daily'"):
        read_returns(path, sheet=1)
    check(read_returns(path, sheet="daily"))


def test_dates_that_a_spreadsheet_swapped_are_refused(book):
    swapped = [
        [d.replace(month=d.day, day=d.month) if d.day < 13 else f"{d:%d/%m/%Y}", *x]
        for d, *x in ROWS
    ]
    with pytest.raises(CovzooError, match=r"row 7.*'13/01/2020'.*day and month swapped"):
        read_returns(book(a=[HEADER, *swapped]))


def test_a_wrong_cell_is_named_by_its_row_in_the_sheet(book):
    with pytest.raises(CovzooError, match="row 6: column 'Café' holds 'True'"):
        read_returns(book(a=[[], [], HEADER, *ROWS[:2], [ROWS[2][0], True, 1.2], *ROWS[3:]]))


def test_xls():
    """The file holds a title, a header and three rows of date cells and numbers."""
    result = read_returns(Path(__file__).with_name("prices.xls"))
    prices = pd.DataFrame({"Café": [1200.5, 1210, 1190.75], "B": [20.25, 20.5, 21]}, DAYS[:3])
    check(result, np.log(prices).diff()[1:])


def test_ods(tmp_path):
    def cell(x):
        kind = {str: "string", float: "float", datetime.date: "date"}[type(x)]
        value = {"string": "", "float": f'office:value="{x}"', "date": f'office:date-value="{x}"'}
        shown = x if kind == "string" else "###"
        return (
            f'<table:table-cell office:value-type="{kind}" {value[kind]}>'
            f"<text:p>{shown}</text:p></table:table-cell>"
        )

    rows = "".join(
        f"<table:table-row>{''.join(map(cell, row))}</table:table-row>"
        for row in [["Closes"], ["Date", *PRICES], *ROWS]
    )
    # As LibreOffice pads a sheet.
    rows += (
        '<table:table-row table:number-rows-repeated="1048000">'
        '<table:table-cell table:number-columns-repeated="1024"/></table:table-row>'
    )
    with zipfile.ZipFile(tmp_path / "a.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr(
            "content.xml",
            '<office:document-content><office:body><office:spreadsheet><table:table table:name="a">'
            f"{rows}</table:table></office:spreadsheet></office:body></office:document-content>",
        )
    check(read_returns(tmp_path / "a.ods"))


FRAMES = {
    "date index": PRICES,
    "unnamed index": PRICES.rename_axis(None),
    "date column": PRICES.reset_index(),
    "shuffled rows": PRICES.reset_index().sample(frac=1, random_state=0),
    "date objects": PRICES.set_axis(DAYS.date),
    "time zone": PRICES.tz_localize("Asia/Tokyo"),
    "periods": PRICES.to_period("D"),
    "whole numbers": PRICES.set_axis(DAYS.strftime("%Y%m%d").astype(int)).rename_axis(None),
    "nullable": PRICES.convert_dtypes(),
    "long": PRICES.rename_axis(columns="ticker").stack().to_frame("close"),
    "categories": PRICES.melt(ignore_index=False).astype({"variable": "category"}),
    "two levels": pd.concat({"Open": 2 * PRICES, "Close": PRICES}, axis=1),
    "sectors": pd.concat({"food": PRICES[["Café"]], "cars": PRICES[["7203"]]}, axis=1),
}


@pytest.mark.parametrize("form", FRAMES)
def test_every_parquet_file_gives_the_same_returns(tmp_path, form):
    FRAMES[form].to_parquet(tmp_path / "a.parquet", row_group_size=7)
    check(read_returns(tmp_path / "a.parquet"))


def test_parquet_keeps_every_bit_and_needs_no_pandas(tmp_path):
    small = STEPS[:, 1].astype(np.float32)
    pq.write_table(pa.table({"day": DAYS.date, "a": STEPS[:, 0], "b": small}), tmp_path / "a")
    np.testing.assert_array_equal(read_returns(tmp_path / "a"), np.c_[STEPS[:, 0], small])


@pytest.mark.parametrize("form", SAVE)
def test_formats_are_known_by_their_bytes_even_when_packed(tmp_path, write, form):
    SAVE[form](PRICES, tmp_path / f"a.{form}")
    data = (tmp_path / f"a.{form}").read_bytes()
    with zipfile.ZipFile(tmp_path / "two.zip", "w") as archive:
        archive.writestr(f"a.{form}", data)
        archive.writestr("b.csv", "x\n1\n")
    check(read_returns(write(data, "misnamed.csv")))
    check(read_returns(write(gzip.compress(data))))
    check(read_returns(tmp_path / "two.zip", sheet=f"a.{form}"))
    for cut in (data[:-20], data[:30] + data[200:]):
        with pytest.raises(CovzooError, match="damaged"):
            read_returns(write(cut))


@pytest.mark.parametrize("form", [*SAVE, "csv"])
@pytest.mark.parametrize("layout", ["stacked", "long", "two levels"])
def test_matrices_as_pandas_saves_them(tmp_path, form, layout):
    stacked = RETURNS.rolling(5).cov().dropna()
    frame = {
        "stacked": stacked,
        "long": stacked.stack().to_frame("cov"),
        "two levels": stacked.unstack(),
    }
    SAVE.get(form, pd.DataFrame.to_csv)(frame[layout], tmp_path / f"a.{form}")
    result = read_rcov(tmp_path / f"a.{form}", assets=list(PRICES))
    np.testing.assert_allclose(result, stacked.to_numpy().reshape(-1, 2, 2), rtol=1e-13)
    assert list(result.get_index("time")) == list(RETURNS.index[4:])


TIMES = pd.to_datetime(["2020-01-13 09:30:00.25", "2020-01-13 15:00:01.00"])
TRADES = pd.DataFrame({"time": TIMES, "asset": ["NA", "0700"], "price": [1.234, 2]})


@pytest.mark.parametrize(
    "times",
    [
        {"time": TIMES},
        {"date": TIMES.date, "time": TIMES.time},
        {"date": TIMES.normalize(), "time": TIMES - TIMES.normalize()},
    ],
)
def test_trades(tmp_path, book, times):
    frame = TRADES.assign(**times)
    frame.to_parquet(tmp_path / "a.parquet")
    for path in (tmp_path / "a.parquet", book(a=[list(frame), *frame.itertuples(index=False)])):
        assert read_trades(path)[list(TRADES)].to_dict("list") == TRADES.to_dict("list")
    (tmp_path / "~$book.xlsx").write_bytes(b"Excel's lock")
    assert len(read_trades(tmp_path)) == 4


def test_trades_in_parquet_keep_their_zone_and_utc_is_asked(tmp_path):
    local = TRADES.set_index("time").tz_localize("America/New_York")
    local.to_parquet(tmp_path / "local")
    local.tz_convert("UTC").to_parquet(tmp_path / "utc")
    assert list(read_trades(tmp_path / "local")["time"]) == list(TIMES)
    with pytest.raises(CovzooError, match=r"row 1.*timezone="):
        read_trades(tmp_path / "utc")
    assert list(read_trades(tmp_path / "utc", timezone="America/New_York")["time"]) == list(TIMES)
