"""The results of the structured correlation models."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from covzoo.kernels.compiled import Array, Floats
from covzoo.models.core.check import Check
from covzoo.models.core.margins import Laws
from covzoo.models.core.options import Data
from covzoo.models.inference.recorder import evenly_spaced
from covzoo.models.parts.ordering import Ordering
from covzoo.models.parts.particle_filter import no_marginal_likelihood
from covzoo.models.parts.recursion import Recursion
from covzoo.models.parts.recursion_results import RecursionResults
from covzoo.models.structured_correlation.filter import (
    DriftFilter,
    drift_paths,
)
from covzoo.models.structured_correlation.law import (
    Correlations,
    evaluator,
)
from covzoo.models.structured_correlation.recursion import CorrelationRecursion


@dataclass
class CorrelationResults(RecursionResults):
    """With ``dynamic``, new days go through a particle filter."""

    ordering: Ordering
    structure: Correlations

    def recursion(self, parameters: Mapping[str, Array]) -> tuple[Recursion, Floats]:
        if not self.structure.dynamic:
            return super().recursion(parameters)
        first = self.record.idata["observed_data"]["variance"].to_numpy()
        mean = np.zeros(len(first))
        if not self.has_daily_mean:
            mean += self.means.graph.fitted(parameters)[0][0]
        return CorrelationRecursion(
            partial(evaluator(self.structure), parameters), parameters, first
        ), mean

    def kept_draws(self, paths: int) -> list[int]:
        if (
            self.structure.dynamic
        ):  # The draws whose paths were kept, even if the run was cut short.
            return self.record.idata["paths"]["draw"].to_numpy().tolist()
        return super().kept_draws(paths)

    def kept(
        self, new: pd.DataFrame | None = None, *, daily: bool = True
    ) -> Iterator[tuple[Recursion, Floats, Floats]]:
        kept: Any = super().kept(new, daily=daily)
        if not self.structure.dynamic:
            return kept
        paths = zip(kept, drift_paths(self.record), strict=True)
        return ((model.along(path), mean, state) for (model, mean, state), path in paths)

    def _filter(self, particles: int | None) -> DriftFilter:
        return DriftFilter(self, particles, evaluator(self.structure))

    def log_predictive(self, new: Data | None, particles: int | None = None) -> xr.DataArray:
        if self.structure.dynamic:
            self.means.require_new_days()
            return self._filter(particles).log_predictive(new)
        return super().log_predictive(new)

    def one_day_laws(self, first: int, lanes: int) -> Iterator[Laws]:
        if self.structure.dynamic:
            self.means.require_new_days()
            return self._filter(512).one_day_laws(first, lanes, self.daily_mean())
        return super().one_day_laws(first, lanes)

    def update(self, new: Data, particles: int | None = None) -> xr.DataTree:
        if self.structure.dynamic:
            return self._filter(particles).update(new)
        return super().update(new)

    def marginal_likelihood(
        self, rng: np.random.Generator, **options: Any
    ) -> tuple[float, float, str] | None:
        if self.structure.dynamic:
            raise no_marginal_likelihood("StructuredCorrelation with dynamic=")
        return super().marginal_likelihood(rng)

    def notes(self) -> list[str]:
        ordered = self.structure.on_garps or self.ordering.structure != "exchangeable"
        return self.ordering.notes(self.record) if ordered else []

    def checks(self) -> dict[str, Check]:
        position, y = self.record.data["position"].to_numpy(), self.record.data["y"].to_numpy()
        lags = np.subtract.outer(position, position)
        kept: list[Any] = list(self.kept())
        both = [
            model.beside_sample(np.subtract(y, mean, order="C"))
            for model, mean, _ in (kept[i] for i in evenly_spaced(len(kept), 10))
        ]
        pairs = pd.DataFrame(np.mean(both, axis=0)[:, lags > 0].T, columns=["sample", "model"])
        by_lag = pairs.groupby(lags[lags > 0])
        lines = by_lag.mean().assign(lowest=by_lag["sample"].min(), highest=by_lag["sample"].max())
        data = xr.DataArray(lines.T, dims=("line", "lag"), name="correlation")
        caption = (
            "Correlations of the standardised returns, by how far apart two assets are in the "
            "model's order: their mean, lowest and highest, and the model's mean. A wide range "
            "calls for a richer structure."
        )
        return {"correlogram": Check("Correlations by lag", caption, data)}
