"""Renew the pictures in docs/pictures/, which are committed so that the site builds quickly.

    python scripts/make_pictures.py [PAGE ...]

The graphs need Graphviz's ``dot``, and the picture of the report needs ``chromium``.
"""

import argparse
import io
import os
import re
import subprocess
import tempfile
import warnings
from pathlib import Path

import pymc as pm
from matplotlib import dates
from matplotlib.figure import Figure
from PIL import Image

import covzoo as cz

FOLDER = Path(__file__).resolve().parents[1] / "docs" / "pictures"
RETURNS = 100 * cz.datasets.fx(["EUR", "GBP", "AUD", "CAD", "SEK"], start="2008", end="2009")
RUN = {"draws": 300, "tune": 200, "chains": 1, "cores": 1, "random_seed": 1, "progressbar": False}
PAGES = {
    "factor-sv": lambda: cz.FactorSV(2),
    "dynamic-factor-sv": lambda: cz.DynamicFactorSV(2),
    "wishart-rcov": lambda: cz.WishartRCOV(2, max_window=12),
    "uwar": lambda: cz.UWAR(k="calibrated"),
    "matrix-dlm": lambda: cz.MatrixDLM(beta="shared"),
    "cholesky-garch": lambda: cz.CholeskyGARCH(),
    "structured-correlation": lambda: cz.StructuredCorrelation(dynamic=True),
    "rivals": lambda: cz.DCC(errors="t"),
}


def save(source: io.BytesIO | Path, name: str, colours: int = 32) -> None:
    picture = Image.open(source).convert("RGB")
    picture.quantize(colours, Image.Quantize.MAXCOVERAGE).save(FOLDER / name, optimize=True)


def graph(model: pm.Model, name: str) -> None:
    # PyMC finds the shapes by simulating, and a discount filter's long paths become singular.
    with warnings.catch_warnings(action="ignore", category=cz.CovzooWarning):
        drawing = pm.model_to_graphviz(model, graph_attr={"fontname": "sans-serif", "size": "7,5"})
    drawing.node_attr["fontname"] = "sans-serif"
    svg = drawing.pipe("svg", encoding="utf-8")
    svg = re.sub(r"<!--.*?-->\n", "", svg[svg.index("<svg") :], flags=re.DOTALL)
    (FOLDER / name).write_text(svg.replace("_WithGaps", "Returns"), encoding="utf-8")


def paths(fit: cz.Fit, name: str) -> None:
    """One volatility and one correlation, with their 90 % bands."""
    figure, band = Figure((8, 2.4), layout="constrained"), [0.05, 0.95]
    panels = {
        "Volatility of AUD, %": (fit.volatility, {"asset": "AUD"}),
        "Correlation of EUR and GBP": (fit.correlation, {"asset": "EUR", "asset2": "GBP"}),
    }
    for axis, (title, (path, at)) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        mean = path().sel(at)
        axis.fill_between(mean["time"], *path(band).sel(at), color="#9ec5e8", linewidth=0)
        axis.plot(mean["time"], mean, color="#1f4e79", linewidth=0.9)
        axis.set_title(title, loc="left", fontsize=10)
        axis.spines[["top", "right"]].set_visible(False)
        axis.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=6))
        axis.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=False))
    figure.savefig(buffer := io.BytesIO(), dpi=110)
    save(buffer, name)


def report() -> None:
    """The top of the tutorial's report."""
    fit = cz.FactorSV().fit(RETURNS, random_seed=1, cores=1, progressbar=False)
    with tempfile.TemporaryDirectory() as folder:
        page, shot = cz.report(fit, Path(folder, "report.html")), Path(folder, "report.png")
        flags = ["--headless", "--disable-gpu", "--disable-background-networking"]
        flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
        flags += [f"--user-data-dir={folder}", "--hide-scrollbars", "--window-size=1100,860"]
        command = ["chromium", *flags, f"--screenshot={shot}", page.resolve().as_uri()]
        subprocess.run(command, check=True, capture_output=True)
        save(shot, "report.png", 128)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("pages", nargs="*", help=f"of report, {', '.join(PAGES)}")
    warnings.simplefilter("ignore", cz.ConvergenceWarning)
    FOLDER.mkdir(exist_ok=True)
    for page in parser.parse_args().pages or ["report", *PAGES]:
        if page == "report":
            report()
            continue
        spec = PAGES[page]()
        data = 1e4 * cz.datasets.fx_rcov(end="2024") if spec.of_rcov else RETURNS
        graph(spec.build(data), f"{page}-graph.svg")
        paths(spec.fit(data, **RUN), f"{page}-fit.png")


if __name__ == "__main__":
    main()
