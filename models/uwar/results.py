"""The results that are UWAR's own."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from covzoo.data.errors import CovzooError, warn
from covzoo.kernels.uwar.filter import K_RULES, evolution_constant
from covzoo.models.core.check import Check
from covzoo.models.core.options import Data
from covzoo.models.core.spec import Spec
from covzoo.models.parts.sequential.results import SequentialResults
from covzoo.models.uwar.checks import (
    GRID,
    criteria_at,
    criteria_checks,
    criteria_dataset,
    path_checks,
)
from covzoo.models.uwar.inputs import Autoregression

# Variances this many times the truth put a value at risk a tenth too high.
_OVERSTATED = 1.2


@dataclass
class UWARResults(SequentialResults):
    """``rule`` is the choice of k, and ``inferred`` says whether delta and A are."""

    rule: int
    inferred: tuple[bool, bool]
    A: Autoregression

    def complete(self, paths: int) -> None:
        super().complete(paths)
        for sentence in self._overstatement():
            warn(sentence)

    def _overstatement(self) -> list[str]:
        """Words, if on returns of constant covariance the forecasts would settle above it."""
        record, p = self.record, len(self.record.assets)
        if K_RULES[self.rule] == "calibrated" or self.A.with_lambda:
            return []
        if record.idata.attrs.get("own_laws") or not {"A", "delta"} <= set(
            record.idata["posterior"]
        ):
            return []
        delta = float(record.draws("delta").mean())
        carried = np.square(self.A.matrices(record.draws("A").mean(axis=0), p)).sum() / p
        forgotten = evolution_constant(delta, p, self.rule)[0] * carried - 1
        if forgotten <= 0 or (factor := 1 / (forgotten * (delta / (1 - delta) - 2))) < _OVERSTATED:
            return []
        return [
            f'With k="{K_RULES[self.rule]}", delta = {delta:.3g} and {p} series, forecast '
            f"variances are about {factor:.2g} times too large. For volatilities and value at "
            'risk use UWAR(k="calibrated").'
        ]

    def criteria(
        self, delta: float, target: float | None = None, online: Any = None
    ) -> dict[str, Any]:
        """The paper's criteria at one discount."""
        k = evolution_constant(delta, len(self.record.assets), self.rule)[0]
        model, data = self.central_filter(delta=delta), self.record.data
        residuals = data.assign(y=(data["y"].dims, self.central_returns()))
        return criteria_at(model, k, residuals, target, online)

    def checks(self) -> dict[str, Check]:
        own = round(float(self.record.draws("delta").mean()), 4)
        grid = sorted({*GRID, min(max(own, 0.6667), 0.9999)})
        rows = {delta: self.criteria(delta) for delta in grid}
        checks = criteria_checks(criteria_dataset(rows, self.record.data))
        if "online" in self.record.idata.children:
            checks = path_checks(self.record.idata["online"].to_dataset(), *self.inferred) | checks
        return checks

    def notes(self) -> list[str]:
        notes = super().notes() + self._overstatement()
        if "online" in self.record.idata.children:
            online = self.record.idata["online"]
            notes.append(
                "Forecasting each day from the mode of the day before, the log predictive "
                f"densities sum to {float(online['log_predictive'].sum()):.3f}."
            )
            if failed := int((~online["converged"]).sum()):
                notes.append(f"On {failed} day(s) the search for the mode did not converge.")
        return notes


def criteria_over(specs: Mapping[float, Spec], data: Data, target: float | None) -> xr.Dataset:
    """The result of ``UWAR.criteria``, from a spec for each discount."""
    rows = {}
    for delta, spec in specs.items():
        with warnings.catch_warnings():  # The table shows each discount's risks itself.
            warnings.filterwarnings("ignore", ".*forecast variances are about")
            fit = spec.fit(data, method="map")
        if not isinstance(results := fit.results, UWARResults):
            raise CovzooError("criteria would assume the built-in parameters, which were replaced.")
        rows[delta] = results.criteria(delta, target, fit.idata.children.get("online"))
    return criteria_dataset(rows, fit.record.data)
