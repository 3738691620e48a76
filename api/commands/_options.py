"""Options and output that several commands share."""

from __future__ import annotations

import argparse
import json
import tempfile
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from covzoo.data.errors import ConvergenceWarning, CovzooError

if TYPE_CHECKING:
    import pandas as pd

    from covzoo.models.core.spec import Spec

_SAMPLING = ("draws", "tune", "chains", "cores", "thin", "random_seed")
_READING = ("kind", "columns", "dayfirst", "decimal", "encoding", "repeated", "layout", "assets")


def value(text: str) -> Any:
    """A flag's text as JSON if it is JSON, as a list if it has commas, and otherwise as text."""
    try:
        return json.loads(text)
    except ValueError:
        return [value(part.strip()) for part in text.split(",") if part] if "," in text else text


def names(text: str) -> list[str]:
    return [part.strip() for part in text.split(",")]


def add_sampling(parser: argparse.ArgumentParser, seed: int | None = None) -> None:
    add = parser.add_argument_group("sampling").add_argument
    add("--draws", type=int, metavar="N", help="kept draws a chain (default: the model's own)")
    add("--tune", type=int, metavar="N", help="tuning sweeps a chain (default: the model's own)")
    add("--chains", type=int, metavar="N", help="default: 4")
    add("--cores", type=int, metavar="N", help="default: all")
    add("--thin", type=int, metavar="N", help="sweeps for each kept draw (default: 1)")
    add("--seed", "--random-seed", dest="random_seed", type=int, default=seed, metavar="N")
    add("--no-progress", dest="progressbar", action="store_false", help="hide the progress bars")


def add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the file (when a message asks for them)").add_argument
    add("--kind", choices=["auto", "prices", "returns"], help="what the numbers are")
    add("--columns", type=names, metavar="A,B", help="read only these series")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="01/02 is the first of February")
    add("--decimal", choices=[".", ","], help="the decimal mark")
    add("--encoding", metavar="NAME", help="such as cp1252")
    add("--repeated", choices=["first", "last"], help="which row of a repeated date to keep")
    add("--layout", metavar="NAME", help="of a file of realized covariances")
    add("--assets", type=names, metavar="A,B", help="names for a file of realized covariances")


def given(args: argparse.Namespace, options: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(args, name) for name in options if getattr(args, name) is not None}


def sampling(args: argparse.Namespace) -> dict[str, Any]:
    return given(args, (*_SAMPLING, "progressbar"))


def read(spec: Spec, path: str, args: argparse.Namespace) -> Any:
    """The data in a file, after saying what the file was taken to be."""
    options = given(args, _READING)
    try:
        data = spec._read(path, **options)
    except TypeError as error:
        stray = next((name for name in options if f"argument '{name}'" in str(error)), None)
        if stray is None:
            raise
        raise CovzooError(f"--{stray} does not apply to this model's files.") from error
    if read_as := data.attrs.get("read_as"):
        print(f"{path}: {read_as}")
    return data


def fit_path(path: Path) -> Path:
    """A saved fit may be named by the folder that ``covzoo fit`` wrote."""
    return path / "fit.nc" if path.is_dir() else path


def writable_folder(folder: Path) -> None:
    """Fail now, not after an hour of sampling."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise CovzooError(f"Cannot write in {folder} ({error.strerror}). Change --out.") from error


def write_table(table: pd.DataFrame, path: Path) -> None:
    """A CSV file in which no label can pass for a spreadsheet formula."""
    from covzoo.data.atomic import atomic_path
    from covzoo.data.cells import escaped

    def safe(label: Any) -> Any:
        return escaped(label) if isinstance(label, str) else label

    with atomic_path(path) as temporary:
        table.rename(index=safe, columns=safe).to_csv(temporary)


def fit_and_write(spec: Spec, data: Any, folder: Path, **options: Any) -> None:
    """Fit, then write the fit, its summary and its report, and give the verdict."""
    from covzoo.diagnostics.report import report
    from covzoo.diagnostics.summary import summary
    from covzoo.models.core.convergence import judge

    writable_folder(folder)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        fit = spec.fit(data, **options)
    # A run cut short must not replace a whole one.
    tag = "-interrupted" * bool(fit.idata.attrs.get("interrupted") and (folder / "fit.nc").exists())
    paths = [folder / name for name in (f"fit{tag}.nc", f"summary{tag}.csv", f"report{tag}.html")]
    fit.save(paths[0])
    print(*fit.notes, judge(fit.idata), sep="\n")
    write_table(summary(fit).rename_axis("parameter"), paths[1])
    report(fit, paths[2])
    print(f"Wrote {paths[0]}, {paths[1]} and {paths[2]}")
