"""Daily terms on new and simulated days, against the hooks' own arithmetic."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr

import covzoo as cz
from covzoo.models.core.daily import DailyTerms
from covzoo.models.core.hooks import call_hook
from covzoo.models.core.record import Record
from covzoo.models.core.regressors import (
    as_regressors,
    following_days,
    rows_ahead,
    simulate_regressors,
    with_regressors,
)
from covzoo.models.core.spec import returns_dataset

RNG = np.random.default_rng(0)
DAYS = pd.bdate_range("2020-01-01", periods=160, name="time")
Y = pd.DataFrame(RNG.normal(0, 0.01, (160, 2)), DAYS, ["a", "b"])
X = pd.DataFrame(RNG.normal(0, 1, (160, 2)), DAYS, ["m", "v"])
DRAWS = [{"b": np.array([0.3, -0.2]) * k} for k in (1, 2, 3)]


def lag(returns):
    return returns.shift(time=1).fillna(0).to_numpy()


# Each is a function of (b, returns, x) that works on numbers and on tensors.
TERMS = {
    "constant": lambda b, returns, x: b[None],
    "lag": lambda b, returns, x: b * lag(returns),
    "week": lambda b, returns, x: b * lag(returns.rolling(time=5, min_periods=1).mean()),
    "falls": lambda b, returns, x: b * (lag(returns) < -0.02),
    "monday": lambda b, returns, x: b * (returns.time.dt.dayofweek.to_numpy() == 0)[:, None],
    "regression": lambda b, returns, x: (x.to_numpy() @ b)[:, None] + lag(returns),
    "fading": lambda b, returns, x: b * lag(returns.copy(data=returns.to_pandas().ewm(1).mean())),
    "trend": lambda b, returns, x: b * (np.arange(len(x))[:, None] / 100 + lag(returns) + lag(x)),
}


def located(model):
    return [model["term"]]


def terms_of(term, days=150):
    def graph(data):
        def hook(returns, x):
            return term(pm.Normal("b", dims="asset"), returns, x)

        with pm.Model(coords={dim: data.indexes[dim] for dim in ("time", "asset")}) as model:
            pm.Deterministic("term", pt.as_tensor(call_hook(hook, data)))
            assert model.coords["regressor"] == ("m", "v")
        return model

    posterior = xr.Dataset({"b": (("chain", "draw", "asset"), [[d["b"] for d in DRAWS]])})
    data = with_regressors(returns_dataset(Y[:days]), X)
    tree = xr.DataTree.from_dict({"posterior": posterior, "observed_data": data})
    return DailyTerms(Record(tree, graph), located)


def direct(term, b, y, x):
    data = with_regressors(returns_dataset(y), x)
    value = term(b, data["y"], data["x"])
    return np.broadcast_to(value, (len(y), value.shape[1]))


@pytest.mark.parametrize("name", TERMS)
def test_terms_follow_new_days_and_each_simulated_path(name):
    term, terms = TERMS[name], terms_of(TERMS[name])
    assert terms.varies == (name != "constant")
    assert terms.reads_returns == (name not in ("constant", "monday"))
    assert terms.reads_x == (name in ("regression", "trend"))
    whole = with_regressors(returns_dataset(Y), X)
    expected = direct(term, DRAWS[1]["b"], Y, X)
    np.testing.assert_allclose(terms.on(whole)(DRAWS[1])[0], expected)
    np.testing.assert_allclose(terms.on(whole, last=3)(DRAWS[1])[0], expected[-3:])

    owner, y = np.array([2, 0, 0, 1, 2, 0, 0]), RNG.normal(0, 0.03, (7, 4, 2))
    ahead, found = terms.ahead(DRAWS, owner, 4, np.random.default_rng(1)), []
    x = simulate_regressors(X[:150].to_numpy(), 7, 4, np.random.default_rng(1))
    for step in range(4):
        found.append(ahead.next()[0])
        ahead.feed(y[:, step])
    for path, draw in enumerate(owner):
        own_y, own_x = Y[:154].copy(), X[:154].copy()
        own_y.iloc[150:], own_x.iloc[150:] = y[path], x[path]
        expected = direct(term, DRAWS[draw]["b"], own_y, own_x)[150:]
        np.testing.assert_allclose(
            np.array(found)[:, path], expected, atol=1e-8 if name == "fading" else 1e-12
        )


@pytest.mark.parametrize(
    ("term", "words"),
    [
        (lambda b, returns, x: b * returns.to_numpy(), "same day's or later returns"),
        (lambda b, returns, x: b * (lag(returns) - returns.to_numpy().mean()), "sample mean"),
        (lambda b, returns, x: b * x.shift(time=-1).fillna(0).to_numpy(), "later days of x"),
        (lambda b, returns, x: b * np.linspace(0, 1, len(x))[:, None], "when days are added"),
        (lambda b, returns, x: b * X[:150].to_numpy(), "as x="),
    ],
)
def test_a_term_that_looks_ahead_has_only_its_fitted_days(term, words):
    terms = terms_of(term)
    assert terms.on(terms.record.data)(DRAWS[0])[0].shape == (150, 2)
    with pytest.raises(cz.CovzooError, match=words):
        terms.on(with_regressors(returns_dataset(Y), X))


def test_regressors_are_matched_by_date_and_never_filled():
    data = returns_dataset(Y[10:50])
    assert np.array_equal(with_regressors(data, X[::-1])["x"], X[10:50])
    with pytest.raises(cz.CovzooError, match="no row for 1 day, the first 2020-01-29"):
        with_regressors(data, X.drop(DAYS[20]))
    with pytest.raises(cz.CovzooError, match="'m' is missing on 2020-01-29"):
        with_regressors(data, X.drop(DAYS[20]).reindex(DAYS))
    with pytest.raises(cz.CovzooError, match="x has none"):
        with_regressors(data, X[10:50].to_numpy())
    undated = returns_dataset(Y[:40].reset_index(drop=True))
    assert np.array_equal(with_regressors(undated, X["m"][5:45] > 0)["x"][:, 0], X["m"][5:45] > 0)
    with pytest.raises(cz.CovzooError, match="by position"):
        with_regressors(undated, X)


def test_later_days_continue_the_calendar():
    assert following_days(DAYS[:100], 9).equals(DAYS[100:109])
    for frequency in ("D", "W-FRI", "ME", "MS"):
        days = pd.date_range("2020-01-01", periods=40, freq=frequency)
        assert following_days(days[:30], 10).equals(days[30:])
    holiday = as_regressors(X.drop(DAYS[101]))
    assert rows_ahead(holiday, DAYS[:100], 2).index.equals(DAYS[[100, 102]])
    with pytest.raises(cz.CovzooError, match="not one step after"):
        rows_ahead(as_regressors(X[130:]), DAYS[:100], 2)


def test_simulated_regressors_keep_their_persistence_and_correlation():
    shocks = RNG.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 4000)
    past = np.zeros_like(shocks)
    for day in range(1, len(past)):
        past[day] = [0.9, 0.0] * past[day - 1] + shocks[day]
    past[-1] = 5.0
    x = simulate_regressors(past, 8000, 2, RNG)
    np.testing.assert_allclose(x.mean(axis=0), [[4.5, 0], [4.05, 0]], atol=0.2)
    assert np.corrcoef(x[:, 0].T)[0, 1] == pytest.approx(0.8, abs=0.03)


def test_x_without_a_reader_and_a_reader_without_x_are_refused():
    class Regression(cz.UWAR):
        def mean_term(self, returns, x):
            return x.to_numpy() @ pm.Normal("beta", dims=("regressor", "asset"))

    assert Regression().build(Y, x=X)["beta"].eval(mode="FAST_COMPILE").shape == (2, 2)
    with pytest.raises(cz.CovzooError, match="takes x, and none was given"):
        Regression().fit(Y)
    with pytest.raises(cz.CovzooError, match="Nothing in UWAR reads x"):
        cz.UWAR().fit(Y, x=X)
    with pytest.raises(cz.CovzooError, match="No model reads x"):
        cz.backtest({"a": cz.UWAR()}, Y, x=X)
