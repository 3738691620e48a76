"""The latent drift of time-varying correlations, filtered on new days."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from covzoo.kernels.compiled import Floats
from covzoo.kernels.garch import GARCH
from covzoo.kernels.incomplete import standardise_with_gaps
from covzoo.kernels.resampling import mean_weight, systematic
from covzoo.kernels.structured_correlation.correlations import DailyCorrelation
from covzoo.models.core.margins import Laws, Students
from covzoo.models.core.record import Record
from covzoo.models.parts.particle_filter import (
    ParticleFilter,
    filtered_draws,
    replace_state,
    spread,
)
from covzoo.models.parts.recursion_results import RecursionResults
from covzoo.models.structured_correlation.gaps import observed_density

Evaluator = Callable[[Mapping[str, Any], Floats], DailyCorrelation]


class DriftFilter(ParticleFilter):
    """A bootstrap filter at the posterior means.

    A particle is the drift, then the next day's variances.
    """

    default_particles = 2000

    def __init__(
        self, results: RecursionResults, particles: int | None, evaluator: Evaluator
    ) -> None:
        super().__init__(results.record, particles)
        self.results = results
        self.evaluator, self.drivers = evaluator, self.record.idata["paths"].sizes["driver"]
        names = map(str, self.record.idata["posterior"].data_vars)
        self.values = {name: np.array(self.record.draws(name).mean(axis=0)) for name in names}
        omega, alpha, beta = (self.values[name] for name in GARCH)
        self.garch, self.mean = (omega, alpha, beta), results.recursion(self.values)[1]
        self.first = np.array(self.record.data["variance"])
        # A draw's drift makes up for how far its parameters are from the means.
        levels = self.record.draws("drift", "paths").mean(axis=1)
        self.offsets = levels - levels.mean(axis=0)

    def returns(self, new: pd.DataFrame | None = None) -> Floats:
        daily = self.results.means.central(new) if self.results.has_daily_mean else 0.0
        return super().returns(new) - daily

    def start(self, rng: np.random.Generator) -> Floats:
        sd = self.values["sigma"] / np.sqrt(1 - self.values["phi"] ** 2)
        drift = sd * rng.standard_normal((self.particles, self.drivers))
        return _cloud(drift, self.first)

    def after_fit(self) -> Floats:
        x = np.subtract(self.returns(), self.mean, order="C")
        variances = standardise_with_gaps(x, *self.garch, self.first, level=self.first)[1][-1]
        return _cloud(self.record.draws("drift", "paths")[:, -1] - self.offsets, variances)

    def step(self, cloud: Floats, y: Floats, rng: np.random.Generator) -> tuple[float, Floats]:
        drift, variances = cloud[:, : self.drivers], np.array(cloud[0, self.drivers :])
        drift = self.values["phi"] * drift + self.values["sigma"] * rng.standard_normal(drift.shape)
        z, h = standardise_with_gaps(
            (y - self.mean)[None], *self.garch, variances, level=self.first
        )
        weights = observed_density(self.evaluator(self.values, drift), z, h[:1])
        density, chances = mean_weight(np.where(np.isnan(weights), -np.inf, weights))
        # In order, systematic resampling keeps the first driver's quantiles.
        order = np.argsort(drift[:, 0])
        kept = order[systematic(chances[order], rng.random(), len(drift))]
        return density, _cloud(drift[kept], h[-1])

    def predict(
        self, day: int, cloud: Floats, y: Floats, lanes: int, rng: np.random.Generator
    ) -> Laws:
        drift, sd = spread(cloud[:, : self.drivers], lanes, rng), np.sqrt(cloud[0, self.drivers :])
        matrices = self.evaluator(
            self.values, rng.normal(self.values["phi"] * drift, self.values["sigma"])
        )
        mean = np.zeros((lanes, len(y))) + self.mean
        return Students(day, mean, np.inf, lambda i, j: matrices.entries(i, j) * sd[i] * sd[j])

    def draws(self, cloud: Floats, count: int, rng: np.random.Generator) -> Floats:
        return spread(cloud[:, : self.drivers], count, rng) + self.offsets

    def finish(self, tree: xr.DataTree, cloud: Floats, y: Floats, rng: np.random.Generator) -> None:
        kept = self.results.kept(pd.DataFrame(y, tree["observed_data"].indexes["time"][-len(y) :]))
        states = [
            model.advance(state, np.subtract(y, mean, order="C")) for model, mean, state in kept
        ]
        replace_state(tree, "state", np.array(states))


def drift_paths(record: Record) -> Floats:
    """The drift (sample, time, driver): smoothed on the fitted days, and filtered on later ones."""
    fitted, later = record.draws("drift", "paths"), filtered_draws(record)
    return fitted if later is None else np.hstack([fitted, later.transpose(1, 0, 2)])


def _cloud(drift: Floats, variances: Floats) -> Floats:
    return np.hstack([drift, np.broadcast_to(variances, (len(drift), len(variances)))])
