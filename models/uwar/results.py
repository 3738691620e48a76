"""The results that are UWAR's own."""

from dataclasses import dataclass
from typing import Any

from covzoo.kernels.uwar.filter import evolution_constant
from covzoo.models.core.check import Check
from covzoo.models.parts.sequential.results import SequentialResults
from covzoo.models.uwar.checks import (
    GRID,
    criteria_at,
    criteria_checks,
    criteria_dataset,
    path_checks,
)


@dataclass
class UWARResults(SequentialResults):
    """``plain`` is for k = 1 / delta, and ``inferred`` says whether delta and A are."""

    plain: bool
    inferred: tuple[bool, bool]

    def criteria(
        self, delta: float, target: float | None = None, online: Any = None
    ) -> dict[str, Any]:
        """The paper's criteria at one discount."""
        k = evolution_constant(delta, len(self.record.assets), self.plain)[0]
        return criteria_at(self.central_filter(delta=delta), k, self.record.data, target, online)

    def checks(
        self,
    ) -> dict[str, Check]:
        own = round(float(self.record.draws("delta").mean()), 4)
        grid = sorted({*GRID, min(max(own, 0.6667), 0.9999)})
        rows = {delta: self.criteria(delta) for delta in grid}
        checks = criteria_checks(criteria_dataset(rows, self.record.data))
        if "online" in self.record.idata.children:
            checks = path_checks(self.record.idata["online"].to_dataset(), *self.inferred) | checks
        return checks

    def notes(
        self,
    ) -> list[str]:
        notes = super().notes()
        if "online" in self.record.idata.children:
            online = self.record.idata["online"]
            notes.append(
                "Forecasting each day from the mode of the day before, the log predictive "
                f"densities sum to {float(online['log_predictive'].sum()):.3f}."
            )
            if failed := int((~online["converged"]).sum()):
                notes.append(f"On {failed} day(s) the search for the mode did not converge.")
        return notes
