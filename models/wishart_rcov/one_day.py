"""One day of an edited model, cut out of its graph: functions of any batch of days or paths."""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.multivariate import WishartRV
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.rewriting import inline_ofg_node
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, graph_inputs, toposort
from pytensor.tensor import TensorConstant, TensorVariable
from pytensor.tensor.random.type import RandomType

from covzoo.kernels.compiled import Array, Floats
from covzoo.models.wishart_rcov.averages import MovingAverage
from covzoo.models.wishart_rcov.day_by_day import (
    DayByDayRV,
    is_normal,
    log_density_by_day,
    matrices_law,
    returns_law,
)
from covzoo.samplers.numpy_function import NumpyFunction

Inputs = Mapping[str, Array]
"""A draw's parameters by name, and arrays with a row for each day or path under the keys below."""

# PyMC allows no such names, so they cannot be a parameter's.
MEAN, MATRIX, LOCATION, RETURNS = "::mean", "::matrix", "::location", "::returns"


def keyed(kind: str, arrays: Sequence[Array]) -> dict[str, Array]:
    """The "average", "matrix term" or "return term" arrays as inputs."""
    return {f"::{kind} {i}": array for i, array in enumerate(arrays)}


def matrix_terms(model: pm.Model) -> list[Variable]:
    """What the matrices' law takes from each day's date, regressors and earlier returns."""
    node = model["rcov"].owner
    return _daily_terms(model, node.inputs[:2]) if isinstance(node.op, DayByDayRV) else []


def return_terms(model: pm.Model) -> list[Variable]:
    """The same for the returns' law. Their location is one."""
    return _daily_terms(model, returns_law(model) or ())


def _daily_terms(model: pm.Model, outputs: Sequence[Variable]) -> list[Variable]:
    """The last arrays over time before ``outputs`` that are not simulated, and read no matrix."""
    days, dims = len(model.coords["time"]), model.named_vars_to_dims
    simulated = {model["rcov"]}
    for node in toposort(outputs, blockers=model.basic_RVs):
        random = any(isinstance(each.type, RandomType) for each in node.inputs)
        if random or isinstance(node.op, MovingAverage) or simulated & set(node.inputs):
            simulated.update(node.outputs)
    found, seen, left = [], {model["rcov"]}, list(outputs)
    while left:
        if (variable := left.pop()) in seen:
            continue
        seen.add(variable)
        over_time = getattr(variable.type, "shape", ())[:1] == (days,)
        if variable not in simulated and (over_time or "time" in dims.get(variable.name, ())):
            found.append(variable)
        elif variable.owner and variable not in model.basic_RVs and not _is_average(variable):
            left += variable.owner.inputs
    return found


def _is_average(variable: Variable) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, MovingAverage)


class OneDay:
    """The mean matrix, the matrix's law and the returns' law, as ``model`` states them.

    Its parameters are the free variables, and any data that ``given`` names.

    Attributes
    ----------
    wishart, normal : bool
        Whether the matrix is Wishart, and the returns normal with it as their covariance.
    """

    of_the_graph = True

    def __init__(self, model: pm.Model, given: Collection[str]) -> None:
        matrices, returns, rcov = matrices_law(model), returns_law(model), model["rcov"]
        assert matrices is not None
        self.size = len(model.coords["asset"])
        self.wishart = isinstance(matrices.law.owner.op, WishartRV)
        self.normal = returns is None or is_normal(returns, rcov)
        above = ancestors([matrices.law, matrices.centre, *(returns or ())], model.basic_RVs)
        averages = [v for v in above if _is_average(v)]
        fixed = [v for v in model.data_vars + model.observed_RVs if v.name in given]
        self._keys: dict[Variable, str] = {v: v.name for v in model.free_RVs + fixed}
        self.names = list(self._keys.values())
        for kind, variables in [
            ("average", averages),
            ("return term", return_terms(model)),
            ("matrix term", matrix_terms(model)),
        ]:
            self._keys |= dict(zip(variables, keyed(kind, variables), strict=True))
        self._lengths = [self._function(v.owner.inputs[1]) for v in averages]
        self._matrices, self._returns, self._rcov = matrices, returns, rcov

    def lengths(self, parameters: Inputs) -> list[int]:
        """The window of each average."""
        return [int(length(parameters)) for length in self._lengths]

    @cached_property
    def mean(self) -> NumpyFunction:
        """What ``mean_matrix`` returns. The matrix's law takes it as ``MEAN``."""
        return self._function(self._matrices.centre)

    @cached_property
    def log_matrix(self) -> NumpyFunction:
        """The log density of ``MATRIX``."""
        law = self._cut(self._matrices.law, {self._matrices.centre: MEAN})
        return _on_any_batch(log_density_by_day(law, law.type(name=MATRIX)))

    def draw_matrix(self, inputs: Inputs, rng: np.random.Generator) -> Floats:
        return _draw(self._draw_matrix, inputs, rng)

    def expected(self, inputs: Inputs) -> Floats:
        """The mean of the matrix's law."""
        if not self.wishart:
            return inputs[MEAN]
        root = self._wishart[1](inputs)
        return self.nu(inputs)[:, None, None] * (root @ root.mT)

    def nu(self, inputs: Inputs) -> Floats:
        """A Wishart law's degrees of freedom."""
        return np.broadcast_to(self._wishart[0](inputs), len(inputs[MEAN]))

    def location(self, inputs: Inputs) -> Floats:
        """The returns' mean term. Their law takes it as ``LOCATION``."""
        if self._returns is None:
            return np.zeros(inputs[MEAN].shape[:2])
        return self._location(inputs)

    @cached_property
    def location_reads_matrix(self) -> bool:
        return self._returns is not None and MATRIX in self._location.names

    def log_returns(self, inputs: Inputs) -> Floats:
        """The log density of ``RETURNS`` given ``MATRIX``."""
        return self._log_returns(inputs)

    def draw_returns(self, inputs: Inputs, rng: np.random.Generator) -> Floats:
        return _draw(self._draw_returns, inputs, rng)

    @cached_property
    def _wishart(self) -> list[NumpyFunction]:
        node = self._matrices.law.owner
        cut = {self._matrices.centre: MEAN}
        return [self._function(part, cut) for part in node.op.dist_params(node)]

    @cached_property
    def _draw_matrix(self) -> NumpyFunction:
        return self._function(self._matrices.law, {self._matrices.centre: MEAN})

    @cached_property
    def _location(self) -> NumpyFunction:
        assert self._returns is not None
        return self._function(self._returns.centre, {self._rcov: MATRIX})

    @cached_property
    def _returns_law(self) -> TensorVariable:
        if self._returns is None:
            size = self.size
            location = pt.dmatrix(LOCATION, shape=(None, size))
            return pm.MvNormal.dist(location, pt.dtensor3(MATRIX, shape=(None, size, size)))
        return self._cut(self._returns.law, {self._rcov: MATRIX, self._returns.centre: LOCATION})

    @cached_property
    def _log_returns(self) -> NumpyFunction:
        law = self._returns_law
        return _on_any_batch(log_density_by_day(law, law.type(name=RETURNS)))

    @cached_property
    def _draw_returns(self) -> NumpyFunction:
        return _on_any_batch(self._returns_law)

    def same_on_all_days(self) -> bool:
        """Whether both laws change from day to day only through the mean matrix and location."""
        read = {*self.log_matrix.names, *self._log_returns.names}
        return {name for name in read if name.startswith("::")} <= {MEAN, MATRIX, LOCATION, RETURNS}

    def _function(self, output: Variable, more: Mapping[Variable, str] = {}) -> NumpyFunction:
        return _on_any_batch(self._cut(output, more))

    def _cut(self, output: Variable, more: Mapping[Variable, str]) -> TensorVariable:
        keys = self._keys | dict(more)
        reached = [v for v in ancestors([output], blockers=keys) if v in keys]
        inputs = {v: v.type(name=keys[v]) for v in reached}
        return inputs[output] if output in inputs else clone_replace(output, inputs)


def _on_any_batch(output: Variable) -> NumpyFunction:
    """The graph built again, as its types and shapes hold the count of the fitted days."""
    built: dict[Variable, Variable] = {}
    leaves, days, count = list(graph_inputs([output])), None, None
    for number, leaf in enumerate(leaves):
        if isinstance(leaf.type, RandomType):
            built[leaf] = leaf.type(name=f"::rng {number}")
        elif (leaf.name or "").startswith("::"):
            built[leaf] = leaf.type.clone(shape=(None, *leaf.type.shape[1:]))(name=leaf.name)
            days, count = leaf.type.shape[0] or days, built[leaf].shape[0]
    for leaf in leaves:
        is_shape = isinstance(leaf, TensorConstant) and leaf.dtype == "int64"
        if is_shape and leaf.ndim < 2 and 0 < leaf.data.size <= 3 and leaf.data.flat[0] == days:
            built[leaf] = pt.stack([count, *leaf.data[1:]]) if leaf.ndim else count

    def build(outputs: Sequence[Variable]) -> list[Variable]:
        for node in list(toposort(outputs, blockers=built)):
            if isinstance(node.op, OpFromGraph):
                new = build(inline_ofg_node(node))
            else:
                new = node.op.make_node(*(built.get(v, v) for v in node.inputs)).outputs
            built.update(zip(node.outputs, new, strict=True))
        return [built.get(v, v) for v in outputs]

    return NumpyFunction(build([output])[0])


def _draw(function: NumpyFunction, inputs: Inputs, rng: np.random.Generator) -> Floats:
    names = [name for name in function.names if name.startswith("::rng")]
    return function({**inputs, **dict(zip(names, rng.spawn(len(names)), strict=True))})
