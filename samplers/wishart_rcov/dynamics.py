"""Steps for the powers d and the degrees of freedom nu."""

import math
from collections.abc import Mapping

import numpy as np

from covzoo.samplers.graph import Values
from covzoo.samplers.step import Changes
from covzoo.samplers.wishart_rcov.mode_search import Laplace, LaplaceTable, find_mode
from covzoo.samplers.wishart_rcov.target import Conditional, WishartStep, WishartTarget

_MOST_ENTRIES = 40


class CollapsedDynamics(WishartStep):
    """Draw d and nu together with A integrated out, then A.

    A Student-t around the mode gives nearly independent draws. A random walk follows, the more
    often the worse the Student-t did while tuning: some priors make the posterior far from normal.
    """

    name = "collapsed_dynamics"
    stats = ("dynamics_accept",)

    def __init__(self, target: WishartTarget) -> None:
        super().__init__(target, [*target.smooth, "A"] if target.smooth else [])

    def update(self, values: Values) -> tuple[Changes, Mapping[str, float]]:
        density = self.conditional(values)
        laplace, window = self._laplace(density), density.window
        first = density.current()
        x = laplace.draw(self.rng)
        log_ratio = laplace.log_proposal(first.x) - laplace.log_proposal(x)
        state = self.choose(first, density.propose(x, window), log_ratio)

        refused = self.memory.get("refused", 1.0)
        self.memory["refused"] = refused + self.learning_rate * ((state is first) - refused)
        stats = {"dynamics_accept": float(state is not first)}

        if self.rng.random() < max(2 * refused, 0.2):
            step = self.step_size("walk", 2.4 / math.sqrt(len(x))) * laplace.root
            x = state.x + step @ self.rng.standard_normal(len(x))
            before, state = state, self.choose(state, density.propose(x, window))
            self.adapt("walk", state is not before, 0.3)
        return density.finish(state), stats

    def _laplace(self, density: Conditional) -> Laplace:
        """The approximation for the present windows. While tuning, new windows get their own."""
        window, table = density.window, self.memory.get("table")
        if table is None or (self.at_checkpoint and self.target.drifts):
            laplace = find_mode(density.profile, window, Laplace.around(density.x))
            table = self.memory["table"] = LaplaceTable(window, laplace)
        elif self.tune and len(table.entries) < _MOST_ENTRIES:
            near = table.nearest(window)
            if window not in table or near.log_density == -math.inf:
                table.add(window, find_mode(density.profile, window, near._replace(mode=density.x)))
        return table.nearest(window)


class ConditionalDynamics(WishartStep):
    """The paper's steps: a normal random walk for each of d and for nu in turn, with A held."""

    name = "conditional_dynamics"
    stats = ("conditional_accept",)

    def __init__(self, target: WishartTarget) -> None:
        super().__init__(target, target.smooth)

    def update(self, values: Values) -> tuple[Changes, Mapping[str, float]]:
        density, A = Conditional(self.target, values, None, self.rng), values["A"]
        state = density.joint(density.x, density.window, A)
        accepted = []
        for i, unit in enumerate(np.eye(len(state.x))):
            x = state.x + unit * self.step_size(i, 0.05) * self.rng.standard_normal()
            before, state = state, self.choose(state, density.joint(x, state.window, A))
            accepted.append(state is not before)
            self.adapt(i, accepted[-1], 0.4)
        changes = {name: state.changes[name] for name in self.moves}
        return changes, {"conditional_accept": float(np.mean(accepted))}
