"""The degrees of freedom of the Student-t errors, and the scales that make them normal."""

from collections.abc import Callable, Mapping
from contextlib import suppress

import numpy as np
from scipy.special import gammaln

from covzoo.kernels import noise, residuals
from covzoo.kernels.compiled import Array, Floats
from covzoo.samplers.factor_sv.panel import Panel
from covzoo.samplers.graph import Values
from covzoo.samplers.prior import BlockPrior
from covzoo.samplers.step import Changes, GraphStep
from covzoo.samplers.walk import initial_root, walk

Likelihood = Callable[[Floats], Floats]
_MOVES = 4
_LONGEST_GRID = 200


class Tails(GraphStep):
    """Draw nu, with lambda integrated out if ``marginal``; then lambda.

    A prior on a grid (``nu_index``) is enumerated. Any other gets Metropolis moves.
    """

    name = "tails"
    stats = ("accept_nu",)

    def __init__(self, panel: Panel, marginal: bool) -> None:
        graph = panel.graph
        self.panel, self.marginal = panel, marginal
        self.grid = self._read_grid()
        self.variable = "nu" if self.grid is None else "nu_index"
        free = self.variable in graph.free
        drawn = (
            [self.variable]
            if free and panel.default[self.variable].shape == (panel.assets,)
            else []
        )
        super().__init__(graph, [*drawn, "lam"], ["lam", "y"], ["lam"])
        self.prior = BlockPrior(graph, drawn, self.modelled)
        self.counts = panel.seen.sum(axis=1)

    def update(self, values: Values) -> tuple[Changes, Mapping[str, float]]:
        panel = self.panel
        errors = panel.without_jumps(values) - panel.explained(values)
        h = panel.array(values, "h")[: panel.assets]
        squares, _ = residuals.weigh(errors * errors, panel.seen, h)
        changes, rate = Changes(), np.nan
        nu = panel.vector(values, "nu", panel.assets)
        if self.variable in self.moves:
            likelihood = self._marginal(squares) if self.marginal else self._given(values["lam"])
            current = values[self.variable]
            if self.grid is not None:
                proposed = self._enumerate(values, likelihood, self.grid)
            elif current.dtype.kind == "f":
                proposed = self._walk(values, likelihood)
            else:
                proposed = self._hop(values, likelihood)
            block = {self.variable: proposed}
            accepted = self.prior.accept(self.rng, values, block, np.zeros(panel.assets))
            drawn = changes[self.variable] = np.where(accepted, proposed, current)
            nu = drawn if self.grid is None else self.grid[drawn]
            rate = np.mean(drawn != current)
        lam = noise.gammas(self.rng, (nu[:, None] + panel.seen) / 2)
        lam *= 2 / (nu[:, None] + squares)
        return changes | {"lam": lam}, {"accept_nu": rate}

    def _marginal(self, squares: Floats) -> Likelihood:
        def likelihood(nu: Floats) -> Floats:
            constant = gammaln((nu + 1) / 2) - gammaln(nu / 2) - np.log(nu) / 2
            logs = residuals.sum_log_linear(squares, np.ones_like(nu), 1 / nu)
            return self.counts * constant - (nu + 1) / 2 * logs

        return likelihood

    def _given(self, lam: Floats) -> Likelihood:
        days, total = self.panel.days, (np.log(lam) - lam).sum(axis=1)
        return lambda nu: days * (nu / 2 * np.log(nu / 2) - gammaln(nu / 2)) + nu / 2 * total

    def _enumerate(self, values: Values, likelihood: Likelihood, grid: Floats) -> Array:
        indices = np.arange(len(grid))[:, None] + np.zeros(self.panel.assets, dtype=int)
        densities = [
            likelihood(grid[index]) + self.prior.separable(values, {"nu_index": index})
            for index in indices
        ]
        return np.argmax(densities + self.rng.gumbel(size=indices.shape), axis=0)

    def _walk(self, values: Values, likelihood: Likelihood) -> Floats:
        def evaluate(position: Floats) -> Floats:
            nu = np.exp(position[0])
            prior = self.prior.separable(values, {"nu": nu})
            return np.array([position[0], likelihood(nu) + prior + position[0]])

        root = self.memory.setdefault("root", initial_root(self.panel.assets, [0.5]))
        start = evaluate(np.log(values["nu"])[None])
        state, _ = walk(self.rng, start, evaluate, root, _MOVES, self.learning_rate)
        return np.where(state[0] == start[0], values["nu"], np.exp(state[0]))

    def _hop(self, values: Values, likelihood: Likelihood) -> Array:
        """Metropolis moves for a prior on the whole numbers."""

        def density(nu: Array) -> Floats:
            return likelihood(np.where(nu > 0, nu, np.nan)) + self.prior.separable(
                values, {"nu": nu}
            )

        nu, count = values["nu"], self.panel.assets
        current = density(nu)
        for _ in range(_MOVES):
            proposed = nu + self.rng.geometric(0.25, count) * self.rng.choice([-1, 1], count)
            reached = density(proposed)
            accepted = reached - current > -self.rng.standard_exponential(count)
            nu, current = np.where(accepted, proposed, nu), np.where(accepted, reached, current)
        return nu

    def _read_grid(self) -> Floats | None:
        """The values of nu that ``nu_index`` chooses among, if it does so alike for every asset."""
        graph, default = self.panel.graph, self.panel.default
        if "nu" not in graph or graph.parents(graph.expression(graph.model["nu"])) != {"nu_index"}:
            return None
        if default["nu_index"].shape != (self.panel.assets,):
            return None
        rows: list[Floats] = []
        index = np.zeros_like(default["nu_index"])
        with suppress(IndexError):  # The end of the grid.
            while len(rows) < _LONGEST_GRID:
                rows.append(default.replace({"nu_index": index + len(rows)})["nu"])
        table = np.array(rows, dtype=float)
        return table[:, 0] if len(rows) < _LONGEST_GRID and (table == table[:, :1]).all() else None
