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


def original_of(cls: type[Spec]) -> type[Spec] | None:
    """The model whose graph the results of ``cls`` assume: the nearest with a command-line name.

    A user's copy of a model's file has such a name too. If the graph is written in that file, the
    results are not, so they still assume the built-in graph.
    """
    named = next((c for c in cls.__mro__ if vars(c).get("_command_name")), None)
    if named is None or named.__module__.startswith("covzoo.") or "_graph" not in vars(named):
        return named
    return next((c for c in catalogue().values() if c.__bases__ == named.__bases__), named)
