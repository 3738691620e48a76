"""The parts from which a dynamic linear model's F and G are built (West and Harrison)."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from covzoo.data.errors import CovzooError, whole_number
from covzoo.data.labels import at_day
from covzoo.data.returns import as_numbers
from covzoo.kernels.compiled import Floats


@dataclass(frozen=True, eq=False)
class Design:
    """F and G with names for their states. Add designs to superpose them.

    Attributes
    ----------
    F : (state,), or (day, state) if it varies
    G : (state, state)
    dates : tuple of str, optional
        Those of F's rows.
    """

    F: Floats
    G: Floats
    states: tuple[str, ...]
    dates: tuple[str, ...] | None = None

    def __add__(self, other: "Design") -> "Design":
        if not isinstance(other, Design):
            return NotImplemented
        parts = (self, other)
        varying = {(len(part.F), part.dates) for part in parts if part.F.ndim == 2}
        if len(varying) > 1:
            raise CovzooError("The regressors cover different days. Join them in one DataFrame.")
        rows = tuple(length for length, _ in varying)
        F = np.concatenate([np.broadcast_to(x.F, (*rows, len(x.states))) for x in parts], axis=-1)
        G = block_diag(self.G, other.G)
        return Design(F, G, self.states + other.states, self.dates or other.dates)


def level() -> Design:
    """A level that follows a random walk."""
    return trend(1)


def trend(order: int = 2) -> Design:
    """A local polynomial with ``order`` states: by default a level and its slope."""
    order = whole_number("order", order, 1)
    states = ("level", "slope", *(f"difference {i}" for i in range(2, order)))[:order]
    return Design(np.eye(order)[0], np.eye(order) + np.eye(order, k=1), states)


def seasonal(period: float, harmonics: int | None = None) -> Design:
    """A cycle of ``period`` rows that sums to zero, as its first ``harmonics`` (by default all)."""
    if not isinstance(period, Real) or not 2 <= period < np.inf:
        raise CovzooError(f"period must be a number of rows of at least 2, not {period!r}.")
    most = int(period // 2)
    count = most if harmonics is None else whole_number("harmonics", harmonics, 1)
    if count > most:
        raise CovzooError(f"A period of {period} has at most {most} harmonics, not {count}.")
    waves = []
    for j in range(1, count + 1):
        cos, sin = np.cos(2 * np.pi * j / period), np.sin(2 * np.pi * j / period)
        size = 1 if 2 * j == period else 2  # The fastest wave only alternates.
        states = tuple(f"season {period:g} {wave}{j}" for wave in ("cos", "sin")[:size])
        G = np.array([[cos, sin], [-sin, cos]])[:size, :size]
        waves.append(Design(np.eye(size)[0], G, states))
    return sum(waves[1:], waves[0])


def regression(regressors: Any) -> Design:
    """Coefficients that follow random walks, on regressors with a row for each day.

    Rows with dates are matched to the returns by date, and others by position. Rows after the
    last fitted day serve forecasts and updates.
    """
    frame = as_numbers(regressors)
    if frame.isna().any(axis=None):
        raise CovzooError(
            f"A regressor is missing {at_day(frame.isna().any(axis=1).idxmax())}. Fill it in, or "
            "drop that day."
        )
    named = isinstance(regressors, pd.DataFrame | pd.Series)
    states = tuple(frame.columns if named else (f"x{i + 1}" for i in range(frame.shape[1])))
    dates = tuple(frame.index.astype(str)) if isinstance(frame.index, pd.DatetimeIndex) else None
    return Design(frame.to_numpy(), np.eye(len(states)), states, dates)
