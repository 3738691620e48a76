"""A PyMC model as the steps read it: by name, and on each variable's natural scale."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pymc as pm
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace

from covzoo.kernels.compiled import Array
from covzoo.samplers.by_day import in_total
from covzoo.samplers.numpy_function import NumpyFunction, free_inputs

Point = dict[str, Array]
"""PyMC's state: transformed values, under names such as ``sigma_log__``."""


class Values(dict[str, Any]):
    """The natural value of any named variable at a point, worked out when first asked for."""

    def __init__(self, graph: "Graph", point: Point) -> None:
        super().__init__()
        self.graph = graph
        self.point = point

    def __missing__(self, name: str) -> Any:
        value = self[name] = self.graph._read(name, self)
        return value

    def replace(self, changes: Mapping[str, Any]) -> "Values":
        """These values with some free variables changed; deterministics follow."""
        changed = Values(self.graph, self.point)
        changed.update({name: self[name] for name in self.graph.free} | dict(changes))
        return changed


class Graph:
    """The values, log-density terms and transforms of a model.

    Attributes
    ----------
    free : dict
        A symbolic input for the natural value of each free variable.
    terms : dict
        Each random variable's and potential's log density in those inputs, with no Jacobian.
    """

    def __init__(self, model: pm.Model) -> None:
        self.model = model
        self.free: dict[str, Variable] = {rv.name: rv.type(name=rv.name) for rv in model.free_RVs}
        self._natural = {rv: self.free[rv.name] for rv in model.free_RVs}
        self._natural |= {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        self._keys = {rv.name: model.rvs_to_values[rv].name for rv in model.free_RVs}
        densities = transformed_conditional_logp(
            model.basic_RVs,
            rvs_to_values=self._natural,
            rvs_to_transforms=dict.fromkeys(model.basic_RVs),
            jacobian=False,
        )
        densities += [self.expression(potential) for potential in model.potentials]
        names = [v.name for v in model.basic_RVs + model.potentials]
        self.terms: dict[str, Variable] = dict(zip(names, map(in_total, densities), strict=True))

        self._forward: dict[str, NumpyFunction] = {}
        self._backward: dict[str, NumpyFunction] = {}
        for rv in model.free_RVs:
            if (transform := model.rvs_to_transforms[rv]) is not None:
                stored = model.rvs_to_values[rv]
                forward = transform.forward(self.free[rv.name], *rv.owner.inputs)
                backward = transform.backward(stored, *rv.owner.inputs)
                self._forward[rv.name] = NumpyFunction(self.expression(forward))
                self._backward[rv.name] = NumpyFunction(self.expression(backward))
        self._functions: dict[Variable, NumpyFunction] = {}
        self._named: dict[str, NumpyFunction] = {}
        self._remembered: dict[str, tuple[list[bytes], Array]] = {}
        self.default_point: Point = model.initial_point(random_seed=0)

    def __contains__(self, name: str) -> bool:
        return name in self.model.named_vars

    def is_free_vector(self, name: str, length: int) -> bool:
        """Whether a variable is free, and no edit has changed the shape that a step expects."""
        return name in self.free and np.shape(self.read(self.default_point)[name]) == (length,)

    def expression(self, variable: Variable) -> Variable:
        """A part of the model's graph, as a function of the natural values."""
        if variable in self._natural:
            return self._natural[variable]
        return replace_rvs_by_values([variable], rvs_to_values=self._natural)[0]

    def parents(self, expression: Variable) -> set[str]:
        """The free variables that an expression or term depends on."""
        return {v.name for v in free_inputs([expression])}

    def terms_of(self, names: Iterable[str]) -> list[str]:
        """The terms that depend on any of these free variables."""
        wanted = set(names)
        return [name for name, term in self.terms.items() if self.parents(term) & wanted]

    def term(self, name: str, values: Values) -> Array:
        """One term's log density, element by element."""
        return self.function(self.terms[name])(values)

    def function(self, expression: Variable) -> NumpyFunction:
        """An expression in the natural values, ready to call. Built once."""
        if expression not in self._functions:
            self._functions[expression] = NumpyFunction(expression)
        return self._functions[expression]

    def value_vars(self, names: Iterable[str]) -> list[Variable]:
        """PyMC's value variables for these free variables."""
        return [self.model.rvs_to_values[self.model[name]] for name in names]

    def read(self, point: Point) -> Values:
        """The natural values at a point. Observed variables read as their data."""
        return Values(self, point)

    def write(self, values: Values, changes: Mapping[str, Any]) -> Point:
        """The point at which these free variables have new natural values, and no others do."""
        point = dict(values.point)
        changed = Values(self, values.point)
        changed.update(changes)
        for name in self.free:
            forward = self._forward.get(name)
            if forward is None:
                if name in changes:
                    point[name] = np.asarray(changes[name], dtype=point[name].dtype)
            elif any(parent in changes for parent in forward.names):
                # A bound can depend on a changed variable, which moves the transformed value.
                changed.update({n: values[n] for n in forward.names if n not in changes})
                stored = changed[self._keys[name]] = point[self._keys[name]] = forward(changed)
                if np.isfinite(stored).all():
                    self._remembered[name] = (self._fingerprint(name, changed), changed[name])
        return point

    def key(self, name: str) -> str:
        """A free variable's name in a point."""
        return self._keys[name]

    def forget(self) -> None:
        """Drop remembered values, so that a chain does not depend on what ran before it."""
        self._remembered.clear()

    def remembered(self, point: Point) -> dict[str, Array]:
        """The natural values of the transformed variables at a point, as the steps wrote them."""
        values = self.read(point)
        return {name: values[name] for name in self._backward}

    def remember(self, point: Point, natural: Mapping[str, Array]) -> None:
        """Restore :meth:`remembered`, so that a chain goes on to the last bit as it would have."""
        self.forget()
        values = self.read(point)
        values.update(natural)
        self._remembered |= {n: (self._fingerprint(n, values), x) for n, x in natural.items()}

    def _fingerprint(self, name: str, values: Values) -> list[bytes]:
        # By content, because PyMC's worker processes overwrite their arrays in place.
        return [np.asarray(values[parent]).tobytes() for parent in self._backward[name].names]

    def _read(self, name: str, values: Values) -> Any:
        if name in values.point:
            return values.point[name]
        if name in self._backward:
            fingerprint = self._fingerprint(name, values)
            if name not in self._remembered or self._remembered[name][0] != fingerprint:
                self._remembered[name] = (fingerprint, self._backward[name](values))
            return self._remembered[name][1]
        if name not in self._named:
            self._named[name] = NumpyFunction(self.expression(self.model[name]))
        return self._named[name](values)


def in_terms_of(model: pm.Model, names: Collection[str], expression: Variable) -> NumpyFunction:
    """A part of a model's graph as a function of these named variables, such as a fit's draws."""
    named = {model[name]: model[name].type(name=name) for name in names if name in model}
    if expression in named:
        return NumpyFunction(named[expression])
    return NumpyFunction(clone_replace(expression, named))
