"""The base of every covzoo step method."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pytensor.graph.basic import Variable

from covzoo.kernels.compiled import Array
from covzoo.samplers.graph import Graph, Point, Values

Changes = dict[str, Any]
"""New natural values of free variables."""


@dataclass_state
class GraphStepState(StepMethodState):
    tune: bool
    iteration: int
    memory: dict[str, Any]


class GraphStep(BlockedStep):
    """A PyMC step that reads and writes natural values.

    A subclass implements :meth:`update`, and keeps all that it learns while tuning in ``memory``.

    Parameters
    ----------
    graph : Graph
    moves : sequence of str
        The variables that the step draws. Those that are not free in this graph are left out.
    modelled : sequence of str
        The terms of the log density that the step's kernels compute. It reads all others from the
        graph, through a :class:`~covzoo.samplers.prior.BlockPrior`.
    latent : sequence of str
        The variables on which the step allows no term beyond ``modelled``.
    """

    name: ClassVar[str]
    stats: ClassVar[tuple[str, ...]] = ()
    every = 1
    _state_class = GraphStepState

    def __new__(cls, *args: object, **kwargs: object) -> Self:
        # BlockedStep.__new__ would read the first argument as a list of variables.
        return object.__new__(cls)

    def __getnewargs_ex__(self) -> tuple[tuple[()], dict[str, object]]:
        return (), {}

    def __init__(
        self,
        graph: Graph,
        moves: Sequence[str],
        modelled: Sequence[str],
        latent: Sequence[str] = (),
    ) -> None:
        self.graph = graph
        self.moves = [name for name in moves if name in graph.free]
        self.modelled = list(modelled)
        self.latent = list(latent)
        self.vars = graph.value_vars(self.moves)
        self.stats_dtypes_shapes: dict[str, tuple[type, list[int]]] = {
            name: (np.float64, []) for name in self.stats
        }
        self.stats_dtypes = [dict.fromkeys(self.stats, np.float64)]
        self.setup_chain(np.random.default_rng(), tune=0, draws=0)

    @abstractmethod
    def update(self, values: Values) -> tuple[Changes, Mapping[str, float]]:
        """Draw the step's variables. Returns their new values, and one number for each stat.

        It draws only from ``self.rng`` and never writes into the arrays of ``values``.
        """

    def step(self, point: Point) -> tuple[Point, list[dict[str, float]]]:
        if self.iteration % self.every and not self.settling:
            self.iteration += 1
            return point, [dict.fromkeys(self.stats, np.nan)]
        values = self.graph.read(point)
        with np.errstate(all="ignore"):  # Wild proposals give NaN, and are rejected.
            changes, stats = self.update(values)
        self.iteration += 1
        return self.graph.write(values, changes), [dict(stats)]

    def setup_chain(self, rng: np.random.Generator, tune: int, draws: int) -> None:
        self.rng = rng
        self.tune = tune > 0
        self.tuning_length = tune
        self.iteration = 0
        self.memory: dict[str, Any] = {}
        self.graph.forget()

    def occasionally(self, every: int) -> Self:
        """Run at only one sweep in ``every``, once the chain has settled."""
        self.every = every
        return self

    @property
    def settling(self) -> bool:
        """Whether tuning has only begun, so that the chain may be far from the posterior."""
        return self.tune and self.iteration < min(self.tuning_length // 4, 50)

    @property
    def learning_rate(self) -> float:
        """A gain that falls while tuning, and is zero afterwards."""
        return (self.iteration + 2.0) ** -0.6 if self.tune else 0.0

    @property
    def at_checkpoint(self) -> bool:
        """Whether to redo costly set-up: at the first sweep, and at a few while tuning."""
        if self.iteration == 0:
            return True
        early = self.iteration in (2, 5, 10, 20)
        return self.tune and (early or self.iteration % max(self.tuning_length // 10, 1) == 0)

    @staticmethod
    def competence(var: Variable, has_grad: bool) -> Competence:
        """Never chosen by PyMC itself: a step needs the whole model, not one variable."""
        return Competence.INCOMPATIBLE


class Start(GraphStep):
    """Move a chain from PyMC's default point to a model's own, before the first sweep.

    As a step it also serves plain ``pm.sample``. Values that the user gave are left alone.
    """

    name = "start"

    def __init__(self, graph: Graph, draw: Callable[[np.random.Generator], Changes]) -> None:
        super().__init__(graph, moves=(), modelled=())
        self.draw = draw

    def step(self, point: Point) -> tuple[Point, list[dict[str, float]]]:
        return super().step(point) if self.iteration == 0 else (point, [{}])

    def update(self, values: Values) -> tuple[Changes, Mapping[str, float]]:
        graph, changes = self.graph, Changes()
        start = self.draw(self.rng)
        for name in graph.free:
            key = graph.key(name)
            if name in start and np.array_equal(values.point[key], graph.default_point[key]):
                if np.shape(start[name]) != np.shape(values[name]):
                    continue
                # An edited prior may rule a value out; the default is then kept.
                density = graph.term(name, values.replace(changes | {name: start[name]}))
                allowed: Array | np.bool_ = np.isfinite(density)
                if allowed.shape != np.shape(start[name]):
                    allowed = allowed.all()
                changes[name] = np.where(allowed, start[name], values[name])
        return changes, {}
