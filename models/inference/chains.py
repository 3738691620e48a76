"""Run chains of PyMC steps, in this process or in several.

``pm.sample`` sends every latent path to the parent at every draw, and on one core an interrupt
only skips to the next chain. Here each chain reduces its own draws, and Ctrl-C stops them all.
"""

import multiprocessing
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, MutableSequence, Sequence
from concurrent.futures import Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from dataclasses import dataclass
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


def run_chains(
    job: Job, seeds: Sequence[np.random.SeedSequence], cores: int, progressbar: bool
) -> list[Chain]:
    """Run a chain for each seed, on at most ``cores``. After Ctrl-C the chains come back short."""
    cores = min(cores, len(seeds))
    context = multiprocessing.get_context(START_METHOD)
    # One counter for each chain, then the flag that stops them all.
    board: Any = context.RawArray("q", len(seeds) + 1)
    bars = progress_bars(progressbar)
    tasks = [bars.add_task(f"chain {chain}", total=job.sweeps) for chain in range(len(seeds))]
    last_shown = 0.0

    def show(force: bool = False) -> None:
        nonlocal last_shown
        if progressbar and (force or time.monotonic() - last_shown > 0.2):
            last_shown = time.monotonic()
            for chain, task in enumerate(tasks):
                stage = "tuning" if board[chain] < job.tune else "drawing"
                bars.update(task, completed=board[chain], description=f"chain {chain}, {stage}")
            bars.refresh()

    with bars, _stop_on_interrupt(board):
        show()
        if cores == 1:
            chains = [_run(job, board, chain, seed, show) for chain, seed in enumerate(seeds)]
        else:
            # One sweep here compiles the kernels once, not once in each worker.
            job.run(0, np.random.SeedSequence(0), lambda done: done < 1)
            payload = job if START_METHOD == "fork" else cloudpickle.dumps(job)
            with ProcessPoolExecutor(cores, context, _adopt, (payload, board)) as pool:
                futures = [pool.submit(_work, chain, seed) for chain, seed in enumerate(seeds)]
                try:
                    while wait(futures, timeout=0.2).not_done:
                        show()
                        if any(f.done() and f.exception() for f in futures):
                            break
                finally:
                    board[-1] = 1
                chains = _finished(futures)
        show(force=True)
    return chains


def _finished(futures: Sequence[Future]) -> list[Chain]:
    """The workers' chains. If one was killed, those that had ended by then."""
    ended = [f for f in futures if not isinstance(f.exception(), BrokenProcessPool)]
    chains = [cloudpickle.loads(future.result()) for future in ended]
    if len(chains) < len(futures):
        cause = (
            "A chain's process was killed, as the system does when memory runs out. Lower cores= "
            "or draws=, or close other programs."
        )
        if not chains:
            raise CovzooError(cause)
        warn(f"{cause} The fit holds the {counted(len(chains), 'chain')} that had ended.")
    return chains


def _run(
    job: Job,
    board: MutableSequence[int],
    chain: int,
    seed: np.random.SeedSequence,
    show: Callable[[], None] | None = None,
) -> Chain:
    def proceed(done: int) -> bool:
        board[chain] = done
        if show is not None:
            show()
        return not board[-1]

    return job.run(chain, seed, proceed)


_adopted: list[Any] = []


def _adopt(payload: Job | bytes, board: MutableSequence[int]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _adopted[:] = cloudpickle.loads(payload) if isinstance(payload, bytes) else payload, board


def _work(chain: int, seed: np.random.SeedSequence) -> bytes:
    job, board = _adopted
    parent = multiprocessing.parent_process()

    def stop_if_orphaned() -> None:
        if parent is not None and board[chain] % 100 == 0 and not parent.is_alive():
            raise SystemExit

    return cloudpickle.dumps(_run(job, board, chain, seed, stop_if_orphaned))


@contextmanager
def _stop_on_interrupt(board: MutableSequence[int]) -> Iterator[None]:
    """The first Ctrl-C ends the chains after their current sweep; a second one raises."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def stop(*_: Any) -> None:
        if board[-1]:
            raise KeyboardInterrupt
        board[-1] = 1

    previous = signal.signal(signal.SIGINT, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
