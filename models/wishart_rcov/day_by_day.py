"""From one day's law to that of the series, in a form that results can find by its place."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.multivariate import WishartRV
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Variable, equal_computations
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorLike, TensorVariable

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.wishart_rcov.history import first_modelled, is_present
from covzoo.kernels.wishart_rcov.paths import Parameters
from covzoo.models.wishart_rcov.averages import matrix_power, moving_averages
from covzoo.models.wishart_rcov.law import PapersMeans, WishartProcess, WishartProcessRV


class DayByDayRV(SymbolicRandomVariable):
    """A law with a first axis of days, around ``centre``. Only the ``scored`` days count."""

    name = "day_by_day"
    _print_name = ("DayByDay", "\\operatorname{DayByDay}")


class Daily(NamedTuple):
    """An unnamed distribution of each day, and the mean matrix or location that it was given."""

    law: TensorVariable
    centre: TensorVariable


def day_by_day(law: TensorVariable, centre: TensorVariable, scored: Array) -> TensorVariable:
    """The series' distribution. Its draws are each given the observed days before."""
    if getattr(law, "owner", None) is None or law.ndim != centre.ndim or law.name:
        hook, example = (
            ("observation", "MvNormal") if centre.ndim == 2 else ("matrix_law", "Wishart")
        )
        raise CovzooError(
            f"{hook} must return an unnamed distribution with a first axis of days, such as "
            f"pm.{example}.dist(...)."
        )
    inputs = [law, centre, pt.constant(scored)]
    own, middle, counted = (each.type() for each in inputs)
    drawn = pt.where(pt.shape_padright(counted, law.ndim - 1), own, middle)
    return DayByDayRV([own, middle, counted], [drawn], ndim_supp=law.ndim - 1)(*inputs)


def observe(law: TensorVariable, data: xr.DataArray) -> TensorVariable:
    """Add observed data to the model in context, under their own name and dims."""
    # As a tensor, because PyMC would make each NaN of an array a free variable.
    values = pt.constant(data.to_numpy().copy())
    return pm.modelcontext(None).register_rv(law, data.name, observed=values, dims=data.dims)


def log_density_by_day(law: TensorVariable, value: TensorVariable) -> TensorVariable:
    density = pm.logp(law, value, warn_rvs=False)
    return density.sum(axis=tuple(range(1, density.ndim))) if density.ndim > 1 else density


def without_gaps(value: TensorVariable) -> TensorVariable:
    """Identity matrices or zero returns in place of NaN, which would spoil a gradient."""
    return pt.where(pt.isnan(value), pt.eye(value.shape[-1]) if value.ndim == 3 else 0.0, value)


@_logprob.register(DayByDayRV)
def _log_density(
    op: DayByDayRV, values: Sequence[Variable], *inputs: Variable, **kwargs: Any
) -> Variable:
    law, _, scored = inputs
    return pt.where(scored, log_density_by_day(law, without_gaps(values[0])), 0.0)


@_support_point.register(DayByDayRV)
def _centre(op: DayByDayRV, rv: Variable, *inputs: Variable) -> Variable:
    return inputs[1]


def series_of_matrices(
    law: TensorVariable,
    mean: TensorVariable,
    matrices: Floats,
    given: int,
    *parameters: TensorVariable,
) -> TensorVariable:
    """The law of the matrices after the first ``given``, from each day's.

    If that is the paper's at ``parameters`` (d, window, nu, A), the compiled process stands for it.
    """
    first, present = first_modelled(matrices, given), is_present(matrices)
    series = day_by_day(law, mean, present & (np.arange(len(matrices)) >= first))
    nu, node = parameters[2], law.owner
    papers = [nu, pt.linalg.cholesky(_papers_mean(matrices, *parameters) / nu)]
    if isinstance(node.op, WishartRV) and equal_computations(node.op.dist_params(node), papers):
        d, window, _, A = parameters
        return WishartProcess.dist(matrices[:first], d, window, nu, A, len(matrices) - first)
    return series


def on_every_day(mean: TensorLike, matrices: Floats) -> TensorVariable:
    """What ``mean_matrix`` returned, as (time, asset, asset2)."""
    tensor = pt.as_tensor(mean)
    lengths = zip(tensor.type.shape[::-1], matrices.shape[::-1], strict=False)
    if tensor.ndim not in (2, 3) or any(own not in (None, 1, wanted) for own, wanted in lengths):
        raise CovzooError(
            f"mean_matrix must return a matrix for each day, of shape {matrices.shape}; not "
            f"{tensor.type.shape}. Like the averages, it covers the conditioning days too."
        )
    if tensor.ndim == 3 and tensor.type.shape[0] != 1:
        return tensor
    return tensor + np.zeros((len(matrices), 1, 1))


def matrices_law(model: pm.Model) -> Daily | None:
    """One day's law of the matrices, unless ``process`` returned a distribution of its own."""
    node = model["rcov"].owner
    if isinstance(node.op, WishartProcessRV):
        matrices = model.rvs_to_values[model["rcov"]].eval(mode="FAST_COMPILE")
        d, window, nu, A = node.op.dist_params(node)[1:5]
        mean = _papers_mean(matrices, d, window, nu, A)
        return Daily(pm.Wishart.dist(nu, mean / nu), mean)
    return Daily(*node.inputs[:2]) if isinstance(node.op, DayByDayRV) else None


def returns_law(model: pm.Model) -> Daily | None:
    """One day's law of the returns given its matrix. Without returns it is None."""
    node = model["y"].owner if "y" in model and model["y"] in model.observed_RVs else None
    return Daily(*node.inputs[:2]) if node and isinstance(node.op, DayByDayRV) else None


def is_normal(returns: Daily, rcov: TensorVariable) -> bool:
    """Whether the returns are normal, with the day's matrix as their covariance."""
    nodes = returns.law.owner, pm.MvNormal.dist(returns.centre, without_gaps(rcov)).owner
    alike = type(nodes[0].op) is type(nodes[1].op)
    return alike and equal_computations(*(list(node.op.dist_params(node)) for node in nodes))


def logp_with_compiled_mean(model: pm.Model, given: int) -> Variable | None:
    """``model.logp()``, with kernels for the paper's mean matrix, if an edit builds on that."""
    rcov, named = model["rcov"], [model.named_vars.get(name) for name in Parameters._fields]
    if not isinstance(rcov.owner.op, DayByDayRV):
        return None
    if [getattr(variable, "ndim", None) for variable in named] != [1, 1, 0, 2]:
        return None
    (d, window, _, A), (law, *rest), value = named, rcov.owner.inputs, model.rvs_to_values[rcov]
    papers = _papers_mean(value.eval(mode="FAST_COMPILE"), *named)
    alike = [v for v in ancestors([law]) if v.owner and v.owner.op == papers.owner.op]
    if not (found := [v for v in alike if equal_computations([v], [papers])]):
        return None
    compiled = PapersMeans()(value, pt.constant(given), d, window, A)
    [law] = model.replace_rvs_by_values([graph_replace(law, dict.fromkeys(found, compiled))])
    others = [term for term in model.basic_RVs + model.potentials if term is not rcov]
    return model.logp(others) + _log_density(rcov.owner.op, [value], law, *rest).sum()


def _count(window: TensorVariable) -> int:
    return window.type.shape[0] or int(window.shape[0].eval(mode="FAST_COMPILE"))


def _papers_mean(matrices: Floats, *parameters: TensorVariable) -> TensorVariable:
    """The one that the compiled process has."""
    d, window, _, A = parameters
    averages = moving_averages(matrices, window, _count(window))
    B = matrix_power(averages[0], d[0] / 2)
    for j in range(1, len(averages)):
        B = matrix_power(averages[j], d[j] / 2) @ B
    return B @ A @ B.mT
