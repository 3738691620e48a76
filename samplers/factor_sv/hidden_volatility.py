"""Log variances that the data barely see, moved with the factors integrated out."""

from collections.abc import Mapping

import numpy as np

from covzoo.kernels import noise, noncentred
from covzoo.kernels.compiled import Floats
from covzoo.kernels.factors import variance_evidence
from covzoo.kernels.vector_math import scaled_exp
from covzoo.samplers.factor_sv.factors import Factors
from covzoo.samplers.factor_sv.loadings import inverse_root
from covzoo.samplers.factor_sv.panel import Panel
from covzoo.samplers.factor_sv.volatility import PARAMETERS
from covzoo.samplers.graph import Values
from covzoo.samplers.prior import BlockPrior
from covzoo.samplers.step import Changes

# A process is hidden if, with the factors unknown, its days hold less than this share of the
# information that they would hold with the factors known.
_HIDDEN = 0.4
_STEPS = 24
_TARGET_ACCEPTANCE = 0.75
_LARGEST_STEP = 0.5
_GRID = np.linspace([-12.0, -2.0, -5.0], [12.0, 6.0, 2.0], 33).T


class HiddenVolatility(Factors):
    """A Hamiltonian move of (mu, phi, sigma, h) for each hidden process; then the factors.

    Where a series is nearly its factor, its residual is tiny because h is low, and h is low
    because the residual is tiny: the mixture step, which takes the factors as given, then crawls.
    Tuning decides which processes need this step. It uses the exact likelihood.
    """

    name = "hidden volatility"
    stats = ("accept_hidden_volatility",)

    def __init__(self, panel: Panel) -> None:
        self.parameters = panel.movable(PARAMETERS, panel.processes)
        super().__init__(panel, self.parameters, paths=True)
        self.prior = BlockPrior(self.graph, self.parameters, self.modelled)
        self.moving = np.array([name in self.parameters for name in PARAMETERS])

    def update(self, values: Values) -> tuple[Changes, Mapping[str, float]]:
        panel, memory = self.panel, self.memory
        if not (self.at_checkpoint or memory["hidden"].size):
            return {}, {"accept_hidden_volatility": np.nan}
        B, h = panel.loadings(values), np.array(values["h"], order="C")
        data = B, panel.without_jumps(values), panel.scales(values)
        precisions = scaled_exp(h, -1.0)
        block = np.array([panel.vector(values, name, panel.processes) for name in PARAMETERS])
        if self.at_checkpoint:
            self._learn(values, block, h, data, precisions)

        prior, chances = self._log_prior(values, block), []
        for j in memory["hidden"]:
            tau, square = variance_evidence(j, *data, precisions)
            size = memory["size"][j] * self.rng.uniform(0.7, 1.0)
            position, path, log_ratio = noncentred.trajectory(
                _position(block[:, j]),
                h[j],
                tau,
                square,
                noise.normals(self.rng, (panel.days + 3,)),
                memory["root"][j],
                memory["grid"][j],
                memory["force"][j],
                size,
                _STEPS,
            )
            trial = block.copy()
            trial[self.moving, j] = _natural(position)[self.moving]
            trial_prior = self._log_prior(values, trial)
            log_ratio += trial_prior - prior
            chances.append(0.0 if np.isnan(log_ratio) else np.exp(min(log_ratio, 0.0)))
            if self.rng.random() < chances[-1]:
                block, prior, h[j], precisions[j] = trial, trial_prior, path, scaled_exp(path, -1.0)
            if self.tune:
                growth = np.exp(self.learning_rate * (chances[-1] - _TARGET_ACCEPTANCE))
                memory["size"][j] = min(memory["size"][j] * growth, _LARGEST_STEP)

        weights = data[2] * precisions[: panel.assets]
        f = self.draw(B, (weights * data[1], weights, precisions[panel.assets :]))
        changes = {name: block[PARAMETERS.index(name)] for name in self.parameters}
        rate = sum(chances) / len(chances) if chances else np.nan
        return changes | {"h": h, "f": f}, {"accept_hidden_volatility": rate}

    def _log_prior(self, values: Values, block: Floats) -> float:
        """In the position's coordinates."""
        named = dict(zip(PARAMETERS, block, strict=True))
        return self.prior.total(values, named) + _log_jacobian(block)[self.moving].sum()

    def _learn(
        self, values: Values, block: Floats, h: Floats, data: tuple, precisions: Floats
    ) -> None:
        panel, memory, positions = self.panel, self.memory, _position(block)
        mass = np.array(
            [
                noncentred.information(
                    positions[:, j].copy(), h[j], variance_evidence(j, *data, precisions)[0]
                )
                for j in range(panel.processes)
            ]
        )
        share = 2 * mass[:, 0, 0] / panel.process_seen.sum(axis=1)
        grid = np.tile(_GRID, (panel.processes, 1, 1))
        grid[:, 0] += block[0][:, None]
        force = np.zeros_like(grid)
        for a in np.flatnonzero(self.moving):
            force[:, a], curvature = self._tabulate(values, positions, a, grid[:, a])
            mass[:, a, a] += np.maximum(curvature, 0.04)
        if self.iteration > self.tuning_length / 4 and "mass" in memory:
            mass, share = 0.3 * mass + 0.7 * memory["mass"], 0.3 * share + 0.7 * memory["share"]
        root, free = np.zeros_like(mass), np.ix_(self.moving, self.moving)
        for j in range(panel.processes if self.parameters else 0):
            root[j][free] = inverse_root(mass[j][free])
        memory.setdefault("size", np.full(panel.processes, 0.1))
        memory |= {"mass": mass, "share": share, "root": root, "grid": grid, "force": force}
        memory["hidden"] = np.flatnonzero(share < _HIDDEN)

    def _tabulate(
        self, values: Values, positions: Floats, a: int, grid: Floats
    ) -> tuple[Floats, Floats]:
        """The prior's slope along coordinate ``a`` on its grid, and its curvature here."""

        def density(coordinate: Floats) -> Floats:
            moved = positions.copy()
            moved[a] = coordinate
            block = _natural(moved)
            named = dict(zip(PARAMETERS, block, strict=True))
            return self.prior.separable(values, named) + _log_jacobian(block)[a]

        spacing = grid[0, 1] - grid[0, 0]
        slope = np.gradient([density(point) for point in grid.T], spacing, axis=0).T
        below, at, above = (density(positions[a] + side * 0.05) for side in (-1, 0, 1))
        curvature = (2 * at - below - above) / 0.05**2
        return np.where(np.isfinite(slope), slope, 0), np.where(
            np.isfinite(curvature), curvature, 0
        )


def _position(block: Floats) -> Floats:
    return np.array([block[0], np.arctanh(block[1]), np.log(block[2])])


def _natural(position: Floats) -> Floats:
    return np.array([position[0], np.tanh(position[1]), np.exp(position[2])])


def _log_jacobian(block: Floats) -> Floats:
    return np.array([0 * block[0], np.log1p(-(block[1] ** 2)), np.log(block[2])])
