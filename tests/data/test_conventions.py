"""Counters, rows of names, dates and codes, as data vendors and statistics programs write them."""

import numpy as np
import pandas as pd
import pytest

from covzoo.data.errors import CovzooError, CovzooWarning
from covzoo.data.read_returns import read_returns

pytestmark = pytest.mark.filterwarnings("error")

RETURNS = np.log([1.02, 101 / 102])
DAYS = pd.bdate_range("2021-03-15", periods=3)


def table(top, row):
    """Three days at 100, 102 and 101 (a) and at half of that (b)."""
    return top + "".join(
        row.format(d=day, i=i + 1, a=price, b=price / 2, unix=day.value // 10**9, n=44270 + i)
        + "\n"
        for i, (day, price) in enumerate(zip(DAYS, [100, 102, 101], strict=True))
    )


def check(result, *names):
    assert list(result) == list(names)
    np.testing.assert_allclose(result, np.tile(RETURNS[:, None], len(names)))


@pytest.mark.parametrize(
    ("top", "row"),
    [
        ("unix,date,AAA", "{unix},{d:%F},{a}"),
        ("date,AAA,stamp", "{d:%F},{a},{unix}000"),
        ("date,serial,AAA", "{d:%F},{n},{a}"),
        ("date,key,AAA", "{d:%F},{d:%Y%m%d},{a}"),
        ("date,AAA,updated", "{d:%F},{a},{d:%F} 18:00"),
        ("Datum,Uhrzeit,AAA", "{d:%F},17:3{i},{a}"),
        ("date,time,AAA", "{d:%F},173000,{a}"),
        ("Nr,date,AAA", "50{i},{d:%F},{a}"),
        ("date,lfd,AAA", "{d:%F},{i},{a}"),
        ("id,date,AAA", "{i}7,{d:%F},{a}"),
        ("date,doy,AAA", "{d:%F},{d:%j},{a}"),
        ("Tag,AAA", "{n}.75,{a}"),
        ("Tag,AAA", "{i},{a}"),
        ("Zeitpunkt,AAA", "{unix},{a}"),
        ("Tag,AAA", "{n},{a}"),
    ],
)
def test_counters_and_second_clocks_are_not_assets(write, top, row):
    check(read_returns(write(table(top + "\n", row))), "AAA")


TERMINAL = ["AAA US Equity", "BBB US Equity"]
FIELD = "TOT_RETURN_INDEX_GROSS_DVDS"


@pytest.mark.parametrize(
    ("top", "row", "names"),
    [
        (
            "Name,ALPHA PLC,BETA AG\nCode,123456(RI),D:BBB(RI)\nCURRENCY,£,E\n",
            "{d:%d/%m/%Y},{a},{b}",
            ["ALPHA PLC", "BETA AG"],
        ),
        ("Name,ALPHA,BETA\nCode,123456,905112\n", "{d:%F},{a},{b}", ["ALPHA", "BETA"]),
        ("Firma,Alpha,Beta\nWährung,EUR,CHF\n", "{d:%F},{a},{b}", ["Alpha", "Beta"]),
        (",AAA,BBB\n,Alpha Inc,Beta Inc\nUnit:,x,y\n", "{d:%F},{a},{b}", ["AAA", "BBB"]),
        ("Name,Euro,Yen\nDate,EUR,JPY\n", "{d:%F},{a},{b}", ["EUR", "JPY"]),
        ("Date,Mar 21,Jun 21\n", "{d:%F},{a},{b}", ["Mar 21", "Jun 21"]),
        (f",AAA US Equity,BBB US Equity\nDates,{FIELD},{FIELD}\n", "{d:%F},{a},{b}", TERMINAL),
        (",AAA US Equity,BBB US Equity\nDates,FUND_NAV,FUND_NAV\n", "{d:%F},{a},{b}", TERMINAL),
        (",AAA US Equity\nDates,FUND_NAV\n", "{d:%F},{a}", TERMINAL[:1]),
        ("AAA US Equity,\nDate,PX_LAST\n", "{d:%F},{a}", TERMINAL[:1]),
        (
            "Start Date,3/15/2021\nEnd Date,3/17/2021\n\n,AAA US Equity,BBB US Equity\n"
            ",Last Price,Last Price\nDates,PX_LAST,PX_LAST\n",
            "{d:%m/%d/%Y},{a},{b}",
            TERMINAL,
        ),
        (
            "Security,AAA US Equity,\nPeriod,D,\nCurrency,USD,\n,,\nDate,PX_LAST,PX_VOLUME\n",
            "{d:%m/%d/%Y},{a},5000",
            TERMINAL[:1],
        ),
        (
            "AAA US Equity,,,BBB US Equity,\nDate,PX_LAST,,Date,PX_LAST\n",
            "{d:%m/%d/%Y},{a},,{d:%m/%d/%Y},{b}",
            TERMINAL,
        ),
        (
            "My shares\nAlpha,,,,Beta\nDate,Open,Close,,Date,Open,Close\n",
            "{d:%F},7,{a},,{d:%F},8,{b}",
            ["Alpha", "Beta"],
        ),
        ("Alpha,,Beta,\n", "{d:%F},{a},{d:%F},{b}", ["Alpha", "Beta"]),
        ("Date,A,Date,B\n", "{n},{a},{n},{b}", ["A", "B"]),
        ("Source,Yahoo\nDate,Open,Close\n", "{d:%F},7,{a}", ["data"]),
    ],
)
def test_names_come_from_the_row_that_names_the_series(write, top, row, names):
    check(read_returns(write(table(top, row))), *names)


def test_side_by_side_tables_of_different_lengths(write):
    days = pd.bdate_range("2021-03-01", periods=40)
    prices = pd.DataFrame(
        np.exp(np.random.default_rng(0).normal(0, 0.01, (40, 2))).cumprod(0), days
    )
    prices.iloc[:30, 0] = np.nan
    blocks = pd.concat([prices[j].dropna().reset_index().astype(str) for j in prices], axis=1)
    text = "A,,B,\nDate,PX_LAST,Date,PX_LAST\n" + blocks.to_csv(index=False, header=False)
    np.testing.assert_allclose(read_returns(write(text)), np.log(prices).diff()[1:], atol=1e-12)


def test_flags_and_empty_weekends_as_a_central_bank_writes_them(write):
    result = read_returns(
        write(
            '"";XX.D.ALM.EUR;XX.D.ALM.EUR_FLAGS\n"";Kurs der Mark;\nEinheit;ALM;\n'
            "Dezimalstellen;2;\nStand vom;09.03.2021 16:01:15 Uhr;\n2021-03-04;100,00;\n"
            "2021-03-05;102,00;\n2021-03-06;.;Kein Wert vorhanden\n"
            "2021-03-07;.;Kein Wert vorhanden\n2021-03-08;101,00;\n"
        )
    )
    check(result, "XX.D.ALM.EUR")
    assert result.index[-1] == pd.Timestamp("2021-03-08")


@pytest.mark.parametrize("spelling", ["%d-%b-%y", "%m/%d/%y"])
@pytest.mark.parametrize(("first", "last"), [(1968, 1969), (1926, 2020), (1999, 2001)])
def test_years_of_two_digits_run_on(write, spelling, first, last):
    days = pd.date_range(str(first), f"{last}-12-31", freq="QE")
    frame = pd.DataFrame({"a": np.random.default_rng(0).normal(0, 0.01, len(days))}, days)
    assert list(read_returns(write(frame.to_csv(date_format=spelling))).index) == list(days)


@pytest.mark.parametrize("spelling", ["%b %y", "%b-%y", "%y-%b", "%m/%Y", "%YM%m"])
def test_months(write, spelling):
    prices = pd.DataFrame({"Price": [100, 102, 101]}, pd.date_range("2021", periods=3, freq="MS"))
    result = read_returns(write(prices[::-1].to_csv(date_format=spelling, index_label="Date")))
    check(result, "Price")
    assert list(result.index) == list(prices.index[1:])


def test_days_without_a_year_are_not_months(write):
    with pytest.raises(CovzooError, match="a day without its year"):
        read_returns(write(table("Date,A\n", "{d:%b %d},{a}")))


@pytest.mark.parametrize("zero", [3653, 0, 25569, 719529, 719163])
def test_weekends_show_where_a_count_of_days_starts(write, zero):
    days = pd.bdate_range("2012-03-01", periods=30)
    counts = pd.Index((days - pd.Timestamp(0)).days + zero, name="date")
    frame = pd.DataFrame({"a": np.random.default_rng(0).normal(0, 0.01, 30)}, counts)
    assert list(read_returns(write(frame.to_csv())).index) == list(days)


@pytest.mark.parametrize(
    ("text", "name", "other"),
    [
        ("date,AAA\n22340,100\n22341,102\n22342,101\n", "AAA", "1961-02-28 in a spreadsheet"),
        ("738216,100\n738217,102\n738218,101\n", "y1", "2022-03-02 in Python"),
    ],
)
def test_a_count_of_days_with_two_readings_names_both(write, text, name, other):
    with pytest.warns(CovzooWarning, match=f"read as 2021-03-01 .*{other}"):
        result = read_returns(write(text))
    check(result, name)
    assert result.index[-1] == pd.Timestamp("2021-03-03")


@pytest.mark.parametrize("code", ["-44", "-55.0", "-66.0", "-77", "-88.0", "-99", "B", "C"])
def test_crsps_codes_for_a_missing_return(write, code):
    rows = f"1,20210301,{code},9.5\n1,20210302,-0.01,9.4\n2,20210301,0.02,7\n2,20210302,0.03,7.2\n"
    path = write("PERMNO,date,RET,PRC\n" + rows)
    with pytest.raises(CovzooError, match=r"which of its numbers.*'RET', 'PRC'.*field="):
        read_returns(path)
    np.testing.assert_array_equal(read_returns(path, field="RET"), [[np.nan, 0.02], [-0.01, 0.03]])


def test_a_loss_of_66_percent_is_no_code(write):
    text = "date,RET\n2021-03-01,-66\n2021-03-02,-3.5\n2021-03-03,2\n"
    assert list(read_returns(write(text))["RET"]) == [-66, -3.5, 2]


def test_crsps_prices_have_signs_zeros_and_factors(write):
    rows = "7,20210301,200,2\n7,20210302,-204,2\n7,20210303,101,1\n7,20210304,0,1\n"
    result = read_returns(write("PERMNO,date,PRC,CFACPR\n" + rows))
    check(result[:2], "7")
    assert np.isnan(result.iloc[2, 0])


def test_crsps_signs_under_other_names(write):
    steps = np.random.default_rng(0).normal(0, 0.01, (40, 2))
    prices = pd.DataFrame(30 * np.exp(steps.cumsum(0)), pd.bdate_range("2021", periods=40))
    prices.iloc[[5, 6, 20], 1] *= -1
    with pytest.warns(CovzooWarning, match="midpoint"):
        result = read_returns(write(prices.add_prefix("p").to_csv()))
    np.testing.assert_allclose(result, steps[1:], atol=1e-12)


def test_a_ticker_that_passes_to_another_company(write):
    text = (
        "PERMNO,date,TICKER,PRC\n11111,2021-03-01,AAA,100\n11111,2021-03-02,AAA,102\n"
        "22222,2021-03-03,AAA,20\n22222,2021-03-04,AAA,21\n"
    )
    other = "".join(f"33333,2021-03-0{i + 1},BBB,{x}\n" for i, x in enumerate([50, 51, 50, 52]))
    ratios = [[1.02, np.nan, 1.02], [np.nan, np.nan, 50 / 51], [np.nan, 1.05, 1.04]]
    result = read_returns(write(text + other))
    assert list(result) == ["11111", "22222", "33333"]
    np.testing.assert_allclose(result, np.log(ratios))
    np.testing.assert_allclose(read_returns(write(text)), np.log(ratios)[:, :2])
    assert list(read_returns(write(text.replace("22222", "11111").replace("AAA,2", "ZZZ,10")))) == [
        "11111"
    ]
    assert list(read_returns(write((text + other).replace("AAA,2", "ZZZ,2")))) == [
        "AAA",
        "ZZZ",
        "BBB",
    ]
