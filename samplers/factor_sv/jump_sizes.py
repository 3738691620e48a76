"""The sizes of the jumps, and their spread."""

from collections.abc import Callable, Mapping

import numpy as np

from covzoo.kernels import noise
from covzoo.kernels.compiled import Floats
from covzoo.samplers.factor_sv.panel import Panel
from covzoo.samplers.graph import Values
from covzoo.samplers.prior import BlockPrior
from covzoo.samplers.step import Changes, GraphStep
from covzoo.samplers.walk import initial_root, walk

_MOVES = 3


class JumpSizes(GraphStep):
    """Draw delta, with zeta integrated out if ``marginal``; then zeta.

    On days without a jump zeta integrates out exactly. On the others it does so once exp(zeta) is
    linearised; the step then carries each zeta along at its standardised place in that normal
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
        days = _JumpDays(panel, values)
        delta = before = panel.vector(values, "delta", panel.assets)
        sizes = values["zeta"][days.cells]
        if "delta" in self.moves and self.marginal:
            mean, sd = days.approximation(delta)
            places = (sizes - mean) / sd
            delta = self._walk(values, lambda trial: days.density_at(trial, places))
            mean, sd = days.approximation(delta)
            sizes = mean + sd * places
        elif "delta" in self.moves:
            n, squares = panel.days, np.square(values["zeta"]).sum(axis=1)
            delta = self._walk(values, lambda d: -n * (np.log(d) + d**2 / 8) - squares / (2 * d**2))

        mean, sd = days.approximation(delta)
        places, fresh = (sizes - mean) / sd, rng.standard_normal(len(sizes))
        proposed = mean + sd * fresh
        log_ratio = days.density(delta, proposed) - days.density(delta, sizes)
        accepted = log_ratio + (fresh**2 - places**2) / 2 > -rng.standard_exponential(len(sizes))
        zeta = noise.normals(rng, panel.returns.shape)
        zeta -= delta[:, None] / 2
        zeta *= delta[:, None]
        zeta[days.cells] = np.where(accepted, proposed, sizes)
        changes = {"zeta": zeta, "delta": delta} if "delta" in self.moves else {"zeta": zeta}
        stats = {
            "accept_delta": np.mean(delta != before) if "delta" in self.moves else np.nan,
            "accept_zeta": accepted.mean() if len(sizes) else np.nan,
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


class _JumpDays:
    """The observed cells that hold a jump. Arrays run over those cells, ``delta`` over assets."""

    def __init__(self, panel: Panel, values: Values) -> None:
        jumped = (values["q"] > 0) & (panel.seen > 0)
        self.cells = rows, days = np.unravel_index(np.flatnonzero(jumped), jumped.shape)
        self.rows, self.assets = rows, panel.assets
        explained = (panel.loadings(values)[rows] * panel.factor_paths(values).T[days]).sum(axis=1)
        scale = panel.jump_scale(values)[rows]
        self.target = 1 + (panel.centred(values)[rows, days] - explained) / scale
        self.weight = scale**2 * np.exp(-values["h"][rows, days])
        if panel.has_tails:
            self.weight *= values["lam"][rows, days]
        # Linearised where exp(zeta) meets the data, or as near as a jump is likely to get.
        slope = np.maximum(self.target, 0.2)
        self.observation = np.log(slope) + self.target / slope - 1
        self.precision = self.weight * slope**2

    def approximation(self, delta: Floats) -> tuple[Floats, Floats]:
        """Mean and standard deviation of each zeta's nearly normal conditional."""
        variance = 1 / (delta[self.rows] ** -2 + self.precision)
        return variance * (self.precision * self.observation - 0.5), np.sqrt(variance)

    def density(self, delta: Floats, zeta: Floats) -> Floats:
        """Each cell's exact log prior and likelihood."""
        d = delta[self.rows]
        misfit = (zeta / d + d / 2) ** 2 + self.weight * (self.target - np.exp(zeta)) ** 2
        return -np.log(d) - misfit / 2

    def density_at(self, delta: Floats, places: Floats) -> Floats:
        """Each asset's log density of delta, with its zetas at fixed standardised places."""
        mean, sd = self.approximation(delta)
        cells = self.density(delta, mean + sd * places) + np.log(sd)
        return np.bincount(self.rows, cells, self.assets)
