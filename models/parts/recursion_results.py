"""The results of any model whose covariance is a function of past returns."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.correlation import Kind, entries_of
from covzoo.models.core.daily import check_daily_terms
from covzoo.models.core.forecast import Forecast, labelled_forecast
from covzoo.models.core.margins import Laws
from covzoo.models.core.options import Data
from covzoo.models.core.record import Record
from covzoo.models.core.results import Results
from covzoo.models.inference.base import Task
from covzoo.models.inference.likelihood import LikelihoodInference
from covzoo.models.inference.recorder import evenly_spaced
from covzoo.models.parts.compiled_law import law_of
from covzoo.models.parts.compiled_op import as_kernel_argument
from covzoo.models.parts.means import FEWEST_PATHS, Means, has_known_mean, mean_of
from covzoo.models.parts.new_days import new_days, with_new_days
from covzoo.models.parts.recursion import Recursion
from covzoo.samplers.graph import Graph, in_terms_of


def law_at(
    model: pm.Model, names: Collection[str]
) -> Callable[[Mapping[str, Array]], tuple[Recursion, Floats]]:
    """From values of these variables to the recursion and the mean that the graph gives ``y``.

    A mean that has a row for each day is left to :class:`Means`, and is zero here.
    """
    found = law_of(model)
    assert found is not None and found[0].recursion is not None
    make = found[0].recursion
    constant = found[1][0] if found[1].type.shape[0] == 1 else pt.zeros(1)
    inputs = [in_terms_of(model, names, part) for part in (constant, *found[2])]
    assets = len(model.coords["asset"])

    def at(parameters: Mapping[str, Array]) -> tuple[Recursion, Floats]:
        mean, *arguments = (as_kernel_argument(function(parameters)) for function in inputs)
        return make(*arguments), np.broadcast_to(mean, assets)

    return at


class RecursionInference(LikelihoodInference):
    """For a graph whose ``y`` has a :class:`CompiledLaw` with a recursion."""

    def check(self, task: Task) -> None:
        super().check(task)
        check_daily_terms(task, mean_of)

    def edited(self, task: Task) -> list[str]:
        found = law_of(task.model)
        follows = found and found[0].recursion and has_known_mean(task)
        return [] if follows else ["y"]

    def estimate(self, task: Task) -> xr.DataTree:
        found = law_of(task.model)
        if found is None or found[0].rehearse is None:
            return super().estimate(task)
        graph, given = Graph(task.model), task.run.initvals
        values = graph.read(self.starting_point(graph, given if isinstance(given, Mapping) else {}))
        mean, *arguments = (
            graph.function(graph.expression(x))(values) for x in (found[1], *found[2])
        )
        found[0].rehearse(values["y"] - mean, *map(as_kernel_argument, arguments))
        idata = super().estimate(task)
        idata.attrs["traced"] = 1
        return idata

    def state_bytes(self, task: Task, parameters: Mapping[str, Array]) -> int:
        if not self.edited(task):
            with suppress(CovzooError):  # These values may be outside the model.
                return law_at(task.model, parameters)(parameters)[0].start().nbytes
        return 0


class RecursionResults(Results):
    """Covariance paths, forecasts, predictive densities and updates from a :class:`Recursion`.

    They average over the ``paths`` draws that ``fit`` was asked to keep, one draw at a time. The
    group ``state`` holds those draws' states after the last day. The recursion's parameters and
    the mean are whatever the graph hands to the law of ``y``.
    """

    def complete(self, paths: int) -> None:
        if not self.record.edited:
            posterior = self.record.idata["posterior"].to_dataset()
            kept = posterior.isel(draw=self.kept_draws(paths))
            y = self.record.data["y"].to_numpy()
            states = [
                r.for_returns(y).advance(r.start(), _less(y, mean)) for r, mean in self._each(kept)
            ]
            self.record.idata["state"] = _state_group(kept, states)
            if self.means.varies:
                self.record.idata.attrs["mean_varies"] = 1

    @property
    def means(self) -> Means:
        return Means(self.record)

    @property
    def has_daily_mean(self) -> bool:
        """Whether :meth:`recursion` leaves the mean out."""
        return any(part.type.shape[0] != 1 for part in self.means.graph.parts)

    def daily_mean(self) -> Floats:
        """The posterior mean of what :meth:`recursion` leaves out of each day's mean."""
        return (
            self.means.central() if self.has_daily_mean else np.zeros(self.record.data["y"].shape)
        )

    def central_returns(self) -> Floats:
        """The returns less :meth:`daily_mean`, for a recursion at the posterior means."""
        return self.record.data["y"].to_numpy() - self.daily_mean()

    def daily_mean_ahead(self, expected: Floats) -> Floats:
        """:meth:`daily_mean` on later days (step, asset), if the residuals are as ``expected``."""
        if not (self.has_daily_mean and len(expected)):
            return np.zeros(expected.shape)
        if self.means.reads_x:
            raise CovzooError("The later days' x is unknown here. Use fit.forecast(steps, x=...).")
        draws = self.record.parameters(self.means.central_draws())
        paths = np.broadcast_to(expected, (len(draws), *expected.shape))
        return self.means.along(draws, np.arange(len(draws)), paths, self.record.rng()).mean(axis=0)

    def kept_draws(self, paths: int) -> list[int]:
        """The draws of each chain that results average over."""
        return list(evenly_spaced(self.record.idata["posterior"].sizes["draw"], paths))

    def recursion(self, parameters: Mapping[str, Array]) -> tuple[Recursion, Floats]:
        """The model and any constant mean at one draw of the posterior's variables."""
        cache = self.record.cache
        if "law" not in cache:
            model = self.means.graph.model
            cache["law"] = law_at(model, list(map(str, self.record.idata["posterior"].data_vars)))
        return cache["law"](parameters)

    def _parameters(self, kept: xr.Dataset | None = None) -> list[dict[str, Array]]:
        """The posterior's variables at the draws of ``kept``, or else of the group ``state``."""
        self.record.require_structure("covariance paths")
        posterior, group = (
            self.record.idata["posterior"],
            self.record.idata["state"] if kept is None else kept,
        )
        draws = posterior.indexes["draw"].get_indexer(group.indexes["draw"])
        firsts = posterior.sizes["draw"] * np.arange(posterior.sizes["chain"])
        return self.record.parameters(np.add.outer(firsts, draws).ravel())

    def _each(
        self, kept: xr.Dataset | None, new: pd.DataFrame | None = None, daily: bool = True
    ) -> Iterator[tuple[Recursion, Floats]]:
        parameters = self._parameters(kept)
        found = map(self.recursion, parameters)
        if not (daily and self.has_daily_mean):
            return found
        means = self.means.of_days(parameters, new)
        return ((recursion, mean) for (recursion, _), mean in zip(found, means, strict=True))

    def kept(
        self, new: pd.DataFrame | None = None, *, daily: bool = True
    ) -> Iterator[tuple[Recursion, Floats, Floats]]:
        """Each kept draw's recursion, mean and last state.

        The mean broadcasts to the ``new`` days, or else to all the fit's. Without ``daily`` it is
        that of :meth:`recursion`.
        """
        each, states = self._each(None, new, daily), self.record.draws("state", "state")
        for (recursion, mean), state in zip(each, states, strict=True):
            yield recursion, mean, np.array(state)

    def covariance_draws(self, rows: Array, columns: Array) -> Floats:
        y = self.record.data["y"].to_numpy()
        draws = np.empty((_count(self.record), len(y), len(rows)))
        for sample, (recursion, mean, _) in enumerate(self.kept()):
            draws[sample] = recursion.for_returns(y).entries(_less(y, mean), rows, columns)
        return draws

    def path_mean(self, kind: Kind, rows: Array, columns: Array) -> Floats:
        y = self.record.data["y"].to_numpy()
        total = np.zeros((len(y), len(rows)))
        for recursion, mean, _ in self.kept():
            entries = partial(recursion.for_returns(y).entries, _less(y, mean))
            total += entries_of(kind, entries, rows, columns)
        return total / _count(self.record)

    def forecast(self, steps: int, draws: int, rng: np.random.Generator) -> Forecast:
        count, assets = _count(self.record), len(self.record.assets)
        if daily := self.has_daily_mean:
            self.means.require_new_days()
        each = -(-(max(draws, FEWEST_PATHS) if self.means.graph.reads else draws) // count)
        paths, means = np.empty((count * each, steps, assets)), np.empty((count, steps, assets))
        covariance = np.zeros((steps, assets, assets))
        slots = rng.permutation(count * each).reshape(count, each)
        for sample, (recursion, mean, state) in enumerate(self.kept(daily=False)):
            returns, own = recursion.simulate(state, each, steps, rng)
            paths[slots[sample]], means[sample] = (
                returns + mean,
                mean + recursion.expected(state, steps),
            )
            covariance += own / count
        apart = (means - means.mean(axis=0)).swapaxes(0, 1)
        covariance += apart.mT @ apart / count
        if daily:
            owner = np.argsort(slots.ravel()) // each
            moving = self.means.along(self._parameters(), owner, paths, rng)
            covariance += self.means.spread(moving, paths)
            paths += moving
        covariance = (covariance + covariance.transpose(0, 2, 1)) / 2
        return labelled_forecast(covariance, paths[:draws], self.record.assets)

    def new_days(self, new: Data) -> pd.DataFrame:
        """The checked returns that continue the fit."""
        return new_days(self.record, new)

    def log_predictive(self, new: Data | None) -> xr.DataArray:
        days = self.record.data["y"].to_pandas() if new is None else self.new_days(new)
        y, total = days.to_numpy(), np.full(len(days), -np.inf)
        self.record.require_structure("predictive densities")
        self.means.require_new_days()
        for recursion, mean, state in self.kept(None if new is None else days):
            before = recursion.start() if new is None else state
            total = np.logaddexp(total, recursion.for_returns(y).filter(before, _less(y, mean))[0])
        coords = {"time": days.index.to_numpy()}
        return xr.DataArray(total - np.log(_count(self.record)), coords, name="log_predictive")

    def one_day_laws(self, first: int, lanes: int) -> Iterator[Laws]:
        """At a few of the kept draws."""
        y, every, rng = self.record.data["y"].to_numpy(), self._parameters(), self.record.rng()
        self.means.require_new_days()
        some = [every[i] for i in evenly_spaced(len(every), 16 if y.shape[1] <= 50 else 8)]
        daily = self.means.of_days(some) if self.has_daily_mean else None
        for recursion, constant in map(self.recursion, some):
            mean = np.broadcast_to(constant if daily is None else next(daily), y.shape)
            for laws in recursion.one_day_laws(_less(y, mean), -(-2 * lanes // len(some)), rng):
                yield replace(laws, mean=laws.mean + mean[laws.days])

    def log_density_ahead(
        self, steps: Array, y: Floats, paths: int, rng: np.random.Generator
    ) -> Floats:
        count, last = _count(self.record), int(steps[-1])
        each = -(-paths // count)
        if not self.has_daily_mean:
            return np.concatenate(
                [r.ahead(state, steps, _less(y, mean), each, rng) for r, mean, state in self.kept()]
            )
        kept = [(recursion, state) for recursion, _, state in self.kept(daily=False)]
        seeds, residuals = (
            rng.integers(2**63, size=count),
            np.zeros((count, each, last, y.shape[1])),
        )
        if last > 1 and self.means.reads_returns:  # `ahead` will simulate the same days again.
            for own, (r, state), seed in zip(residuals, kept, seeds, strict=True):
                own[:, :-1] = r.simulate(state, each, last - 1, np.random.default_rng(seed))[0]
        owner = np.repeat(np.arange(count), each)
        means = self.means.along(self._parameters(), owner, np.concatenate(residuals), rng)
        targets = _less(y, means[:, steps - 1]).reshape(count, each, *y.shape)
        if last == 1 and not np.ptp(means.reshape(count, each, -1), axis=1).any():
            targets = targets[:, :1]
        return np.concatenate(
            [
                np.broadcast_to(
                    r.ahead(state, steps, own, len(own), np.random.default_rng(seed)), own.shape[:2]
                )
                for (r, state), own, seed in zip(kept, targets, seeds, strict=True)
            ]
        )

    def marginal_likelihood(
        self, rng: np.random.Generator, **options: Any
    ) -> tuple[float, float, str] | None:
        if not self.record.edited and self.record.mean_varies and self.means.graph.looks_ahead:
            raise CovzooError(f"There is no marginal likelihood. {self.means.problem}")
        return None

    def update(self, new: Data) -> xr.DataTree:
        days = self.new_days(new)
        y = days.to_numpy()
        states = [
            r.for_returns(y).advance(state, _less(y, mean)) for r, mean, state in self.kept(days)
        ]
        tree = with_new_days(self.record, days)
        tree["state"] = _state_group(self.record.idata["state"].to_dataset(), states)
        return tree


def _less(y: Floats, mean: Floats) -> Floats:
    return np.subtract(y, mean, order="C")


def _count(record: Record) -> int:
    record.require_structure("covariance paths")
    return record.idata["state"].sizes["chain"] * record.idata["state"].sizes["draw"]


def _state_group(like: xr.Dataset, states: list[Floats]) -> xr.DataTree:
    array = np.reshape(states, (like.sizes["chain"], like.sizes["draw"], -1))
    if not np.isfinite(array).all():
        raise CovzooError(
            "The covariance overflows or is undefined on these returns. Check their unit, and "
            "any fixed parameters."
        )
    coords = {dim: like[dim].to_numpy() for dim in ("chain", "draw")}
    return xr.DataTree(xr.Dataset({"state": (("chain", "draw", "element"), array)}, coords))
