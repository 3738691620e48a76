"""The log variances and their parameters, with the factors integrated out."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from covzoo.kernels import cross_section, noise, residuals, whitened
from covzoo.kernels.compiled import Floats
from covzoo.kernels.factors import draw_factors, factor_moments
from covzoo.kernels.vector_math import scaled_exp
from covzoo.samplers.factor_sv.panel import Panel
from covzoo.samplers.factor_sv.volatility import PARAMETERS
from covzoo.samplers.factor_sv.volatility_tuning import Tuning, to_position
from covzoo.samplers.graph import Values
from covzoo.samplers.prior import BlockPrior
from covzoo.samplers.step import Changes, GraphStep


class MarginalVolatility(GraphStep):
    """A Hamiltonian move of each process's (mu, phi, sigma, h) in turn; then the factors.

    The mixture step takes the indicators and the factors as given, and both hold h in place: where
    a series is nearly its factor, its residual is tiny because h is low, and h is low because the
    residual is tiny. This step is given neither, and uses the exact likelihood.
    """

    name = "marginal volatility"
    stats = ("accept_marginal_volatility",)

    def __init__(self, panel: Panel) -> None:
        self.parameters = panel.movable(PARAMETERS, panel.processes)
        latent = ["h", "f"] if panel.has_factors else ["h"]
        super().__init__(panel.graph, [*self.parameters, *latent], [*latent, "y"], latent)
        self.panel, self.prior = panel, BlockPrior(self.graph, self.parameters, self.modelled)
        self.moving = np.array([name in self.parameters for name in PARAMETERS])

    def update(self, values: Values) -> tuple[Changes, Mapping[str, float]]:
        panel, rng, memory = self.panel, self.rng, self.memory
        section = _CrossSection(panel, values)
        block = np.array([panel.vector(values, name, panel.processes) for name in PARAMETERS])
        positions, h = to_position(block).T.copy(), section.h
        tuning = Tuning(memory, self.moving)
        if self.at_checkpoint:
            tuning.learn(self.iteration, positions, h, partial(self._prior_along, values))

        momenta = noise.normals(rng, (panel.processes, panel.days + 3))
        sizes, steps = tuning.steps(rng)
        thresholds = -rng.standard_exponential(panel.processes)
        work = np.empty((whitened.WORK_ROWS, panel.days))
        log_ratios, gradients = np.empty(panel.processes), np.empty_like(positions)
        named = dict(zip(PARAMETERS, block, strict=True))  # Views, which follow ``block``.
        prior = self.prior.total(values, named)
        tuned = zip(memory["reference"], memory["root"], memory["guide"], sizes, steps, strict=True)
        for j, (before, settings) in enumerate(zip(block.T.copy(), tuned, strict=True)):
            result, path, log_ratio = whitened.trajectory(
                before, h[j], section.evidence(j), momenta[j], *settings, work
            )
            block[:, j], gradients[j] = result[0], result[1]
            trial_prior = self.prior.total(values, named)
            log_ratios[j] = log_ratio = log_ratio + trial_prior - prior
            if log_ratio > thresholds[j]:
                prior = trial_prior
                section.revise(j, path)
            else:
                block[:, j] = before

        chances = np.nan_to_num(np.exp(np.minimum(log_ratios, 0)))
        if self.tune:
            tuning.observe(self.iteration, positions, gradients, h, chances, self.learning_rate)
        changes = {name: named[name] for name in self.parameters} | {"h": h}
        if panel.has_factors:
            normals = noise.normals(rng, (panel.factors, panel.days))
            changes["f"] = draw_factors(section.B, *section.weights(h), normals)
        return changes, {"accept_marginal_volatility": chances.mean()}

    def _prior_along(self, values: Values, axis: int, trial: Floats) -> Floats:
        return self.prior.one_at_a_time(values, PARAMETERS[axis], trial)


class _CrossSection:
    """The factors' posterior on each day, kept current as the paths in ``h`` change."""

    def __init__(self, panel: Panel, values: Values) -> None:
        self.assets, self.B = panel.assets, panel.loadings(values)
        self.h = np.array(values["h"], order="C")
        self.returns, self.scales = panel.without_jumps(values), panel.scales(values)
        self.rows = np.vstack([self.B, np.eye(panel.factors)])
        self.zeros, self.ones = np.zeros(panel.days), np.ones(panel.days)
        self.work = np.empty((cross_section.WORK_ROWS + panel.factors, panel.days))
        self.moments = self._moments(self.h)
        self.rebuilt = False

    def weights(self, h: Floats) -> tuple[Floats, Floats, Floats]:
        weighed = residuals.weigh(self.returns, self.scales, h[: self.assets])
        return *weighed, scaled_exp(h[self.assets :], -1.0)

    def evidence(self, j: int) -> Floats:
        """tau and square of process j."""
        row = self.rows[j], *self._series(j)
        self.rebuilt = cross_section.evidence(*row, self.h[j], *self.moments, self.work) > 0
        if self.rebuilt:
            # The evidence does not depend on the process's own path, so take it at a high one.
            raised = self.h.copy()
            raised[j] = self.h.max(axis=0) + 3
            cross_section.evidence(*row, raised[j], *self._moments(raised), self.work)
            np.maximum(self.work[:2], 0, out=self.work[:2])
        return self.work[:2]

    def revise(self, j: int, path: Floats) -> None:
        if not self.rebuilt:
            cross_section.revise(self._series(j)[1], self.h[j], path, *self.moments, self.work)
        self.h[j] = path
        if self.rebuilt:
            self.moments = self._moments(self.h)

    def _series(self, j: int) -> tuple[Floats, Floats]:
        return (self.returns[j], self.scales[j]) if j < self.assets else (self.zeros, self.ones)

    def _moments(self, h: Floats) -> tuple[Floats, Floats]:
        return factor_moments(self.B, *self.weights(h))[1:]
