"""The tables, verdict, report and command of a backtest."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import covzoo as cz
from covzoo.cli import main
from support.backtests import RETURNS, quick_backtest

DAYS, ODD = 60, "<b>$jumpy$"
Y = RETURNS.to_numpy()


@pytest.fixture(scope="module")
def result():
    return quick_backtest({ODD: cz.EWMA(0.5), "calm": cz.EWMA(0.97)}, days=DAYS, horizons=[1, 3])


@pytest.mark.parametrize("summed", [False, True])
def test_scores_follow_their_definitions(result, summed):
    own = result.forecasts.sel(model="calm", horizon=3)
    H = own["summed_covariance" if summed else "covariance"].to_numpy()
    spans = [Y[t - 2 * summed : t + 1] for t in range(len(Y) - DAYS, len(Y))]
    S = np.array([y.T @ y for y in spans])
    qlike = np.log(np.linalg.det(H)) + np.trace(np.linalg.solve(H, S), axis1=1, axis2=2)
    expected = [own.log_predictive.sum(), np.abs(H - S).mean(), np.sqrt(((H - S) ** 2).mean())]
    found = result.scores(summed=summed).loc["calm", 3][["log_predictive", "mad", "rmse", "qlike"]]
    np.testing.assert_allclose(found, [*expected, qlike.mean()])


def test_the_table_and_the_bayes_factors_agree(result):
    table, factors = result.table(), result.bayes_factors()
    assert list(table.index) == ["calm", ODD] and table["rank"].tolist() == [0, 1]
    np.testing.assert_allclose(factors.iloc[-1][table.index], table["log_bayes_factor"])
    assert result.bayes_factors(ODD)["calm"].iloc[-1] == pytest.approx(-factors[ODD].iloc[-1])
    assert table.loc[ODD, "log_bayes_factor"] < 0 < result.tests().loc[ODD, "dm"]


def test_risk_counts_losses_beyond_the_forecast(result):
    own, loss = result.forecasts.sel(model=ODD, horizon=1, level=0.05), -Y[-DAYS:].mean(axis=1)
    row = ("equal weights", 0.05, ODD)
    assert result.risk().loc[row, "hits"] == (loss > own.value_at_risk[:, 0]).sum() > 0
    sd = np.sqrt(own.covariance.mean(["asset", "asset2"])).mean().item()
    assert result.risk("normal").loc[row, "value_at_risk"] == pytest.approx(1.64485 * sd, rel=1e-4)
    assert result.risk(horizon=3)["kupiec_p"].isna().all()


def test_portfolios_by_hand(result):
    inverse = np.linalg.inv(result.forecasts.covariance.sel(model="calm", horizon=3).to_numpy())
    weights = inverse.sum(axis=2) / inverse.sum(axis=(1, 2))[:, None]
    earned = pd.Series((weights * Y[-DAYS:]).sum(axis=1))
    turnover = np.abs(weights[1:] - weights[:-1]).sum() / (DAYS - 1)
    table = result.portfolios()
    expected = [earned.std(), earned.mean(), earned.mean() / earned.std(), turnover]
    np.testing.assert_allclose(table.loc["calm", 3], expected)
    assert table.loc["equal weights", 1]["volatility"] == pytest.approx(
        RETURNS[-DAYS:].mean(axis=1).std()
    )
    assert len(result.portfolios("target-return", target=0.001, expected={"A": 0.002})) == 6


@pytest.mark.parametrize(("edge", "words"), [(2.0, "beyond noise"), (0.02, "within noise")])
def test_the_verdict_tells_a_gap_from_noise(result, edge, words):
    forecasts = result.forecasts.copy(deep=True)
    noise = np.random.default_rng(0).standard_normal((DAYS, 1))
    forecasts.log_predictive[0] = forecasts.log_predictive[1] + noise - noise.mean() + edge
    headline = dataclasses.replace(result, forecasts=forecasts).verdict().split(". ")[0]
    assert headline.startswith(repr(ODD)) and headline.endswith(words)


def test_the_report_has_every_plot_and_escapes_names(result, tmp_path):
    page = result.report(tmp_path / "report.html").read_text()
    assert page.count("<img") == 6 and "&lt;b&gt;$jumpy$" in page and "<b>" not in page
    assert len(result.plot("risk", 3, figure=Figure()).axes) == 2


def test_a_notebook_shows_the_verdict_and_the_table_with_names_as_text(result):
    html, table = result._repr_html_(), result.table()
    assert "&lt;b&gt;<span>$</span>jumpy" in html and "<b>" not in html and "nan" not in html
    assert f"<td>{table.loc[ODD, 'log_bayes_factor']:,.1f}</td>" in html
    assert result.verdict().split(". ")[0].removeprefix("'calm'") in html
    failed = dataclasses.replace(result, refits=result.refits.assign(error="<i>No."))._repr_html_()
    assert "No model got through" in failed and "<table" not in failed and "<i>" not in failed


@pytest.mark.parametrize(
    "call",
    [
        lambda r: r.table(2),
        lambda r: r.losses("mse"),
        lambda r: r.tests(summed=True),
        lambda r: r.bayes_factors("nobody"),
        lambda r: r.risk("historical"),
        lambda r: r.portfolios(target=0.1),
        lambda r: r.portfolios("target-return", target="high"),
        lambda r: r.plot("pie"),
    ],
)
def test_mistakes(result, call):
    with pytest.raises(cz.CovzooError):
        call(result)


def test_the_command(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("covzoo.diagnostics.backtest.report.picture", lambda *_: "")
    RETURNS.to_csv(tmp_path / "returns.csv")
    command = ["backtest", str(tmp_path / "returns.csv"), "--out", str(tmp_path / "out")]
    command += ["--model", "ewma decay=0.9 name==mine | ewma decay=0.98", "--start", "2020-06-12"]
    command += ["--model", "ewma method=ml", "--weights", "A=1,B=-1", "--no-progress"]
    assert main(command) == 0
    assert "too few days" in capsys.readouterr().out
    table = pd.read_csv(tmp_path / "out" / "table.csv", index_col=0)
    assert set(table.index) == {"'=mine", "ewma method=ml"}
    with xr.open_dataset(tmp_path / "out" / "forecasts.nc") as saved:
        assert saved.log_predictive.shape == (2, 3, 1)
        assert saved["weights"].to_numpy().tolist() == [[1, -1, 0]]
    assert main([*command, "--model", "dcc,dcc"]) == 1
    assert "given twice" in capsys.readouterr().err


def test_weekly_rows_are_called_weeks():
    weekly = RETURNS.set_axis(pd.date_range("2020-01-03", periods=len(RETURNS), freq="W-FRI"))
    found = quick_backtest(returns=weekly, horizons=[1, 2])
    assert "1 week ahead" in found.verdict() and "2 weeks ahead" in found.verdict()
    assert "day" not in found.verdict() + repr(found)
