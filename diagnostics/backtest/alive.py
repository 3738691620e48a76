"""The series that a backtest fits and holds, judged from the days that are known by then."""

from collections.abc import Iterator

import numpy as np

from covzoo.diagnostics.backtest.inputs import EQUAL
from covzoo.diagnostics.cells import can_be_fitted
from covzoo.kernels.compiled import Array, Floats

LONGEST_SILENCE = 100


def members(y: Floats) -> Array:
    """The series of a refit to these days: those with enough returns, unless they have stopped."""
    chosen = can_be_fitted(y) & (np.abs(y[-LONGEST_SILENCE:]) > 0).any(axis=0)
    return chosen if chosen.any() else ~chosen  # The fit then says what is wrong.


def trading(y: Floats) -> Array:
    """The series (time, asset) with a return on each day, or else on the last day that had any."""
    seen = np.isfinite(y)
    return seen[np.maximum.accumulate(np.where(seen.any(axis=1), np.arange(len(y)), 0))]


def positions(name: str, weights: Floats, held: Array) -> Floats:
    """A portfolio's weights (day, asset). Equal weights are shared out among the assets held."""
    if name == EQUAL:
        return held / np.maximum(held.sum(axis=1, keepdims=True), 1)
    return np.where(held, weights, 0.0)


def portfolio_returns(weights: Floats, y: Floats) -> Floats:
    """An asset that has no return earns nothing. NaN if none of those held has one."""
    known = ((weights != 0) & np.isfinite(y)).any(axis=1)
    return np.where(known, (weights * np.nan_to_num(y)).sum(axis=1), np.nan)


def by_pattern(chosen: Array) -> Iterator[tuple[Array, Array]]:
    """Each set of days on which the same assets, and at least one, are chosen; and those assets."""
    groups: dict[bytes, list[int]] = {}
    for day in np.flatnonzero(chosen.any(axis=1)):
        groups.setdefault(chosen[day].tobytes(), []).append(int(day))
    for days in groups.values():
        yield np.array(days), np.flatnonzero(chosen[days[0]])


def block(matrices: Floats, days: Array, assets: Array) -> Floats:
    """Of matrices (..., time, asset, asset2)."""
    return matrices[..., *np.ix_(days, assets, assets)]
