"""The normal mixture that stands in for log chi-square(1), and the error that it makes.

Arrays are (process, time) unless stated. ``squares`` are the squared residuals, each
``exp(h)`` times a chi-square(1); ``log_squares`` are their logs after a small offset; ``seen`` is
1.0 where there is an observation and 0.0 elsewhere. A table has the rows weight, mean, variance.
"""

import numpy as np

from covzoo.kernels.compiled import Array, Floats, kernel
from covzoo.kernels.vector_math import exp, exp32, log

TABLES = {
    # Kim, Shephard and Chib (1998), table 4.
    "ksc7": np.array(
        [
            [0.00730, 0.10556, 0.00002, 0.04395, 0.34001, 0.24566, 0.25750],
            np.array([-10.12999, -3.97281, -8.56686, 2.77786, 0.61942, 1.79518, -1.08819]) - 1.2704,
            [5.79596, 2.61369, 5.17950, 0.16735, 0.64009, 0.34023, 1.26261],
        ]
    ),
    # Omori, Chib, Shephard and Nakajima (2007), table 1.
    "omori10": np.array(
        [
            [0.00609, 1.92677, 0.11265],
            [0.04775, 1.34744, 0.17788],
            [0.13057, 0.73504, 0.26768],
            [0.20674, 0.02266, 0.40611],
            [0.22715, -0.85173, 0.62699],
            [0.18842, -1.97278, 0.98583],
            [0.12047, -3.46788, 1.57469],
            [0.05591, -5.55246, 2.54498],
            [0.01575, -8.68384, 4.16591],
            [0.00115, -14.65000, 7.33342],
        ]
    ).T.copy(),
}

_BLOCK = 512  # Days at a time, so that the scratch arrays stay in the first cache.


@kernel
def _cumulate(
    squares: Floats, log_squares: Floats, seen: Floats, h: Floats, table: Floats, scratch: Array
) -> float:
    """One block's true minus mixture log likelihood. Leaves running sums in ``scratch[1:]``.

    Components are taken relative to the widest, which cannot underflow, and in single precision.
    """
    days, components = h.size, table.shape[1]
    widest = np.argmax(table[2])
    wide_mean, wide_half = table[1, widest], 0.5 / table[2, widest]
    error = scratch[0]
    for t in range(days):
        error[t] = log_squares[t] - h[t]
    for c in range(components):
        height = np.float32(np.log(table[0, c]) - 0.5 * np.log(table[2, c]))
        mean, half = np.float32(table[1, c]), np.float32(0.5 / table[2, c])
        base_mean, base_half = np.float32(wide_mean), np.float32(wide_half)
        carried = np.float32(c > 0)
        before, after = scratch[c], scratch[c + 1]
        for t in range(days):
            own, base = error[t] - mean, error[t] - base_mean
            after[t] = carried * before[t] + exp32(
                height - half * own * own + base_half * base * base
            )
    total, last = 0.0, scratch[components]
    for t in range(days):
        base = log_squares[t] - h[t] - wide_mean
        mixture = log(np.float64(last[t])) - wide_half * base * base
        true = 0.5 * (log_squares[t] - h[t] - squares[t] * exp(-h[t]))
        total += seen[t] * (true - mixture)
    return total


@kernel
def mixture_error(
    squares: Floats, log_squares: Floats, seen: Floats, h: Floats, table: Floats
) -> Floats:
    """Each process's true minus mixture log likelihood of ``h``. One exp a component and cell."""
    processes, days = h.shape
    scratch = np.empty((table.shape[1] + 1, _BLOCK), np.float32)
    error = np.zeros(processes)
    for j in range(processes):
        for a in range(0, days, _BLOCK):
            b = a + _BLOCK
            error[j] += _cumulate(
                squares[j, a:b], log_squares[j, a:b], seen[j, a:b], h[j, a:b], table, scratch
            )
    return error


@kernel
def draw_indicators(
    squares: Floats, log_squares: Floats, seen: Floats, h: Floats, table: Floats, uniforms: Array
) -> tuple[Floats, Floats, Floats]:
    """Draw each cell's component, from ``uniforms``.

    Returns
    -------
    observation, precision : (time, process)
        The linear Gaussian observations of ``h`` that the components imply.
    error : (process,)
        As :func:`mixture_error`, which comes free here.
    """
    processes, days = h.shape
    components = table.shape[1]
    scratch = np.empty((components + 1, _BLOCK), np.float32)
    chosen = np.empty(_BLOCK, np.float32)
    means, precisions = table[1].copy(), 1 / table[2]
    observation, precision = np.empty((days, processes)), np.empty((days, processes))
    error = np.zeros(processes)
    for a in range(0, days, _BLOCK):
        b = min(a + _BLOCK, days)
        for j in range(processes):
            z, present = log_squares[j, a:b], seen[j, a:b]
            error[j] += _cumulate(squares[j, a:b], z, present, h[j, a:b], table, scratch)
            level, total, uniform = scratch[0], scratch[components], uniforms[j, a:b]
            for t in range(b - a):
                level[t] = uniform[t] * total[t]
                chosen[t] = 0
            for c in range(1, components):
                running = scratch[c]
                for t in range(b - a):
                    chosen[t] += np.float32(1) if running[t] < level[t] else np.float32(0)
            shifted, weights = observation[a:b], precision[a:b]
            for t in range(b - a):
                component = np.uint32(chosen[t])
                shifted[t, j] = z[t] - means[component]
                weights[t, j] = present[t] * precisions[component]
    return observation, precision, error
