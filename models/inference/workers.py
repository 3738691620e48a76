"""Worker processes: how many there may be, how they start, and that they end with their parent.

They start by loky, which unlike ``multiprocessing``'s spawn does not run the user's script again,
so the script needs no ``if __name__ == "__main__":``.
"""

import functools
import math
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import (
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from typing import Any, Protocol, runtime_checkable

import loky
import psutil

from covzoo.data.errors import CovzooError
from covzoo.models.inference.memory import control_groups


def usable_cores(asked: int | None) -> int:
    """How many processes to run: as asked, or else one for each core that this one may use."""
    # A worker of Dask, Celery or multiprocessing.Pool may have no children.
    if multiprocessing.current_process().daemon:
        return 1
    return asked or min([loky.cpu_count(), *_quotas()])


def _quotas() -> Iterator[int]:
    """The cores' worth of time that each control group allows. loky reads only the topmost."""
    for version, folder in control_groups("cpu"):
        names = ["cpu.max"] if version == 2 else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        # A group may be hidden from inside, or have "max" or -1 for no limit.
        with suppress(OSError, ValueError):
            quota, period = (int(x) for name in names for x in (folder / name).read_text().split())
            if quota > 0:
                yield math.ceil(quota / period)


def process_pool(
    count: int, *, fork: bool = False, prepare: Callable[[], None] | None = None
) -> Executor:
    """Workers that leave Ctrl-C to this process, and end with it. Each first calls ``prepare``."""
    begin = functools.partial(_begin, os.getpid(), prepare)
    if fork:
        return ProcessPoolExecutor(count, multiprocessing.get_context("fork"), begin)
    return loky.ProcessPoolExecutor(
        count, context=loky.backend.get_context("loky"), initializer=begin
    )


def _begin(parent: int, prepare: Callable[[], None] | None) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    end_with(parent)
    if prepare is not None:
        prepare()


@functools.cache
def end_with(parent: int) -> None:
    """If this process is a worker of ``parent``, end it within a second of that one's death."""

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        os._exit(1)

    if (starter := multiprocessing.parent_process()) and starter.pid == parent:
        threading.Thread(target=watch, daemon=True).start()


class SeparateProcesses(ThreadPoolExecutor):
    """A process pool in which a worker's death fails only the task that it held.

    Each worker is a pool of one, with a thread here that waits for it. Leaving the ``with`` block
    kills the workers, so Ctrl-C does not wait for their tasks.
    """

    def __init__(self, count: int) -> None:
        super().__init__(count)
        self._pools: dict[int, loky.ProcessPoolExecutor] = {}
        self._lock, self._closed = threading.Lock(), False

    def submit[T](self, fn: Callable[..., T], /, *args: object, **kwargs: object) -> Future[T]:
        return super().submit(self._hand_over, functools.partial(fn, *args, **kwargs))

    def _hand_over[T](self, task: Callable[[], T]) -> T:
        thread = threading.get_ident()
        try:
            with self._lock:
                if self._closed:
                    raise CancelledError
                if thread not in self._pools:
                    self._pools[thread] = process_pool(1)
                future = self._pools[thread].submit(task)
            return future.result()
        except BrokenProcessPool as error:
            with self._lock:
                self._pools.pop(thread).shutdown()
            raise CovzooError(
                "Its process died: the system killed it for want of memory, or the model crashed. "
                "Lower draws= or paths=, or fit the model alone to see the cause."
            ) from error

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._closed = True
            for pool in self._pools.values():
                pool.shutdown(kill_workers=True)
        self.shutdown(cancel_futures=True)


@runtime_checkable
class DaskClient(Protocol):
    """What is used of ``distributed.Client``, and what tells it from an executor."""

    def submit(self, func: Callable[..., object], /, *args: object, pure: bool) -> Any: ...

    def get_executor(self) -> Executor: ...


class _DaskExecutor(Executor):
    """Dask's own waits for ever if a result is lost with its worker and then fails to recompute."""

    def __init__(self, client: DaskClient) -> None:
        self._client = client

    def submit(self, fn: Callable[..., object], /, *args: object, **kwargs: object) -> Future:
        remote = self._client.submit(fn, *args, pure=False, **kwargs)
        future: Future = Future()

        def fetch(_: object) -> None:
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(remote.result())
                except BaseException as error:
                    future.set_exception(error)

        future.add_done_callback(lambda _: remote.cancel() if future.cancelled() else None)
        remote.add_done_callback(fetch)
        return future


def as_executor(executor: Executor | DaskClient | None) -> Executor | None:
    """A Dask client as a ``concurrent.futures`` executor; any other as it is."""
    if isinstance(executor, DaskClient):
        return _DaskExecutor(executor)
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise CovzooError(
            "executor must be a concurrent.futures executor, such as ProcessPoolExecutor(2), or a "
            f"Dask client; not {executor!r}."
        )
    return executor
