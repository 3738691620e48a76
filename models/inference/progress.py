"""Progress bars, for a terminal or a notebook."""

import threading
import time
from collections.abc import Callable, Sequence
from html import escape
from typing import Any, Self

from numba.core import event
from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    ProgressColumn,
    Task,
    TextColumn,
    TimeElapsedColumn,
)


class Meter(event.Listener):
    """One bar for a whole fit. A thread redraws it, so it moves while the fit compiles or waits."""

    def __init__(self, shown: bool) -> None:
        self._shown, self._compiling, self._paused = shown, 0, threading.Event()
        text = TextColumn("{task.description}"), TextColumn("{task.fields[note]}")
        self._bars = progress_bars(shown, (text[0], BarColumn(20), TimeElapsedColumn(), text[1]))
        self._task = self._bars.add_task("Preparing", total=None, note="")
        self._thread: threading.Thread | None = None
        self._round: tuple[Callable[[int], int], Sequence[int], int] | None = None
        self._first: tuple[float, int] | None = None
        self._found, self._spare = "", 0

    def __enter__(self) -> Self:
        event.register("numba:compile", self)
        self._bars.start()
        self.resume()
        return self

    def __exit__(self, *_: object) -> None:
        self.pause()
        self._bars.stop()
        event.unregister("numba:compile", self)

    def on_start(self, _: event.Event) -> None:
        self._compiling += 1

    def on_end(self, _: event.Event) -> None:
        self._compiling -= 1

    def expect(self, found: str, spare: int) -> None:
        """What the last check of convergence found, and the sweeps that may follow this round."""
        self._found, self._spare = found, spare

    def follow(self, sweeps: Callable[[int], int], ends: Sequence[int], tune: int) -> None:
        """Show a round, in which each chain's count of ``sweeps`` rises to its end."""
        if self._first is None:
            self._start = sum(map(sweeps, range(len(ends))))
        self._round = sweeps, ends, tune

    def finish(self, outcome: str) -> None:
        """Leave the outcome on the screen."""
        self.pause()
        self._draw()
        self._bars.update(self._task, description=outcome, note="", refresh=True)

    def pause(self) -> None:
        """End the thread."""
        self._paused.set()
        if self._thread is not None:
            self._thread.join()

    def resume(self) -> None:
        def redraw() -> None:
            while not self._paused.wait(0.25):
                self._draw()

        if self._shown:
            self._paused.clear()
            self._thread = threading.Thread(target=redraw, daemon=True)
            self._thread.start()

    def _draw(self) -> None:
        stage, shown = "Preparing", dict[str, Any](note="")
        if self._round is not None:
            sweeps, ends, tune = self._round
            counts = [sweeps(chain) for chain in range(len(ends))]
            if sum(counts) > self._start:
                busy = [n for n, end in zip(counts, ends, strict=True) if 0 < n < end]
                stage = "Tuning" if any(n < tune for n in busy) else "Drawing"
                note = self._time_left(sum(counts), sum(ends))
                shown = {"completed": sum(counts), "total": sum(ends), "note": note}
        if self._compiling:
            stage = "Compiling"
            shown["note"] = shown["note"] or "on first use only; a minute or so"
        # Rich stops a task's clock when it is complete, but another round may follow.
        self._bars.tasks[0].finished_time = None
        self._bars.update(self._task, description=stage, refresh=True, **shown)

    def _time_left(self, done: int, total: int) -> str:
        now = time.monotonic()
        began, before = self._first = self._first or (now, done)
        if done <= before:
            return ""
        pace = (now - began) / (done - before)
        left = _clock(pace * (total - done))
        if not self._spare:
            return f"{left} left"
        longest = _clock(pace * (total - done + self._spare))
        return f"{left} to {longest} left" + (f"; {self._found}" if self._found else "")


def progress_bars(shown: bool, columns: Sequence[ProgressColumn] = ()) -> Progress:
    """Bars on standard error, or in the notebook's cell. They move only on ``refresh()``."""
    console = Console(stderr=True)
    kind = _NotebookBars if shown and console.is_jupyter else Progress
    columns = columns or (
        *Progress.get_default_columns(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
    )
    return kind(*columns, console=console, disable=not shown, auto_refresh=False)


class _NotebookBars(Progress):
    """One output that is redrawn in place, and emptied at the end. Rich's own needs ipywidgets."""

    _output: Any = None

    def start(self) -> None:
        from IPython.display import display

        self._output = display(self._bundle(), raw=True, display_id=True)

    def refresh(self) -> None:
        if self._output is not None:
            self._output.update(self._bundle(), raw=True)

    def stop(self) -> None:
        if self._output is not None:
            self._output.update({"text/plain": ""}, raw=True)
            self._output = None

    def _bundle(self) -> dict[str, str]:
        rows = "".join(
            f'<span>{escape(task.description)}</span><progress style="width:100%" '
            f'value="{task.completed}" max="{task.total or 1}"></progress>'
            f"<span>{_count(task)}</span>"
            for task in self.tasks
        )
        grid = "display:grid;grid-template-columns:10em 16em auto;gap:0 1em;align-items:center"
        return {
            "text/html": f'<div style="{grid}">{rows}</div>',
            "text/plain": "\n".join(f"{task.description}: {_count(task)}" for task in self.tasks),
        }


def _count(task: Task) -> str:
    if "note" in task.fields:
        return f"{_clock(task.elapsed or 0)} so far. {task.fields['note']}"
    left = task.time_remaining
    count = f"{task.completed:,.0f} of {task.total or 0:,.0f}"
    return f"{count}, {_clock(left)} left" if left else count


def _clock(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return (
        f"{minutes}:{rest:02}" if minutes < 60 else f"{minutes // 60}:{minutes % 60:02}:{rest:02}"
    )
