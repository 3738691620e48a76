"""Hamiltonian moves of a few parameters beside many coordinates that are nearly standard normal."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.blas import daxpy

from covzoo.kernels import noise
from covzoo.kernels.compiled import Floats

Density = Callable[[Floats], tuple[float, Floats]]
"""A log density and its gradient."""

_LENGTH, _WIDEST, _MOST_STEPS = 1.9, 1.2, 96
_DIVERGENT = 4.0
_FEWEST_DRAWS = 40


class Move(NamedTuple):
    """Where a trajectory ended, its chance of being taken, and the gradient at its start."""

    end: Floats
    chance: float
    slope: Floats
    retried: bool


class _State(NamedTuple):
    position: Floats
    momentum: Floats
    density: float
    slope: Floats

    @property
    def energy(self) -> float:
        return float(self.momentum @ self.momentum / 2 - self.density)


class Hamiltonian:
    """Keeps its step, and a root of the first ``size`` coordinates' covariance, in ``memory``."""

    def __init__(self, memory: dict[str, Any], size: int) -> None:
        self.memory, self.size = memory, size
        memory.setdefault("angle", 0.15)

    def move(
        self,
        rng: np.random.Generator,
        density: Density,
        start: Floats,
        rough: Density | None = None,
    ) -> Move:
        """A proposal. Between its ends it is steered by the ``rough`` gradient, if that is finite.

        A trajectory that diverges is made again with half the step, so that a narrow region does
        not hold the chain.
        """
        memory = self.memory
        angle = memory["angle"] * rng.uniform(0.8, 1.1)
        # A length near a whole turn would bring most coordinates back to where they began.
        length = _LENGTH * memory["width"] * rng.uniform(0.5, 1.4)
        steps = int(np.clip(np.round(length / angle), 1, _MOST_STEPS))
        first = _State(start, noise.normals(rng, start.shape), *density(start))

        def diverges(begin: _State, end: _State) -> bool:
            return not abs(end.energy - begin.energy) < _DIVERGENT

        last = self._follow(first, angle, steps, density, rough)
        if retried := diverges(first, last):
            last = self._follow(first, angle / 2, 2 * steps, density, rough)
        chance = float(np.nan_to_num(np.exp(np.minimum(first.energy - last.energy, 0.0))))
        if retried and chance > 0:
            # The way back must also need the shorter step.
            back = last._replace(momentum=-last.momentum)
            if not diverges(back, self._follow(back, angle, steps, density, rough)):
                chance = 0.0
        return Move(last.position, chance, first.slope, retried)

    def _follow(
        self, start: _State, angle: float, steps: int, density: Density, rough: Density | None
    ) -> _State:
        """Kicks of tan(angle / 2) and drifts of sin(angle) suit a standard normal exactly."""
        size, root, kick, drift = self.size, self.memory["root"], np.tan(angle / 2), np.sin(angle)
        position, momentum = start.position.copy(), start.momentum.copy()
        value, slope = start.density, start.slope
        for step in range(steps + 1):
            strength = 2 * kick if 0 < step < steps else kick
            own = momentum[:size] + strength * (slope[:size] @ root)
            daxpy(slope, momentum, a=strength)
            momentum[:size] = own
            if step == steps:
                break
            moved = position[:size] + drift * (root @ own)
            daxpy(momentum, position, a=drift)
            position[:size] = moved
            if rough is not None and step < steps - 1:
                slope = rough(position)[1]
                if np.isfinite(slope @ slope):
                    continue
            value, slope = density(position)
            if not np.isfinite(value):
                return _State(position, momentum, -np.inf, slope)
        return _State(position, momentum, value, slope)

    def may_steer(self, rough: Density, density: Density, position: Floats) -> bool:
        """Whether a rough gradient is so close here that it will cost few rejections."""
        gap = rough(position)[1] - density(position)[1]
        gap[: self.size] = gap[: self.size] @ self.memory["root"]
        return bool(np.linalg.norm(gap) < 0.2)

    def observe(self, start: Floats, move: Move, rate: float, acceptance: float) -> None:
        """Learn from a move made while tuning, aiming at this ``acceptance``."""
        memory = self.memory
        growth = np.exp(rate * ((0.0 if move.retried else move.chance) - acceptance))
        memory["angle"] = min(memory["angle"] * growth, _WIDEST)
        if np.isfinite(slope := move.slope[: self.size]).all():
            memory.setdefault("history", []).append(np.array([start[: self.size], slope]))

    def learn(self, density: Density, position: Floats) -> None:
        """Renew the root: from the curvature here at first, and later from the draws so far."""
        memory, history = self.memory, self.memory.get("history", [])
        if len(history) < 2 * _FEWEST_DRAWS or not self.size:
            memory["root"], memory["width"] = self._from_curvature(density, position), 1.0
            return
        root, (positions, slopes) = (
            memory["root"],
            np.array(history[len(history) // 3 :]).swapaxes(0, 1),
        )

        def covariance(draws: Floats) -> Floats:
            # Shrunk towards its diagonal, in the coordinates that the last root gives.
            full, weight = np.atleast_2d(np.cov(draws.T)), self.size / (self.size + len(draws) / 4)
            return (1 - weight) * full + np.diag(weight * np.diag(full) + 1e-4)

        # The geometric mean of the draws' covariance and the gradients' inverse one.
        lower = np.linalg.cholesky(covariance(np.linalg.solve(root, positions.T).T))
        sizes, axes = np.linalg.eigh(lower.T @ covariance(slopes @ root) @ lower)
        widths = np.maximum(sizes, 1e-12) ** 0.25
        memory["root"] = root @ lower @ (axes / widths) @ axes.T
        # To cross a long ridge, the other coordinates must travel the square of its width.
        memory["width"] = float(max(1.0, widths[-1], 0.65 * widths[-1] ** 2))

    def _from_curvature(self, density: Density, position: Floats) -> Floats:
        here, rows = density(position)[1][: self.size], np.zeros((self.size, self.size))
        for index, row in enumerate(rows):
            moved = position.copy()
            moved[index] += (step := 1e-6 * max(abs(position[index]), 1e-2))
            row[:] = np.nan_to_num(here - density(moved)[1][: self.size], posinf=0, neginf=0) / step
        # No coordinate is taken to be wider than one, which on a log scale is wide.
        bend = (rows + rows.T) / 2
        scale = np.sqrt(np.maximum(np.abs(np.diag(bend)), 1.0))
        np.fill_diagonal(bend, scale**2)
        sizes, axes = np.linalg.eigh(bend / scale / scale[:, None])
        return (axes / np.sqrt(np.maximum(np.abs(sizes), 0.02))) @ axes.T / scale[:, None]
