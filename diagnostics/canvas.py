"""What all plots share: panels, colours, and labels that stay plain text."""

import math

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from covzoo.diagnostics.fonts import LendingLayout, drawable

INK, BAND, GREY = "#1f4e79", "#9dc3e6", "#8c8c8c"
WIDTH = 11.0


def text(label: object, longest: int = 40) -> str:
    """A user's label, safe from matplotlib's reading of dollars as mathematics."""
    label = drawable("".join(x if x.isprintable() else " " for x in str(label)))
    return (label if len(label) <= longest else label[: longest - 1] + "…").replace("$", r"\$")


def sized(figure: Figure | None, height: float) -> Figure:
    """The given figure, or a new one that ``plt.show()`` and notebooks display."""
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    figure.set_size_inches(WIDTH, height)
    figure.set_layout_engine(LendingLayout())
    return figure


def panels(
    figure: Figure | None,
    count: int,
    *,
    columns: int | None = None,
    height: float | None = None,
    sharey: bool = False,
) -> tuple[Figure, list[Axes]]:
    """A grid of ``count`` axes, in more columns the more there are."""
    columns = columns or (1 if count <= 3 else 2 if count <= 12 else 4)
    rows = math.ceil(count / columns)
    figure = sized(figure, 0.5 + rows * (height or (1.9 if columns < 4 else 1.3)))
    axes = list(figure.subplots(rows, columns, squeeze=False, sharey=sharey).ravel())
    for unused in axes[count:]:
        unused.remove()
    return figure, [plain(axis) for axis in axes[:count]]


def plain(axis: Axes) -> Axes:
    """The axes without a frame, and with small tick labels."""
    axis.spines[["top", "right"]].set_visible(False)
    axis.tick_params(labelsize=8)
    return axis


def title(axis: Axes, label: object) -> None:
    axis.set_title(text(label, 60), loc="left", fontsize=10)


def time_axis(axis: Axes, values: np.ndarray) -> None:
    """Few, short tick labels, if the values are dates."""
    axis.margins(x=0)
    if values.dtype.kind == "M":
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        axis.xaxis.set_major_locator(locator)
        axis.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=False))
