"""What the marginal volatility step learns while tuning, on the positions of ``whitened``."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.factor_sv.volatility_moves import Moves
from covzoo.kernels.factor_sv.whitened import KNEE

# A trajectory's length, its target acceptance, and the share with half the step. A quarter turn,
# pi / 2, takes a standard normal to a fresh draw. Longer ones repay their cost only where nothing
# else in the sweep is slower.
LONG, SHORT = (2.2, 0.85, 0.0), (1.6, 0.82, 0.15)
# The table of a prior that ties processes together goes stale. Aiming high would then shrink the
# moves to nothing.
LENIENT = (1.6, 0.4, 0.0)
_LARGEST_STEP = 0.8
_GRID = np.linspace([-12.0, -2.0, -4.0], [12.0, 6.0, 6.0], 41).T

Prior = Callable[[int, Floats], Floats]
"""Each process's log prior at trial values of one parameter, given by its index."""


def to_position(block: Floats) -> Floats:
    return np.array([block[0], np.arctanh(block[1]), np.log(np.expm1(block[2] / KNEE))])


def to_natural(position: Floats) -> Floats:
    return np.array([position[0], np.tanh(position[1]), KNEE * np.log1p(np.exp(position[2]))])


def log_jacobian(block: Floats) -> Floats:
    of_sigma = np.log(-np.expm1(-block[2] / KNEE))
    return np.array([np.zeros_like(block[0]), np.log1p(-(block[1] ** 2)), of_sigma])


class Tuning:
    """Keeps each process's step size, mass, reference path and table of the prior in ``memory``."""

    def __init__(
        self, memory: dict[str, Any], moving: Array, aim: tuple[float, ...], most_steps: int = 64
    ) -> None:
        self.memory, self.moving, self.most_steps = memory, moving, most_steps
        self.length, self.acceptance, self.cautious = aim

    def moves(
        self,
        rng: np.random.Generator,
        rows: Floats,
        start: Floats,
        table: Floats,
        candidates: Floats | None = None,
        typical_nu: Floats | None = None,
    ) -> Moves:
        """One sweep's moves, with jittered step sizes and room for their results."""
        memory, count = self.memory, len(start)
        # Now and then short steps free a process from where the usual ones are always refused.
        size = memory["size"] * np.where(rng.random(count) < self.cautious, 0.5, 1.0)
        steps = np.clip(np.round(memory["length"] / size), 2, self.most_steps)
        if candidates is None or typical_nu is None:
            candidates, typical_nu = np.zeros((count, 3, 0)), np.zeros(count)
        return Moves(
            rows,
            start,
            momenta=rng.standard_normal((count, 3)),
            root=memory["root"],
            prior_table=table,
            size=size * rng.uniform(0.75, 1.15, count),
            steps=steps.astype(np.int64),
            threshold=-rng.standard_exponential(count),
            candidates=candidates,
            typical_nu=typical_nu,
            chances=np.zeros((count, candidates.shape[2])),
            end=start.copy(),
            gradient=np.empty((count, 3)),
            log_ratio=np.zeros(count),
            taken=np.zeros(count, dtype=bool),
        )

    @property
    def batch(self) -> int:
        """How far to run ahead: a check costs about one move, and a miss half a batch."""
        return round(np.sqrt(2 / (self.memory["miss_rate"] + 1e-4)))

    def observe(
        self, iteration: int, moves: Moves, h: Floats, chances: Floats, misses: int, rate: float
    ) -> None:
        memory, weight = self.memory, min(4 / (iteration + 2), 1.0)
        memory["history"].append((moves.start, np.nan_to_num(moves.gradient)))
        memory["reference"] += (h - memory["reference"]) * weight
        memory["miss_rate"] += (misses / len(h) - memory["miss_rate"]) * weight
        growth = np.exp(rate * (chances - self.acceptance))
        memory["size"] = np.minimum(memory["size"] * growth, _LARGEST_STEP)

    def learn(self, iteration: int, positions: Floats, h: Floats, prior: Prior) -> None:
        memory, count = self.memory, len(positions)
        if iteration == 0:
            memory |= {"history": [], "miss_rate": 0.0, "size": np.full(count, 0.3)}
            memory["reference"] = h.copy()
            memory["length"] = np.full(count, self.length)
            memory["root"] = np.tile(0.1 * np.diag(self.moving), (count, 1, 1))
        elif iteration >= 20 and self.moving.any():
            recent = np.array(memory["history"][iteration // 3 :])[..., self.moving]
            free = np.ix_(range(count), self.moving, self.moving)
            memory["root"][free], width = _balanced_root(recent[:, 0], recent[:, 1])
            # To cross a long ridge, the shocks must travel the square of its width.
            memory["length"] = self.length * np.maximum(width * np.maximum(0.65 * width, 1), 1)
        # The prior rarely changes, and tabulating it is the dear part.
        if iteration == 0 or iteration >= 20:
            grid = np.tile(_GRID, (count, 1, 1))
            grid[:, 0] += positions[:, :1]
            memory["prior_table"] = np.stack([grid, np.zeros_like(grid)], axis=1)
            memory["prior_table"] = self.prior_table(np.flatnonzero(self.moving).tolist(), prior)

    def prior_table(self, axes: Sequence[int], prior: Prior) -> Floats:
        """The table of the prior's gradient, worked out anew for these parameters."""
        if not axes:
            return self.memory["prior_table"]
        table = self.memory["prior_table"].copy()
        block = to_natural(table[:, 0].transpose(1, 2, 0))
        for a in axes:
            heights = [prior(a, trial.copy()) for trial in block[a]] + log_jacobian(block)[a]
            slopes = np.gradient(heights, _GRID[a, 1] - _GRID[a, 0], axis=0).T
            table[:, 1, a] = np.where(np.isfinite(slopes), slopes, 0.0)
        return table


def _balanced_root(positions: Floats, gradients: Floats) -> tuple[Floats, Floats]:
    """A root of the geometric mean of the draws' covariance and the gradients' inverse one.

    The first is too wide where the position is tied to the shocks; the second too narrow to cross
    the posterior. Both arguments are (draw, process, dimension). Also returns the posterior's
    greatest width in units of that root.
    """

    def covariance(draws: Floats, floor: float) -> Floats:
        centred = draws - draws.mean(axis=0)
        full = np.einsum("dpi,dpj->pij", centred, centred) / len(draws)
        return full + np.eye(full.shape[-1]) * (full * 2 / len(draws) + floor)

    lower = np.linalg.cholesky(covariance(positions, 1e-7))
    sizes, axes = np.linalg.eigh(lower.transpose(0, 2, 1) @ covariance(gradients, 1e-3) @ lower)
    widths = np.maximum(sizes, 1e-12) ** 0.25
    return lower @ axes / widths[:, None], widths[:, -1]
