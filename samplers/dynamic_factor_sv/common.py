"""The volatility that all series share."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from covzoo.kernels.compiled import Floats
from covzoo.kernels.dynamic_factor_sv.common import draw_path, noisy_log_likelihood, times_precision
from covzoo.samplers.dynamic_factor_sv.factors import leverage_terms
from covzoo.samplers.dynamic_factor_sv.panel import Panel
from covzoo.samplers.dynamic_factor_sv.state import State
from covzoo.samplers.elementwise import Walk, can_walk
from covzoo.samplers.prior import BlockPrior
from covzoo.samplers.step import GraphStep

_NAMES = ("common_phi", "common_sigma", "daily_sd")
_PROPOSAL_DOF = 10


class Days(NamedTuple):
    """Each day's log likelihood of the shared log variance, with all errors and paths held."""

    half_counts: Floats
    squares: Floats
    products: Floats
    excess: Callable[[Floats], Floats | float]

    def __call__(self, s: Floats) -> Floats:
        root = np.exp(-s / 2)
        return (self.products - self.squares * root) * root - self.half_counts * s + self.excess(s)


class Common:
    def __init__(self, panel: Panel, modelled: list[str]) -> None:
        self.counts = panel.seen.sum(axis=0) + panel.factors
        self.moves = [name for name in _NAMES if panel.owns(name) and can_walk(panel.graph, name)]
        self.walks = {name: Walk(panel.graph, name, modelled) for name in self.moves}
        self.stretch = (
            BlockPrior(panel.graph, ["daily_sd"], modelled) if "daily_sd" in self.moves else None
        )

    def draw(self, step: GraphStep, state: State, errors: Floats, weights: Floats) -> None:
        """``shared``, which ``weights`` follow; its law, without ``common``; then ``common``."""
        before, rng, (slope, following) = state.shared, step.rng, leverage_terms(state)
        pushes = slope * state.f
        squares = np.einsum("rt,rt,rt->t", errors, errors, weights) + (pushes**2).sum(axis=0)
        products = (pushes * following).sum(axis=0) * np.exp(before / 2)

        def excess(s: Floats) -> Floats | float:
            if not state.panel.laws:
                return 0.0
            return state.excess_by_day(errors, state.H + state.offset + s)

        days = Days(self.counts / 2, squares * np.exp(before) / 2, products, excess)
        state.shared = _each_day(rng, days, before, state.common, state["daily_sd"] ** -2)
        self._stretch(step, state, days)
        weights *= np.exp(before - state.shared)

        law = {name: float(state[name]) for name in _NAMES}
        for name, walk in self.walks.items():

            def likelihood(x: Floats, name: str = name) -> Floats:
                trial = (law | {name: float(x)}).values()
                return np.asarray(noisy_log_likelihood(state.shared, *trial))

            state.values[name] = walk.move(step, state.values, 2, likelihood)
            law[name] = float(state[name])
        phi, sigma, precision = state["common_phi"], state["common_sigma"], law["daily_sd"] ** -2
        normals = rng.standard_normal(len(before))
        state.common = draw_path(
            phi[None], sigma[None], precision, precision * state.shared, normals
        )

    def trade(self, rng: np.random.Generator, state: State) -> None:
        """Draw ``common`` given every sum ``h + common``, which is all that the returns see."""
        mu, phi, sigma = (state.by_process(name) for name in ("mu", "phi", "sigma"))
        linear = times_precision(state.h() + state.common, mu, phi, sigma)
        phi, sigma = np.r_[phi, state["common_phi"]], np.r_[sigma, state["common_sigma"]]
        change = draw_path(phi, sigma, 0.0, linear, rng.standard_normal(len(linear))) - state.common
        state.common, state.shared = state.common + change, state.shared + change
        state.H -= change

    def _stretch(self, step: GraphStep, state: State, days: Days) -> None:
        """Move ``daily_sd`` with ``daily`` in proportion, which is the way for a small one."""
        if self.stretch is None:
            return
        rng, values, daily = step.rng, state.values, state.shared - state.common
        width = step.memory.setdefault("stretch", 0.1)
        height = days(state.shared).sum() + self.stretch.total(values, {})
        for change in width * rng.standard_normal(3):
            trial, stretched = (
                {"daily_sd": values["daily_sd"] * np.exp(change)},
                daily * np.exp(change),
            )
            other = days(state.common + stretched).sum() + self.stretch.total(values, trial)
            if taken := other - height + change > -rng.standard_exponential():
                height, daily = other, stretched
                values.update(trial)
            step.memory["stretch"] *= float(np.exp(step.learning_rate * (taken - 0.44)))
        state.shared = state.common + daily


def _each_day(
    rng: np.random.Generator, days: Days, now: Floats, centre: Floats, precision: Floats
) -> Floats:
    """Each day's independent proposal is a Student-t around its mode."""
    half, squares, products, _ = days
    mode = (half * np.log(squares / half) + precision * centre) / (half + precision)
    for _ in range(2):
        curvature = squares * np.exp(-mode) + precision
        rise = curvature - precision - half - products * np.exp(-mode / 2) / 2
        mode = mode + ((rise - precision * (mode - centre)) / curvature).clip(-1, 1)

    def log_weight(s: Floats) -> Floats:
        proposal = -(_PROPOSAL_DOF + 1) / 2 * np.log1p(curvature * (s - mode) ** 2 / _PROPOSAL_DOF)
        return days(s) - precision * (s - centre) ** 2 / 2 - proposal

    trial = mode + rng.standard_t(_PROPOSAL_DOF, len(now)) / np.sqrt(curvature)
    taken = log_weight(trial) - log_weight(now) > -rng.standard_exponential(len(now))
    return np.where(taken, trial, now)
