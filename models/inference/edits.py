"""How a model differs from another: in its laws, its fixed values and what it observes."""

import hashlib
import re
from collections.abc import Sequence
from functools import cache

import numpy as np
import pymc as pm
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.shape import SpecifyShape

from covzoo.data.errors import CovzooWarning, warn
from covzoo.kernels.compiled import Array
from covzoo.samplers.numpy_function import NumpyFunction

_ADDRESS = re.compile("0x[0-9a-f]+")


def runs_over_time(model: pm.Model, variable: Variable) -> bool:
    """Whether a named variable has an axis of days: by its dims, or else by its length."""
    if dims := model.named_vars_to_dims.get(variable.name):
        return "time" in dims
    held = isinstance(variable, SharedVariable)
    shape = variable.get_value(borrow=True).shape if held else variable.type.shape
    if "time" in model.coords:
        return len(model.coords["time"]) in shape
    # A model built from nothing may have no coordinates, but its data have the days first.
    return any(n in shape for rv in model.observed_RVs for n in rv.type.shape[:1] if n)


def fingerprint(model: pm.Model, *more: Variable) -> str:
    """A hash of a model's laws, potentials and data, which is the same in every process."""
    observed = [*(model.rvs_to_values[rv] for rv in model.observed_RVs), *more]
    return _digest([*model.basic_RVs, *model.potentials, *model.deterministics, *observed])


def _digest(outputs: Sequence[Variable]) -> str:
    found: dict[Variable, str] = {}

    def of(variable: Variable) -> str:
        if variable not in found:
            value = variable.data if isinstance(variable, Constant) else None
            if isinstance(variable, SharedVariable):
                value = variable.get_value(borrow=True)
            if isinstance(value, np.ndarray):
                found[variable] = _hash(value.dtype, value.shape, value.tobytes())
            else:
                found[variable] = _hash(None if isinstance(value, np.random.Generator) else value)
        return found[variable]

    for node in toposort(outputs):
        inner = _digest(node.op.inner_outputs) if isinstance(node.op, HasInnerGraph) else ""
        whole = _hash(_ADDRESS.sub("", str(node.op)), inner, *map(of, node.inputs))
        found |= {output: _hash(whole, output.index) for output in node.outputs}
    return _hash(*map(of, outputs))


def _hash(*parts: object) -> str:
    texts = (part if isinstance(part, bytes) else str(part).encode() for part in parts)
    return hashlib.sha256(b"\0".join(texts)).hexdigest()


class LimitWarning(CovzooWarning):
    """The fit will go ahead, but will not take new days. Work that needs them is refused."""


def warn_of_edited(terms: Sequence[str]) -> None:
    if terms:
        warn(
            f"The results cannot follow the edited law of {', '.join(terms)}, so the fit will not "
            "forecast or take new days. Edit a model through its hooks, as docs/editing.md shows.",
            LimitWarning,
        )


def fixed_values(model: pm.Model, reference: pm.Model) -> list[str]:
    """What ``pm.do``, ``pm.observe`` or ``pm.set_data`` has given a value, days aside.

    A fit keeps these among its draws, and results put them into the spec's own graph by name.
    """
    given = [v for v in model.data_vars + model.observed_RVs if v.name in reference.named_vars]
    return [
        v.name
        for v in given
        if not runs_over_time(model, v) and not _same_value(v, model, reference)
    ]


def _same_value(variable: Variable, model: pm.Model, reference: pm.Model) -> bool:
    twin = reference[variable.name]
    pair = model.rvs_to_values.get(variable, variable), reference.rvs_to_values.get(twin, twin)
    return twin not in reference.free_RVs and _digest(pair[:1]) == _digest(pair[1:])


def observed_values(model: pm.Model) -> dict[str, Array]:
    """What each observed variable is held against, with NaN where that adds no density."""
    found = {}
    for rv in model.observed_RVs:
        values = NumpyFunction(model.rvs_to_values[rv])({}).astype(float)
        for mask in rv.owner.inputs:
            if isinstance(mask, Constant) and getattr(mask, "dtype", None) == "bool":
                values = (
                    np.where(mask.data, values, np.nan)
                    if mask.data.shape == values.shape
                    else values
                )
        found[rv.name] = values
    return found


def edited_terms(
    model: pm.Model, reference: pm.Model, ignoring: Sequence[Variable] = ()
) -> list[str]:
    """The observed variables and paths of ``reference`` whose law is another in ``model``.

    A law is compared back to the nearest named variables, which are what results read from the
    posterior. So other priors, hyperpriors, and potentials or ``pm.do`` on parameters are no edit.
    Another distribution, a new mean term or a potential on a hidden path is one. ``ignoring`` are
    parts of ``model`` that may differ.
    """

    def label(variable: Variable, owner: pm.Model) -> str | None:
        return variable.name if owner.named_vars.get(variable.name) is variable else None

    def bare(variable: Variable) -> Variable:
        # pm.do wraps the value that it puts in.
        wrapped = variable.owner and isinstance(variable.owner.op, SpecifyShape)
        return bare(variable.owner.inputs[0]) if wrapped and not variable.name else variable

    @cache
    def same(theirs: Variable, ours: Variable) -> bool:
        if theirs in ignoring:
            return True
        theirs, ours = bare(theirs), bare(ours)
        if label(theirs, model) != label(ours, reference):
            return False
        if label(theirs, model):
            daily = theirs in model.data_vars and runs_over_time(model, theirs)
            return not daily or _same_value(theirs, model, reference)
        if isinstance(theirs, Constant) and isinstance(ours, Constant):
            if isinstance(ours.data, np.ndarray):
                return np.array_equal(theirs.data, ours.data, equal_nan=True)
            return bool(theirs.equals(ours))
        if theirs.owner is None or ours.owner is None:
            # Generators and the lengths of dimensions.
            return type(theirs) is type(ours) and theirs.name == ours.name
        return same_operation(theirs, ours)

    def same_operation(theirs: Variable, ours: Variable) -> bool:
        a, b = theirs.owner, ours.owner
        if a is None or b is None:
            return False
        alike = a.op == b.op and theirs.index == ours.index and len(a.inputs) == len(b.inputs)
        return alike and all(map(same, a.inputs, b.inputs))

    added = [potential for potential in model.potentials if potential.name not in reference]
    weighted = {v.name for v in ancestors(added, blockers=model.basic_RVs) if v in model.free_RVs}

    def is_edited(ours: Variable) -> bool:
        theirs = model.named_vars.get(ours.name)
        if theirs is None or (theirs in model.observed_RVs) != (ours in reference.observed_RVs):
            return True
        return ours.name in weighted or not same_operation(theirs, ours)

    paths = [v for v in reference.unobserved_RVs if runs_over_time(reference, v)]
    return [v.name for v in reference.observed_RVs + paths if is_edited(v)]
