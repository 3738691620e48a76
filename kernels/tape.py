"""Run a recorded list of scalar operations over the days, forwards and for its gradient.

A tape's rows are (operation, target, a, b): ``r[target] = operation(r[a], r[b])`` on a vector of
registers. No register is the target of two rows. Every kernel costs O(rows) a day.
"""

import math

import numpy as np

from covzoo.kernels.compiled import Array, Floats, kernel

ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, SQRT, EXP, LOG, TANH, LESS, KEEP = range(11)
"""The unary ones ignore b. LESS gives 0 or 1, and KEEP gives a where b is not zero, else 0."""


@kernel
def forwards(tape: Array, r: Floats) -> None:
    """Fill in the targets."""
    for row in range(len(tape)):
        operation, a, b = tape[row, 0], r[tape[row, 2]], r[tape[row, 3]]
        if operation == MULTIPLY:
            value = a * b
        elif operation == ADD:
            value = a + b
        elif operation == SUBTRACT:
            value = a - b
        elif operation == DIVIDE:
            value = a / b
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
        r[tape[row, 1]] = value


@kernel
def backwards(tape: Array, r: Floats, d: Floats) -> None:
    """Hand the targets' gradients in ``d`` on to the operands, and set them to zero."""
    for row in range(len(tape) - 1, -1, -1):
        operation, target, i, j = tape[row, 0], tape[row, 1], tape[row, 2], tape[row, 3]
        slope, value, a, b = d[target], r[target], r[i], r[j]
        if slope == 0:  # Such as the branch of a `where` that was not taken, which may be NaN.
            continue
        d[target] = 0.0
        if operation == MULTIPLY:
            d[i] += slope * b
            d[j] += slope * a
        elif operation == ADD:
            d[i] += slope
            d[j] += slope
        elif operation == SUBTRACT:
            d[i] += slope
            d[j] -= slope
        elif operation == DIVIDE:
            d[i] += slope / b
            d[j] -= slope * value / b
        elif operation == KEEP and b != 0:
            d[i] += slope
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
def _day(tape: Array, r: Floats, inputs: Array, state: Floats, y: Floats) -> None:
    for k in range(len(state)):
        r[inputs[k]] = state[k]
    for k in range(len(y)):
        r[inputs[len(state) + k]] = y[k]
    forwards(tape, r)


@kernel
def tape_states(
    tape: Array, r: Floats, inputs: Array, outputs: Array, first: Floats, y: Floats
) -> Floats:
    """States (path, time + 1, element) from ``first`` (path, element) and y (path, time, asset).

    ``inputs`` are the registers of a day's state and then its returns; ``outputs`` are those of
    the next state.
    """
    states = np.empty((len(y), y.shape[1] + 1, len(outputs)))
    for path in range(len(y)):
        for k in range(len(outputs)):
            states[path, 0, k] = first[path, k]
        for t in range(y.shape[1]):
            _day(tape, r, inputs, states[path, t], y[path, t])
            for k in range(len(outputs)):
                states[path, t + 1, k] = r[outputs[k]]
    return states


@kernel
def tape_adjoint(
    tape: Array,
    r: Floats,
    inputs: Array,
    outputs: Array,
    states: Floats,
    y: Floats,
    d_leading: Floats,
    d_y: Floats,
) -> tuple[Floats, Floats]:
    """From a gradient in each day's leading elements, those in the registers and the first state.

    ``states`` is one path of :func:`tape_states`. The recursion's part is added to ``d_y``.
    """
    size = len(outputs)
    d, d_state = np.zeros(len(r)), np.zeros(size)
    for t in range(len(y) - 1, -1, -1):
        _day(tape, r, inputs, states[t], y[t])
        for k in range(size):
            d[outputs[k]] += d_state[k]
        backwards(tape, r, d)
        for k in range(size):
            d_state[k] = d[inputs[k]] + (d_leading[t, k] if k < d_leading.shape[1] else 0.0)
        for k in range(y.shape[1]):
            d_y[t, k] += d[inputs[size + k]]
        for register in inputs:
            d[register] = 0.0
    return d, d_state
