"""What the particle filters of all latent models share: their days, random numbers and output."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from covzoo.data.errors import CovzooError, whole_number
from covzoo.kernels.compiled import Array, Floats
from covzoo.models.core.margins import Laws
from covzoo.models.core.options import Data
from covzoo.models.core.record import Record
from covzoo.models.parts.growing import appended
from covzoo.models.parts.new_days import new_days, with_new_days

Day = tuple[float, Floats, np.random.Generator]
"""A day's log predictive density, the cloud after it, and the day's generator."""

_WARM_UP = 250


class ParticleFilter(ABC):
    """The filter of one fit, at one central value of its parameters.

    A *cloud* is an array whose first axis runs over equally weighted particles, unless
    ``particle_axis`` says otherwise. An updated fit holds its cloud in the group ``filter``, and
    in ``filtered`` one draw of each new day's state for each kept path.
    """

    default_particles: ClassVar[int]
    particle_axis: ClassVar[int] = 0

    def __init__(self, record: Record, particles: int | None) -> None:
        self.record, self.updated = record, "filter" in record.idata.children
        if particles is None and self.updated:
            particles = record.idata["filter"]["cloud"].shape[self.particle_axis]
        particles = self.default_particles if particles is None else particles
        self.particles = whole_number("particles", particles, 1)

    @abstractmethod
    def start(self, rng: np.random.Generator) -> Floats:
        """The cloud before the first fitted day."""

    @abstractmethod
    def after_fit(self) -> Floats:
        """The cloud after the last fitted day, with any number of particles."""

    @abstractmethod
    def step(self, cloud: Floats, y: Floats, rng: np.random.Generator) -> tuple[float, Floats]:
        """The log predictive density of one day's returns, and the cloud after them."""

    @abstractmethod
    def draws(self, cloud: Floats, count: int, rng: np.random.Generator) -> Floats:
        """What covariance paths need of a day: (sample, element)."""

    @abstractmethod
    def finish(self, tree: xr.DataTree, cloud: Floats, y: Floats, rng: np.random.Generator) -> None:
        """Put the state that forecasts start from, after the new days ``y``, into ``tree``."""

    def predict(
        self, day: int, cloud: Floats, y: Floats, lanes: int, rng: np.random.Generator
    ) -> Laws:
        """A day's forecast from the cloud before it. Of ``y`` it may read only the daily terms."""
        raise CovzooError("This model does not offer checks of its one-day forecasts.")

    def one_day_laws(self, first: int, lanes: int, mean: Floats | None = None) -> Iterator[Laws]:
        """As ``Results.one_day_laws``. ``mean`` is what :meth:`returns` took from each day."""
        begin = max(first - _WARM_UP, 0)
        before, y = self.start(self._rng(0, stream=3)), self.returns()
        for day, (density, cloud, rng) in enumerate(self._run(before, y[begin:], begin), begin):
            if day >= first:
                laws = self.predict(day, before, y[day], lanes, rng)
                shift = 0.0 if mean is None else mean[day]
                yield replace(laws, mean=laws.mean + shift, log_density=density)
            before = cloud

    def returns(self, new: pd.DataFrame | None = None) -> Floats:
        """What :meth:`step` takes of the ``new`` days, or else of all the fit's."""
        return (self.record.data["y"] if new is None else new).to_numpy()

    def log_predictive(self, new: Data | None) -> xr.DataArray:
        """Of the ``new`` days, or else of all the fit's."""
        if new is None:
            days, run = self.record.data.indexes["time"], self.fitted_days()
        else:
            frame = new_days(self.record, new)
            days, run = frame.index, self._new_days(frame)
        values = np.array([value for value, _, _ in run])
        return xr.DataArray(values, {"time": days.to_numpy()}, name="log_predictive")

    def update(self, new: Data) -> xr.DataTree:
        """The fit's tree after the ``new`` days. It does not copy the earlier days."""
        sizes = self.record.idata["paths"].sizes
        frame, draws = new_days(self.record, new), []
        for _, cloud, rng in self._new_days(frame):
            draws.append(self.draws(cloud, sizes["chain"] * sizes["draw"], rng))
        tree, old, whole = (
            with_new_days(self.record, frame),
            filtered_draws(self.record),
            np.array(draws, "float32"),
        )
        whole = whole if old is None else appended(old, whole)
        tree["filtered"] = xr.DataTree(xr.Dataset({"state": (("day", "sample", "element"), whole)}))
        dims = [f"axis_{axis}" for axis in range(cloud.ndim)]
        dims[self.particle_axis] = "particle"
        tree["filter"] = xr.DataTree(xr.Dataset({"cloud": (dims, cloud)}))
        self.finish(tree, cloud, frame.to_numpy(), rng)
        return tree

    def ahead(self, steps: Array, y: Floats, rng: np.random.Generator) -> Floats:
        """Log densities (1, i) of ``y[i]`` on day ``steps[i]``, if ``step`` takes blank days."""
        cloud, day, values = self._last(), 1, []
        with np.errstate(all="ignore"):
            for step, returns in zip(steps, y, strict=True):
                for _ in range(day, step):
                    cloud = self.step(cloud, np.full(len(returns), np.nan), rng)[1]
                day = step
                values.append(self.step(cloud, returns, rng)[0])
        return np.array([values])

    def fitted_days(self, first: int = 0) -> Iterator[Day]:
        """Filter the fit's own days, as if they began with day ``first``."""
        start = self.start(self._rng(0, stream=3))
        return self._run(start, self.returns()[first:], first)

    def stored(self, name: str) -> Floats:
        """An array of the group ``filter``, as kernels take it."""
        return np.require(self.record.idata["filter"][name].to_numpy(), requirements=["C", "W"])

    def _last(self) -> Floats:
        cloud = self.stored("cloud") if self.updated else self.after_fit()
        chosen = np.arange(self.particles) * cloud.shape[self.particle_axis] // self.particles
        return cloud.take(chosen, axis=self.particle_axis)

    def _new_days(self, frame: pd.DataFrame) -> Iterator[Day]:
        return self._run(self._last(), self.returns(frame), self.record.data.sizes["time"])

    def _run(self, cloud: Floats, y: Floats, first: int) -> Iterator[Day]:
        for day, returns in enumerate(y, first):
            rng = self._rng(day)
            with np.errstate(all="ignore"):
                value, cloud = self.step(cloud, returns, rng)
            yield value, cloud, rng

    def _rng(self, day: int, stream: int = 2) -> np.random.Generator:
        """A day's own random numbers, so it does not matter how the days are split into calls."""
        return np.random.default_rng([int(self.record.idata.attrs["random_seed"]), stream, day])


def filtered_draws(record: Record) -> Array | None:
    """The state's draws on the days that updates added: (day, sample, element)."""
    return (
        record.idata["filtered"]["state"].to_numpy()
        if "filtered" in record.idata.children
        else None
    )


def spread(cloud: Floats, count: int, rng: np.random.Generator) -> Floats:
    """``count`` particles in random order, each as often as any other."""
    chosen = (np.arange(count) + rng.random()) * len(cloud) / count
    return cloud[rng.permutation(np.minimum(chosen.astype(int), len(cloud) - 1))]


def replace_state(tree: xr.DataTree, name: str, values: Floats) -> None:
    """Give a variable of the group ``state`` new values (sample, ...)."""
    state = tree["state"].to_dataset()
    old = state[name]
    tree["state"] = xr.DataTree(state.assign({name: (old.dims, values.reshape(old.shape))}))


def no_marginal_likelihood(model: str) -> CovzooError:
    """The refusal of a model whose latent path is not integrated out precisely enough."""
    return CovzooError(
        f"{model} has no marginal likelihood here: it would have to integrate over a latent path, "
        'which bridge sampling cannot do reliably. Use cz.compare(fits, method="lfo").'
    )
