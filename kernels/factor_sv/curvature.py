"""The curvature of the loadings' log likelihood, with the factors integrated out."""

import numpy as np
import scipy.linalg

from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.factors import factor_moments
from covzoo.kernels.packed import unpack

_CELLS = 2_000_000  # Days are taken in pieces, to bound the (day, asset, asset) arrays.


def information(
    B: Floats, weighted: Floats, weights: Floats, factor_weights: Floats, *, expected: bool
) -> Floats:
    """Minus the Hessian in ``B.ravel()``, or its expectation, which is never indefinite.

    Arguments are as in :mod:`.factors`. Costs O(time * asset^2 * factor^2), all of
    it in matrix products.
    """
    assets, k = B.shape
    _, means, packed = factor_moments(B, weighted, weights, factor_weights)
    total = np.zeros((assets, k, assets, k))
    piece = max(_CELLS // assets**2, 1)
    for first in range(0, weights.shape[1], piece):
        days = slice(first, first + piece)
        w, f, F = weights[:, days].T, means[:, days].T, unpack(packed[:, days].T, k)
        WB = w[:, :, None] * B
        gain = WB @ F
        precision = -gain @ WB.transpose(0, 2, 1)
        precision[:, np.arange(assets), np.arange(assets)] += w
        if expected:
            explained = np.eye(k) / factor_weights[:, days].T[:, None, :] - F
            total += _same_order(precision, explained) + _crossed(gain, gain)
        else:
            score = weighted[:, days].T - w * (f @ B.T)
            outer = score[:, :, None] * f[:, None, :]
            mixed = _crossed(outer, gain)
            total += _same_order(precision, F + f[:, :, None] * f[:, None, :])
            total -= _same_order(score[:, :, None] * score[:, None, :], F)
            total += mixed + mixed.transpose(2, 3, 0, 1) - _crossed(gain, gain)
    return total.reshape(assets * k, assets * k)


def level_information(
    B: Floats, weighted: Floats, weights: Floats, factor_weights: Floats
) -> tuple[Floats, Floats]:
    """The expected information on a shift of each asset's log variances.

    Returns that between two shifts (asset, asset), and with the loadings (asset, ``B.size``).
    """
    assets, k = B.shape
    F = unpack(factor_moments(B, weighted, weights, factor_weights)[2].T, k)
    own, crossed = np.zeros((assets, assets)), np.zeros((assets, assets, k))
    for first in range(0, len(F), piece := max(_CELLS // assets**2, 1)):
        w = weights[:, first : first + piece].T
        gain = w[:, :, None] * B @ F[first : first + piece]
        # Entry (i, j) is the returns' precision over asset j's weight.
        share = (np.eye(assets) - gain @ B.T) * (w > 0)[:, None]
        own += np.einsum("tij,tji->ij", share, share) / 2
        crossed += share.transpose(2, 1, 0) @ gain.transpose(1, 0, 2)
    return own, crossed.reshape(assets, -1)


def structured_information(
    B: Floats, weighted: Floats, weights: Floats, factor_weights: Floats, mask: Array
) -> tuple[Floats, Floats, Floats]:
    """What matters of the expected information with many assets, in O(time * asset * factor^3).

    The assets' rows of B are nearly independent, but for changes of the factors' basis, which add
    a multiple of one column to another wherever the ``mask`` lets it move.

    Returns
    -------
    blocks : (asset, factor, factor)
        The information on each row.
    directions : (asset, factor, factor^2)
    along : (factor^2, factor^2)
        The information along those directions.
    """
    (assets, k), days = B.shape, weights.shape[1]
    F = unpack(factor_moments(B, weighted, weights, factor_weights)[2].T, k)
    explained = np.eye(k) / factor_weights.T[:, None, :] - F
    alone = np.tensordot(weights, explained, 1)
    blocks = alone.copy()
    for first in range(0, assets, piece := max(_CELLS // (days * k), 1)):
        rows = slice(first, first + piece)
        gain = np.tensordot(B[rows], F, (1, 1)) * weights[rows, :, None]
        shared = (gain @ B[rows, :, None])[..., 0] * weights[rows]
        blocks[rows] += gain.transpose(0, 2, 1) @ gain - np.tensordot(shared, explained, 1)

    # Direction m changes the column ``columns[m]`` by ``changes[:, m]``.
    changes, columns = (B[:, :, None] * mask[:, None]).reshape(assets, -1), np.tile(range(k), k)
    directions = changes[:, None] * (np.arange(k)[:, None] == columns)
    along = np.tensordot(directions, alone @ directions, ((0, 1), (0, 1)))
    for first in range(0, days, piece := max(_CELLS // k**4, 1)):
        span = slice(first, first + piece)
        overlap = np.tensordot(weights[:, span], B[:, :, None] * changes[:, None], (0, 0))
        gain = F[span] @ overlap
        between = explained[span][:, columns][:, :, columns]
        along -= (overlap.transpose(0, 2, 1) @ gain * between).sum(axis=0)
        along += (gain[:, columns] * gain[:, columns].transpose(0, 2, 1)).sum(axis=0)
    return blocks, directions, along


def _same_order(by_asset: Floats, by_factor: Floats) -> Floats:
    """Entry (i, a, j, b) is the sum over days of ``by_asset[i, j] * by_factor[a, b]``."""
    return np.tensordot(by_asset, by_factor, (0, 0)).transpose(0, 2, 1, 3)


def _crossed(left: Floats, right: Floats) -> Floats:
    """Entry (i, a, j, b) is the sum over days of ``left[i, b] * right[j, a]``."""
    return np.tensordot(left, right, (0, 0)).transpose(0, 3, 2, 1)


def inverse_root(precision: Floats, *, mend: bool = True) -> Floats:
    """R with R R' the inverse of a precision.

    Under extreme variances, rounding can leave even the expected information indefinite. Its
    diagonal then stands in, or without ``mend`` it raises ``LinAlgError``.
    """
    sd = np.sqrt(np.abs(np.diag(precision)))
    with np.errstate(all="ignore"):
        scaled = precision / np.outer(sd, sd) + 1e-9 * np.eye(len(sd))
    try:
        if not np.isfinite(scaled).all():
            raise np.linalg.LinAlgError("The precision is not finite.")
        lower = np.linalg.cholesky(scaled)
    except np.linalg.LinAlgError:
        if not mend:
            raise
        return np.diag(1 / np.where(np.isfinite(sd) & (sd > 0), sd, 1.0))
    return scipy.linalg.solve_triangular(lower, np.diag(1 / sd), lower=True).T
