"""Run chains of PyMC steps, in this process or in several.

``pm.sample`` sends every latent path to the parent at every draw, and on one core an interrupt
only skips to the next chain. Here each chain reduces its own draws, and Ctrl-C stops them all.
"""

import functools
import signal
import struct
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing, contextmanager
from dataclasses import dataclass
from multiprocessing.shared_memory import SharedMemory
from typing import Any

import cloudpickle
import numpy as np
from pymc.step_methods.compound import CompoundStep
from threadpoolctl import threadpool_limits

from covzoo.data.errors import CovzooError, warn
from covzoo.data.labels import counted
from covzoo.kernels.compiled import Array
from covzoo.models.inference.progress import progress_bars
from covzoo.models.inference.recorder import Latent, Recorder, store
from covzoo.models.inference.workers import process_pool
from covzoo.samplers.assemble import Sweep
from covzoo.samplers.graph import Point, Values

# Forking saves each worker its imports; elsewhere than on Linux it is unsafe.
START_METHOD = "fork" if sys.platform == "linux" else "spawn"


@dataclass
class Chain:
    """One chain's kept draws."""

    posterior: dict[str, Array]
    stats: dict[str, Array]
    latent: Latent
    length: int


@dataclass
class Job:
    """All that a chain needs besides its generator."""

    sweep: Sweep
    starts: list[Point]
    names: list[str]
    recorder: Recorder
    draws: int
    tune: int
    thin: int

    @property
    def sweeps(self) -> int:
        return self.tune + self.draws * self.thin

    def run(
        self, chain: int, seed: np.random.SeedSequence, proceed: Callable[[int], bool]
    ) -> Chain:
        """Run one chain, for as long as ``proceed(sweeps done)`` allows."""
        step = CompoundStep(self.sweep)
        fresh = step.sampling_state
        kept = Chain({}, {}, Latent(), 0)
        point = self.starts[chain]
        step.setup_chain(np.random.default_rng(seed), self.tune, self.draws * self.thin)
        step.reset_tuning()
        _keep_freed_memory()
        with threadpool_limits(1):
            for done in range(self.sweeps):
                if not proceed(done):
                    break
                if done == self.tune:
                    step.stop_tuning()
                point, stats = step.step(point)
                if done >= self.tune and (done + 1 - self.tune) % self.thin == 0:
                    self._keep(kept, self.sweep.graph.read(point), stats)
            else:
                proceed(self.sweeps)
        step.sampling_state = fresh
        return kept

    def _keep(self, kept: Chain, values: Values, stats: list[dict[str, Any]]) -> None:
        numbers = {
            name: value
            for group in stats
            for name, value in group.items()
            if isinstance(value, float | int | np.number | np.bool_) or np.shape(value) == ()
            if name != "warning"
        }
        store(kept.posterior, {name: values[name] for name in self.names}, kept.length, self.draws)
        store(kept.stats, numbers, kept.length, self.draws)
        self.recorder.record(kept.latent, kept.length, values)
        kept.length += 1


def _keep_freed_memory() -> None:
    """Stop glibc from handing every sweep's arrays back to the system, to fault them in again.

    It keeps blocks up to the size of the largest that it has seen freed, below 32 MB.
    """
    np.empty(31 << 20, dtype=np.uint8)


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
            self._memory.close()
            self._memory.unlink()


def run_chains(
    job: Job, seeds: Sequence[np.random.SeedSequence], cores: int, progressbar: bool
) -> list[Chain]:
    """Run a chain for each seed, on at most ``cores``. After Ctrl-C the chains come back short."""
    cores = min(cores, len(seeds))
    board = _Board(len(seeds), shared=cores > 1)
    bars = progress_bars(progressbar)
    tasks = [bars.add_task(f"chain {chain}", total=job.sweeps) for chain in range(len(seeds))]
    last_shown = 0.0

    def show(force: bool = False) -> None:
        nonlocal last_shown
        if progressbar and (force or time.monotonic() - last_shown > 0.2):
            last_shown = time.monotonic()
            for chain, task in enumerate(tasks):
                done = board.sweeps(chain)
                stage = "tuning" if done < job.tune else "drawing"
                bars.update(task, completed=done, description=f"chain {chain}, {stage}")
            bars.refresh()

    with closing(board), bars, _stop_on_interrupt(board):
        show()
        if cores == 1:
            chains = [_run(job, board, chain, seed, show) for chain, seed in enumerate(seeds)]
        else:
            chains = _run_in_workers(job, board, seeds, cores, show)
        show(force=True)
    return chains


def _run_in_workers(
    job: Job,
    board: _Board,
    seeds: Sequence[np.random.SeedSequence],
    cores: int,
    show: Callable[[], None],
) -> list[Chain]:
    # One sweep here compiles the kernels once, not once in each worker.
    job.run(0, np.random.SeedSequence(0), lambda done: done < 1)
    fork = START_METHOD == "fork"
    # A forked worker inherits the job. A spawned one gets it with its task: there it is slow to
    # load and may fail to, and the worker must first be deaf to Ctrl-C and able to report errors.
    prepare = functools.partial(_inherited.extend, (job, board)) if fork else None
    pickled = None if fork else cloudpickle.dumps((job, board))
    with process_pool(cores, fork=fork, prepare=prepare) as pool:
        try:
            futures = [pool.submit(_work, pickled, *each) for each in enumerate(seeds)]
            while wait(futures, timeout=0.2).not_done:
                show()
                if any(f.done() and f.exception() for f in futures):
                    break
        finally:
            interrupted = board.stopped()
            board.stop()
        return _finished(futures, interrupted)


def _finished(futures: Sequence[Future], interrupted: bool) -> list[Chain]:
    """The workers' chains. If one was killed, those that had ended by then."""
    ended = [f for f in futures if not isinstance(f.exception(), BrokenProcessPool)]
    chains = [cloudpickle.loads(future.result()) for future in ended]
    if len(chains) < len(futures):
        cause = (
            "A chain's process was killed, as the system does when memory runs out. Lower cores= "
            "or draws=, or close other programs."
        )
        if not chains:  # Ctrl-C kills a worker that is still starting.
            raise KeyboardInterrupt if interrupted else CovzooError(cause)
        warn(f"{cause} The fit holds the {counted(len(chains), 'chain')} that had ended.")
    return chains


def _run(
    job: Job,
    board: _Board,
    chain: int,
    seed: np.random.SeedSequence,
    show: Callable[[], None] | None = None,
) -> Chain:
    def proceed(done: int) -> bool:
        board.report(chain, done)
        if show is not None:
            show()
        return not board.stopped()

    return job.run(chain, seed, proceed)


_inherited: list[Any] = []


def _work(pickled: bytes | None, chain: int, seed: np.random.SeedSequence) -> bytes:
    job, board = _inherited[-2:] if pickled is None else cloudpickle.loads(pickled)
    return cloudpickle.dumps(_run(job, board, chain, seed))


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
