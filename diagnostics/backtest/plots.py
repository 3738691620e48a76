"""The plots of a backtest. A model has the same colour in all of them."""

from collections.abc import Callable
from typing import Any, Literal, get_args

import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from covzoo.data.labels import counted
from covzoo.diagnostics.backtest.inputs import EQUAL, FORESIGHT
from covzoo.diagnostics.backtest.tables import (
    LOSSES,
    PortfolioKind,
    Tables,
    horizons,
    portfolio_losses,
    ranked,
    risk_forecast,
    span,
    unit,
)
from covzoo.diagnostics.canvas import GREY, panels, text, time_axis, title

PlotKind = Literal["bayes-factors", "term-structure", "losses", "tests", "risk", "portfolios"]
CONFIDENCE = 0.9
NAMES = {"log_predictive": "log predictive density", "mad": "MAD", "rmse": "RMSE", "qlike": "QLIKE"}
_MOST_PANELS = 12


def _style(result: Tables, name: str) -> dict[str, Any]:
    if name in (FORESIGHT, EQUAL):
        return {"color": "black" if name == FORESIGHT else GREY, "linestyle": ":"}
    turn, number = divmod(result.refits.index.unique("model").get_loc(name), 10)
    return {"color": colormaps["tab10"](number), "linestyle": ("-", "--", "-.")[turn % 3]}


def _legend(figure: Figure, lines: dict[str, Line2D]) -> Figure:
    labels = [text(name, 24) for name in lines]
    figure.legend(lines.values(), labels, loc="outside right upper", frameon=False, fontsize=8)
    return figure


def _over_horizons(result: Tables, axis: Axes, values: pd.Series, label: str) -> dict[str, Line2D]:
    """A line for each model over the horizons; with one horizon, the models side by side."""
    lines, alone = {}, len(horizons(result)) == 1
    for place, (name, own) in enumerate(values.groupby("model", sort=False)):
        x = [place] if alone else own.index.get_level_values("horizon")
        style: dict[str, Any] = _style(result, name) | {"markersize": 7 if alone else 3}
        [lines[name]] = axis.plot(x, own.to_numpy(), marker="o", linewidth=1.2, **style)
    if alone:
        axis.set_xticks([])
    else:
        axis.set_xlabel(f"{unit(result)}s ahead", fontsize=8)
        axis.xaxis.set_major_locator(MaxNLocator(integer=True))
    title(axis, label)
    return lines


def term_structure(result: Tables, horizon: int, figure: Figure | None) -> Figure:
    figure, axes = panels(figure, 2, columns=2, height=3.4)
    total = result.scores()["log_predictive"]
    lines = _over_horizons(result, axes[0], total, "Summed log predictive density")
    own = total.loc[ranked(result)]
    gaps = own - own.groupby("horizon").transform("max")
    _over_horizons(result, axes[1], gaps, "Less that of the best at each horizon")
    if gaps.min() < -200:
        axes[1].set_yscale("symlog", linthresh=20)
        axes[1].set_ylim(top=3)
    return _legend(figure, lines)


def bayes_factors(result: Tables, horizon: int, figure: Figure | None) -> Figure:
    figure, [axis] = panels(figure, 1, height=3.6)
    factors, lines = result.bayes_factors(horizon=horizon)[ranked(result)], {}
    for name in factors.iloc[-1].sort_values(ascending=False).index:
        [lines[name]] = axis.plot(factors[name], linewidth=1.2, **_style(result, name))
    time_axis(axis, factors.index.to_numpy())
    title(axis, f"Log Bayes factor against {next(iter(lines))}, {span(result, horizon)} ahead")
    return _legend(figure, lines)


def losses(result: Tables, horizon: int, figure: Figure | None) -> Figure:
    kinds = [False, True] if horizons(result) != [1] else [False]
    figure, axes = panels(figure, 3 * len(kinds), columns=3, height=2.6)
    for summed in kinds:
        scores = result.scores(summed=summed).loc[ranked(result)]
        for axis, loss in zip(axes[3:] if summed else axes, LOSSES[1:], strict=False):
            best = scores[loss].groupby("horizon").transform("min")
            how = "less" if loss == "qlike" else "over"
            label = f"{'Summed ' if summed else ''}{NAMES[loss]} {how} the best"
            relative = scores[loss] - best if loss == "qlike" else scores[loss] / best
            lines = _over_horizons(result, axis, relative, label)
    return _legend(figure, lines)


def tests(result: Tables, horizon: int, figure: Figure | None) -> Figure:
    found = {loss: result.tests(loss, horizon)["mcs_p"] for loss in LOSSES}
    names = found["log_predictive"].index[::-1]
    figure, axes = panels(figure, 4, columns=4, height=0.6 + 0.25 * len(names), sharey=True)
    for axis, (loss, p) in zip(axes, found.items(), strict=True):
        colours = [_style(result, name)["color"] for name in names]
        axis.barh(range(len(names)), p[names].fillna(0), color=colours)
        axis.axvline(1 - CONFIDENCE, color=GREY, linestyle=":")
        axis.set_yticks(range(len(names)), [text(name, 24) for name in names])
        axis.set_xlim(0, 1)
        axis.set_xlabel("p-value in the confidence set", fontsize=8)
        title(axis, NAMES[loss])
    return figure


def risk(result: Tables, horizon: int, figure: Figure | None) -> Figure:
    portfolio, level = (result.forecasts.indexes[dim][0] for dim in ("portfolio", "level"))
    names, days = ranked(result)[:_MOST_PANELS], result.forecasts["time"].to_numpy()
    figure, axes = panels(figure, len(names), sharey=True)
    lost = portfolio_losses(result, portfolio, horizon)
    for axis, name in zip(axes, names, strict=True):
        threshold, shortfall = risk_forecast(result, "predictive", name, horizon, portfolio, level)
        hits, colour = lost > threshold, _style(result, name)["color"]
        axis.plot(days, -lost, ".", color=GREY, markersize=2)
        axis.fill_between(days, -threshold, -shortfall, color=colour, alpha=0.25, linewidth=0)
        axis.plot(days, -threshold, color=colour, linewidth=0.9)
        axis.plot(days[hits], -lost[hits], "x", color="black", markersize=5)
        time_axis(axis, days)
        expected = level * (~pd.isna(lost)).sum()
        title(axis, f"{name}: {counted(int(hits.sum()), 'hit')}, {expected:.1f} expected")
    return figure


def portfolios(result: Tables, horizon: int, figure: Figure | None) -> Figure:
    figure, axes = panels(figure, 6, columns=3, height=2.6)
    measures = {"volatility": "volatility", "sharpe": "Sharpe ratio", "turnover": "turnover"}
    for row, kind in enumerate(get_args(PortfolioKind)):
        table = result.portfolios(kind)
        for axis, (column, words) in zip(axes[3 * row :], measures.items(), strict=False):
            label = f"{kind.replace('-', ' ').capitalize()}: {words}"
            lines = _over_horizons(result, axis, table[column], label)
    return _legend(figure, lines)


PLOTS: dict[str, Callable[[Tables, int, Figure | None], Figure]] = {
    plot.__name__.replace("_", "-"): plot
    for plot in (bayes_factors, term_structure, losses, tests, risk, portfolios)
}
