"""The local clock, made to rise through the hour that comes twice when summer time ends."""

import numpy as np
import pandas as pd

from covzoo.kernels.compiled import Array

_HOUR = 3_600 * 10**9


def local_clock(clock: Array, utc: Array | None) -> Array:
    """Labels in the order of the instants: the clock as written, in nanoseconds.

    In a repeated hour it runs at half speed, so 02:00 and the second 02:00 become 02:00 and 02:30.
    No other label moves, and so data that come in pieces still follow each other. Clocks of
    several zones give way to UTC.
    """
    utc = _instants(clock) if utc is None else utc
    instants, first, back = np.unique(utc, return_index=True, return_inverse=True)
    shown = clock[first]
    if (shown[back] != clock).any():
        return utc
    labels = shown.copy()
    for i in np.flatnonzero(np.diff(shown) <= 0):
        shift = (instants[i + 1] - instants[i]) - (shown[i + 1] - shown[i])
        if shift > _HOUR:
            return utc
        start = shown[i + 1] // shift * shift
        twice = np.flatnonzero((shown >= start) & (shown < start + shift))
        labels[twice] = start + (shown[twice] - start + np.where(twice > i, shift, 0)) // 2
    return labels[back]


def without_zone(times: pd.DatetimeIndex, utc: pd.DatetimeIndex | None = None) -> pd.DatetimeIndex:
    """`local_clock` for an index. `utc` has the instants of one that has no zone."""
    clock = times.tz_localize(None)
    if clock.hasnans or (clock == clock.normalize()).all():
        return clock
    shown = clock.as_unit("ns").asi8
    if times.tz is None:
        labels = local_clock(shown, None if utc is None else utc.as_unit("ns").asi8)
    else:
        # With both readings of each time, a label does not depend on the rows that came with it.
        both = [clock.tz_localize(times.tz, np.full(len(clock), dst)) for dst in (True, False)]
        instants = np.concatenate([x.as_unit("ns").asi8 for x in (times, *both)])
        labels = local_clock(np.tile(shown, 3), instants)[: len(clock)]
    return clock if (labels == shown).all() else pd.DatetimeIndex(labels.view("M8[ns]"))


def _instants(clock: Array) -> Array:
    """Of a clock without a zone: a step an hour short, early on a Sunday in spring or autumn."""
    order = slice(None, None, -1 if clock[0] > clock[-1] else 1)
    steps, after = np.diff(clock[order]), pd.DatetimeIndex(clock[order][1:].view("M8[ns]"))
    if len(steps) < 2 or not 0 < (usual := np.median(steps)) <= _HOUR:
        return clock
    night = (after.day_of_week == 6) & (after.hour < 4) & after.month.isin([3, 4, 9, 10, 11])
    changes = np.cumsum([False, *(night & (steps == usual - _HOUR))])
    return clock + _HOUR * changes[order]
