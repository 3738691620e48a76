"""Install covzoo outside the checkout, make the install read-only, and use it.

Two fresh environments cover it all:

wheel  A wheel of the working tree, with the oldest dependencies that pyproject.toml allows.
git    The last commit by a git+file URL, with the newest dependencies, on Python 3.13 if there is
       one, and with a home directory that is read-only too.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

from checks import Command, run_all

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent
DEMO = ("demo", "--draws", "40", "--tune", "40", "--chains", "2", "--no-progress")
# What leans hardest on the dependencies' versions: formats, ArviZ, numba's cache and loky.
TESTS = (
    "tests/data",
    "tests/models/test_saved_formats.py",
    "tests/diagnostics/test_evidence.py::test_leave_future_out_scores_later_days",
    "tests/diagnostics/backtest/test_executors.py",
    "tests/diagnostics/backtest/test_result.py",
    "tests/kernels/test_cache.py",
    "tests/models/inference/test_workers.py::test_a_script_without_a_guard_runs_under_spawn",
)
TEST_TOOLS = ("hypothesis", "openpyxl", "pytest")
_SETTINGS = ("NUMBA_", "PYTENSOR", "PYTHON", "MPL", "XDG_")


def run(*command: str | Path, **options: object) -> None:
    print("$", *command, flush=True)
    subprocess.run(command, check=True, **options)


def require(holds: object, problem: str) -> None:
    if not holds:
        sys.exit(problem)


def oldest_dependencies() -> list[str]:
    """Each lower bound in pyproject.toml, as a pin to that very release."""
    pins = []
    for entry in tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]:
        name, _, bound = entry.split(",")[0].partition(">=")
        require(bound, f"Give {name} a lower bound like >=1.2 in pyproject.toml.")
        pins.append(f"{name}=={bound}")
    return pins


def install(python: str, venv: Path, *requirements: str | Path) -> None:
    run(python, "-m", "venv", venv)
    run(venv / "bin/python", "-m", "pip", "install", "-qq", "--no-compile", *requirements)


def require_every_file(venv: Path) -> None:
    """A file that git tracks in a source folder must be in the installed package."""
    folders = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    site = next(venv.glob("lib/python*/site-packages"))
    for package, folder in folders["package-dir"].items():
        listing = ["git", "ls-tree", "-r", "--name-only", "HEAD"]
        tracked = subprocess.check_output(listing, cwd=ROOT / folder, text=True).splitlines()
        home = site / package.replace(".", "/")
        missing = [name for name in tracked if not (home / name).exists()]
        require(tracked and not missing, f"{folder}/ is installed without {missing}.")


def unprivileged() -> Command:
    """A prefix under which file permissions hold. Root passes them only by its capabilities."""
    if os.geteuid() != 0:
        return []
    require(shutil.which("setpriv"), "As root this check needs setpriv, from util-linux.")
    return ["setpriv", "--bounding-set=-all", "--inh-caps=-all"]


def lock(folder: Path) -> None:
    run("chmod", "-R", "a-w", folder)
    attempt = subprocess.run([*unprivileged(), "touch", folder / "probe"], capture_output=True)
    require(b"Permission denied" in attempt.stderr, f"{folder} is not read-only: {attempt.stderr}")


def use(folder: Path, caches: Path) -> None:
    """Run the demo, then a copied model twice: the second time must compile nothing."""
    programs, work = folder / "venv/bin", folder / "work"
    settings = {name: text for name, text in os.environ.items() if not name.startswith(_SETTINGS)}
    settings |= {"HOME": str(folder / "home"), "TMPDIR": str(folder / "tmp")}
    settings |= {"PYTHONPYCACHEPREFIX": str(folder / "bytecode"), "PATH": str(programs)}
    as_user = [shutil.which(word) or word for word in unprivileged()]  # PATH holds no compiler.
    shutil.copy(HERE / "fit_a_copy.py", work)

    run(*as_user, programs / "covzoo", *DEMO, "--out", "demo", cwd=work, env=settings)
    for name in ("fit.nc", "summary.csv", "report.html"):
        require((work / "demo" / name).stat().st_size > 1000, f"The demo's {name} is too small.")
    compiled = []
    for _ in range(2):
        run(*as_user, programs / "python", "fit_a_copy.py", cwd=work, env=settings)
        compiled.append({path: path.stat().st_mtime_ns for path in caches.rglob("*.nbc")})
    for library in ("kernels_", "pytensor"):
        kept = [path for path in compiled[0] if library in str(path.relative_to(caches))]
        require(kept, f"No compiled code of {library} was kept under {caches}.")
    again = [path.name for path, time in compiled[1].items() if compiled[0].get(path) != time]
    require(not again, f"The second run compiled again: {again}")


def check_wheel(folder: Path, python: str) -> None:
    run(sys.executable, "-m", "build", "--quiet", "--outdir", folder / "dist", ROOT)
    wheel = next(folder.glob("dist/*.whl"))
    install(python, folder / "venv", wheel, *oldest_dependencies(), *TEST_TOOLS)
    require_every_file(folder / "venv")
    lock(folder / "venv")
    use(folder, caches=folder / "home")
    settings = os.environ | {"HOME": str(folder / "home")}
    settings |= {"PYTHONPYCACHEPREFIX": str(folder / "bytecode")}
    pytest = [*unprivileged(), folder / "venv/bin/pytest", "-q", "-p", "no:cacheprovider"]
    run(*pytest, *(ROOT / name for name in TESTS), cwd=folder / "work", env=settings)


def check_git(folder: Path, python: str) -> None:
    install(python, folder / "venv", f"git+{ROOT.as_uri()}")
    require_every_file(folder / "venv")
    lock(folder / "venv")
    lock(folder / "home")
    use(folder, caches=folder / "tmp")


def main() -> int:
    checks = {"wheel": check_wheel, "git": check_git}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--jobs", type=int, default=1, help="checks at once (default: 1)")
    parser.add_argument("--here", choices=checks, help="run one, and keep its files in this folder")
    parser.add_argument("--python", default=sys.executable, help="the interpreter for --here")
    options = parser.parse_args()
    if options.here:
        for name in ("home", "tmp", "work"):
            Path(name).mkdir()
        checks[options.here](Path.cwd(), options.python)
        return 0

    found = subprocess.run(["sh", HERE / "find-python.sh", "3.13"], capture_output=True, text=True)
    newer = found.stdout.strip() or sys.executable
    if found.returncode:
        print("Python 3.13 was not found, so covzoo is NOT CHECKED on it.", flush=True)
    commands = {}
    for name, python in (("wheel", sys.executable), ("git", newer)):
        version = subprocess.check_output([python, "--version"], text=True).strip()
        itself = [sys.executable, HERE / "check_install.py"]
        commands[f"{name} on {version}"] = [*itself, "--here", name, "--python", python]
    return run_all("packaging", commands, options.jobs)


if __name__ == "__main__":
    sys.exit(main())
