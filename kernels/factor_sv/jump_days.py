"""The cells that hold a jump. Arrays run over those cells, and ``delta`` over the assets.

Such a cell's log likelihood is ``-weight * (target - exp(zeta))^2 / 2``. With exp(zeta) linearised
it is that of a normal ``observation`` of zeta, with some ``precision``. ``cells`` holds those four
as rows. Cost is linear in the number of jumps.
"""

import numpy as np

from covzoo.kernels.compiled import Array, Floats, kernel

_TARGET, _WEIGHT, _OBSERVATION, _PRECISION = range(4)


@kernel
def find(q: Array, seen: Floats) -> tuple[Array, Array]:
    """The asset and the day of each observed jump."""
    rows, days, count = np.empty(q.size, np.int64), np.empty(q.size, np.int64), 0
    for i in range(len(q)):
        for t in range(q.shape[1]):
            if q[i, t] and seen[i, t]:
                rows[count], days[count], count = i, t, count + 1
    return rows[:count], days[:count]


@kernel
def describe(
    at: tuple[Array, Array],
    returns: Floats,
    B: Floats,
    f: Floats,
    h: Floats,
    scales: Floats,
    unit: Floats,
) -> Floats:
    """``cells``, where a jump is ``unit * (exp(zeta) - 1)``."""
    cells = np.empty((4, at[0].size))
    for c in range(at[0].size):
        i, t = at[0][c], at[1][c]
        error = returns[i, t]
        for a in range(len(f)):
            error -= B[i, a] * f[a, t]
        target, weight = 1 + error / unit[i], unit[i] ** 2 * scales[i, t] * np.exp(-h[i, t])
        # Linearised where exp(zeta) meets the data, or as near as a jump is likely to get.
        slope = max(target, 0.2)
        cells[_TARGET, c], cells[_WEIGHT, c] = target, weight
        cells[_OBSERVATION, c] = np.log(slope) + target / slope - 1
        cells[_PRECISION, c] = weight * slope**2
    return cells


@kernel
def standardise(rows: Array, cells: Floats, delta: Floats, zeta: Floats) -> Floats:
    """Each zeta's standard score in its nearly normal conditional."""
    scores = np.empty(rows.size)
    for c in range(rows.size):
        mean, sd = _approximation(cells, c, delta[rows[c]])
        scores[c] = (zeta[c] - mean) / sd
    return scores


@kernel
def at_scores(rows: Array, cells: Floats, delta: Floats, scores: Floats) -> tuple[Floats, Floats]:
    """The zetas at these scores, and the exact log density of each score."""
    zeta, density = np.empty(rows.size), np.empty(rows.size)
    for c in range(rows.size):
        d = delta[rows[c]]
        mean, sd = _approximation(cells, c, d)
        size = zeta[c] = mean + sd * scores[c]
        misfit = cells[_WEIGHT, c] * (cells[_TARGET, c] - np.exp(size)) ** 2
        density[c] = np.log(sd / d) - ((size / d + d / 2) ** 2 + misfit) / 2
    return zeta, density


@kernel
def _approximation(cells: Floats, c: int, delta: float) -> tuple[float, float]:
    variance = 1 / (1 / delta**2 + cells[_PRECISION, c])
    return variance * (cells[_PRECISION, c] * cells[_OBSERVATION, c] - 0.5), np.sqrt(variance)
