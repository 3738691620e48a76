"""A few values for each asset's nu, over which a Hamiltonian move can sum the likelihood."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from covzoo.kernels.compiled import Array, Floats
from covzoo.samplers.factor_sv.panel import Panel
from covzoo.samplers.graph import Values
from covzoo.samplers.prior import BlockPrior

_COUNT, _LONGEST_GRID = 8, 200


class Candidates(NamedTuple):
    """Each is (asset, candidate): the free variable, nu, and the log of a prior weight."""

    values: Array
    nu: Floats
    log_weights: Floats

    def table(self, counts: Floats, levels: Floats | float = 0.0) -> Floats:
        """As :mod:`.student` takes them, for log variances that are higher by ``levels``."""
        scale = self.nu * np.exp(levels)
        constant = gammaln((self.nu + 1) / 2) - gammaln(self.nu / 2) - np.log(scale) / 2
        return np.stack([self.nu, scale, self.log_weights + counts[:, None] * constant], axis=1)

    def draw(self, rng: np.random.Generator, chances: Floats) -> tuple[Array, Array]:
        """An index of one candidate for each asset."""
        below = chances.cumsum(axis=1)[:, :-1] <= rng.random((len(chances), 1))
        return np.arange(len(chances)), below.sum(axis=1)


class DegreesOfFreedom:
    """The free variable behind ``nu``: itself, or ``nu_index`` into a ``grid``."""

    def __init__(self, panel: Panel) -> None:
        self.panel, self.grid = panel, _read_grid(panel)
        self.variable = "nu" if self.grid is None else "nu_index"
        self.drawn = [self.variable] * panel.graph.is_free_vector(self.variable, panel.assets)
        self.prior = BlockPrior(panel.graph, self.drawn, ["lam"])
        self._whole_grid: Candidates | None = None

    def candidates(self, rng: np.random.Generator, values: Values) -> tuple[Candidates, Array]:
        """Candidates, and the present value's place among them.

        They are the whole of a short grid, or else a lattice that is as likely from any of its
        points. The weights hold the separable part of the prior.
        """
        current, grid = values[self.variable], self.grid
        if grid is not None and len(grid) <= _COUNT:
            if self._whole_grid is None or self.prior.given:
                trials = np.arange(len(grid)) + 0 * current[:, None]
                self._whole_grid = self._weighed(values, trials)
            return self._whole_grid, current
        place = rng.integers(_COUNT, size=len(current))
        offsets = np.arange(_COUNT) - place[:, None]
        if current.dtype.kind == "f":
            logs = offsets * rng.uniform(0.1, 0.5, (len(current), 1))
            return self._weighed(values, current[:, None] * np.exp(logs), logs), place
        strides = rng.geometric(0.6, (len(current), 1))
        return self._weighed(values, current[:, None] + strides * offsets), place

    def _weighed(self, values: Values, trials: Array, jacobian: Floats | float = 0.0) -> Candidates:
        grid, name = self.grid, self.variable
        allowed = trials > 0 if grid is None else (trials >= 0) & (trials < len(grid))
        trials = np.where(allowed, trials, values[name][:, None])
        priors = np.transpose([self.prior.separable(values, {name: x}) for x in trials.T])
        weights = np.where(allowed & np.isfinite(priors), priors + jacobian, -np.inf)
        return Candidates(trials, trials.astype(float) if grid is None else grid[trials], weights)


def _read_grid(panel: Panel) -> Floats | None:
    """The values of nu that ``nu_index`` chooses among, if it does so alike for every asset."""
    graph, default = panel.graph, panel.default
    if "nu" not in graph or graph.parents(graph.expression(graph.model["nu"])) != {"nu_index"}:
        return None
    if default["nu_index"].shape != (panel.assets,):
        return None
    rows: list[Floats] = []
    index = np.zeros_like(default["nu_index"])
    with suppress(IndexError):  # The end of the grid.
        while len(rows) < _LONGEST_GRID:
            rows.append(default.replace({"nu_index": index + len(rows)})["nu"])
    table = np.array(rows, dtype=float)
    return table[:, 0] if len(rows) < _LONGEST_GRID and (table == table[:, :1]).all() else None
