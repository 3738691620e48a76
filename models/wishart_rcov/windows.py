"""A distribution of window lengths 1 = l_1 < l_2 < ... < l_K."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Discrete, SymbolicRandomVariable
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.graph.basic import Variable
from pytensor.tensor.random.utils import normalize_size_param

from covzoo.data.errors import CovzooError
from covzoo.samplers.numpy_function import NumpyFunction


def _tails(log_weights: Variable) -> list[Variable]:
    """For each free window and length: its weight, times that of all ways to go on from it."""
    weights = pt.exp(log_weights - log_weights.max(axis=1, keepdims=True))
    tails = [weights[-1]]
    for row in range(log_weights.type.shape[0] - 2, -1, -1):
        longer = pt.concatenate([pt.cumsum(tails[0][:0:-1])[::-1], pt.zeros(1)])
        tails.insert(0, weights[row] * longer)
    return tails


def _in_turn(log_weights: Variable, choose: Callable[[int, Variable], Variable]) -> Variable:
    """Choose each window, given the one before, from its unnormalised probabilities."""
    lengths = pt.arange(log_weights.shape[1]) + 2
    windows = [pt.constant(1, dtype="int64")]
    for row, tail in enumerate(_tails(log_weights)):
        windows.append(choose(row, pt.where(lengths > windows[-1], tail, 0.0)) + 2)
    return pt.stack(windows)


class OrderedWindowsRV(SymbolicRandomVariable):
    name = "ordered_windows"
    extended_signature = "[rng],[size],(f,l)->[rng],(c)"
    _print_name = ("OrderedWindows", "\\operatorname{OrderedWindows}")

    @classmethod
    def rv_op(cls, log_weights: Variable, *, size: Any = None, rng: Any = None) -> Variable:
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        if not rv_size_is_none(size) and size.type.shape != (0,):
            raise NotImplementedError("OrderedWindows takes no batch dimensions.")
        next_rng, noise = pt.random.gumbel(
            0, 1, size=log_weights.shape, rng=rng, return_next_rng=True
        )
        draw = _in_turn(log_weights, lambda row, p: pt.argmax(pt.log(p) + noise[row]))
        inputs = [rng, size, log_weights]
        return cls(inputs=inputs, outputs=[next_rng, draw])(*inputs)


class OrderedWindows(Discrete):
    """Independent lengths for all windows but the first, which is 1, given that they rise.

    Parameters
    ----------
    log_weights : (K - 1, longest - 1)
        For each window after the first, the log weights of the lengths 2 to ``longest``. Zeros
        make all rising sequences equally likely.
    """

    rv_type = OrderedWindowsRV
    rv_op = OrderedWindowsRV.rv_op

    @classmethod
    def dist(cls, log_weights: Any, **kwargs: Any) -> Variable:
        return super().dist([pt.as_tensor(log_weights).astype("float64")], **kwargs)

    def support_point(rv: Variable, size: Variable, log_weights: Variable) -> Variable:
        return _in_turn(log_weights, lambda row, p: pt.argmax(p))

    def logp(value: Variable, log_weights: Variable) -> Variable:
        free, lengths = log_weights.type.shape[0], log_weights.shape[1]
        chosen = log_weights[np.arange(free), pt.clip(value[1:] - 2, 0, lengths - 1)].sum()
        total = pt.log(_tails(log_weights)[0].sum()) + log_weights.max(axis=1).sum()
        rising = pt.eq(value[0], 1) & pt.all(value[1:] > value[:-1]) & (value[-1] < lengths + 2)
        return pt.switch(rising, chosen - total, -np.inf)


def rising_windows(name: str, prior: Any, longest: int, dims: tuple[str]) -> Variable:
    """Add windows to the model in context. Without a ``prior`` all that rise are equally likely.

    A distribution, or a function of (name, dims) that gives one, weighs each length from 2 to
    ``longest``, so that they still rise.
    """
    model = pm.modelcontext(None)
    free = len(model.coords[dims[0]]) - 1
    if prior is None:
        return OrderedWindows(name, np.zeros((free, longest - 1)), dims=dims)
    if callable(prior):
        prior = prior(name, dims)
        if name in model.named_vars:
            return model[name]
    op = getattr(getattr(prior, "owner", None), "op", None)
    shapes = (), (1,), (free,), (free + 1,)
    if getattr(op, "ndim_supp", None) != 0 or prior.type.shape not in shapes:
        raise CovzooError(
            f"The prior of {name!r} must be a distribution of one length, such as "
            f"pm.Poisson.dist(20), or one with parameters for each of the {free} free windows."
        )
    lengths = np.arange(2, longest + 1)[:, None] * np.ones(prior.type.shape or 1, dtype=int)
    weights = pt.broadcast_to(pm.logp(prior, lengths)[:, -free:].T, (free, longest - 1))
    if not pm.pytensorf.rvs_in_graph([weights]):
        weights = NumpyFunction(weights)({})
        reachable = np.isfinite(weights[0])
        for row in weights[1:]:
            reachable = np.isfinite(row) & (np.cumsum(reachable) - reachable > 0)
        if not reachable.any():
            raise CovzooError(
                f"The prior of {name!r} allows no {free} rising lengths between 2 and "
                f"max_window={longest}. Widen it, or raise max_window."
            )
    return OrderedWindows(name, pt.specify_shape(weights, (free, longest - 1)), dims=dims)
