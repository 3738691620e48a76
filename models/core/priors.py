"""The ``priors=`` option that every spec takes."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace

from covzoo.data.errors import CovzooError

Priors = str | Mapping[str, Any] | None
"""``"paper"``, or for each name a number, a ``pm.X.dist(...)`` or a ``function(name, dims)``."""


def check_priors(priors: Priors, names: Collection[str]) -> None:
    """Refuse an option that would silently do nothing."""
    if priors is None or (isinstance(priors, str) and priors == "paper"):
        return
    if not isinstance(priors, Mapping):
        raise CovzooError(
            'priors must be "paper" or a dict such as {"sigma": pm.HalfNormal.dist(0.5)}, '
            f"not {priors!r}."
        )
    for name, prior in priors.items():
        if name not in names:
            raise CovzooError(
                f"This model has no parameter {name!r}. Priors can be set for {', '.join(names)}."
            )
        if isinstance(prior, type) or not (
            isinstance(prior, Variable) or callable(prior) or _is_numeric(prior)
        ):
            raise CovzooError(
                f"The prior of {name!r} must be a distribution such as pm.Normal.dist(0, 1), "
                f"a finite number, or a function of (name, dims); not {prior!r}."
            )


def require_between(
    priors: Priors, name: str, low: float, high: float, *, strictly: bool = False
) -> None:
    """Refuse a parameter that ``priors`` fixes outside this range, or ``strictly`` at its ends."""
    value: Any = priors.get(name) if isinstance(priors, Mapping) else None
    if value is None or isinstance(value, Variable) or callable(value):
        return
    least, most = np.min(value), np.max(value)
    if least < low or most > high or (strictly and (least == low or most == high)):
        wanted = f"{'strictly ' * strictly}between {low:g} and {high:g}"
        if high == np.inf:
            wanted = f"{'above' if strictly else 'at least'} {low:g}"
        raise CovzooError(f"{name} must be {wanted}, not {value!r}.")


def require_proper(model: pm.Model) -> None:
    """Refuse a model that has no marginal likelihood."""
    improper = [rv.name for rv in model.free_RVs if "flat" in str(rv.owner.op).lower()]
    if unscaled := improper + [potential.name for potential in model.potentials]:
        raise CovzooError(
            f"With {unscaled[0]!r} the prior does not integrate to one, so there is no marginal "
            'likelihood. Use proper priors, or cz.compare(fits, method="lfo").'
        )


def parameter(
    name: str,
    dims: tuple[str, ...],
    priors: Priors,
    default: Callable[[], Variable],
    *,
    key: str | None = None,
) -> Variable:
    """Add a parameter to the model in context: the user's prior if there is one, else ``default``.

    ``key`` is its name in ``priors``, where that differs from its name in the graph.
    """
    prior = priors.get(key or name) if isinstance(priors, Mapping) else None
    if prior is None:
        return default()
    model = pm.modelcontext(None)
    shape = tuple(len(model.coords[dim]) for dim in dims)
    if isinstance(prior, Variable):
        return _register(model, name, prior, dims, shape)
    if callable(prior):
        variable = prior(name, dims)
        if name in model.named_vars:
            return model[name]
        return pm.Deterministic(name, pt.broadcast_to(variable, shape), dims=dims)
    try:
        fixed = np.broadcast_to(np.asarray(prior, dtype=float), shape)
    except ValueError as error:
        raise _wrong_shape(key or name, np.shape(prior), dims, shape) from error
    return pm.Deterministic(name, pt.as_tensor(fixed.copy()), dims=dims)


class ModelWithPriors(pm.Model):
    """A block of the model in context, in which ``priors`` replace the variables that they name.

    ``offered`` lists the names that could be replaced.
    """

    def __init__(self, priors: Priors) -> None:
        super().__init__()
        self._priors = priors
        self.offered: list[str] = []

    def register_rv(self, rv_var: Variable, name: str, **options: Any) -> Variable:
        register = partial(super().register_rv, rv_var, name, **options)
        if name in self.offered:  # The replacement itself.
            return register()
        self.offered.append(name)
        if not isinstance(self._priors, Mapping) or name not in self._priors:
            return register()
        dims = options.get("dims") or tuple(f"{name}_dim_{axis}" for axis in range(rv_var.ndim))
        for dim, length in zip(dims, rv_var.shape.eval(mode="FAST_COMPILE"), strict=True):
            if dim not in self.coords:
                self.add_coord(dim, range(length))
        return parameter(name, dims, self._priors, register)


def _register(
    model: pm.Model, name: str, dist: Variable, dims: tuple[str, ...], shape: tuple[int, ...]
) -> Variable:
    support = getattr(dist.owner.op, "ndim_supp", None) if dist.owner else None
    if support is None:
        raise CovzooError(
            f"The prior of {name!r} is an expression, not a distribution. Give a function of "
            "(name, dims) that builds it from named PyMC variables."
        )
    if pm.pytensorf.rvs_in_graph(dist.owner.inputs) and not isinstance(
        dist.owner.op, pm.distributions.distribution.SymbolicRandomVariable
    ):
        raise CovzooError(
            f"The prior of {name!r} has random parameters. For hyperpriors give a function, such "
            'as lambda name, dims: pm.HalfNormal(name, pm.Exponential("scale", 1), dims=dims).'
        )
    own = tuple(int(n) for n in clone_replace(dist.shape).eval(mode="FAST_COMPILE"))
    fits = len(own) <= len(shape) and all(
        mine in (1, wanted) for mine, wanted in zip(own[::-1], shape[::-1], strict=False)
    )
    if not fits:
        raise _wrong_shape(name, own, dims, shape)
    resized = change_dist_size(dist, shape[: len(shape) - support])
    return model.register_rv(resized, name, dims=dims)


def _wrong_shape(
    name: str, given: tuple[int, ...], dims: tuple[str, ...], shape: tuple[int, ...]
) -> CovzooError:
    return CovzooError(
        f"The prior of {name!r} has shape {given}. It must be a scalar, or have shape {shape} "
        f"for ({', '.join(dims)})."
    )


def _is_numeric(value: Any) -> bool:
    try:
        array = np.asarray(value)
    except ValueError:
        return False
    return array.dtype.kind in "iuf" and bool(np.isfinite(array).all())


def where(**conditions: object) -> tuple[str, ...]:
    """The names whose condition holds, for the parameters that only some options have."""
    return tuple(name for name, holds in conditions.items() if holds)
