"""UWAR and the matrix DLM under an edited recursion.

A Student-t day is a normal one with an inverse Wishart covariance. So that matrix's posterior
follows from the day's law and its error alone, whatever the recursion is.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.packed import position
from covzoo.models.parts.rival import RivalResults
from covzoo.models.parts.sequential.results import BAND_DRAWS, opening_notes, wishart_entries
from covzoo.models.parts.traced_law import Traced


class TracedFilter(Traced):
    """Its program may have the extra ``Q``: a day's covariance over that of its noise."""

    def posterior(self, y: Floats, rows: Array, columns: Array) -> tuple[Floats, Floats]:
        """Each day's ``n``, and entries of its covariance's posterior mean ``S / (n - 2)``."""
        seen = self.days(y, "e", *self.law_names, *self.program.named.keys() & {"Q"})
        e, nu = seen["e"], seen["nu"][:, None]
        if "H" in seen:
            H = seen["H"][:, position(rows, columns)]
        else:
            H = self.moments(seen)[1][:, rows, columns]
        mean = H + (e[:, rows] * e[:, columns] - H) / (nu - 1)
        return nu[:, 0] + 1, mean / seen["Q"][:, None] if "Q" in seen else mean

    def entries(self, y: Floats, rows: Array, columns: Array) -> Floats:
        return self.posterior(y, rows, columns)[1]


class TracedFilterResults(RivalResults):
    """Of a :class:`TracedFilter`. A day's covariance is its posterior on that day."""

    def central(self) -> tuple[TracedFilter, Floats]:
        """The law at the posterior means, and the returns' mean."""
        self.record.require_structure("the filter's results")
        names = map(str, self.record.idata["posterior"].data_vars)
        law, mean = self.recursion({name: self.record.draws(name).mean(axis=0) for name in names})
        assert isinstance(law, TracedFilter)
        return law, mean

    def one_step_laws(self, fitted: bool) -> Iterator[tuple[Floats, Floats, Floats]]:
        """As ``SequentialResults.one_step_laws``."""
        law, mean = self.central()
        if law.innovations is not None:
            raise CovzooError("With an innovation_law a day is not Student-t. Use fit.forecast.")
        y, state = self.central_returns() - mean, None
        if not fitted:
            y, state = np.zeros((1, y.shape[1])), law.advance(law.start(), y)
        seen = law.days(y, *law.law_names, state=state)
        location, covariance = law.moments(seen)
        yield seen["nu"], location + mean, covariance

    def covariance_draws(self, rows: Array, columns: Array) -> Floats:
        y, rng, kept = self.record.data["y"].to_numpy(), self.record.rng(), list(self.kept())
        draws = np.empty((len(kept), -(-BAND_DRAWS // len(kept)), len(y), len(rows)))
        for (law, mean, _), block in zip(kept, draws, strict=True):
            assert isinstance(law, TracedFilter)
            if np.isinf(law.days(y[:1], "nu")["nu"][0]):  # Then the covariance is known.
                block[:] = law.entries(y - mean, rows, columns)
            else:
                wishart_entries(partial(_scales, law, y - mean), rows, columns, rng, block)
        return draws.reshape(-1, len(y), len(rows))

    def notes(self) -> list[str]:
        left_out = "The paper's checks assume the built-in recursion, so they are left out."
        return [*opening_notes(self.record), left_out]


def _scales(law: TracedFilter, y: Floats, entries: tuple[Array, Array]) -> tuple[Floats, Floats]:
    n, means = law.posterior(y, *entries)
    return n, means * (n - 2)[:, None]
