"""The page of a comparison: on which days, and in which series, one model wins."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from covzoo.data.errors import CovzooError
from covzoo.data.labels import day_name
from covzoo.diagnostics.canvas import GREY, panels, text, time_axis, title
from covzoo.diagnostics.checks.result import worst_and_typical
from covzoo.diagnostics.page import Section, picture, write_page
from covzoo.models.core.margins import Margins
from covzoo.models.inference.convergence import Verdict

_DAYS, _SERIES, _MAPS = 10, 30, 3


@dataclass(frozen=True)
class Entrant:
    """A compared model. Its days' log densities and margins are found only if a page asks."""

    spec: str
    assets: list[str]
    daily: Callable[[], pd.Series]
    margins: Callable[[], Margins]


def write_comparison(
    table: pd.DataFrame, entrants: dict[str, Entrant], held_out: bool, path: str | PathLike[str]
) -> Path:
    """``table`` is that of ``compare``, best first."""
    (heading, legend), names = table.attrs["caption"], list(table.index)
    shown = table.loc[:, table.replace("", np.nan).notna().any()]
    sections, details = [Section("Ranking", legend, table=shown)], []
    daily, cells, notes = {}, {}, []
    for name in names:
        try:
            daily[name] = entrants[name].daily()
            cells[name] = _cells(entrants[name])
        except CovzooError as refusal:
            notes.append(
                f"{name!r} is left out of {'some' if name in daily else 'the'} plots. {refusal}"
            )
    if not held_out:
        notes.append(
            "The days are scored by parameters that have seen them, so their sum is not the "
            'marginal likelihood, and flatters the larger model. method="lfo" scores unseen days.'
        )
    if len(daily) > 1:
        days = pd.DataFrame(daily).dropna()
        leads = days.iloc[:, 1:].rsub(days.iloc[:, 0], axis=0)
        best, second = days.columns[:2]
        details.append(_of_days(best, second, leads[second]))
        sections += _by_day(best, leads, cells)
        with suppress(KeyError):  # The best has no margins.
            by_cell = {n: (cells[best] - cells[n]).reindex(days.index) for n in leads if n in cells}
            sections += _by_series(best, leads, by_cell) if by_cell else []
            wins = by_cell[second].sum() > 0
            details.append(f"Taken one at a time, it wins in {wins.sum()} of {len(wins)} series.")
    facts = {str(name): entrants[name].spec for name in names}
    return write_page(path, heading, _verdict(table, held_out, details), facts, notes, sections)


def _cells(entrant: Entrant) -> pd.DataFrame:
    """Each series' own log density. A zero is left out, as some models take it for missing."""
    margins = entrant.margins()
    density = np.where(margins.value == 0, np.nan, np.maximum(margins.density, 1e-300))
    return pd.DataFrame(np.log(density), margins.time, entrant.assets)


def _verdict(table: pd.DataFrame, held_out: bool, details: list[str]) -> Verdict:
    (best, second), gap, error = table.index[:2], -table.elpd_diff.iloc[1], table.dse.iloc[1]
    measure = "log score" if held_out else "log marginal likelihood"
    clear = gap > 2 * error and (held_out or gap > np.log(3))
    headline = (
        f"{best!r} {'wins' if clear else 'leads, but not clearly'}: its {measure} is {gap:,.1f} "
        f"above that of {second!r}, with a standard error of {error:,.1f}."
    )
    return Verdict("good" if clear else "rough", headline, tuple(details))


def _of_days(best: str, second: str, lead: pd.Series) -> str:
    few = min(5, len(lead) // 4 + 1)
    return (
        f"{best!r} beats {second!r} on {(lead > 0).mean():.0%} of {len(lead):,} days, most on "
        f"{day_name(lead.idxmax())}. Its lead over all days is {lead.sum():,.1f}, and "
        f"{lead.sum() - lead.nlargest(few).sum():,.1f} without its best {few}."
    )


def _by_day(best: str, leads: pd.DataFrame, cells: dict[str, pd.DataFrame]) -> Iterator[Section]:
    yield Section(
        "Day by day",
        f"The running lead of {best!r} over each other model, in log density. A slope is a steady "
        "advantage, and a cliff is one day.",
        picture(_plot_leads, leads),
    )
    order = leads.abs().max(axis=1).nlargest(_DAYS).index
    table = leads.loc[order].add_prefix("lead over ")
    rivals = leads.loc[order].abs().idxmax(axis=1)
    if best in cells:
        table["most in"] = [
            (cells[best].loc[day] - cells[rival].loc[day]).abs().fillna(0).idxmax()
            if rival in cells
            else ""
            for day, rival in rivals.items()
        ]
    caption = "The days with the widest gaps, and the series whose own densities differ most."
    yield Section("The days that decide", caption, table=table.rename_axis("day"))


def _by_series(
    best: str, leads: pd.DataFrame, by_cell: dict[str, pd.DataFrame]
) -> Iterator[Section]:
    totals = pd.DataFrame({name: cells.sum() for name, cells in by_cell.items()})
    ranked = totals.iloc[:, 0].abs().sort_values(ascending=False).index.tolist()
    shown = totals.loc[worst_and_typical(ranked, _SERIES)]
    shown = shown.sort_values(shown.columns[0], ascending=False)
    sums = [totals.sum(), leads[totals.columns].sum() - totals.sum()]
    sums = pd.DataFrame(sums, ["all series, one at a time", "how they move together"])
    yield Section(
        "Series by series",
        f"The lead of {best!r} in each series' own forecasts. What the series leave of the whole "
        "lead is won or lost in how they move together."
        + (len(totals) > _SERIES)
        * " These are the widest gaps, and typical ones.",
        table=pd.concat([sums, shown]).add_prefix("lead over "),
    )
    maps = {name: cells[shown.index] for name, cells in list(by_cell.items())[:_MAPS]}
    yield Section(
        "When and where",
        f"That lead, summed over stretches of days. Blue is where {best!r} wins, and red where it "
        "loses.",
        picture(partial(_plot_maps, maps)),
    )


def _plot_leads(leads: pd.DataFrame, figure: Figure) -> Figure:
    figure, [axis] = panels(figure, 1, height=3.2)
    lines = axis.plot(leads.index.to_numpy(), leads.cumsum().to_numpy(), linewidth=1.2)
    axis.axhline(0, color=GREY, linewidth=0.6)
    time_axis(axis, leads.index.to_numpy())
    axis.legend(lines, [text(f"over {name}") for name in leads], fontsize=8, frameon=False)
    return figure


def _plot_maps(maps: dict[str, pd.DataFrame], figure: Figure) -> Figure:
    rows = next(iter(maps.values())).shape[1]
    figure, axes = panels(figure, len(maps), columns=1, height=0.8 + 0.17 * rows)
    for axis, (name, cells) in zip(axes, maps.items(), strict=True):
        starts = np.arange(0, len(cells), -(-len(cells) // 50))
        sums = np.add.reduceat(cells.fillna(0).to_numpy(), starts).T
        edges, limit = cells.index.to_numpy()[[*starts, -1]], np.quantile(np.abs(sums), 0.97) or 1
        mesh = axis.pcolormesh(
            edges, np.arange(rows + 1) - 0.5, sums, cmap="RdBu", vmin=-limit, vmax=limit
        )
        axis.set_yticks(range(rows), [text(asset, 20) for asset in cells])
        axis.invert_yaxis()
        figure.colorbar(mesh, ax=axis, extend="both", pad=0.01).ax.tick_params(labelsize=8)
        time_axis(axis, edges)
        title(axis, f"over {name}")
    return figure
