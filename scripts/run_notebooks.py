"""Execute the notebooks: at reduced size as a check, or at full size to renew their outputs."""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"


def execute(path: Path, save: bool) -> None:
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as scratch:
        client = NotebookClient(
            notebook,
            timeout=1800,
            kernel_name="python3",
            record_timing=False,
            coalesce_streams=True,
            resources={"metadata": {"path": scratch}},
        )
        client.execute(env=os.environ | {"COVZOO_QUICK": "" if save else "1"})
    if save:
        nbformat.write(notebook, path)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, all of them")
    parser.add_argument("--save", action="store_true", help="run at full size, and keep outputs")
    options = parser.parse_args()
    paths, failed = options.notebooks or sorted(FOLDER.glob("*.ipynb")), 0
    for path in paths:
        began = time.perf_counter()
        try:
            execute(path, options.save)
        except CellExecutionError as error:
            failed += 1
            print(f"{path.name} failed:\n{error}", flush=True)
        else:
            print(f"{path.name} ran in {time.perf_counter() - began:.0f} s", flush=True)
    print(f"notebooks: {len(paths) - failed} passed, {failed} failed")
    return int(failed > 0 or not paths)


if __name__ == "__main__":
    sys.exit(main())
