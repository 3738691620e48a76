"""Trade the level of a log variance against the size of the loadings, which no return can see."""

import numpy as np

from covzoo.kernels.compiled import Floats
from covzoo.samplers.dynamic_factor_sv.panel import Panel
from covzoo.samplers.dynamic_factor_sv.state import State
from covzoo.samplers.prior import BlockPrior

# Where a factor's log variance falls by d, these grow by exp(power * d).
_POWERS = {"B": 0.5, "drift_size": 0.5, "B_column": 1.0}
_LEVELS = ("mu", "typical_mu")


class Levels:
    """A factor's fall is drawn from the law of its path, and accepted by the other priors."""

    def __init__(self, panel: Panel, modelled: list[str]) -> None:
        self.panel = panel
        needed = ["B", "drift_size"] if "drift" in panel.paths else ["B"]
        self.possible = all(map(panel.owns, needed))
        self.scaled = [
            name
            for name in _POWERS
            if panel.owns(name) and panel.default[name].shape[-1:] == (panel.factors,)
        ]
        self.shifted = [name for name in _LEVELS if panel.owns(name)]
        self.of_factor = BlockPrior(panel.graph, self.scaled, modelled)
        self.of_all = BlockPrior(panel.graph, self.scaled + self.shifted, modelled)
        self.moves = self.scaled + self.shifted if self.possible else []

    def draw(self, rng: np.random.Generator, state: State) -> None:
        if not self.possible:
            return
        assets, values = self.panel.assets, state.values
        falls = rng.normal(*_fall(state.h()[assets:], state["factor_phi"], state["factor_sigma"]))
        before = self.of_factor.total(values, {})
        for j, fall in enumerate(np.diag(falls)):
            trial, jacobian = self._scaled(state, fall)
            after = self.of_factor.total(values, trial)
            if after - before + jacobian > -rng.standard_exponential():
                values.update(trial)
                before = after
                state.H[assets + j] -= fall[j]
                state.f[j] *= np.exp(-fall[j] / 2)
        if "common" in self.panel.paths and "mu" in self.shifted:
            self._common(rng, state)

    def _common(self, rng: np.random.Generator, state: State) -> None:
        """A random walk, as all factors' priors together pull too hard for the path's own law."""
        panel, values = self.panel, state.values
        (mean,), (sd,) = _fall(state.common[None], state["common_phi"], state["common_sigma"][None])
        before = self.of_all.total(values, {})
        for fall in 2 * sd * rng.standard_normal(3):
            trial, jacobian = self._scaled(state, np.full(panel.factors, fall))
            trial |= {name: values[name] + fall for name in self.shifted}
            after, of_path = self.of_all.total(values, trial), fall * (mean - fall / 2) / sd**2
            if after - before + jacobian + of_path > -rng.standard_exponential():
                values.update(trial)
                before, mean = after, mean - fall
                state.common, state.shared = state.common - fall, state.shared - fall
                state.H[: panel.assets] += fall
                state.f *= np.exp(-fall / 2)

    def _scaled(self, state: State, falls: Floats) -> tuple[dict[str, Floats], float]:
        trial = {name: state.values[name] * np.exp(_POWERS[name] * falls) for name in self.scaled}
        return trial, falls.mean() * sum(_POWERS[name] * x.size for name, x in trial.items())


def _fall(x: Floats, phi: Floats, sigma: Floats) -> tuple[Floats, Floats]:
    """For each row of x, the mean and sd of d, given that ``x - d`` is AR(1) around zero."""
    inner, ends = x[:, 1:-1].sum(axis=1), x[:, 0] + x[:, -1]
    weight = 2 + (1 - phi) * (x.shape[1] - 2)
    sd = sigma / np.sqrt((1 - phi) * weight)
    return (ends + (1 - phi) * inner) / weight, sd
