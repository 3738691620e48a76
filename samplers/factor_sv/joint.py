"""The step for whatever an edit leaves the hand-written ones unable to draw."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from covzoo.kernels import noise
from covzoo.kernels.compiled import Array
from covzoo.samplers.factor_sv.joint_density import JointDensity
from covzoo.samplers.factor_sv.panel import Panel
from covzoo.samplers.factor_sv.statement import NEXT_SHOCK
from covzoo.samplers.graph import Values
from covzoo.samplers.hamiltonian import Hamiltonian
from covzoo.samplers.prior import BlockPrior
from covzoo.samplers.step import Changes, GraphStep

_TAIL_MOVES = 2


class JointMove(GraphStep):
    """One Hamiltonian move of some parameters, and with ``paths`` of all the paths too.

    Its target is the graph's own density, compiled. The factors move along, in coordinates that
    integrate them out wherever the laws are normal. With the paths it also draws the tails: ``nu``
    with ``lam`` integrated out, then ``lam``.
    """

    name = "joint move"

    def __init__(self, panel: Panel, names: Sequence[str], paths: bool) -> None:
        self.panel, self.density = panel, JointDensity(panel, names, paths)
        statement, graph = self.density.statement, panel.graph
        moves = [*names, *(["f"] if self.density.code.factors else [])]
        moves += [*(path.name for path in statement.paths), NEXT_SHOCK] if paths else []
        self.discrete = None
        if statement.integrates_tails:
            self.discrete = _discrete_tails(panel)
            moves += ["lam", *filter(None, [self.discrete])]
        kind = "paths" if paths else "mean" if self.density.code.reads_days else "priors"
        self.stats = (f"accept_joint_{kind}",)  # type: ignore[misc]
        super().__init__(graph, moves, modelled=())
        self.prior = BlockPrior(graph, [self.discrete] if self.discrete else [], ["lam"])

    def update(self, values: Values) -> tuple[Changes, Mapping[str, float]]:
        density, memory, rng = self.density, self.memory, self.rng
        hamiltonian = Hamiltonian(memory, density.size)
        density.load(values, rng)
        if self.tune or self.iteration == 0:
            density.learn(memory, min(4 / (self.iteration + 2), 1.0))
        start = density.position(memory)
        if self.at_checkpoint:
            hamiltonian.learn(density, start)
        move = hamiltonian.move(rng, density, start)
        if self.tune:
            hamiltonian.observe(start, move, self.learning_rate)
        changes = Changes()
        if rng.random() < move.chance:
            changes = density.changes(values)
        elif density.statement.integrates_tails:
            density.place(start)
        if density.statement.integrates_tails:
            changes |= self._tails(values.replace(changes))
        return changes, {self.stats[0]: move.chance}

    def _tails(self, values: Values) -> Changes:
        panel, density, changes = self.panel, self.density, Changes()
        if self.discrete is not None:
            changes[self.discrete] = self.move_discrete(values, 1.0, np.zeros_like)
            values = values.replace(changes)
        nu = panel.vector(values, "nu", panel.assets)[:, None]
        squares = panel.seen * density.shown()[0]["residual"][: panel.assets] ** 2
        return changes | {"lam": 2 * noise.gammas(self.rng, (nu + panel.seen) / 2) / (nu + squares)}

    def move_discrete(self, values: Values, power: float, other: Callable[[Array], Array]) -> Array:
        """Metropolis moves of each asset's discrete ``nu``.

        The posterior counts to this ``power``, and another log density to the rest.
        """
        assert self.discrete is not None
        name, density, rng = self.discrete, self.density, self.rng

        def log_density(index: Array) -> Array:
            density.give(values.replace({name: index}))
            own = density.shown()[1] + self.prior.separable(values, {name: index})
            return power * own + (1 - power) * other(index)

        index = values[name]
        current = log_density(index)
        for _ in range(_TAIL_MOVES):
            proposed = index + rng.geometric(0.6, index.shape) * rng.choice([-1, 1], index.shape)
            allowed = np.isfinite(self.prior.separable(values, {name: proposed}))
            reached = log_density(proposed := np.where(allowed, proposed, index))
            taken = reached - current > -rng.standard_exponential(index.shape)
            index, current = np.where(taken, proposed, index), np.where(taken, reached, current)
        density.give(values.replace({name: index}))
        return index


def _discrete_tails(panel: Panel) -> str | None:
    """The variable with a whole number for each asset that sets ``nu``, if it does nothing else."""
    graph = panel.graph
    for name in graph.parents(graph.expression(graph.model["nu"])) & {"nu", "nu_index"}:
        whole = graph.is_free_vector(name, panel.assets) and panel.default[name].dtype.kind == "i"
        if whole and set(graph.terms_of([name])) == {name, "lam"}:
            return name
    return None
