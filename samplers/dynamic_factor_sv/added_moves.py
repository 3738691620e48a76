"""Moves of an added path and of its parameters, given the errors."""

from collections.abc import Callable

import numpy as np

from covzoo.kernels.compiled import Array, Floats
from covzoo.samplers.dynamic_factor_sv.added import AddedPath, Smoothed, smoothed
from covzoo.samplers.dynamic_factor_sv.factors import leverage_terms
from covzoo.samplers.dynamic_factor_sv.laws import unit_student
from covzoo.samplers.dynamic_factor_sv.panel import Panel
from covzoo.samplers.dynamic_factor_sv.state import State
from covzoo.samplers.elementwise import Walk, can_walk
from covzoo.samplers.gaussian_paths import as_rows, from_rows
from covzoo.samplers.step import GraphStep

_ACCEPTANCE, _STEPS = 0.75, 3


class Likelihood:
    """Of each row of the path, with the t's scales integrated out."""

    def __init__(self, path: AddedPath, state: State, errors: Floats, x: Floats) -> None:
        self.path, self.state, self.errors = path, state, errors
        self.weights, self.seen = path.weights(state.values)[:, None], errors != 0
        self.rest = state.log_variances() - self.added(x)
        self.nu, self.variance = (each[:, None] for each in state.students())
        slope, self.following = leverage_terms(state)
        self.factors = state.panel.rows["z"]
        self.pushes = slope * state.f * np.exp(state.factor_log_variances() / 2)
        fisher = self.seen.mean(axis=1, keepdims=True) / (2 + 6 / self.nu)
        fisher[self.factors] += (state["gamma"] / state["factor_sigma"])[:, None] ** 2 / 4
        self.information = path.summed(self.weights**2 * fisher) + 1e-9

    def added(self, x: Floats) -> Floats:
        return self.weights * x[self.path.owner]

    def __call__(self, x: Floats) -> Floats:
        v = self.rest + self.added(x)
        heights, u = np.empty(len(v)), self.errors * np.exp(-v / 2) / np.sqrt(self.variance)
        for name, rows in self.state.panel.rows.items():
            cells = (unit_student(u[rows], self.nu[rows]) - v[rows] / 2) * self.seen[rows]
            cells += self.state.excess(name, self.errors[rows], v[rows])
            heights[rows] = cells.sum(axis=1)
        shocks = self.following - self.pushes * np.exp(-v[self.factors] / 2)
        heights[self.factors] -= (shocks**2).sum(axis=1) / 2
        return self.path.summed(heights)

    def slopes(self, x: Floats) -> Floats:
        v, tail = self.rest + self.added(x), 1 / self.nu
        squares = self.errors**2 * np.exp(-v) / self.variance
        slopes = ((1 + tail) * squares / (1 - 2 * tail + tail * squares) - self.seen) / 2
        pushes = self.pushes * np.exp(-v[self.factors] / 2)
        slopes[self.factors] -= (self.following - pushes) * pushes / 2
        return self.path.summed(self.weights * slopes)


class AddedMoves:
    """They run in the shocks of :class:`Smoothed`, which are nearly standard normal."""

    def __init__(self, panel: Panel, path: AddedPath, modelled: list[str]) -> None:
        self.path, graph = path, panel.graph
        self.walks: list[tuple[Walk, Array | None]] = []
        for name in sorted(set(path.term.names) - {path.name} - set(panel.shapes)):
            if panel.owns(name) and can_walk(graph, name):
                walk = Walk(graph, name, [*modelled, path.name])
                owners = Walk(graph, name, set(graph.terms) - {path.name}).owners
                walk.in_turn |= not owners
                cells = path.term(panel.default).shape
                entries = None if walk.in_turn else path.by_row(owners[0].reshape(cells))[:, 0]
                self.walks.append((walk, entries))
        self.moves = [path.name, *(walk.name for walk, _ in self.walks)]

    def draw(self, step: GraphStep, state: State, errors: Floats) -> None:
        path, values = self.path, state.values
        before = as_rows(values[path.name], path.days)
        likelihood = Likelihood(path, state, errors, before)
        typical = step.memory.setdefault(f"typical {path.name}", before.copy())
        typical += max(step.learning_rate, 0.2 * step.settling) * (before - typical)
        information = likelihood.information
        seen = typical + likelihood.slopes(typical).clip(max=16 * information) / information
        law = smoothed(path.law(values), seen, information)

        def height(x: Floats) -> Floats:
            return path.log_density(values, x) + likelihood(x)

        def force(x: Floats) -> Floats:
            return likelihood.slopes(x) - information * (seen - x)

        shocks = self._hamiltonian(step, law, before, height, force)
        for walk, entries in self.walks:

            def carried(trial: Floats, name: str = walk.name, of: Array | None = entries) -> Floats:
                moved = values.replace({name: trial})
                law = smoothed(path.law(moved), seen, information)
                x = law.path(shocks)
                rows = path.log_density(moved, x) + likelihood(x) + law.log_jacobians
                if of is None:
                    return np.asarray(rows.sum())
                return np.bincount(of, rows, trial.size).reshape(trial.shape)

            values[walk.name] = walk.move(step, values, 2, carried)
        x = smoothed(path.law(values), seen, information).path(shocks)
        values[path.name] = from_rows(x, path.shape)
        state.offset = state.offset + likelihood.added(x - before)

    def _hamiltonian(
        self,
        step: GraphStep,
        law: Smoothed,
        x: Floats,
        height: Callable[[Floats], Floats],
        force: Callable[[Floats], Floats],
    ) -> Floats:
        """The new shocks. Their standard normal part is integrated exactly, as a rotation."""
        rng, start = step.rng, law.shocks(x)
        tuned = step.memory.setdefault(f"step of {self.path.name}", np.full((len(x), 1), 0.3))
        size, momenta = tuned * rng.uniform(0.6, 1.2, tuned.shape), rng.standard_normal(x.shape)
        shocks, log_ratio = start, (momenta**2).sum(axis=1) / 2 - height(x)
        for turn in range(_STEPS + 1):
            momenta += size * law.by_shocks(force(x)) / (1 if 0 < turn < _STEPS else 2)
            if turn < _STEPS:
                cosine, sine = np.cos(size), np.sin(size)
                shocks, momenta = cosine * shocks + sine * momenta, cosine * momenta - sine * shocks
                x = law.path(shocks)
        log_ratio += height(x) - (momenta**2).sum(axis=1) / 2
        chance = np.nan_to_num(np.exp(np.minimum(log_ratio, 0)))[:, None]
        tuned *= np.exp(step.learning_rate * (chance - _ACCEPTANCE))
        tuned.clip(0.005, 0.55, out=tuned)
        return np.where(rng.random(chance.shape) < chance, shocks, start)
