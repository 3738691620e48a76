"""The step for whatever an edit leaves the hand-written ones unable to draw."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Self

import numpy as np

from covzoo.kernels import noise
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.factor_sv.student import excess_over_mean, weigh_series
from covzoo.samplers.factor_sv.candidates import Candidates, DegreesOfFreedom
from covzoo.samplers.factor_sv.joint_density import JointDensity
from covzoo.samplers.factor_sv.panel import Panel
from covzoo.samplers.factor_sv.statement import NEXT_SHOCK
from covzoo.samplers.graph import Values
from covzoo.samplers.hamiltonian import Density, Hamiltonian
from covzoo.samplers.prior import BlockPrior
from covzoo.samplers.step import Changes, GraphStep

_TAIL_MOVES = 2
_EXACT_EVERY = 16  # So that no region where single precision fails can hold a chain.


class JointMove(GraphStep):
    """One Hamiltonian move of some parameters, and with ``paths`` of all the paths too.

    Its target is the graph's own density, compiled. The factors follow, in coordinates that
    integrate them out wherever the laws are normal; with the paths, each day's are then redrawn.
    So are the tails: ``lam`` is integrated out, and the density is summed over a grid of ``nu``.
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
        self.moves_factors = paths and "f" in moves
        # Without the paths the laws are normal, so the standard factors need not move.
        # Under a law with corners, they would cross so many that the steps had to be far shorter.
        self.holds_factors = not paths or self.density.code.has_corners
        # At corners the error falls only as fast as the step, so short steps buy less.
        self.acceptance = 0.6 if self.density.code.has_corners else 0.75
        self.stats = (f"accept_joint_{kind}", *["accept_joint_factors"] * self.moves_factors)  # type: ignore[misc]
        super().__init__(graph, moves, modelled=())
        self.prior = BlockPrior(graph, [self.discrete] if self.discrete else [], ["lam"])
        # Its weights must stay as they are along a trajectory.
        summed = self.discrete == "nu_index" and not (self.prior.given or self.prior.is_coupled)
        nu = DegreesOfFreedom(panel) if summed else None
        self.nu = nu if nu is not None and nu.grid is not None else None

    def update(self, values: Values) -> tuple[Changes, Mapping[str, float]]:
        density, memory, rng = self.density, self.memory, self.rng
        hamiltonian = Hamiltonian(memory, density.size)
        density.load(values, rng)
        if self.tune or self.iteration == 0:
            renew = self.settling or self.at_checkpoint or self.iteration % 5 == 0
            density.learn(memory, min(4 / (self.iteration + 2), 1.0), renew)
        start = density.position(memory)[: density.moving if self.holds_factors else None]
        summed = None if self.nu is None else _Summed(density, self.nu.candidates(rng, values)[0])
        target: Density = summed or density
        rough: Density | None = None
        if density.code.rough and (self.at_checkpoint or self.iteration % _EXACT_EVERY):
            twin = density.roughly()
            rough = twin if summed is None else summed.over(twin)
        if self.at_checkpoint:
            hamiltonian.learn(target, start)
            memory["rough"] = rough is not None and hamiltonian.may_steer(rough, target, start)
        move = hamiltonian.move(rng, target, start, rough if memory["rough"] else None)
        if self.tune:
            hamiltonian.observe(start, move, self.learning_rate, self.acceptance)
        changes, rates = Changes(), [move.chance]
        if not (taken := rng.random() < move.chance) or move.retried:
            density.place(move.end if taken else start)
        if self.discrete is not None and summed is None:
            moved = values.replace(density.changes(values))
            changes[self.discrete] = self.move_discrete(moved, 1.0, np.zeros_like)
        # Where a series is nearly its own factor, its nu and the factors hold each other in place.
        for heavy in (False, True) if summed is None else (False, True, True, True, True):
            if summed is not None:
                changes["nu_index"] = summed.draw(rng)
            if self.moves_factors:
                rates.append(density.move_factors(rng, heavy))
        if taken or self.moves_factors:
            changes |= density.changes(values)
        if density.statement.integrates_tails:
            panel = self.panel
            nu = panel.vector(values.replace(changes), "nu", panel.assets)[:, None]
            squares = density.squares()[:, : panel.days]
            changes["lam"] = 2 * noise.gammas(rng, (nu + panel.seen) / 2) / (nu + squares)
        return changes, dict(zip(self.stats, rates, strict=False))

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


class _Summed:
    """A density summed over each asset's candidates for nu. Its gradient is at their mean."""

    def __init__(self, density: JointDensity, candidates: Candidates) -> None:
        self.density, self.candidates = density, candidates
        self.counts = density.panel.seen.sum(axis=1)
        self.table = candidates.table(self.counts)

    def __call__(self, position: Floats) -> tuple[float, Floats]:
        density = self.density
        density.place(position)
        excess = excess_over_mean(density.squares(), self.counts, self.table, density.given("nu"))
        value, slope = density.evaluate(len(position))
        return value + excess, slope

    def over(self, density: JointDensity) -> Self:
        twin = copy.copy(self)
        twin.density = density
        return twin

    def draw(self, rng: np.random.Generator) -> Array:
        """Give the density one candidate for each asset, drawn at the present position."""
        chances = weigh_series(self.density.squares(), self.table)[1]
        chosen = self.candidates.draw(rng, chances)
        self.density.given("nu")[:] = self.candidates.nu[chosen]
        return self.candidates.values[chosen]


def _discrete_tails(panel: Panel) -> str | None:
    """The variable with a whole number for each asset that sets ``nu``, if it does nothing else."""
    graph = panel.graph
    for name in graph.parents(graph.expression(graph.model["nu"])) & {"nu", "nu_index"}:
        whole = graph.is_free_vector(name, panel.assets) and panel.default[name].dtype.kind == "i"
        if whole and set(graph.terms_of([name])) == {name, "lam"}:
            return name
    return None
