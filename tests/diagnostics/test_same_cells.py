"""Backtests and comparisons on panels with gaps and zeros."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

import covzoo as cz
from support.backtests import SMOOTHERS, quick_backtest, realized
from support.factor_sv import quick_fit, simulate

pytestmark = pytest.mark.filterwarnings("ignore::covzoo.data.errors.CovzooWarning")


@dataclass(frozen=True)
class Skipping(cz.EWMA):
    """Treats zeros as factor SV does."""

    def scored(self, data):
        return data[["y"]].where(data["y"] != 0)


def panel():
    """Of the last 30 days' refits, series 0 joins the second, and series 1 has left them all."""
    y = simulate(0, days=190, assets=5)[0]
    y.iloc[:128, 0] = y.iloc[50:, 1] = y.iloc[175:, 2] = y.iloc[[165, 166], 3] = np.nan
    y.iloc[[162, 181], 4] = 0.0
    y.iloc[185] = np.nan
    return y


PANEL = panel()
SPECS = {"ewma": cz.EWMA(0.95), "skipping": Skipping(0.97), "dcc": cz.DCC()}
OPTIONS = {"days": 30, "refit_every": 15, "method": "ml", "horizons": [1, 2]}


@pytest.fixture(scope="module")
def result():
    return quick_backtest(SPECS, PANEL, **OPTIONS)


def test_every_return_is_scored_that_all_models_can_score(result):
    expected = (PANEL.notna() & (PANEL != 0)).to_numpy()[-30:].copy()
    expected[:16, 0] = False  # Two days ahead, day 15 is forecast by the first refit.
    np.testing.assert_array_equal(result.forecasts["scored"], expected)
    assert (result.refits["error"] == "").all()
    assert len(result.losses()) == len(result.losses("qlike")) == 29


def test_densities_are_the_marginals_of_the_forecasts(result):
    one = result.forecasts.sel(horizon=1)
    for day, (y, cells) in enumerate(
        zip(PANEL.to_numpy()[-30:], one["scored"].values, strict=True)
    ):
        for name in ("ewma", "dcc") if cells.any() else ():
            H = one["covariance"].sel(model=name).to_numpy()[day][np.ix_(cells, cells)]
            expected = stats.multivariate_normal(cov=H).logpdf(y[cells])
            assert one["log_predictive"].sel(model=name)[day] == pytest.approx(expected)


def test_portfolios_hold_what_traded_on_the_eve(result):
    held = PANEL.notna().shift().to_numpy()[-30:].astype(bool)
    held[:15, 0], held[26] = False, held[25]
    np.testing.assert_array_equal(result.forecasts["held"].sel(horizon=1), held)
    y, H = PANEL.fillna(0).to_numpy()[-30:], result.forecasts["covariance"].sel(model="ewma")
    equal, least = [], []
    for day in np.delete(np.arange(30), 25):
        own = held[day]
        weights = np.linalg.solve(H.to_numpy()[day, 0][np.ix_(own, own)], np.ones(own.sum()))
        equal.append(y[day, own].mean())
        least.append(weights @ y[day, own] / weights.sum())
    found = result.portfolios().xs(1, level="horizon")["volatility"]
    assert found["equal weights"] == pytest.approx(np.std(equal, ddof=1))
    assert found["ewma"] == pytest.approx(np.std(least, ddof=1))
    simulated, normal = (result.risk(how)["value_at_risk"] for how in ("predictive", "normal"))
    np.testing.assert_allclose(simulated, normal, rtol=0.15)


def test_a_later_delisting_changes_no_earlier_forecast(result):
    other = PANEL.copy()
    other.iloc[170:, 4] = np.nan
    found = quick_backtest({"ewma": SPECS["ewma"]}, other, **OPTIONS).forecasts
    for name in ("covariance", "value_at_risk"):
        np.testing.assert_array_equal(found[name][0, :11], result.forecasts[name][0, :11])


def test_the_report_says_what_was_scored(result, tmp_path):
    page = result.report(tmp_path / "report.html").read_text()
    assert f"the same {int(result.forecasts['scored'].sum())} returns" in page
    assert "so none scores: 2." in page
    assert np.isfinite(result.portfolios("target-return").to_numpy()).all()


def test_perfect_foresight_is_scored_on_the_same_cells():
    rcov = realized(PANEL.fillna(0.01))
    forecasts = quick_backtest(SMOOTHERS, PANEL, rcov=rcov).forecasts
    cells = forecasts["scored"].to_numpy()[-1]
    law = stats.multivariate_normal(cov=rcov.to_numpy()[-1][np.ix_(cells, cells)])
    assert forecasts["log_predictive"][-1, -1, 0] == pytest.approx(
        law.logpdf(PANEL.iloc[-1][cells])
    )


def test_leave_future_out_loses_no_day_to_a_zero():
    y = PANEL.iloc[:, [0, 3, 4]]
    fits = {name: SPECS[name].fit(y) for name in ("ewma", "skipping")}
    with pytest.warns(cz.CovzooWarning) as caught:
        table = cz.compare(fits, method="lfo", last=40)
    assert "too few returns of" in str(caught[0].message)
    y = y.iloc[:, 1:]
    paths, expected = SPECS["ewma"].fit(y[:150]).update(y[150:]).covariance().to_numpy(), 0.0
    for H, day in zip(paths[150:], y.to_numpy()[150:], strict=True):
        if (cells := np.abs(day) > 0).any():
            expected += stats.multivariate_normal(cov=H[np.ix_(cells, cells)]).logpdf(day[cells])
    assert table.loc["ewma", "elpd"] == pytest.approx(expected)


def test_marginal_likelihoods_are_of_the_same_cells():
    y = simulate(3, days=60)[0].iloc[:, :2]
    y.iloc[::7, 0] = 0.0
    fits = {"sv": quick_fit(cz.FactorSV(0), y, draws=600, tune=50), "ewma": cz.EWMA(0.95).fit(y)}
    with pytest.warns(cz.CovzooWarning, match="'ewma' will be fitted again without them"):
        table = cz.compare(fits)
    expected = cz.EWMA(0.95).fit(y.where(y != 0)).log_predictive().sum()
    assert table.loc["ewma", "elpd"] == pytest.approx(float(expected))
    assert table.loc["sv", "elpd"] == cz.marginal_likelihood(fits["sv"]).log_value
