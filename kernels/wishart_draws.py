"""Draws from the Wishart and inverse Wishart laws, by Bartlett's decomposition. O(k^3) each."""

import numpy as np

from covzoo.kernels.compiled import Floats


def bartlett(rng: np.random.Generator, df: Floats, size: int) -> Floats:
    """Cholesky factors of standard Wishart draws, one for each ``df``: (*df.shape, k, k)."""
    factors = np.zeros((*df.shape, size, size))
    rows, columns = np.nonzero(np.tri(size, k=-1))
    factors[..., rows, columns] = rng.standard_normal((*df.shape, len(rows)))
    diagonal = np.arange(size)
    factors[..., diagonal, diagonal] = np.sqrt(rng.chisquare(df[..., None] - diagonal))
    return factors


def inverse_wishart_from_roots(rng: np.random.Generator, df: Floats, roots: Floats) -> Floats:
    """For each ``df`` and root L (..., k, k), a matrix whose inverse is Wishart(df, (L L')^-1)."""
    half = np.linalg.solve(bartlett(rng, df, roots.shape[-1]), roots.mT)
    return half.mT @ half


def draw_inverse_wishart(rng: np.random.Generator, df: float, scale: Floats) -> Floats:
    """A matrix whose inverse is Wishart(df, scale^-1)."""
    return inverse_wishart_from_roots(rng, np.asarray(df, dtype=float), np.linalg.cholesky(scale))
