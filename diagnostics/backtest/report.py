"""A backtest in words, as one HTML page, and as the output of a notebook's cell."""

from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import get_args

import numpy as np
import pandas as pd

from covzoo.data.labels import counted, day_name, listed
from covzoo.diagnostics.backtest.inputs import EQUAL, FORESIGHT
from covzoo.diagnostics.backtest.plots import CONFIDENCE, NAMES, PLOTS, PlotKind
from covzoo.diagnostics.backtest.tables import (
    LOSSES,
    PortfolioKind,
    RiskMethod,
    Tables,
    complete,
    doubts,
    failures,
    horizons,
    ranked,
    span,
    unit,
)
from covzoo.diagnostics.page import Section, picture, write_page
from covzoo.models.core.card import card
from covzoo.models.inference.convergence import Verdict

_SIGNIFICANT = 0.05
_BRIEF = ("Series", "Scored", "Refits")
# The columns that a notebook shows, with their headings and formats.
_SHOWN = {
    "log_predictive": ("log density", ",.1f"),
    "log_bayes_factor": ("log Bayes factor", ",.1f"),
    "dm_p": ("DM p", ".3f"),
    "mcs_p": ("MCS p", ".3f"),
    "mad": ("MAD", ".3g"),
    "rmse": ("RMSE", ".3g"),
    "qlike": ("QLIKE", ".3f"),
    "volatility": ("min. variance sd", ".3g"),
}


def verdict(result: Tables) -> Verdict:
    """The winner by log predictive density at the shortest horizon, and how sure that is."""
    troubles = (*failures(result.refits), *doubts(result.refits))
    if not ranked(result):
        return Verdict("bad", "No model got through all its refits.", troubles)
    table, horizon = result.table().loc[lambda t: t["rank"].notna()], horizons(result)[0]
    best = table.index[0]
    if len(table) == 1:
        return Verdict("rough", f"{best!r} has no rival here, so nothing is ranked.", troubles)
    second, p = table.index[1], table["dm_p"].iloc[1]
    kept = table.index[table["mcs_p"] > 1 - CONFIDENCE]
    clear = p < _SIGNIFICANT and len(kept) == 1
    gap = (
        f"{span(result, horizon)} ahead, its log predictive density is "
        f"{abs(table['log_bayes_factor'].iloc[1]):,.1f} above that of {second!r} over "
        f"{span(result, int(result.forecasts['whole'].sum()))}"
    )
    if table["mcs_p"].isna().all():
        headline = f"{best!r} leads, but on too few {unit(result)}s to tell from noise."
        details = [f"{gap}."]
    else:
        headline = f"{best!r} wins, and the gap is beyond noise."
        if not clear:
            headline = f"{best!r} leads, but the gap is within noise."
        size = "< 0.001" if p < 0.001 else f"= {p:.3f}"
        details = [
            f"{gap} (Diebold-Mariano p {size}). The {CONFIDENCE:.0%} model confidence set holds "
            f"{listed(kept, 10)}, of {counted(len(table), 'model')}."
        ]
    details += _other_measures(result, table)
    return Verdict("good" if clear and not troubles else "rough", headline, (*details, *troubles))


def _other_measures(result: Tables, table: pd.DataFrame) -> Iterator[str]:
    if len(horizons(result)) > 1:
        longest = horizons(result)[-1]
        far = result.tests(horizon=longest)
        kept = far.index[far["mcs_p"] > 1 - CONFIDENCE][1:]
        sure = f"not to be told from {listed(kept)}" if len(kept) else "beyond noise"
        sure = f"on too few {unit(result)}s to test" if far["mcs_p"].isna().all() else sure
        yield f"{span(result, longest)} ahead the leader is {far.index[0]!r}, {sure}."
    lowest = ", ".join(f"{NAMES[loss]} {table[loss].idxmin()!r}" for loss in LOSSES[1:])
    yield (
        f"The best by the other measures, untested: {lowest}; and for the calmest minimum variance "
        f"portfolio {table['volatility'].idxmin()!r}."
    )
    if horizons(result)[0] == 1:
        p = result.risk()["christoffersen_p"].xs(table.index[0], level="model")
        yield (
            f"The value at risk of {table.index[0]!r} passes {(p >= _SIGNIFICANT).sum()} of "
            f"{counted(len(p), 'test')} of conditional coverage at 5%."
        )


def cell_output(result: Tables) -> str:
    """The verdict over the league table, as HTML in which every name stays text."""
    said, shown = verdict(result), None
    if ranked(result):
        table = result.table()
        columns = {
            heading: [format(value, form) if np.isfinite(value) else "" for value in table[name]]
            for name, (heading, form) in _SHOWN.items()
        }
        shown = pd.DataFrame(columns, table.index)
    facts = {name: fact for name, fact in _facts(result).items() if name in _BRIEF}
    headline, sentences = Verdict(said.level, said.headline), [*said.details, *notes(result)]
    return card(_title(result), facts, verdict=headline, table=shown, notes=sentences)


def report(result: Tables, path: str | PathLike[str]) -> Path:
    """Write the page."""
    sections = list(_sections(result)) if ranked(result) else []
    refits = result.refits.loc[:, (result.refits != "").any()]
    sections.append(Section("Refits", "Each fit, with the last day it saw.", table=refits))
    return write_page(
        path, _title(result), verdict(result), _facts(result), notes(result), sections
    )


def _title(result: Tables) -> str:
    return f"Backtest of {counted(len(result.refits.index.unique('model')), 'model')}"


def _facts(result: Tables) -> dict[str, str]:
    forecasts, days = result.forecasts, result.forecasts.indexes["time"]
    window = forecasts.attrs["window"]
    return {
        "Series": listed(result.data["asset"].to_numpy(), 20).replace("'", ""),
        "Scored": f"{span(result, len(days))}, {day_name(days[0])} to {day_name(days[-1])}",
        "Horizons": listed(horizons(result), 12).replace("'", ""),
        "Refits": f"every {span(result, forecasts.attrs['refit_every'])}, on "
        + (f"the last {span(result, window)}" if window else f"all earlier {unit(result)}s"),
        "Proxy": "realized covariances" if "rcov" in result.data else "outer products of returns",
        "Seed": forecasts.attrs["random_seed"],
    }


def notes(result: Tables) -> list[str]:
    """How the days were treated, and what the models warned of."""
    found = _cell_notes(result) if "scored" in result.forecasts else []
    if FORESIGHT in complete(result):
        found.append("Perfect foresight knows each day's realized covariance, and is not ranked.")
    # The verdict already points to the refits that did not converge.
    warned = result.refits.query("warning != '' and convergence != 'bad'")["warning"]
    return found + [f"{name!r}: {said}" for name, said in warned.groupby("model").first().items()]


def _cell_notes(result: Tables) -> list[str]:
    scored = result.forecasts["scored"].to_numpy()
    if scored.all():
        return []
    y, each = result.data["y"].to_numpy()[-len(scored) :], scored.sum(axis=1)
    found = [
        f"All models are scored on the same {scored.sum():,} returns, of {each.min()} to "
        f"{each.max()} series a {unit(result)}. Portfolios hold the series that were trading."
    ]
    if zeros := int(((y == 0) & ~scored).sum()):
        found.append(f"Zero returns that a model treats as missing, so none scores: {zeros:,}.")
    if (waiting := (np.abs(y) > 0) & ~scored).any():
        found.append(
            f"Returns of series that the last refit could not take, and none scores: "
            f"{waiting.sum():,}, of {listed(result.data['asset'].to_numpy()[waiting.any(axis=0)])}."
        )
    return found


def _sections(result: Tables) -> Iterator[Section]:
    def plot(kind: PlotKind) -> str:
        return picture(PLOTS[kind], result, horizon)

    table, horizon = result.table(), horizons(result)[0]
    kept = table.index[table["mcs_p"] > 1 - CONFIDENCE].tolist()
    table["rank"] = ["" if pd.isna(rank) else rank + 1 for rank in table["rank"]]
    yield Section(
        "League table",
        f"{span(result, horizon)} ahead. A higher log predictive density is better; "
        "for the losses and the minimum variance portfolio's volatility, lower is. dm_p is the "
        "Diebold-Mariano p-value against the best. Shaded rows form the model confidence set.",
        table=table.dropna(axis=1, how="all").rename(columns={"rank": "place"}),
        marked=kept,
    )
    yield Section(
        "Bayes factors",
        "Each model's running log predictive density, less the winner's. A steady slope is a "
        "lasting difference; a cliff is one day.",
        plot("bayes-factors"),
    )
    if len(horizons(result)) > 1:
        yield Section(
            "Term structure",
            "Every horizon is scored on the same days. The table has the summed log densities.",
            plot("term-structure"),
            table=result.scores()["log_predictive"].unstack(sort=False),
        )
    yield Section(
        "Confidence sets",
        f"A model right of the dotted line is in the {CONFIDENCE:.0%} set by that loss: the data "
        "cannot tell it from the best.",
        plot("tests"),
    )
    yield Section(
        "Covariance losses",
        "Forecasts against the proxy; lower is better. MAD can favour forecasts that are too small "
        "when the proxy is noisy, and RMSE and QLIKE do not.",
        plot("losses"),
    )
    portfolio, level = (result.forecasts.indexes[dim][0] for dim in ("portfolio", "level"))
    yield Section(
        "Value at risk",
        f"Returns of {portfolio!r}, with the {100 * level:g}% value at risk as a line, shaded down "
        "to the expected shortfall. A small p-value rejects the model: for the number of hits "
        "(Kupiec), for their clustering, for both (Christoffersen), or by regression.",
        plot("risk"),
        _risk_table(result, "predictive"),
    )
    yield Section(
        "Fitted-t value at risk",
        "Only the variance is the model's. The tail is a Student-t fitted to earlier scored days.",
        table=_risk_table(result, "fitted-t"),
    )
    both = {kind: result.portfolios(kind) for kind in get_args(PortfolioKind)}
    yield Section(
        "Portfolios",
        f"Figures for one {unit(result)}, with no costs. The target is the past mean return of "
        f"{EQUAL}. The table is for {span(result, horizon)} ahead.",
        plot("portfolios"),
        pd.concat(both, names=["kind"]).xs(horizon, level="horizon"),
    )


def _risk_table(result: Tables, method: RiskMethod) -> pd.DataFrame:
    table = result.risk(method).drop(columns=["value_at_risk", "expected_shortfall"])
    table = table.rename(index=lambda level: f"{100 * level:g}%", level="level")
    return table.droplevel("portfolio") if result.forecasts.sizes["portfolio"] == 1 else table
