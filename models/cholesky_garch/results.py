"""The results of Cholesky GARCH."""

from dataclasses import dataclass

from covzoo.models.cholesky_garch.checks import checks
from covzoo.models.core.check import Check
from covzoo.models.parts.ordering import Ordering
from covzoo.models.parts.recursion_results import RecursionResults


@dataclass
class CholeskyResults(RecursionResults):
    """With the paper's checks of the structure and the order."""

    ordering: Ordering

    def notes(self) -> list[str]:
        notes = self.ordering.notes(self.record)
        if "standardiser" in self.record.data:
            notes.append(
                "Each asset was first divided by its own GARCH volatility, at its maximum "
                "likelihood estimate. The uncertainty of that first step is in no result."
            )
        if self.record.idata.attrs.get("traced"):
            notes.append("The paper's checks fit the built-in recursion, so they are left out.")
        return notes

    def checks(self) -> dict[str, Check]:
        return {} if self.record.idata.attrs.get("traced") else checks(self.ordering, self.record)
