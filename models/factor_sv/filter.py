"""Predictive densities and updates of a factor SV fit, by a particle filter."""

from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Floats
from covzoo.kernels.factor_sv.particle_grid import GridFilter, Parameters
from covzoo.kernels.factor_sv.paths import add_paths
from covzoo.kernels.packed import unpack
from covzoo.models.core.record import Record
from covzoo.models.factor_sv.recorder import own_variance
from covzoo.models.parts.particle_filter import ParticleFilter, replace_state

_LAW = ("nu", "kappa", "delta", "jump_scale")
_DIMS = {"rows": ("process", "factor"), "law": ("process", "term")}
_DRAWS_IN_MOMENTS = 500
_WARM_UP = 250  # The filter reaches the end of the fitted days through this many of them.


def gather(
    value: Callable[[str], Any], assets: int, tails: bool, jumps: bool, B: Floats
) -> Parameters:
    """The filters' parameters, from a function that gives each one's value by name."""
    count = assets + B.shape[1]
    law = np.zeros((count, len(_LAW)))
    for column, (name, present) in enumerate(zip(_LAW, [tails] + 3 * [jumps], strict=True)):
        if present:
            law[:assets, column] = value(name)
    dynamics = (np.full(count, value(name), dtype=float) for name in ("mu", "phi", "sigma"))
    return Parameters(np.ascontiguousarray(np.vstack([B, np.eye(B.shape[1])])), law, *dynamics)


def medians(record: Record) -> Parameters:
    """The posterior medians. A log variance's level has too heavy tails for its mean to serve."""
    posterior, assets = record.idata["posterior"], len(record.assets)

    def median(name: str) -> Floats:
        return np.median(
            record.draws(name, "state" if name == "jump_scale" else "posterior"), axis=0
        )

    B = median("B") if "B" in posterior else np.zeros((assets, 0))
    return gather(median, assets, "nu" in posterior, "kappa" in posterior, B)


class FactorFilter(ParticleFilter):
    """At the posterior medians. A return of exactly zero is missing, as it is in the fit."""

    default_particles, particle_axis = 128, 1

    def __init__(self, record: Record, particles: int | None) -> None:
        super().__init__(record, particles)
        state = record.idata["state"]
        if state.attrs["mean_varies"]:
            raise CovzooError(
                "The mean term changes from day to day, and the filter does not know it. Subtract "
                "it from the returns yourself, and fit what is left."
            )
        self.mean = record.draws("mean", "state").mean(axis=0) if "mean" in state else 0.0
        if self.updated:
            parameters = Parameters(*(self.stored(name) for name in Parameters._fields))
            self.centre = self.stored("centre")
        else:
            parameters = medians(record)
            self.centre = record.draws("h", "paths").mean(axis=(0, 2), dtype=float)
        self.grid = GridFilter(parameters, self.centre)

    def start(self, rng: np.random.Generator) -> Floats:
        return self.grid.start(self.particles)

    def after_fit(self) -> Floats:
        # The draws of the last day's h would be a cloud of points, which this filter avoids.
        clouds = self.record.cache.setdefault("clouds", {})
        if self.particles not in clouds:
            days = self.fitted_days(max(self.record.data.sizes["time"] - _WARM_UP, 0))
            clouds[self.particles] = deque(days, maxlen=1)[0][1]
        return clouds[self.particles]

    def step(self, cloud: Floats, y: Floats, rng: np.random.Generator) -> tuple[float, Floats]:
        centred = np.where(y == 0, np.nan, y) - self.mean
        return self.grid.step(cloud, self.grid.parameters.padded(centred[None])[0], rng)

    def draws(self, cloud: Floats, count: int, rng: np.random.Generator) -> Floats:
        return self.grid.sample(cloud, count, rng)

    def finish(self, tree: xr.DataTree, cloud: Floats, y: Floats, rng: np.random.Generator) -> None:
        replace_state(tree, "h", self.draws(cloud, len(self.record.draws("h", "state")), rng))
        arrays = self.grid.parameters._asdict() | {"centre": self.centre}
        named = {name: (_DIMS.get(name, "process"), x) for name, x in arrays.items()}
        tree["filter"] = xr.DataTree(tree["filter"].to_dataset().assign(named))

    def filtered(self) -> xr.Dataset:
        """Each day's moments given the days up to it, and its log predictive density."""
        assets, (rows, law) = self.record.assets, self.grid.parameters[:2]
        size, values, moments = len(assets), [], []
        extra = {name: law[:size, i, None] for i, name in enumerate(_LAW)}
        if not law[:, 0].any():
            del extra["nu"]
        for value, cloud, rng in self.fitted_days():
            variances = np.exp(self.grid.sample(cloud, _DRAWS_IN_MOMENTS, rng).T, order="C")
            sums = np.zeros((3, size * (size + 1) // 2, _DRAWS_IN_MOMENTS))
            own = own_variance(variances[:size], extra)
            add_paths(rows[:size], own, variances[size:], sums[0], sums[1])
            sums[2, :size] = np.sqrt(own + rows[:size] ** 2 @ variances[size:])
            values.append(value)
            moments.append(sums.mean(axis=2))
        packed = np.array(moments)
        matrices, dims = unpack(packed[:, :2], size), ("time", "asset", "asset2")
        return xr.Dataset(
            {
                "covariance": (dims, matrices[:, 0]),
                "correlation": (dims, matrices[:, 1]),
                "volatility": (dims[:2], packed[:, 2, :size]),
                "log_predictive": ("time", values),
            },
            {"time": self.record.data["time"].to_numpy(), "asset": assets, "asset2": assets},
        )
