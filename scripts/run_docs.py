"""Run the examples in README.md, docs/ and the docstrings, each in a new process and folder."""

import argparse
import sys
from pathlib import Path

from checks import run_all
from run_page import examples

HERE = Path(__file__).resolve().parent


def runs_all_of(page: Path, other: Path) -> bool:
    """Whether a page has all the other's examples, to the letter and in their order."""
    own = (example.code for example in examples(page))
    return all(example.code in own for example in examples(other))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, help="by default, all that have examples")
    parser.add_argument("--jobs", type=int, default=1, help="pages at once (default: 1)")
    parser.add_argument("--changed", action="store_true", help="skip what today's pages run too")
    options = parser.parse_args()
    every = [HERE.parent / "README.md", *sorted(HERE.parent.glob("docs/*.md"))]
    pages = [page for page in options.pages or every if examples(page)]
    if options.changed:
        same = [page for page in pages if any(runs_all_of(other, page) for other in every)]
        print(f"docs: today's pages run every example of {len(same)} of these {len(pages)}")
        pages = [page for page in pages if page not in same]
        if same and not pages:
            return 0
    commands = {page.name: [sys.executable, HERE / "run_page.py", page.resolve()] for page in pages}
    if not options.pages:
        commands = {"docstrings": [sys.executable, HERE / "run_docstrings.py"], **commands}
    return run_all("docs", commands, options.jobs)


if __name__ == "__main__":
    sys.exit(main())
