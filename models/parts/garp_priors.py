"""The law of Cholesky GARCH, and the priors of its GARPs."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from covzoo.kernels.cholesky_garch.likelihood import cholesky_logp, cholesky_simulate
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.garps import Garps, lag_labels
from covzoo.models.core.priors import Priors, parameter
from covzoo.models.parts.compiled_law import CompiledLaw
from covzoo.models.parts.compiled_op import CompiledLogp


def _draw(
    rng: np.random.Generator, shape: tuple[int, int], entries: Floats, *rest: Array
) -> Floats:
    *inner, rows, columns, outer = rest
    T = np.eye(shape[1])
    T[rows, columns] = -entries
    noise = rng.standard_normal((1, *shape))
    return cholesky_simulate(noise, np.linalg.inv(T), np.array(inner), outer)[0][0]


CHOLESKY_GARCH = CompiledLaw("CholeskyGARCH", CompiledLogp(cholesky_logp, 5), _draw)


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
