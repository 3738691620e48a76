"""A second thread for one chain, used for each job that it makes faster.

Steps always do their work in the same two halves, so the draws do not depend on whether the halves
ran side by side or in turn. That leaves the choice free to follow the clock.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from contextvars import ContextVar
from queue import SimpleQueue
from threading import Thread
from typing import Any

import numpy as np

from covzoo.kernels.compiled import Floats
from covzoo.kernels.factor_sv import meeting

_TRIAL, _STRETCH = 24, 400  # Calls to time the other way by, and most calls between trials.
_GAIN = 0.95  # A second core is not worth a smaller gain than this.


class Pace:
    """Times one job, and tries it on the other number of threads now and then."""

    def __init__(self) -> None:
        self.shared = False
        self._times: list[float] = []
        self._length = _TRIAL
        self._to_beat: float | None = None  # Set during a trial.
        self._alone, self._stretch = np.inf, 2 * _TRIAL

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
            # The first trials fall in tuning, when a job's cost still changes.
            self._stretch = min(2 * self._stretch, _STRETCH)
            self._to_beat, self._length = None, self._stretch


class Helper:
    """The thread that takes the second half of each job.

    Waking a thread takes as long as most jobs do. So each side stays awake for a while before it
    waits on its queue, which an executor would not.
    """

    def __init__(self) -> None:
        self.paces: dict[object, Pace] = defaultdict(Pace)
        self._jobs: SimpleQueue[Callable[[int], Any] | None] = SimpleQueue()
        self._outcomes: SimpleQueue[tuple[Any, BaseException | None]] = SimpleQueue()
        self._board, self._turn = meeting.new_board(), 0.0
        self._thread: Thread | None = None

    def share[T](self, work: Callable[[int], T]) -> tuple[T, T]:
        """``work(0)`` here, beside ``work(1)`` in the thread."""
        if self._thread is None:
            self._thread = Thread(target=self._serve, daemon=True)
            self._thread.start()
        self._hand_over(work)
        try:
            first = work(0)
        finally:
            meeting.linger(self._board, 0, self._turn, self._turn)
            second, error = self._outcomes.get()
        if error is not None:
            raise error
        return first, second

    def close(self) -> None:
        if self._thread is not None:
            self._hand_over(None)
            self._thread.join()

    def _hand_over(self, work: Callable[[int], Any] | None) -> None:
        self._turn += 1
        self._jobs.put(work)
        meeting.post(self._board, 0, self._turn)

    def _serve(self) -> None:
        with np.errstate(all="ignore"):  # As in the step's own thread.
            for turn, work in enumerate(iter(self._jobs.get, None), start=1):
                try:
                    self._outcomes.put((work(1), None))
                except BaseException as error:
                    self._outcomes.put((None, error))
                meeting.linger(self._board, 1, float(turn), turn + 1.0)


_helper: ContextVar[Helper | None] = ContextVar("helper", default=None)


@contextmanager
def second_core(allowed: bool) -> Iterator[None]:
    """Offer a second thread to the steps that run inside."""
    with closing(Helper()) as helper:
        token = _helper.set(helper if allowed else None)
        try:
            yield
        finally:
            _helper.reset(token)


def each_half[T](work: Callable[[int], T]) -> tuple[T, T]:
    """``work(0)`` and ``work(1)``. They must share no generator, and write to no shared cell."""
    return _paced(work, work, lambda: (work(0), work(1)))


def by_halves[T](count: int, work: Callable[[slice, int], T]) -> tuple[T, T]:
    """``work(part, half)`` for the two parts of ``range(count)``."""

    def one(half: int) -> T:
        return work(slice(count // 2, count) if half else slice(0, count // 2), half)

    return _paced(work, one, lambda: (one(0), one(1)))


def together[T](work: Callable[[Floats, tuple[int, int]], T]) -> T:
    """Run a kernel that takes the ``board`` and ``mine`` of ``meeting``."""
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
    if (helper := _helper.get()) is None:
        return both()
    pace, began = helper.paces[job.__code__], time.perf_counter()
    results = helper.share(one) if pace.shared else both()
    pace.record(time.perf_counter() - began)
    return results
