"""The distribution of a whole series of returns, from a compiled likelihood and a simulator."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Variable
from pytensor.tensor.basic import Alloc
from pytensor.tensor.random.op import RandomVariable

from covzoo.data.errors import CovzooError, warn
from covzoo.kernels.compiled import Floats
from covzoo.models.parts.compiled_op import (
    CompiledLogp,
    ComposedLogp,
    as_kernel_argument,
    as_kernel_input,
)
from covzoo.models.parts.gaps import GapFilter, has_gaps, has_partial_days
from covzoo.models.parts.recursion import Recursion
from covzoo.samplers.by_day import ByDay

# A whole series is simulated in one Python call, which costs nothing: this warning would mislead.
warnings.filterwarnings("ignore", r"Numba will use object mode to run \w+_series_rv's")


@dataclass(frozen=True)
class CompiledLaw:
    """The law of ``y`` (time, asset), where ``y - mean`` follows a recursion.

    Parameters
    ----------
    name : str
        What ``pm.model_to_graphviz`` shows.
    logp : CompiledLogp
        Its inputs are ``(y - mean, *parameters)``, so its first gradient is that of the data.
    random : function
        ``random(rng, (days, assets), *parameters)`` draws ``y - mean``.
    recursion : function, optional
        ``recursion(*parameters)`` is the law as a :class:`Recursion`, from which results follow.
    gaps : function, optional
        ``gaps(*parameters)`` is the law for returns with gaps, if ``logp`` takes none.
    blank_days : bool
        Whether ``logp`` itself takes days on which every return is missing.
    rehearse : function, optional
        ``rehearse(y - mean, *parameters)`` refuses a law that was written wrongly, before a fit.

    Notes
    -----
    A graph uses one like this::

        GARCH = CompiledLaw("GARCH", CompiledLogp(garch_logp, 3), draw_garch)
        GARCH.observe("y", omega, alpha, first_variance, observed=returns)
    """

    name: str
    logp: CompiledLogp
    random: Callable[..., Floats]
    recursion: Callable[..., Recursion] | None = None
    gaps: Callable[..., GapFilter] | None = None
    blank_days: bool = False
    rehearse: Callable[..., None] | None = field(default=None, compare=False)

    def for_returns(self, y: Floats) -> Self:
        """This law, with the density that these returns need."""
        if self.gaps is None or not (has_partial_days if self.blank_days else has_gaps)(y):
            return self
        count = self.logp.gradients
        return replace(self, logp=ComposedLogp(_GapLogp(self.gaps, count), count))

    def dist(self, *parameters: Any, shape: Sequence[int], mean: Any = 0.0) -> Variable:
        """An unnamed variable of this law, for ``pm.draw`` and ``pm.logp``."""
        inputs = [as_kernel_input(x, i < self.logp.gradients) for i, x in enumerate(parameters, 1)]
        axes = [",".join(f"d{i}_{axis}" for axis in range(x.ndim)) for i, x in enumerate(inputs)]
        signature = ",".join(f"({names})" for names in ["t,p", *axes]) + "->(t,p)"
        op = CompiledRV(self, self.name, signature, "float64")
        centre = pt.broadcast_to(as_kernel_input(mean, True), tuple(shape))
        return op(centre, *inputs, rng=pt.random.shared_rng(seed=None), return_next_rng=True)[1]

    def observe(
        self,
        name: str,
        *parameters: Any,
        observed: Any,
        mean: Any = 0.0,
        dims: tuple[str, str] = ("time", "asset"),
    ) -> Variable:
        """Add the observed series to the model in context. NaN marks a missing return."""
        law = self
        if isinstance(observed, Variable):
            shape = tuple(observed.shape)
        else:
            # As a tensor, because PyMC would make each NaN of an array a free variable.
            observed = pt.constant(np.array(observed, dtype=float))
            shape, law = observed.type.shape, self.for_returns(observed.data)
        variable = law.dist(*parameters, shape=shape, mean=mean)
        return pm.modelcontext(None).register_rv(variable, name, observed=observed, dims=dims)


@dataclass(frozen=True)
class _GapLogp:
    gaps: Callable[..., GapFilter]
    gradients: int
    __name__ = "logp_with_gaps"

    def __call__(self, y: Floats, *parameters: Any) -> tuple[Any, ...]:
        with np.errstate(all="ignore"), suppress(CovzooError):
            if np.isfinite((found := self.gaps(*parameters).gradient(y))[0]):
                return found[: 1 + self.gradients]
        return -np.inf, *(np.zeros(np.shape(x)) for x in (y, *parameters)[: self.gradients])


@dataclass(frozen=True)
class _Split:
    """Each day's log density given the days before."""

    law: CompiledLaw

    def __call__(self, total: Floats, *inputs: Any) -> Floats:
        y, *parameters = map(as_kernel_argument, inputs)
        if np.isfinite(total):
            assert self.law.recursion is not None
            recursion = self.law.recursion(*parameters)
            days = recursion.for_returns(y).filter(recursion.start(), y)[0]
            if np.isclose(days.sum(), total, rtol=1e-6, atol=1e-6):
                return days
            warn("This density rests on a hidden path, so each day is given an equal share of it.")
        return np.full(len(y), total / len(y))


class CompiledRV(RandomVariable):
    """The random variable of a :class:`CompiledLaw`. Its first parameter is the mean."""

    __props__ = ("law", *RandomVariable.__props__)

    def __init__(
        self, law: CompiledLaw, name: str, signature: str, dtype: str, inplace: bool = False
    ) -> None:
        super().__init__(name=name, signature=signature, dtype=dtype, inplace=inplace)
        self.law = law
        self._print_name = (name, rf"\operatorname{{{name}}}")

    def __str__(self) -> str:
        return f"{self.name}_series_rv"

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> Floats:
        *inputs, size = arguments
        cores = [x.shape[x.ndim - n :] for x, n in zip(inputs, self.ndims_params, strict=True)]
        batches = [x.shape[: x.ndim - len(core)] for x, core in zip(inputs, cores, strict=True)]
        batch = np.broadcast_shapes(*batches) if size is None else tuple(size)
        mean, *rest = (np.broadcast_to(x, batch + c) for x, c in zip(inputs, cores, strict=True))
        draws = mean.copy()
        for index in np.ndindex(batch):
            parameters = [as_kernel_argument(x[index]) for x in rest]
            draws[index] += self.law.random(rng, cores[0], *parameters)
        return draws


@_logprob.register(CompiledRV)
def _log_density(op: CompiledRV, values: Sequence[Variable], *inputs: Any, **kwargs: Any) -> Any:
    _rng, _size, mean, *parameters = inputs
    if values[0].ndim != 2:
        raise NotImplementedError(f"The density of {op.name} takes one series at a time.")
    y = values[0] - mean
    total = op.law.logp(y, *parameters)
    return total if op.law.recursion is None else ByDay(_Split(op.law))(total, y, *parameters)


@_support_point.register(CompiledRV)
def _centre(op: CompiledRV, variable: Variable, rng: Any, size: Any, mean: Any, *rest: Any) -> Any:
    return pt.full_like(variable, mean)


def law_of(model: pm.Model) -> tuple[CompiledLaw, Variable, Sequence[Variable]] | None:
    """The law of the returns, their mean before it is broadcast, and the law's parameters."""
    node = model["y"].owner if "y" in model else None
    if node is None or not isinstance(node.op, CompiledRV):
        return None
    mean, *parameters = node.op.dist_params(node)
    spread = mean.owner is not None and isinstance(mean.owner.op, Alloc)
    return node.op.law, pt.atleast_2d(mean.owner.inputs[0] if spread else mean), parameters
