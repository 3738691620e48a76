"""Run chains of PyMC steps: in this process, in several, or on the user's executor.

``pm.sample`` sends every latent path to the parent at every draw, and on one core an interrupt
only skips to the next chain. Here each chain reduces its own draws, and Ctrl-C stops them all.
"""

import functools
import math
import os
import signal
import struct
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, closing, contextmanager
from multiprocessing.shared_memory import SharedMemory
from typing import Any, Self

import cloudpickle

from covzoo.models.inference.job import Chain, Job
from covzoo.models.inference.progress import Meter
from covzoo.models.inference.workers import end_with, process_pool

# Forking saves each worker its imports; elsewhere than on Linux it is unsafe.
START_METHOD = "fork" if sys.platform == "linux" else "spawn"
# A chain that must report back does so after a tenth of the time so far, within these seconds.
_SHORTEST_SLICE, _LONGEST_SLICE = 2.0, 60.0

Keep = Callable[[int, Chain], None]


class _Board:
    """What the processes share: a flag that stops all chains, then each chain's count of sweeps."""

    def __init__(self, chains: int, shared: bool) -> None:
        size = 8 * (chains + 1)
        self._memory = SharedMemory(create=True, size=size) if shared else None
        self._own = bytearray(size)

    @property
    def _bytes(self) -> Any:
        return self._own if self._memory is None else self._memory.buf

    def stop(self) -> None:
        self._bytes[0] = 1

    def stopped(self) -> bool:
        return bool(self._bytes[0])

    def report(self, chain: int, sweeps: int) -> None:
        struct.pack_into("q", self._bytes, 8 * (chain + 1), sweeps)

    def sweeps(self, chain: int) -> int:
        return struct.unpack_from("q", self._bytes, 8 * (chain + 1))[0]

    def close(self) -> None:
        if self._memory is not None:
            memory, self._memory = self._memory, None
            memory.close()
            memory.unlink()


class Runner:
    """Advances chains, round after round, with the same workers.

    Attributes
    ----------
    killed : bool
        Whether a worker died. Like Ctrl-C, that brings the chains back short.
    """

    def __init__(
        self, job: Job, chains: int, cores: int, executor: Executor | None, meter: Meter
    ) -> None:
        self.job, self.meter, self.killed = job, meter, False
        self._cores = 1 if executor else min(cores, chains)
        self._pool, self._remote = executor, executor is not None
        self._board = _Board(chains, shared=self._cores > 1)
        self._began, self._cleanup = time.monotonic(), ExitStack()

    def __enter__(self) -> Self:
        self._cleanup.enter_context(closing(self._board))
        self._cleanup.enter_context(_stop_on_interrupt(self._board))
        return self

    def __exit__(self, *_: object) -> None:
        self._board.stop()
        self.meter.pause()  # It reads the board.
        self._cleanup.close()

    @property
    def interrupted(self) -> bool:
        return self._board.stopped()

    def advance(self, chains: list[Chain], keep: Keep | None = None) -> list[Chain]:
        """The chains at the end of their round. ``keep`` is shown each of them now and then."""
        chains, board = list(chains), self._board
        for number, chain in enumerate(chains):
            board.report(number, chain.position.sweeps)
        ends = [chain.position.sweeps + self.job.sweeps_left(chain) for chain in chains]
        self.meter.follow(board.sweeps, ends, self.job.tune)
        if self._cores > 1 or self._remote:
            self._in_workers(chains, keep)
            return chains
        for number, chain in enumerate(chains):
            while not (chain.finished or self.interrupted):
                _run(self.job, board, number, chain, self._slice(keep))
                if keep is not None:
                    keep(number, chain)
        return chains

    def _slice(self, keep: Keep | None) -> float:
        if keep is None and not self._remote:
            return math.inf
        return min(max((time.monotonic() - self._began) / 10, _SHORTEST_SLICE), _LONGEST_SLICE)

    def _in_workers(self, chains: list[Chain], keep: Keep | None) -> None:
        running: dict[Future, int] = {}
        ready = [number for number, chain in enumerate(chains) if not chain.finished]
        try:
            # An executor's workers cannot see the flag, so their present slices are given up.
            while (ready or running) and not (self._remote and self.interrupted):
                if ready and not (self.interrupted or self.killed):
                    running |= {self._submit(n, chains[n], self._slice(keep)): n for n in ready}
                ready = []
                for future in wait(running, 0.2, FIRST_COMPLETED).done:
                    number = running.pop(future)
                    if isinstance(future.exception(), BrokenProcessPool):
                        self.killed = True
                    elif future.exception() is None or not self.interrupted:
                        chain = chains[number] = cloudpickle.loads(future.result())
                        self._board.report(number, chain.position.sweeps)
                        ready += [] if chain.finished else [number]
                        if keep is not None:
                            keep(number, chain)
        finally:
            for future in running:
                future.cancel()

    def _submit(self, number: int, chain: Chain, seconds: float) -> Future:
        try:
            if self._pool is None:
                self._start_pool(chain)
            assert self._pool is not None
            task = self._pickled, os.getpid(), number, cloudpickle.dumps(chain), seconds
            return self._pool.submit(_work, *task)
        except BrokenProcessPool as error:
            refused: Future = Future()
            refused.set_exception(error)
            return refused

    @functools.cached_property
    def _pickled(self) -> bytes | None:
        # A forked worker inherits the job. Any other gets it with its task: it is slow to load and
        # may fail to, and the worker must first be deaf to Ctrl-C and able to report errors.
        inherits = START_METHOD == "fork" and not self._remote
        return None if inherits else cloudpickle.dumps((self.job, self._board))

    def _start_pool(self, chain: Chain) -> None:
        # One sweep here compiles the kernels once, not once in each worker.
        self.job.run(Chain(chain.position, 1, 1, 1), lambda n: n == chain.position.sweeps)
        fork = START_METHOD == "fork"
        prepare = functools.partial(_inherited.extend, (self.job, self._board)) if fork else None
        self._pool = process_pool(self._cores, fork=fork, prepare=prepare)
        self._cleanup.enter_context(self._pool)
        self.meter.pause()  # A fork must not catch another thread holding a lock.
        self._pool.submit(int)
        self.meter.resume()


def _run(job: Job, board: _Board, number: int, chain: Chain, seconds: float) -> Chain:
    first, end = chain.position.sweeps, time.monotonic() + seconds

    def proceed(sweeps: int) -> bool:
        board.report(number, sweeps)
        return not board.stopped() and (sweeps == first or time.monotonic() < end)

    return job.run(chain, proceed)


_inherited: list[Any] = []
_loaded = functools.lru_cache(1)(cloudpickle.loads)
# The threads of a Dask worker would share the job's steps.
_ONE_AT_A_TIME = threading.Lock()


def _work(pickled: bytes | None, caller: int, number: int, chain: bytes, seconds: float) -> bytes:
    end_with(caller)  # The workers of a ProcessPoolExecutor would outlive it.
    with _ONE_AT_A_TIME:
        job, board = _inherited[-2:] if pickled is None else _loaded(pickled)
        return cloudpickle.dumps(_run(job, board, number, cloudpickle.loads(chain), seconds))


@contextmanager
def _stop_on_interrupt(board: _Board) -> Iterator[None]:
    """The first Ctrl-C ends the chains after their current sweep; a second one raises."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def stop(*_: Any) -> None:
        if board.stopped():
            raise KeyboardInterrupt
        board.stop()

    previous = signal.signal(signal.SIGINT, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
