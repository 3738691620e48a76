"""Paths with the factors integrated out, and then the factors."""

import numpy as np

from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.dynamic_factor_sv import cross_section
from covzoo.samplers.dynamic_factor_sv.panel import Panel
from covzoo.samplers.dynamic_factor_sv.paths import PathMoves
from covzoo.samplers.dynamic_factor_sv.state import State
from covzoo.samplers.step import GraphStep

# An asset that makes this much of its own fitted value moves with the factors integrated out.
_HIGH_LEVERAGE = 0.3
_REFLECTION = 0.97
# Where the returns' precision is this many times a factor's own, rounding spoils their sum.
_MOST_RATIO = 1e13


class CrossSection:
    """The factors' law on each day, in which a factor's prior counts as one more series."""

    def __init__(self, state: State, weights: Floats) -> None:
        panel, assets = state.panel, state.panel.assets
        self.rows = np.empty((panel.blocks, len(weights), panel.factors))
        self.rows[:, :assets] = state.loadings().transpose(1, 2, 0)
        self.rows[:, assets:] = np.eye(panel.factors)
        precision, linear = factor_prior(state, weights[assets:])
        self.values = np.concatenate([state.y, linear / precision])
        self.weights = np.concatenate([weights[:assets], precision])
        self.given = self.rows, self.values, self.weights, panel.block
        sizes = np.square(self.rows[:, :assets]).sum(axis=2).max(axis=0)
        self.sound = sizes @ weights[:assets] < _MOST_RATIO * precision.min(axis=0)


class Factors:
    """A weak factor is mostly what its variance decides, and so is the error of an asset that a
    factor nearly explains. Given those, the variances could hardly move. Under an edited law
    the factors cannot be integrated out, and are only drawn.
    """

    def __init__(self, panel: Panel, modelled: list[str]) -> None:
        self.panel = panel
        self.of_assets = PathMoves(panel, False, modelled, "assets without the factors")
        self.of_factors = PathMoves(panel, True, modelled, "factors without the factors")

    def draw(self, step: GraphStep, state: State, weights: Floats) -> None:
        """``weights`` follow the paths."""
        panel, days = self.panel, CrossSection(state, weights)
        normals = reflected(step, cross_section.draw(*days.given, state.f, True))
        if panel.laws or not days.sound.all():
            f, v = state.f, state.log_variances()
            before = state.excess_by_day(state.errors(), v)
            state.f = cross_section.draw(*days.given, normals, False)
            gains = state.excess_by_day(state.errors(), v) - before
            taken = days.sound & (gains > -step.rng.standard_exponential(panel.days))
            state.f = np.where(taken, state.f, f)
            return
        moments = cross_section.moments(*days.given)
        every = np.arange(panel.assets)
        chosen = every if step.at_checkpoint else step.memory.get("high leverage", every)
        for paths, some in ((self.of_assets, chosen), (self.of_factors, np.arange(panel.factors))):
            if len(some) and not self._in_turn(step, state, paths, some, weights, days, moments):
                days = CrossSection(state, weights)
                moments = cross_section.moments(*days.given)
        state.f = cross_section.draw(*days.given, normals, False)

    def _in_turn(
        self,
        step: GraphStep,
        state: State,
        paths: PathMoves,
        chosen: Array,
        weights: Floats,
        days: CrossSection,
        moments: Floats,
    ) -> bool:
        """Returns whether the moves stand. If not, ``days`` and ``moments`` are spoilt."""
        H, weights = state.H[paths.rows], weights[paths.rows]
        (error, floor), leverages = np.empty((2, *H.shape)), np.zeros(len(H))
        moves = paths.prepare(step, state, error, floor, np.zeros(len(H)), chosen)
        began, before = moves.start.copy(), (H[chosen], weights[chosen])
        if paths.of_factors:
            v = state.factor_log_variances()
            moves.shock[:, 0] = (weights * np.exp(v)) ** -0.5
            moves.shock[:, 1] = step.rng.standard_normal(H.shape)
            shared = v - H
        # A random direction makes the pass reversible, as one proposal must be.
        for i in chosen[:: step.rng.choice([-1, 1])].tolist():
            row = i + self.panel.assets * paths.of_factors
            values, precision = days.values[row], days.weights[row]
            own = np.array([values, precision, weights[i] * np.exp(H[i])])
            kept = cross_section.leave_out(
                days.rows, row, self.panel.block, own, moments, error[i], floor[i]
            )
            if paths.of_factors:
                error[i] = values * np.sqrt(own[2]) - error[i]
            leverages[i] = kept[-2] @ precision / np.count_nonzero(precision)
            if paths.make_one(step, moves, i):
                precision[:] = weights[i] = own[2] * np.exp(-H[i])
                if paths.of_factors:
                    gamma, phi, sigma = moves.start[i]
                    law = gamma, np.tanh(phi), np.exp(sigma)
                    slope, following = _leverage(H[i], H[i] + shared[i], *law)
                    precision += slope**2
                    values[:] = slope * following / precision
                cross_section.revise(moments, kept, own, values, precision)
        if not (stand := paths.confirm(step, state, moves, began)):
            H[chosen], weights[chosen] = before
        paths.adapt(step, moves.log_ratio, chosen)
        if step.at_checkpoint and not paths.of_factors:
            step.memory["high leverage"] = np.flatnonzero(leverages > _HIGH_LEVERAGE)
        return stand


def factor_prior(state: State, weights: Floats) -> tuple[Floats, Floats]:
    """The factors' precision, and that times their mean, given their ``weights`` and next H."""
    slope, step = leverage_terms(state)
    return weights + slope**2, slope * step


def leverage_terms(state: State) -> tuple[Floats, Floats]:
    """Arrays (factor, time) for which ``step - slope * f`` is the next day's standard shock."""
    law = (state[name][:, None] for name in ("gamma", "factor_phi", "factor_sigma"))
    return _leverage(state.H[state.panel.assets :], state.factor_log_variances(), *law)


def _leverage(
    H: Floats, v: Floats, gamma: Floats, phi: Floats, sigma: Floats
) -> tuple[Floats, Floats]:
    slope, step = np.zeros((2, *H.shape))
    slope[..., :-1] = gamma / sigma * np.exp(-v[..., :-1] / 2)
    step[..., :-1] = (H[..., 1:] - phi * H[..., :-1]) / sigma
    return slope, step


def reflected(step: GraphStep, normals: Floats) -> Floats:
    """Standard normals on the other side of zero from these: Adler's (1981) overrelaxation.

    Factors and loadings hold each other closely. Reflected in turn, they keep a direction for
    several sweeps, where fresh draws would make a random walk.
    """
    kept = 0.0 if step.settling else _REFLECTION
    return np.sqrt(1 - kept**2) * step.rng.standard_normal(normals.shape) - kept * normals
