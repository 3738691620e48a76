"""The built-in models, found by looking: a new file in models/ needs no registering."""

import importlib
import inspect
import pkgutil
from functools import cache

import covzoo.models
from covzoo.models.core.spec import Spec


@cache
def catalogue() -> dict[str, type[Spec]]:
    """Every spec in ``covzoo.models`` that has a command-line name, by class name."""
    found = {}
    for module in pkgutil.walk_packages(covzoo.models.__path__, "covzoo.models."):
        for name, cls in inspect.getmembers(importlib.import_module(module.name), inspect.isclass):
            if issubclass(cls, Spec) and vars(cls).get("_command_name"):
                found[name] = cls
    return found
