"""The results that UWAR and the matrix DLM have in common."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np
import xarray as xr

from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.wishart_draws import inverse_wishart_from_roots
from covzoo.models.core.options import Data
from covzoo.models.core.record import Record
from covzoo.models.parts.recursion import Recursion
from covzoo.models.parts.recursion_results import RecursionResults
from covzoo.models.parts.sequential.filter import Days, Filter, every_entry
from covzoo.models.parts.sequential.halves import Entries, State, pieces
from covzoo.models.parts.sequential.law import FilterRecursion

# Bands rest on at least this many draws of each day's matrix.
BAND_DRAWS = 200


class SequentialResults(RecursionResults):
    """Of a :class:`Filter`. A day's covariance is its posterior on that day."""

    def recursion(self, parameters: Mapping[str, Array]) -> tuple[Recursion, Floats]:
        return FilterRecursion(self.filter(parameters)), np.zeros(1)

    def filter(self, parameters: Mapping[str, Array]) -> Filter:
        """The filter at one draw of the posterior's variables, with any constant mean inside it."""
        recursion, mean = super().recursion(parameters)
        assert isinstance(recursion, FilterRecursion)
        return recursion.model.shifted(mean)

    def central_filter(self, **changes: float) -> Filter:
        """The filter at the posterior means, with any of them changed. Diagnostics rest on it."""
        self.record.require_structure("the filter's results")
        names = map(str, self.record.idata["posterior"].data_vars)
        means = {name: self.record.draws(name).mean(axis=0) for name in names}
        return self.filter(means | {name: np.array(value) for name, value in changes.items()})

    def log_predictive(self, new: Data | None) -> xr.DataArray:
        with np.errstate(invalid="ignore"):  # A missing day has no density.
            return super().log_predictive(new)

    def filters(self) -> Iterator[tuple[Filter, State, int]]:
        """Each kept draw's filter, with its last state and count of days."""
        for recursion, _, state in self.kept(daily=False):
            assert isinstance(recursion, FilterRecursion)
            yield recursion.model, *recursion.unpack(state)

    def one_step_laws(self, fitted: bool) -> Iterator[tuple[Floats, Floats, Floats]]:
        """Runs of the fitted days, or else the next day: their dof, means and covariances."""
        model, y = self.central_filter(), self.central_returns()
        if fitted:
            yield from ((d.dof, d.mean, c) for _, d, c in forecasts_in_pieces(model, y))
        else:
            last = model.tomorrow(model.run(y).state, len(y))
            yield last.dof, last.mean, last.covariance()

    def covariance_draws(self, rows: Array, columns: Array) -> Floats:
        filters = [model for model, _, _ in self.filters()]
        y, rng = self.record.data["y"].to_numpy(), self.record.rng()
        draws = np.empty((len(filters), -(-BAND_DRAWS // len(filters)), len(y), len(rows)))
        for model, (_, mean, _), block in zip(filters, self.kept(), draws, strict=True):
            wishart_entries(partial(_scales, model, y - mean), rows, columns, rng, block)
        return draws.reshape(-1, len(y), len(rows))

    def notes(self) -> list[str]:
        notes = opening_notes(self.record)
        if missing := int(np.isnan(self.record.data["y"].to_numpy()).all(axis=1).sum()):
            notes.append(f"On {missing} missing day(s) the state moved on without an update.")
        return notes


def opening_notes(record: Record) -> list[str]:
    """Words, if the first covariance came from the fitted days."""
    if not (days := record.data.attrs.get("opening_days")):
        return []
    return [
        f"The initial covariance was taken from the first {days} days, so the forecasts of those "
        "days are not out of sample. Give initial_covariance to set it."
    ]


def wishart_entries(
    posterior: Callable[[Entries], tuple[Floats, Floats]],
    rows: Array,
    columns: Array,
    rng: np.random.Generator,
    out: Floats,
) -> None:
    """Draw covariances ``out`` (draw, time, entry). ``posterior`` gives n, and entries of S."""
    own, where = np.unique(np.r_[rows, columns], return_inverse=True)
    i, j, size = where[: len(rows)], where[len(rows) :], len(own)
    if np.array_equal(rows, columns):  # Variances alone need no joint draw.
        n, scales = posterior((own, own))
        out[:] = scales[:, i] / rng.chisquare(n[:, None], out.shape)
        return
    n, scales = posterior((np.repeat(own, size), np.tile(own, size)))
    roots = np.linalg.cholesky(scales.reshape(-1, size, size))
    for draw in out:
        draw[:] = inverse_wishart_from_roots(rng, n + size - 1, roots)[:, i, j]


def _scales(model: Filter, y: Floats, entries: Entries) -> tuple[Floats, Floats]:
    days = model.run(y, entries=entries)
    return days.n, days.scales(entries)


def forecasts_in_pieces(model: Filter, y: Floats) -> Iterator[tuple[slice, Days, Floats]]:
    """Runs of days, each with the covariance (day, asset, asset2) of its one-step forecasts."""
    state, p = model.start, y.shape[1]
    for at in pieces(len(y), p):
        days = model.run(y[at], state, at.start, every_entry(p))
        state = days.state
        yield at, days, days.covariance()
