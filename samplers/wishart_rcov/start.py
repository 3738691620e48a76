"""Dispersed starting points for Wishart-RCOV."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from covzoo.kernels.compiled import Array
from covzoo.kernels.wishart_rcov.history import are_windows
from covzoo.samplers.step import Changes
from covzoo.samplers.wishart_rcov.target import WishartTarget

_TRIES = 30


@dataclass(frozen=True)
class WishartStart:
    """Windows anywhere, a persistent d, and the A and nu that suit them."""

    target: WishartTarget

    def __call__(self, rng: np.random.Generator) -> Changes:
        start = Changes()
        # An edit may have renamed or reshaped a variable. The audit then says so.
        with suppress(KeyError, ValueError, IndexError, TypeError):
            self._fill(start, rng)
        return start

    def _fill(self, start: Changes, rng: np.random.Generator) -> None:
        graph = self.target.graph
        default = graph.read(graph.default_point)
        components, size = len(default["d"]), len(default["A"])

        def offer(name: str, value: Array | float) -> None:
            """Take a value, unless the variable is fixed or the priors rule it out."""
            if name in self.target.moves and name not in start:
                moved = default.replace(start | {name: value})
                terms = set(graph.terms_of([name])) - {"rcov"}
                if all(np.isfinite(graph.term(term, moved)).all() for term in terms):
                    start[name] = value

        for _ in range(_TRIES):
            offer("d", rng.uniform(0.5, 0.9) * rng.dirichlet(np.full(components, 4.0)))
            offer("window", self._any_windows(rng, components))
        values = default.replace(start)
        if not are_windows(values["window"], self.target.given):
            return
        statistics = self.target.history(default).statistics(values["d"], values["window"])
        days, log_det_data, log_det_powers, scatter = statistics
        offer("A", scatter / days)
        # The mean of log |Sigma| falls short of log |E Sigma| by about k (k + 1) / (2 nu).
        shortfall = np.linalg.slogdet(scatter / days)[1] - (log_det_data - log_det_powers) / days
        nu = size * (size + 1) / 2 / max(shortfall, 1e-6) + size / 3
        offer("nu", max(nu * rng.uniform(0.9, 1.1), size + 0.5))

    def _any_windows(self, rng: np.random.Generator, components: int) -> Array:
        if components == 1:
            return np.ones(1, dtype=int)
        lengths = np.arange(2, self.target.given + 1)
        free = rng.choice(lengths, components - 1, False, 1 / lengths / np.sum(1 / lengths))
        return np.r_[1, np.sort(free)]
