"""The HTML report of one fit."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from covzoo.data.errors import CovzooError, CovzooWarning
from covzoo.diagnostics import plots
from covzoo.diagnostics.checks.panels import plot_replicates
from covzoo.diagnostics.checks.result import FitCheck, check_fit
from covzoo.diagnostics.checks.sensitivity import LARGE, prior_sensitivity
from covzoo.diagnostics.excerpt import excerpt, shown_series
from covzoo.diagnostics.page import Section, picture, write_page
from covzoo.diagnostics.summary import summary
from covzoo.models.core.fit import Fit
from covzoo.models.core.forecast import Forecast
from covzoo.models.core.forward import is_slow
from covzoo.models.core.options import Data, Labelled
from covzoo.models.core.overview import facts, model_name
from covzoo.models.inference.convergence import Verdict, judge

_HORIZON, _REPLICATES, _MOST_NAMES = 20, 20, 60


def report(
    fit: Fit, path: str | PathLike[str] = "report.html", *, new: Data | None = None, **more: Any
) -> Path:
    """Write one self-contained HTML page on a fit. It opens with whether it converged, and fits.

    With ``new`` days, or ``weights``, the fit is judged as :func:`covzoo.check_fit` does.
    """
    if not isinstance(fit, Fit):
        raise CovzooError("report takes a fit. A comparison or a backtest has .report(path).")
    converged, check = judge(fit.idata), None
    try:
        check = check_fit(fit, new, **more)
        fits = check.verdict()
    except CovzooError as refusal:
        if new is not None or more:
            raise
        fits = Verdict("rough", "Whether it fits is not checked.", (str(refusal),))
    if converged.level == "bad" and check is not None:
        fits = replace(fits, details=(*fits.details, "This may change once the fit converges."))
    ranked = fit.assets if check is None else list(check.by_series.index)
    shown = shown_series(fit.assets, ranked, converged.doubtful)
    sections = [] if check is None else list(_of_fit(check, {*fit.assets} - {*shown}))
    sections += _sections(fit, converged, shown)
    notes = fit.notes
    if len(shown) < len(fit.assets):
        notes.append(
            f"Plots and tables show {len(shown)} series: those that converged or fit worst, and "
            "typical ones. cz.check_fit(fit) and cz.summary(fit) have them all."
        )
    title = f"{type(fit.spec).__name__} on {len(fit.assets)} series"
    return write_page(path, title, [converged, fits], _facts(fit), notes, sections)


def risk_table(
    forecast: Forecast, weights: Labelled | None = None, level: float = 0.01
) -> pd.DataFrame:
    """A portfolio's value at risk and expected shortfall at each step, alone and cumulative."""
    return pd.DataFrame(
        {
            f"{prefix}{measure.__name__}": measure(
                weights, level, cumulative=bool(prefix)
            ).to_series()
            for prefix in ("", "cumulative_")
            for measure in (forecast.value_at_risk, forecast.expected_shortfall)
        }
    )


def _of_fit(check: FitCheck, hidden: set[str]) -> Iterator[Section]:
    table, series = check.table, check.by_series
    yield Section(
        "Tests of fit",
        "Each day's forecast from the days before, against what came. The plot shows when it "
        "missed: about 95 % of a right model's line lies in the band.",
        picture(check.plot, "time"),
        table,
        list(table.index[table["fault"] != "none"]),
    )
    yield Section(
        "Calibration",
        "A right model's line stays wholly in the band 95 times in 100. A line that falls below "
        "zero on the left and is above it on the right has forecasts too wide in the middle: too "
        "large a variance, or too thin tails. The table has each test's measure, worst rows first.",
        picture(check.plot, "calibration"),
        series[~series.index.isin(hidden)],
    )
    caption = (
        "The days with the greatest surprise in one series. The chance is the forecast's of so "
        "extreme a day. It stops at 1e-15, and for a hidden volatility it is rough below 1e-4."
    )
    yield Section("Worst days", caption, table=check.worst_days)


def _sections(fit: Fit, verdict: Verdict, shown: list[str]) -> Iterator[Section]:
    def plot(title: str, caption: str, draw: Callable[..., Figure], of: Fit = fit) -> list[Section]:
        return _unless_refused(title, lambda: [Section(title, caption, picture(draw, of))])

    part = excerpt(fit, shown)
    caption = (
        f"The data among {_REPLICATES} histories simulated from the fit. About one point in five "
        "falls outside a band of so few; many, or far outside, are features that the model lacks."
    )
    if is_slow(fit.record):
        caption = "For so many series they take minutes. cz.plot_replicates(fit) draws them."
        yield Section("Simulated panels", caption)
    else:
        yield from plot("Simulated panels", caption, partial(plot_replicates, draws=_REPLICATES))
    sampled = fit.idata["posterior"].sizes.get("draw", 1) > 1
    band = (
        "Posterior means with 90 % bands." if sampled else "At the estimate. Any band holds 90 %."
    )
    yield from plot("Volatility", band, partial(plots.plot_volatility, assets=shown))
    if len(fit.assets) > 1:
        pairs = " The paths are of pairs spread from the most correlated to the least."
        yield from plot("Correlation", band + pairs, partial(plots.plot_correlation, assets=shown))
    if plots.loadings_of(fit) is not None:
        caption = "Posterior means with 90 % intervals. Hollow points are fixed."
        yield from plot("Loadings", caption, plots.plot_loadings, part)
    yield from _unless_refused("Forecast", lambda: [_forecast(fit)])
    yield from _unless_refused("Checks", lambda: _checks(fit))
    if sampled:
        yield from _unless_refused("Prior sensitivity", lambda: [_sensitivity(fit)])
        caption = (
            "The slowest parameters. The chains should overlap like one band of noise; one that "
            "drifts or stays apart has not converged."
        )
        yield from plot("Traces", caption, plots.plot_trace, part)
        yield from _sampler(fit)
    caption = (
        "r_hat should be at most 1.01 and ess_bulk at least 400; rows that miss are shaded. mcse "
        "is the Monte Carlo error, and inefficiency the draws worth one independent draw."
        if sampled
        else "Point estimates, with standard errors where the model has them."
    )
    yield Section("Parameters", caption, None, summary(part), verdict.doubtful)


def _unless_refused(title: str, build: Callable[[], list[Section]]) -> list[Section]:
    try:
        return build()
    except CovzooError as refusal:  # Such as a forecast from an edited model.
        return [Section(title, f"Not shown. {refusal}")]


def _forecast(fit: Fit) -> Section:
    with warnings.catch_warnings(record=True, action="always", category=CovzooWarning) as caught:
        forecast = fit.forecast(_HORIZON, draws=10_000 if len(fit.assets) <= 100 else 2000)
    caption = (
        "A portfolio of equal weights. The table gives its losses at the 1 % level, in the units "
        "of the returns: on that step alone, and summed up to it. "
    )
    caption += " ".join(str(w.message) for w in caught if issubclass(w.category, CovzooWarning))
    table = risk_table(forecast).loc[[1, 5, 10, _HORIZON]]
    table = table.rename(columns=lambda name: name.replace("_", " "))
    return Section("Forecast", caption, picture(plots.plot_forecast, forecast), table)


def _sensitivity(fit: Fit) -> Section:
    table = prior_sensitivity(fit)
    caption = (
        "What twice the weight on each prior would do. The shift is of the posterior mean, in "
        "standard deviations, and the share is the prior's part of the posterior's precision. "
        f"Where either passes {LARGE} the row is shaded: defend that prior, or refit with priors=."
    )
    marked = [name for name, large in table["large in"].items() if not large.startswith("0 ")]
    return Section("Prior sensitivity", caption, table=table.round(2), marked=marked)


def _checks(fit: Fit) -> list[Section]:
    return [
        Section(check.title, check.caption, table=check.data)
        if isinstance(check.data, pd.DataFrame)
        else Section(check.title, check.caption, picture(plots.plot_check, check))
        for check in fit.checks().values()
    ]


def _sampler(fit: Fit) -> list[Section]:
    stats = fit.idata["sample_stats"].to_dataset() if "sample_stats" in fit.idata.children else {}
    rates = {
        str(name): stats[name].mean("draw").to_series()
        for name in stats
        if "accept" in str(name) and stats[name].ndim == 2 and stats[name].notnull().any()
    }
    table = pd.DataFrame(rates).T.add_prefix("chain ")
    caption = "The share of proposals that each step accepted. A chain near zero is stuck."
    return [Section("Sampler", caption, table=table)] if rates else []


def _facts(fit: Fit) -> dict[str, str]:
    found = {"Model": model_name(fit.spec, fit.record)} | facts(fit.record, _MOST_NAMES)
    seconds = fit.idata["posterior"].attrs.get("sampling_time")
    if seconds is not None and "Sampling" in found:
        found["Sampling"] += f"; {seconds:.0f} s"
    return found
