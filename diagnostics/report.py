"""The HTML report of one fit."""

import warnings
from collections.abc import Callable, Iterator
from os import PathLike
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from covzoo.data.errors import CovzooError, CovzooWarning
from covzoo.diagnostics import plots
from covzoo.diagnostics.page import Section, picture, write_page
from covzoo.diagnostics.summary import summary
from covzoo.models.core.fit import Fit
from covzoo.models.core.forecast import Forecast
from covzoo.models.core.options import Labelled
from covzoo.models.core.overview import facts, model_name
from covzoo.models.inference.convergence import Verdict, judge

_HORIZON = 20


def report(fit: Fit, path: str | PathLike[str] = "report.html") -> Path:
    """Write one self-contained HTML page on a fit, opening with a verdict on its convergence."""
    verdict = judge(fit.idata)
    sections = list(_sections(fit, verdict))
    title = f"{type(fit.spec).__name__} on {len(fit.assets)} series"
    return write_page(path, title, verdict, _facts(fit), fit.notes, sections)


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


def _sections(fit: Fit, verdict: Verdict) -> Iterator[Section]:
    def plot(title: str, caption: str, draw: Callable[..., Figure]) -> list[Section]:
        return _unless_refused(title, lambda: [Section(title, caption, picture(draw, fit))])

    sampled = fit.idata["posterior"].sizes.get("draw", 1) > 1
    band = (
        "Posterior means with 90 % bands." if sampled else "At the estimate. Any band holds 90 %."
    )
    more = f" The first {plots.MOST_PANELS} series." if len(fit.assets) > plots.MOST_PANELS else ""
    yield from plot("Volatility", band + more, plots.plot_volatility)
    if len(fit.assets) > 1:
        pairs = " The paths are of pairs spread from the most correlated to the least."
        yield from plot("Correlation", band + pairs, plots.plot_correlation)
    if plots.loadings_of(fit) is not None:
        caption = "Posterior means with 90 % intervals. Hollow points are fixed."
        yield from plot("Loadings", caption, plots.plot_loadings)
    yield from _unless_refused("Forecast", lambda: [_forecast(fit)])
    yield from _unless_refused("Checks", lambda: _checks(fit))
    if sampled:
        caption = (
            "The slowest parameters. The chains should overlap like one band of noise; one that "
            "drifts or stays apart has not converged."
        )
        yield from plot("Traces", caption, plots.plot_trace)
        yield from _sampler(fit)
    caption = (
        "r_hat should be at most 1.01 and ess_bulk at least 400; rows that miss are shaded. mcse "
        "is the Monte Carlo error, and inefficiency the draws worth one independent draw."
        if sampled
        else "Point estimates, with standard errors where the model has them."
    )
    yield Section("Parameters", caption, None, summary(fit), verdict.doubtful)


def _unless_refused(title: str, build: Callable[[], list[Section]]) -> list[Section]:
    try:
        return build()
    except CovzooError as refusal:  # Such as a forecast from an edited model.
        return [Section(title, f"Not shown. {refusal}")]


def _forecast(fit: Fit) -> Section:
    with warnings.catch_warnings(record=True, action="always", category=CovzooWarning) as caught:
        forecast = fit.forecast(_HORIZON)
    caption = (
        "A portfolio of equal weights. The table gives its losses at the 1 % level, in the units "
        "of the returns: on that step alone, and summed up to it. "
    )
    caption += " ".join(str(w.message) for w in caught if issubclass(w.category, CovzooWarning))
    table = risk_table(forecast).loc[[1, 5, 10, _HORIZON]]
    table = table.rename(columns=lambda name: name.replace("_", " "))
    return Section("Forecast", caption, picture(plots.plot_forecast, forecast), table)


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
    found = {"Model": model_name(fit.spec, fit.record)} | facts(fit.record)
    seconds = fit.idata["posterior"].attrs.get("sampling_time")
    if seconds is not None and "Sampling" in found:
        found["Sampling"] += f"; {seconds:.0f} s"
    return found
