"""Run a recorded recursion over returns with gaps, forwards and for its gradient.

Each day one tape gives the law of the returns. The observed ones are scored by their marginal, and
another tape moves the state, from the moments of all the returns given those.
"""

import math
from typing import NamedTuple

import numpy as np

from covzoo.kernels.compiled import Array, Floats, kernel
from covzoo.kernels.conditioning import (
    dense_adjoint,
    dense_given,
    independent_adjoint,
    independent_given,
    keep_regression,
    keep_regression_adjoint,
)
from covzoo.kernels.cubature import root_adjoint, semidefinite_root, standard_points
from covzoo.kernels.tape import backwards, forwards

MOMENTS, CUBATURE, REGRESSION = range(3)
"""How the state moves over a gap.

MOMENTS: the tape reads the conditional moments. CUBATURE: it reads returns, and is averaged over
their conditional law. REGRESSION: it reads their mean, and in the covariance that leads the state
the missing series keep their regression on the others.
"""


class DayProgram(NamedTuple):
    """Two tapes, and the registers that they read and write.

    With ``z = (y - location) / scale``, ``spread`` is the packed covariance of z; or, if there are
    ``weights`` (asset x asset), the variances of the independent entries of ``weights @ z``.
    ``moments`` receives the leading ones of ``kernels.conditioning``, and ``missing`` 0 or 1.
    """

    law: Array
    advance: Array
    state: Array
    daily: Array
    location: Array
    scale: Array
    spread: Array
    weights: Array
    moments: Array
    missing: Array
    following: Array
    nu: int
    rule: int


@kernel
def _read(r: Floats, at: Array) -> Floats:
    values = np.empty(len(at))
    for k in range(len(at)):
        values[k] = r[at[k]]
    return values


@kernel
def _write(r: Floats, at: Array, values: Floats) -> None:
    for k in range(len(at)):
        r[at[k]] = values[k]


@kernel
def _add(d: Floats, at: Array, values: Floats, share: float) -> None:
    for k in range(len(at)):
        d[at[k]] += share * values[k]


@kernel
def _take(d: Floats, at: Array, into: Floats) -> None:
    """Move gradients out of registers that are written anew each day."""
    for k in range(len(at)):
        into[k] += d[at[k]]
        d[at[k]] = 0.0


@kernel
def _observe(
    program: DayProgram, r: Floats, W: Floats, y: Floats, z: Floats, moments: Floats
) -> tuple[float, float, Floats, bool]:
    """Fill in ``z`` and ``moments``. The last result says whether the day is partly observed."""
    forwards(program.law, r)
    count, log_scale = 0, 0.0
    for i in range(len(y)):
        z[i] = (y[i] - r[program.location[i]]) / r[program.scale[i]]
        r[program.missing[i]] = math.isnan(y[i])
        if not math.isnan(y[i]):
            count += 1
            # An undefined law must not pass for a gap.
            log_scale += np.nan if math.isnan(z[i]) else np.log(r[program.scale[i]])
    if len(W):
        log_det, square, saved = independent_given(_read(r, program.spread), W, z, moments)
    else:
        log_det, square, saved = dense_given(_read(r, program.spread), z, moments)
    return log_det + 2 * log_scale, square, saved, 0 < count < len(y)


@kernel
def _cubature(program: DayProgram, moments: Floats) -> tuple[Floats, Floats, Floats]:
    """What the second tape is run on (point, input), and the standard points and root behind it."""
    if program.rule != CUBATURE:
        return moments.reshape(1, -1), np.empty((0, 0)), np.empty((0, 0))
    size = len(program.scale)
    standard, root = standard_points(moments[size:], size), semidefinite_root(moments[size:], size)
    points = np.dot(standard, root.T)
    for k in range(len(points)):
        for i in range(size):
            points[k, i] += moments[i]
    return points, standard, root


@kernel
def gap_filter(
    program: DayProgram, r: Floats, first: Floats, daily: Floats, y: Floats, wanted: Array
) -> tuple[Floats, Floats, Floats, Floats]:
    """Each day's ``log |H|``, ``y' H^-1 y`` and ``wanted`` registers; and the last state.

    H is the covariance of the day's observed returns. ``daily`` is (time, input).
    """
    (days, size), state = y.shape, first.copy()
    log_det, square, kept = np.empty(days), np.empty(days), np.zeros((days, len(wanted)))
    W, packed = _read(r, program.weights).reshape(-1, size), size * (size + 1) // 2
    z, moments = np.empty(size), np.empty(4 * size if len(W) else size + packed)
    for t in range(days):
        _write(r, program.state, state)
        _write(r, program.daily, daily[t])
        log_det[t], square[t], _, partly = _observe(program, r, W, y[t], z, moments)
        points, following = _cubature(program, moments)[0], np.zeros(len(state))
        for point in range(len(points)):
            _write(r, program.moments, points[point])
            forwards(program.advance, r)
            share = 1 / len(points)
            for k in range(len(state)):
                following[k] += share * r[program.following[k]]
            for k in range(len(wanted)):
                kept[t, k] += share * r[wanted[k]]
        if partly and program.rule == REGRESSION:
            matrix = keep_regression(state[:packed], following[:packed], z)
            for k in range(packed):
                following[k] = matrix[k]
        state = following
    return log_det, square, kept, state


@kernel
def gap_adjoint(
    program: DayProgram,
    r: Floats,
    states: Floats,
    daily: Floats,
    y: Floats,
    weight: Floats,
    d_nu: Floats,
) -> tuple[Floats, Floats, Floats, Floats]:
    """The log density's gradients in the registers, the first state, ``daily`` and ``y``.

    ``states`` starts each row with that day's state. ``weight`` is minus twice each day's
    derivative in its quadratic form, and ``d_nu`` its derivative in the degrees of freedom.
    """
    (days, size), d = y.shape, np.zeros(len(r))
    d_state, d_daily, d_y = np.zeros(len(program.state)), np.zeros(daily.shape), np.zeros(y.shape)
    W, packed = _read(r, program.weights).reshape(-1, size), size * (size + 1) // 2
    z, moments = np.empty(size), np.empty(4 * size if len(W) else size + packed)
    d_W = np.zeros(W.shape)
    for t in range(days - 1, -1, -1):
        _write(r, program.state, states[t])
        _write(r, program.daily, daily[t])
        _, _, saved, partly = _observe(program, r, W, y[t], z, moments)
        points, standard, root = _cubature(program, moments)
        d_points, d_moments = np.zeros(points.shape), np.zeros(len(moments))
        for point in range(len(points)):
            _write(r, program.moments, points[point])
            forwards(program.advance, r)
            if partly and program.rule == REGRESSION:
                after = _read(r, program.following[:packed])
                d_before, d_after = keep_regression_adjoint(
                    states[t, :packed], after, z, d_state[:packed]
                )
                _add(d, program.state[:packed], d_before, 1.0)
                for k in range(packed):
                    d_state[k] = d_after[k]
            _add(d, program.following, d_state, 1 / len(points))
            backwards(program.advance, r, d)
            _take(d, program.moments, d_points[point])
            for k in range(len(program.moments)):
                d_moments[k] += d_points[point, k]
        if program.rule == CUBATURE:
            root_adjoint(root, np.dot(d_points.T, standard), d_moments[size:])
        if len(W):
            h = _read(r, program.spread)
            d_spread, d_z = independent_adjoint(h, W, saved, z, moments, weight[t], d_moments, d_W)
        else:
            d_spread, d_z = dense_adjoint(saved, z, weight[t], d_moments)
        _add(d, program.spread, d_spread, 1.0)
        d[program.nu] += d_nu[t]
        for i in range(size):
            if not math.isnan(y[t, i]):
                d_y[t, i] = d_z[i] / r[program.scale[i]]
                d[program.location[i]] -= d_y[t, i]
                d[program.scale[i]] -= (1 + d_z[i] * z[i]) / r[program.scale[i]]
        backwards(program.law, r, d)
        d_state.fill(0.0)
        _take(d, program.state, d_state)
        _take(d, program.daily, d_daily[t])
    _add(d, program.weights, d_W.ravel(), 1.0)
    return d, d_state, d_daily, d_y
