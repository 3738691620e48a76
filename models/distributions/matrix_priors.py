"""Positive definite parameters of the BEKK and VECH models, built from triangular roots."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from covzoo.kernels.compiled import Floats


def root_product(name: str, moment: Floats) -> Variable:
    """``L T T' L'``, with L the Cholesky factor of ``moment`` and T a free triangle."""
    root = np.linalg.cholesky(moment) @ _triangle(name, pm.modelcontext(None).coords["asset"], 1.0)
    return pm.Deterministic(name, root @ root.T, dims=("asset", "asset2"))


def near_rank_one(name: str, diagonal: Variable) -> Variable:
    """A matrix with this diagonal, and the correlations of the rows of ``[1, T]``.

    T is a free triangle for the assets after the first. At T = 0 the matrix has rank one.
    """
    assets = pm.modelcontext(None).coords["asset"]
    rows = pt.ones((len(assets), 1))
    if len(assets) > 1:
        rest = pt.concatenate([pt.zeros((1, len(assets) - 1)), _triangle(name, assets[1:], 0.3)])
        rows = pt.concatenate([rows, rest], axis=1)
    root = rows * pt.sqrt(diagonal / (rows**2).sum(axis=1))[:, None]
    return pm.Deterministic(name, root @ root.T, dims=("asset", "asset2"))


def triangle_start(name: str, size: int, diagonal: float) -> dict[str, Floats]:
    """Values that make the free triangle of ``name`` this multiple of the identity."""
    below = np.zeros(size * (size - 1) // 2)
    return {f"{name}_pivot": np.full(size, diagonal), f"{name}_root": below}


def _triangle(name: str, assets: Any, spread: float) -> Variable:
    model, size = pm.modelcontext(None), len(assets)
    whole = size == len(model.coords["asset"])
    own, pair = ("asset", "pair") if whole else ("later_asset", "later_pair")
    rows, columns = np.tril_indices(size, -1)
    model.add_coord(own, assets)
    triangle = pt.zeros((size, size))[np.diag_indices(size)].set(
        pm.HalfNormal(f"{name}_pivot", spread, dims=own)
    )
    if size == 1:
        return triangle
    model.add_coord(pair, [f"{assets[i]}, {assets[j]}" for i, j in zip(rows, columns, strict=True)])
    return triangle[rows, columns].set(pm.Normal(f"{name}_root", 0, 0.3, dims=pair))
