"""Cleaning, and the estimators of realized covariance."""

import numpy as np
import pandas as pd
import pytest

from covzoo.data.cleaning import RULES
from covzoo.data.errors import CovzooError, CovzooWarning
from covzoo.data.rcov import as_rcov
from covzoo.data.read_trades import read_trades
from covzoo.data.realized import realized_covariance

SD = np.array([0.01, 0.02, 0.015])
TRUTH = np.array([[1, 0.6, -0.3], [0.6, 1, 0], [-0.3, 0, 1]]) * np.outer(SD, SD)


def simulate(days, trades=(900, 500, 300), noise=5e-4):
    """Brownian prices with daily covariance TRUTH, each seen with noise at its own random times."""
    rng = np.random.default_rng(0)
    frames = []
    for day in pd.bdate_range("2020-01-01", periods=days):
        asset = rng.permutation(np.repeat(np.arange(3), trades))
        at = np.sort(rng.random(len(asset)))
        steps = rng.multivariate_normal(np.zeros(3), TRUTH, len(at))
        path = np.cumsum(steps * np.sqrt(np.diff(at, prepend=0))[:, None], axis=0)
        log = path[np.arange(len(at)), asset] + rng.normal(0, noise, len(at))
        time = day + pd.to_timedelta(np.round((34_200 + 23_400 * at) * 1e9).astype(np.int64))
        frames.append(pd.DataFrame({"time": time, "asset": asset, "price": 50 * np.exp(log)}))
    frame = pd.concat(frames, ignore_index=True)
    return frame.assign(asset=pd.Categorical.from_codes(frame["asset"], ["a", "b", "c"]))


def plain_kernel(trades, bandwidth, jitter):
    """Section 2.1 of Jin and Maheu (2009), line by line."""
    series = [
        (g["time"].to_numpy(), np.log(g["price"].to_numpy()))
        for _, g in trades.groupby("asset", observed=True)
    ]
    refresh = [max(time[0] for time, _ in series)]
    while all(time[-1] > refresh[-1] for time, _ in series):
        refresh.append(max(time[time > refresh[-1]][0] for time, _ in series))
    prices = np.array([[log[time <= tau][-1] for time, log in series] for tau in refresh])
    prices = np.vstack([prices[:jitter].mean(0), prices[jitter:-jitter], prices[-jitter:].mean(0)])
    x = np.diff(prices, axis=0)
    total = x.T @ x
    for s in range(1, min(bandwidth + 1, len(x))):
        u = s / (bandwidth + 1)
        gamma = x[s:].T @ x[:-s]
        total += (1 - 6 * u**2 + 6 * u**3 if u <= 0.5 else 2 * (1 - u) ** 3) * (gamma + gamma.T)
    return total


@pytest.mark.parametrize(("bandwidth", "jitter"), [(0, 1), (1, 1), (7, 2), (40, 5), (1000, 2)])
def test_the_kernel_equals_its_plain_twin(bandwidth, jitter):
    trades = simulate(1)
    result = realized_covariance(trades, bandwidth=bandwidth, jitter=jitter)
    np.testing.assert_allclose(result[0], plain_kernel(trades, bandwidth, jitter), rtol=1e-9)


def test_the_kernel_recovers_the_covariance_where_the_plain_sum_does_not():
    trades = simulate(100, trades=(6000, 4000, 3000))
    scale = np.outer(SD, SD)
    # A day's error has a standard deviation of about 0.15 on this scale, so the mean's has 0.015.
    error = (realized_covariance(trades).mean("time").values - TRUTH) / scale
    assert np.abs(error).max() < 0.05
    plain = (realized_covariance(trades, every="5s").mean("time").values - TRUTH) / scale
    assert plain[0, 0] > 1, "noise inflates variances"
    assert plain[0, 1] < -0.2, "asynchronous trading shrinks covariances"


def test_the_bandwidth_follows_the_known_noise():
    noise = 2e-3
    result = realized_covariance(simulate(20, trades=(4000,) * 3, noise=noise))
    # The estimate of the noise also takes in half of a two-minute return's variance, and that
    # of the day's variance takes in the noise of 20.5 sparse returns.
    ratio = (noise**2 + SD**2 / 390) / (SD**2 + 41 * noise**2)
    expected = np.mean(3.5134 * ratio**0.4) * result["n_returns"].mean() ** 0.6
    assert float(result["bandwidth"].mean()) == pytest.approx(float(expected), rel=0.1)


def test_a_grid_takes_the_last_price_at_each_point():
    trades = simulate(1)
    prices = np.log(trades.pivot(index="time", columns="asset", values="price")).ffill().bfill()
    grid = pd.date_range("2020-01-01 09:30", "2020-01-01 16:00", freq="5min")
    x = prices.reindex(grid, method="ffill").fillna(prices.iloc[0]).diff().dropna().to_numpy()
    result = realized_covariance(trades, every="5min")
    np.testing.assert_allclose(result[0], x.T @ x)
    np.testing.assert_allclose(result["returns"][0], prices.iloc[-1] - prices.iloc[0])
    assert result["n_returns"][0] == 78


def test_the_order_of_rows_and_the_unit_of_prices_do_not_matter():
    trades = simulate(3)
    other = trades.sample(frac=1, random_state=0).assign(price=trades["price"] * 100)
    np.testing.assert_allclose(realized_covariance(other), realized_covariance(trades), rtol=1e-8)


DIRTY = pd.DataFrame(
    [
        ("09:29:59", 90, "", 0),
        ("09:30:00", 100, "@", 0),
        ("10:00:00", 0, "", 0),
        ("10:30:00", 99, "", 8),
        ("11:00:00", 98, "F I", 0),
        ("11:30:00", 101, "F", 0),
        ("12:00:00", 120, None, 0),
        ("12:30:00", 102, "E", 0),
        ("13:00:00", 103, "", 0),
        ("13:00:00", 106, "", 0),
        ("13:00:00", 102, "", 0),
        ("16:00:00", 110, "", 0),
    ],
    columns=["time", "price", "condition", "correction"],
).assign(time=lambda f: pd.to_datetime("2020-01-02 " + f["time"]), asset="a")


@pytest.mark.parametrize(
    ("options", "prices", "removed"),
    [
        ({}, [100, 101, 102, 103, 110], [1, 1, 1, 1, 1, 2]),
        ({"hours": None}, [90, 100, 101, 102, 103, 110], [0, 1, 1, 1, 1, 2]),
        ({"hours": ("9:30", "15:00")}, [100, 101, 102, 103], [2, 1, 1, 1, 1, 2]),
        ({"corrections": False}, [100, 99, 101, 102, 103, 110], [1, 1, 0, 1, 1, 2]),
        ({"conditions": "@EFI"}, [100, 98, 101, 102, 103, 110], [1, 1, 1, 0, 1, 2]),
        ({"conditions": None}, [100, 98, 101, 102, 103, 110], [1, 1, 1, 0, 1, 2]),
        ({"conditions": ["", "@", "E"]}, [100, 102, 103, 110], [1, 1, 1, 2, 1, 2]),
        ({"bounce": None}, [100, 101, 120, 102, 103, 110], [1, 1, 1, 1, 0, 2]),
        ({"bounce": 0.2}, [100, 101, 120, 102, 103, 110], [1, 1, 1, 1, 0, 2]),
        ({"ties": "last"}, [100, 101, 102, 102, 110], [1, 1, 1, 1, 1, 2]),
    ],
)
def test_each_rule_is_an_option_with_a_count(options, prices, removed):
    result = realized_covariance(DIRTY, bandwidth=0, jitter=1, **options)
    assert result.item() == pytest.approx(np.sum(np.diff(np.log(prices)) ** 2))
    assert result["returns"].item() == pytest.approx(np.log(prices[-1] / prices[0]))
    assert [result[f"removed_{rule}"].item() for rule in RULES] == removed
    assert result["kept"].item() == len(prices)


def test_an_asset_without_trades_is_named_with_ways_out():
    trades = simulate(3)
    whole = realized_covariance(trades)
    trades = trades[(trades["asset"] != "b") | (trades["time"].dt.day != 2)]
    with pytest.raises(CovzooError, match=r"'b' has no trades on 2020-01-02.*skip_days.*assets="):
        realized_covariance(trades)
    with pytest.warns(CovzooWarning, match="Left out 1 day: '2020-01-02'"):
        assert realized_covariance(trades, skip_days=True).equals(whole[[0, 2]])
    assert list(realized_covariance(trades, assets=["c", "a"])["asset"].values) == ["c", "a"]


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda t: t.assign(condition="Z"), {}, "'a' has no trades left.*conditions="),
        (lambda t: t.assign(price=t.price.mask(t.asset == "b", 5)), {}, "'b' does not move"),
        (lambda t: t[(t.asset != "c") | ~t.duplicated("asset")], {}, r"'c' has the fewest.*\(1\)"),
        (lambda t: t.assign(price=t.price.shift()), {"zero_prices": False}, "not above zero"),
        (lambda t: t.assign(price=np.inf), {}, "infinite"),
        (lambda t: t.assign(time="noon"), {}, "to_datetime"),
        (lambda t: t.head(0), {}, "no trades"),
        (lambda t: t.drop(columns="price"), {}, "columns 'time', 'asset' and 'price'"),
        (lambda t: t, {"assets": ["z"]}, "no trades in 'z'"),
        (lambda t: t, {"bandwidth": 2.5}, "bandwidth must"),
        (lambda t: t, {"jitter": 0}, "jitter must"),
        (lambda t: t, {"every": 5}, "every must"),
        (lambda t: t, {"every": "month"}, "for daily returns"),
        (lambda t: t, {"every": "5min", "bandwidth": 3}, "no bandwidth"),
        (lambda t: t, {"hours": ("16:00", "09:30")}, "hours must"),
        (lambda t: t, {"bounce": 5}, "bounce must"),
    ],
)
def test_bad_input_is_named(spoil, options, message):
    with pytest.raises(CovzooError, match=message):
        realized_covariance(spoil(simulate(1)), **options)


def test_another_markets_hours_are_noticed():
    trades = simulate(1)
    with pytest.warns(CovzooWarning, match="outside 09:30 to 16:00"):
        realized_covariance(trades.assign(time=trades["time"] + pd.Timedelta("2h")))


@pytest.fixture
def daily():
    values = np.random.default_rng(0).normal(0, 0.01, (43, 3))
    return pd.DataFrame(values, pd.bdate_range("2020-01-02", periods=43), ["a", "b", "c"])


def test_a_short_week_joins_the_next(daily):
    with pytest.warns(CovzooWarning, match="Joined 2 weeks.*2020-01-03"):
        result = realized_covariance(daily, every="week")
    assert list(result["n_returns"]) == [7, 5, 5, 5, 5, 5, 5, 6]
    week = daily.loc["2020-01-13":"2020-01-17"]
    np.testing.assert_allclose(result.sel(time="2020-01-17"), week.T @ week)
    np.testing.assert_allclose(result["returns"].sel(time="2020-01-17"), week.sum())
    np.testing.assert_allclose(result.sum("time"), daily.T @ daily)


def test_a_gap_in_daily_returns_is_named_or_skipped(daily):
    daily = daily[:-1].copy()
    daily.iloc[1, 1] = np.nan
    with pytest.raises(CovzooError, match="'b' has no return on 2020-01-03"):
        realized_covariance(daily, every="month")
    with pytest.warns(CovzooWarning, match="Left out 1 day"):
        result = realized_covariance(daily, every="month", skip_days=True)
    assert list(result["n_returns"]) == [21, 20]


@pytest.mark.parametrize(("name", "shape"), [("three-assets", (1, 3, 3)), ("raw-taq", (2, 1, 1))])
def test_real_trades(shared, name, shape):
    trades = read_trades(shared / f"trades-{name}.csv.gz")
    result = realized_covariance(trades)
    assert as_rcov(result, fresh=True).shape == shape
    counts = ["kept", *(f"removed_{rule}" for rule in RULES)]
    assert sum(result[count].sum() for count in counts) == len(trades)
    # The 78 five-minute returns estimate the same thing, with a standard error of 16 % or more.
    np.testing.assert_allclose(result, realized_covariance(trades, every="5min"), rtol=0.5)
