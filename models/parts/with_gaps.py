"""Observations with holes in them."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point, support_point
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Variable

from covzoo.kernels.compiled import Floats


class _WithGapsRV(SymbolicRandomVariable):
    extended_signature = "(),(),()->()"
    _print_name = ("WithGaps", "\\operatorname{WithGaps}")


def with_gaps(
    name: str, dist: Variable, location: Variable, observed: Floats, dims: tuple[str, ...]
) -> Variable:
    """Observe ``dist``, an elementwise ``pm.X.dist(...)`` of the data's shape, where not NaN.

    PyMC's own imputation would add a free variable for each gap. Here a gap adds nothing to the
    log density, and simulation fills every cell. The ``location`` that the law was built from
    stays with it, where steps and results find it whatever the law is.
    """
    seen = np.isfinite(observed)
    given = dist, pt.as_tensor(seen), location
    inner = [each.type() for each in given]
    rv = _WithGapsRV(inputs=inner, outputs=[inner[0].copy()])(*given)
    return pm.modelcontext(None).register_rv(
        rv, name, observed=np.where(seen, observed, 0.0), dims=dims
    )


@_logprob.register(_WithGapsRV)
def _logp(
    op: Any, values: Any, dist: Variable, seen: Variable, *_: Variable, **kwargs: Any
) -> Variable:
    return pt.switch(seen, pm.logp(dist, values[0]), 0.0)


@_support_point.register(_WithGapsRV)
def _support(op: Any, rv: Variable, dist: Variable, *_: Variable) -> Variable:
    return support_point(dist)
