"""What a factor SV fit keeps of its latent paths, which are too large to keep for every draw."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.factor_sv.paths import add_paths
from covzoo.kernels.vector_math import scaled_exp
from covzoo.models.core.priors import where
from covzoo.models.inference.recorder import Recorder
from covzoo.samplers.factor_sv.panel import Panel
from covzoo.samplers.graph import Values

_DIMS = {"state/h": ("process",), "paths/h": ("process", "time"), "paths/f": ("factor", "time")}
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


def extra_parameters(panel: Panel) -> list[str]:
    """The parameters of :func:`own_variance` that this model has."""
    jumps = ["kappa", "delta", "jump_scale"] if panel.has_jumps else []
    return [*where(nu=panel.has_tails), *jumps]


def path_recorder(panel: Panel, data: xr.Dataset) -> Recorder:
    """Running moments, a thinned set of paths, and every draw's last state."""

    def last(values: Values) -> dict[str, Array]:
        state = {"h": values["h"][:, -1]}
        if panel.has_jumps:
            state["jump_scale"] = panel.jump_scale(values)
        if (mean := panel.mean_term(values)) is not None:
            state["mean"] = mean[:, -1]
        return state

    def whole(values: Values) -> dict[str, Array]:
        return {
            name: values[name].astype(np.float32) for name in where(h=True, f=panel.has_factors)
        }

    coords = {dim: np.array(labels) for dim, labels in panel.graph.model.coords.items()}
    coords |= {dim: data[dim].to_numpy() for dim in ("time", "asset")}
    coords.pop("pair", None)
    return Recorder(_DIMS, coords, last, whole, partial(_add_moments, panel))


def _add_moments(panel: Panel, values: Values, sums: dict[str, Floats]) -> None:
    assets, days = panel.assets, panel.days
    if not sums:
        names = where(volatility=True, jump_probability=panel.has_jumps)
        shapes = {name: assets for name in names}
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
