"""Whether a model's likelihood is still the one that its spec wrote."""

import hashlib
from collections.abc import Sequence
from functools import cache

import numpy as np
import pymc as pm
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.tensor.shape import SpecifyShape


def fingerprint(model: pm.Model) -> str:
    """A hash of a model's laws, potentials and data, which is the same in every process."""
    observed = [model.rvs_to_values[rv] for rv in model.observed_RVs]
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
        whole = _hash(node.op, inner, *map(of, node.inputs))
        found |= {output: _hash(whole, output.index) for output in node.outputs}
    return _hash(*map(of, outputs))


def _hash(*parts: object) -> str:
    texts = (part if isinstance(part, bytes) else str(part).encode() for part in parts)
    return hashlib.sha256(b"\0".join(texts)).hexdigest()


def edited_terms(model: pm.Model, reference: pm.Model) -> list[str]:
    """The observed variables of ``reference`` whose law is another in ``model``.

    A law is compared from the observed variable back to the nearest named variables, which are
    what results read from the posterior. So other priors, hyperpriors, potentials and ``pm.do``
    on a parameter are no edit, and another distribution or a new mean term is one.
    """

    def label(variable: Variable, owner: pm.Model) -> str | None:
        return variable.name if owner.named_vars.get(variable.name) is variable else None

    def bare(variable: Variable) -> Variable:
        # pm.do wraps the value that it puts in.
        wrapped = variable.owner and isinstance(variable.owner.op, SpecifyShape)
        return bare(variable.owner.inputs[0]) if wrapped and not variable.name else variable

    @cache
    def same(theirs: Variable, ours: Variable) -> bool:
        theirs, ours = bare(theirs), bare(ours)
        if label(theirs, model) or label(ours, reference):
            return label(theirs, model) == label(ours, reference)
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
        alike = a.op == b.op and theirs.index == ours.index and len(a.inputs) == len(b.inputs)
        return alike and all(map(same, a.inputs, b.inputs))

    observed = {rv.name: rv for rv in model.observed_RVs}
    return [
        rv.name
        for rv in reference.observed_RVs
        if rv.name not in observed or not same_operation(observed[rv.name], rv)
    ]
