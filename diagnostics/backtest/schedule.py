"""Run the refits: from the checkpoint, here, or on an executor."""

from collections import deque
from collections.abc import Mapping
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from dataclasses import replace
from pathlib import Path
from typing import Protocol, runtime_checkable

import cloudpickle
import numpy as np

from covzoo.data.errors import CovzooError
from covzoo.diagnostics.backtest import checkpoint
from covzoo.diagnostics.backtest.refit import Refit, failure, run, run_pickled, warm_part
from covzoo.kernels.compiled import Array
from covzoo.models.inference.progress import progress_bars

Key = tuple[str, int]
"""A model's name, and the number of its refit."""


@runtime_checkable
class DaskClient(Protocol):
    def get_executor(self, *, pure: bool) -> Executor: ...


def as_executor(executor: Executor | DaskClient | None) -> Executor | None:
    """A Dask client as a ``concurrent.futures`` executor; any other as it is."""
    if isinstance(executor, DaskClient):
        return executor.get_executor(pure=False)
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise CovzooError(
            "executor must be a concurrent.futures executor, such as ProcessPoolExecutor(2), or a "
            f"Dask client; not {executor!r}."
        )
    return executor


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
    """
    waiting = [
        (name, number)
        for (name, number), refit in refits.items()
        if number > 0 and warm_start and refit.options.get("method", "mcmc") == "mcmc"
    ]
    ready = deque((key, refit) for key, refit in refits.items() if key not in waiting)
    outcomes: dict[Key, dict[str, Array]] = {}
    running: dict[Future, tuple[Key, Path | None]] = {}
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
            # The executor's workers fill the cores, and Dask's may start no processes.
            alone = replace(refit, options={"cores": 1} | refit.options)
            try:
                running[executor.submit(run_pickled, cloudpickle.dumps(alone))] = key, path
            except Exception as error:
                finish(key, failure(error), None)

    try:
        with progress:
            while ready or running:
                while ready:
                    begin(*ready.popleft())
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    key, path = running.pop(future)
                    try:
                        outcome = future.result()
                    except Exception as error:  # Such as a worker that died.
                        outcome = failure(error)
                    finish(key, outcome, path)
    finally:
        for future in running:
            future.cancel()
    return {key: outcomes[key] for key in refits}
