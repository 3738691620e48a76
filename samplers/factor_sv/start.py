"""Dispersed starting values around a static factor fit."""

import numpy as np

from covzoo.kernels.static_factors import triangular_fit
from covzoo.samplers.factor_sv.panel import Panel
from covzoo.samplers.step import Changes


class StaticStart:
    """Called with a chain's generator, gives that chain's starting values."""

    def __init__(self, panel: Panel) -> None:
        self.panel = panel
        returns = np.where(panel.seen > 0, panel.returns, np.nan).T
        mask = None
        if panel.pattern is not None:
            mask = panel.fill_pattern(np.ones(len(panel.pattern[1][0]))) != 0
            is_triangle = np.count_nonzero(~mask) == panel.factors * (panel.factors - 1) // 2
            mask = None if is_triangle else mask
        self.B, self.variances, self.scores = triangular_fit(returns, panel.leaders, mask)

    def __call__(self, rng: np.random.Generator) -> Changes:
        panel, count = self.panel, self.panel.processes
        mu = np.log(self.variances) + rng.normal(0, 0.5, count)
        start = {
            "mu": mu,
            "phi": rng.uniform(0.85, 0.98, count),
            "sigma": rng.uniform(0.1, 0.4, count),
            "h": mu[:, None] + rng.normal(0, 0.1, (count, panel.days)),
            "f": self.scores,
        }
        if panel.pattern is not None:
            free = self.B[panel.pattern[1]]
            start["B_free"] = free * rng.normal(1, 0.2, free.shape)
        return start
