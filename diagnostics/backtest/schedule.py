"""Run the refits: from the checkpoint, here, or on an executor."""

import os
from collections import deque
from collections.abc import Mapping
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import cloudpickle
import numpy as np

from covzoo.data.errors import warn
from covzoo.diagnostics.backtest import checkpoint
from covzoo.diagnostics.backtest.refit import Refit, failure, run, run_pickled, warm_part
from covzoo.kernels.compiled import Array
from covzoo.models.inference.progress import progress_bars
from covzoo.models.inference.workers import SeparateProcesses, usable_cores

Key = tuple[str, int]
"""A model's name, and the number of its refit."""


def run_all(
    refits: Mapping[Key, Refit],
    warm_start: bool,
    executor: Executor | None,
    store: checkpoint.Checkpoint,
    progressbar: bool,
) -> dict[Key, dict[str, Array]]:
    """Every refit's outcome.

    Warm starts come from each model's refit 0, and not from the refit before, so that all the
    later ones can run at once.

    A refit returns its own errors, so an error from the executor is most likely a worker's death,
    which fails the worker's other tasks too. Each such refit is tried once more, alone.
    """
    waiting = [
        (name, number)
        for (name, number), refit in refits.items()
        if number > 0 and warm_start and refit.options.get("method", "mcmc") == "mcmc"
    ]
    ready = deque((key, refit) for key, refit in refits.items() if key not in waiting)
    outcomes: dict[Key, dict[str, Array]] = {}
    running: dict[Future, tuple[Key, Refit, Executor]] = {}
    lost: deque[tuple[Key, Refit]] = deque()
    retried: set[Key] = set()
    progress = progress_bars(progressbar)
    task = progress.add_task("Refits", total=len(refits))

    def finish(key: Key, outcome: dict[str, Array], path: Path | None) -> None:
        checkpoint.write(path, outcome)
        outcomes[key] = outcome
        progress.update(task, advance=1, refresh=True)
        for later in waiting:
            if key == (later[0], 0):
                ready.append((later, replace(refits[later], warm=warm_part(outcome))))

    def begin(key: Key, refit: Refit) -> None:
        path = store.path(refit)
        if (kept := checkpoint.read(path)) is not None:
            finish(key, kept | {"resumed": np.asarray(True)}, None)
        elif executor is None:
            finish(key, run(refit), path)
        else:
            running[_submit(executor, refit)] = key, refit, executor

    def collect(future: Future) -> None:
        nonlocal executor
        key, refit, pool = running.pop(future)
        try:
            outcome = future.result()
        except BrokenProcessPool:
            if pool is executor:
                executor = cleanup.enter_context(_replacement(pool))
            ready.append((key, refit))
        except Exception as error:
            if key in retried:
                finish(key, failure(error), None)
            else:
                retried.add(key)
                lost.append((key, refit))
        else:
            finish(key, outcome, store.path(refit))

    with progress, ExitStack() as cleanup:
        try:
            while ready or running or lost:
                if not ready and not running:
                    ready.append(lost.popleft())
                while ready:
                    begin(*ready.popleft())
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    collect(future)
        finally:
            for future in running:
                future.cancel()
    return {key: outcomes[key] for key in refits}


def _submit(executor: Executor, refit: Refit) -> Future:
    # The executor's workers fill the cores.
    alone = replace(refit, options={"cores": 1} | refit.options)
    try:
        return executor.submit(run_pickled, cloudpickle.dumps(alone), os.getpid())
    except Exception as error:
        refused: Future = Future()
        refused.set_exception(error)
        return refused


def _replacement(broken: Executor) -> SeparateProcesses:
    warn(
        "A worker died, and that breaks a process pool for good. The unfinished refits run in new "
        "processes. Make a new executor before you use it again."
    )
    return SeparateProcesses(usable_cores(getattr(broken, "_max_workers", None)))
