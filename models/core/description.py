"""A model's equations, edits, priors and samplers, on one page."""

import inspect
import re
import textwrap
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import pymc as pm
from pymc.step_methods.compound import BlockedStep, flatten_steps

from covzoo.models.core.card import card
from covzoo.models.core.catalogue import original_of
from covzoo.models.core.formulas import formula
from covzoo.models.inference.edits import runs_over_time
from covzoo.samplers.assemble import Sweep
from covzoo.samplers.step import GraphStep

_LEGEND = (
    "Laws read off the graph take a standard deviation, not a variance. <a to b> is an array whose "
    "entries span that range."
)


@dataclass(frozen=True, repr=False)
class Description:
    """The result of ``spec.describe``: print it, or end a notebook's cell with it."""

    title: str
    sections: dict[str, str]

    def __repr__(self) -> str:
        parts = (f"{name}\n{textwrap.indent(text, '  ')}" for name, text in self.sections.items())
        return "\n\n".join([self.title, *parts])

    def _repr_html_(self) -> str:
        return card(self.title, blocks=self.sections)


def description(
    spec: object, model: pm.Model, steps: Sequence[BlockedStep], notes: Sequence[str]
) -> Description:
    """The equations come from the class's docstring, and all else from the code and the graph."""
    edits, equations = "\n".join(_edits(type(spec))), _equations(type(spec))
    variables = [v for v in model.named_vars.values() if v not in model.data_vars]
    laws = [v for v in variables if v in model.observed_RVs or runs_over_time(model, v)]
    priors = [
        v for v in model.named_vars.values() if v not in laws and not runs_over_time(model, v)
    ]
    sections = {
        "Equations, before the edits below" if edits else "Equations": equations,
        "Edits": edits.rstrip(),
        "Priors and fixed values": "\n".join(formula(model, v) for v in priors),
        "Paths and data": "\n".join(formula(model, v) for v in laws),
        "Samplers, in the order of a sweep": _samplers(model, steps),
        "Notes": "\n".join(textwrap.fill(note, 96) for note in [*notes, _LEGEND]),
    }
    return Description(repr(spec), {name: text for name, text in sections.items() if text})


def _equations(cls: type) -> str:
    """The head of the nearest docstring of a built-in model, or of a copy of one."""
    stated = next(
        each
        for each in cls.__mro__
        if vars(each).get("command_name") or each.__module__.startswith("covzoo.")
    )
    head = re.split(r"\n\w[\w ]*\n-{4,}\n", inspect.cleandoc(stated.__doc__ or ""))[0]
    head = re.sub(r":\w+:`~?([^`]*)`", r"\1", head).replace("``", "")
    return head.replace("\n::\n\n", "\n").replace("::\n", ":\n").strip()


def _edits(cls: type) -> Iterator[str]:
    """The source of each method that is not the built-in model's."""
    original = original_of(cls)
    written = [each for each in cls.__mro__[-2::-1] if not each.__module__.startswith("covzoo.")]
    members = {name: member for each in written for name, member in vars(each).items()}
    for name, member in members.items():
        if inspect.isfunction(member) and not name.startswith("__"):
            before = inspect.getattr_static(original, name, None)
            if not inspect.isfunction(before) or _source(before) != _source(member):
                yield _source(member)


def _source(function: Callable[..., object]) -> str:
    try:
        return textwrap.dedent(inspect.getsource(function))
    except OSError:  # Typed at a prompt.
        return f"def {function.__name__}{inspect.signature(function)}: ...\n"


def _samplers(model: pm.Model, steps: Sequence[BlockedStep]) -> str:
    # A sweep may sample another form of the model, such as a centred one.
    rows, model = [], steps.graph.model if isinstance(steps, Sweep) else model
    for step in (each for compound in steps for each in flatten_steps(compound)):
        if names := ", ".join(model.values_to_rvs[value].name for value in step.vars):
            about = "NUTS" if isinstance(step, pm.NUTS) else type(step).__name__
            if isinstance(step, GraphStep):
                summary = (inspect.getdoc(step) or "").split("\n\n")[0].replace("``", "")
                about += f", every {step.every} sweeps" if step.every > 1 else ""
                about += f". {' '.join(summary.split())}"
            rows.append(textwrap.fill(f"{names}: {about}", 96, subsequent_indent="    "))
    return "\n".join(rows) or "None: every parameter is fixed."
