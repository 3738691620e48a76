"""The priors that the GARCH models share. All are equivariant to each series' unit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Floats
from covzoo.models.core.priors import Priors, parameter


def garch_parameters(
    priors: Priors, variance: Floats, dim: str = "asset", prefix: str = ""
) -> tuple[Variable, Variable, Variable]:
    """Add ``omega``, ``alpha`` and ``beta`` to the model in context, each name after ``prefix``.

    ``omega`` is exponential with each series' typical ``variance`` as its mean, and
    ``(alpha, beta)`` is uniform on the triangle of stationarity.
    """
    name = f"{prefix}omega"
    require_between(priors, name, 0, np.inf)
    omega = parameter(name, (dim,), priors, lambda: pm.Exponential(name, scale=variance, dims=dim))
    return omega, *stationary_pair(priors, f"{prefix}alpha", f"{prefix}beta", (dim,))


def garch_start(variance: Floats, prefix: str = "") -> dict[str, Floats]:
    """Values of :func:`garch_parameters` that are typical of daily returns."""
    ones = np.ones(len(variance))
    start = {"omega": 0.02 * variance, "alpha": 0.06 * ones, "beta": 0.92 * ones}
    return {prefix + name: value for name, value in start.items()}


def stationary_pair(
    priors: Priors, news: str, memory: str, dims: tuple[str, ...] = (), power: int = 1
) -> tuple[Variable, Variable]:
    """Two weights, positive and with ``news ** power + memory ** power < 1``.

    With ``power=1`` they are uniform on that triangle. Where ``priors`` holds just one of them,
    the other is uniform on the room that it leaves.
    """
    given = priors if isinstance(priors, Mapping) else {}
    first, second = (memory, news) if memory in given and news not in given else (news, memory)
    for name in (first, second):
        require_between(priors, name, 0, 1)
    one = parameter(first, dims, priors, lambda: pm.Beta(first, 1, 2, dims=dims))
    room = 1 - one if power == 1 else (1 - one**power) ** (1 / power)
    other = parameter(second, dims, priors, lambda: pm.Uniform(second, 0, room, dims=dims))
    return (one, other) if first == news else (other, one)


def constant_mean(priors: Priors, variance: Floats) -> Variable:
    """Add ``mu``, each asset's mean, normal with the asset's own ``variance``."""
    return parameter(
        "mu", ("asset",), priors, lambda: pm.Normal("mu", 0, np.sqrt(variance), dims="asset")
    )


def require_between(priors: Priors, name: str, low: float, high: float) -> None:
    """Refuse a parameter that ``priors`` fixes outside ``[low, high]``."""
    value: Any = priors.get(name) if isinstance(priors, Mapping) else None
    if value is None or isinstance(value, Variable) or callable(value):
        return
    if np.min(value) < low or np.max(value) > high:
        wanted = f"at least {low:g}" if high == np.inf else f"between {low:g} and {high:g}"
        raise CovzooError(f"{name} must be {wanted}, not {value!r}.")
