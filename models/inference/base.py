"""The contract of a model's inference, and its default: MCMC by PyMC's own steps."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Literal

import numpy as np
import pymc as pm
import xarray as xr
from pymc.step_methods.compound import BlockedStep

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Array
from covzoo.models.inference.footprint import require_room
from covzoo.models.inference.progress import Meter
from covzoo.models.inference.recorder import Recorder
from covzoo.models.inference.sampling import Run, sample
from covzoo.samplers.assemble import Sweep, pymc_steps
from covzoo.samplers.graph import Graph

Method = Literal["mcmc", "map", "ml"]
Draws = int | Literal["auto"]


@dataclass(frozen=True)
class Task:
    """One fit to be made.

    Attributes
    ----------
    name : str
        The spec's class, for messages.
    paths : int
        How many draws of each chain keep their whole paths.
    parameters : tuple of str
        Those that ``priors`` may name, and any others to which ``model=`` gave a value.
    own_laws : list of str
        The observed variables and hidden paths whose law is not that of the built-in model.
    as_built : bool
        Whether the model is a built-in one's own graph: no subclass, copy or ``model=``.
    steps : function, optional
        The spec's ``steps``, if a user has overridden it.
    graph : function
        The spec's, from data to the model.
    stated : pm.Model
        The graph that results will read: the spec's own, unless ``model=`` changed a law.
    original : pm.Model, optional
        The graph against which ``own_laws`` were found.
    """

    name: str
    model: pm.Model
    data: xr.Dataset
    method: Method
    run: Run
    paths: int
    parameters: tuple[str, ...]
    own_laws: list[str]
    as_built: bool
    steps: Callable[[pm.Model], list[BlockedStep]] | None
    graph: Callable[[xr.Dataset], pm.Model]
    stated: pm.Model
    original: pm.Model | None


class Inference:
    """How a graph becomes a posterior. A family overrides what it does better."""

    draws: ClassVar[Draws] = 1000
    tune = 500
    least_draws, most_draws = 500, 4000
    """Of each chain under ``draws="auto"``: before the first look at convergence, and in all."""
    seeks_mode = True
    """False where the steps are only to be listed, so that no search need prepare them."""

    def refined(self, data: xr.Dataset) -> xr.Dataset:
        """The prepared data, with any first estimates that need the hooks and ``x``."""
        return data

    def check(self, task: Task) -> None:
        """Before any long work, refuse or warn of what the results will not be able to follow."""

    def graph(self, model: pm.Model) -> Graph:
        """The form of the model that is sampled."""
        return Graph(model)

    def sweep(self, graph: Graph) -> Sweep:
        """The steps."""
        return Sweep(graph, pymc_steps(graph, list(graph.free)), edited=())

    def reported(self, task: Task) -> list[str]:
        """The variables of the posterior group: by default all that do not run over time."""
        model, dims = task.model, task.model.named_vars_to_dims
        names = [v.name for v in model.unobserved_RVs if "time" not in dims.get(v.name, ())]
        # pm.do and pm.observe turn a parameter into data, and results still need its value.
        given = model.data_vars + model.observed_RVs
        return names + [v.name for v in given if v.name in task.parameters]

    def recorder(self, task: Task, graph: Graph) -> Recorder:
        """What to keep of the latent variables."""
        return Recorder()

    def watched(self, idata: xr.DataTree) -> xr.Dataset:
        """What must converge for ``draws="auto"`` to stop, from the draws so far."""
        return idata["posterior"].to_dataset()

    def state_bytes(self, task: Task, parameters: Mapping[str, Array]) -> int:
        """The size of what the results will add for each kept path."""
        return 0

    def estimate(self, task: Task) -> xr.DataTree:
        """The posterior, and the groups that go with it.

        An override may change the draws afterwards, but ``fit.extend`` then does so to them again.
        """
        if task.method != "mcmc":
            raise CovzooError(f'{task.name} has no likelihood to maximise. Use method="mcmc".')
        run = task.run
        with Meter(run.progressbar) as meter:
            graph, names = self.graph(task.model), self.reported(task)
            recorder = replace(self.recorder(task, graph), draws=run.draws, kept=task.paths)
            values = graph.read(graph.default_point)
            state = self.state_bytes(task, {name: np.asarray(values[name]) for name in names})
            room = partial(require_room, values, names, recorder, state, run)
            room(run.held + run.draws)  # Before the steps, whose search for a start can take long.

            steps = self.sweep(graph) if task.steps is None else task.steps(task.model)
            sweep = steps if isinstance(steps, Sweep) else Sweep(graph, steps, edited=())
            idata = sample(sweep, names, recorder, run, meter, self.watched, room)
        idata.attrs["edited"] = " ".join(sweep.edited)
        return idata
