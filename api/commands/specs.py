"""Command-line flags from the fields of the specs."""

from __future__ import annotations

import argparse
from collections import defaultdict
from dataclasses import fields
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import covzoo as cz
from covzoo.commands.flags import value
from covzoo.data.errors import CovzooError

_PREFIX = "model_option_"


def models() -> dict[str, type[cz.Spec]]:
    from covzoo.models.core.catalogue import catalogue

    return {cls.command_name: cls for cls in catalogue().values()}


def add_model_options(parser: argparse.ArgumentParser) -> None:
    """One flag for each option that any model has."""
    owners: dict[str, dict[str, list[object]]] = defaultdict(dict)
    for name, cls in models().items():
        hints = get_type_hints(cls)
        for option in fields(cls):
            owners[option.name][name] = _alternatives(hints[option.name])
    group = parser.add_argument_group(
        "model options", "As in Python. A list is A,B,C; anything longer is JSON."
    )
    for name, options in owners.items():
        is_flag = all(kinds == [bool] for kinds in options.values())
        how: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
        group.add_argument(
            "--" + name.replace("_", "-"),
            dest=_PREFIX + name,
            help=_help(options),
            **(how if is_flag else {"type": value, "metavar": "VALUE"}),
        )


def _alternatives(hint: object) -> list[object]:
    """The types and literal values that an annotation allows, besides None."""
    hint = getattr(hint, "__value__", hint)  # An alias made by a ``type`` statement.
    if get_origin(hint) in (Literal, Union, UnionType):
        return [each for part in get_args(hint) for each in _alternatives(part)]
    return [] if hint in (None, NoneType) else [hint]


def _help(options: dict[str, list[object]]) -> str:
    """Which models have an option, and the choices that each offers."""
    groups = defaultdict(list)
    for model, kinds in options.items():
        words = dict.fromkeys(kind for kind in kinds if isinstance(kind, str))
        others = ",..." if any(kind not in words for kind in kinds) else ""
        groups[f"{{{','.join(words)}{others}}} in " if words else ""].append(model)
    return "; ".join(
        choices + ("every model" if len(names) == len(models()) else ", ".join(names))
        for choices, names in groups.items()
    )


def model_options(args: argparse.Namespace) -> dict[str, Any]:
    """The model options that were given."""
    return {
        name.removeprefix(_PREFIX): given
        for name, given in vars(args).items()
        if name.startswith(_PREFIX) and given is not None
    }


def make_spec(name: str, options: dict[str, Any]) -> cz.Spec:
    """The spec with this command-line name."""
    if name not in models():
        raise CovzooError(f"There is no model {name!r}. Choose from {', '.join(models())}.")
    known = [option.name for option in fields(models()[name])]
    if stray := [option for option in options if option not in known]:
        raise CovzooError(f"{name} has no option {stray[0]!r}. It has {', '.join(known)}.")
    return models()[name](**options)
