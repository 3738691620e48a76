"""What a factor SV fit keeps of its latent paths, which are too large to keep for every draw."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import xarray as xr

from covzoo.kernels.compiled import Floats
from covzoo.kernels.factor_sv.paths import add_paths
from covzoo.kernels.vector_math import scaled_exp
from covzoo.models.inference.sampling import evenly_spaced
from covzoo.samplers.factor_sv.panel import Panel
from covzoo.samplers.graph import Values

# Of each chain. Neighbouring draws are correlated, so more would add cost and little else.
_DRAWS_IN_MOMENTS = 250
# Sums for every pair grow with the square. Beyond this many, means come from the kept paths.
_ASSETS_IN_PAIRS = 50


def own_variance(variance: Floats, parameters: Mapping[str, Any]) -> Floats:
    """An asset's own variance, from ``exp(h)``: with the t tails and the jumps, if it has them.

    The parameters broadcast against ``variance``.
    """
    if "nu" in parameters:
        nu = parameters["nu"]
        variance = variance * np.where(nu > 2, nu / np.where(nu > 2, nu - 2, 1), np.inf)
    if "kappa" in parameters:
        jump = parameters["jump_scale"] ** 2 * np.expm1(parameters["delta"] ** 2)
        variance = variance + parameters["kappa"] * jump
    return variance


def extra_parameters(panel: Panel) -> list[str]:
    """The parameters of :func:`own_variance` that this model has."""
    return ["nu"] * panel.has_tails + ["kappa", "delta", "jump_scale"] * panel.has_jumps


class PathRecorder:
    """Running moments, a thinned set of paths, and every draw's last state."""

    def __init__(self, panel: Panel, data: xr.Dataset, draws: int, paths: int) -> None:
        self.panel: Panel = panel
        self.coords = {"time": data["time"].to_numpy(), "asset": data["asset"].to_numpy()}
        self.labels = {
            d: np.array(panel.graph.model.coords.get(d, ())) for d in ("process", "factor")
        }
        self.in_moments = evenly_spaced(draws, _DRAWS_IN_MOMENTS)
        self.in_paths = evenly_spaced(draws, paths)
        self.draws, self.count = draws, 0
        self.sums: dict[str, Floats] = {}
        self.state: dict[str, Floats] = {}
        self.paths: dict[str, Any] = {}
        self.mean_varies = False

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # Each chain needs its own sums, but they all read one graph.
        twin = object.__new__(type(self))
        twin.__dict__ = self.__dict__ | {"sums": {}, "state": {}, "paths": {}}
        return twin

    def record(self, draw: int, values: Values) -> None:
        panel = self.panel
        last = {"h": values["h"][:, -1]}
        if panel.has_jumps:
            last["jump_scale"] = panel.jump_scale(values)
        if (mean := panel.mean_term(values)) is not None:
            last["mean"] = mean[:, -1]
            self.mean_varies |= bool((mean != mean[:, :1]).any())
        for name, value in last.items():
            if name not in self.state:
                self.state[name] = np.zeros((self.draws, len(value)))
            self.state[name][draw] = value
        if draw in self.in_paths:
            for name in ("h", "f") if panel.has_factors else ("h",):
                if name not in self.paths:
                    shape = (len(self.in_paths), *values[name].shape)
                    self.paths[name] = np.empty(shape, np.float32)
                self.paths[name][self.in_paths.index(draw)] = values[name]
        if draw in self.in_moments:
            self._add_moments(values)

    def groups(self, chains: Sequence[Self], draws: int) -> dict[str, xr.Dataset]:
        kept = [draw for draw in self.in_paths if draw < draws]
        chain, count = np.arange(len(chains)), sum(chain.count for chain in chains)
        state = xr.Dataset(coords={"chain": chain, "draw": np.arange(draws)})
        for name in chains[0].state:
            dim = "process" if name == "h" else "asset"
            state[name] = ("chain", "draw", dim), np.stack([c.state[name][:draws] for c in chains])
        state.attrs["mean_varies"] = int(any(c.mean_varies for c in chains))
        paths = xr.Dataset(coords={"chain": chain, "draw": kept})
        for name in chains[0].paths:
            dims = ("chain", "draw", "process" if name == "h" else "factor", "time")
            paths[name] = dims, np.stack([c.paths[name][: len(kept)] for c in chains])
        moments = xr.Dataset(attrs={"draws": count})
        for name in chains[0].sums:
            dim = "pair" if name in ("covariance", "correlation") else "asset"
            moments[name] = (dim, "time"), sum(c.sums[name] for c in chains) / count
        labels = self.coords | self.labels
        return {
            name: group.assign_coords({dim: labels[dim] for dim in labels if dim in group.dims})
            for name, group in {"state": state, "paths": paths, "moments": moments}.items()
        }

    def _add_moments(self, values: Values) -> None:
        panel, sums = self.panel, self.sums
        assets, days = panel.assets, panel.days
        if not sums:
            names = ["volatility"] + ["jump_probability"] * panel.has_jumps
            shapes: dict[str, int] = {name: assets for name in names}
            if assets <= _ASSETS_IN_PAIRS:
                shapes |= dict.fromkeys(["covariance", "correlation"], assets * (assets + 1) // 2)
            sums |= {name: np.zeros((rows, days)) for name, rows in shapes.items()}
        variances = scaled_exp(panel.array(values, "h"), 1.0)
        extra = {n: panel.vector(values, n, assets)[:, None] for n in extra_parameters(panel)}
        B, own = panel.loadings(values), own_variance(variances[:assets], extra)
        sums["volatility"] += np.sqrt(own + B**2 @ variances[assets:])
        if "covariance" in sums:
            add_paths(B, own, variances[assets:], sums["covariance"], sums["correlation"])
        if panel.has_jumps:
            sums["jump_probability"] += values["q"]
        self.count += 1
