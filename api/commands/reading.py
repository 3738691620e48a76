"""Reading files for the commands: the flags, and saying what each file was taken to be."""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import covzoo as cz
from covzoo.commands.flags import given, names
from covzoo.data.errors import CovzooError

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    type Data = pd.DataFrame | xr.DataArray

# The flags for any file, for a part of one, for returns, and for realized covariances.
SPELLING = ("dayfirst", "decimal", "encoding", "repeated")
PART = ("sheet", "table")
RETURNS = ("kind", "columns", "field", "skip_days", "missing")
MATRICES = ("layout", "assets")


def add_common(add: Callable[..., object]) -> None:
    """The flags that every command has which reads data."""
    add("--kind", choices=["auto", "prices", "returns"], help="what a daily file's numbers are")
    add("--field", metavar="NAME", help="of Open, Close and so on (default: Adj Close, or Close)")
    add("--sheet", metavar="NAME", help="a sheet of a workbook, or one file of a zip")
    add("--table", metavar="N", help="of stacked tables: its number from 1, or words of its title")
    add("--missing", action="append", metavar="CODE", help="a code for a gap, or none; repeatable")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="01/02 is the first of February")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark")
    add("--encoding", metavar="NAME", help="such as cp1251")
    add("--repeated", choices=["first", "last"], help="which row of a repeated date to keep")


def add_reading(parser: argparse.ArgumentParser, second: str) -> None:
    """The flags for FILE, and for the file that the flag `second` names."""
    add = parser.add_argument_group("reading files (when a message asks for them)").add_argument
    add("--columns", type=names, metavar="A,B", help="read only these series")
    add("--skip-days", action="store_true", default=None, help="leave out days with any gap")
    add_common(add)
    add("--layout", metavar="NAME", help="of a file of realized covariances")
    add("--assets", type=names, metavar="A,B", help="names for a file of realized covariances")
    for part, metavar in zip(PART, ("NAME", "N"), strict=True):
        add(f"--{second}-{part}", metavar=metavar, help=f"as --{part}, for --{second}")


def paths(files: list[str]) -> str | list[str]:
    """The one FILE, or all of them."""
    return files[0] if len(files) == 1 else files


def read(
    reader: Callable[..., Data], args: argparse.Namespace, without: tuple[str, ...] = ()
) -> Data:
    """The data in FILE. The flags in `without` are meant for another file."""
    flags = [name for name in (*SPELLING, *PART, *RETURNS, *MATRICES) if name not in without]
    options = given(args, tuple(flags))
    try:
        path = paths(args.file)
        return _announced(reader(path, **options), path)
    except TypeError as error:
        stray = next((name for name in options if f"argument '{name}'" in str(error)), None)
        if stray is None:
            raise
        flag = stray.replace("_", "-")
        raise CovzooError(f"--{flag} does not apply to this model's files.") from error


def read_second(
    reader: Callable[..., Data], args: argparse.Namespace, second: str, own: tuple[str, ...]
) -> Data:
    """The data in the file that the flag `second` names, which takes the flags in `own`."""
    path, options = getattr(args, second), given(args, (*SPELLING, *own))
    options |= {part: getattr(args, f"{second}_{part}") for part in PART}
    try:
        return _announced(reader(path, **options), path)
    except CovzooError as error:
        message = re.sub(r"\(--(sheet|table)\)", rf"(--{second}-\1)", str(error))
        raise CovzooError(message) from None


def fit_path(path: Path) -> Path:
    """A saved fit may be named by the folder that ``covzoo fit`` wrote."""
    return path / "fit.nc" if path.is_dir() else path


def read_fit(path: Path) -> cz.Fit:
    """A saved fit, after saying what it is of."""
    from covzoo.models.core.overview import facts, model_name

    fit = cz.load(fit_path(path))
    size = f"{len(fit.assets)} series; days: {facts(fit.record)['Days']}"
    print(f"Read {fit_path(path)} as a fit of {model_name(fit.spec, fit.record)} to {size}.")
    return fit


def _announced(data: Data, path: str | list[str]) -> Data:
    if read_as := data.attrs.get("read_as"):
        print(f"{path}: {read_as}" if isinstance(path, str) else read_as, flush=True)
    return data
