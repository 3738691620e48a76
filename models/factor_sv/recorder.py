"""What a factor SV fit keeps of its latent paths, which are too large to keep for every draw."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.factor_sv.paths import add_paths
from covzoo.kernels.vector_math import scaled_exp
from covzoo.models.core.priors import where
from covzoo.models.factor_sv.day_law import DayLaw, daily_rows
from covzoo.models.inference.recorder import Recorder
from covzoo.samplers.daywise import Untraceable
from covzoo.samplers.factor_sv.panel import Panel
from covzoo.samplers.factor_sv.statement import NEXT_SHOCK
from covzoo.samplers.gaussian_paths import as_rows
from covzoo.samplers.graph import Values
from covzoo.samplers.numpy_function import NumpyFunction

_DIMS = {"state/h": ("process",), "paths/h": ("process", "time"), "paths/f": ("factor", "time")}
_DIMS |= {"state/x": ("row", "slot"), "paths/x": ("row", "time")}
_DIMS |= {"paths/log_variance": ("process", "time")}
_DIMS |= {f"state/{name}": ("asset",) for name in ("jump_scale", "mean")}
_DIMS |= {f"moments/{name}": ("asset", "time") for name in ("volatility", "jump_probability")}
_DIMS |= {f"moments/{name}": ("pair", "time") for name in ("covariance", "correlation")}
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


def extra_parameters(panel: Panel, values: Values) -> dict[str, Floats]:
    """Those parameters (asset,) of :func:`own_variance` that this model has."""
    jumps = ["kappa", "delta", "jump_scale"] if panel.has_jumps else []
    return {n: panel.vector(values, n, panel.assets) for n in (*where(nu=panel.has_tails), *jumps)}


class PathReader:
    """Reads a draw of the built-in laws."""

    def __init__(self, panel: Panel) -> None:
        self.panel = panel

    def recorder(self, data: xr.Dataset) -> Recorder:
        """Running moments, a thinned set of paths, and every draw's last state."""
        coords = {dim: np.array(labels) for dim, labels in self.panel.graph.model.coords.items()}
        coords |= {dim: data[dim].to_numpy() for dim in ("time", "asset")}
        coords.pop("pair", None)
        return Recorder(_DIMS, coords, self.last, self.whole, self.add_moments)

    def last(self, values: Values) -> dict[str, Array]:
        state = {"h": values["h"][:, -1]}
        if self.panel.has_jumps:
            state["jump_scale"] = self.panel.jump_scale(values)
        if (mean := self.panel.mean_term(values)) is not None:
            state["mean"] = mean[:, -1]
        return state

    def whole(self, values: Values) -> dict[str, Array]:
        return {n: values[n].astype(np.float32) for n in where(h=True, f=self.panel.has_factors)}

    def variances(self, values: Values) -> tuple[Floats, Floats]:
        """The assets' own (asset, time), and the factors'."""
        panel = self.panel
        own, common = np.split(scaled_exp(panel.array(values, "h"), 1.0), [panel.assets])
        extra = {name: x[:, None] for name, x in extra_parameters(panel, values).items()}
        return own_variance(own, extra), common

    def add_moments(self, values: Values, sums: dict[str, Floats]) -> None:
        panel, assets = self.panel, self.panel.assets
        if not sums:
            shapes = dict.fromkeys(where(volatility=True, jump_probability=panel.has_jumps), assets)
            if assets <= _ASSETS_IN_PAIRS:
                shapes |= dict.fromkeys(["covariance", "correlation"], assets * (assets + 1) // 2)
            sums |= {name: np.zeros((rows, panel.days)) for name, rows in shapes.items()}
        B, (own, common) = panel.loadings(values), self.variances(values)
        sums["volatility"] += np.sqrt(own + B**2 @ common)
        if "covariance" in sums:
            add_paths(B, own, common, sums["covariance"], sums["correlation"])
        if panel.has_jumps:
            sums["jump_probability"] += values["q"]


class GeneralReader(PathReader):
    """Reads a draw of any law. The state ``x`` has each path's last days and its next shock."""

    def __init__(self, panel: Panel, law: DayLaw) -> None:
        super().__init__(panel)
        graph, self.law = panel.graph, law
        self.terms = [NumpyFunction(graph.expression(term)) for term in law.terms(graph.model)]

    def last(self, values: Values) -> dict[str, Array]:
        x, law = self._rows(values), self.law
        state = np.c_[x[:, : -law.width - 1 : -1], np.zeros(len(x))]
        if law.leading:
            state[: law.leading, -1] = values[NEXT_SHOCK]
        return {"h": values["h"][:, -1], "x": state}

    def whole(self, values: Values) -> dict[str, Array]:
        own = {"x": self._rows(values), "log_variance": np.log(np.vstack(self.variances(values)))}
        return super().whole(values) | {name: x.astype(np.float32) for name, x in own.items()}

    def variances(self, values: Values) -> tuple[Floats, Floats]:
        variances = np.ascontiguousarray(self.law.moments(**self._arrays(values))[1])
        return variances[: self.panel.assets], variances[self.panel.assets :]

    def check(self, values: Values) -> None:
        """Refuse a law whose covariance is not that of B's factors plus independent errors."""
        arrays = self._arrays(values) | {"ahead": np.zeros(self.law.leading)}
        if not np.allclose(
            self.law.shocks.signature(arrays), self.law.shocks.signature(arrays, 0.01)
        ):
            raise Untraceable("the law of the errors depends on the factors")
        if not np.allclose(
            self.law.loadings(given=arrays["given"]).T, self.panel.loadings(values).ravel()
        ):
            raise Untraceable("the factors enter the returns through other loadings than 'B'")
        self.variances(values)

    def _arrays(self, values: Values) -> dict[str, Floats]:
        daily = daily_rows([term(values) for term in self.terms], self.panel.days)
        return {"given": self.law.given(values), "daily": daily, "x": self._rows(values)}

    def _rows(self, values: Values) -> Floats:
        days, paths = self.panel.days, self.law.statement.paths
        return np.vstack([np.empty((0, days)), *(as_rows(values[p.name], days) for p in paths)])
