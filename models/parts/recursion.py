"""What a model gives whose covariance is a function of past returns."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Self

import numpy as np

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Array, Floats
from covzoo.models.core.margins import Laws, Students
from covzoo.models.parts.gaps import GapFilter, has_gaps


class Recursion(ABC):
    """A model at one draw of its parameters.

    Returns ``y`` are C-ordered (time, asset), in the user's order and less their mean. A ``state``
    is a vector that holds all that the next day needs of the past. No method writes into either.
    Returns that may have gaps go to the methods of :meth:`for_returns`.
    """

    nu = np.inf
    """The degrees of freedom of a day's Student-t law."""

    @abstractmethod
    def start(self) -> Floats:
        """The state before the first fitted day."""

    @abstractmethod
    def filter(self, state: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Each day's log density given the days before (time,), and the state after the last."""

    @abstractmethod
    def entries(self, y: Floats, rows: Array, columns: Array) -> Floats:
        """Each day's covariances ``[rows[i], columns[i]]``, from the start: (time, entry).

        It is called for a few dozen entries at a time, so its cost should grow with their number.
        """

    @abstractmethod
    def simulate(
        self, state: Floats, paths: int, steps: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Returns (path, step, asset), and each step's covariance (step, asset, asset).

        The covariance is exact, or the mean over the paths of their conditional covariances.
        """

    def one_day_laws(self, y: Floats, lanes: int, rng: np.random.Generator) -> Iterator[Laws]:
        """Each day's law, from the start. Override it unless :meth:`entries` is its covariance."""
        entries = partial(self.for_returns(y).entries, y)
        yield Students(slice(0, len(y)), np.zeros(y.shape), self.nu, entries)

    def with_gaps(self) -> GapFilter:
        """The same law, with the same states, for returns with gaps."""
        raise CovzooError("This model takes no missing returns. Drop those days or those series.")

    def for_returns(self, y: Floats) -> Self | GapFilter:
        """This recursion, or its slower twin if the returns have gaps."""
        return self._twin if has_gaps(y) else self

    @cached_property
    def _twin(self) -> GapFilter:
        return self.with_gaps()

    def advance(self, state: Floats, y: Floats) -> Floats:
        """The state after these days. Override it where that is cheaper than the densities."""
        return self.filter(state, y)[1]

    def expected(self, state: Floats, steps: int) -> Floats | float:
        """The mean (step, asset) of the days ahead, were each to turn out at its mean."""
        return 0.0

    def ahead(
        self, state: Floats, steps: Array, y: Floats, paths: int, rng: np.random.Generator
    ) -> Floats:
        """Log densities (path, i) of ``y[i]`` on day ``steps[i]``, after simulated days.

        ``y`` is (i, asset) or (path, i, asset). The days are those that :meth:`simulate` gives for
        ``steps[-1] - 1`` steps from the same generator, so that a mean can be made to follow them.
        """
        densities, before = np.empty((paths, len(steps))), int(steps[-1]) - 1
        targets = np.broadcast_to(y, (paths, *y.shape[-2:]))
        simulated = self.simulate(state, paths, before, rng)[0] if before else targets[:, :0]
        for row, (path, y) in enumerate(zip(simulated, targets, strict=True)):
            now, day = state, 0
            for i, step in enumerate(steps):
                # A call costs as much as several days, so short stretches are filtered again.
                if step - day > 8 and i + 1 < len(steps):
                    now, day = self.advance(now, np.array(path[day : step - 1])), step - 1
                days = np.concatenate([path[day : step - 1], y[i : i + 1]])
                densities[row, i] = self.for_returns(days).filter(now, days)[0][-1]
        return densities
