"""The draw of the matrix A."""

from collections.abc import Mapping

import numpy as np

from covzoo.kernels.wishart_draws import draw_inverse_wishart
from covzoo.samplers.graph import Values
from covzoo.samplers.step import Changes
from covzoo.samplers.wishart_rcov.target import Conditional, Position, WishartStep, WishartTarget


class ConjugateScale(WishartStep):
    """The Gibbs draw of A, whose inverse is Wishart.

    Under a prior that is not conjugate the draw is a proposal, corrected by the graph's prior, and
    a random walk follows it.
    """

    name = "conjugate_scale"
    stats = ("A_accept",)

    def __init__(self, target: WishartTarget) -> None:
        super().__init__(target, ["A"])

    def update(self, values: Values) -> tuple[Changes, Mapping[str, float]]:
        density = self.conditional(values)
        if self.target.exact:
            A = draw_inverse_wishart(self.rng, *density.family({}, density.window))
            return {"A": A}, {"A_accept": 1.0}
        first = density.current()
        second = self.choose(first, density.propose(first.x, first.window))
        state = self._walk(density, density.joint(first.x, first.window, second.changes["A"]))
        return {"A": state.changes["A"]}, {"A_accept": float(second is not first)}

    def _walk(self, density: Conditional, state: Position) -> Position:
        """Propose L exp(N) L', with L the Cholesky factor of A and N symmetric noise."""
        A = state.changes["A"]
        size = len(A)
        noise = self.step_size("walk", 0.01) * self.rng.standard_normal((size, size))
        logs, axes = np.linalg.eigh(noise + noise.T)
        root = np.linalg.cholesky(A) @ axes * np.exp(logs / 2)
        # The walk is symmetric under the invariant measure |A|^(-(k + 1) / 2) dA.
        log_ratio = (size + 1) / 2 * logs.sum()
        moved = self.choose(state, density.joint(state.x, state.window, root @ root.T), log_ratio)
        self.adapt("walk", moved is not state, 0.3)
        return moved
