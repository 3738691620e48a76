"""The sizes of the jumps, and their spread."""

from collections.abc import Callable, Mapping

import numpy as np

from covzoo.kernels import noise
from covzoo.kernels.compiled import Floats
from covzoo.kernels.factor_sv.jump_days import JumpCells
from covzoo.samplers.factor_sv.panel import Panel
from covzoo.samplers.graph import Values
from covzoo.samplers.prior import BlockPrior
from covzoo.samplers.step import Changes, GraphStep
from covzoo.samplers.walk import initial_root, positive_walk

_MOVES = 3


class JumpSizes(GraphStep):
    """Draw delta, with zeta integrated out if ``marginal``; then zeta.

    On days without a jump zeta integrates out exactly. On the others it does so once exp(zeta) is
    linearised; the step then carries each zeta along at its standard score in that normal
    approximation, and accepts by the exact density.
    """

    name = "jump sizes"
    stats = ("accept_delta", "accept_zeta")

    def __init__(self, panel: Panel, marginal: bool) -> None:
        drawn = panel.movable(("delta",), panel.assets)
        super().__init__(panel.graph, [*drawn, "zeta"], ["zeta", "y"], ["zeta"])
        self.panel, self.marginal = panel, marginal
        self.prior = BlockPrior(self.graph, drawn, self.modelled)

    def update(self, values: Values) -> tuple[Changes, Mapping[str, float]]:
        panel, rng = self.panel, self.rng
        errors = panel.centred(values) - panel.explained(values)
        unit = panel.jump_scale(values)
        cells = JumpCells(values["q"], errors, values["h"], panel.scales(values), unit)
        at, rows, at_scores = cells.at, cells.rows, cells.at_scores

        delta = before = panel.vector(values, "delta", panel.assets)
        scores = cells.standardise(delta, values["zeta"][at])
        if "delta" in self.moves and self.marginal:
            delta = self._walk(
                values, lambda d: np.bincount(rows, at_scores(d, scores)[1], panel.assets)
            )
        elif "delta" in self.moves:
            n, squares = panel.days, np.square(values["zeta"]).sum(axis=1)
            delta = self._walk(values, lambda d: -n * (np.log(d) + d**2 / 8) - squares / (2 * d**2))
            scores = cells.standardise(delta, values["zeta"][at])

        fresh = rng.standard_normal(len(rows))
        (sizes, density), (proposed, reached) = at_scores(delta, scores), at_scores(delta, fresh)
        log_ratio = reached - density + (fresh**2 - scores**2) / 2
        accepted = log_ratio > -rng.standard_exponential(len(rows))
        zeta = noise.normals(rng, panel.returns.shape)
        zeta -= delta[:, None] / 2
        zeta *= delta[:, None]
        zeta[at] = np.where(accepted, proposed, sizes)
        changes = {"zeta": zeta, "delta": delta} if "delta" in self.moves else {"zeta": zeta}
        stats = {
            "accept_delta": np.mean(delta != before) if "delta" in self.moves else np.nan,
            "accept_zeta": accepted.mean() if len(rows) else np.nan,
        }
        return changes, stats

    def _walk(self, values: Values, likelihood: Callable[[Floats], Floats]) -> Floats:
        def density(delta: Floats) -> Floats:
            return likelihood(delta) + self.prior.separable(values, {"delta": delta})

        count, current = self.panel.assets, values["delta"]
        root = self.memory.setdefault("root", initial_root(count, [0.2]))
        proposed = positive_walk(self.rng, current, density, root, _MOVES, self.learning_rate)
        accepted = self.prior.accept(self.rng, values, {"delta": proposed}, np.zeros(count))
        return np.where(accepted, proposed, current)
