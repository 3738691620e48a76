"""The base of a user's own model: priors in PyMC, and a recursion in NumPy."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable

from covzoo.data.errors import CovzooError
from covzoo.models.core.options import Data
from covzoo.models.core.priors import ModelWithPriors, check_priors, where
from covzoo.models.inference.base import Inference, Task
from covzoo.models.parts.recursive_law import is_definite
from covzoo.models.parts.rival import Rival, RivalInference, tails_and_mean
from covzoo.models.parts.traced_law import Program, Traced, trace
from covzoo.samplers.graph import Graph

Parameters = Mapping[str, Any]
"""Values by name: a graph's variables, or the arrays of one draw."""

_RESERVED = {"y": "the returns", "mu": "the mean of mean=True", "nu": 'the tails of errors="t"'}
_REHEARSED_DAYS = 5


@dataclass(frozen=True)
class RecursiveModel(Rival):
    """A model of your own, in which each day's covariance follows from the returns before it.

    ::

        state[0]     = initial(p)
        y[t]         ~ Normal or StudentT(mu, covariance(state[t], p))
        state[t + 1] = advance(state[t], y[t] - mu, p)

    Write :meth:`parameters`, :meth:`initial` and :meth:`advance`, and :meth:`covariance` unless the
    state is the covariance. The last three are plain NumPy. They are recorded once, and replayed at
    compiled speed with an exact gradient; docs/own-model.md lists the functions that they may call.

    Parameters
    ----------
    errors : {"normal", "t"}
        The t law is scaled to have the recursion's covariance, which can read ``p.nu``.
    mean : bool
        Whether the returns have a constant mean ``mu``.
    priors : dict, optional
        For ``nu``, ``mu`` and any random variable that :meth:`parameters` names.

    Examples
    --------
    >>> class Smoother(cz.RecursiveModel):  # doctest: +SKIP
    ...     def parameters(self, returns):
    ...         return {"decay": pm.Beta("decay", 20, 1.5), "S": returns.cov()}
    ...
    ...     def initial(self, p):
    ...         return p.S
    ...
    ...     def advance(self, H, y, p):
    ...         return p.decay * H + (1 - p.decay) * np.outer(y, y)
    """

    def parameters(self, returns: pd.DataFrame) -> dict[str, Any]:
        """All that the recursion needs, by name: PyMC variables, and numbers from the data.

        It runs inside a ``pm.Model`` with the dimensions ``asset`` and ``asset2``. The numbers are
        kept with the fit, and updates leave them as they are.
        """
        raise self._unwritten("parameters(self, returns)")

    def initial(self, p: Any) -> Any:
        """The first day's state: an array, or a tuple of arrays. ``p.name`` is a parameter."""
        raise self._unwritten("initial(self, p)")

    def advance(self, state: Any, y: Any, p: Any) -> Any:
        """The next day's state, from this day's state and its returns ``y`` less their mean."""
        raise self._unwritten("advance(self, state, y, p)")

    def covariance(self, state: Any, p: Any) -> Any:
        """The day's covariance matrix. By default the state itself."""
        return state

    @property
    def prior_names(self) -> tuple[str, ...]:
        # Only the graph knows the names, so they are checked when it is built.
        given = self.priors if isinstance(self.priors, Mapping) else {}
        return (*(name for name in given if name not in _RESERVED), *super().prior_names)

    def prepare(self, data: Data) -> xr.Dataset:
        dataset = super().prepare(data)
        with pm.Model(coords=dict(dataset.indexes), model=None):
            entries = self._entries(dataset)
        for name, value in entries.items():
            if not isinstance(value, Variable):
                array = _numbers(name, value)
                dataset[f"given_{name}"] = [f"{name}_axis_{i}" for i in range(array.ndim)], array
        return dataset.assign_attrs(parameters=" ".join([*entries, *where(nu=self.errors == "t")]))

    def _entries(self, data: xr.Dataset) -> Mapping[str, Any]:
        with ModelWithPriors(self.priors) as model:
            entries = self.parameters(data["y"].to_pandas().copy())
        if not isinstance(entries, Mapping) or not all(str(k).isidentifier() for k in entries):
            raise CovzooError(
                'parameters must return a dict such as {"a": pm.Beta("a", 2, 20), "S": S}, whose '
                "keys are Python names."
            )
        for name in _RESERVED.keys() & {*entries, *model.named_vars}:
            raise CovzooError(f"{name!r} is the name of {_RESERVED[name]}. Choose another.")
        check_priors(self.priors, [*model.offered, *super().prior_names])
        return entries

    def graph(self, data: xr.Dataset) -> pm.Model:
        with pm.Model(coords=dict(data.indexes)) as model:
            for name, value in self._entries(data).items():
                if name in model.named_vars and model[name] is not value:
                    raise CovzooError(f"parameters has two things called {name!r}. Rename one.")
                if isinstance(value, Variable) and name not in model.named_vars:
                    pm.Deterministic(name, value)
            nu, mu = tails_and_mean(self, data)
            arguments = self._arguments(model.named_vars, data)
            Traced.law().observe("y", nu, *arguments, observed=data["y"].to_numpy(), mean=mu)
        return model

    def inference(self) -> Inference:
        return RehearsedInference(self, rehearse=self._rehearse)

    def _arguments(self, parameters: Parameters, data: xr.Dataset) -> tuple[Any, ...]:
        values = _values(parameters, data)
        xp = pt if any(isinstance(value, Variable) for value in values.values()) else np
        theta = xp.concatenate([np.zeros(0), *(value.ravel() for value in values.values())])
        shapes = {name: _shape(value) for name, value in values.items()}
        key = (data.sizes["asset"], *shapes.items())
        if key not in self._programs:
            methods = self.initial, self.advance, self.covariance
            self._programs[key] = trace(*methods, shapes, data.sizes["asset"])
        return theta, *self._programs[key]

    @cached_property
    def _programs(self) -> dict[Any, Program]:
        return {}

    def _rehearse(self, parameters: Parameters, data: xr.Dataset) -> None:
        """Run the first days on plain numbers, to find what a recording cannot show."""

        def p() -> SimpleNamespace:
            return SimpleNamespace(**{k: np.array(v, float)[()] for k, v in values.items()})

        values, y = _values(parameters, data), data["y"].to_numpy()[:_REHEARSED_DAYS].copy()
        rows, columns = np.indices((y.shape[1], y.shape[1])).reshape(2, -1)
        recorded = Traced(np.inf, *self._arguments(parameters, data)).entries(y, rows, columns)
        state = self.initial(p())
        for day, (returns, expected) in enumerate(zip(y, recorded, strict=True), start=1):
            H = np.array(self.covariance(state, p()), dtype=float)
            where, tolerance = f"At the starting values, day {day}'s covariance", 1e-8 * H.trace()
            if np.abs(H - H.T).max() > abs(tolerance):
                raise CovzooError(f"{where} is not symmetric. Check the recursion's transposes.")
            if not is_definite(H):
                raise CovzooError(
                    f"{where} is not positive definite. Check the recursion, keep the priors to "
                    "values that it allows, or give other initvals=."
                )
            if not np.allclose(H.ravel(), expected, rtol=0, atol=tolerance):
                raise CovzooError(
                    f"{where} differs from its recording. The recursion must depend on its "
                    "arguments alone: draw no random numbers, and keep all memory in the state."
                )
            state = self.advance(state, returns, p())

    def _unwritten(self, method: str) -> CovzooError:
        return CovzooError(f"{type(self).__name__} needs a method {method}.")


@dataclass
class RehearsedInference(RivalInference):
    """Tries the recursion at the starting values first."""

    rehearse: Callable[[Parameters, xr.Dataset], None] = field(kw_only=True)

    def reported(self, task: Task) -> list[str]:
        # Results need every entry of `parameters`, even one that pm.Data or pm.do holds.
        return list(dict.fromkeys(super().reported(task) + [v.name for v in task.model.data_vars]))

    def estimate(self, task: Task) -> xr.DataTree:
        graph, given = Graph(task.model), task.run.initvals
        start = self.starting_point(graph, given if isinstance(given, Mapping) else {})
        self.rehearse(graph.read(start), task.data)
        return super().estimate(task)


def _values(parameters: Parameters, data: xr.Dataset) -> dict[str, Any]:
    given = data.variables
    return {
        name: given[f"given_{name}"].values if f"given_{name}" in given else parameters[name]
        for name in data.attrs["parameters"].split()
    }


def _shape(value: Any) -> tuple[int, ...]:
    shape = value.shape.eval(mode="FAST_COMPILE") if isinstance(value, Variable) else value.shape
    return tuple(map(int, shape))


def _numbers(name: str, value: Any) -> np.ndarray:
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all():
        raise CovzooError(f"The parameter {name!r} must be a PyMC variable or finite numbers.")
    return array
