"""The posterior mode or maximum likelihood estimate of a graph, with standard errors."""

from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.gradient import NullTypeGradError
from scipy import sparse

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Array, Floats
from covzoo.models.inference.convergence import ON_BOUNDARY
from covzoo.models.inference.optimise import Optimum, covariance_root, flat_coordinates, maximise
from covzoo.models.inference.sampling import draws_dataset
from covzoo.samplers.flat_density import FlatDensity
from covzoo.samplers.graph import Graph, Point

# A standard error this large on a log or logit scale puts the estimate within a thirtieth of a
# standard error of its bound.
_AT_BOUND = 30.0


def point_estimate(
    graph: Graph,
    method: str,
    start: Point,
    names: Sequence[str],
    blocks: Mapping[str, Array] | None = None,
) -> xr.DataTree:
    """``posterior`` and ``standard_error`` of ``names``, for ``method`` "map" or "ml".

    The mode is that of the natural values, with no Jacobian. Maximum likelihood keeps the priors'
    bounds and any potentials. The errors come from the curvature, by the delta method; they are
    NaN for what rests on a boundary or is not identified. ``blocks`` labels each element of each
    free variable, for :func:`~covzoo.models.inference.optimise.curvature`.
    """
    model = graph.model
    if discrete := [rv.name for rv in model.free_RVs if not rv.dtype.startswith("float")]:
        raise CovzooError(
            f'method="{method}" cannot move the discrete {", ".join(discrete)}. '
            'Fix it, or use method="mcmc".'
        )
    terms = None if method == "map" else model.observed_RVs + model.potentials
    try:
        density = FlatDensity(graph, model.logp(terms, jacobian=False))
    except (NotImplementedError, NullTypeGradError) as error:
        raise CovzooError(
            f'method="{method}" needs a gradient, which this model lacks. Use method="mcmc".'
        ) from error
    labels = None if blocks is None else np.concatenate([blocks[n] for n in density.names])
    first = density.vector(start)
    optimum = maximise(density, first, blocks=labels)

    transformed = np.array([graph.key(name) != name for name in density.owners])
    # A log or logit scale is flat near its bound, and can hold a search that ought to turn back.
    stranded = transformed & (np.abs(optimum.curvature.diagonal()) < _AT_BOUND**-2)
    stranded &= density(optimum.vector)[1] * (first - optimum.vector) > 0
    if stranded.any() and np.isfinite(
        density(back := np.where(stranded, first, optimum.vector))[0]
    ):
        optimum = max(optimum, maximise(density, back, blocks=labels), key=lambda end: end.value)
    moved = not np.array_equal(optimum.vector, first)
    regular, problem = assess(optimum, transformed, density.owners, moved)

    values = graph.read(density.point(optimum.vector))
    errors = _standard_errors(density, optimum, names, regular)
    idata = xr.DataTree.from_dict(
        {
            "posterior": one_draw(model, {name: values[name] for name in names}),
            "standard_error": one_draw(model, errors).isel(chain=0, draw=0, drop=True),
        }
    )
    if problem:
        idata.attrs["optimiser_problem"] = problem
    return idata


def assess(
    optimum: Optimum, transformed: Array, owners: Array, moved: bool
) -> tuple[Array, str | None]:
    """Which coordinates are neither on a bound nor flat, and any problem in words."""
    flat = flat_coordinates(optimum.curvature)
    spread = np.sqrt((covariance_root(optimum.curvature) ** 2).sum(axis=1))
    # A ridge between two parameters widens both, but leaves each curved with the other held.
    alone = np.abs(optimum.curvature.diagonal()) < _AT_BOUND**-2
    bound = transformed & (alone | (~flat & (spread > _AT_BOUND)))
    flat = np.zeros_like(bound)
    flat[~bound] = flat_coordinates(optimum.curvature[~bound][:, ~bound])
    return ~(bound | flat), _problem(optimum, moved, owners[bound], owners[flat])


def one_draw(model: pm.Model, values: Mapping[str, Array]) -> xr.Dataset:
    """Values as one chain of one draw, under the model's dimensions."""
    draws = {name: np.array(value)[None, None] for name, value in values.items()}
    return draws_dataset(model, draws).assign_coords(chain=[0], draw=[0])


def _standard_errors(
    density: FlatDensity, optimum: Optimum, names: Sequence[str], regular: Array
) -> dict[str, Floats]:
    def read(vector: Floats) -> list[Floats]:
        values = density.graph.read(density.point(vector))
        return [np.asarray(values[name], dtype=float) for name in names]

    centre = read(optimum.vector)
    variances = [np.zeros(value.shape) for value in centre]
    step = np.zeros(len(regular))
    for direction in covariance_root(optimum.curvature[regular][:, regular]).T:
        step[regular] = 1e-3 * (direction.toarray() if sparse.issparse(direction) else direction)
        sides = zip(read(optimum.vector + step), read(optimum.vector - step), strict=True)
        for variance, (above, below) in zip(variances, sides, strict=True):
            variance += np.square((above - below) / 2e-3)
    for i in np.flatnonzero(~regular):
        # Back towards the middle, as a value that has reached its bound no longer moves outwards.
        inside = optimum.vector.copy()
        inside[i] = 0.0 if inside[i] else 1.0
        for variance, value, moved in zip(variances, centre, read(inside), strict=True):
            variance += np.where(moved == value, 0.0, np.nan)
    return {name: np.sqrt(variance) for name, variance in zip(names, variances, strict=True)}


def _problem(optimum: Optimum, moved: bool, bound: Array, flat: Array) -> str | None:
    def listed(owners: Array) -> str:
        return ", ".join(dict.fromkeys(owners))

    if not moved and (not optimum.converged or len(bound) or len(flat)):
        return 'It stayed at its starting values. Give other initvals=, or use method="mcmc".'
    if not optimum.converged:
        where = f" on its way to a boundary of {listed(bound)}" if len(bound) else ""
        return (
            f'It did not converge{where}. Give other initvals=, a smaller model or method="mcmc".'
        )
    if len(bound):
        idle = f" There the data do not determine {listed(flat)}." if len(flat) else ""
        return (
            f"{ON_BOUNDARY} of {listed(bound)}, where a standard error has no meaning.{idle} The "
            'fit can be used; for errors, fix that parameter or use method="mcmc".'
        )
    if len(flat):
        return (
            f"It stopped where the surface is flat or a saddle in {listed(flat)}, so the estimate "
            'is not unique. Fix a parameter, give other initvals=, or use method="mcmc".'
        )
    return None
