"""The paper's draw of the loadings: a t proposal at the mode, with the factors integrated out."""

from collections.abc import Mapping

import numpy as np

from covzoo.kernels.compiled import Floats
from covzoo.kernels.factor_sv.curvature import information, inverse_root
from covzoo.kernels.factors import marginal_likelihood
from covzoo.samplers.factor_sv.factors import Factors
from covzoo.samplers.factor_sv.panel import Panel, Weights
from covzoo.samplers.graph import Values
from covzoo.samplers.prior import BlockPrior
from covzoo.samplers.step import Changes

_DEGREES = 15
_MOST_ITERATIONS = 10


class NewtonLoadings(Factors):
    """Equation 7 of Chib, Nardari and Shephard (2006).

    The search starts from a point that is fixed once tuning ends, never from the current B, so the
    proposal is independent of B however roughly the mode is found.
    """

    name = "loadings"
    stats = ("accept_loadings",)

    def __init__(self, panel: Panel) -> None:
        super().__init__(panel, ["B_free"])
        assert panel.pattern is not None
        self.fixed, self.free = panel.pattern
        self.prior = BlockPrior(self.graph, ["B_free"], self.modelled)

    def update(self, values: Values) -> tuple[Changes, Mapping[str, float]]:
        current, data, memory = values["B_free"], self.panel.weights(values), self.memory
        if self.at_checkpoint:
            memory["normal_prior"] = self.prior.normal_fit(
                values, "B_free", 0.1 * np.abs(current) + 1e-3
            )
            memory["search_start"] = current
        mode, root = self._find_mode(data)

        def log_weight(free: Floats) -> float:
            distance = np.square(np.linalg.solve(root, free - mode)).sum()
            proposal = -(_DEGREES + len(free)) / 2 * np.log1p(distance / _DEGREES)
            likelihood, *_ = marginal_likelihood(self.panel.fill_pattern(free), *data)
            return likelihood + self.prior.total(values, {"B_free": free}) - proposal

        spread = np.sqrt(_DEGREES / self.rng.chisquare(_DEGREES))
        proposed = mode + spread * root @ self.rng.standard_normal(len(mode))
        accepted = log_weight(proposed) - log_weight(current) > -self.rng.standard_exponential()
        free = proposed if accepted else current
        changes = {"B_free": free, "f": self.draw(self.panel.fill_pattern(free), data)}
        return changes, {"accept_loadings": float(accepted)}

    def _find_mode(self, data: Weights) -> tuple[Floats, Floats]:
        mean, precision = self.memory["normal_prior"]
        flat = np.ravel_multi_index(self.free, self.fixed.shape)

        def evaluate(free: Floats) -> tuple[float, Floats]:
            density, gradient, _ = marginal_likelihood(self.panel.fill_pattern(free), *data)
            pull = precision * (mean - free)
            return density - pull @ (mean - free) / 2, gradient[self.free] + pull

        def curvature(free: Floats, expected: bool) -> Floats:
            full = information(self.panel.fill_pattern(free), *data, expected=expected)
            return full[np.ix_(flat, flat)] + np.diag(precision)

        mode = self.memory["search_start"]
        density, gradient = evaluate(mode)
        for _ in range(_MOST_ITERATIONS):
            try:
                root = inverse_root(curvature(mode, expected=False), mend=False)
            except np.linalg.LinAlgError:  # Far from the mode it can be indefinite.
                root = inverse_root(curvature(mode, expected=True))
            step = root @ (gradient @ root)
            if gradient @ step < 0.5:
                return mode + step, root
            for _ in range(20):
                reached, slope = evaluate(mode + step)
                if reached > density:
                    mode, density, gradient = mode + step, reached, slope
                    break
                step /= 2
        return mode, root
