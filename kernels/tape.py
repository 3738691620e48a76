"""Run a recorded list of scalar operations over the days, forwards and for its gradient.

A tape's rows are (operation, target, a, b): ``r[target] = operation(r[a], r[b])`` on a vector of
registers. No register is the target of two rows. Every kernel costs O(rows) a day. Rows come in
runs of one operation, so the commonest have loops of their own. Unsigned rows are the fastest.
"""

import math

import numpy as np

from covzoo.kernels.compiled import Array, Floats, kernel

ADD, MULTIPLY, DIVIDE, SUBTRACT, POWER, SQRT, EXP, LOG, TANH, LESS, KEEP = range(11)
"""The unary ones ignore b. LESS gives 0 or 1, and KEEP gives a where b is not zero, else 0."""

_ONE = np.uint64(1)


@kernel
def forwards(tape: Array, r: Floats) -> None:
    """Fill in the targets."""
    n, end = np.uint64(0), np.uint64(len(tape))
    while n < end:
        while n < end and tape[n, 0] == MULTIPLY:
            r[tape[n, 1]] = r[tape[n, 2]] * r[tape[n, 3]]
            n += _ONE
        while n < end and tape[n, 0] == ADD:
            r[tape[n, 1]] = r[tape[n, 2]] + r[tape[n, 3]]
            n += _ONE
        while n < end and tape[n, 0] == DIVIDE:
            r[tape[n, 1]] = r[tape[n, 2]] / r[tape[n, 3]]
            n += _ONE
        while n < end and tape[n, 0] > DIVIDE:
            operation, a, b = tape[n, 0], r[tape[n, 2]], r[tape[n, 3]]
            if operation == SUBTRACT:
                value = a - b
            elif operation == KEEP:
                value = a if b != 0 else 0.0
            elif operation == LESS:
                value = 1.0 if a < b else 0.0
            elif operation == SQRT:
                value = np.sqrt(a)
            elif operation == EXP:
                value = np.exp(a)
            elif operation == LOG:
                value = np.log(a)
            elif operation == TANH:
                value = math.tanh(a)
            else:
                value = a**b
            r[tape[n, 1]] = value
            n += _ONE


@kernel
def backwards(tape: Array, r: Floats, d: Floats) -> None:
    """Hand the targets' gradients in ``d`` on to the operands, and set them to zero.

    A gradient of zero goes no further: the branch of a ``where`` that was not taken may be NaN.
    """
    n = np.uint64(len(tape))
    while n:
        while n and tape[n - _ONE, 0] == MULTIPLY:
            n -= _ONE
            i, j, slope = tape[n, 2], tape[n, 3], d[tape[n, 1]]
            if slope != 0:
                d[tape[n, 1]] = 0.0
                d[i] += slope * r[j]
                d[j] += slope * r[i]
        while n and tape[n - _ONE, 0] == ADD:
            n -= _ONE
            slope, d[tape[n, 1]] = d[tape[n, 1]], 0.0
            d[tape[n, 2]] += slope
            d[tape[n, 3]] += slope
        while n and tape[n - _ONE, 0] == DIVIDE:
            n -= _ONE
            target, j = tape[n, 1], tape[n, 3]
            if d[target] != 0:
                slope, d[target] = d[target] / r[j], 0.0
                d[tape[n, 2]] += slope
                d[j] -= slope * r[target]
        while n and tape[n - _ONE, 0] > DIVIDE:
            n -= _ONE
            operation, target, i, j = tape[n, 0], tape[n, 1], tape[n, 2], tape[n, 3]
            slope, value, a, b = d[target], r[target], r[i], r[j]
            d[target] = 0.0
            if operation == SUBTRACT:
                d[i] += slope
                d[j] -= slope
            elif operation == KEEP:
                d[i] += slope if b != 0 else 0.0
            elif operation == LESS or slope == 0:
                continue
            elif operation == SQRT and a != 0:  # A return of exactly zero must not stop a fit.
                d[i] += slope / (2 * value)
            elif operation == EXP:
                d[i] += slope * value
            elif operation == LOG:
                d[i] += slope / a
            elif operation == TANH:
                d[i] += slope * (1 - value * value)
            elif operation == POWER:
                d[i] += slope * b * a ** (b - 1) if a != 0 or b >= 1 else 0.0
                d[j] += slope * value * np.log(a) if a > 0 else 0.0


@kernel
def tape_days(
    tape: Array,
    inputs: Array,
    outputs: Array,
    r: Floats,
    first: Floats,
    days: Floats,
    watched: Array,
) -> tuple[Floats, Floats]:
    """From states ``first`` (path, element) through ``days`` (path, time, datum).

    ``inputs`` are the registers of a day's state and then of its data; ``outputs`` are those of
    the next state.

    Returns
    -------
    seen : (path, time, register)
        Each day's values in the ``watched`` registers.
    states : (path, time + 1, element)
    """
    (paths, length, data), size = days.shape, len(outputs)
    seen, states = np.empty((paths, length, len(watched))), np.empty((paths, length + 1, size))
    for path in range(paths):
        for k in range(size):
            states[path, 0, k] = first[path, k]
        for t in range(length):
            for k in range(size):
                r[inputs[k]] = states[path, t, k]
            for k in range(data):
                r[inputs[size + k]] = days[path, t, k]
            forwards(tape, r)
            for k in range(len(watched)):
                seen[path, t, k] = r[watched[k]]
            for k in range(size):
                states[path, t + 1, k] = r[outputs[k]]
    return seen, states


@kernel
def tape_adjoint(
    tape: Array,
    inputs: Array,
    outputs: Array,
    r: Floats,
    states: Floats,
    days: Floats,
    watched: Array,
    d_seen: Floats,
) -> tuple[Floats, Floats, Floats]:
    """From a gradient in what one path of :func:`tape_days` saw, those in all that it took.

    They are in the registers that hold on every day, in the first state, and in ``days``.
    """
    (length, data), size = days.shape, len(outputs)
    d, d_state, d_days = np.zeros(len(r)), np.zeros(size), np.empty((length, data))
    for back in range(length):
        t = max(length - 1 - back, 0)
        for k in range(size):
            r[inputs[k]] = states[t, k]
            d[outputs[k]] += d_state[k]
        for k in range(data):
            r[inputs[size + k]] = days[t, k]
        for k in range(len(watched)):
            d[watched[k]] += d_seen[t, k]
        forwards(tape, r)
        backwards(tape, r, d)
        for k in range(size):
            d_state[k], d[inputs[k]] = d[inputs[k]], 0.0
        for k in range(data):
            d_days[t, k], d[inputs[size + k]] = d[inputs[size + k]], 0.0
    return d, d_state, d_days
