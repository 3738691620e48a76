"""The priors that the GARCH models share. All are equivariant to each series' unit."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from covzoo.kernels.compiled import Floats
from covzoo.models.core.priors import Priors, parameter, require_between


def garch_parameters(
    priors: Priors, variance: Floats, dim: str = "asset", asymmetric: bool = False
) -> tuple[Variable, ...]:
    """Add ``omega``, ``alpha``, ``beta`` and, if ``asymmetric``, ``gamma`` to the model in context.

    ``omega`` is exponential with each series' typical ``variance`` as its mean, and
    ``(alpha, beta)`` is uniform on the triangle of stationarity.
    """
    require_between(priors, "omega", 0, np.inf)
    omega = parameter(
        "omega", (dim,), priors, lambda: pm.Exponential("omega", scale=variance, dims=dim)
    )
    if asymmetric:
        return omega, *stationary_triple(priors, ("alpha", "beta", "gamma"), 0.5, (dim,), lowest=-1)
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


def stationary_triple(
    priors: Priors, names: tuple[str, ...], weight: float, dims: tuple[str, ...], lowest: int = 0
) -> tuple[Variable, Variable, Variable]:
    """The weights of news, memory and falls, with ``news + memory + weight * falls < 1``.

    That of falls is above ``lowest * news``. The memory comes last unless ``priors`` holds it: a
    law on the little room that it leaves would have an infinite density.
    """

    def uniform(name: str, lower: Variable | float, upper: Variable) -> Variable:
        return parameter(name, dims, priors, lambda: pm.Uniform(name, lower, upper, dims=dims))

    if isinstance(priors, Mapping) and names[1] in priors:
        news, memory = stationary_pair(priors, names[0], names[1], dims)
        return news, memory, uniform(names[2], lowest * news, (1 - news - memory) / weight)
    require_between(priors, names[0], 0, 1)
    news = parameter(names[0], dims, priors, lambda: pm.Beta(names[0], 1, 2, dims=dims))
    falls = uniform(names[2], lowest * news, (1 - news) / weight)
    return news, uniform(names[1], 0.0, 1 - news - weight * falls), falls


def tail_parameter(priors: Priors, dims: tuple[str, ...] = ()) -> Variable:
    """Add ``nu``, the degrees of freedom of a t law that has a variance."""
    law = partial(pm.TruncatedNormal, "nu", 2, 20, lower=2, dims=dims or None)
    return parameter("nu", dims, priors, law)


def constant_mean(priors: Priors, variance: Floats) -> Variable:
    """Add ``mu``, each asset's mean, normal with the asset's own ``variance``."""
    return parameter(
        "mu", ("asset",), priors, lambda: pm.Normal("mu", 0, np.sqrt(variance), dims="asset")
    )
