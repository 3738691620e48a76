"""The Gaussian processes from which a model's log variances are made, found by their laws."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.timeseries import AutoRegressiveRV, RandomWalkRV
from pytensor.graph.basic import Variable

from covzoo.kernels.compiled import Array, Floats


@dataclass(frozen=True)
class GaussianPath:
    """``x[t] = constant + coefficients @ (x[t - 1], x[t - 2], ...) + sigma * Normal(0, 1)``.

    Attributes
    ----------
    constant, sigma, coefficients : tensors
        With an entry for each row of the variable, and one coefficient for each lag.
    start : distribution or None
        That of the first days, one for each lag, with time last.
    """

    variable: Variable
    shape: tuple[int, ...]
    days: int
    constant: Variable
    sigma: Variable
    coefficients: Sequence[Variable]
    start: Variable | None

    @property
    def name(self) -> str:
        return self.variable.name

    @property
    def rows(self) -> int:
        return prod(self.shape) // self.days

    def first_days(self, x: Variable) -> Variable:
        """The days of ``x`` that ``start`` is the law of, in its layout."""
        first = x[..., : len(self.coefficients)]
        is_walk = isinstance(self.variable.owner.op, RandomWalkRV)
        return pt.moveaxis(first, -1, 0) if is_walk else first


def shape_of(variable: Variable) -> tuple[int, ...]:
    known = variable.type.shape
    return known if None not in known else tuple(map(int, variable.shape.eval(mode="FAST_COMPILE")))


def as_rows(array: Array, days: int) -> Floats:
    """An array that runs over time, as (row, time)."""
    return np.moveaxis(array, array.shape.index(days), -1).reshape(-1, days)


def from_rows(rows: Floats, shape: tuple[int, ...]) -> Floats:
    """The inverse of :func:`as_rows`."""
    axis = shape.index(rows.shape[1])
    moved = rows.reshape(*shape[:axis], *shape[axis + 1 :], -1)
    return np.array(np.moveaxis(moved, -1, axis), order="C")


def gaussian_path(variable: Variable, days: int) -> GaussianPath | None:
    """For ``pm.AR``, ``pm.GaussianRandomWalk``, or a ``pm.Normal`` for each day."""
    node, shape = variable.owner, shape_of(variable)
    if days not in shape:
        return None
    each = shape[:-1]
    if isinstance(node.op, AutoRegressiveRV) and shape[-1] == days:
        rho, sigma, start = node.inputs[:3]
        first = int(node.op.constant_term)
        lags = [rho[..., first + lag] for lag in range(node.op.ar_order)]
        constant = rho[..., 0] if first else 0.0
    elif isinstance(node.op, RandomWalkRV) and _is_normal(node.inputs[1]) and shape[-1] == days:
        start, step = node.inputs[:2]
        constant, sigma = (x[0] for x in step.owner.op.dist_params(step.owner))
        lags = [1.0]
    elif _is_normal(variable):
        (constant, sigma), lags, start, each = node.op.dist_params(node), [], None, shape
    else:
        return None
    constant, sigma, *lags = (pt.broadcast_to(x, each) for x in (constant, sigma, *lags))
    return GaussianPath(variable, shape, days, constant, sigma, lags, start)


def lead_path(model: pm.Model) -> GaussianPath | None:
    """The first autoregression with a row for each process. Leverage acts on its shocks."""
    shape = len(model.coords["process"]), len(model.coords["time"])
    paths = (gaussian_path(variable, shape[1]) for variable in model.free_RVs)
    return next((p for p in paths if p and p.shape == shape and p.coefficients), None)


def _is_normal(variable: Variable) -> bool:
    return getattr(variable.owner.op, "name", None) == "normal"
