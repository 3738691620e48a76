"""Plots of a fit. Each returns its matplotlib figure, and draws into ``figure=`` if given one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import MaxNLocator

from covzoo.data.errors import CovzooError
from covzoo.diagnostics.canvas import BAND, GREY, INK, panels, plain, sized, text, time_axis, title
from covzoo.models.core.check import Check
from covzoo.models.core.fit import Fit
from covzoo.models.core.forecast import Forecast
from covzoo.models.core.options import Labelled
from covzoo.models.inference.convergence import mixing, scalar_draws

MOST_PANELS = 60
_BAND = (0.05, 0.95)


def plot_volatility(
    fit: Fit, assets: Sequence[str] | None = None, *, figure: Figure | None = None
) -> Figure:
    """Each day's standard deviation with its 90 % band, for ``assets`` or the first 60."""
    assets = fit.assets[:MOST_PANELS] if assets is None else assets
    mean, band = fit.volatility(assets=assets), fit.volatility(_BAND, assets=assets)
    figure, axes = panels(figure, mean.sizes["asset"])
    for axis, asset in zip(axes, mean["asset"].to_numpy(), strict=True):
        _path(axis, mean.sel(asset=asset), band.sel(asset=asset), asset)
        axis.set_ylim(bottom=0)
    figure.supylabel("standard deviation of returns", fontsize=9)
    return figure


def plot_correlation(
    fit: Fit,
    pairs: Sequence[tuple[str, str]] | None = None,
    *,
    assets: Sequence[str] | None = None,
    figure: Figure | None = None,
) -> Figure:
    """Correlation paths with 90 % bands.

    Without ``pairs``: the matrix of all or some ``assets``, on average and on the last day, then
    the paths of up to six pairs, spread from the most correlated to the least.
    """
    if len(fit.assets) < 2:
        raise CovzooError("A single series has no correlations. Use plot_volatility.")
    if pairs is None:
        correlation = fit.correlation(assets=assets)
        average, names = correlation.mean("time"), correlation["asset"].to_numpy().tolist()
        rows, columns = np.triu_indices(len(names), 1)
        order = np.argsort(-average.to_numpy()[rows, columns], kind="stable")
        chosen = order[np.unique(np.linspace(0, len(order) - 1, 6).round().astype(int))]
        pairs = [(names[rows[i]], names[columns[i]]) for i in chosen]
        side = 3.2 if len(names) <= 5 else 5.0
        width = 1 if len(pairs) <= 3 else 2
        depth = -(-len(pairs) // width)
        figure = sized(figure, side + 1.8 * depth)
        top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=[side, 1.8 * depth]).flat
        left, right = top.subplots(1, 2)
        _matrix(left, average, "average over time")
        top.colorbar(_matrix(right, correlation[-1], "last day"), ax=[left, right], shrink=0.8)
        axes = [plain(axis) for axis in bottom.subplots(depth, width, squeeze=False).ravel()]
    else:
        figure, axes = panels(figure, len(pairs))
    for axis, (first, second) in zip(axes, pairs, strict=False):
        mean, band = (
            fit.correlation(levels, assets=[first, second])[..., 0, 1] for levels in (None, _BAND)
        )
        _path(axis, mean, band, f"{first} and {second}")
    return figure


def loadings_of(fit: Fit) -> xr.DataArray | None:
    """The model's loadings, if it has any. A prior's own variables may have the same dims."""
    variables = fit.idata["posterior"].data_vars.values()
    found = [v for v in variables if v.dims[2:] == ("asset", "factor")]
    return next((v for v in found if v.name == "B"), found[-1] if found else None)


def plot_loadings(fit: Fit, *, figure: Figure | None = None) -> Figure:
    """Each asset's loading on each factor, with its 90 % interval. Fixed entries are hollow."""
    if (loadings := loadings_of(fit)) is None:
        raise CovzooError("This fit has no factors, so it has no loadings to plot.")
    mean = loadings.mean(("chain", "draw")).to_numpy()
    low, high = loadings.quantile(_BAND, ("chain", "draw")).to_numpy()
    assets, factors = mean.shape
    figure, axes = panels(
        figure, factors, columns=min(factors, 4), height=0.6 + 0.2 * assets, sharey=True
    )
    place = np.arange(assets)
    for j, axis in enumerate(axes):
        axis.axvline(0, color=GREY, linewidth=0.6)
        axis.hlines(place, low[:, j], high[:, j], color=BAND, linewidth=4)
        fill = np.where(high[:, j] > low[:, j], INK, "white")
        axis.scatter(mean[:, j], place, s=16, c=fill, edgecolors=INK, zorder=3)
        axis.set_yticks(place, [text(asset) for asset in loadings["asset"].to_numpy()])
        axis.set_ylim(assets - 0.5, -0.5)
        axis.grid(axis="y", alpha=0.25)
        title(axis, loadings["factor"].to_numpy()[j])
    return figure


def plot_trace(
    fit: Fit, parameters: Sequence[str] | None = None, *, figure: Figure | None = None
) -> Figure:
    """Each chain's draws, for ``parameters`` named as in :func:`covzoo.summary`.

    By default, the slowest entry of each variable and then the slowest of the rest: eight in all.
    """
    posterior = fit.idata["posterior"].to_dataset()
    draws = scalar_draws(posterior)
    if draws.sizes["draw"] < 4:
        raise CovzooError("This fit has too few draws for a trace.")
    if parameters is None:
        slowest = mixing(posterior).sort_values("ess").index
        repeats = slowest.str.split("[").str[0].duplicated()
        parameters = [*slowest[~repeats], *slowest[repeats]][:8]
    known = set(draws["parameter"].to_numpy())
    if unknown := [name for name in parameters if name not in known]:
        raise CovzooError(f"There is no parameter {unknown[0]!r}; cz.summary(fit) lists them.")
    figure, axes = panels(figure, len(parameters), height=1.6)
    for axis, name in zip(axes, parameters, strict=True):
        axis.plot(draws.sel(parameter=name).T, linewidth=0.4, alpha=0.7)
        axis.margins(x=0)
        title(axis, name)
    figure.supxlabel("draw (one colour for each chain)", fontsize=9)
    return figure


def plot_forecast(
    forecast: Forecast, weights: Labelled | None = None, *, figure: Figure | None = None
) -> Figure:
    """Fans of a portfolio's daily and cumulative return; ``weights`` are equal by default."""
    figure, axes = panels(figure, 2, columns=2, height=3.0)
    for axis, cumulative in zip(axes, (False, True), strict=True):
        draws = forecast.portfolio(weights, cumulative=cumulative).to_numpy()
        steps = forecast.draws["step"].to_numpy()
        if cumulative:
            draws, steps = np.c_[np.zeros(len(draws)), draws], np.r_[0, steps]
        elif len(steps) == 1:
            draws, steps = np.c_[draws, draws], np.array([0.5, 1.5])
        for tail, colour in ((0.01, "#deebf7"), (0.05, BAND), (0.25, "#5b9bd5")):
            low, high = np.quantile(draws, [tail, 1 - tail], axis=0)
            axis.fill_between(steps, low, high, color=colour, label=f"{100 - 200 * tail:.0f} %")
        axis.plot(steps, np.median(draws, axis=0), color=INK, label="median")
        axis.xaxis.set_major_locator(MaxNLocator(integer=True))
        axis.set_xlabel("steps ahead", fontsize=9)
        axis.margins(x=0)
        title(axis, "cumulative return" if cumulative else "each step's return")
    axes[1].legend(fontsize=8, frameon=False, loc="upper left")
    return figure


def plot_check(check: Check, *, figure: Figure | None = None) -> Figure:
    """One of the plots in ``fit.checks()``."""
    if not isinstance(check.data, xr.DataArray):
        raise CovzooError(f"{check.title!r} is a table: its data are in check.data.")
    data, added = check.data, ["_panel", "_line"][: 3 - check.data.ndim]
    data = data.expand_dims(added)
    by_panel, by_line, along = data.dims
    count = min(data.sizes[by_panel], MOST_PANELS)
    figure, axes = panels(figure, count, height=3.0 if count == 1 else None)
    x = data[along].to_numpy()
    # Names are placed by number, as two long ones may be cut to the same label.
    names = [text(name) for name in x] if x.dtype.kind in "OUT" else None
    x = x if names is None else np.arange(len(x))
    for axis, panel in zip(axes, data, strict=False):
        handles: list[Any] = []
        for number, line in enumerate(panel.to_numpy()):
            if check.style == "bars":
                handles.append(axis.bar(x, line, alpha=0.9 if len(panel) == 1 else 0.6))
            elif check.style == "points":
                handles += axis.plot(x, line, ".", markersize=5, alpha=0.8)
            else:
                many = len(x) > 300
                handles += axis.plot(x, line, linewidth=0.6 if many else 1.4, zorder=2 + number)
        if check.style == "log-lines":
            axis.set_yscale("log")
        if check.style.endswith("lines"):
            time_axis(axis, x)
        if names is not None:
            crowded = len("".join(names)) > 100 / min(count, 4)
            every = -(-len(x) * min(count, 4) // 80)
            axis.set_xticks(x[::every], names[::every], rotation=90 if crowded else 0)
        elif x.dtype.kind in "iu":
            axis.xaxis.set_major_locator(MaxNLocator(integer=True))
        if by_panel not in added:
            title(axis, panel[by_panel].item())
    if by_line not in added and len(handles) <= 12:
        labels = [text(label) for label in data[by_line].to_numpy()]
        place: dict[str, Any] = {"loc": "outside upper right", "ncols": 6}
        figure.legend(handles, labels, fontsize=8, frameon=False, **place)
    if x.dtype.kind != "M":
        figure.supxlabel(text(along), fontsize=9)
    figure.supylabel(text(check.data.name or ""), fontsize=9)
    return figure


def _path(axis: Axes, mean: xr.DataArray, band: xr.DataArray, label: str) -> None:
    time = mean["time"].to_numpy()
    axis.fill_between(time, band[0], band[1], color=BAND, linewidth=0)
    axis.plot(time, mean, color=INK, linewidth=0.7)
    time_axis(axis, time)
    title(axis, label)


def _matrix(axis: Axes, matrix: xr.DataArray, label: str) -> AxesImage:
    image = axis.imshow(matrix, vmin=-1, vmax=1, cmap="RdBu_r")
    names = [text(name, 14) for name in matrix["asset"].to_numpy()]
    shown = range(0, len(names), -(-len(names) // 50))
    size = 8 if len(names) <= 25 else 5
    axis.set_xticks(shown, [names[i] for i in shown], rotation=90, fontsize=size)
    axis.set_yticks(shown, [names[i] for i in shown], fontsize=size)
    if len(names) <= 10:
        for (i, j), value in np.ndenumerate(matrix.to_numpy()):
            colour = "white" if abs(value) > 0.6 else "black"
            axis.text(j, i, f"{value:.2f}", ha="center", va="center", fontsize=7, color=colour)
    title(axis, label)
    return image
