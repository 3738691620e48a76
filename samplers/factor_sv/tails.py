"""The degrees of freedom of the Student-t errors, and the scales that make them normal."""

from collections.abc import Mapping

import numpy as np
from scipy.special import gammaln, softmax

from covzoo.kernels import noise
from covzoo.kernels.compiled import Floats
from covzoo.kernels.factor_sv import residuals
from covzoo.kernels.factor_sv.student import weigh_series
from covzoo.samplers.factor_sv.candidates import DegreesOfFreedom
from covzoo.samplers.factor_sv.panel import Panel
from covzoo.samplers.graph import Values
from covzoo.samplers.step import Changes, GraphStep


class Tails(GraphStep):
    """Draw nu among its candidates, with lambda integrated out if ``marginal``; then lambda."""

    name = "tails"
    stats = ("accept_nu",)

    def __init__(self, panel: Panel, marginal: bool) -> None:
        self.panel, self.marginal, self.nu = panel, marginal, DegreesOfFreedom(panel)
        super().__init__(panel.graph, [*self.nu.drawn, "lam"], ["lam", "y"], ["lam"])

    def update(self, values: Values) -> tuple[Changes, Mapping[str, float]]:
        panel, rng, h = self.panel, self.rng, self.panel.array(values, "h")
        errors = panel.without_jumps(values) - panel.explained(values)
        changes, rate, nu = Changes(), np.nan, panel.vector(values, "nu", panel.assets)
        for name in self.nu.drawn:
            candidates, place = self.nu.candidates(rng, values)
            if self.marginal:
                squares = errors * residuals.weigh(errors, panel.seen, h)[0]
                chances = weigh_series(squares, candidates.table(panel.seen.sum(axis=1)))[1]
            else:
                half, total = candidates.nu / 2, (np.log(values["lam"]) - values["lam"]).sum(axis=1)
                logs = panel.days * (half * np.log(half) - gammaln(half)) + half * total[:, None]
                chances = softmax(candidates.log_weights + logs, axis=1)
            then = candidates.draw(rng, chances)
            taken = self.nu.prior.accept(rng, values, {name: candidates.values[then]}, 0 * nu)
            chosen = then[0], np.where(taken, then[1], place)
            changes[name], nu = candidates.values[chosen], candidates.nu[chosen]
            rate = float(np.mean(chosen[1] != place))
        return changes | {"lam": draw_scales(rng, panel, errors, h, nu)}, {"accept_nu": rate}


def draw_scales(
    rng: np.random.Generator, panel: Panel, errors: Floats, h: Floats, nu: Floats
) -> Floats:
    """lambda (asset, time) from its full conditional."""
    gammas = noise.gammas(rng, (nu[:, None] + panel.seen) / 2)
    return residuals.over_rates(gammas, errors, panel.seen, h, nu)
