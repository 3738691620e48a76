"""Metropolis steps for the lengths of the windows."""

import math
from collections.abc import Mapping
from typing import ClassVar, Protocol

import numpy as np

from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.wishart_rcov.history import are_windows
from covzoo.samplers.graph import Values
from covzoo.samplers.step import Changes
from covzoo.samplers.wishart_rcov.mode_search import Laplace, LaplaceTable, search_windows
from covzoo.samplers.wishart_rcov.target import (
    Conditional,
    MetropolisStep,
    Position,
    WishartStep,
    WishartTarget,
)

_POISSON_MEAN = 2.0
# The share of jumps that go to any windows at all. It gives every jump a way back, without which
# a chain could not leave an unlikely start.
_ANYWHERE = 0.05
_CAP = 2.5


def poisson_walk(rng: np.random.Generator, window: Array, component: int) -> Array:
    """Jin and Maheu's proposal: one length moves by a Poisson number of days, either way."""
    moved = window.copy()
    moved[component] += rng.poisson(_POISSON_MEAN) * (2 * rng.integers(2) - 1)
    return moved


class WindowWalk(WishartStep):
    """The paper's step: the Poisson walk for each length in turn, with all else held."""

    name = "window_walk"
    stats = ("window_accept",)

    def __init__(self, target: WishartTarget) -> None:
        super().__init__(target, ["window"])

    def update(self, values: Values) -> tuple[Changes, Mapping[str, float]]:
        density, A = Conditional(self.target, values, None, self.rng), values["A"]
        state = density.joint(density.x, density.window, A)
        moved = []
        for component in range(1, len(state.window)):
            before, window = state, poisson_walk(self.rng, state.window, component)
            if window[component] != state.window[component]:
                state = self.choose(state, density.joint(state.x, window, A))
            moved.append(state is not before)
        return {"window": state.window}, {"window_accept": float(np.mean(moved))}


class Proposer(Protocol):
    def propose(self, x: Floats, window: Array) -> Position: ...


class WindowMoves(MetropolisStep):
    """Move the windows, taking the continuous variables x along.

    Each sweep has the paper's Poisson walk, a move of one window to any length, and a
    jump to the windows that a search found likely. Each chain makes its own search, from its own
    start, so R-hat still tells whether they have all found the same modes.
    """

    stats: ClassVar[tuple[str, ...]] = ("window_accept", "window_jump_accept")
    longest: int

    def move_windows(self, density: Proposer, state: Position) -> tuple[Position, dict[str, float]]:
        """The new state, and the rates of acceptance."""
        rng, accepted = self.rng, []
        for _ in range(self.memory["rounds"]):
            component = int(rng.integers(1, len(state.window)))
            walked = self._move_to(density, state, poisson_walk(rng, state.window, component), 0.0)
            moved = self._any_length(density, walked, component)
            jumped = self._jump(density, moved)
            accepted.append((walked is not state, jumped is not moved))
            state = jumped
        return state, dict(zip(WindowMoves.stats, np.mean(accepted, axis=0), strict=True))

    def adopt(self, density: Proposer, state: Position, table: LaplaceTable) -> Position:
        """Propose from this table from now on, and try its best peak."""
        jumps = table.proposal(self.longest)
        # Where no set of windows stands out, the table is coarse and more moves are needed.
        rounds = 1 if max(jumps.probability.values(), default=1.0) > 0.1 else 3
        self.memory |= {"table": table, "jumps": jumps, "rounds": rounds}
        # A chain that is far from its own mode is slow to jump. This is still its start.
        for best in table.best(1.0)[:1]:
            state = self.choose(state, density.propose(table.entries[best].mode, np.array(best)))
        return state

    def _move_to(
        self, density: Proposer, state: Position, window: Array, log_ratio: float
    ) -> Position:
        if not are_windows(window, self.longest) or (window == state.window).all():
            return state
        table = self.memory["table"]
        here, there = table.nearest(state.window), table.nearest(window)
        if (screen := self._screen(here, there)) is None:
            return state
        x, jacobian = here.transport(state.x, there)
        return self.choose(state, density.propose(x, window), log_ratio + jacobian - screen)

    def _screen(self, here: Laplace, there: Laplace) -> float | None:
        """Delayed acceptance (Christen and Fox 2005): the log ratio spent, or None to refuse.

        Most moves that the table calls hopeless end here, at no cost. The cap keeps them possible,
        should the table be wrong.
        """
        gain = np.nan_to_num(there.log_density - here.log_density)
        screen = float(np.clip(gain / 4, -_CAP, _CAP))
        return None if screen < -self.rng.standard_exponential() else screen

    def _any_length(self, density: Proposer, state: Position, component: int) -> Position:
        """Replace one length by any, with a probability inverse to the length."""
        lengths = np.arange(2, self.longest + 1)
        window = state.window.copy()
        window[component] = self.rng.choice(lengths, p=1 / lengths / np.sum(1 / lengths))
        log_ratio = math.log(window[component] / state.window[component])
        return self._move_to(density, state, np.sort(window), log_ratio)

    def _jump(self, density: Proposer, state: Position) -> Position:
        """An independence proposal of the windows and x together."""
        table, jumps = self.memory["table"], self.memory["jumps"]
        if jumps.windows and self.rng.random() > _ANYWHERE:
            window = jumps.draw(self.rng)
        else:
            free = self.rng.choice(self.longest - 1, len(state.window) - 1, replace=False)
            window = np.r_[1, np.sort(free) + 2]
        x, screen = table.nearest(window).draw(self.rng), 0.0
        # Moves among the likely windows need no screen: their weights are in the proposal.
        if not all(tuple(w.tolist()) in jumps.probability for w in (window, state.window)):
            if (spent := self._screen(table.nearest(state.window), table.nearest(window))) is None:
                return state
            screen = spent
        log_ratio = self._log_jump(state.x, state.window) - self._log_jump(x, window) - screen
        return self.choose(state, density.propose(x, window), log_ratio)

    def _log_jump(self, x: Floats, window: Array) -> float:
        anywhere = _ANYWHERE / math.comb(self.longest - 1, len(window) - 1)
        chosen = (1 - _ANYWHERE) * self.memory["jumps"].probability.get(tuple(window.tolist()), 0.0)
        return math.log(anywhere + chosen) + self.memory["table"].nearest(window).log_proposal(x)


class WindowJumps(WindowMoves, WishartStep):
    """The windows' moves with A integrated out, and with d and nu as x."""

    name = "window_jumps"

    def __init__(self, target: WishartTarget) -> None:
        super().__init__(target, target.moves if "window" in target.moves else [])
        self.longest = target.given

    def update(self, values: Values) -> tuple[Changes, Mapping[str, float]]:
        density = self.conditional(values)
        state, window = density.current(), density.window
        if self.iteration == 0:
            self.adopt(density, state, LaplaceTable(window, Laplace.around(density.x)))
        if self._is_time_to_search():
            start = self.memory["table"].nearest(window)._replace(mode=density.x)
            table = search_windows(density.profile, window, start, self.longest)
            state = self.adopt(density, state, table)
        state, stats = self.move_windows(density, state)
        return density.finish(state), stats

    def _is_time_to_search(self) -> bool:
        # Not at once: the other steps first bring d, nu and A near their posterior.
        if self.iteration == min(2, self.tuning_length):
            return True
        again = self.target.drifts or not self.memory["jumps"].windows
        return self.tune and again and self.iteration == self.tuning_length // 2
