"""The priors of GARPs, the entries of a modified Cholesky factor."""

from collections.abc import Callable
from typing import Any

import pymc as pm
from pytensor.graph.basic import Variable

from covzoo.kernels.compiled import Floats
from covzoo.kernels.garps import Garps, lag_labels
from covzoo.models.core.priors import Priors, parameter


def garp_parameters(
    priors: Priors, garps: Garps, assets: list[str], scale: Floats, width: float
) -> tuple[Variable, Variable | None]:
    """Add ``garp``, and ``lam`` if the structure has it, to the model in context.

    A GARP's prior is normal, with ``width`` as its standard deviation between assets of one
    ``scale``.
    """
    model = pm.modelcontext(None)
    dim = "asset" if garps.structure == "tensor" else "pair" if garps.by_row else "term"
    if dim != "asset":
        model.add_coord(dim, garps.labels(assets))
    default: Callable[..., Any] = pm.Normal
    arguments: tuple[float, Any]
    if garps.structure == "box-cox":
        default, arguments = pm.Uniform, (-1.0, 1.0)
    elif garps.by_row:
        arguments = (0.0, width * scale[garps.pairs[0]] / scale[garps.pairs[1]])
    else:
        arguments = (0.0, width / garps.design.max(axis=0, initial=1.0))
    garp = parameter("garp", (dim,), priors, lambda: default("garp", *arguments, dims=dim))
    return garp, exponents(priors, garps.exponents, garps.per_lag) if garps.exponents else None


def exponents(priors: Priors, count: int, per_lag: bool) -> Variable:
    """Add ``lam``, the Box-Cox exponents, around the value that keeps a subdiagonal constant."""
    pm.modelcontext(None).add_coord("exponent", lag_labels(count, per_lag))
    return parameter("lam", ("exponent",), priors, lambda: pm.Normal("lam", 1, 1, dims="exponent"))
