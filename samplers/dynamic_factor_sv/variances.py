"""Each process's own variance and tails, and then the factors."""

import numpy as np

from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.dynamic_factor_sv import cross_section
from covzoo.kernels.dynamic_factor_sv.paths import UNSEEN
from covzoo.kernels.vector_math import scaled_exp
from covzoo.samplers.dynamic_factor_sv.panel import Panel
from covzoo.samplers.dynamic_factor_sv.paths import PathMoves
from covzoo.samplers.dynamic_factor_sv.state import State, student_log_likelihood
from covzoo.samplers.elementwise import Walk, can_walk
from covzoo.samplers.prior import BlockPrior
from covzoo.samplers.step import GraphStep

# An asset that makes this much of its own fitted value moves with the factors integrated out.
_HIGH_LEVERAGE = 0.3
_REFLECTION = 0.97


class Variances:
    def __init__(self, panel: Panel, modelled: list[str]) -> None:
        self.panel, graph = panel, panel.graph
        self.of_assets = PathMoves(panel, False, modelled, "assets")
        self.of_factors = PathMoves(panel, True, modelled, "factors")
        self.marginal = PathMoves(panel, False, modelled, "assets without the factors")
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
        tail = 1 / state.by_process("nu")
        for paths in (self.of_assets, self.of_factors):
            error, every = scaled[paths.rows], np.arange(len(tail[paths.rows]))
            floor = np.zeros(error.shape) if paths.of_factors else self.floor
            moves = paths.prepare(step, state, error, floor, tail[paths.rows], every)
            taken.append(paths.make(step, state, moves))
            paths.shift_all(step, state, moves)
        squares = scaled**2 * scaled_exp(state.H, -1.0)
        for name in self.walks:
            self._tails(step, state, squares, name)
        return float(np.concatenate(taken).mean())

    def weights(self, rng: np.random.Generator, state: State, errors: Floats) -> Floats:
        """Draw the precision of each error, under which it is normal. It is zero in a gap."""
        weights, nu = scaled_exp(state.log_variances(), -1.0), state.by_process("nu")[:, None]
        if np.isfinite(nu).all():
            weights *= rng.standard_gamma((nu + 1) / 2, errors.shape) / (
                (nu - 2 + errors**2 * weights) / 2
            )
        weights[: self.panel.assets] *= self.panel.seen
        return weights

    def without_factors(self, step: GraphStep, state: State, weights: Floats) -> None:
        """Move some assets' paths with the factors integrated out, and draw the factors.

        An asset that a factor nearly explains has errors that its variance decides, and given those
        errors the variance could hardly move. ``weights`` follow the paths.
        """
        panel, assets = self.panel, self.panel.assets
        rows = np.empty((panel.blocks, len(weights), panel.factors))
        rows[:, :assets], rows[:, assets:] = (
            state.loadings().transpose(1, 2, 0),
            np.eye(panel.factors),
        )
        precision, linear = factor_prior(state, weights[assets:])
        series = np.concatenate([state.y, linear / precision])
        every = np.concatenate([weights[:assets], precision])
        chosen = np.arange(assets) if step.at_checkpoint else step.memory["high leverage"]
        normals = reflected(
            step, cross_section.draw(rows, series, every, panel.block, state.f, True)
        )
        if len(chosen):
            self._in_turn(step, state, rows, series, every, chosen)
            weights[:assets] = every[:assets]
        state.f = cross_section.draw(rows, series, every, panel.block, normals, False)

    def _in_turn(
        self,
        step: GraphStep,
        state: State,
        rows: Floats,
        series: Floats,
        weights: Floats,
        chosen: Array,
    ) -> None:
        panel, paths = self.panel, self.marginal
        moments = cross_section.moments(rows, series, weights, panel.block)
        (error, floor), leverages = np.empty((2, *panel.seen.shape)), np.zeros(panel.assets)
        moves = paths.prepare(step, state, error, floor, np.zeros(panel.assets), chosen)
        began, before = moves.start.copy(), (state.H[chosen], weights[chosen])
        # A random direction makes the pass reversible, as one proposal must be.
        for i in chosen[:: step.rng.choice([-1, 1])].tolist():
            own = np.array([series[i], weights[i], weights[i] * np.exp(state.H[i])])
            kept = cross_section.leave_out(rows, i, panel.block, own, moments, error[i], floor[i])
            leverages[i] = kept[-2] @ weights[i] / self.counts[i]
            if paths.make_one(step, moves, i):
                weights[i] = own[2] * np.exp(-state.H[i])
                cross_section.revise(moments, kept, weights[i] - own[1])
        if not paths.confirm(step, state, moves, began):
            state.H[chosen], weights[chosen] = before
        paths.adapt(step, moves.log_ratio, chosen)
        if step.at_checkpoint:
            step.memory["high leverage"] = np.flatnonzero(leverages > _HIGH_LEVERAGE)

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


def reflected(step: GraphStep, normals: Floats) -> Floats:
    """Standard normals on the other side of zero from these: Adler's (1981) overrelaxation.

    Factors and loadings hold each other closely. Reflected in turn, they keep a direction for
    several sweeps, where fresh draws would make a random walk.
    """
    kept = 0.0 if step.settling else _REFLECTION
    return np.sqrt(1 - kept**2) * step.rng.standard_normal(normals.shape) - kept * normals


def _best_level(nu: Floats) -> Floats:
    """How the log variance that fits best changes with nu, by the t's Fisher information."""
    return 2 * np.log(nu / (nu + 1)) + np.log(nu / (nu - 2))


def factor_prior(state: State, weights: Floats) -> tuple[Floats, Floats]:
    """The factors' precision, and that times their mean, given their ``weights`` and next H."""
    slope, step = leverage_terms(state)
    return weights + slope**2, slope * step


def leverage_terms(state: State) -> tuple[Floats, Floats]:
    """Arrays (factor, time) for which ``step - slope * f`` is the next day's standard shock."""
    assets, (slope, step) = state.panel.assets, np.zeros((2, *state.f.shape))
    H, sigma = state.H[assets:], state["factor_sigma"][:, None]
    sd = scaled_exp(state.log_variances()[assets:], 0.5)
    slope[:, :-1] = state["gamma"][:, None] / (sigma * sd[:, :-1])
    step[:, :-1] = (H[:, 1:] - state["factor_phi"][:, None] * H[:, :-1]) / sigma
    return slope, step
