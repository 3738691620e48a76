"""Self-contained HTML pages made of a verdict, facts and sections."""

import base64
import io
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from importlib import resources
from importlib.metadata import version
from os import PathLike
from pathlib import Path

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from covzoo.data.atomic import atomic_path
from covzoo.data.labels import day_name
from covzoo.models.inference.convergence import Verdict

_MOST_ROWS = 2000


@dataclass(frozen=True)
class Section:
    """A heading and a caption, over a picture or a table or both."""

    title: str
    caption: str
    image: str | None = None
    table: pd.DataFrame | None = None
    marked: Sequence[str] = ()
    """Rows of the table to highlight."""


def picture(plot: Callable[..., Figure], *arguments: object) -> str:
    """A plot as a data URL. It never touches pyplot, so no window or notebook shows it."""
    buffer = io.BytesIO()
    plot(*arguments, figure=Figure()).savefig(buffer, format="png", dpi=110)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def write_page(
    path: str | PathLike[str],
    title: str,
    verdict: Verdict | Sequence[Verdict],
    facts: Mapping[str, str],
    notes: Sequence[str],
    sections: Sequence[Section],
) -> Path:
    """Write the page. Every piece of text is escaped."""
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["cell"] = _cell
    template = resources.files("covzoo.diagnostics").joinpath("page.html").read_text("utf-8")
    html = environment.from_string(template).render(
        title=title,
        verdicts=[verdict] if isinstance(verdict, Verdict) else verdict,
        most_rows=_MOST_ROWS,
        facts=facts,
        notes=notes,
        sections=sections,
        version=version("covzoo"),
    )
    with atomic_path(path) as temporary:
        temporary.write_text(html, encoding="utf-8")
    return Path(path)


def _cell(value: object) -> str:
    if isinstance(value, tuple):
        return ", ".join(_cell(part) for part in value)
    if isinstance(value, pd.Timestamp | np.datetime64):
        return day_name(value)
    if isinstance(value, float | np.floating):
        if np.isnan(value):
            return ""
        return f"{value:,.0f}" if 1000 <= abs(float(value)) < 1e9 else f"{value:#.4g}"
    return str(value)
