"""One day's clean prices to a covariance matrix."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from covzoo.data.cleaning import Ticks
from covzoo.data.errors import CovzooError
from covzoo.data.labels import DAY, SECOND
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.realized import (
    noise_variance,
    parzen_smooth,
    refresh_positions,
    sparse_variance,
)

# The constant in the best bandwidth for the Parzen weights.
_PARZEN = 3.5134
# In a session of six and a half hours, 195 dense returns take 2 minutes each, and 60 of 1,170
# steps take 20. Fractions of the session, not minutes, suit short and long sessions alike.
_DENSE_RETURNS = 195
_SPARSE_STEPS, _SPARSE_LAG = 1170, 60


class Estimate(NamedTuple):
    """A day's matrix, the number of returns behind it, and the bandwidth (0 on a grid)."""

    matrix: Floats
    n_returns: int
    bandwidth: int


@dataclass(frozen=True)
class Estimator:
    """The options of `realized_covariance` that estimate."""

    every: str | None
    bandwidth: int | None
    jitter: int

    def __post_init__(self) -> None:
        if not _is_whole(self.jitter, 1):
            raise CovzooError(f"jitter must be a whole number, 1 for none, not {self.jitter!r}.")
        if self.bandwidth is not None and not _is_whole(self.bandwidth, 0):
            raise CovzooError(
                f"bandwidth must be a whole number of lags, 0 or more, not {self.bandwidth!r}. "
                "Leave it out to have it chosen."
            )
        if self.step is not None and self.bandwidth is not None:
            raise CovzooError("every= gives a plain sum, which has no bandwidth. Leave one out.")

    @cached_property
    def step(self) -> int | None:
        """The grid's step in nanoseconds, or None for the kernel."""
        if self.every is None:
            return None
        try:
            step = pd.Timedelta(self.every).value
        except (TypeError, ValueError):
            step = 0
        if not SECOND // 100 <= step < DAY:
            raise CovzooError(
                f"For trades, every must be a step from 10ms to under a day, such as '5min', not "
                f"{self.every!r}. 'week' and 'month' are for daily returns."
            )
        return step

    def __call__(self, assets: Sequence[Ticks], session: tuple[int, int] | None) -> Estimate:
        """Estimate the day's matrix. Every asset must have a price."""
        times, logs = [x.time for x in assets], [np.log(x.price) for x in assets]
        if self.step is not None:
            return _on_grid(times, logs, self.step, session)
        return _realized_kernel(times, logs, self.bandwidth, int(self.jitter))


def _is_whole(value: float, least: int) -> bool:
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return number and least <= value < 2**62 and value == int(value)


def _on_grid(
    times: list[Array], logs: list[Floats], step: int, session: tuple[int, int] | None
) -> Estimate:
    opens, closes = session or (min(t[0] for t in times), max(t[-1] for t in times))
    grid = np.append(np.arange(opens, closes, step), closes)
    # Until an asset first trades, its first price stands in.
    latest = [np.maximum(np.searchsorted(t, grid, side="right") - 1, 0) for t in times]
    returns = np.diff([log[at] for log, at in zip(logs, latest, strict=True)])
    return Estimate(returns @ returns.T, returns.shape[1], 0)


def _realized_kernel(
    times: list[Array], logs: list[Floats], bandwidth: int | None, jitter: int
) -> Estimate:
    edges = np.cumsum([0, *map(len, times)])
    prices = np.concatenate(logs)[refresh_positions(np.concatenate(times), edges)]
    n = prices.shape[1] - 2 * jitter + 1
    if n < 1:
        return Estimate(np.zeros((len(logs), len(logs))), 0, 0)
    ends = prices[:, :jitter].mean(axis=1), prices[:, -jitter:].mean(axis=1)
    returns = np.diff(np.column_stack([ends[0], prices[:, jitter:-jitter], ends[1]]))
    if bandwidth is None:
        each = [_bandwidth(time, log, n) for time, log in zip(times, logs, strict=True)]
        bandwidth = min(math.ceil(np.mean(each)), n - 1)
    returns = np.ascontiguousarray(returns)
    half = returns @ parzen_smooth(returns, int(bandwidth)).T
    return Estimate(half + half.T, n, int(bandwidth))


def _bandwidth(time: Array, log_price: Floats, n: int) -> float:
    """One asset's 3.5134 xi^(4/5) n^(3/5), where xi^2 is noise over integrated variance."""
    noise = noise_variance(log_price, max(1, round(len(time) / _DENSE_RETURNS)))
    integrated = sparse_variance(time, log_price, _SPARSE_STEPS, _SPARSE_LAG)
    return _PARZEN * (noise / integrated) ** 0.4 * n**0.6 if integrated > 0 else 0.0
