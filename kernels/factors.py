"""The factor model y_t = B f_t + u_t with known variances, day by day.

``returns`` and ``weights`` (the precisions of u, zero where missing) are (asset, time);
``factor_weights`` (the precisions of f) is (factor, time); ``B`` is (asset, factor). Loops over
time are innermost, so they vectorise. Nothing here forms an asset-by-asset matrix: by Woodbury's
identity each function costs O(time * asset * factor^2).
"""

import numpy as np

from covzoo.kernels.compiled import Floats, kernel
from covzoo.kernels.vector_math import add_product, log


@kernel
def pair_row(a: int, b: int) -> int:
    """The row of entry (a, b) in a packed triangle."""
    return a * (a + 1) // 2 + b if a >= b else b * (b + 1) // 2 + a


@kernel
def _multiply(target: Floats, by: Floats) -> None:
    for t in range(target.size):
        target[t] *= by[t]


@kernel
def _factorise(
    B: Floats, weighted: Floats, weights: Floats, factor_weights: Floats
) -> tuple[Floats, Floats]:
    """The Cholesky factor L of each day's posterior precision, and L^-1 B' W y.

    L is packed by rows, with its diagonal inverted. ``weighted`` is ``weights * returns``.
    """
    assets, k = B.shape
    products = np.empty((k * (k + 1) // 2, assets))
    for a in range(k):
        for b in range(a + 1):
            for i in range(assets):
                products[pair_row(a, b), i] = B[i, a] * B[i, b]
    root, solved = np.dot(products, weights), np.dot(B.T, weighted)
    for a in range(k):
        for b in range(a + 1):
            entry = root[pair_row(a, b)]
            for c in range(b):
                add_product(entry, -1.0, root[pair_row(a, c)], root[pair_row(b, c)])
            if b < a:
                _multiply(entry, root[pair_row(b, b)])
                add_product(solved[a], -1.0, entry, solved[b])
        pivot, prior = root[pair_row(a, a)], factor_weights[a]
        for t in range(pivot.size):
            # Where one weight is 1e16 times the others, rounding can take the pivot below zero.
            pivot[t] = 1 / np.sqrt((0.0 if pivot[t] < 0 else pivot[t]) + prior[t])
        _multiply(solved[a], root[pair_row(a, a)])
    return root, solved


@kernel
def _back_substitute(root: Floats, vector: Floats) -> None:
    """Replace ``vector`` by L'^-1 vector."""
    for a in range(len(vector) - 1, -1, -1):
        for b in range(a + 1, len(vector)):
            add_product(vector[a], -1.0, root[pair_row(b, a)], vector[b])
        _multiply(vector[a], root[pair_row(a, a)])


@kernel
def _invert(root: Floats, k: int) -> Floats:
    """The packed inverse of L L'."""
    inverse = np.zeros(root.shape)
    for b in range(k - 1, -1, -1):
        pivot = root[pair_row(b, b)]
        for a in range(k - 1, b - 1, -1):
            entry = inverse[pair_row(a, b)]
            if a == b:
                for t in range(pivot.size):
                    entry[t] = pivot[t]
            for c in range(b + 1, k):
                add_product(entry, -1.0, root[pair_row(c, b)], inverse[pair_row(a, c)])
            _multiply(entry, pivot)
    return inverse


@kernel
def draw_factors(
    B: Floats, weighted: Floats, weights: Floats, factor_weights: Floats, normals: Floats
) -> Floats:
    """The factors (factor, time) from their full conditional, given standard ``normals``."""
    root, solved = _factorise(B, weighted, weights, factor_weights)
    for a in range(len(solved)):
        for t in range(solved.shape[1]):
            solved[a, t] += normals[a, t]
    _back_substitute(root, solved)
    return solved


@kernel
def normals_of(
    B: Floats, weighted: Floats, weights: Floats, factor_weights: Floats, f: Floats
) -> Floats:
    """The ``normals`` from which :func:`draw_factors` would make these factors."""
    root, solved = _factorise(B, weighted, weights, factor_weights)
    for a in range(len(f)):
        row, own, pivot = solved[a], f[a], root[pair_row(a, a)]
        for t in range(row.size):
            row[t] = own[t] / pivot[t] - row[t]
        for b in range(a + 1, len(f)):
            add_product(row, 1.0, root[pair_row(b, a)], f[b])
    return solved


@kernel
def factor_moments(
    B: Floats, weighted: Floats, weights: Floats, factor_weights: Floats
) -> tuple[float, Floats, Floats]:
    """The log likelihood of B with the factors integrated out, and the factors' moments.

    Returns the log likelihood less terms without B, the means (factor, time), and the covariances
    packed by rows of their lower triangle (pair, time).
    """
    k = B.shape[1]
    root, mean = _factorise(B, weighted, weights, factor_weights)
    total = 0.0
    for a in range(k):
        pivot, solved = root[pair_row(a, a)], mean[a]
        for t in range(pivot.size):
            total += log(pivot[t]) + 0.5 * solved[t] * solved[t]
    _back_substitute(root, mean)
    return total, mean, _invert(root, k)


@kernel
def marginal_likelihood(
    B: Floats, weighted: Floats, weights: Floats, factor_weights: Floats
) -> tuple[float, Floats, Floats]:
    """The log likelihood of :func:`factor_moments`, and two gradients.

    They are in every entry of B, and in the log of a number that multiplies an asset's weights.
    """
    assets, k = B.shape
    total, mean, second = factor_moments(B, weighted, weights, factor_weights)
    for a in range(k):
        for b in range(a + 1):
            add_product(second[pair_row(a, b)], 1.0, mean[a], mean[b])
    gradient, sums = np.dot(weighted, mean.T), np.dot(weights, second.T)
    by_weight = np.zeros(assets)
    for i in range(assets):
        for a in range(k):
            pull = gradient[i, a]
            for b in range(k):
                gradient[i, a] -= B[i, b] * sums[i, pair_row(a, b)]
            by_weight[i] += 0.5 * B[i, a] * (pull + gradient[i, a])
    return total, gradient, by_weight
