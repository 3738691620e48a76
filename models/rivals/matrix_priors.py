"""Priors of matrices: positive definite ones from triangular roots, and full BEKK's weights."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Variable

from covzoo.kernels.compiled import Floats
from covzoo.models.parts.signed_beta import signed_beta


class FromMean(Transform):
    """A normal variable less its mean, so that it moves along with whatever that mean rests on."""

    name = "offset"

    def forward(self, value: Variable, *inputs: Variable) -> Variable:
        return value - inputs[-2]

    def backward(self, value: Variable, *inputs: Variable) -> Variable:
        return value + inputs[-2]

    def log_jac_det(self, value: Variable, *inputs: Variable) -> Variable:
        return pt.zeros_like(value)


def normal_weights(name: str, mean: Any, moment: Floats, own: float, cross: float) -> Variable:
    """A matrix that acts on returns, normal around ``mean``.

    Its standard deviations are ``own`` on the diagonal, and ``cross`` between assets of one scale.
    """
    scale = np.sqrt(np.diag(moment))
    sd = np.where(np.eye(len(scale)), own, cross * scale[:, None] / scale)
    return pm.Normal(name, mean, sd, dims=("asset", "asset2"), default_transform=FromMean())


def root_product(name: str, moment: Floats, pivot: float = 0.5, below: float = 0.3) -> Variable:
    """``L T T' L'``, with L the Cholesky factor of ``moment`` and T a free triangle.

    T's diagonal has the mean ``pivot``, and its other entries the standard deviation ``below``.
    """
    assets = pm.modelcontext(None).coords["asset"]
    root = np.linalg.cholesky(moment) @ _triangle(name, assets, pivot, below)
    return pm.Deterministic(name, root @ root.T, dims=("asset", "asset2"))


def near_rank_one(name: str, diagonal: Variable) -> Variable:
    """A matrix with this diagonal, and the correlations of the rows of ``[1, T]``.

    T is a free triangle for the assets after the first. At T = 0 the matrix has rank one.
    """
    assets = pm.modelcontext(None).coords["asset"]
    rows = pt.ones((len(assets), 1))
    if len(assets) > 1:
        rest = pt.concatenate([pt.zeros((1, len(assets) - 1)), _triangle(name, assets[1:], 0.2)])
        rows = pt.concatenate([rows, rest], axis=1)
    root = rows * pt.sqrt(diagonal / (rows**2).sum(axis=1))[:, None]
    return pm.Deterministic(name, root @ root.T, dims=("asset", "asset2"))


def uniform_correlation(name: str) -> Variable:
    """A matrix that is uniform over all correlation matrices.

    Its free variable is each pair's partial correlation, given the assets before both.
    """
    assets = pm.modelcontext(None).coords["asset"]
    size = len(assets)
    rows, columns = np.tril_indices(size, -1)
    partial = pt.zeros((size, size))
    if size > 1:
        shape: Any = (size - columns) / 2
        free = signed_beta(f"{name}_partial", shape, shape, dims=_pairs("pair", assets))
        partial = partial[rows, columns].set(free)
    left = pt.log1p(-(partial**2)) @ np.tri(size, k=-1).T
    root = (partial + np.eye(size)) * pt.exp(left / 2)
    # A diagonal of ones up to rounding would be judged as a parameter that mixes.
    return pm.Deterministic(
        name, pt.where(np.eye(size), 1.0, root @ root.T), dims=("asset", "asset2")
    )


def correlation_start(name: str, correlation: Floats) -> dict[str, Floats]:
    """The values at which :func:`uniform_correlation` is this matrix."""
    root, below = np.linalg.cholesky(correlation), np.tri(len(correlation), k=-1, dtype=bool)
    return {f"{name}_partial": root[below] / np.sqrt(1 - (root**2 @ below.T)[below])}


def triangle_start(name: str, size: int, diagonal: float) -> dict[str, Floats]:
    """Values that make the free triangle of ``name`` this multiple of the identity."""
    below = np.zeros(size * (size - 1) // 2)
    return {f"{name}_pivot": np.full(size, diagonal), f"{name}_root": below}


def _triangle(name: str, assets: Any, mean: float, sd: float = 0.3) -> Variable:
    model, size = pm.modelcontext(None), len(assets)
    whole = size == len(model.coords["asset"])
    own, pair = ("asset", "pair") if whole else ("later_asset", "later_pair")
    rows, columns = np.tril_indices(size, -1)
    model.add_coord(own, assets)
    # The prior vanishes at a pivot of zero, where the entries below it would form a funnel.
    triangle = pt.zeros((size, size))[np.diag_indices(size)].set(
        pm.Gamma(f"{name}_pivot", 3, 3 / mean, dims=own)
    )
    if size == 1:
        return triangle
    below = pm.Normal(f"{name}_root", 0, sd, dims=_pairs(pair, assets))
    return triangle[rows, columns].set(below)


def _pairs(dim: str, assets: Any) -> tuple[str]:
    pairs = [f"{later}, {earlier}" for i, later in enumerate(assets) for earlier in assets[:i]]
    pm.modelcontext(None).add_coord(dim, pairs)
    return (dim,)
