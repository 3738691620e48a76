"""The methods that users override, and how a graph calls them."""

import difflib
import inspect
from collections.abc import Callable, Iterator
from types import CodeType
from typing import Any

import pandas as pd
import pymc as pm
import xarray as xr

from covzoo.data.errors import CovzooError
from covzoo.data.labels import listed
from covzoo.models.core.catalogue import catalogue, original_of

# Methods of built-in models that users call, and graphs do not.
_FOR_CALLERS = {"simulate", "criteria", "filtered", "forecast_orderings"}
_OFFERED = {"returns": "y", "x": "x"}
_CURES = {
    "returns": "Pass them as returns=.",
    "x": "Pass the regressors as x=, a DataFrame with a row for each day.",
}


def call_hook(method: Callable[..., Any], data: xr.Dataset, *arguments: object) -> Any:
    """Call a hook in the model in context, with ``x`` and ``returns`` if it names them too.

    They are DataArrays (time, regressor) and (time, asset). A labelled result loses its labels.
    """
    model = pm.modelcontext(None)
    if "x" in data and "regressor" not in model.coords:
        model.add_coord("regressor", data["regressor"].to_numpy().tolist())
    signature, further = inspect.signature(method), {}
    taken = signature.bind_partial(*arguments).arguments
    for name, variable in _OFFERED.items():
        if name in signature.parameters and name not in taken:
            if variable in data:
                further[name] = data[variable]
            elif signature.parameters[name].default is inspect.Parameter.empty:
                raise CovzooError(
                    f"{method.__qualname__} takes {name}, and none was given. {_CURES[name]}"
                )
    try:
        signature.bind(*arguments, **further)
    except TypeError as error:
        raise CovzooError(
            f"{method.__qualname__} cannot be called: {error}. After its usual parameters, a hook "
            "may take only x and returns."
        ) from None
    result = method(*arguments, **further)
    return result.to_numpy() if isinstance(result, xr.DataArray | pd.DataFrame) else result


def require_called(cls: type, base: type) -> None:
    """Refuse a method that is another model's hook, or a hook misspelt, and that nothing calls.

    ``base`` is the base of all specs.
    """
    written = [each for each in cls.__mro__[:-1] if not each.__module__.startswith("covzoo.")]
    built_in = [each for each in (*cls.__mro__, original_of(cls)) if each and each not in written]
    used = {name for each in written for code in _codes(each) for name in code.co_names}
    unused = [
        name
        for each in written
        for name, member in vars(each).items()
        if inspect.isfunction(getattr(member, "__func__", member)) and not name.startswith("_")
        if name not in used and not any(hasattr(parent, name) for parent in built_in)
    ]
    if not unused:
        return
    catalogue()  # Imports every model.
    every = {"mean_term", *_hooks(base, base)}
    own = sorted(name for name in every if hasattr(cls, name) and name not in unused)
    for name in unused:
        if name in every or difflib.get_close_matches(name, every, cutoff=0.85):
            nearest = difflib.get_close_matches(name, own, cutoff=0)[0]
            raise CovzooError(
                f"{cls.__name__}.{name} would never be called. The nearest hook is {nearest!r}; "
                f"this model has {listed(own, 20)}. Start a helper's name with an underscore."
            )


def _hooks(cls: type, base: type) -> Iterator[str]:
    """The public methods that the built-in classes from this one down add to ``base``."""
    for name, member in vars(cls).items():
        if inspect.isfunction(member) and not (name.startswith("_") or hasattr(base, name)):
            yield from {name} - _FOR_CALLERS
    children: list[type] = cls.__subclasses__()
    for child in children:
        if child.__module__.startswith("covzoo."):
            yield from _hooks(child, base)


def _codes(cls: type) -> Iterator[CodeType]:
    for member in vars(cls).values():
        for attribute in ("fget", "func", "__func__"):  # Properties, and static methods.
            member = getattr(member, attribute, member)
        if inspect.isfunction(member):
            yield from nested_codes(inspect.unwrap(member).__code__)


def nested_codes(code: CodeType) -> Iterator[CodeType]:
    """A function's code, and that of the functions and lambdas inside it."""
    yield code
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from nested_codes(inner)
