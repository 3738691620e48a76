"""The base of the models that state their recursion in NumPy, and their way into a graph."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from hashlib import sha256
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorLike

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Floats
from covzoo.kernels.incomplete import completed
from covzoo.models.core.hooks import nested_codes
from covzoo.models.core.priors import ModelWithPriors, Priors, check_priors
from covzoo.models.core.spec import Spec
from covzoo.models.parts.compiled_law import CompiledLaw
from covzoo.models.parts.innovations import Innovations
from covzoo.models.parts.program import (
    Numbers,
    Parameters,
    SharedParameters,
    State,
    Statement,
    trace,
)
from covzoo.models.parts.rehearsal import rehearse
from covzoo.models.parts.traced_law import Traced, traced

Entries = Mapping[str, Any]
"""What a recursion's ``p`` holds, by name: a graph's variables, and numbers."""

_LAW = ("location", "degrees_of_freedom", "covariance", "whitening", "innovation_law")


@dataclass(frozen=True)
class RecursiveSpec(Spec):
    """A model whose law for each day follows from the returns before it.

    Its methods but :meth:`parameters` and :meth:`innovation_law` are plain NumPy. They are recorded
    once, and replayed at compiled speed with an exact gradient.
    """

    _reserved: ClassVar[Mapping[str, str]] = {"y": "the returns"}

    def parameters(self, returns: pd.DataFrame) -> dict[str, Any]:
        """Entries for ``p``, by name: PyMC variables, and numbers from the data.

        It runs inside a ``pm.Model`` with the dimensions ``asset`` and ``asset2``. The numbers are
        kept with the fit, and updates leave them as they are. In a subclass of a built-in model
        the entries add to the model's own, and replace any of the same name. Gaps in ``returns``
        are filled with draws, for this method alone, so that ``returns.cov()`` is definite.
        """
        return {}

    def initial(self, p: Parameters) -> State:
        """The first day's state: an array, or a tuple or dict of arrays."""
        raise CovzooError(f"{type(self).__name__} needs a method initial(self, p).")

    def advance(self, state: State, y: Numbers, p: Parameters) -> State:
        """The next day's state, from this day's and its returns less ``mu`` and any mean term."""
        raise CovzooError(f"{type(self).__name__} needs a method advance(self, state, y, p).")

    def location(self, state: State, p: Parameters) -> Numbers:
        """The centre of the day's ``y``."""
        return 0.0

    def covariance(self, state: State, p: Parameters) -> Numbers:
        """The day's covariance. By default that of :meth:`whitening`, or else the state itself."""
        if (W := self.whitening(state, p)) is None:
            return state
        root = np.linalg.inv(W)
        return root @ root.T

    def whitening(self, state: State, p: Parameters) -> Numbers | None:
        """In place of a covariance: W, such that ``W @ (y - location)`` is white noise."""
        return None

    def degrees_of_freedom(self, state: State, p: Parameters) -> Numbers:
        """Of the day's multivariate Student-t, which has that covariance; or infinity."""
        return np.inf

    def innovation_law(self, p: Parameters) -> Variable | None:
        """In place of those laws: a ``pm.X.dist(...)`` for each entry of ``W @ (y - location)``.

        The entries are independent, and ``p`` here holds PyMC variables. Without a
        :meth:`whitening`, W inverts the covariance's Cholesky factor.
        """
        return None

    @property
    def prior_names(self) -> tuple[str, ...]:
        # Only the graph knows the names in `parameters`, so they are checked when it is built.
        adds = type(self).parameters is not RecursiveSpec.parameters
        given = self.priors if adds and isinstance(self.priors, Mapping) else {}
        return (*(name for name in given if name not in self._reserved), *super().prior_names)

    def _own_entries(self, data: xr.Dataset) -> Entries:
        """Add the variables of :meth:`parameters` to the model in context."""
        if type(self).parameters is RecursiveSpec.parameters:
            return {}
        if "asset2" not in pm.modelcontext(None).coords:
            pm.modelcontext(None).add_coord("asset2", data["asset"].to_numpy())
        with ModelWithPriors(self.priors) as model:
            entries = self.parameters(_whole_returns(data))
        if not isinstance(entries, Mapping) or not all(str(k).isidentifier() for k in entries):
            raise CovzooError(
                'parameters must return a dict such as {"a": pm.Beta("a", 2, 20), "S": S}, whose '
                "keys are Python names."
            )
        for name in self._reserved.keys() & {*entries, *model.named_vars}:
            raise CovzooError(f"{name!r} is the name of {self._reserved[name]}. Choose another.")
        check_priors(self.priors, [*model.offered, *replace(self, priors=None).prior_names])
        return entries


def _whole_returns(data: xr.Dataset) -> pd.DataFrame:
    y = data["y"].to_numpy()
    centre = np.nanmean(y, axis=0)
    return data["y"].fillna(completed(y - centre) + centre).to_pandas()


def with_own_numbers(spec: RecursiveSpec, data: xr.Dataset) -> xr.Dataset:
    """The data with the plain numbers of ``spec.parameters``, so that a fit keeps them."""
    with pm.Model(coords={"asset": data["asset"].to_numpy(), **data.indexes}, model=None):
        entries = spec._own_entries(data)
    for name, value in entries.items():
        if not isinstance(value, Variable):
            array = _numbers(name, value)
            dims = [f"{name}_axis_{i}" for i in range(array.ndim)]
            data = data.assign({f"given_{name}": (dims, array)})
    return data


@dataclass(frozen=True)
class Shortcut:
    """Hand-tuned kernels for one statement. A test holds them to it in numbers.

    Attributes
    ----------
    digest : str
        That statement's :func:`statement_digest`.
    variables : tuple of str
        The entries of ``p`` that the kernels take from the graph. Others must be plain numbers.
    law : function
        From the spec and ``p`` to the kernels' law and its arguments.
    """

    digest: str
    variables: tuple[str, ...]
    law: Callable[[Any, Parameters], tuple[CompiledLaw, Sequence[Any]]]

    def holds_for(self, spec: RecursiveSpec) -> bool:
        return statement_digest(type(spec)) == self.digest

    def require(self, spec: RecursiveSpec, what: str, cure: str) -> None:
        """Refuse what only the kernels can give."""
        if not self.holds_for(spec):
            raise CovzooError(
                f"{what} would assume the built-in recursion, which was edited. {cure}"
            )


def statement_digest(cls: type[RecursiveSpec]) -> str:
    """A hash of the source of the methods that state the model, and of all that they call.

    So it changes with an edit in a subclass, in a copy of the file, or in the file itself.
    """
    waiting, sources = ["initial", "advance", *_LAW], {}
    while waiting:
        member = inspect.getattr_static(cls, name := waiting.pop(), None)
        if name in sources or member is None or member is vars(RecursiveSpec).get(name):
            continue
        function = getattr(member, "fget", None) or getattr(member, "__func__", member)
        if inspect.isfunction(function):
            sources[name] = _source(function)
            waiting += [name for code in nested_codes(function.__code__) for name in code.co_names]
        elif callable(function):
            sources[name] = repr(function)
    return sha256(repr(sorted(sources.items())).encode()).hexdigest()[:16]


@cache
def _source(function: Callable[..., Any]) -> str:
    try:
        return inspect.getsource(function.__code__)
    except OSError:  # Typed at a prompt.
        return ""


class RecursionGraph:
    """Puts a spec's recursion in the model in context, starting with its own ``parameters``.

    Attributes
    ----------
    priors
        The spec's, with those parameters in the place of any built-in ones of the same name.
    """

    def __init__(self, spec: RecursiveSpec, data: xr.Dataset) -> None:
        self.spec, self.data, self.own = spec, data, dict[str, Any]()
        model = pm.modelcontext(None)
        for name, value in spec._own_entries(data).items():
            if name in model.named_vars and model[name] is not value:
                raise CovzooError(f"parameters has two things called {name!r}. Rename one.")
            if not isinstance(value, Variable):
                value = data.variables[f"given_{name}"].values
            elif name not in model.named_vars:
                value = pm.Deterministic(name, value)
            self.own[name] = value
        self.priors: Priors = spec.priors
        built_in = replace(spec, priors=None).prior_names if self.own else ()
        self._replaced = [name for name in built_in if name in self.own]
        if self._replaced:
            if isinstance(spec.priors, str):
                raise CovzooError(
                    f'parameters replaces {self._replaced[0]!r}, so leave out priors="paper".'
                )
            self.priors = {**(spec.priors or {})}
            for name in self._replaced:
                known = not isinstance(value := self.own[name], Variable)
                self.priors[name] = value if known else lambda name, dims: model[name]

    def observe(
        self,
        entries: Entries,
        *,
        mean: TensorLike,
        shortcut: Shortcut | None = None,
        law: type[Traced] = Traced,
        daily: Sequence[str] = (),
        extras: Callable[[State, State, Parameters], Mapping[str, Numbers]] | None = None,
    ) -> None:
        """Add ``y``: by the ``shortcut`` if that is of this statement, else by its recording.

        Parameters
        ----------
        entries : dict
            The built-in part of ``p``.
        law : type
            The class of a recording's law.
        daily : list of str
            The entries that have a row for each day, or one for all.
        extras : function, optional
            As in :class:`Statement`.
        """
        spec, y = self.spec, self.data["y"].to_numpy()
        replacing = self._replaced or self.own.keys() & entries.keys()
        free = {name for name, value in entries.items() if isinstance(value, Variable)}
        if (
            shortcut
            and shortcut.holds_for(spec)
            and not replacing
            and free <= {*shortcut.variables}
        ):
            compiled, arguments = shortcut.law(spec, Parameters(**entries))
            compiled.observe("y", *arguments, observed=y, mean=mean)
            return

        own = {n: v for n, v in self.own.items() if n not in self._replaced or n not in entries}
        daily, p = [name for name in daily if name not in own], {**entries, **own}
        rows = {name: p.pop(name) for name in daily if len(p[name]) > 1}
        p |= {name: p[name][0] for name in daily if name in p}
        variables = {name: value for name, value in p.items() if isinstance(value, Variable)}
        statement = Statement(
            spec.initial,
            spec.advance,
            spec.location,
            spec.degrees_of_freedom,
            spec.covariance,
            spec.whitening if _states_whitening(type(spec)) else None,
            assets=y.shape[1],
            shapes={name: _shape(value) for name, value in variables.items()},
            constants={n: np.asarray(v) for n, v in p.items() if n not in variables},
            daily=rows,
            extras=extras,
            namespace=Parameters if shortcut is None else SharedParameters,
        )
        innovations = _innovations(spec, statement)
        if innovations is not None and statement.whitening is None:
            statement = replace(statement, whitening=partial(_inverse_root, spec.covariance))
        recorded = traced(law, trace(statement), innovations)
        theta = pt.concatenate([np.zeros(0), *(value.ravel() for value in variables.values())])
        compiled = replace(recorded.law(), rehearse=partial(rehearse, statement, recorded))
        arguments = theta, side_by_side(list(rows.values())), recorded.digest()
        compiled.observe("y", *arguments, observed=y, mean=mean)


def side_by_side(arrays: Sequence[Floats]) -> Floats:
    """Daily arrays as one matrix (day, datum), for as many days as all of them cover."""
    days = min(map(len, arrays), default=0)
    return np.hstack([np.empty((days, 0)), *(x[:days].reshape(days, -1) for x in arrays)])


def _states_whitening(cls: type[RecursiveSpec]) -> bool:
    """Whether ``whitening`` states the law: of it and ``covariance``, the later written does."""
    for each in cls.__mro__[: cls.__mro__.index(RecursiveSpec)]:
        if len(written := vars(each).keys() & {"covariance", "whitening"}) == 2:
            raise CovzooError(f"{each.__name__} has both covariance and whitening. Keep one.")
        if written:
            return "whitening" in written
    return False


def _inverse_root(covariance: Callable[..., Numbers], state: State, p: Parameters) -> Numbers:
    return np.linalg.inv(np.linalg.cholesky(covariance(state, p)))


def _innovations(spec: RecursiveSpec, statement: Statement) -> Innovations | None:
    if type(spec).innovation_law is RecursiveSpec.innovation_law:
        return None
    theta = pt.dvector("theta")
    law = spec.innovation_law(Parameters(**statement.split(theta), **statement.constants))
    return None if law is None else Innovations(law, theta, statement.assets)


def _shape(value: Variable) -> tuple[int, ...]:
    if None in (shape := value.type.shape):
        shape = value.shape.eval(mode="FAST_COMPILE")
    return tuple(map(int, shape))


def _numbers(name: str, value: Any) -> Floats:
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all():
        raise CovzooError(f"The parameter {name!r} must be a PyMC variable or finite numbers.")
    return array
