"""The log variances and their parameters, by the mixture of Kim, Shephard and Chib (1998)."""

from collections.abc import Mapping

import numpy as np

from covzoo.kernels import noise
from covzoo.kernels.compiled import Floats
from covzoo.kernels.factor_sv import kalman, mixture
from covzoo.kernels.vector_math import logs
from covzoo.samplers.factor_sv.panel import Panel
from covzoo.samplers.graph import Values
from covzoo.samplers.prior import BlockPrior
from covzoo.samplers.step import Changes, GraphStep
from covzoo.samplers.walk import initial_root, walk

PARAMETERS = ("mu", "phi", "sigma")
_MOVES = 4
# The paper's 1e-6, on returns whose scale is 0.01.
_RELATIVE_OFFSET = 1e-4


class MixtureVolatility(GraphStep):
    """Draw the indicators; then (mu, phi, sigma) with h integrated out; then h in one block.

    With ``exact``, all that is a proposal, which each process accepts or rejects by the ratio of
    its true likelihood to the mixture's.
    """

    name = "volatility"
    stats = ("accept_volatility_walk", "accept_volatility")

    def __init__(self, panel: Panel, table: str, exact: bool) -> None:
        self.parameters = panel.movable(PARAMETERS, panel.processes)
        modelled = ["h", "y", "f"] if panel.has_factors else ["h", "y"]
        super().__init__(panel.graph, [*self.parameters, "h"], modelled, ["h"])
        self.panel, self.table, self.exact = panel, mixture.TABLES[table], exact
        self.prior = BlockPrior(self.graph, self.parameters, modelled)
        self.level_prior = BlockPrior(self.graph, panel.movable(("mu",), panel.processes), modelled)
        self.offset = np.square(_RELATIVE_OFFSET * np.r_[panel.scale, panel.scale[panel.leaders]])

    def update(self, values: Values) -> tuple[Changes, Mapping[str, float]]:
        panel, rng = self.panel, self.rng
        h = panel.array(values, "h")
        errors = panel.without_jumps(values) - panel.explained(values)
        squares = np.vstack([panel.scales(values) * errors**2, panel.factor_paths(values) ** 2])
        data = squares, logs(squares + self.offset[:, None]), panel.process_seen
        drawn = mixture.draw_indicators(*data, h, self.table, noise.uniforms(rng, h.shape))
        linear, error = drawn[:2], drawn[2]
        proposed, walk_rate = self._walk(values, linear)
        mu, phi, sigma = proposed.values()
        path = kalman.draw_paths(*linear, mu, phi, sigma, noise.normals(rng, h.shape[::-1]))

        log_ratio = np.zeros(panel.processes)
        # From a poor start the correction would reject for a long time, so tuning begins without.
        if self.exact and not self.settling:
            log_ratio = mixture.mixture_error(*data, path, self.table) - error
        accepted = self.prior.accept(rng, values, proposed, log_ratio)
        path[~accepted] = h[~accepted]
        changes = {n: np.where(accepted, proposed[n], values[n]) for n in self.parameters}
        stats = {"accept_volatility_walk": walk_rate, "accept_volatility": accepted.mean()}
        return changes | {"h": path}, stats

    def _walk(
        self, values: Values, linear: tuple[Floats, Floats]
    ) -> tuple[dict[str, Floats], float]:
        """Walk on (atanh phi, log sigma). The level is proposed afresh from its conditional."""
        count, memory = self.panel.processes, self.memory
        current = {name: self.panel.vector(values, name, count) for name in PARAMETERS}
        moves_mu, moves_phi, moves_sigma = (name in self.parameters for name in PARAMETERS)
        if self.at_checkpoint:
            scales = [0.2 for moves in (moves_phi, moves_sigma) if moves]
            memory.setdefault("root", initial_root(count, scales))
            if moves_mu:
                # The walk leaves out coupled terms, and would stick if its proposal had them.
                mean, precision = self.level_prior.normal_fit(values, "mu", 0.5, coupled=False)
                memory["level"] = mean, np.maximum(precision, 1e-3)

        def evaluate(position: Floats, mu: Floats | None = None) -> Floats:
            phi = np.tanh(position[0]) if moves_phi else current["phi"]
            sigma = np.exp(position[-1]) if moves_sigma else current["sigma"]
            density, slope, curvature = kalman.level_likelihood(*linear, phi, sigma)
            if moves_mu:
                mean, precision = memory["level"]
                slope, curvature = slope + precision * mean, curvature + precision
                centre = slope / curvature
                if mu is None:
                    mu = centre + self.rng.standard_normal(count) / np.sqrt(curvature)
                density += (slope * centre - np.log(curvature) + precision * (mu - mean) ** 2) / 2
            else:
                mu = current["mu"]
                density += mu * (slope - curvature * mu / 2)
            density += self.prior.separable(values, {"mu": mu, "phi": phi, "sigma": sigma})
            if moves_phi:
                density += np.log(1 - phi * phi)
            if moves_sigma:
                density += position[-1]
            return np.array([*position, mu, phi, sigma, density])

        position = np.array([np.arctanh(current["phi"]), np.log(current["sigma"])])
        state = evaluate(position[[moves_phi, moves_sigma]], current["mu"])
        state, rate = walk(self.rng, state, evaluate, memory["root"], _MOVES, self.learning_rate)
        return dict(zip(PARAMETERS, state[-4:-1], strict=True)), rate
