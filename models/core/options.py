"""A spec's options: frozen so that it can be hashed, and written as a user would type them."""

import reprlib
from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
from pymc.printing import str_for_dist
from pytensor.graph.basic import Variable


class _Frozen(Mapping[str, Any]):
    """A dict that a frozen spec can hold and hash."""

    def __init__(self, items: Mapping[str, Any]) -> None:
        self._items = {name: freeze(value) for name, value in items.items()}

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


def freeze(value: Any) -> Any:
    """Lists and arrays as nested tuples, and dicts as mappings that cannot change."""
    if isinstance(value, np.ndarray | np.generic | pd.Index):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return tuple(freeze(item) for item in value)
    return _Frozen(value) if isinstance(value, Mapping) else value


def changed_options(spec: Any) -> list[str]:
    """``name=value`` for each option that is not at its default, with long arrays cut short."""
    options = sorted(fields(spec), key=lambda option: option.name == "priors")
    texts = ((o.name, _text(getattr(spec, o.name)), _text(freeze(o.default))) for o in options)
    return [f"{name}={text}" for name, text, default in texts if text != default]


def _text(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{name!r}: {_text(item)}" for name, item in value.items()) + "}"
    if isinstance(value, Variable) and value.owner is not None:
        return str_for_dist(value)
    return getattr(value, "__name__", "") if callable(value) else reprlib.repr(value)
