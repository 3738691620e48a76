"""Run the examples in README.md, docs/ and the docstrings, each in a new process and folder."""

import argparse
import sys
from pathlib import Path

from checks import run_all
from run_page import examples

HERE = Path(__file__).resolve().parent


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, help="by default, all that have examples")
    parser.add_argument("--jobs", type=int, default=1, help="pages at once (default: 1)")
    options = parser.parse_args()
    every = [HERE.parent / "README.md", *sorted(HERE.parent.glob("docs/*.md"))]
    pages = [page for page in options.pages or every if examples(page)]
    commands = {page.name: [sys.executable, HERE / "run_page.py", page.resolve()] for page in pages}
    if not options.pages:
        commands = {"docstrings": [sys.executable, HERE / "run_docstrings.py"], **commands}
    return run_all("docs", commands, options.jobs)


if __name__ == "__main__":
    sys.exit(main())
