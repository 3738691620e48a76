"""Whole simulated panels against the data: from the posterior, and from the prior before a fit."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from covzoo.data.errors import CovzooError, whole_number
from covzoo.diagnostics.canvas import BAND, GREY, INK, panels, text, title
from covzoo.diagnostics.checks.plots import RED
from covzoo.kernels.compiled import Array, Floats
from covzoo.models.core import forward
from covzoo.models.core.fit import Fit
from covzoo.models.core.options import Data
from covzoo.models.core.spec import Spec
from covzoo.models.inference.edits import observed_values

_LAGS = np.array([1, 2, 3, 5, 8, 13, 20, 30, 45, 70, 100])
_QUARTER, _MOST_PAIRS, _MOST_NAMES = 60, 60, 12


class Features(NamedTuple):
    """Of one panel: arrays over series or pairs, and the series' mean autocorrelation by lag."""

    volatility: Floats
    kurtosis: Floats
    swing: Floats
    autocorrelation: Floats
    correlation: Floats
    spread: Floats


def plot_replicates(
    fit: Fit, *, draws: int = 50, random_seed: int | None = None, figure: Figure | None = None
) -> Figure:
    """The data's kurtosis, autocorrelation and rolling correlations, among simulated panels'.

    Each of the ``draws`` panels is a new history of the fitted days, from one posterior draw.
    """
    record, draws = fit.record, whole_number("draws", draws, 2)
    model, sizes = record.model(any_priors=True, fitted=True), record.idata["posterior"].sizes
    usable = np.add.outer(sizes["draw"] * np.arange(sizes["chain"]), fit.results.whole_draws())
    at = fit.results.parameters(usable.ravel()[np.arange(draws) * usable.size // draws])
    seen, drawn, pairs = _simulated(model, at, record.rng(random_seed))
    figure, axes = panels(figure, 3 if len(pairs) else 2, columns=3 if len(pairs) else 2, height=3)
    _ranked(axes[0], seen.kurtosis, drawn.kurtosis, fit.assets, "kurtosis")
    _log_axis(axes[0].yaxis)
    lags = _LAGS[: len(seen.autocorrelation)]
    _against(axes[1], lags, seen.autocorrelation, drawn.autocorrelation)
    _log_axis(axes[1].xaxis)
    axes[1].axhline(0, color=GREY, linewidth=0.6)
    axes[1].set_xlabel("lag", fontsize=9)
    title(axes[1], "autocorrelation of sizes, mean of the series")
    if len(pairs):
        names = [f"{text(fit.assets[i], 6)}, {text(fit.assets[j], 6)}" for i, j in pairs]
        _ranked(axes[2], seen.spread, drawn.spread, names, "spread of rolling correlations")
    figure.legend(*axes[1].get_legend_handles_labels(), **_LEGEND)
    _say_lost(figure, drawn, draws)
    return figure


def plot_prior(
    spec: Spec,
    data: Data,
    *,
    draws: int = 100,
    random_seed: int | None = None,
    figure: Figure | None = None,
    **more_data: Any,
) -> Figure:
    """What the priors imply before a fit: annual volatility, its swings, tails and correlations.

    The data give the days, the priors' default scale, and the marks to compare with. ``more_data``
    are those of ``spec.fit``, such as ``x``.
    """
    if not isinstance(spec, Spec):
        raise CovzooError("plot_prior takes a spec and its data, as in (cz.DCC(), returns).")
    model, rng = spec.build(data, **more_data), np.random.default_rng(random_seed)
    draws = whole_number("draws", draws, 2)
    at = forward.prior_draws(model, forward.parameter_names(model), draws, rng)
    seen, drawn, pairs = _simulated(model, at, rng)
    year = np.sqrt(_periods_in_a_year(pd.Index(model.coords["time"])))
    shown = {
        "annual volatility, in the returns' unit": (
            year * seen.volatility,
            year * drawn.volatility,
        ),
        "wildest quarter over the calmest": (seen.swing, drawn.swing),
        "kurtosis": (seen.kurtosis, drawn.kurtosis),
    } | ({"correlation": (seen.correlation, drawn.correlation)} if len(pairs) else {})
    figure, axes = panels(figure, len(shown), columns=2, height=2.2)
    for axis, (label, (marks, values)) in zip(axes, shown.items(), strict=True):
        values, bins = values[np.isfinite(values)], np.linspace(-1, 1, 41)
        low, middle, high = np.quantile(values, [0.05, 0.5, 0.95])
        if label != "correlation":
            ends = np.r_[np.quantile(values, [0.01, 0.99]), marks]
            bins = np.geomspace(np.nanmin(ends[ends > 0]) / 1.2, 1.2 * np.nanmax(ends), 41)
        axis.hist(values.clip(bins[0], bins[-1]), list(bins), color=BAND, label="from the prior")
        if label != "correlation":
            _log_axis(axis.xaxis)
        across = axis.get_xaxis_transform()
        axis.vlines(marks, 0, 0.25, color=RED, linewidth=0.8, transform=across, label="the data")
        axis.set_yticks([])
        axis.set_xlabel(f"median {middle:.3g}; 90 % from {low:.3g} to {high:.3g}", fontsize=9)
        title(axis, label)
    figure.legend(*axes[0].get_legend_handles_labels(), **_LEGEND)
    _say_lost(figure, drawn, draws)
    return figure


_LEGEND: dict[str, Any] = {
    "loc": "outside upper right",
    "ncols": 4,
    "fontsize": 8,
    "frameon": False,
}


def features(panel: Floats, pairs: Array) -> Features:
    """Of returns (time, asset), or of realized covariances, which stand in for their products."""
    if panel.ndim == 3:
        squares, products = np.einsum("tii->ti", panel), panel[:, *pairs.T]
    else:
        panel = panel - pd.DataFrame(panel).mean().to_numpy()
        squares, products = panel * panel, panel[:, pairs].prod(axis=2)
    window = min(_QUARTER, max(len(panel) // 4, 2))

    def rolling(x: Floats) -> pd.DataFrame:
        return pd.DataFrame(x).rolling(window, min_periods=window // 2).mean()[window - 1 :]

    variance, quarters = pd.DataFrame(squares).mean().to_numpy(), rolling(squares)
    sizes = pd.DataFrame(np.sqrt(squares))
    sizes = (sizes - sizes.mean()).fillna(0).to_numpy()
    lagged = [(sizes[lag:] * sizes[:-lag]).sum(axis=0) for lag in _LAGS if lag <= len(panel) / 4]
    moving = rolling(products) / np.sqrt(quarters.to_numpy()[:, pairs].prod(axis=2))
    return Features(
        np.sqrt(variance),
        pd.DataFrame(np.square(squares / variance)).mean().to_numpy(),
        np.sqrt(quarters.max() / quarters.min()).to_numpy(),
        pd.DataFrame(lagged / np.square(sizes).sum(axis=0)).mean(axis=1).to_numpy(),
        pd.DataFrame(products).mean().to_numpy() / np.sqrt(variance[pairs].prod(axis=1)),
        moving.std().to_numpy(),
    )


def _simulated(
    model: pm.Model, at: list[dict[str, Array]], rng: np.random.Generator
) -> tuple[Features, Features, Array]:
    """The data's features, those (draw, ...) of the panels that stay finite, and the pairs."""
    forward.require_data(model)
    observed = observed_values(model)
    name = "y" if "y" in observed else "rcov"
    data = np.where(observed[name] == 0, np.nan, observed[name])
    if len(data) < 8:
        raise CovzooError(f"{len(data)} days are too few to compare with simulated ones.")
    every = np.transpose(np.triu_indices(data.shape[1], 1))
    pairs = every[np.arange(count := min(len(every), _MOST_PAIRS)) * len(every) // max(count, 1)]
    drawn: Iterable[Floats] = map(forward.panels(model, name, at, rng), at)
    with np.errstate(all="ignore"):
        found = [features(x + 0 * data, pairs) for x in drawn if not np.isnan(x).all()]
        if not found:
            raise CovzooError("Every simulated panel overflowed or left the model.")
        return features(data, pairs), Features(*map(np.array, zip(*found, strict=True))), pairs


def _against(axis: Axes, x: Array, seen: Floats, drawn: Floats, joined: bool = True) -> None:
    low, middle, high = pd.DataFrame(drawn).quantile([0.05, 0.5, 0.95]).to_numpy()
    if joined:
        axis.fill_between(x, low, high, color=BAND, linewidth=0, label="90 % of simulated panels")
        axis.plot(x, middle, color=INK, linewidth=0.6, label="their median")
    else:
        axis.vlines(x, low, high, color=BAND, linewidth=9)
        axis.plot(x, middle, "_", color=INK, markersize=9)
        axis.set_xlim(-0.6, len(x) - 0.4)
    axis.plot(x, seen, ".", color=RED, markersize=6 if len(x) < 80 else 2, label="the data")


def _ranked(axis: Axes, seen: Floats, drawn: Floats, names: list[str], label: str) -> None:
    # By the model's own values: ranked by the data's, the ends would stand out by selection.
    order = np.argsort(pd.DataFrame(drawn).median().to_numpy())
    _against(axis, np.arange(len(order)), seen[order], drawn[:, order], len(order) > _MOST_NAMES)
    shown = [text(names[i], 16) for i in order] if len(order) <= _MOST_NAMES else []
    axis.set_xticks(range(len(shown)), shown, rotation=90)
    if not shown:
        axis.set_xlabel(f"{len(order)}, in the order of their simulated medians", fontsize=9)
    title(axis, label)


def _log_axis(scale: Any) -> None:
    scale.axes.set(**{f"{scale.axis_name}scale": "log"})
    low, high = scale.get_view_interval()
    steps = (1,) if high > 300 * low else (1, 2, 5) if high > 6 * low else (1, 1.5, 2, 3, 4, 5, 7)
    scale.set_major_locator(LogLocator(subs=steps))
    scale.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    scale.set_minor_formatter(NullFormatter())


def _say_lost(figure: Figure, drawn: Features, asked: int) -> None:
    if lost := asked - len(drawn.kurtosis):
        figure.supxlabel(f"{lost} of {asked} panels overflowed or left the model.", fontsize=9)


def _periods_in_a_year(time: pd.Index) -> float:
    if not isinstance(time, pd.DatetimeIndex):
        return 252.0
    return (len(time) - 1) * pd.Timedelta(days=365.25) / (time[-1] - time[0])
