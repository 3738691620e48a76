"""Fits on disk: one netCDF file, with the spec as JSON. docs/saved-fits.md gives the format."""

import json
from collections.abc import Mapping
from dataclasses import fields
from importlib.metadata import version
from os import PathLike
from typing import Any

from covzoo.data.atomic import atomic_path
from covzoo.models.core.catalogue import is_built_in
from covzoo.models.core.options import Options
from covzoo.models.core.record import Record

FORMAT_VERSION = 1


def save(spec: Options, record: Record, path: str | PathLike[str]) -> None:
    """Write a fit. An older file at ``path`` survives any failure."""
    tree = record.idata.copy()
    tree.attrs |= {
        "format_version": FORMAT_VERSION,
        "covzoo_version": version("covzoo"),
        "spec": record.stand_in or json.dumps(describe(spec)),
    }
    with atomic_path(path) as temporary:
        tree.to_netcdf(temporary, engine="h5netcdf")


def describe(spec: Options) -> dict[str, Any]:
    """The nearest built-in model, its options that JSON can hold, and the names of the rest."""
    # A model of the user's own is described as the base of all specs.
    model = next(filter(is_built_in, type(spec).__mro__), None) or next(
        cls for cls in type(spec).__mro__[::-1] if "prior_names" in vars(cls)
    )
    objects = [] if model is type(spec) else [f"class {type(spec).__name__}"]
    options: dict[str, Any] = {}
    names = [option.name for option in fields(model)]
    for option in fields(model):
        value = getattr(spec, option.name)
        if option.name == "members":  # A pool's specs.
            options["members"] = members = {k: describe(v) for k, v in value.items()}
            objects += [f"{o} of {k!r}" for k in members for o in members[k]["python_objects"]]
        elif isinstance(value, Mapping):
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


def _is_json(value: object) -> bool:
    try:
        json.dumps(value)
    except TypeError:
        return False
    return True
