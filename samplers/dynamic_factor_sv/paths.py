"""Hamiltonian moves of the log variances with their parameters, and the tuning of those moves."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.dynamic_factor_sv.paths import Moves, propose
from covzoo.samplers.dynamic_factor_sv.panel import Panel
from covzoo.samplers.dynamic_factor_sv.state import State
from covzoo.samplers.prior import BlockPrior
from covzoo.samplers.step import GraphStep

_CENTRES = ("typical_phi", "typical_sigma")
_ACCEPTANCE, _LENGTH, _MOST_STEPS, _CAUTIOUS = 0.75, 1.4, 8, 0.15
# Frequencies for Whittle's information, dense near zero, and their weights.
_GRID = (np.arange(48) + 0.5) / 48
_COSINES, _WEIGHTS = np.cos(np.pi * _GRID**3), 3 * _GRID**2 / len(_GRID)

Excess = Callable[[Floats], Floats]
"""From paths to each cell's log density less that under the kernel's t."""


@dataclass
class Tuning:
    """What the moves of a set of processes have learnt. See ``Moves`` for the fields."""

    reference: Floats
    typical: Floats
    information: Floats
    size: Floats
    mass: Floats
    root: Floats


class PathMoves:
    """Of the assets or of the factors. ``label`` keeps two uses' tuning apart."""

    def __init__(self, panel: Panel, of_factors: bool, modelled: list[str], label: str) -> None:
        self.panel, self.of_factors, self.label = panel, of_factors, label
        self.names = (
            ["gamma", "factor_phi", "factor_sigma"] if of_factors else ["mu", "phi", "sigma"]
        )
        self.free = np.array([panel.owns(name) for name in self.names])
        self.moved = [name for name in self.names if panel.owns(name)]
        self.prior = BlockPrior(panel.graph, self.moved, modelled)
        self.priors = {name: BlockPrior(panel.graph, [name], modelled) for name in self.moved}
        together = [] if of_factors else ["phi", "sigma", *_CENTRES]
        self.pooled = None
        if together and all(map(panel.owns, together)):
            self.pooled = BlockPrior(panel.graph, together, modelled)
        self.rows = slice(panel.assets, None) if of_factors else slice(panel.assets)
        self.span = np.tile([0, panel.days], (panel.factors, 1)) if of_factors else panel.span

    def prepare(
        self, step: GraphStep, state: State, error: Floats, floor: Floats, tail: Floats, some: Array
    ) -> Moves:
        """Moves of which those of the processes ``some`` can be made."""
        h, rng = state.H[self.rows], step.rng
        first, phi, sigma = (state[name] for name in self.names)
        start = np.stack([first, np.arctanh(phi), np.log(sigma)], axis=1)
        if self.label not in step.memory:
            level = h * 0 + (0.0 if self.of_factors else first[:, None])
            ones = np.ones(len(h))
            step.memory[self.label] = Tuning(level, start.copy(), ones / 3, ones / 4, ones, ones)
        tuning: Tuning = step.memory[self.label]
        if step.tune:
            rate = max(step.learning_rate, 0.2 if step.settling else 0.0)
            tuning.reference += rate * (h - tuning.reference)
            tuning.typical += rate * (start - tuning.typical)
        prior = self._parabolas(state, tuning.typical)
        if step.at_checkpoint or step.settling:
            tuning.mass = self._information(tuning)
            mass = tuning.mass + (prior[:, 1] + 0.3)[:, None] * np.eye(3)
            tuning.root = np.linalg.cholesky(np.linalg.inv(mass)) * self.free[:, None]
        noise = np.zeros(h.shape)
        noise[some] = rng.standard_normal((len(some), h.shape[1]))
        steps = np.minimum(np.ceil(_LENGTH / tuning.size), _MOST_STEPS).astype(np.int64)
        size = np.minimum(tuning.size, _LENGTH / steps) * rng.uniform(0.7, 1.2, len(h))
        if not step.tune:  # Factors change their roles, and a step that once suited can then stick.
            size *= np.where(rng.random(len(h)) < _CAUTIOUS, rng.uniform(0.1, 0.5, len(h)), 1.0)
        return Moves(
            h=h,
            reference=tuning.reference,
            noise=noise,
            error=error,
            floor=floor,
            span=self.span,
            tail=tail,
            scores=np.zeros((len(h), 2, 0)),
            of_factors=self.of_factors,
            shock=np.ones((len(h) * self.of_factors, 2, h.shape[1])),
            start=start,
            typical=tuning.typical,
            momenta=rng.standard_normal(start.shape),
            root=tuning.root,
            prior=prior,
            size=size,
            steps=steps,
            new_h=np.empty(h.shape),
            end=start.copy(),
            log_ratio=np.zeros(len(h)),
            information=tuning.information if step.tune else tuning.information.copy(),
        )

    def make(self, step: GraphStep, state: State, moves: Moves, excess: Excess) -> Array:
        """Move all processes, each accepted by itself. Returns which were."""
        propose(moves, 0, len(moves.h))
        values, proposed = state.values, self._block(moves.end)
        log_ratio = (
            moves.log_ratio + (_log_jacobians(moves.end) - _log_jacobians(moves.start)) @ self.free
        )
        log_ratio += self.prior.separable(values, proposed) - self.prior.separable(values, {})
        log_ratio += (excess(moves.new_h) - excess(moves.h)).sum(axis=1)
        taken = self.prior.accept(step.rng, values, proposed, log_ratio)
        moves.h[taken], moves.start[taken] = moves.new_h[taken], moves.end[taken]
        values.update({name: np.where(taken, x, values[name]) for name, x in proposed.items()})
        self.adapt(step, log_ratio, slice(None))
        return taken

    def make_one(self, step: GraphStep, moves: Moves, i: int) -> bool:
        """Move one process under the normal that stands in for its prior. See :meth:`confirm`."""
        propose(moves, i, i + 1)
        (mean, precision), start, end = moves.prior[i], moves.start[i], moves.end[i]
        moves.log_ratio[i] += precision @ ((start - mean) ** 2 - (end - mean) ** 2) / 2
        if taken := moves.log_ratio[i] > -step.rng.standard_exponential():
            moves.h[i], moves.start[i] = moves.new_h[i], end
        return bool(taken)

    def confirm(self, step: GraphStep, state: State, moves: Moves, began: Floats) -> bool:
        """Accept all of :meth:`make_one`'s moves since the positions ``began``, or none.

        The ratio is that of the true prior to its stand-in, which for the default priors is one.
        """
        moved, values, gain = (moves.start != began).any(axis=1), state.values, 0.0
        proposed = {n: np.where(moved, x, values[n]) for n, x in self._block(moves.start).items()}
        for sign, position, block in ((1, moves.start, proposed), (-1, began, {})):
            rest = moves.prior[:, 1] * (position - moves.prior[:, 0]) ** 2 / 2
            rest += _log_jacobians(position) * self.free
            gain += sign * (self.prior.total(values, block) + rest.sum())
        if taken := gain > -step.rng.standard_exponential():
            values.update(proposed)
        return bool(taken)

    def shift_all(self, step: GraphStep, state: State, moves: Moves, excess: Excess) -> None:
        """Move every asset's phi and sigma with their priors' centres, and carry the paths along.

        Where each series says little of its own, those would otherwise hold each other in place.
        """
        if self.pooled is None:
            return
        rng, values, width = step.rng, state.values, step.memory.setdefault("shift", 1.0)
        mass = step.memory[self.label].mass[:, 1:, 1:].sum(axis=0) + 2 * np.eye(2)
        direction = rng.standard_normal(2)
        direction *= width * rng.uniform(0.7, 1.3) / np.linalg.norm(direction)
        shift = np.linalg.solve(np.linalg.cholesky(mass).T, direction)
        moves.steps[:], moves.end[:] = 0, moves.start + np.r_[0, shift]
        short = np.flatnonzero(np.diff(self.span) < self.panel.days)
        moves.noise[short] = rng.standard_normal((len(short), self.panel.days))
        propose(moves, 0, len(moves.h))
        proposed = {name: x for name, x in self._block(moves.end).items() if name != "mu"}
        proposed |= {name: values[name] + x for name, x in zip(_CENTRES, shift, strict=True)}
        gain = (
            moves.log_ratio.sum() + (_log_jacobians(moves.end) - _log_jacobians(moves.start)).sum()
        )
        gain += self.pooled.total(values, proposed) - self.pooled.total(values, {})
        gain += (excess(moves.new_h) - excess(moves.h)).sum()
        if taken := gain > -rng.standard_exponential():
            moves.h[:] = moves.new_h
            values.update(proposed)
        step.memory["shift"] *= float(np.exp(step.learning_rate * (taken - 0.35)))

    def adapt(self, step: GraphStep, log_ratio: Floats, some: Array | slice) -> None:
        if step.tune:
            size, chance = step.memory[self.label].size, np.exp(np.minimum(log_ratio[some], 0))
            size[some] *= np.exp(step.learning_rate * (np.nan_to_num(chance) - _ACCEPTANCE))
            size.clip(0.005, _LENGTH / 2, out=size)

    def _block(self, position: Floats) -> dict[str, Floats]:
        return {name: x for name, x in _natural(position, self.names).items() if name in self.moved}

    def _parabolas(self, state: State, typical: Floats) -> Floats:
        """Normals (process, 2, 3) that stand in for the prior near the typical position."""
        found, width = np.zeros((len(typical), 2, 3)), 0.02 if self.of_factors else 0.2
        trials = typical + np.array([-width, 0.0, width])[:, None, None]
        natural, jacobians = _natural(trials, self.names), _log_jacobians(trials)
        for name, prior in self.priors.items():
            a = self.names.index(name)
            below, at, above = (
                prior.separable(state.values, {name: x}) + jacobian
                for x, jacobian in zip(natural[name], jacobians[..., a], strict=True)
            )
            precision = (2 * at - below - above) / width**2
            mean = typical[:, a] + (above - below) / (2 * width * precision)
            usable = np.isfinite(mean) & np.isfinite(precision) & (precision > 1e-6)
            found[usable, 0, a], found[usable, 1, a] = mean[usable], precision[usable]
        return found

    def _information(self, tuning: Tuning) -> Floats:
        """Whittle's, on the position, were h seen with normal noise."""
        phi, square = np.tanh(tuning.typical[:, 1:2]), np.exp(2 * tuning.typical[:, 2:])
        days, noise = np.diff(self.span), 1 / tuning.information[:, None]
        gain = 1 / (1 + phi**2 - 2 * phi * _COSINES)
        share = square * gain / (square * gain + noise)
        slopes = np.stack([share * gain * (_COSINES - phi) * (1 - phi**2), share], axis=1)
        mass = np.zeros((len(phi), 3, 3))
        mass[:, 1:, 1:] = 2 * days[..., None] * (slopes * _WEIGHTS) @ slopes.transpose(0, 2, 1)
        if self.of_factors:
            mass[:, 0, 0] = (days * share / square) @ _WEIGHTS
        else:
            mass[:, :1, 0] = 1 / ((square / (1 - phi) ** 2 + noise) / days)
        return mass * np.outer(self.free, self.free)


def _natural(position: Floats, names: list[str]) -> dict[str, Floats]:
    columns = position[..., 0], np.tanh(position[..., 1]), np.exp(position[..., 2])
    return dict(zip(names, columns, strict=True))


def _log_jacobians(position: Floats) -> Floats:
    jacobians = position.copy()
    jacobians[..., 0], jacobians[..., 1] = 0.0, -2 * np.log(np.cosh(position[..., 1]))
    return jacobians
