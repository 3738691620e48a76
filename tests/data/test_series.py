"""Long layouts, and look-alikes of the downloads that this field uses."""

import zipfile

import numpy as np
import pandas as pd
import pytest

from covzoo.data.errors import CovzooError, CovzooWarning
from covzoo.data.read_returns import read_returns

pytestmark = pytest.mark.filterwarnings("error")

# Summer time begins among these days. LOW is Lowe's ticker.
DAYS = pd.bdate_range("2020-03-02", periods=30, name="Date")
RNG = np.random.default_rng(0)
NAMES = pd.Index(["7203.T", "AAPL", "LOW"], name="Ticker")
FIELDS = {
    name: pd.DataFrame(50 * np.exp(RNG.normal(0, 0.01, (30, 3)).cumsum(0)), DAYS, NAMES)
    for name in ["Adj Close", "Close", "High", "Low", "Open"]
}
FIELDS["Volume"] = pd.DataFrame(RNG.integers(10**5, 10**6, (30, 3)), DAYS, NAMES)
for prices in FIELDS.values():
    prices["LOW"] = prices["LOW"].iloc[4:]
DOWNLOAD = pd.concat(FIELDS, axis=1, names=["Price"])
LONG = DOWNLOAD.stack("Ticker", future_stack=True).dropna().reset_index()
ADDED = pd.DataFrame({("Return", ""): 0.01, ("Remarks", ""): "checked"}, DAYS)


def check(returns, field="Adj Close", assets=NAMES, names=None):
    assert list(returns.columns) == list(names or assets)
    assert list(returns.index) == list(DAYS[1:])
    np.testing.assert_allclose(returns, np.log(FIELDS[field][assets]).diff()[1:], atol=1e-13)


def flat(pattern):
    return DOWNLOAD.set_axis([pattern.format(*pair) for pair in DOWNLOAD], axis=1)


FILES = {
    "by column": DOWNLOAD.to_csv(),
    "by ticker": DOWNLOAD.swaplevel(axis=1).sort_index(axis=1).to_csv(),
    "unnamed levels": DOWNLOAD.rename_axis(columns=[None, None]).to_csv(),
    "unnamed dates": DOWNLOAD.rename_axis(None).to_csv(),
    "dates reset": DOWNLOAD.reset_index().to_csv(index=False),
    "rows numbered": DOWNLOAD.reset_index().to_csv(),
    "in UTC": DOWNLOAD.tz_localize("UTC").to_csv(),
    "decimal commas": DOWNLOAD.to_csv(sep=";", decimal=","),
    "day counts": DOWNLOAD.set_axis((DAYS - pd.Timestamp("1899-12-30")).days).to_csv(),
    "columns added": DOWNLOAD.join(ADDED).to_csv(),
    "title": "Downloaded 2021-03-04\n" + DOWNLOAD.to_csv(),
    "one field": DOWNLOAD[["Adj Close"]].to_csv(),
    "one level": DOWNLOAD["Adj Close"].to_csv(),
    **{p: flat(p).to_csv() for p in ["{}_{}", "{1}.{0}", "{1} {0}", "({!r}, {!r})"]},
    "long": LONG.to_csv(index=False),
    "long, three columns": LONG[["Date", "Ticker", "Adj Close"]].to_csv(index=False),
    "long, by ticker": LONG.sort_values("Ticker", kind="stable").to_csv(),
    "long, ticker first": LONG.set_index(["Ticker", "Date"]).to_csv(),
    "long, no header": LONG[["Date", "Ticker", "Adj Close"]].to_csv(index=False, header=False),
    "long, other names": LONG[["Date", "Ticker", "Adj Close"]].to_csv(
        index=False, header=["Datum", "Titel", "Kurs"], sep=";", decimal=","
    ),
    "long, more text": LONG.assign(Currency="USD", Name=LONG["Ticker"] + " Inc").to_csv(
        index=False
    ),
    "long, own closing times": LONG.assign(
        Date=LONG["Date"] + pd.to_timedelta(LONG["Ticker"].str.len(), "h")
    ).to_csv(index=False),
    "long, files joined": "".join(x.to_csv(index=False) for _, x in LONG.groupby("Ticker")),
    "melted": DOWNLOAD.melt(ignore_index=False).to_csv(),
    "fields stacked": DOWNLOAD.stack("Price", future_stack=True).to_csv(),
}


@pytest.mark.parametrize("form", FILES)
def test_every_layout_gives_the_adjusted_close(write, form):
    path = write(FILES[form])
    check(read_returns(path))
    check(read_returns(path, columns=["LOW", "AAPL"]), assets=["LOW", "AAPL"])


@pytest.mark.parametrize("by_ticker", [False, True])
def test_a_download_with_merged_cells(tmp_path, by_ticker):
    frame = DOWNLOAD.swaplevel(axis=1).sort_index(axis=1) if by_ticker else DOWNLOAD
    frame.to_excel(tmp_path / "a.xlsx")
    check(read_returns(tmp_path / "a.xlsx"))


@pytest.mark.parametrize("form", ["by column", "by ticker", "long", "melted"])
def test_the_field_is_said_and_can_be_chosen(write, form):
    path = write(FILES[form])
    assert "'Adj Close'" in read_returns(path).attrs["read_as"]
    check(read_returns(path, field="close"), "Close")
    with pytest.raises(CovzooError, match=r"no field 'Last'.*'Adj Close', 'Close'.*--field"):
        read_returns(path, field="Last")
    with pytest.raises(CovzooError, match=r"no series 'Close'.*'AAPL'.*field="):
        read_returns(path, columns=["Close"])


def test_a_failed_ticker_does_not_hide_the_close(write):
    frame = DOWNLOAD.drop(columns="Adj Close")
    for field in FIELDS:
        frame[field, "GONE"] = np.nan
    result = read_returns(write(frame.to_csv()))
    assert result.pop("GONE").isna().all()
    check(result, "Close")


def test_one_ticker(write):
    one = DOWNLOAD.xs("AAPL", axis=1, level="Ticker", drop_level=False)
    check(read_returns(write(one.to_csv())), assets=["AAPL"])
    check(read_returns(write(one[["Close"]].to_csv())), "Close", ["AAPL"])
    check(read_returns(write(LONG[LONG["Ticker"] == "AAPL"].to_csv())), assets=["AAPL"])


@pytest.mark.parametrize("zone", ["America/New_York", "Asia/Tokyo", "Europe/London"])
def test_a_tickers_history_is_named_after_its_file(write, zone):
    history = DOWNLOAD.xs("AAPL", axis=1, level="Ticker").drop(columns="Adj Close")
    history = history.assign(**{"Dividends": 0.0, "Stock Splits": 0.0}).tz_localize(zone)
    path = write(history.to_csv(), "BRK.B.csv")
    check(read_returns(path), "Close", ["AAPL"], ["BRK.B"])
    check(read_returns(path, columns=["Open"]), "Open", ["AAPL"], ["Open"])


@pytest.mark.parametrize("names", [["OPEN", "LOW", "NAV"], ["Open", "Low", "High"]])
def test_tickers_that_are_also_fields_stay_series(write, names):
    path = write(FIELDS["Close"].set_axis(names, axis=1).to_csv())
    check(read_returns(path), "Close", NAMES, names)


def test_series_side_by_side_are_joined_by_their_own_dates(write):
    text = "Date,A,Date.1,B\n2020-01-13,10,20200113,20\n2020-01-14,11,20200114,21\n"
    np.testing.assert_allclose(read_returns(write(text)), np.log([[1.1, 1.05]]))
    longer = write(text + ",,20200115,22\n")
    np.testing.assert_allclose(
        read_returns(longer, columns=["B", "A"]), np.log([[1.05, 1.1], [22 / 21, np.nan]])
    )


def test_one_name_spelled_in_two_ways(write):
    text = LONG.to_csv(index=False).replace("LOW", "Nestl\u00e9")
    mixed = write(text.replace("\u00e9", "e\u0301", 3))
    check(read_returns(mixed), names=["7203.T", "AAPL", "Nestl\u00e9"])
    with pytest.warns(CovzooWarning, match="'aapl' and 'AAPL' were read as two assets"):
        read_returns(write(text.replace("AAPL", "aapl", 1)))


def test_a_repeated_date_of_one_asset_is_asked(write):
    path = write(pd.concat([LONG, LONG[1:2].assign(**{"Adj Close": 9.0})]).to_csv(index=False))
    with pytest.raises(CovzooError, match=r"2020-03-02 is repeated, on lines 3 and 88.*repeated="):
        read_returns(path)
    check(read_returns(path, repeated="first"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LONG.replace({"Ticker": {"LOW": ""}}).to_csv(index=False), "line 12.*needs the name"),
        (LONG[["Date", "Ticker", "Open", "High"]].to_csv(), "which of its numbers.*field="),
        (LONG[["Date", "Ticker", "Volume"]].to_csv(), "which of its numbers"),
        (FIELDS["Close"].assign(Year=2020).to_csv(), "'Year' is neither"),
        (FIELDS["Close"].T.to_csv(), "column"),
        (
            FIELDS["Close"].assign(LOW=lambda x: x["LOW"][::2]).to_csv(),
            "'LOW' never have prices in two rows running.*skip_days",
        ),
    ],
    ids=range(6),
)
def test_unclear_files_are_refused(write, text, message):
    with pytest.raises(CovzooError, match=message):
        read_returns(write(text))


@pytest.mark.parametrize(("label", "gap"), [("DATE", "."), ("observation_date", "")])
@pytest.mark.parametrize("names", [["AAPL"], ["7203.T", "AAPL"]])
def test_fred(write, label, gap, names):
    prices = FIELDS["Close"][names].copy()
    prices.iloc[[0, 7]] = np.nan
    path = write(prices.rename_axis(label).to_csv(na_rep=gap))
    np.testing.assert_allclose(read_returns(path), np.log(prices).diff()[1:])
    result = read_returns(path, skip_days=True)
    np.testing.assert_allclose(result, np.log(prices.dropna()).diff()[1:])
    assert "without 2 days with gaps" in result.attrs["read_as"]


INDUSTRIES = """\
This file was created by CMPT_IND_RETS using the 202412 CRSP database.
It contains value- and equal-weighted returns for 3 industry portfolios.

The portfolios are constructed at the end of June, and held for a year.

Missing data are indicated by -99.99 or -999.


  Average Value Weighted Returns -- Monthly
,Food ,Soda ,Hi 30
192611,   6.35, -99.99,   7.29
192612,  -0.51, -99.99,  -4.09
192701,  -0.79,   1.50,   -999


  Average Equal Weighted Returns -- Monthly
,Food ,Soda ,Hi 30
192611,   4.00, -99.99,  -1.00
192612,   5.00, -99.99,   2.00
192701,  -6.00,   2.50,   3.00


  Average Value Weighted Returns -- Annual
,Food ,Soda ,Hi 30
  1927,  40.00,   9.00, -12.00
  1928,  30.00,  -8.00,  11.00

  Number of Firms in Portfolios
,Food ,Soda ,Hi 30
192611,     40,      0,      3
192612,     40,      0,      3

Copyright 2024 Kenneth R. French
"""
FACTORS = """\
This file was created by CMPT_ME_BEME_RETS using the 202412 CRSP database.
The 1-month TBill return is from Ibbotson and Associates, Inc.

,Mkt-RF,SMB,RF
{},    2.96,   -2.56,    0.22
{},   -2.64,   -1.17,    0.25
{}
Copyright 2024 Eugene F. Fama and Kenneth R. French
"""
ANNUAL = (
    "\n Annual Factors:\nJanuary-December \n,Mkt-RF,SMB,RF\n  1927,   29.47,   -2.04,    3.12\n"
)


def test_frenchs_stacked_tables_in_their_zip(tmp_path):
    path = tmp_path / "3_Industry_Portfolios_CSV.zip"
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("3_Industry_Portfolios.CSV", INDUSTRIES.replace("\n", "\r\n"))
    with pytest.warns(CovzooWarning, match=r"4 tables, and the first was read.*--table.*2 'Ave"):
        first = read_returns(path)
    nan = np.nan
    np.testing.assert_array_equal(
        first, [[6.35, nan, 7.29], [-0.51, nan, -4.09], [-0.79, 1.5, nan]]
    )
    assert list(first.columns) == ["Food", "Soda", "Hi 30"]
    assert first.attrs["read_as"] == (
        "Read 3_Industry_Portfolios_CSV.zip (table 1 'Average Value Weighted Returns -- Monthly'; "
        "-999 as a gap; -99.99 as a gap) as returns in percent (1.5 stays 1.5): 3 series, 3 months "
        "from 1926-11-01 to 1927-01-01, 3 values missing."
    )
    for table in (2, "2", "equal weighted"):
        np.testing.assert_array_equal(read_returns(path, table=table)["Soda"], [nan, nan, 2.5])
    np.testing.assert_array_equal(read_returns(path, table="annual")["Food"], [40, 30])
    for table, problem in [("monthly", "several tables"), (5, "no table"), (0, "no table")]:
        with pytest.raises(CovzooError, match=problem):
            read_returns(path, table=table)


def test_frenchs_factors(write):
    daily = read_returns(write(FACTORS.format(19260701, 19260702, "")))
    with pytest.warns(CovzooWarning, match="2 'Annual Factors: January-December'"):
        monthly = read_returns(write(FACTORS.format(192607, 192608, ANNUAL)))
    for result, last in [(daily, "1926-07-02"), (monthly, "1926-08-01")]:
        np.testing.assert_array_equal(result, [[2.96, -2.56, 0.22], [-2.64, -1.17, 0.25]])
        assert result.index[-1] == pd.Timestamp(last)


def spaced(*header_lines, second="   1.50 -99.99   0.25"):
    rows = ["192607  -0.12   2.00  11.30", f"192608{second}", "192609   3.00  -4.25  -1.75"]
    table = "\n".join([*header_lines, *rows])
    return (
        "This file was created by CMPT_ME_RETS using the 202410 CRSP database.\n"
        "Missing data are indicated by -99.99 or -999.\n\n"
        f"  Value Weighted\n{table}\n\n  Equal Weighted\n{table.replace('-0.12', '-0.50')}\n"
    )


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("date RF Mkt-RF SMB", ["RF", "Mkt-RF", "SMB"]),
        ("       Agric  Food   Soda", ["Agric", "Food", "Soda"]),
        ("         <= 0  Lo 30 Med 40", ["<= 0", "Lo 30", "Med 40"]),
    ],
)
def test_frenchs_text_files(write, header, names):
    found = read_returns(write(spaced(header)), table="equal")
    np.testing.assert_array_equal(found, [[-0.5, 2, 11.3], [1.5, np.nan, 0.25], [3, -4.25, -1.75]])
    assert list(found) == names and found.index[-1] == pd.Timestamp("1926-09-01")
    with pytest.raises(CovzooError, match="line 7: 3 cells"):
        read_returns(write(spaced(header, second="   1.50-100.00   0.25")), table=1)


def test_frenchs_names_over_two_lines_point_to_the_csv(write):
    with pytest.raises(CovzooError, match=r"line 6.*library's CSV"):
        read_returns(write(spaced("            Small       Big", "          Low   High    Low")))


def test_dates_across_the_columns_are_named(write):
    with pytest.raises(CovzooError, match="dates across the columns"):
        read_returns(write(FIELDS["Close"].T.to_csv()))


def test_other_stacked_tables_are_asked_unless_one_continues_the_other(write):
    close, high = FIELDS["Close"], FIELDS["High"]
    path = write(f"Closes\n{close.to_csv()}\nHighs\n{high.to_csv()}")
    with pytest.raises(CovzooError, match=r"line 35.*2 tables.*1 'Closes', 2 'Highs'"):
        read_returns(path)
    check(read_returns(path, table="highs"), "High")
    check(
        read_returns(write(f"Page one\n{close[:9].to_csv()}Page two\n{close[9:].to_csv()}")),
        "Close",
    )


def test_codes_for_a_gap_that_no_preamble_declares(write):
    returns = pd.DataFrame(np.random.default_rng(1).normal(size=(30, 2)), DAYS, ["a", "b"])
    returns.iloc[3, 0] = -99.99
    path = write(returns.to_csv())
    with pytest.warns(CovzooWarning, match=r"-99\.99 was read as a code for a gap.*--missing"):
        assert np.isnan(read_returns(path).iloc[3, 0])
    assert np.isnan(read_returns(path, missing=-99.99).iloc[3, 0])
    assert read_returns(path, missing=[]).iloc[3, 0] == -99.99
    basis_points = (100 * returns).clip(lower=-300).replace(-300, -99.99)
    assert read_returns(write(basis_points.to_csv())).iloc[3, 0] == -99.99
