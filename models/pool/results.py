"""A pool's results, from its members' results.

The group ``members`` holds each member's whole tree. The group ``pool`` has the members' log
densities of the days that the weights have learned from, and the weights on those days' eves.
"""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.correlation import Kind, entries_of
from covzoo.models.core.check import Check
from covzoo.models.core.fit import Fit
from covzoo.models.core.forecast import Forecast, labelled_forecast
from covzoo.models.core.margins import Margins, mixture
from covzoo.models.core.members import arguments, counted
from covzoo.models.core.options import Data
from covzoo.models.core.regressors import with_regressors
from covzoo.models.core.results import Results
from covzoo.models.core.spec import Spec, returns_dataset
from covzoo.models.inference.convergence import judge
from covzoo.models.parts.new_days import new_days
from covzoo.models.parts.rcov_days import following_matrices
from covzoo.models.pool.weights import learned, mixed

_ENTRIES_AT_ONCE = 50


@dataclass
class PoolResults(Results):
    specs: Mapping[str, Spec]
    memory: int

    @cached_property
    def fits(self) -> dict[str, Fit]:
        """The members' fits. What they read off their graphs is kept with the pool's record."""
        record, fits = self.record, {}
        for number, (name, spec) in enumerate(self.specs.items()):
            tree = record.idata.children["members"].children[str(number)]
            fit = fits[name] = Fit(spec, tree.copy())
            fit.record.cache = record.cache.setdefault(("member", number), {})
            if record.stand_in is not None:
                saved = json.loads(record.stand_in)["options"]["members"][name]
                fit.record.stand_in = json.dumps(saved) if saved["python_objects"] else None
        return fits

    @property
    def weights(self) -> Floats:
        """Those of the next day."""
        return self.record.draws("weight")[0]

    def log_predictive(self, new: Data | None, returns: Data | None = None) -> xr.DataArray:
        if new is None:
            time, densities = self.record.data.indexes["time"], self._fitted_densities()
            weights = learned(
                np.full(len(self.specs), 1 / len(self.specs)), 0, densities, self.memory
            )
        else:
            days = self._new_days(new, returns)
            time, densities = days.indexes["time"], member_densities([*self.fits.values()], days)
            weights = self._onward(densities)
        return xr.DataArray(
            mixed(weights[:-1], densities), {"time": time.to_numpy()}, name="log_predictive"
        )

    def update(self, new: Data, returns: Data | None = None) -> xr.DataTree:
        days, tree = self._new_days(new, returns), self.record.idata.copy()
        densities = member_densities([*self.fits.values()], days)
        for number, (name, fit) in enumerate(self.fits.items()):
            tree[f"members/{number}"] = _member(name, _on(fit, fit.update, days))
        rows = {name: days[name].to_numpy() for name in ("y", "rcov") if name in days}
        tree["observed_data"] = xr.DataTree(self.record.extended(days.indexes["time"], **rows))
        tree.attrs = {"fitted_days": self.record.data.sizes["time"]} | tree.attrs
        weights = np.r_[tree["pool"]["weight"].to_numpy(), self._onward(densities)]
        _store(tree, [*self.specs], weights, np.r_[tree["pool"]["log_predictive"], densities])
        return tree

    def forecast(self, steps: int, draws: int, rng: np.random.Generator) -> Forecast:
        """A path comes whole from one member, which is drawn with the next day's weights."""
        each = [
            fit.forecast(
                steps,
                draws=draws,
                random_seed=int(rng.integers(2**31)),
                x=self.record.later_x if "x" in fit.record.data else None,
            )
            for fit in self.fits.values()
        ]
        paths = np.array([forecast.draws.to_numpy() for forecast in each])
        covariance = np.tensordot(self.weights, [forecast.covariance for forecast in each], 1)
        # Constant means differ by less than the error of their estimates from draws.
        if self.record.mean_varies:
            means = paths.mean(axis=1)
            apart = means - np.tensordot(self.weights, means, 1)
            covariance += np.einsum("k,ksi,ksj->sij", self.weights, apart, apart)
        places = (rng.permutation(draws) + rng.random()) / draws
        chosen = np.searchsorted(self.weights.cumsum()[:-1], places)
        return labelled_forecast(covariance, paths[chosen, np.arange(draws)], self.record.assets)

    def log_density_ahead(
        self, steps: Array, y: Floats, paths: int, rng: np.random.Generator
    ) -> Floats:
        labelled = returns_dataset(pd.DataFrame(y, columns=self.record.assets))
        y = counted(self.specs.values(), labelled)["y"].to_numpy()
        each = [fit.results.log_density_ahead(steps, y, paths, rng) for fit in self.fits.values()]
        rows = np.arange(max(map(len, each)))
        # A member with fewer paths repeats them, each with its share of the member's weight.
        repeated = [
            own[rows % len(own)]
            + np.log(len(rows) / len(own) / np.bincount(rows % len(own)))[rows % len(own), None]
            for own in each
        ]
        return mixed(self.weights, np.stack(repeated, axis=-1))

    def covariance_draws(self, rows: Array, columns: Array) -> Floats:
        each = [fit.results.covariance_draws(rows, columns) for fit in self.fits.values()]
        most = np.arange(max(map(len, each)))
        return self._average([draws[most * len(draws) // len(most)] for draws in each])

    def path_mean(self, kind: Kind, rows: Array, columns: Array) -> Floats | None:
        def covariances(i: Array, j: Array) -> Floats:
            return self._average([_mean_path(fit.results, i, j) for fit in self.fits.values()])

        return entries_of(kind, covariances, rows, columns)

    def margins(self, first: int, weights: Floats) -> Margins:
        each = [fit.results.margins(first, weights) for fit in self.fits.values()]
        days = min(len(own.time) for own in each)
        return mixture([own.since(-days) for own in each], self._daily_weights()[-days:].T)

    def replicate(self, rng: np.random.Generator) -> tuple[xr.DataArray, xr.DataArray]:
        """Each day comes from one member. A pool has no likelihood, so the densities are NaN."""
        y, each = self.record.data["y"], []
        for fit in self.fits.values():
            sizes = fit.idata["posterior"].sizes
            one = fit.record.at_draw(*rng.integers([sizes["chain"], sizes["draw"], 2**31]).tolist())
            of = {"of": "returns"} if fit.spec.of_rcov and not hasattr(fit.spec, "members") else {}
            each.append(fit.spec.results(one).replicate(rng, **of)[1].reindex_like(y).to_numpy())
        member = rng.multinomial(1, self._daily_weights()).argmax(axis=1)
        return np.nan * y[:, 0], y.copy(data=np.array(each)[member, np.arange(len(y))])

    def marginal_likelihood(self, rng: np.random.Generator, **options: Any) -> None:
        raise CovzooError('A pool has no marginal likelihood. Use cz.compare(fits, method="lfo").')

    def notes(self) -> list[str]:
        shares = ", ".join(f"{n} {w:.2f}" for n, w in zip(self.specs, self.weights, strict=True))
        days = self.record.idata["pool"].sizes["day"]
        own = [f"The next day's weights, learned from {days:,} days, are {shares}."]
        return own + [f"In {n!r}: {note}" for n, fit in self.fits.items() for note in fit.notes]

    def checks(self) -> dict[str, Check]:
        pool, names = self.record.idata["pool"], list(self.specs)
        weights, densities = pool["weight"].to_numpy(), pool["log_predictive"].to_numpy()
        scores = pd.DataFrame(densities - mixed(weights, densities)[:, None], columns=names)
        table = {"weight": self.weights, "log score less the pool's": scores.mean()}
        table["convergence"] = [judge(fit.idata).level for fit in self.fits.values()]
        caption = "The next day's weights, and the mean log score of the days they learned from."
        checks = {"members": Check("The members", caption, pd.DataFrame(table, names))}
        if len(weights):
            time = self.record.data["time"].to_numpy()[-len(weights) :]
            path = xr.DataArray(weights.T, {"member": names, "time": time}, name="weight")
            checks["weights"] = Check("The weights", "Each is known on its day's eve.", path)
        return checks

    def _new_days(self, new: Data, returns: Data | None) -> xr.Dataset:
        data = self.record.data
        if ("rcov" in data) == (returns is None):
            raise CovzooError(
                "Pass the new days as the fitted ones were, with or without returns=."
            )
        if "rcov" in data:
            days = following_matrices(data, new, returns)
        else:
            days = returns_dataset(new_days(self.record, new))
        return counted(self.specs.values(), with_regressors(days, self.record.later_x))

    def _onward(self, densities: Floats) -> Floats:
        return learned(self.weights, self.record.idata["pool"].sizes["day"], densities, self.memory)

    def _fitted_densities(self) -> Floats:
        """NaN on days of which the members' densities are not of the same returns."""
        data, columns = self.record.data, []
        cells = counted(self.specs.values(), data)["y"].count("asset")
        for fit in self.fits.values():
            of = {"of": "returns"} if fit.spec.of_rcov and not hasattr(fit.spec, "members") else {}
            same = counted([fit.spec], fit.record.data)["y"].count("asset") == cells
            columns.append(fit.log_predictive(**of).reindex(time=data["time"]).where(same))
        return np.column_stack(columns)

    def _average(self, each: list[Floats]) -> Floats:
        """Of arrays (..., time, entry)."""
        weights = self._daily_weights().T
        return np.sum([w[:, None] * own for w, own in zip(weights, each, strict=True)], axis=0)

    def _daily_weights(self) -> Floats:
        """(time, member). Fitted days have the weights that the fit ended with."""
        days = self.record.data.sizes["time"]
        added = days - self.record.idata.attrs.get("fitted_days", days)
        path = np.r_[self.record.idata["pool"]["weight"].to_numpy(), [self.weights]][-added - 1 :]
        return np.r_[np.tile(path[0], (days - added, 1)), path[:-1]]


def pooled(spec: Any, fits: Sequence[Fit], densities: Floats) -> Fit:
    """The fit of a pool, from its members' fits and their ``densities`` of the last days."""
    names, data = list(spec.members), [fit.record.data for fit in fits]
    for name, fit, own in zip(names, fits, data, strict=True):
        fit.record.require_structure(f"the forecasts of {name!r}")
        if "y" not in own or not own["y"].equals(data[0]["y"]):
            raise CovzooError(f"{name!r} is not a fit of the same returns as {names[0]!r}.")
    shared = {name: own[name] for own in data for name in ("y", "rcov", "x") if name in own}
    tree = xr.DataTree.from_dict({"observed_data": xr.Dataset(shared)})
    for number, (name, fit) in enumerate(zip(names, fits, strict=True)):
        tree[f"members/{number}"] = _member(name, fit)
    equal = np.full(len(fits), 1 / len(fits))
    _store(tree, names, learned(equal, 0, densities, spec.memory), densities)
    attrs = [fit.idata.attrs for fit in fits]
    tree.attrs = {
        "method": "mcmc" if any(a["method"] == "mcmc" for a in attrs) else attrs[0]["method"],
        "random_seed": attrs[0]["random_seed"],
        "interrupted": int(any(a.get("interrupted") for a in attrs)),
        "mean_varies": int(any(fit.record.mean_varies for fit in fits)),
    }
    pool = Fit(spec, tree)
    pool.record.cache.update({("member", n): fit.record.cache for n, fit in enumerate(fits)})
    return pool


def member_densities(fits: Sequence[Fit], days: xr.Dataset) -> Floats:
    """Each member's log densities of new days: (day, member)."""
    return np.column_stack([_on(fit, fit.log_predictive, days) for fit in fits])


def _on[T](fit: Fit, method: Callable[..., T], days: xr.Dataset) -> T:
    new, more = arguments(fit.spec, days)
    return method(new, x=days["x"] if "x" in fit.record.data else None, **more)


def _mean_path(results: Results, rows: Array, columns: Array) -> Floats:
    if (mean := results.path_mean("covariance", rows, columns)) is not None:
        return mean
    pieces = np.array_split(np.arange(len(rows)), -(-len(rows) // _ENTRIES_AT_ONCE))
    return np.hstack([results.covariance_draws(rows[i], columns[i]).mean(axis=0) for i in pieces])


def _member(name: str, fit: Fit) -> xr.DataTree:
    tree = fit.idata.copy()
    tree.attrs["member"] = name
    return tree


def _store(tree: xr.DataTree, names: list[str], weights: Floats, densities: Floats) -> None:
    """``weights`` has a row more than ``densities``: the next day's."""
    dims, member = ("day", "member"), {"member": np.array(names, dtype=str)}
    history = {"weight": (dims, weights[:-1]), "log_predictive": (dims, densities)}
    tree["pool"] = xr.DataTree(xr.Dataset(history, member))
    last = {"weight": (("chain", "draw", "member"), weights[None, -1:])}
    tree["posterior"] = xr.DataTree(xr.Dataset(last, member | {"chain": [0], "draw": [0]}))
