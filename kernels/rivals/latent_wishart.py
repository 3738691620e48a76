"""A latent Wishart process of precisions X, as a function of its Bartlett factors.

``X[t] = F F'`` with ``F = M G[t]``, where G is the triangular root of a Wishart(nu, I / nu) draw.
With ``P = X[t - 1]^(d / 2)`` and ``root = A^(1 / 2)``, M is ``root P`` in Philipov and Glickman's
form (``outside``), and ``P root`` in Asai and McAleer's. A day costs O(assets^3).

``axes`` is ``tuple(range(assets))``. Its length is known to the compiler, which unrolls the loops.
"""

import numpy as np

from covzoo.kernels.compiled import Floats, kernel

Axes = tuple[int, ...]


@kernel
def _product(left: Floats, right: Floats, out: Floats, axes: Axes) -> None:
    for i in range(len(axes)):
        for j in range(len(axes)):
            total = 0.0
            for k in range(len(axes)):
                total += left[i, k] * right[k, j]
            out[i, j] = total


@kernel
def _transpose(matrix: Floats, out: Floats, axes: Axes) -> None:
    for i in range(len(axes)):
        for j in range(len(axes)):
            out[i, j] = matrix[j, i]


@kernel
def _orthogonalise(W: Floats, V: Floats, values: Floats, axes: Axes) -> None:
    """Rotate the rows of W = V F until they are orthogonal, and V's with them (Jacobi's method).

    V's rows are then the eigenvectors of F F'. Small eigenvalues keep their relative accuracy.
    """
    size = len(axes)
    for _ in range(30):
        worst = 0.0
        for i in range(size):
            for j in range(i):
                a, b, c = 0.0, 0.0, 0.0
                for k in range(size):
                    a += W[i, k] * W[i, k]
                    b += W[j, k] * W[j, k]
                    c += W[i, k] * W[j, k]
                if not c * c > 1e-26 * a * b:
                    continue
                worst = max(worst, c * c / (a * b))
                gap = b - a
                tan = 2 * c / (gap + np.copysign(np.sqrt(gap * gap + 4 * c * c), gap))
                cos = 1 / np.sqrt(1 + tan * tan)
                for k in range(size):
                    W[i, k], W[j, k] = (
                        cos * (W[i, k] - tan * W[j, k]),
                        cos * (W[j, k] + tan * W[i, k]),
                    )
                    V[i, k], V[j, k] = (
                        cos * (V[i, k] - tan * V[j, k]),
                        cos * (V[j, k] + tan * V[i, k]),
                    )
        # Convergence is quadratic, so a sweep of small rotations is the last that is needed.
        if worst < 1e-13:
            break
    for i in range(size):
        values[i] = 0.0
        for k in range(size):
            values[i] += W[i, k] * W[i, k]


@kernel
def precision_path(
    G: Floats, root: Floats, d: float, outside: bool, values: Floats, vectors: Floats, axes: Axes
) -> tuple[Floats, Floats, Floats]:
    """Fill the eigenvalues (time + 1, asset) and row eigenvectors of X after those given in row 0.

    It returns each day's P, M and F, for the adjoint.
    """
    days, size = len(G), len(axes)
    P, M, F = np.empty(G.shape), np.empty(G.shape), np.empty(G.shape)
    work = np.empty((size, size))
    for t in range(days):
        for i in range(size):
            power = values[t, i] ** (d / 2)
            for k in range(size):
                work[k, i] = power * vectors[t, i, k]
                vectors[t + 1, i, k] = vectors[t, i, k]
        _product(work, vectors[t], P[t], axes)
        _product(root if outside else P[t], P[t] if outside else root, M[t], axes)
        _product(M[t], G[t], F[t], axes)
        _product(vectors[t], F[t], work, axes)
        _orthogonalise(work, vectors[t + 1], values[t + 1], axes)
    return P, M, F


@kernel
def precision_adjoint(
    G: Floats,
    root: Floats,
    outside: bool,
    vectors: Floats,
    slopes: Floats,
    F: Floats,
    d_F: Floats,
    axes: Axes,
) -> tuple[Floats, Floats]:
    """Add to ``d_F`` what each F does through later days. It returns the gradients in M and P.

    ``slopes`` (time, asset, asset) are the divided differences of ``x^(d / 2)`` at the eigenvalues
    behind each P. Only the diagonal of the gradient in P is kept, in that eigenbasis.
    """
    days, size = len(G), len(axes)
    d_M, d_P = np.empty(G.shape), np.empty((days, size))
    one, two, turned = np.empty((size, size)), np.empty((size, size)), np.empty((size, size))
    for t in range(days - 1, -1, -1):
        _transpose(G[t], turned, axes)
        _product(d_F[t], turned, d_M[t], axes)
        _product(root if outside else d_M[t], d_M[t] if outside else root, one, axes)
        _product(vectors[t], one, two, axes)
        _transpose(vectors[t], turned, axes)
        _product(two, turned, one, axes)
        for i in range(size):
            d_P[t, i] = one[i, i]
            for j in range(size):
                two[i, j] = (one[i, j] + one[j, i]) * slopes[t, i, j]
        if t > 0:
            _product(turned, two, one, axes)
            _product(one, vectors[t], two, axes)
            _product(two, F[t - 1], one, axes)
            for i in range(size):
                for j in range(size):
                    d_F[t - 1, i, j] += one[i, j]
    return d_M, d_P
