"""``covzoo report``: a saved fit to an HTML page."""

import argparse
from pathlib import Path

import covzoo as cz
from covzoo.commands import reading
from covzoo.data.errors import CovzooError

HELP = "write the HTML report of a saved fit"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fit", type=Path, metavar="FIT", help="a saved fit, or its folder")
    parser.add_argument("--out", type=Path, metavar="FILE", help="default: report.html beside FIT")


def run(args: argparse.Namespace) -> None:
    path = reading.fit_path(args.fit)
    out = args.out or path.with_name("report.html")
    if out.resolve() == path.resolve():
        raise CovzooError("--out would overwrite the fit. Give the report another name.")
    written = cz.report(reading.read_fit(path), out / "report.html" if out.is_dir() else out)
    print(f"Wrote {written}")
