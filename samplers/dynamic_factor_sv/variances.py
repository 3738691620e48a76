"""Each process's own variance and tails, given the factors."""

from functools import partial

import numpy as np

from covzoo.kernels.compiled import Floats
from covzoo.kernels.dynamic_factor_sv.paths import UNSEEN
from covzoo.kernels.vector_math import scaled_exp
from covzoo.samplers.dynamic_factor_sv.panel import Panel
from covzoo.samplers.dynamic_factor_sv.paths import PathMoves
from covzoo.samplers.dynamic_factor_sv.state import State, student_log_likelihood
from covzoo.samplers.elementwise import Walk, can_walk
from covzoo.samplers.prior import BlockPrior
from covzoo.samplers.step import GraphStep


class Variances:
    def __init__(self, panel: Panel, modelled: list[str]) -> None:
        self.panel, graph = panel, panel.graph
        self.of_assets = PathMoves(panel, False, modelled, "assets")
        self.of_factors = PathMoves(panel, True, modelled, "factors")
        self.floor = np.where(panel.seen, 0.0, UNSEEN)
        self.counts = np.r_[panel.seen.sum(axis=1), np.full(panel.factors, panel.days)]
        tails = [name for name in ("nu", "factor_nu") if panel.owns(name) and can_walk(graph, name)]
        self.walks = {name: Walk(graph, name, modelled) for name in tails}
        self.moves = self.of_assets.moved + self.of_factors.moved + tails
        self.centres = self.of_assets.pooled.names[2:] if self.of_assets.pooled else []
        self.level = BlockPrior(graph, ["mu"], modelled) if panel.owns("mu") else None
        if self.level and (self.level.is_coupled or "nu" in self.level.given):
            self.level = None

    def given_factors(self, step: GraphStep, state: State, errors: Floats) -> float:
        """Move every path, with the t's scales integrated out. Returns the share accepted."""
        scaled, taken = errors * np.exp(-(state.shared + state.offset) / 2), []
        for name, paths in (("y", self.of_assets), ("z", self.of_factors)):
            error, (nu, variance) = scaled[paths.rows], state.students()[:, paths.rows]
            floor, sd = (
                np.zeros(error.shape) if name == "z" else self.floor,
                variance[:, None] ** 0.5,
            )
            moves = paths.prepare(step, state, error / sd, floor, 1 / nu, np.arange(len(nu)))
            if paths.of_factors:
                moves.shock[:, 0] = sd
            excess = partial(state.excess, name, error)
            if name in self.panel.laws:
                moves = moves._replace(scores=state.laws.scores()[paths.rows])
            taken.append(paths.make(step, state, moves, excess))
            paths.shift_all(step, state, moves, excess)
        squares = scaled**2 * scaled_exp(state.H, -1.0)
        for name in self.walks:
            self._tails(step, state, squares, name)
        return float(np.concatenate(taken).mean())

    def weights(self, rng: np.random.Generator, state: State, errors: Floats) -> Floats:
        """Draw the precision of each error, under which it is normal. It is zero in a gap."""
        nu, variance = state.students()[..., None]
        weights = scaled_exp(state.log_variances(), -1.0) / variance
        for rows in self.panel.rows.values():
            if np.isfinite(nu[rows]).all():
                gammas = rng.standard_gamma((nu[rows] + 1) / 2, errors[rows].shape)
                weights[rows] *= 2 * gammas / (nu[rows] - 2 + errors[rows] ** 2 * weights[rows])
        weights[: self.panel.assets] *= self.panel.seen
        return weights

    def _tails(self, step: GraphStep, state: State, squares: Floats, name: str) -> None:
        """An asset's nu takes the level of its log variance along."""
        assets, values, now = self.panel.assets, state.values, state.values[name]
        rows, level = (slice(assets), self.level) if name == "nu" else (slice(assets, None), None)

        def likelihood(nu: Floats) -> Floats:
            shift = _best_level(nu) - _best_level(now) if level else 0 * nu
            fit = student_log_likelihood(squares[rows], self.counts[rows], nu, shift)
            return fit + level.separable(values, {"mu": values["mu"] + shift}) if level else fit

        values[name] = self.walks[name].move(step, values, 2, likelihood)
        if level:
            shift = _best_level(values[name]) - _best_level(now)
            values["mu"] = values["mu"] + shift
            state.H[:assets] += shift[:, None]


def _best_level(nu: Floats) -> Floats:
    """How the log variance that fits best changes with nu, by the t's Fisher information."""
    return 2 * np.log(nu / (nu + 1)) + np.log(nu / (nu - 2))
