"""One asset's open, high, low and close, under any names or none."""

import numpy as np
import pandas as pd
import pytest

from covzoo.data.errors import CovzooError
from covzoo.data.read_returns import read_returns

pytestmark = pytest.mark.filterwarnings("error")


def simulate(days, seed=0, level=100):
    rng = np.random.default_rng(seed)
    path = level * np.exp(rng.normal(0, 0.003, days * 12).cumsum()).reshape(days, 12)[:, 2:]
    bars = {"o": path[:, 0], "h": path.max(1), "l": path.min(1), "c": path[:, -1]}
    bars["v"] = rng.integers(1000, 9000, days)
    bars["a"] = bars["c"] * np.where(np.arange(days) < days / 2, 0.97, 1)
    bars["w"] = path.mean(1)
    bars["p"] = np.r_[level, bars["c"][:-1]]
    bars["r"] = 100 * (bars["c"] / bars["p"] - 1)
    return pd.DataFrame(bars, pd.bdate_range("2021-03-01", periods=days))


def check(result, prices, name="data"):
    assert list(result) == [name]
    np.testing.assert_allclose(result[name], np.diff(np.log(prices)), atol=1e-12)


def foreign(bars):
    return bars.set_axis([f"列{j}" for j in range(bars.shape[1])], axis=1)


TINY = {
    "Polish": "Data,Otwarcie,Najwyzszy,Najnizszy,Zamkniecie,Wolumen\n"
    "2021-03-01,99,101,98,100,5000\n2021-03-02,100,103,99,102,5500\n"
    "2021-03-03,102,104,100,101,5200\n",
    "Chinese": "日期,开盘,收盘,最高,最低,成交量,涨跌幅\n2021-03-01,99,100,101,98,5000,1.01\n"
    "2021-03-02,100,102,103,99,5500,2.00\n2021-03-03,102,101,104,100,5200,-0.98\n",
    "Portuguese": "Data;Último;Abertura;Máxima;Mínima;Vol.;Var%\n"
    "03.03.2021;101,00;102,00;104,00;100,00;5,20M;-0,98%\n"
    "02.03.2021;102,00;100,00;103,00;99,00;5,50M;2,00%\n"
    "01.03.2021;100,00;99,00;101,00;98,00;5,00M;1,01%\n",
    "MetaTrader": "2021.03.01,00:00,99,101,98,100,5000\n2021.03.02,00:00,100,103,99,102,5500\n"
    "2021.03.03,00:00,102,104,100,101,5200\n",
    "hours": "2021.03.01,09:00,99,101,98,100,5000\n2021.03.01,10:00,100,103,99,102,5500\n"
    "2021.03.01,11:00,102,104,100,101,5200\n",
    "Unix time": "1614556800000,99,101,98,100,50.5,1614643199999\n"
    "1614643200000,100,103,99,102,55.1,1614729599999\n"
    "1614729600000,102,104,100,101,52.7,1614815999999\n",
    "Korean": "날짜,종가,시가,고가,저가,거래량\n2021- 03- 17,101,102,104,100,5.2K\n"
    "2021- 03- 16,102,100,103,99,5.5K\n2021- 03- 15,100,99,101,98,5.0K\n",
    "no dates": "99,101,98,100\n100,103,99,102\n102,104,100,101\n",
    "letters": "t,O,H,L,C\n1,99,101,98,100\n2,100,103,99,102\n3,102,104,100,101\n",
}


@pytest.mark.parametrize("form", TINY)
def test_three_bars(write, form):
    check(read_returns(write(TINY[form])), [100, 102, 101])


@pytest.mark.parametrize("order", ["ohlc", "olhcv", "ochlvr", "cohlvr", "cvohl", "hloc", "pohlcwv"])
@pytest.mark.parametrize(("header", "dates"), [(True, True), (False, True), (False, False)])
def test_any_order_with_or_without_a_header_or_dates(write, order, header, dates):
    bars = simulate(60)
    text = foreign(bars[list(order)]).to_csv(header=header, index=dates)
    check(read_returns(write(text)), bars["c"])


def test_an_adjusted_close_is_preferred_and_another_column_can_be_named(write):
    bars = simulate(60)
    path = write(foreign(bars[list("ohlcav")])[::-1].to_csv())
    check(read_returns(path), bars["a"])
    check(read_returns(path, field="列0"), bars["o"])
    assert "'列4' as the bars' close" in read_returns(path).attrs["read_as"]


def test_faults_and_gaps_do_not_hide_the_bars(write):
    bars = simulate(60)
    bars.iloc[5, 1], bars.iloc[9] = 90, np.nan
    check(read_returns(write(foreign(bars[list("ohlcv")]).to_csv())), bars["c"])


def test_a_bad_close_is_named_and_not_replaced_by_another_column(write):
    bars = simulate(60)[list("pohlcwv")].astype(object)
    bars.iloc[7, 4] = "closed"
    with pytest.raises(CovzooError, match="line 9: column '列4' holds 'closed'"):
        read_returns(write(foreign(bars).to_csv()))


@pytest.mark.parametrize("days", [3, 60])
@pytest.mark.parametrize("interleaved", [False, True])
def test_bid_and_ask_give_their_midpoint(write, days, interleaved):
    bid = simulate(days)[list("ohlc")]
    ask = bid + np.random.default_rng(1).uniform(0.02, 0.04, bid.shape)
    both = pd.concat([bid, ask], axis=1)
    both = both.iloc[:, [0, 4, 1, 5, 2, 6, 3, 7]] if interleaved else both
    closes = pd.DataFrame({"Bid": bid["c"], "Ask": ask["c"]})
    fields = ["Open", "High", "Low", "Close"]
    sides = {"Bid": bid.set_axis(fields, axis=1), "Ask": ask.set_axis(fields, axis=1)}
    for frame in (foreign(both), closes, pd.concat(sides, axis=1)):
        result = read_returns(write(frame.to_csv()))
        check(result, (bid["c"] + ask["c"]) / 2)
        assert "midpoint" in result.attrs["read_as"]


def test_bars_in_a_long_table(write):
    a, b = (simulate(30, seed)[list("ohlcv")] for seed in (1, 2))
    long = pd.concat([foreign(a).assign(代码="A"), foreign(b).assign(代码="B")])
    result = read_returns(write(long.to_csv()))
    check(result[["A"]], a["c"], "A")
    check(result[["B"]], b["c"], "B")


def test_doubts_are_asked(write):
    a, b = simulate(60)[list("ohlc")], simulate(60, 1, 20)[list("ohlc")]
    with pytest.raises(CovzooError, match=r"several assets.*columns="):
        read_returns(write(foreign(pd.concat([a, b], axis=1)).to_csv()))
    with pytest.raises(CovzooError, match="oldest row first"):
        read_returns(write(a[::-1].to_csv(index=False, header=False)))


@pytest.mark.parametrize("levels", [[100] * 4, [20, 40, 10, 30], [100, 104, 96, 100, 50]])
def test_assets_are_not_taken_for_bars(write, levels):
    rng = np.random.default_rng(0)
    for _ in range(15):
        steps = rng.normal(0, 0.01, (30, len(levels))) + rng.normal(0, 0.01, (30, 1))
        prices = pd.DataFrame(levels * np.exp(steps.cumsum(0)), simulate(30).index)
        assert read_returns(write(foreign(prices).to_csv())).shape == (29, len(levels))
