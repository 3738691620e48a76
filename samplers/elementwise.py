"""Random walks on whatever the graph says of a parameter, for all its entries at once."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
from pymc.logprob import transforms

from covzoo.kernels.compiled import Array, Floats
from covzoo.samplers.graph import Graph, Values
from covzoo.samplers.numpy_function import NumpyFunction
from covzoo.samplers.step import Changes, GraphStep

_ACCEPTANCE = 0.44
_PROBES = 12
_ELEMENTWISE = (transforms.LogTransform, transforms.LogOddsTransform, transforms.IntervalTransform)


def can_walk(graph: Graph, name: str) -> bool:
    """Whether a free variable is continuous, with a transform that acts on each entry alone."""
    transform = graph.model.rvs_to_transforms[graph.model[name]]
    plain = transform is None or isinstance(transform, _ELEMENTWISE)
    return plain and graph.free[name].dtype == "float64"


class Walk:
    """Moves one free variable on PyMC's unbounded scale, under its terms not in ``modelled``.

    Entries that share no cell of any term are accepted each by itself, and others in turn.
    """

    def __init__(self, graph: Graph, name: str, modelled: Collection[str] = ()) -> None:
        self.name, rv = name, graph.model[name]
        terms = [term for term in graph.terms_of([name]) if term not in modelled]
        self.terms = [graph.function(graph.terms[term]) for term in terms]
        free = forward = backward = graph.free[name]
        jacobian = 0 * free
        if (transform := graph.model.rvs_to_transforms[rv]) is not None:
            forward, backward, jacobian = (
                graph.expression(method(free, *rv.owner.inputs))
                for method in (transform.forward, transform.backward, transform.log_jac_det)
            )
        self._maps = [NumpyFunction(each) for each in (forward, backward, jacobian)]
        values = graph.read(graph.default_point)
        self.shape = np.shape(values[name])
        owners = [self._owners(term, values) for term in self.terms]
        self.owners = [each for each in owners if each is not None]
        self.in_turn = len(self.owners) < len(owners)

    def move(
        self,
        step: GraphStep,
        values: Values,
        moves: int = 1,
        likelihood: Callable[[Floats], Floats] = lambda x: np.zeros(()),
    ) -> Floats:
        """The new value. ``likelihood`` gives the modelled terms, entry by entry."""
        rng, rate, x = step.rng, step.learning_rate, np.asarray(values[self.name])
        width = step.memory.setdefault(f"width of {self.name}", np.full(self.shape, 0.3))
        forward, backward, jacobian = self._maps

        def height(position: Floats, x: Floats) -> Floats:
            own = self._call(jacobian, values, position) + likelihood(x)
            cells = [self._call(term, values, x) for term in self.terms]
            if self.in_turn or not self.shape:
                return own + sum(map(np.sum, cells))
            for owner, term in zip(self.owners, cells, strict=True):
                own = own + np.bincount(owner, term.ravel(), x.size).reshape(self.shape)
            return own

        position = self._call(forward, values, x)
        before = height(position, x)
        turns = list(np.ndindex(self.shape)) if self.in_turn else [Ellipsis]
        for entry in turns * moves:
            moving = np.zeros(self.shape, bool)
            moving[entry] = True
            # Steps of nearly equal length mix better than normal ones.
            length = np.sign(rng.random(self.shape) - 0.5) * rng.uniform(0.5, 1.5, self.shape)
            trial = np.asarray(position + np.where(moving, width * length, 0.0))
            natural = self._call(backward, values, trial)
            after = height(trial, natural)
            taken = moving & (after - before > -rng.standard_exponential(self.shape))
            position, x = np.where(taken, trial, position), np.where(taken, natural, x)
            before = np.where(taken.any() if self.in_turn else taken, after, before)
            if rate:
                width *= np.exp(np.where(moving, rate * (taken - _ACCEPTANCE), 0.0))
        return x

    def _call(self, function: NumpyFunction, values: Mapping[str, Any], x: Floats) -> Floats:
        return function({n: x if n == self.name else values[n] for n in function.names})

    def _owners(self, term: NumpyFunction, values: Values) -> Array | None:
        """For each cell of a term, the one entry that it reads, if broadcasting explains that."""
        rng, size = np.random.default_rng(0), int(np.prod(self.shape))
        if size == 1:
            return np.zeros(np.size(term(values)), int)
        # Away from the default point, at which a product with zero would hide a dependence.
        point = {
            key: x + rng.normal(0, 0.01, x.shape) if x.dtype.kind == "f" else x
            for key, x in values.point.items()
        }
        values = values.graph.read(point)
        x, base, entries = values[self.name], term(values), np.arange(size).reshape(self.shape)
        if base.ndim < x.ndim:
            return None
        position, more = self._call(self._maps[0], values, x), (1,) * (base.ndim - x.ndim)
        shapes = [s for s in (more + self.shape, self.shape + more) if _fits(s, base.shape)]
        found = [np.broadcast_to(entries.reshape(shape), base.shape) for shape in shapes]
        for probe in range(_PROBES):
            moved = rng.random(size) < 0.5 if size > _PROBES else np.arange(size) == probe
            trial = self._call(self._maps[1], values, position + 0.1)
            changed = self._call(term, values, np.where(moved[entries], trial, x)) != base
            found = [owner for owner in found if moved[owner[changed]].all()]
            if not found:
                return None
        return found[0].ravel()


def _fits(shape: tuple[int, ...], into: tuple[int, ...]) -> bool:
    return all(own in (1, other) for own, other in zip(shape, into, strict=True))


class Hyperparameters(GraphStep):
    """A few random-walk moves of each variable, which suit those that only priors read."""

    name = "hyperparameters"

    def __init__(self, graph: Graph, names: Sequence[str], moves: int = 2) -> None:
        super().__init__(graph, names, modelled=())
        self.walks, self.repeats = [Walk(graph, name) for name in names], moves

    def update(self, values: Values) -> tuple[Changes, Mapping[str, float]]:
        values = values.replace({})
        for walk in self.walks:
            values[walk.name] = walk.move(self, values, self.repeats)
        return {name: values[name] for name in self.moves}, {}
