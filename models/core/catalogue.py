"""The built-in models, found by looking: a new file in models/ needs no registering."""

import importlib
import inspect
import pkgutil
from functools import cache
from typing import Any

import covzoo.models


@cache
def catalogue() -> dict[str, type[Any]]:
    """Every spec in ``covzoo.models`` that has a command-line name, by class name."""
    found = {}
    for module in pkgutil.walk_packages(covzoo.models.__path__, "covzoo.models."):
        for name, cls in inspect.getmembers(importlib.import_module(module.name), inspect.isclass):
            if is_built_in(cls):
                found[name] = cls
    return found


def is_built_in(cls: type) -> bool:
    """Whether a class is a model of covzoo's own, and no subclass or copy of one."""
    return bool(vars(cls).get("command_name")) and cls.__module__.startswith("covzoo.")


def original_of(cls: type) -> type | None:
    """The model that a class is, extends or was copied from: the nearest with a command's name."""
    named: Any = next((each for each in cls.__mro__ if vars(each).get("command_name")), None)
    if named is None or is_built_in(named):
        return named
    return next((c for c in catalogue().values() if c.command_name == named.command_name), named)
