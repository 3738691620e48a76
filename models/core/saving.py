"""Fits on disk: one netCDF file, with the spec as JSON. docs/saved-fits.md gives the format."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, fields
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

import xarray as xr

from covzoo.data.atomic import atomic_path
from covzoo.data.errors import CovzooError
from covzoo.models.core.catalogue import catalogue
from covzoo.models.core.fit import Fit
from covzoo.models.core.spec import Spec

FORMAT_VERSION = 1


@dataclass(frozen=True)
class _Absent(Spec):
    """In place of a user's own class, which a file cannot hold."""

    def __repr__(self) -> str:
        return "a model of your own"

    def _lacks(self, what: str) -> CovzooError:
        return CovzooError(
            f"This fit is of a class of your own, which it needs for {what}. Import the class, and "
            "give the spec back with cz.load(path, spec=...)."
        )


def save(fit: Fit, path: str | PathLike[str]) -> None:
    """Write a fit. An older file at ``path`` survives any failure."""
    tree = fit.idata.copy()
    tree.attrs |= {
        "format_version": FORMAT_VERSION,
        "covzoo_version": version("covzoo"),
        "spec": fit._stand_in or json.dumps(describe(fit.spec)),
    }
    with atomic_path(path) as temporary:
        tree.to_netcdf(temporary, engine="h5netcdf")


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
        return Fit(spec, tree)
    model = catalogue().get(saved["model"])
    if model is None and not saved["python_objects"]:
        raise CovzooError(f"{path} is a fit of {saved['model']}, a newer model. Upgrade covzoo.")
    fit = Fit(_Absent() if model is None else model(**saved["options"]), tree)
    if saved["python_objects"]:
        fit._stand_in = tree.attrs["spec"]
    return fit


def describe(spec: Spec) -> dict[str, Any]:
    """The nearest built-in model, its options that JSON can hold, and the names of the rest."""
    known = catalogue().values()
    model = next((cls for cls in type(spec).__mro__ if cls in known), Spec)
    objects = [] if model is type(spec) else [f"class {type(spec).__name__}"]
    options, names = {}, [option.name for option in fields(model)]
    for option in fields(model):
        value = getattr(spec, option.name)
        if isinstance(value, Mapping):
            objects += [f"{option.name}[{k!r}]" for k in value if not _is_json(value[k])]
            options[option.name] = {k: v for k, v in value.items() if _is_json(v)}
        elif _is_json(value):
            options[option.name] = value
        else:
            objects.append(option.name)
    description: dict[str, Any] = {
        "model": model.__name__,
        "options": options,
        "python_objects": objects,
    }
    if added := [option.name for option in fields(spec) if option.name not in names]:
        values = {name: getattr(spec, name) for name in added}
        description["own_options"] = {k: v for k, v in values.items() if _is_json(v)}
    return json.loads(json.dumps(description))


def _is_json(value: Any) -> bool:
    try:
        json.dumps(value)
    except TypeError:
        return False
    return True


def _require_same(saved: dict[str, Any], given: dict[str, Any], path: Any) -> None:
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
