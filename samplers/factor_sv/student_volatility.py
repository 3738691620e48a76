"""The assets' log variances and their parameters together with nu, with lambda integrated out."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from covzoo.kernels.compiled import Floats
from covzoo.samplers.factor_sv.candidates import DegreesOfFreedom
from covzoo.samplers.factor_sv.cross_section import CrossSection
from covzoo.samplers.factor_sv.panel import Panel
from covzoo.samplers.factor_sv.tails import draw_scales
from covzoo.samplers.factor_sv.volatility import PARAMETERS
from covzoo.samplers.factor_sv.volatility_tuning import (
    LENIENT,
    SHORT,
    Tuning,
    log_jacobian,
    to_natural,
    to_position,
)
from covzoo.samplers.graph import Values
from covzoo.samplers.prior import BlockPrior
from covzoo.samplers.step import Changes, GraphStep


class StudentVolatility(GraphStep):
    """A Hamiltonian move of each asset's (mu, phi, sigma, h) given the factors; then nu and lambda.

    Fat tails and a jumpy h explain the same outliers, so neither can move far while the other is
    given. Here the likelihood is summed over candidates for nu. Fatter tails also need a lower
    variance, so each candidate brings its own shift of mu and h.
    """

    name = "volatility and tails"
    stats = ("accept_volatility_and_tails", "accept_nu")

    def __init__(self, panel: Panel) -> None:
        self.panel, self.nu = panel, DegreesOfFreedom(panel)
        self.parameters = panel.movable(PARAMETERS, panel.processes)
        moves, modelled = [*self.parameters, *self.nu.drawn, "h", "lam"], ["h", "lam", "y"]
        if panel.has_factors:
            modelled.append("f")
        super().__init__(panel.graph, moves, modelled, ["h", "lam"])
        self.prior = BlockPrior(self.graph, self.parameters, modelled)
        self.own_priors = [BlockPrior(self.graph, [n], modelled) for n in self.parameters]
        self.moving = np.array([name in self.parameters for name in PARAMETERS])
        self.aim = LENIENT if self.prior.is_coupled else SHORT
        self.counts = panel.seen.sum(axis=1)

    @property
    def applies(self) -> bool:
        """Whether nu is drawn, under a prior that ties it to nothing else that moves here."""
        prior = self.nu.prior
        return bool(self.nu.drawn) and not prior.is_coupled and prior.given.isdisjoint(self.moves)

    def update(self, values: Values) -> tuple[Changes, Mapping[str, float]]:
        panel, rng, assets = self.panel, self.rng, self.panel.assets
        # A long ridge comes from the factors, which are given here: no trajectory would cross it.
        tuning = Tuning(self.memory, self.moving, self.aim, most_steps=10)
        candidates, place = self.nu.candidates(rng, values)
        levels, now = _level(candidates.nu) * self.moving[0], (np.arange(assets), place)
        before = np.array([panel.vector(values, name, panel.processes) for name in PARAMETERS])
        start, h = (
            to_position(before).T[:assets].copy(),
            values["h"][:assets] - levels[now][:, None],
        )
        start[:, 0] -= levels[now]
        if self.at_checkpoint:
            tuning.learn(self.iteration, start, h, partial(self._prior_along, values))
        typical = self.memory.setdefault("inverse nu", np.full(assets, 0.125))
        errors = panel.without_jumps(values) - panel.explained(values)
        rows = np.zeros((assets, 0))
        section = CrossSection(rows, errors, panel.seen, h, self.memory["reference"], rng)
        table = candidates.table(self.counts, levels)
        moves = tuning.moves(rng, rows, start, self.memory["prior_table"], table, 1 / typical)
        moves.threshold[:] = -np.inf  # The assets are independent, so the graph judges them after.
        section.move(moves, 0, assets)

        then, proposed = candidates.draw(rng, moves.chances), before.copy()
        proposed[self.moving, :assets] = to_natural(moves.end.T)[self.moving]
        proposed[0, :assets] += levels[then]
        block = dict(zip(PARAMETERS, proposed, strict=True))
        log_ratio = self.prior.separable(values, block) - self.prior.separable(values, {})
        log_ratio = log_ratio + (log_jacobian(proposed) - log_jacobian(before)).sum(axis=0)
        log_ratio[:assets] += moves.log_ratio
        log_ratio[assets:], log_ratio[np.isnan(log_ratio)] = -np.inf, -np.inf
        accepted = self.prior.accept(rng, values, block, log_ratio)
        taken, chances = accepted[:assets], np.exp(np.minimum(log_ratio[:assets], 0))
        chosen = now[0], np.where(taken, then[1], place)
        h[taken] = section.days.h[taken]
        nu = candidates.nu[chosen]
        if self.tune:
            tuning.observe(self.iteration, moves, h, chances, 0, self.learning_rate)
            typical += (1 / nu - typical) * min(4 / (self.iteration + 2), 1.0)
        changes = {name: np.where(accepted, block[name], values[name]) for name in self.parameters}
        changes["h"] = np.vstack([h + levels[chosen][:, None], values["h"][assets:]])
        changes[self.nu.variable] = candidates.values[chosen]
        changes["lam"] = draw_scales(rng, panel, errors, changes["h"], nu)
        rates = chances.mean(), np.mean(chosen[1] != place)
        return changes, dict(zip(self.stats, rates, strict=True))

    def _prior_along(self, values: Values, axis: int, trial: Floats) -> Floats:
        name, assets = PARAMETERS[axis], self.panel.assets
        prior = self.own_priors[self.parameters.index(name)]
        return prior.one_at_a_time(values, name, np.r_[trial, values[name][assets:]])[:assets]


def _level(nu: Floats) -> Floats:
    """The offset of h that makes its Fisher information orthogonal to nu's."""
    return 2 * np.log(nu / (nu + 1))
