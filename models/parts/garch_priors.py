"""The priors that the GARCH models share. All are equivariant to each series' unit."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from covzoo.kernels.compiled import Floats
from covzoo.models.core.priors import Priors, parameter, require_between


def garch_parameters(
    priors: Priors, variance: Floats, dim: str = "asset"
) -> tuple[Variable, Variable, Variable]:
    """Add ``omega``, ``alpha`` and ``beta`` to the model in context.

    ``omega`` is exponential with each series' typical ``variance`` as its mean, and
    ``(alpha, beta)`` is uniform on the triangle of stationarity.
    """
    require_between(priors, "omega", 0, np.inf)
    omega = parameter(
        "omega", (dim,), priors, lambda: pm.Exponential("omega", scale=variance, dims=dim)
    )
    return omega, *stationary_pair(priors, "alpha", "beta", (dim,))


def garch_start(variance: Floats) -> dict[str, Floats]:
    """Values of :func:`garch_parameters` that are typical of daily returns."""
    ones = np.ones(len(variance))
    return {"omega": 0.02 * variance, "alpha": 0.06 * ones, "beta": 0.92 * ones}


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
