"""Plots of one-day forecasts against what came."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from arviz_stats.ecdf_utils import (
    compute_ecdf,
    get_pointwise_confidence_band,
    simulate_confidence_bands,
)
from matplotlib.figure import Figure

from covzoo.diagnostics.canvas import BAND, GREY, INK, panels, time_axis, title
from covzoo.kernels.compiled import Floats

RED = "#c62828"
_LEVELS = np.arange(1, 100) / 100


def calibration(pit: Floats, names: Sequence[str], figure: Figure | None) -> Figure:
    """Each column's distribution function less the uniform, in ArviZ's simultaneous 95 % band."""
    figure, axes = panels(figure, len(names), columns=min(len(names), 4), height=2.0, sharey=True)
    rng = np.random.default_rng(0)
    pointwise = simulate_confidence_bands(len(pit), 1, _LEVELS, 0.95, 400, rng)
    for axis, values, name in zip(axes, pit.T, names, strict=True):
        title(axis, name)
        if len(values := values[np.isfinite(values)]):
            low, high = get_pointwise_confidence_band(pointwise, len(values), _LEVELS)
            found = compute_ecdf(values, _LEVELS)
            outside = (found < low) | (found > high)
            axis.fill_between(_LEVELS, low - _LEVELS, high - _LEVELS, color=BAND, linewidth=0)
            axis.plot(_LEVELS, found - _LEVELS, color=INK, linewidth=1)
            axis.plot(_LEVELS[outside], (found - _LEVELS)[outside], ".", color=RED, markersize=3)
    figure.supxlabel("the forecast's quantile", fontsize=9)
    figure.supylabel("share of days below it, less the due", fontsize=9)
    return figure


def over_time(time: pd.Index, z: Floats, misses: Floats, figure: Figure | None) -> Figure:
    """Moving means of the squared scores, and of the correlations' misses, over all columns."""
    window = int(np.clip(len(time) // 12, 10, 120))
    lines = [("squared surprises; above 1, the variance was too small", z * z, 1.0)]
    if misses.size:
        lines += [("correlation less its forecast, in Fisher's z", misses, 0.0)]
    figure, axes = panels(figure, len(lines), height=2.0)
    for axis, (label, values, due) in zip(axes, lines, strict=True):
        daily = pd.DataFrame(values).mean(axis=1)
        # Differences are little moved by the slow faults that the band is to show.
        spread = 1.96 * daily.diff().std() / np.sqrt(2 * window)
        axis.axhspan(due - spread, due + spread, color=BAND, linewidth=0)
        axis.axhline(due, color=GREY, linewidth=0.6)
        moving = daily.rolling(window, center=True, min_periods=window // 2).mean()
        axis.plot(time.to_numpy(), moving, color=INK, linewidth=1)
        time_axis(axis, time.to_numpy())
        title(axis, label)
    figure.supylabel(f"mean of {window} days", fontsize=9)
    return figure
