"""A second thread for one chain, used for each job that it makes faster.

Steps always do their work in the same two halves, so the draws do not depend on whether the halves
ran side by side or in turn. That leaves the choice free to follow the clock.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from covzoo.kernels import meeting
from covzoo.kernels.compiled import Floats

_TRIAL, _STRETCH = 8, 300  # Calls to time the other way by, and calls between such trials.
_GAIN = 0.9  # A second core is not worth a smaller gain than this.


class Pace:
    """Times one job, and tries it on the other number of threads now and then."""

    def __init__(self) -> None:
        self.shared = False
        self._times: list[float] = []
        self._length = _TRIAL
        self._to_beat: float | None = None  # Set during a trial.
        self._alone = np.inf

    def record(self, seconds: float) -> None:
        """Count one call, and set ``shared`` for the next."""
        self._times.append(seconds)
        recent = self._times[-_TRIAL:]
        # Threads that wait for each other on a busy machine can be very slow: do not persist.
        stalled = self.shared and len(recent) > 1 and min(recent[-2:]) > 3 * self._alone
        if len(self._times) < self._length and not stalled:
            return
        cost, self._times = (sum(recent) - max(recent)) / (len(recent) - 1), []
        if self.shared:
            cost = np.inf if stalled else cost / _GAIN
        else:
            self._alone = cost
        if self._to_beat is None:
            self.shared, self._to_beat, self._length = not self.shared, cost, _TRIAL
        else:
            self.shared ^= cost > self._to_beat
            self._to_beat, self._length = None, _STRETCH


_spare: ContextVar[tuple[ThreadPoolExecutor, dict[object, Pace]] | None] = ContextVar(
    "spare", default=None
)


@contextmanager
def second_core(allowed: bool) -> Iterator[None]:
    """Offer a second thread to the steps that run inside."""
    with ThreadPoolExecutor(1) as helper:  # Its thread starts only when it is first used.
        token = _spare.set((helper, defaultdict(Pace)) if allowed else None)
        try:
            yield
        finally:
            _spare.reset(token)


def each_half[T](work: Callable[[int], T]) -> tuple[T, T]:
    """``work(0)`` and ``work(1)``. They must share no generator, and write to no shared cell."""
    return _paced(work, work, lambda: (work(0), work(1)))


def by_halves[T](count: int, work: Callable[[slice, int], T]) -> tuple[T, T]:
    """``work(part, half)`` for the two parts of ``range(count)``."""

    def one(half: int) -> T:
        return work(slice(count // 2, count) if half else slice(0, count // 2), half)

    return _paced(work, one, lambda: (one(0), one(1)))


def together[T](work: Callable[[Floats, tuple[int, int]], T]) -> T:
    """Run a kernel that takes the ``board`` and ``mine`` of :mod:`covzoo.kernels.meeting`."""
    board = meeting.new_board()

    def one(half: int) -> T:
        try:
            return work(board, (half, half + 1))
        finally:
            meeting.leave(board, half)

    return _paced(work, one, lambda: (work(board, (0, 2)),) * 2)[0]


def generators(rng: np.random.Generator) -> tuple[np.random.Generator, np.random.Generator]:
    """One for each half, both decided by ``rng``."""
    return rng, np.random.Generator(np.random.SFC64(rng.bit_generator.random_raw()))


def _paced[T](
    job: Callable, one: Callable[[int], T], both: Callable[[], tuple[T, T]]
) -> tuple[T, T]:
    """Call ``one`` in each thread or ``both`` in this one, as has been faster for this job."""
    if (spare := _spare.get()) is None:
        return both()
    helper, paces = spare
    pace, began = paces[job.__code__], time.perf_counter()
    if pace.shared:
        other = helper.submit(np.errstate(all="ignore")(one), 1)  # As in the step's own thread.
        try:
            results = one(0), other.result()
        finally:
            wait([other])
    else:
        results = both()
    pace.record(time.perf_counter() - began)
    return results
