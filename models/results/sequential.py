"""The results that UWAR and the matrix DLM have in common."""

import reprlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Array, Floats
from covzoo.models.core.fit import Fit
from covzoo.models.distributions.filter_parts import State, pieces
from covzoo.models.distributions.sequential_filter import Days, Filter, every_entry
from covzoo.models.distributions.singular_beta import bartlett
from covzoo.models.results.filtered import FilteredSpec, Recursion
from covzoo.models.results.new_days import new_days
from covzoo.models.results.sequential_data import whole_days

# Bands rest on at least this many draws of each day's matrix.
_BAND_DRAWS = 200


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

    def simulate(
        self, state: Floats, paths: int, steps: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        arguments = (*self.unpack(state), steps, paths, rng)
        return self.model.draw(*arguments), self.model.covariances(*arguments)


@dataclass(frozen=True, repr=False)
class SequentialSpec(FilteredSpec):
    """A model that a :class:`Filter` defines. A day's covariance is its posterior on that day."""

    def __repr__(self) -> str:
        options = ((f.name, getattr(self, f.name), f.default) for f in fields(self))
        changed = (f"{name}={reprlib.repr(v)}" for name, v, default in options if v != default)
        return f"{type(self).__name__}({', '.join(changed)})"

    def _filter(self, parameters: Mapping[str, Any], data: xr.Dataset) -> Filter:
        """The filter at one draw of the posterior's variables."""
        raise NotImplementedError

    def _recursion(self, parameters: Mapping[str, Array], data: xr.Dataset) -> FilterRecursion:
        return FilterRecursion(self._filter(parameters, data))

    def _fixed(self, name: str) -> Any:
        """An option, or the number that ``priors`` gives in its place."""
        prior = self.priors.get(name) if isinstance(self.priors, Mapping) else None
        option = getattr(self, name)
        return prior if option is None and isinstance(prior, int | float | tuple) else option

    def _new_days(self, fit: Fit, new: Any) -> pd.DataFrame:
        return whole_days(new_days(fit, new, missing=True))

    def _log_predictive(self, fit: Fit, new: Any, **options: Any) -> xr.DataArray:
        with np.errstate(invalid="ignore"):  # A missing day has no density.
            return super()._log_predictive(fit, new, **options)

    def _filters(self, fit: Fit) -> Iterator[tuple[Filter, State, int]]:
        """Each kept draw's filter, with its last state and count of days."""
        for recursion, _, state in self._kept(fit):
            assert isinstance(recursion, FilterRecursion)
            yield recursion.model, *recursion.unpack(state)

    def _covariance_draws(self, fit: Fit, rows: Array, columns: Array) -> Floats:
        filters = [model for model, _, _ in self._filters(fit)]
        y, rng, each = fit._data["y"].to_numpy(), fit._rng(), -(-_BAND_DRAWS // len(filters))
        own, where = np.unique(np.r_[rows, columns], return_inverse=True)
        i, j, size = where[: len(rows)], where[len(rows) :], len(own)
        # Variances alone need no joint draw.
        alone = np.array_equal(rows, columns)
        entries = (own, own) if alone else (np.repeat(own, size), np.tile(own, size))
        draws = np.empty((len(filters), each, len(y), len(rows)))
        for model, block in zip(filters, draws, strict=True):
            days = model.run(y, entries=entries)
            scales = days.scales(entries)
            if alone:
                block[:] = scales[:, i] / rng.chisquare(days.n[:, None], block.shape)
            else:
                roots = np.linalg.cholesky(scales.reshape(-1, size, size))
                for draw in block:
                    draw[:] = _inverse_wishart(rng, roots, days.n)[:, i, j]
        return draws.reshape(-1, len(y), len(rows))

    def _notes(self, fit: Fit) -> list[str]:
        data, notes = fit._data, []
        if days := data.attrs.get("opening_days"):
            notes.append(
                f"The initial covariance was taken from the first {days} days, so the forecasts of "
                "those days are not out of sample. Give initial_covariance to set it."
            )
        if missing := int(np.isnan(data["y"].to_numpy()[:, 0]).sum()):
            notes.append(f"On {missing} missing day(s) the state moved on without an update.")
        return notes


def central_parameters(fit: Fit) -> dict[str, Floats]:
    """The posterior means, at which a sequential model's diagnostics are worked out."""
    if not isinstance(fit, Fit) or not isinstance(fit.spec, SequentialSpec):
        raise CovzooError("This needs a fit of UWAR or MatrixDLM. For others use fit.forecast.")
    fit._require_structure("the filter's results")
    names = map(str, fit.idata["posterior"].data_vars)
    return {name: fit._draws(name).mean(axis=0) for name in names}


def central_filter(fit: Fit, **changes: Any) -> Filter:
    """The filter at the posterior means, with any of them changed."""
    parameters = central_parameters(fit) | changes
    assert isinstance(fit.spec, SequentialSpec)
    return fit.spec._filter(parameters, fit._data)


def forecasts_in_pieces(model: Filter, y: Floats) -> Iterator[tuple[slice, Days, Floats]]:
    """Runs of days, each with the covariance (day, asset, asset2) of its one-step forecasts."""
    state, p = model.start, y.shape[1]
    for at in pieces(len(y), p):
        days = model.run(y[at], state, at.start, every_entry(p))
        state = days.state
        yield at, days, days.covariance()


def _inverse_wishart(rng: np.random.Generator, roots: Floats, n: Floats) -> Floats:
    """For each day a draw with scale L L' and mean L L' / (n - 2), by Bartlett's decomposition."""
    size = roots.shape[-1]
    half = np.linalg.solve(bartlett(rng, n + size - 1, size), roots.mT)
    return half.mT @ half
