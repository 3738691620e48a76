"""Terms of a model that have a value for each day, such as a mean: on new days, and simulated."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from covzoo.data.errors import CovzooError, CovzooWarning, warn
from covzoo.data.labels import at_day
from covzoo.kernels.compiled import Array, Floats
from covzoo.models.core.record import Record
from covzoo.models.core.regressors import following_days, simulate_regressors
from covzoo.models.core.term_graph import (
    Daily,
    Days,
    Locate,
    Parameters,
    TermGraph,
    days_of,
    with_days,
)
from covzoo.models.inference.base import Task
from covzoo.models.inference.edits import LimitWarning

MEAN = "The mean term"
_ENDLESS = (
    "reads all earlier days, so it cannot be simulated along many paths at once. Give it a window, "
    "as in returns.shift(time=1).rolling(time=250, min_periods=1).mean().fillna(0)"
)


class OneStepWarning(CovzooWarning):
    """The fit will go ahead, but will not forecast beyond the next day."""


def check_daily_terms(
    task: Task, locate: Locate, what: str = MEAN, *, strict: bool = False
) -> None:
    """Before a fit, say which results the terms will not allow, and how to write them.

    A term that looks ahead is refused if ``strict`` or with ``x=``. Otherwise it may still be
    fitted, with a warning.
    """
    if task.as_built:
        return
    terms = TermGraph(task.graph, task.data, task.stated, locate)
    if terms.problem is None:
        if terms.reads and terms.memory is None:
            warn(
                f"{what} {_ENDLESS}. Until then, it forecasts one day ahead at most.",
                OneStepWarning,
            )
    elif strict or "x" in task.data:
        raise CovzooError(f"{what} {terms.problem}.")
    elif terms.varies:
        warn(
            f"{what} {terms.problem}. As it is, the fit will not forecast or take new days.",
            LimitWarning,
        )
    else:
        warn(f"{what} {terms.problem}. As it is, new days get its value on the fitted ones.")


class DailyTerms:
    """Parts of a fit's graph whose first axis is time, or 1, at any draw of its parameters.

    Parameters
    ----------
    locate : function
        Finds the parts in a model by their place. They depend on parameters and data alone. What
        is learnt of them is cached under this function, so it should not be a new lambda each time.
    what : str
        The subject of a refusal.
    """

    def __init__(self, record: Record, locate: Locate, what: str = MEAN) -> None:
        self.record, self.what = record, what
        if locate not in record.cache:
            data, known = record.fitted_data, record.names
            model = record.model(any_priors=True, fitted=True)
            record.cache[locate] = TermGraph(record.graph, data, model, locate, known)
        self.graph: TermGraph = record.cache[locate]

    @property
    def varies(self) -> bool:
        """Whether any term changes from day to day."""
        return self.graph.varies

    @property
    def reads_returns(self) -> bool:
        return "y" in self.graph.reads

    @property
    def reads_x(self) -> bool:
        return "x" in self.graph.reads

    @property
    def problem(self) -> str | None:
        """Why the terms have no value on new days, if they have none."""
        return f"{self.what} {self.graph.problem}." if self.varies and self.graph.problem else None

    def on(self, data: xr.Dataset, last: int | None = None) -> Daily:
        """From a draw to the terms (time, ...) on ``data``, or on its ``last`` days alone.

        ``data`` are the fit's days and any that follow, as ``Record.extended`` gives them.
        """
        graph, count = self.graph, data.sizes["time"]
        last, days = count if last is None else last, data.indexes["time"]
        if graph.latent or (self.varies and count > graph.data.sizes["time"]):
            self.require_new_days()
            first = 0
            if last < count and graph.memory is not None and graph.memory[1]:
                first = max(count - last - max(2 * graph.memory[0], graph.lead), 0)
            function = self._on(data.isel(time=slice(first, None)))
        else:
            function = graph.fitted
        rows = slice(-last, None) if self.varies else slice(1)

        def at(parameters: Parameters) -> list[Array]:
            values = [value[rows] for value in function(parameters)]
            for value in values:
                if not np.isfinite(value).all():
                    raise self._undefined(
                        days[count - last + np.argwhere(~np.isfinite(value))[0, 0]]
                    )
            return [np.broadcast_to(value, (last, *value.shape[1:])) for value in values]

        return at

    def ahead(
        self,
        parameters: Sequence[Parameters],
        owner: Array,
        steps: int,
        rng: np.random.Generator,
        x: pd.DataFrame | None = None,
    ) -> "Ahead":
        """The terms along simulated paths, of which path i has the draw ``parameters[owner[i]]``.

        ``x`` has a row for each step. By default it is what the user gave to ``forecast``, and
        without that it is simulated from its past.
        """
        self.require_new_days()
        return Ahead(self, parameters, owner, steps, rng, self.record.later_x if x is None else x)

    def require_new_days(self) -> None:
        """Refuse, if the terms have no value on new days."""
        if self.problem:
            raise CovzooError(self.problem)

    def _on(self, data: xr.Dataset) -> Daily:
        try:
            return self.graph.on(data)
        except (KeyError, IndexError, ValueError) as error:
            raise self._undefined(data.indexes["time"][-1]) from error

    def _undefined(self, day: object) -> CovzooError:
        return CovzooError(
            f"{self.what} has no finite value {at_day(day)}. Fill gaps in what it reads, as in "
            "returns.shift(time=1).fillna(0), and pass dated series as x=."
        )


class Ahead:
    """Call :meth:`next` for each simulated day, and then :meth:`feed`.

    Attributes
    ----------
    shared : bool
        Whether the paths of one draw all have the same terms, so that nothing need be fed.
    """

    def __init__(
        self,
        terms: DailyTerms,
        parameters: Sequence[Parameters],
        owner: Array,
        steps: int,
        rng: np.random.Generator,
        x: pd.DataFrame | None,
    ) -> None:
        self.terms, self.parameters, self.steps = terms, parameters, steps
        self.owner, self.day, self.data = np.asarray(owner), 0, terms.record.data
        self.known, self.paths = days_of(self.data), len(owner)
        self.reads = terms.graph.reads if terms.varies else set()
        # Each is (path, step, ...), with one row where all paths agree. Until a day is fed, it
        # repeats the last known one, which no term reads.
        self.later = {n: np.repeat(v[None, -1:], steps, axis=1) for n, v in self.known.items()}
        if terms.varies:
            days = following_days(self.data.indexes["time"], steps) if x is None else x.index
            self.later["time"] = days.to_numpy()[None, :steps].astype(self.known["time"].dtype)
        if x is not None:
            self.later["x"] = x.to_numpy()[None, :steps]
        elif "x" in self.reads:
            self.later["x"] = simulate_regressors(self.known["x"], self.paths, steps, rng)
        self.shared = not self.reads - {"x"} and len(self.later.get("x", [0])) == 1
        self._all_steps: list[Array] | None = None

    def next(self) -> list[Array]:
        """The terms (path, ...) of the next day."""
        self.day += 1
        if self.shared:
            if self._all_steps is None:
                self._all_steps = self._along_first_path(self.steps, self.steps)
            return [values[:, self.day - 1] for values in self._all_steps]
        if all(len(values) == 1 for values in self.later.values()):
            return [values[:, 0] for values in self._along_first_path(self.day, 1)]
        graph = self.terms.graph
        if graph.memory is None:
            raise CovzooError(f"{self.terms.what} {_ENDLESS}.")
        width = graph.memory[0] + 1
        found = graph.last_days(self._windows, width, self.parameters, self.owner)
        if not graph.memory[1]:
            # A trend is out of place in the stack, but by as much for any path's returns.
            others = graph.last_days(
                lambda p: self._windows(0 * p), width, self.parameters, self.owner
            )
            triples = zip(found, others, self._along_first_path(self.day, 1), strict=True)
            found = [own - other + true[:, 0] for own, other, true in triples]
        return found

    def feed(self, y: Floats, **others: Floats) -> None:
        """Take the returns (path, asset) of the day that :meth:`next` gave, and any ``rcov``."""
        for name, values in {"y": y, **others}.items():
            if name in self.reads:
                if len(self.later[name]) < self.paths:
                    self.later[name] = np.repeat(self.later[name], self.paths, axis=0)
                self.later[name][:, self.day - 1] = values

    def _along_first_path(self, stop: int, last: int) -> list[Array]:
        """The terms (path, last, ...) up to step ``stop``, as if all paths had the first's data."""
        data = self.data
        if self.terms.varies:
            days = {n: np.concatenate([v, self.later[n][0, :stop]]) for n, v in self.known.items()}
            data = with_days(data, days)
        function, (draws, places) = self.terms.on(data, last), np.unique(self.owner, False, True)
        each = zip(*(function(self.parameters[draw]) for draw in draws), strict=True)
        if self.terms.varies:
            return [np.array(values)[places] for values in each]
        once = [np.array([value[:1] for value in values])[places] for values in each]
        return [np.broadcast_to(v, (self.paths, last, *v.shape[2:])) for v in once]

    def _windows(self, paths: Array) -> Days:
        assert self.terms.graph.memory is not None
        width, windows = self.terms.graph.memory[0] + 1, {}
        for name, known in self.known.items():
            later = self.later[name][:, max(self.day - width, 0) : self.day]
            later = later[paths if len(later) > 1 else np.zeros_like(paths)]
            before = known[len(known) - width + later.shape[1] :]
            before = np.broadcast_to(before, (len(paths), *before.shape))
            windows[name] = np.concatenate([before, later], axis=1)
        return windows
