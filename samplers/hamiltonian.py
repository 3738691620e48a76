"""Hamiltonian moves of a few parameters beside many coordinates that are nearly standard normal."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.blas import daxpy

from covzoo.kernels import noise
from covzoo.kernels.compiled import Floats

Density = Callable[[Floats], tuple[float, Floats]]
"""A log density and its gradient."""

_LENGTH, _WIDEST, _MOST_STEPS = 1.9, 1.2, 48
_TARGET_ACCEPTANCE = 0.75
_FEWEST_DRAWS = 40


class Move(NamedTuple):
    """Where a trajectory ended, its chance of being taken, and the density at both ends."""

    end: Floats
    chance: float
    before: tuple[float, Floats]
    after: tuple[float, Floats]


class Hamiltonian:
    """Keeps its step, and a root of the first ``size`` coordinates' covariance, in ``memory``."""

    def __init__(self, memory: dict[str, Any], size: int) -> None:
        self.memory, self.size = memory, size
        memory.setdefault("angle", 0.15)

    def move(self, rng: np.random.Generator, density: Density, start: Floats) -> Move:
        """A trajectory. Kicks of tan(angle / 2) and drifts of sin(angle) suit a normal exactly."""
        memory, size, root = self.memory, self.size, self.memory["root"]
        angle = memory["angle"] * rng.uniform(0.8, 1.1)
        length = _LENGTH * memory["width"] * rng.uniform(0.75, 1.1)
        steps = int(np.clip(np.round(length / angle), 1, _MOST_STEPS))
        position, momentum = start.copy(), noise.normals(rng, start.shape)
        before = after = density(position)
        log_ratio, kick, drift = (
            momentum @ momentum / 2 - before[0],
            np.tan(angle / 2),
            np.sin(angle),
        )
        for step in range(steps + 1):
            strength = 2 * kick if 0 < step < steps else kick
            own = momentum[:size] + strength * (after[1][:size] @ root)
            daxpy(after[1], momentum, a=strength)
            momentum[:size] = own
            if step < steps:
                moved = position[:size] + drift * (root @ own)
                daxpy(momentum, position, a=drift)
                position[:size] = moved
                after = density(position)
                if not np.isfinite(after[0]):
                    return Move(position, 0.0, before, after)
        log_ratio += after[0] - momentum @ momentum / 2
        chance = 0.0 if np.isnan(log_ratio) else float(np.exp(np.minimum(log_ratio, 0.0)))
        return Move(position, chance, before, after)

    def observe(self, start: Floats, move: Move, rate: float) -> None:
        """Learn from a move made while tuning."""
        memory = self.memory
        growth = np.exp(rate * (move.chance - _TARGET_ACCEPTANCE))
        memory["angle"] = min(memory["angle"] * growth, _WIDEST)
        if np.isfinite(slope := move.before[1][: self.size]).all():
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
