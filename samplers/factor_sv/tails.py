"""The degrees of freedom of the Student-t errors, and the scales that make them normal."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial

import numpy as np
from scipy.special import gammaln

from covzoo.kernels import noise
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.factor_sv import residuals
from covzoo.samplers.factor_sv.panel import Panel
from covzoo.samplers.graph import Values
from covzoo.samplers.prior import BlockPrior
from covzoo.samplers.step import Changes, GraphStep
from covzoo.samplers.walk import initial_root, positive_walk

Likelihood = Callable[[Floats], Floats]
_MOVES = 4
_LONGEST_GRID = 200


class Tails(GraphStep):
    """Draw nu, with lambda integrated out if ``marginal``; then lambda.

    A prior on a grid (``nu_index``) is enumerated. Any other gets Metropolis moves.

    Fatter tails need a lower variance, so with h given nu can barely move. With ``shift``, an
    asset's h and mu move along with its nu, keeping the scale that the data determine.
    """

    name = "tails"
    stats = ("accept_nu",)

    def __init__(self, panel: Panel, marginal: bool, shift: bool = False) -> None:
        graph = panel.graph
        self.panel, self.marginal = panel, marginal
        self.grid = self._read_grid()
        self.variable = "nu" if self.grid is None else "nu_index"
        drawn = [self.variable] if graph.is_free_vector(self.variable, panel.assets) else []
        modelled = ["lam", "y", "h"]
        self.shift = (
            shift
            and bool(marginal and drawn and panel.movable(("mu",), panel.processes))
            and not BlockPrior(graph, [*drawn, "mu"], modelled).is_coupled
        )
        if self.shift:
            super().__init__(graph, [*drawn, "mu", "lam", "h"], modelled, ["lam", "h"])
        else:
            super().__init__(graph, [*drawn, "lam"], ["lam", "y"], ["lam"])
        self.prior = BlockPrior(graph, drawn, self.modelled)
        self.level_prior = BlockPrior(graph, ["mu"] if self.shift else [], self.modelled)
        self.counts, self.half_seen = panel.seen.sum(axis=1), panel.seen / 2

    def update(self, values: Values) -> tuple[Changes, Mapping[str, float]]:
        panel = self.panel
        errors = panel.without_jumps(values) - panel.explained(values)
        squares = errors * residuals.weigh(errors, panel.seen, panel.array(values, "h"))[0]
        changes, rate = Changes(), np.nan
        nu = before = panel.vector(values, "nu", panel.assets)
        if self.variable in self.moves:
            changes, nu = self._move(values, squares, before)
            rate = np.mean(nu != before)
        ratio = np.exp(_level(before) - _level(nu)) if "h" in changes else np.ones(panel.assets)
        lam = noise.gammas(self.rng, nu[:, None] / 2 + self.half_seen)
        lam *= 2 / ratio[:, None]
        lam /= (nu / ratio)[:, None] + squares
        return changes | {"lam": lam}, {"accept_nu": rate}

    def _move(self, values: Values, squares: Floats, nu: Floats) -> tuple[Changes, Floats]:
        """The changes, and the new nu."""
        # A tight prior on mu would refuse most shifts, so some sweeps go without.
        shift = self.shift and self.iteration % 4 != 3
        likelihood = self._marginal(squares, nu, shift) if self.marginal else self._given(values)
        current = values[self.variable]
        if self.grid is not None:
            proposed = self._enumerate(values, likelihood, self.grid)
        else:
            proposed = self._walk(values, likelihood)
        new_nu = proposed.astype(float) if self.grid is None else self.grid[proposed]

        shifts, log_ratio = np.zeros(self.panel.processes), np.zeros(len(nu))
        if shift:
            shifts[: len(nu)] = _level(new_nu) - _level(nu)
            prior = partial(self.level_prior.separable, values)
            change = prior({"mu": values["mu"] + shifts}) - prior({})  # One zero, if it is flat.
            log_ratio = np.broadcast_to(change, shifts.shape)[: len(nu)]
        accepted = self.prior.accept(self.rng, values, {self.variable: proposed}, log_ratio)
        changes = {self.variable: np.where(accepted, proposed, current)}
        if shift:
            shifts[: len(nu)][~accepted] = 0.0
            changes |= {"mu": values["mu"] + shifts, "h": values["h"] + shifts[:, None]}
        return changes, np.where(accepted, new_nu, nu)

    def _marginal(self, squares: Floats, current: Floats, shift: bool) -> Likelihood:
        ones, level = np.ones_like(current), _level(current)

        def likelihood(nu: Floats) -> Floats:
            scale = nu * np.exp(_level(nu) - level) if shift else nu
            constant = gammaln((nu + 1) / 2) - gammaln(nu / 2) - np.log(scale) / 2
            logs = residuals.sum_log_linear(squares, ones, 1 / scale)
            return self.counts * constant - (nu + 1) / 2 * logs

        return likelihood

    def _given(self, values: Values) -> Likelihood:
        days, total = self.panel.days, (np.log(values["lam"]) - values["lam"]).sum(axis=1)
        return lambda nu: days * (nu / 2 * np.log(nu / 2) - gammaln(nu / 2)) + nu / 2 * total

    def _enumerate(self, values: Values, likelihood: Likelihood, grid: Floats) -> Array:
        indices = np.arange(len(grid))[:, None] + np.zeros(self.panel.assets, dtype=int)
        priors = self.memory.get("priors")
        if priors is None:
            priors = np.zeros(indices.shape)
            for row, index in zip(priors, indices, strict=True):
                row += self.prior.separable(values, {"nu_index": index})
            if not self.prior.given:
                self.memory["priors"] = priors
        densities = priors + np.array([likelihood(grid[index]) for index in indices])
        return np.argmax(densities + self.rng.gumbel(size=indices.shape), axis=0)

    def _walk(self, values: Values, likelihood: Likelihood) -> Array:
        def density(nu: Array) -> Floats:
            prior = self.prior.separable(values, {"nu": nu})
            return likelihood(np.where(nu > 0, nu, np.nan)) + prior

        nu, count = values["nu"], self.panel.assets
        if nu.dtype.kind == "f":
            root = self.memory.setdefault("root", initial_root(count, [0.5]))
            return positive_walk(self.rng, nu, density, root, _MOVES, self.learning_rate)
        # A prior on the whole numbers.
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


def _level(nu: Floats) -> Floats:
    """The offset of h that makes its Fisher information orthogonal to nu's."""
    return 2 * np.log(nu / (nu + 1))
