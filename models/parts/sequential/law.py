"""A sequential filter as the law of a graph's returns."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from covzoo.kernels.compiled import Array, Floats
from covzoo.models.core.margins import Laws, Students, entries_from
from covzoo.models.parts.compiled_law import CompiledLaw
from covzoo.models.parts.compiled_op import CompiledLogp
from covzoo.models.parts.gaps import GapFilter
from covzoo.models.parts.recursion import Recursion
from covzoo.models.parts.sequential.filter import Filter, every_entry
from covzoo.models.parts.sequential.halves import State, pieces


@dataclass(frozen=True)
class FilterRecursion(Recursion):
    """A :class:`Filter`, with its state as one vector: the count of days, then its arrays."""

    model: Filter

    def pack(self, state: State, day: int) -> Floats:
        return np.concatenate([[day], *(state[name].ravel() for name in self.model.start)])

    def unpack(self, vector: Floats) -> tuple[State, int]:
        state, at = {}, 1
        for name, like in self.model.start.items():
            state[name], at = vector[at : at + like.size].reshape(like.shape), at + like.size
        return state, int(vector[0])

    def for_returns(self, y: Floats) -> Self:
        return self

    def start(self) -> Floats:
        return self.pack(self.model.start, 0)

    def filter(self, state: Floats, y: Floats) -> tuple[Floats, Floats]:
        before, day = self.unpack(state)
        days = self.model.run(y, before, day)
        return days.log_density(), self.pack(days.state, day + len(y))

    def entries(self, y: Floats, rows: Array, columns: Array) -> Floats:
        entries = (np.array(rows, dtype=np.int64), np.array(columns, dtype=np.int64))
        days = self.model.run(y, entries=entries)
        return days.scales(entries) / (days.n - 2)[:, None]

    def one_day_laws(self, y: Floats, lanes: int, rng: np.random.Generator) -> Iterator[Laws]:
        state, p = self.model.start, y.shape[1]
        for at in pieces(len(y), p):
            days = self.model.run(y[at], state, at.start, every_entry(p))
            state, mean = days.state, np.broadcast_to(days.mean, y[at].shape)
            yield Students(at, mean, days.dof, entries_from(days.covariance()))

    def expected(self, state: Floats, steps: int) -> Floats:
        before, day = self.unpack(state)
        return self.model.mean.respond(np.zeros((1, steps, before["root"].shape[-1])), before, day)[
            0
        ]

    def simulate(
        self, state: Floats, paths: int, steps: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        arguments = (*self.unpack(state), steps, paths, rng)
        return self.model.draw(*arguments), self.model.covariances(*arguments)


def filter_law(
    name: str, logp: CompiledLogp, make: Callable[..., Filter], gaps: Callable[..., GapFilter]
) -> CompiledLaw:
    """The law whose density is ``logp``, and whose filter ``make`` gives from its parameters."""
    return CompiledLaw(
        name, logp, partial(_random, make), partial(_recursion, make), gaps, blank_days=True
    )


def _random(
    make: Callable[..., Filter], rng: np.random.Generator, shape: tuple[int, int], *parameters: Any
) -> Floats:
    return make(*parameters).random(rng, shape[0])


def _recursion(make: Callable[..., Filter], *parameters: Any) -> FilterRecursion:
    return FilterRecursion(make(*parameters))
