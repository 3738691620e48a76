"""Command-line flags from the fields of the specs."""

from __future__ import annotations

import argparse
from collections import defaultdict
from dataclasses import Field, fields
from typing import TYPE_CHECKING, Any

from covzoo.commands._options import value
from covzoo.data.errors import CovzooError

if TYPE_CHECKING:
    from covzoo.models.core.spec import Spec

_PREFIX = "model_option_"


def models() -> dict[str, type[Spec]]:
    from covzoo.models.core.catalogue import catalogue

    return {cls.command_name: cls for cls in catalogue().values()}


def add_model_options(parser: argparse.ArgumentParser) -> None:
    """One flag for each option that any model has."""
    owners: dict[str, dict[str, Field]] = defaultdict(dict)
    for name, cls in models().items():
        for option in fields(cls):
            owners[option.name][name] = option
    group = parser.add_argument_group(
        "model options", "As in Python. A list is A,B,C; anything longer is JSON."
    )
    for name, options in owners.items():
        is_flag = all(
            str(getattr(option.type, "__name__", option.type)) in ("bool", "bool | None")
            for option in options.values()
        )
        how: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
        group.add_argument(
            "--" + name.replace("_", "-"),
            dest=_PREFIX + name,
            help="every model" if len(options) == len(models()) else ", ".join(options),
            **(how if is_flag else {"type": value, "metavar": "VALUE"}),
        )


def model_options(args: argparse.Namespace) -> dict[str, Any]:
    """The model options that were given."""
    return {
        name.removeprefix(_PREFIX): given
        for name, given in vars(args).items()
        if name.startswith(_PREFIX) and given is not None
    }


def make_spec(name: str, options: dict[str, Any]) -> Spec:
    """The spec with this command-line name."""
    if name not in models():
        raise CovzooError(f"There is no model {name!r}. Choose from {', '.join(models())}.")
    known = [option.name for option in fields(models()[name])]
    if stray := [option for option in options if option not in known]:
        raise CovzooError(f"{name} has no option {stray[0]!r}. It has {', '.join(known)}.")
    return models()[name](**options)
