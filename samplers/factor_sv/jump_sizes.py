"""The sizes of the jumps, and their spread."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from covzoo.kernels import noise
from covzoo.kernels.compiled import Floats
from covzoo.kernels.factor_sv import jump_days
from covzoo.samplers.factor_sv.panel import Panel
from covzoo.samplers.graph import Values
from covzoo.samplers.prior import BlockPrior
from covzoo.samplers.step import Changes, GraphStep
from covzoo.samplers.walk import initial_root, walk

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
        at = jump_days.find(panel.array(values, "q"), panel.seen)
        rows, h = at[0], panel.array(values, "h")
        scales = panel.array(values, "lam") if panel.has_tails else panel.seen
        mean = panel.centred(values), panel.loadings(values), panel.factor_paths(values)
        cells = jump_days.describe(at, *mean, h, scales, panel.jump_scale(values))
        at_scores = partial(jump_days.at_scores, rows, cells)

        delta = before = panel.vector(values, "delta", panel.assets)
        scores = jump_days.standardise(rows, cells, delta, values["zeta"][at])
        if "delta" in self.moves and self.marginal:
            delta = self._walk(
                values, lambda d: np.bincount(rows, at_scores(d, scores)[1], panel.assets)
            )
        elif "delta" in self.moves:
            n, squares = panel.days, np.square(values["zeta"]).sum(axis=1)
            delta = self._walk(values, lambda d: -n * (np.log(d) + d**2 / 8) - squares / (2 * d**2))
            scores = jump_days.standardise(rows, cells, delta, values["zeta"][at])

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
        def evaluate(position: Floats, delta: Floats | None = None) -> Floats:
            delta = np.exp(position[0]) if delta is None else delta
            density = likelihood(delta) + self.prior.separable(values, {"delta": delta})
            return np.array([position[0], delta, density + position[0]])

        count, current = self.panel.assets, values["delta"]
        root = self.memory.setdefault("root", initial_root(count, [0.2]))
        start = evaluate(np.log(current)[None], current)
        state, _ = walk(self.rng, start, evaluate, root, _MOVES, self.learning_rate)
        accepted = self.prior.accept(self.rng, values, {"delta": state[1]}, np.zeros(count))
        return np.where(accepted, state[1], current)
