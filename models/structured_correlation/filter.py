"""The latent drift of time-varying correlations: kept on fitted days, and filtered on new ones."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import xarray as xr

from covzoo.kernels.compiled import Floats
from covzoo.kernels.garch import GARCH, standardise
from covzoo.kernels.resampling import mean_weight, systematic
from covzoo.kernels.structured_correlation.correlations import DailyCorrelation
from covzoo.models.core.fit import Fit
from covzoo.models.inference.sampling import evenly_spaced
from covzoo.models.parts.particle_filter import (
    ParticleFilter,
    filtered_draws,
    replace_state,
    spread,
)
from covzoo.samplers.graph import Values

Evaluator = Callable[[Mapping[str, Any], Floats], DailyCorrelation]


class DriftRecorder:
    """Keeps a thinned set of the latent paths, as the group ``paths``."""

    def __init__(self, coords: Mapping[str, Any], draws: int, paths: int) -> None:
        self.coords, self.wanted = dict(coords), evenly_spaced(draws, paths)
        self.paths: list[Floats] = []

    def record(self, draw: int, values: Values) -> None:
        if draw in self.wanted:
            self.paths.append(np.array(values["drift"]))

    def groups(self, chains: Sequence[Self], draws: int) -> dict[str, xr.Dataset]:
        kept = [draw for draw in self.wanted if draw < draws]
        coords = {"chain": np.arange(len(chains)), "draw": kept} | self.coords
        paths = np.array([chain.paths[: len(kept)] for chain in chains])
        return {"paths": xr.Dataset({"drift": xr.DataArray(paths, coords)})}


class DriftFilter(ParticleFilter):
    """A bootstrap filter at the posterior means.

    A particle is the drift, then the next day's variances.
    """

    default_particles = 2000

    def __init__(self, fit: Fit, options: Mapping[str, Any], evaluator: Evaluator) -> None:
        super().__init__(fit, options)
        self.evaluator, self.drivers = evaluator, fit.idata["paths"].sizes["driver"]
        names = map(str, fit.idata["posterior"].data_vars)
        self.values = {name: np.array(fit._draws(name).mean(axis=0)) for name in names}
        omega, alpha, beta = (self.values[name] for name in GARCH)
        self.garch, self.mean = (omega, alpha, beta), self.values.get("mu", 0.0)
        # A draw's drift makes up for how far its parameters are from the means.
        levels = fit._draws("drift", "paths").mean(axis=1)
        self.offsets = levels - levels.mean(axis=0)

    def start(self, rng: np.random.Generator) -> Floats:
        sd = self.values["sigma"] / np.sqrt(1 - self.values["phi"] ** 2)
        drift = sd * rng.standard_normal((self.particles, self.drivers))
        return _cloud(drift, self.fit._data["variance"].to_numpy())

    def after_fit(self) -> Floats:
        data = self.fit._data
        x = np.subtract(data["y"].to_numpy(), self.mean, order="C")
        variances = standardise(x, *self.garch, np.array(data["variance"]))[1][-1]
        return _cloud(self.fit._draws("drift", "paths")[:, -1] - self.offsets, variances)

    def step(self, cloud: Floats, y: Floats, rng: np.random.Generator) -> tuple[float, Floats]:
        drift, variances = cloud[:, : self.drivers], np.array(cloud[0, self.drivers :])
        drift = self.values["phi"] * drift + self.values["sigma"] * rng.standard_normal(drift.shape)
        z, h, _ = standardise((y - self.mean)[None], *self.garch, variances)
        weights = self.evaluator(self.values, drift).log_density(z)
        density, chances = mean_weight(np.where(np.isnan(weights), -np.inf, weights))
        # In order, systematic resampling keeps the first driver's quantiles.
        order = np.argsort(drift[:, 0])
        kept = order[systematic(chances[order], rng.random(), len(drift))]
        return density - np.log(variances).sum() / 2, _cloud(drift[kept], h[-1])

    def draws(self, cloud: Floats, count: int, rng: np.random.Generator) -> Floats:
        return spread(cloud[:, : self.drivers], count, rng) + self.offsets

    def finish(self, tree: xr.DataTree, cloud: Floats, y: Floats, rng: np.random.Generator) -> None:
        spec: Any = self.fit.spec
        kept = spec._kept(self.fit)
        states = [
            model.advance(state, np.subtract(y, mean, order="C")) for model, mean, state in kept
        ]
        replace_state(tree, "state", np.array(states))


def drift_paths(fit: Fit) -> Floats:
    """The drift (sample, time, driver): smoothed on the fitted days, and filtered on later ones."""
    fitted, later = fit._draws("drift", "paths"), filtered_draws(fit)
    return fitted if later is None else np.hstack([fitted, later.transpose(1, 0, 2)])


def _cloud(drift: Floats, variances: Floats) -> Floats:
    return np.hstack([drift, np.broadcast_to(variances, (len(drift), len(variances)))])
