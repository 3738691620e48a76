"""Whether a model's likelihood is still the one that its spec wrote."""

from functools import cache

import numpy as np
import pymc as pm
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor.shape import SpecifyShape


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
