"""Powers of many small positive definite matrices.

The matrices lie side by side in *lanes*, (block, row, column, lane), so that every inner loop runs
across matrices and vectorises. LAPACK takes them one at a time, which is several times slower at
the sizes of a portfolio.
"""

import numpy as np

from covzoo.kernels.compiled import Floats, kernel

LANES = 96
_MOST_SWEEPS = 30


def to_lanes(stack: Floats, padding: Floats | float = 0.0) -> Floats:
    """From (n, k, k) to (block, k, k, lane). Spare lanes hold ``padding``."""
    count = len(stack)
    width = min(count, LANES)
    padded = np.empty((-(-count // width) * width, *stack.shape[1:]))
    padded[:count], padded[count:] = stack, padding
    return np.ascontiguousarray(np.moveaxis(padded.reshape(-1, width, *stack.shape[1:]), 1, -1))


def from_lanes(lanes: Floats, count: int) -> Floats:
    """From (block, ..., lane) to (count, ...)."""
    return np.moveaxis(lanes, -1, 1).reshape(-1, *lanes.shape[1:-1])[:count]


@kernel
def _rotate(first: Floats, second: Floats, cos: Floats, sin: Floats) -> None:
    for row in range(first.shape[0]):
        for lane in range(len(cos)):
            a, b = first[row, lane], second[row, lane]
            first[row, lane] = cos[lane] * a - sin[lane] * b
            second[row, lane] = sin[lane] * a + cos[lane] * b


@kernel
def diagonalise(matrix: Floats, vectors: Floats) -> None:
    """Jacobi's method on one block (k, k, lane), in place; O(k^3) a matrix.

    The eigenvalues end on the diagonal of ``matrix``, and the eigenvectors in the rows of
    ``vectors``. Small eigenvalues keep their relative accuracy.
    """
    size, _, width = matrix.shape
    cos, sin, low, high = np.empty(width), np.empty(width), np.empty(width), np.empty(width)
    left = np.empty(width)
    for p in range(size):
        for q in range(size):
            for lane in range(width):
                vectors[p, q, lane] = p == q
    for _ in range(_MOST_SWEEPS):
        settled = True
        for p in range(size):
            for q in range(p):
                unsettled = 0
                for lane in range(width):
                    a, b, off = matrix[p, p, lane], matrix[q, q, lane], matrix[p, q, lane]
                    unsettled += off * off > 1e-30 * abs(a * b)
                if unsettled == 0:
                    continue
                settled = False
                for lane in range(width):
                    a, b, off = matrix[p, p, lane], matrix[q, q, lane], matrix[p, q, lane]
                    # A settled lane stands still, so that no day's rounding rests on later days.
                    left[lane] = 0.0 if off * off > 1e-30 * abs(a * b) else off
                    half, off = 0.5 * (b - a), off - left[lane]
                    reach = abs(half) + np.sqrt(half * half + off * off) + 1e-300
                    tan = (off if half >= 0 else -off) / reach
                    cos[lane] = 1 / np.sqrt(1 + tan * tan)
                    sin[lane] = tan * cos[lane]
                    low[lane], high[lane] = a - tan * off, b + tan * off
                _rotate(matrix[p], matrix[q], cos, sin)
                _rotate(vectors[p], vectors[q], cos, sin)
                for lane in range(width):
                    matrix[p, p, lane], matrix[q, q, lane] = low[lane], high[lane]
                    matrix[p, q, lane] = matrix[q, p, lane] = left[lane]
                for row in range(size):
                    if row != p and row != q:
                        for lane in range(width):
                            matrix[row, p, lane] = matrix[p, row, lane]
                        for lane in range(width):
                            matrix[row, q, lane] = matrix[q, row, lane]
        if settled:
            break


@kernel
def multiply(left: Floats, right: Floats, out: Floats, transposed: np.bool_) -> None:
    """``out = left @ right`` on one block (k, k, lane), or with ``left`` transposed.

    The flag is NumPy's, as numba would compile a copy for each literal.
    """
    size, _, width = out.shape
    for i in range(size):
        for j in range(size):
            total = out[i, j]
            for lane in range(width):
                total[lane] = 0.0
            for r in range(0, size - 3, 4):
                a = left[r, i] if transposed else left[i, r]
                b = left[r + 1, i] if transposed else left[i, r + 1]
                c = left[r + 2, i] if transposed else left[i, r + 2]
                d = left[r + 3, i] if transposed else left[i, r + 3]
                w, x, y, z = right[r, j], right[r + 1, j], right[r + 2, j], right[r + 3, j]
                for lane in range(width):
                    total[lane] += (
                        a[lane] * w[lane]
                        + b[lane] * x[lane]
                        + c[lane] * y[lane]
                        + d[lane] * z[lane]
                    )
            for r in range(size - size % 4, size):
                a = left[r, i] if transposed else left[i, r]
                c = right[r, j]
                for lane in range(width):
                    total[lane] += a[lane] * c[lane]


@kernel
def apply_power(vectors: Floats, powers: Floats, target: Floats, work: Floats) -> None:
    """``target = V' diag(powers) V target`` on one block, in place; 2 k^3 a matrix."""
    size, _, width = target.shape
    multiply(vectors, target, work, np.bool_(False))
    for i in range(size):
        for j in range(size):
            for lane in range(width):
                work[i, j, lane] *= powers[i, lane]
    multiply(vectors, work, target, np.bool_(True))


@kernel
def diagonalise_all(matrices: Floats, vectors: Floats) -> None:
    """:func:`diagonalise` for every block."""
    for block in range(len(matrices)):
        diagonalise(matrices[block], vectors[block])


def eigen_all(matrices: Floats) -> tuple[Floats, Floats]:
    """Eigenvalues (n, k) in no order, and eigenvectors (n, k, k) in columns."""
    lanes = to_lanes(matrices, np.eye(matrices.shape[1]))
    vectors = np.empty_like(lanes)
    diagonalise_all(lanes, vectors)
    values = from_lanes(np.einsum("biil->bil", lanes), len(matrices))
    return values.copy(), from_lanes(vectors, len(matrices)).mT.copy()


@kernel
def apply_power_all(vectors: Floats, powers: Floats, target: Floats) -> None:
    """:func:`apply_power` for every block."""
    work = np.empty(target.shape[1:])
    for block in range(len(target)):
        apply_power(vectors[block], powers[block], target[block], work)


@kernel
def multiply_all(left: Floats, right: Floats) -> Floats:
    """:func:`multiply` for every block."""
    out = np.empty(left.shape)
    for block in range(len(out)):
        multiply(left[block], right[block], out[block], np.bool_(False))
    return out


@kernel
def scatter_of_product(factors: tuple[Floats, ...], scales: Floats) -> Floats:
    """The sum of ``F F'`` over all blocks and lanes: (k, k).

    F is the product of the ``factors``, with the diagonal ``scales[j]`` after ``factors[j]``.
    A block goes through them all while it is in the cache.
    """
    blocks, size, _, width = factors[0].shape
    total, F, work = (
        np.zeros((size, size)),
        np.empty((size, size, width)),
        np.empty((size, size, width)),
    )
    for block in range(blocks):
        for j in range(len(scales) - 1, -1, -1):
            right = factors[j + 1][block] if j == len(scales) - 1 else F
            for row in range(size):
                scale = scales[j, block, row]
                for column in range(size):
                    for lane in range(width):
                        work[row, column, lane] = scale[lane] * right[row, column, lane]
            multiply(factors[j][block], work, F, np.bool_(False))
        rows = F.reshape(size, -1)
        for i in range(size):
            for k in range(i + 1):
                inner = 0.0
                for n in range(rows.shape[1]):
                    inner += rows[i, n] * rows[k, n]
                total[i, k] += inner
                total[k, i] = total[i, k]
    return total
