"""Predictive densities and updates of a factor SV fit, by a particle filter."""

from abc import abstractmethod
from collections import deque
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.factor_sv.particle_grid import GridFilter, Parameters
from covzoo.kernels.factor_sv.paths import add_paths
from covzoo.kernels.packed import unpack
from covzoo.models.core.margins import Draws, FactorNormals, Laws
from covzoo.models.core.record import Record
from covzoo.models.factor_sv import posterior
from covzoo.models.factor_sv.day_law import daily_rows
from covzoo.models.factor_sv.forecast import constant_mean, simulate
from covzoo.models.factor_sv.product_filter import ProductFilter
from covzoo.models.factor_sv.recorder import own_variance
from covzoo.models.parts.particle_filter import ParticleFilter, replace_state

_LAW = ("nu", "kappa", "delta", "jump_scale")
_DIMS = {"rows": ("process", "factor"), "law": ("process", "term")}
_DRAWS_IN_MOMENTS, _PATHS_OF_TERMS = 500, 128
_WARM_UP = 250  # The filter reaches the end of the fitted days through this many of them.
_MANY_ASSETS, _PARTICLES_FOR_MANY = 50, 64


def factor_filter(record: Record, particles: int | None) -> "FactorFilter":
    return (GeneralFilter if posterior.is_general(record) else BuiltInFilter)(record, particles)


def gather(values: Mapping[str, Array], extras: Mapping[str, Array], B: Floats) -> Parameters:
    """The built-in filters' parameters. ``extras`` holds those of any tails and jumps."""
    count = sum(B.shape)
    law = np.zeros((count, len(_LAW)))
    for name, value in extras.items():
        law[: len(B), _LAW.index(name)] = value
    dynamics = (np.full(count, values[name], dtype=float) for name in ("mu", "phi", "sigma"))
    return Parameters(np.ascontiguousarray(np.vstack([B, np.eye(B.shape[1])])), law, *dynamics)


def central_parameters(record: Record) -> Parameters:
    """At the posterior medians."""
    every = np.arange(len(record.draws("h", "state")))
    extras = {name: np.median(x, axis=0) for name, x in posterior.extras(record, every).items()}
    B = np.median(posterior.loadings(record, every), axis=0)
    return gather(posterior.medians(record), extras, B)


class FactorFilter(ParticleFilter):
    """At the posterior medians. A step takes a day's returns, followed by its daily terms.

    A return of exactly zero is missing, as it is in the fit.
    """

    loadings: Floats

    def __init__(self, record: Record, particles: int | None) -> None:
        super().__init__(record, particles)
        self.assets, self.terms = len(record.assets), posterior.daily_terms(record)
        if (medians := record.cache.get(posterior.medians)) is None:
            medians = record.cache[posterior.medians] = posterior.medians(record)
        self.medians = medians

    @abstractmethod
    def variances(self, cloud: Floats, count: int, rng: np.random.Generator) -> Floats:
        """Draws (process, count) of the variances of the day that was last taken."""

    def returns(self, new: pd.DataFrame | None = None) -> Floats:
        y, record = super().returns(new), self.record
        terms = []
        if self.terms is not None:
            data = record.data if new is None else record.extended(new.index, y=y)
            terms = self.terms.on(data, len(y))(self.medians)
        return np.c_[np.where(y == 0, np.nan, y), daily_rows(terms, len(y)).T]

    def after_fit(self) -> Floats:
        # The draws of the last day's h would be a cloud of points, which this filter avoids.
        clouds = self.record.cache.setdefault("clouds", {})
        if self.particles not in clouds:
            days = self.fitted_days(max(self.record.data.sizes["time"] - _WARM_UP, 0))
            clouds[self.particles] = deque(days, maxlen=1)[0][1]
        return clouds[self.particles]

    def ahead(self, steps: Array, y: Floats, rng: np.random.Generator) -> Floats:
        """Daily terms that rest on the days between are averaged over simulated ones."""
        later = [np.empty((1, 0))] * steps[-1]
        if self.terms is not None:
            paths, total = np.arange(_PATHS_OF_TERMS), len(self.record.draws("h", "state"))
            ahead = self.terms.ahead([self.medians], 0 * paths, int(steps[-1]), rng)
            days = simulate(self.record, paths * total // len(paths), ahead, rng)
            later = [next(days).terms for _ in later]
        cloud, day, values = self._last(), 1, []
        with np.errstate(all="ignore"):
            for step, returns in zip(steps, np.where(y == 0, np.nan, y), strict=True):
                for terms in later[day - 1 : step - 1]:
                    cloud = self.step(cloud, np.r_[np.nan * returns, terms[0]], rng)[1]
                day, (rows, places) = step, np.unique(later[step - 1], return_inverse=True, axis=0)
                each = [self.step(cloud, np.r_[returns, terms], rng)[0] for terms in rows]
                values.append(np.array(each)[places])
        return np.array(values).T

    def filtered(self) -> xr.Dataset:
        """Each day's moments given the days up to it, and its log predictive density."""
        assets, size, B, values, moments = self.record.assets, self.assets, self.loadings, [], []
        for value, cloud, rng in self.fitted_days():
            own, common = np.split(self.variances(cloud, _DRAWS_IN_MOMENTS, rng), [size])
            sums = np.zeros((3, size * (size + 1) // 2, _DRAWS_IN_MOMENTS))
            add_paths(B, own, common, sums[0], sums[1])
            sums[2, :size] = np.sqrt(own + B**2 @ common)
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


class BuiltInFilter(FactorFilter):
    """For the built-in laws around any mean."""

    default_particles, particle_axis = 128, 1

    def __init__(self, record: Record, particles: int | None) -> None:
        super().__init__(record, particles)
        if particles is None and not self.updated and self.assets > _MANY_ASSETS:
            self.particles = _PARTICLES_FOR_MANY
        self.mean = constant_mean(record, np.arange(len(record.draws("h", "state")))).mean(axis=0)
        if self.updated:
            parameters = Parameters(*(self.stored(name) for name in Parameters._fields))
            self.centre = self.stored("centre")
        else:
            parameters = central_parameters(record)
            self.centre = record.draws("h", "paths").mean(axis=(0, 2), dtype=float)
        self.grid, self.loadings = (
            GridFilter(parameters, self.centre),
            parameters.rows[: self.assets],
        )

    def start(self, rng: np.random.Generator) -> Floats:
        return self.grid.start(self.particles)

    def after_fit(self) -> Floats:
        # So many assets reveal the factors, and the last day's log variances are then independent.
        if self.assets > _MANY_ASSETS:
            return self.grid.start(self.particles, self.record.draws("h", "state"))
        return super().after_fit()

    def step(self, cloud: Floats, y: Floats, rng: np.random.Generator) -> tuple[float, Floats]:
        centred = y[: self.assets] - (self.mean if self.terms is None else y[self.assets :])
        return self.grid.step(cloud, self.grid.parameters.padded(centred[None])[0], rng)

    def predict(
        self, day: int, cloud: Floats, y: Floats, lanes: int, rng: np.random.Generator
    ) -> Laws:
        _, law, mu, phi, sigma = self.grid.parameters
        h = mu + phi * (self.grid.sample(cloud, lanes, rng) - mu)
        own, common = np.hsplit(np.exp(rng.normal(h, sigma)), [self.assets])
        mean = np.zeros(own.shape) + (self.mean if self.terms is None else y[self.assets :])
        nu, kappa, delta, scale = law[: self.assets].T
        if nu.any():
            own = own * nu / rng.chisquare(nu, own.shape)
        if kappa.any():
            sizes = scale * np.expm1(rng.normal(-(delta**2) / 2, delta, own.shape))
            mean += np.where(rng.random(own.shape) < kappa, sizes, 0.0)
        return FactorNormals(day, mean, own, common, self.loadings)

    def draws(self, cloud: Floats, count: int, rng: np.random.Generator) -> Floats:
        return self.grid.sample(cloud, count, rng)

    def variances(self, cloud: Floats, count: int, rng: np.random.Generator) -> Floats:
        law, found = self.grid.parameters.law, np.exp(self.draws(cloud, count, rng).T, order="C")
        extra = {name: law[: self.assets, i, None] for i, name in enumerate(_LAW)}
        if not law[:, 0].any():
            del extra["nu"]
        found[: self.assets] = own_variance(found[: self.assets], extra)
        return found

    def finish(self, tree: xr.DataTree, cloud: Floats, y: Floats, rng: np.random.Generator) -> None:
        replace_state(tree, "h", self.draws(cloud, len(self.record.draws("h", "state")), rng))
        arrays = self.grid.parameters._asdict() | {"centre": self.centre}
        named = {name: (_DIMS.get(name, "process"), x) for name, x in arrays.items()}
        tree["filter"] = xr.DataTree(tree["filter"].to_dataset().assign(named))


class GeneralFilter(FactorFilter):
    """For any law of a day."""

    default_particles, particle_axis = 192, 2

    def __init__(self, record: Record, particles: int | None) -> None:
        self.law = law = posterior.day_law(record)
        if (law.owners == law.processes).all():  # All the work then goes into one set of particles.
            particles = self.default_particles**2 if particles is None else particles
        super().__init__(record, particles)
        self.given = law.given(self.medians)
        self.filter = ProductFilter(law, self.given, self.particles)
        self.loadings = -self.filter.slopes[: self.assets]

    def start(self, rng: np.random.Generator) -> Floats:
        return self.filter.start(self.record.draws("x", "paths").mean((0, 2), dtype=float), rng)

    def step(self, cloud: Floats, y: Floats, rng: np.random.Generator) -> tuple[float, Floats]:
        self.daily = y[self.assets :]
        return self.filter.step(cloud, y[: self.assets], self.daily, rng)

    def predict(
        self, day: int, cloud: Floats, y: Floats, lanes: int, rng: np.random.Generator
    ) -> Laws:
        own, leading, state = (
            self.filter,
            self.law.leading,
            self.filter.sample(cloud, 2 * lanes, rng),
        )
        shocks, ahead = rng.standard_normal((2, len(state), 2 * lanes))
        shocks[:leading] = state[:leading, -2]
        x = own.constant + (own.lags * state[:, :-2]).sum(axis=1) + own.sigma * shocks
        known = {"given": self.given, "daily": y[self.assets :]}
        cells = self.law.draw(rng, **known, x=x, ahead=ahead[:leading])
        return Draws(day, (cells[: self.assets] + self.loadings @ cells[self.assets :]).T)

    def draws(self, cloud: Floats, count: int, rng: np.random.Generator) -> Floats:
        return np.log(self.variances(cloud, count, rng)).T

    def variances(self, cloud: Floats, count: int, rng: np.random.Generator) -> Floats:
        x = self.filter.sample(cloud, count, rng)[:, 0]
        return np.ascontiguousarray(self.law.moments(given=self.given, daily=self.daily, x=x)[1])

    def finish(self, tree: xr.DataTree, cloud: Floats, y: Floats, rng: np.random.Generator) -> None:
        state = self.filter.sample(cloud, len(self.record.draws("h", "state")), rng)
        replace_state(tree, "x", state[:, :-1].transpose(2, 0, 1))
        h = self.law.log_variances(given=self.given, daily=self.daily, x=state[:, 0])
        replace_state(tree, "h", h.T)
