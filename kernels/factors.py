"""The factor model y_t = B f_t + u_t with known variances, day by day.

``returns`` and ``weights`` (the precisions of u, zero where missing) are (asset, time);
``factor_weights`` (the precisions of f) is (factor, time); ``B`` is (asset, factor). Loops over
time are innermost, so they vectorise. Nothing here forms an asset-by-asset matrix: by Woodbury's
identity each function costs O(time * asset * factor^2).
"""

import numpy as np

from covzoo.kernels.compiled import Floats, kernel
from covzoo.kernels.vector_math import log


@kernel
def _at(a: int, b: int) -> int:
    """The row of entry (a, b) in a packed triangle."""
    return a * (a + 1) // 2 + b if a >= b else b * (b + 1) // 2 + a


@kernel
def _add_product(target: Floats, sign: float, left: Floats, right: Floats) -> None:
    for t in range(target.size):
        target[t] += sign * left[t] * right[t]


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
                products[_at(a, b), i] = B[i, a] * B[i, b]
    root, solved = np.dot(products, weights), np.dot(B.T, weighted)
    for a in range(k):
        for b in range(a + 1):
            entry = root[_at(a, b)]
            for c in range(b):
                _add_product(entry, -1.0, root[_at(a, c)], root[_at(b, c)])
            if b < a:
                _multiply(entry, root[_at(b, b)])
                _add_product(solved[a], -1.0, entry, solved[b])
        pivot, prior = root[_at(a, a)], factor_weights[a]
        for t in range(pivot.size):
            pivot[t] = 1 / np.sqrt(pivot[t] + prior[t])
        _multiply(solved[a], root[_at(a, a)])
    return root, solved


@kernel
def _back_substitute(root: Floats, vector: Floats) -> None:
    """Replace ``vector`` by L'^-1 vector."""
    for a in range(len(vector) - 1, -1, -1):
        for b in range(a + 1, len(vector)):
            _add_product(vector[a], -1.0, root[_at(b, a)], vector[b])
        _multiply(vector[a], root[_at(a, a)])


@kernel
def _invert(root: Floats, k: int) -> Floats:
    """The packed inverse of L L'."""
    inverse = np.zeros(root.shape)
    for b in range(k - 1, -1, -1):
        pivot = root[_at(b, b)]
        for a in range(k - 1, b - 1, -1):
            entry = inverse[_at(a, b)]
            if a == b:
                for t in range(pivot.size):
                    entry[t] = pivot[t]
            for c in range(b + 1, k):
                _add_product(entry, -1.0, root[_at(c, b)], inverse[_at(a, c)])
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
        pivot, solved = root[_at(a, a)], mean[a]
        for t in range(pivot.size):
            total += log(pivot[t]) + 0.5 * solved[t] * solved[t]
    _back_substitute(root, mean)
    return total, mean, _invert(root, k)


@kernel
def marginal_likelihood(
    B: Floats, weighted: Floats, weights: Floats, factor_weights: Floats
) -> tuple[float, Floats]:
    """The log likelihood of :func:`factor_moments`, and its gradient in every entry of B."""
    assets, k = B.shape
    total, mean, second = factor_moments(B, weighted, weights, factor_weights)
    for a in range(k):
        for b in range(a + 1):
            _add_product(second[_at(a, b)], 1.0, mean[a], mean[b])
    gradient, sums = np.dot(weighted, mean.T), np.dot(weights, second.T)
    for i in range(assets):
        for a in range(k):
            for b in range(k):
                gradient[i, a] -= B[i, b] * sums[i, _at(a, b)]
    return total, gradient


@kernel
def variance_evidence(
    process: int,
    B: Floats,
    returns: Floats,
    scales: Floats,
    precisions: Floats,
) -> tuple[Floats, Floats]:
    """What the data say of one process's variances v, with the factors integrated out.

    Day t's log likelihood is ``-(square / (1 + tau v) + log(1 + tau v)) / 2``.

    Parameters
    ----------
    scales : (asset, time)
        lambda, or zero where missing.
    precisions : (process, time)
        ``exp(-h)`` of the assets, then of the factors. This process's own row is not read.

    Returns
    -------
    tau, square : (time,)
    """
    assets, k = B.shape
    days = returns.shape[1]
    weights, weighted = np.empty((assets, days)), np.empty((assets, days))
    for i in range(assets):
        others = 0.0 if i == process else 1.0
        for t in range(days):
            weights[i, t] = others * scales[i, t] * precisions[i, t]
            weighted[i, t] = weights[i, t] * returns[i, t]
    tau, square = np.empty(days), np.empty(days)
    if process >= assets:
        # Put last in the order and given no prior, the factor has tau as its squared pivot.
        own = process - assets
        columns, priors = np.empty((assets, k)), np.empty((k, days))
        for a in range(k):
            source = (own + 1 + a) % k
            for i in range(assets):
                columns[i, a] = B[i, source]
            for t in range(days):
                priors[a, t] = precisions[assets + source, t]
        # A sliver of the data's own precision keeps the pivot positive under rounding.
        priors[k - 1] = 1e-300
        for i in range(assets):
            for t in range(days):
                priors[k - 1, t] += 1e-13 * weights[i, t] * columns[i, k - 1] ** 2
        root, solved = _factorise(columns, weighted, weights, priors)
        for t in range(days):
            tau[t] = 1 / root[-1, t] ** 2
            square[t] = solved[-1, t] ** 2
        return tau, square
    noise, error = np.zeros(days), returns[process].copy()
    root, solved = _factorise(B, weighted, weights, precisions[assets:])
    row = np.empty((k, days))
    for a in range(k):
        row[a] = B[process, a]
        for b in range(a):
            _add_product(row[a], -1.0, root[_at(a, b)], row[b])
        _multiply(row[a], root[_at(a, a)])
        _add_product(noise, 1.0, row[a], row[a])
        _add_product(error, -1.0, row[a], solved[a])
    for t in range(days):
        tau[t] = 1 / (noise[t] * scales[process, t] + 1e-100) if scales[process, t] > 0 else 0.0
        square[t] = scales[process, t] * tau[t] * error[t] ** 2
    return tau, square
