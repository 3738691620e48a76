"""Progress bars, for a terminal or a notebook."""

from html import escape
from typing import Any

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, Task, TimeElapsedColumn


def progress_bars(shown: bool) -> Progress:
    """Bars on standard error, or in the notebook's cell. They move only on ``refresh()``."""
    console = Console(stderr=True)
    kind = _NotebookBars if shown and console.is_jupyter else Progress
    columns = (*Progress.get_default_columns(), MofNCompleteColumn(), TimeElapsedColumn())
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
            f'value="{task.completed}" max="{task.total}"></progress><span>{_count(task)}</span>'
            for task in self.tasks
        )
        grid = "display:grid;grid-template-columns:10em 16em auto;gap:0 1em;align-items:center"
        return {
            "text/html": f'<div style="{grid}">{rows}</div>',
            "text/plain": "\n".join(f"{task.description}: {_count(task)}" for task in self.tasks),
        }


def _count(task: Task) -> str:
    left = task.time_remaining
    count = f"{task.completed:,.0f} of {task.total or 0:,.0f}"
    return f"{count}, {int(left) // 60}:{int(left) % 60:02} left" if left else count
