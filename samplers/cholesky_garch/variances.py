"""The first block of Dellaportas and Pourahmadi's sampler: each row's variance parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, logit

from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.garch import GARCH
from covzoo.samplers.cholesky_garch.rows import Rows
from covzoo.samplers.graph import Graph, Values
from covzoo.samplers.prior import BlockPrior
from covzoo.samplers.step import Changes, GraphStep
from covzoo.samplers.walk import initial_root, walk

_MOVES = 10
# The shares of moves that are drawn afresh, and that leap in memory and news alone.
_FRESH, _LEAPS = 0.6, 0.1
_TAILS, _FEWEST_DRAWS = 4.0, 30


@dataclass(frozen=True)
class Coordinates:
    """Unbounded coordinates (variable, row): the logs of the ``positive``, and else the values.

    With ``weights`` the first three are (omega, alpha, beta), and ``weights * values`` is each
    variable's mean contribution to the next variance, or zero. The three then give way to the log
    of the mean variance, the log ratio of all news to omega, and the logit of beta. The data fix
    the first closely however little they say of the rest, so no curved ridge is left. Each further
    kind of news has an angle, whose squared sine is its share: the logs of shares near zero would
    have long tails. Alpha is first added to the ``shifted``, which are bounded by minus alpha.
    """

    positive: Array
    weights: Floats | None = None
    shifted: Sequence[int] = ()

    @cached_property
    def _further(self) -> list[int]:
        weights = () if self.weights is None else self.weights
        return [i for i, row in enumerate(weights) if i > 2 and row.all()]

    def position(self, x: Floats) -> Floats:
        for i in self.shifted:
            x[i] += x[1]
        u = np.where(self.positive[:, None], np.log(x), x)
        if self.weights is not None:
            parts = self.weights * x
            for i in self._further:
                parts[1] += parts[i]
                u[i] = np.arcsin(np.sqrt(parts[i] / parts[1]))
            u[:3] = np.log((x[0] + parts[1]) / (1 - x[2])), np.log(parts[1] / x[0]), logit(x[2])
        return u

    def natural(self, u: Floats) -> tuple[Floats, Floats]:
        """The values, and the log Jacobian up to a constant."""
        x, logs = np.where(self.positive[:, None], np.exp(u), u), u * self.positive[:, None]
        if self.weights is not None:
            total = x[0] * (rest := expit(-u[2]))
            x[0], news, x[2] = total * expit(-u[1]), total * expit(u[1]), expit(u[2])
            logs[:3] = np.log([x[0], news, x[2] * rest])
            for i in reversed(self._further):
                inside = (u[i] > 0) & (u[i] < np.pi / 2)
                logs[i] = np.where(inside, np.log(news * np.sin(2 * u[i])), -np.inf)
                x[i], news = news * np.sin(u[i]) ** 2 / self.weights[i], news * np.cos(u[i]) ** 2
            x[1] = news / self.weights[1]
        for i in self.shifted:
            x[i] -= x[1]
        return x, logs.sum(axis=0)


class RowMoves(GraphStep):
    """Metropolis moves of a few variables in every row at once.

    Each is a random walk, a draw from a Student-t that was fitted while tuning, or a long leap.
    """

    name = "variances"
    stats = ("accept_garch",)

    def __init__(self, graph: Graph, moves: Sequence[str], coordinates: Coordinates) -> None:
        super().__init__(graph, moves, ["y"])
        self.coordinates, self.prior = coordinates, BlockPrior(graph, self.moves, ["y"])

    def likelihood(self, values: Values) -> Callable[[Floats], Floats]:
        """From the step's variables (variable, row) to each row's log likelihood."""
        raise NotImplementedError

    def update(self, values: Values) -> tuple[Changes, Mapping[str, float]]:
        likelihood, memory = self.likelihood(values), self.memory

        def evaluate(position: Floats) -> Floats:
            block, jacobian = self.coordinates.natural(position)
            prior = self.prior.separable(values, dict(zip(self.moves, block, strict=True)))
            density = likelihood(block) + jacobian + prior
            return np.vstack([position, np.where(np.isnan(density), -np.inf, density)])

        first = evaluate(self.coordinates.position(np.array([values[n] for n in self.moves])))
        state, count = first, first.shape[1]
        scales = np.full(len(self.moves), 0.15)
        scales[0] = 0.15 if self.coordinates.weights is None else 0.03
        root, rates = memory.setdefault("root", initial_root(count, list(scales))), []
        # Kinds are drawn at random, so that the moves together are reversible.
        for kind in self.rng.random(_MOVES):
            before = state
            if kind < _FRESH and "fitted" in memory:
                state = self._choose(state, *self._fresh(state[:-1], evaluate))
            elif kind > 1 - _LEAPS and self.coordinates.weights is not None:
                position = state[:-1].copy()
                position[1:3] += self.rng.normal(0, 1.5, (2, count))
                state = self._choose(state, evaluate(position), 0.0)
            else:
                rate = min(self.learning_rate, 0.15)
                state = walk(self.rng, state, evaluate, root, 1, rate)[0]
            rates.append(np.mean(state[-1] != before[-1]))
        if self.tune and not self.settling:
            self._learn(state[:-1])
        proposed = dict(zip(self.moves, self.coordinates.natural(state[:-1])[0], strict=True))
        moved = self.prior.accept(self.rng, values, proposed, np.zeros(count))
        moved = moved & (state[-1] > -np.inf)
        changes = {name: np.where(moved, proposed[name], values[name]) for name in self.moves}
        return changes, {self.stats[0]: float(np.mean(rates))}

    def _choose(self, state: Floats, proposal: Floats, log_ratio: Floats | float) -> Floats:
        threshold = -self.rng.standard_exponential(state.shape[1])
        return np.where(proposal[-1] - state[-1] + log_ratio > threshold, proposal, state)

    def _fresh(
        self, position: Floats, evaluate: Callable[[Floats], Floats]
    ) -> tuple[Floats, Floats]:
        centre, root, inverse = self.memory["fitted"]
        there = self.rng.standard_normal(position.shape)
        there *= np.sqrt(_TAILS / self.rng.chisquare(_TAILS, position.shape[1]))
        here = np.einsum("rij,jr->ir", inverse, position - centre)
        logs = np.log1p(np.square([there, here]).sum(axis=1) / _TAILS) * (_TAILS + len(here)) / 2
        return evaluate(centre + np.einsum("rij,jr->ir", root, there)), logs[0] - logs[1]

    def _learn(self, position: Floats) -> None:
        (history := self.memory.setdefault("history", [])).append(position)
        if len(history) >= _FEWEST_DRAWS and len(history) % 10 == 0:
            draws = np.array(history[len(history) // 5 :])
            apart = draws - (centre := draws.mean(axis=0))
            covariance = np.einsum("nir,njr->rij", apart, apart) / len(draws)
            # A row that has not moved must still have a proper law.
            root = np.linalg.cholesky(np.nan_to_num(covariance) + 1e-10 * np.eye(len(position)))
            self.memory["fitted"] = centre, root, np.linalg.inv(root)


class InnovationVariances(RowMoves):
    """Given the GARPs, every row's (omega, alpha, beta), by the kernels."""

    def __init__(self, rows: Rows) -> None:
        moves = [name for name in GARCH if rows.graph.is_free_vector(name, len(rows.series))]
        first = rows.centre["first_variance"][rows.series]
        weights = np.array([first**0, first, 0 * first]) if len(moves) == len(GARCH) else None
        super().__init__(rows.graph, moves, Coordinates(np.ones(len(moves), dtype=bool), weights))
        self.rows = rows

    def likelihood(self, values: Values) -> Callable[[Floats], Floats]:
        rows, garch = self.rows, self.rows.garch(values)
        moving = np.ix_([GARCH.index(name) for name in self.moves], rows.series)
        of_garch = rows.in_garch(rows.innovations(rows.returns(values), rows.entries(values)))

        def evaluate(block: Floats) -> Floats:
            garch[moving] = block
            return of_garch(garch)[rows.series]

        return evaluate
