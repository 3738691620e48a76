"""A second thread for one chain, used for as long as it makes the sweeps faster.

Steps always do their work in the same two halves, so the draws do not depend on whether the halves
ran side by side or in turn. That leaves the choice free to follow the clock.
"""

import statistics
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from covzoo.kernels import meeting
from covzoo.kernels.compiled import Floats

_TRIAL, _STRETCH = 5, 300  # Sweeps to time the other way by, and sweeps between such trials.
_GAIN = 0.9  # A second core is not worth a smaller gain than this.

_helper: ContextVar[ThreadPoolExecutor | None] = ContextVar("helper", default=None)


def each_half[T](work: Callable[[int], T]) -> tuple[T, T]:
    """``work(0)`` and ``work(1)``. They must share no generator, and write to no shared cell."""
    helper = _helper.get()
    if helper is None:
        return work(0), work(1)
    other = helper.submit(_quietly, work, 1)
    try:
        return work(0), other.result()
    finally:
        wait([other])


def by_halves[T](count: int, work: Callable[[slice, int], T]) -> tuple[T, T]:
    """``work(part, half)`` for the two parts of ``range(count)``."""
    parts = slice(0, count // 2), slice(count // 2, count)
    return each_half(lambda half: work(parts[half], half))


def together[T](work: Callable[[Floats, tuple[int, int]], T]) -> T:
    """Run a kernel that takes the ``board`` and ``mine`` of :mod:`covzoo.kernels.meeting`."""
    board = meeting.new_board()
    if _helper.get() is None:
        return work(board, (0, 2))

    def one(half: int) -> T:
        try:
            return work(board, (half, half + 1))
        finally:
            meeting.leave(board, half)

    return each_half(one)[0]


def generators(rng: np.random.Generator) -> tuple[np.random.Generator, np.random.Generator]:
    """One for each half, both decided by ``rng``."""
    return rng, np.random.Generator(np.random.SFC64(rng.bit_generator.random_raw()))


def _quietly[T](work: Callable[[int], T], half: int) -> T:
    with np.errstate(all="ignore"):  # As in the step's own thread.
        return work(half)


class Pace:
    """Times the sweeps, and tries the other number of threads now and then."""

    def __init__(self) -> None:
        self.shared = False
        self._times: list[float] = []
        self._length = _TRIAL
        self._to_beat: float | None = None  # Set during a trial.
        self._alone = np.inf

    def record(self, seconds: float) -> None:
        """Count one sweep, and set ``shared`` for the next."""
        self._times.append(seconds)
        recent = self._times[-_TRIAL:]
        # Threads that wait for each other on a busy machine can be very slow: do not persist.
        stalled = self.shared and len(recent) > 1 and min(recent[-2:]) > 2 * self._alone
        if len(self._times) < self._length and not stalled:
            return
        cost, self._times = statistics.median(recent), []
        if self.shared:
            cost /= _GAIN
        else:
            self._alone = cost
        if self._to_beat is None:
            self.shared, self._to_beat, self._length = not self.shared, cost, _TRIAL
        else:
            self.shared ^= cost > self._to_beat
            self._to_beat, self._length = None, _STRETCH


@contextmanager
def second_core(allowed: bool) -> Iterator[Callable[[], None]]:
    """Offer the steps a second thread. Call what it yields after each sweep."""
    if not allowed:
        yield lambda: None
        return
    pace, began = Pace(), time.perf_counter()
    with ThreadPoolExecutor(1) as helper:

        def lap() -> None:
            nonlocal began
            began, seconds = (now := time.perf_counter()), now - began
            pace.record(seconds)
            _helper.set(helper if pace.shared else None)

        try:
            yield lap
        finally:
            _helper.set(None)
