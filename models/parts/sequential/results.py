"""The results that UWAR and the matrix DLM have in common."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.wishart_draws import inverse_wishart_from_roots
from covzoo.models.core.options import Data
from covzoo.models.parts.new_days import new_days
from covzoo.models.parts.recursion import Recursion
from covzoo.models.parts.recursion_results import RecursionResults
from covzoo.models.parts.sequential.filter import Days, Filter, every_entry
from covzoo.models.parts.sequential.halves import State, pieces
from covzoo.models.parts.sequential.inputs import whole_days
from covzoo.models.parts.sequential.law import FilterRecursion

# Bands rest on at least this many draws of each day's matrix.
_BAND_DRAWS = 200


class SequentialResults(RecursionResults):
    """Of a :class:`Filter`. A day's covariance is its posterior on that day."""

    def recursion(self, parameters: Mapping[str, Array]) -> tuple[Recursion, Floats]:
        return FilterRecursion(self.filter(parameters)), np.zeros(1)

    def filter(self, parameters: Mapping[str, Array]) -> Filter:
        """The filter at one draw of the posterior's variables, with the mean inside it."""
        recursion, mean = super().recursion(parameters)
        assert isinstance(recursion, FilterRecursion)
        return recursion.model.shifted(mean)

    def central_filter(self, **changes: float) -> Filter:
        """The filter at the posterior means, with any of them changed. Diagnostics rest on it."""
        self.record.require_structure("the filter's results")
        names = map(str, self.record.idata["posterior"].data_vars)
        means = {name: self.record.draws(name).mean(axis=0) for name in names}
        return self.filter(means | {name: np.array(value) for name, value in changes.items()})

    def new_days(self, new: Data) -> pd.DataFrame:
        return whole_days(new_days(self.record, new, missing=True))

    def log_predictive(self, new: Data | None) -> xr.DataArray:
        with np.errstate(invalid="ignore"):  # A missing day has no density.
            return super().log_predictive(new)

    def filters(self) -> Iterator[tuple[Filter, State, int]]:
        """Each kept draw's filter, with its last state and count of days."""
        for recursion, _, state in self.kept():
            assert isinstance(recursion, FilterRecursion)
            yield recursion.model, *recursion.unpack(state)

    def covariance_draws(self, rows: Array, columns: Array) -> Floats:
        filters = [model for model, _, _ in self.filters()]
        y, rng, each = (
            self.record.data["y"].to_numpy(),
            self.record.rng(),
            -(-_BAND_DRAWS // len(filters)),
        )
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
                    draw[:] = inverse_wishart_from_roots(rng, days.n + size - 1, roots)[:, i, j]
        return draws.reshape(-1, len(y), len(rows))

    def notes(
        self,
    ) -> list[str]:
        data, notes = self.record.data, []
        if days := data.attrs.get("opening_days"):
            notes.append(
                f"The initial covariance was taken from the first {days} days, so the forecasts of "
                "those days are not out of sample. Give initial_covariance to set it."
            )
        if missing := int(np.isnan(data["y"].to_numpy()[:, 0]).sum()):
            notes.append(f"On {missing} missing day(s) the state moved on without an update.")
        return notes


def forecasts_in_pieces(model: Filter, y: Floats) -> Iterator[tuple[slice, Days, Floats]]:
    """Runs of days, each with the covariance (day, asset, asset2) of its one-step forecasts."""
    state, p = model.start, y.shape[1]
    for at in pieces(len(y), p):
        days = model.run(y[at], state, at.start, every_entry(p))
        state = days.state
        yield at, days, days.covariance()
