"""Which days jump, and how often."""

from collections.abc import Mapping

import numpy as np
from scipy.special import expit, logit

from covzoo.kernels import noise
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.factor_sv import jump_odds, residuals
from covzoo.samplers.factor_sv.panel import Panel
from covzoo.samplers.graph import Values
from covzoo.samplers.prior import BlockPrior
from covzoo.samplers.step import Changes, GraphStep
from covzoo.samplers.walk import initial_root, positive_walk

_MOVES = 3
_RETURN_WEIGHT = 0.6


class Jumps(GraphStep):
    """Draw the indicators q, with lambda integrated out, and their probability kappa.

    If ``marginal``, kappa comes first with q integrated out too. Otherwise it follows q, by the
    paper's beta draw, as a proposal that the graph's prior corrects. With ``carry_sizes``, zeta
    changes with q, as in :mod:`.jump_odds`.
    """

    name = "jumps"
    stats = ("accept_kappa",)

    def __init__(self, panel: Panel, marginal: bool, carry_sizes: bool = False) -> None:
        drawn = panel.movable(("kappa",), panel.assets)
        latent = ["q", "lam"] if panel.has_tails else ["q"]
        if carry_sizes:
            latent.append("zeta")
        super().__init__(panel.graph, [*drawn, *latent], [*latent, "y"], latent)
        self.panel, self.marginal, self.carry_sizes = panel, marginal, carry_sizes
        self.prior = BlockPrior(self.graph, drawn, self.modelled)

    def update(self, values: Values) -> tuple[Changes, Mapping[str, float]]:
        panel, rng, count = self.panel, self.rng, self.panel.assets
        returns, B, f = panel.centred(values), panel.loadings(values), panel.factor_paths(values)
        h, jumped, zeta = (panel.array(values, name) for name in ("h", "q", "zeta"))
        unit = panel.jump_scale(values)
        delta = panel.vector(values, "delta", count) if self.carry_sizes else np.ones(count)
        nu = panel.vector(values, "nu", count) if panel.has_tails else np.full(count, np.inf)
        # Where the approximation is poor it can hold a jump in place, so some sweeps go without.
        weight = _RETURN_WEIGHT if self.carry_sizes and self.iteration % 3 != 2 else 0.0
        errors, law = returns - B @ f, np.column_stack([unit, delta, nu])
        evidence, flipped = jump_odds.evidence(errors, panel.seen, h, jumped, zeta, law, weight)

        kappa = before = panel.vector(values, "kappa", count)
        moves_kappa = "kappa" in self.moves
        if moves_kappa and self.marginal:
            kappa = self._walk(values, evidence)
        q = jump_odds.draw_jumps(evidence, kappa, noise.uniforms(rng, evidence.shape))
        if moves_kappa and not self.marginal:
            kappa = self._conjugate(values, q)
        changes = {"q": q, "kappa": kappa} if moves_kappa else {"q": q}

        at = np.unravel_index(np.flatnonzero(q != jumped), q.shape)
        if self.carry_sizes:
            zeta = changes["zeta"] = zeta.copy()
            zeta[at] = flipped[at]
        if panel.has_tails:
            # The new q did not look at lambda, so where q is as it was, lambda still fits it.
            error, seen = errors[at] - q[at] * unit[at[0]] * np.expm1(zeta[at]), panel.seen[at]
            shape, rate = nu[at[0]] + seen, nu[at[0]] + seen * np.exp(-h[at]) * error**2
            changes["lam"] = np.array(values["lam"], order="C")
            changes["lam"][at] = rng.gamma(shape / 2, 2 / rate)
        return changes, {"accept_kappa": np.mean(kappa != before) if moves_kappa else np.nan}

    def _walk(self, values: Values, evidence: Floats) -> Floats:
        def density(kappa: Floats) -> Floats:
            likelihood = residuals.sum_log_linear(evidence, 1 - kappa, 2 * kappa - 1)
            return likelihood + self.prior.separable(values, {"kappa": kappa})

        root = self.memory.setdefault("root", initial_root(self.panel.assets, [0.5]))
        rng, rate = self.rng, self.learning_rate
        proposed = positive_walk(rng, values["kappa"], density, root, _MOVES, rate, below_one=True)
        return self._accept(values, proposed, np.zeros(self.panel.assets))

    def _conjugate(self, values: Values, q: Array) -> Floats:
        if self.at_checkpoint:
            self.memory["powers"] = self._beta_fit(values)
        powers, count = self.memory["powers"], q.sum(axis=1)
        proposed = self.rng.beta(powers[0] + count + 1, powers[1] + self.panel.days - count + 1)

        def misfit(kappa: Floats) -> Floats:
            beta = powers[0] * np.log(kappa) + powers[1] * np.log1p(-kappa)
            return self.prior.separable(values, {"kappa": kappa}) - beta

        return self._accept(values, proposed, misfit(proposed) - misfit(values["kappa"]))

    def _beta_fit(self, values: Values) -> Floats:
        """The powers of kappa and 1 - kappa that match the prior at three nearby points."""
        points = expit(logit(values["kappa"]) + np.array([[-0.3], [0.0], [0.3]]))
        heights = np.zeros(points.shape)
        for row, point in zip(heights, points, strict=True):
            row += self.prior.separable(values, {"kappa": point})
        design = np.stack([np.log(points), np.log1p(-points), np.ones_like(points)], axis=-1)
        powers = np.linalg.solve(design.transpose(1, 0, 2), heights.T[..., None])[:, :2, 0].T
        return np.where((np.isfinite(powers) & (powers > -1)).all(axis=0), powers, 0.0)

    def _accept(self, values: Values, proposed: Floats, log_ratio: Floats) -> Floats:
        accepted = self.prior.accept(self.rng, values, {"kappa": proposed}, log_ratio)
        return np.where(accepted, proposed, values["kappa"])
