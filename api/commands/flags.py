"""Options and output that several commands share."""

from __future__ import annotations

import argparse
import json
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import covzoo as cz
from covzoo.data.errors import ConvergenceWarning, CovzooError

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_SAMPLING = ("draws", "tune", "chains", "cores", "thin", "random_seed")
_DRAWS = "kept draws a chain (default: auto, which stops when the chains have converged)"


def value(text: str) -> object:
    """A flag's text as JSON if it is JSON, as a list if it has commas, and otherwise as text."""
    try:
        return json.loads(text)
    except ValueError:
        return [value(part.strip()) for part in text.split(",") if part] if "," in text else text


def names(text: str) -> list[str]:
    return [part.strip() for part in text.split(",")]


def weights(text: str) -> list[float] | dict[str, float]:
    parts = [part.rpartition("=") for part in text.split(",")]
    try:
        if all(sign for _, sign, _ in parts):
            return {name.strip(): float(weight) for name, _, weight in parts}
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError("write 0.6,0.4 or EUR=0.6,JPY=0.4") from None


def _draws(text: str) -> int | str:
    try:
        return text if text == "auto" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError("write a whole number, or auto") from None


def add_out(add: Callable[..., object], default: str, about: str = "") -> None:
    add("--out", type=Path, default=default, metavar="DIR", help=f"default: {default}{about}")


def add_seed(add: Callable[..., object], default: int | None = None) -> None:
    add("--seed", "--random-seed", dest="random_seed", type=int, default=default, metavar="N")


def add_sampling(parser: argparse.ArgumentParser, seed: int | None = None) -> None:
    add = parser.add_argument_group("sampling").add_argument
    add("--draws", type=_draws, default="auto", metavar="N", help=_DRAWS)
    add("--tune", type=int, metavar="N", help="tuning sweeps a chain (default: the model's own)")
    add("--chains", type=int, metavar="N", help="default: 4")
    add("--cores", type=int, metavar="N", help="default: all")
    add("--thin", type=int, metavar="N", help="sweeps for each kept draw (default: 1)")
    add_seed(add, seed)
    add("--no-progress", dest="progressbar", action="store_false", help="hide the progress bars")


def given(args: argparse.Namespace, options: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(args, name) for name in options if getattr(args, name) is not None}


def sampling(args: argparse.Namespace) -> dict[str, Any]:
    return given(args, (*_SAMPLING, "progressbar"))


def writable_folder(folder: Path) -> None:
    """Fail now, not after an hour of sampling."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise CovzooError(f"Cannot write in {folder} ({error.strerror}). Change --out.") from error


def fit_and_write(
    spec: cz.Spec, data: pd.DataFrame | xr.DataArray, folder: Path, **options: Any
) -> None:
    """Fit, then write the fit, its summary and its report, and give the verdict."""
    from covzoo.data.write import write_table
    from covzoo.models.inference.convergence import judge

    writable_folder(folder)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        fit = spec.fit(data, **options)
    # A run cut short must not replace a whole one.
    partial = fit.idata.attrs.get("interrupted") and (folder / "fit.nc").exists()
    tag = "-interrupted" if partial else ""
    paths = [folder / name for name in (f"fit{tag}.nc", f"summary{tag}.csv", f"report{tag}.html")]
    fit.save(paths[0])
    print(*fit.notes, judge(fit.idata), sep="\n")
    write_table(cz.summary(fit).rename_axis("parameter"), paths[1])
    cz.report(fit, paths[2])
    print(f"Wrote {paths[0]}, {paths[1]} and {paths[2]}")
