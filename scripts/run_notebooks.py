"""Execute the notebooks: at reduced size as a check, or at full size to renew their outputs."""

import argparse
import os
import sys
from pathlib import Path

import nbformat
from checks import run_all
from nbclient import NotebookClient

ITSELF = Path(__file__).resolve()


def execute(path: Path, save: bool) -> None:
    """Run one notebook in the current directory. A cell that fails raises, and nothing is saved."""
    notebook = nbformat.read(path, as_version=4)
    client = NotebookClient(
        notebook, timeout=1800, kernel_name="python3", record_timing=False, coalesce_streams=True
    )
    client.extra_arguments = ["--IPKernelApp.exec_lines=__import__('gc').set_threshold(50_000)"]
    client.execute(env=os.environ | {"COVZOO_QUICK": "" if save else "1"})
    if save:
        nbformat.write(notebook, path)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, all of them")
    parser.add_argument("--save", action="store_true", help="run at full size, and keep outputs")
    parser.add_argument("--jobs", type=int, default=1, help="notebooks at once (default: 1)")
    parser.add_argument("--here", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.here:
        execute(options.here, options.save)
        return 0
    command = [sys.executable, ITSELF, *(["--save"] if options.save else []), "--here"]
    paths = options.notebooks or sorted(ITSELF.parents[1].glob("notebooks/*.ipynb"))
    commands = {path.name: [*command, path.resolve()] for path in paths}
    return run_all("notebooks", commands, options.jobs)


if __name__ == "__main__":
    sys.exit(main())
