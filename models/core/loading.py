"""Open a saved fit."""

import json
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import xarray as xr

from covzoo.data.errors import CovzooError
from covzoo.models.core.catalogue import catalogue
from covzoo.models.core.fit import Fit
from covzoo.models.core.saving import FORMAT_VERSION, describe
from covzoo.models.core.spec import Spec


@dataclass(frozen=True)
class _Absent(Spec):
    """In place of a user's own class, which a file cannot hold."""

    def __repr__(self) -> str:
        return "a model of your own"


def load(path: str | PathLike[str], *, spec: Spec | None = None) -> Fit:
    """Open a fit that ``fit.save`` wrote.

    Parameters
    ----------
    spec : Spec, optional
        The spec of the fit, if it held Python objects. With custom priors or a subclass of a
        built-in model, only what uses ``fit.model`` needs it. With a model of your own, or a copy
        of a model's file, all but the summary does.
    """
    if not Path(path).is_file():
        raise CovzooError(f"There is no file {path}. Give the path of a saved fit.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as opened:
            tree = opened.load()
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise CovzooError(
            f"{path} is cut off, damaged or not a saved fit. Copy it again, or fit and save again."
        ) from error
    complete = {"posterior", "observed_data"} <= set(tree.children)
    if "format_version" not in tree.attrs or "spec" not in tree.attrs or not complete:
        raise CovzooError(f"{path} is a netCDF file, but not one that fit.save wrote.")
    if (found := tree.attrs["format_version"]) > FORMAT_VERSION:
        raise CovzooError(
            f"{path} has format {found}, and this covzoo reads up to {FORMAT_VERSION}. "
            "Upgrade covzoo."
        )

    saved = json.loads(tree.attrs["spec"])
    if spec is not None:
        _require_same(saved, describe(spec), path)
    fit = Fit(_rebuilt(saved, path) if spec is None else spec, tree)
    if spec is None and saved["python_objects"]:
        fit.record.stand_in = tree.attrs["spec"]
    fit.results.reopen()
    return fit


def _rebuilt(saved: dict[str, Any], path: str | PathLike[str]) -> Spec:
    model, options = catalogue().get(saved["model"]), dict(saved["options"])
    if model is None and not saved["python_objects"]:
        raise CovzooError(f"{path} is a fit of {saved['model']}, a newer model. Upgrade covzoo.")
    if "members" in options:
        options["members"] = {k: _rebuilt(v, path) for k, v in options["members"].items()}
    return _Absent() if model is None else model(**options)


def _require_same(saved: dict[str, Any], given: dict[str, Any], path: str | PathLike[str]) -> None:
    theirs, ours = (
        {"Python objects": sorted(d["python_objects"]), "model": d["model"]}
        | d["options"]
        | d.get("own_options", {})
        for d in (saved, given)
    )
    for name, value in theirs.items():
        if ours.get(name) != value:
            raise CovzooError(
                f"{path} was fitted with {name} = {value!r}, but spec= has {ours.get(name)!r}. "
                "Pass the spec that made the fit."
            )
