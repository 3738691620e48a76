"""GARCH returns with structured correlations, at one draw of the parameters."""

from collections.abc import Callable, Iterator, Mapping
from typing import Self

import numpy as np

from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.correlation import with_variances
from covzoo.kernels.garch import GARCH, garch_expected, garch_simulate
from covzoo.kernels.incomplete import completed, standardise_with_gaps
from covzoo.kernels.structured_correlation.correlations import DailyCorrelation, Scaled
from covzoo.models.parts.recursion import Recursion
from covzoo.models.structured_correlation.gaps import observed_density


class CorrelationRecursion(Recursion):
    """The state is the next day's variances. ``path`` is the drift of the fitted days, if any."""

    def __init__(
        self,
        matrices: Callable[[Floats], DailyCorrelation],
        parameters: Mapping[str, Array],
        first: Floats,
    ) -> None:
        self.matrices, self.parameters, self.first = matrices, parameters, first
        self.garch = parameters["omega"], parameters["alpha"], parameters["beta"]
        self.path: Floats | None = None

    def along(self, path: Floats) -> Self:
        self.path = path
        return self

    def for_returns(self, y: Floats) -> Self:
        return self

    def start(self) -> Floats:
        return np.array(self.first)

    def advance(self, state: Floats, y: Floats) -> Floats:
        return self._standardised(y, state)[1][-1]

    def filter(self, state: Floats, y: Floats) -> tuple[Floats, Floats]:
        z, h = self._standardised(y, state)
        return observed_density(self._fitted(), z, h[:-1]), h[-1]

    def entries(self, y: Floats, rows: Array, columns: Array) -> Floats:
        sd = np.sqrt(self._standardised(y, self.start())[1][:-1])
        if np.array_equal(rows, columns):
            return np.square(sd[:, rows])
        return self._fitted().entries(rows, columns) * sd[:, rows] * sd[:, columns]

    def beside_sample(self, y: Floats) -> tuple[Floats, Floats]:
        """The correlations of the standardised returns, and the model's mean over the days."""
        ones = np.ones((1 if self.path is None else len(y), y.shape[1]))
        z = self._standardised(y, self.start())[0]
        return np.atleast_2d(np.corrcoef(completed(z).T)), self._fitted().total(ones) / len(ones)

    def _standardised(self, y: Floats, state: Floats) -> tuple[Floats, Floats]:
        return standardise_with_gaps(y, *self.garch, state, level=self.first)

    def _fitted(self) -> DailyCorrelation:
        return self.matrices(np.zeros((1, 0)) if self.path is None else self.path)

    def simulate(
        self, state: Floats, paths: int, steps: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        size = len(state)
        returns, covariance = np.empty((paths, steps, size)), np.empty((steps, size, size))
        expected = garch_expected(steps, *self.garch, state)
        for step, (matrices, h, x) in enumerate(self._future(state, paths, steps, rng)):
            # The variances have an exact mean; only the correlations rest on the paths.
            covariance[step] = with_variances(matrices.total(np.sqrt(h)), expected[step])
            returns[:, step] = x
        return returns, covariance

    def ahead(
        self, state: Floats, steps: Array, y: Floats, paths: int, rng: np.random.Generator
    ) -> Floats:
        wanted, densities = dict(zip(steps, np.moveaxis(y, -2, 0), strict=True)), []
        for step, (matrices, h, _) in enumerate(self._future(state, paths, steps[-1], rng), 1):
            if step in wanted:
                z = wanted[step] / np.sqrt(h)
                densities.append(observed_density(matrices, z, h))
        return np.transpose(densities)

    def _future(
        self, state: Floats, paths: int, steps: int, rng: np.random.Generator
    ) -> Iterator[tuple[DailyCorrelation, Floats, Floats]]:
        """Each simulated day's correlations, variances (path, asset) and returns."""
        h = np.tile(state, (paths, 1))
        drift = np.tile(np.zeros(0) if self.path is None else self.path[-1], (paths, 1))
        for step in range(steps):
            if self.path is not None:
                shocks = self.parameters["sigma"] * rng.standard_normal(drift.shape)
                drift = self.parameters["phi"] * drift + shocks
            if step == 0 or self.path is not None:
                matrices = self.matrices(drift)
            z = matrices.colour(rng.standard_normal(h.shape))
            x, variances = garch_simulate(np.stack([z, z], axis=1), *self.garch, h)
            yield matrices, h, x[:, 0]
            h = variances[:, 1]


def without_drift(*arguments: Floats) -> CorrelationRecursion:
    """From the arguments of ``scaled_logp``, if the correlations are the same on every day."""
    omega, alpha, beta, pattern, strength, values, vectors, first = arguments
    matrices = Scaled(pattern, strength[:1], values, vectors)
    garch = dict(zip(GARCH, (omega, alpha, beta), strict=True))
    return CorrelationRecursion(lambda drift: matrices, garch, first)
