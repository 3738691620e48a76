"""A spec's options: checked, frozen so that it can be hashed, and written as they were typed."""

import inspect
import reprlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import Field, fields
from types import NoneType, UnionType
from typing import Any, ClassVar, Literal, Protocol, Union, get_args, get_origin

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from pymc.printing import str_for_dist
from pytensor.graph.basic import Variable

from covzoo.data.errors import CovzooError

Data = pd.DataFrame | pd.Series | xr.DataArray | ArrayLike
"""Returns with a row for each day, or matrices (time, asset, asset2)."""

Labelled = ArrayLike | Mapping[str, ArrayLike] | pd.Series | pd.DataFrame | xr.DataArray
"""A number, vector or matrix, in the order of the assets or by their names."""


class _Frozen(Mapping[str, Any]):
    """A dict that a frozen spec can hold and hash."""

    def __init__(self, items: Mapping[str, Any]) -> None:
        self._items = {str(name): freeze(value) for name, value in items.items()}

    def __getitem__(self, name: str) -> Any:
        return self._items[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)


class Options(Protocol):
    """Any dataclass."""

    __dataclass_fields__: ClassVar[dict[str, Field[Any]]]


def choices(kind: object) -> tuple[object, ...] | None:
    """All values of a type made of ``Literal``, ``bool`` and ``None``; None for any other."""
    if get_origin(kind) is Literal:
        return get_args(kind)
    if get_origin(kind) in (Union, UnionType):
        parts = [choices(part) for part in get_args(kind)]
        return None if None in parts else sum(filter(None, parts), ())
    return (True, False) if kind is bool else (None,) if kind is NoneType else None


def require_choice(option: str, value: object, kind: object) -> None:
    """Refuse a value that is none of the :func:`choices` of its type."""
    if (allowed := choices(kind)) is not None and value not in allowed:
        listed = ", ".join(repr(each) for each in dict.fromkeys(allowed) if each is not None)
        raise CovzooError(f"{option} must be one of {listed}; not {value!r}.")


def call[T](owner: object, method: Callable[..., T], *arguments: object, **keywords: object) -> T:
    """Pass a user's keywords on, and refuse one that the method lacks in the name of ``owner``."""
    taken = inspect.signature(method).parameters
    open_ended = any(each.kind is each.VAR_KEYWORD for each in taken.values())
    if stray := [name for name in keywords if name not in taken and not open_ended]:
        raise TypeError(f"{type(owner).__name__} takes no argument {stray[0]!r}.")
    return method(*arguments, **keywords)


def freeze(value: Any) -> Any:
    """Lists and arrays as nested tuples, and dicts as mappings that cannot change."""
    if isinstance(value, np.ndarray | np.generic | pd.Index):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return tuple(freeze(item) for item in value)
    return _Frozen(value) if isinstance(value, Mapping) else value


def changed_options(spec: Options) -> list[str]:
    """``name=value`` for each option that is not at its default, with long arrays cut short."""
    options = sorted(fields(spec), key=lambda option: option.name == "priors")
    texts = ((o.name, _text(getattr(spec, o.name)), _text(freeze(o.default))) for o in options)
    return [f"{name}={text}" for name, text, default in texts if text != default]


def _text(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{name!r}: {_text(item)}" for name, item in value.items()) + "}"
    if isinstance(value, Variable) and value.owner is not None:
        return str_for_dist(value)
    if hasattr(value, "prior_names"):  # A spec, whose own repr is short.
        return repr(value)
    return getattr(value, "__name__", "") if callable(value) else reprlib.repr(value)
