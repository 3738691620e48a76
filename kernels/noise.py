"""Random numbers in bulk, several times faster than NumPy's one-at-a-time ziggurat.

Each call seeds parallel xoshiro256+ streams (Blackman and Vigna 2021) from the caller's generator,
so that generator alone decides the draws.
"""

import math

import numpy as np

from covzoo.kernels.compiled import Array, Floats, kernel
from covzoo.kernels.vector_math import as_float64, log

_STREAMS = 32
_FEW = 1000  # Below this many, NumPy is quicker than the seeding.
_U = np.uint64


def uniforms(rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
    """Uniform draws on [0, 1), with 52 random bits."""
    count = math.prod(shape)
    if count < _FEW:
        return rng.random(shape)
    return _uniforms(rng.bit_generator.random_raw(4 * _STREAMS), count)[:count].reshape(shape)


def normals(rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
    """Standard normal draws, by the Box-Muller transform."""
    count = math.prod(shape)
    if count < _FEW:
        return rng.standard_normal(shape)
    pairs = uniforms(rng, (2, (count + 1) // 2))
    _box_muller(pairs[0], pairs[1])
    return pairs.reshape(-1)[:count].reshape(shape)


def gammas(rng: np.random.Generator, shape_parameter: Floats) -> Floats:
    """Gamma draws of unit scale, one for each shape parameter (Marsaglia and Tsang 2000)."""
    size = (shape_parameter.size,)
    wanted, draws = shape_parameter.reshape(size), normals(rng, size)
    _try_gammas(wanted, draws, uniforms(rng, size))
    rejected = np.flatnonzero(draws < 0)
    draws[rejected] = rng.standard_gamma(wanted[rejected])
    return draws.reshape(shape_parameter.shape)


@kernel
def _uniforms(state: Array, count: int) -> Floats:
    result = np.empty(-(-count // _STREAMS) * _STREAMS)
    for first in range(0, result.size, _STREAMS):
        row = result[first : first + _STREAMS]
        for j in range(row.size):
            a, b = state[j], state[_STREAMS + j]
            c, d = state[2 * _STREAMS + j], state[3 * _STREAMS + j]
            row[j] = as_float64(((a + d) >> _U(12)) | _U(0x3FF0000000000000)) - 1.0
            c, d = c ^ a, d ^ b
            state[j], state[_STREAMS + j] = a ^ d, b ^ c
            state[2 * _STREAMS + j] = c ^ (b << _U(17))
            state[3 * _STREAMS + j] = (d << _U(45)) | (d >> _U(19))
    return result


@kernel
def _box_muller(first: Floats, second: Floats) -> None:
    for i in range(first.size):
        radius = np.sqrt(-2 * log(1 - first[i]))
        # A quarter of the angle is small enough for short series; doubling twice restores it.
        x = (second[i] - 0.5) * (np.pi / 2)
        z = x * x
        odd = 1 / 362880 - z * (1 / 39916800 - z * (1 / 6227020800))
        even = 1 / 40320 - z * (1 / 3628800 - z * (1 / 479001600 - z * (1 / 87178291200)))
        sine = x * (1 - z * (1 / 6 - z * (1 / 120 - z * (1 / 5040 - z * odd))))
        cosine = 1 - z * (1 / 2 - z * (1 / 24 - z * (1 / 720 - z * even)))
        sine, cosine = 2 * sine * cosine, 1 - 2 * sine * sine
        first[i], second[i] = radius * 2 * sine * cosine, radius * (1 - 2 * sine * sine)


@kernel
def _try_gammas(shapes: Floats, draws: Floats, levels: Floats) -> None:
    """Turn normal ``draws`` into gammas; -1 marks a rejection, or a shape below one."""
    for i in range(shapes.size):
        d, x = shapes[i] - 1 / 3, draws[i]
        root = 1 + x / np.sqrt(9 * d)
        cube = root * root * root
        accepted = log(1 - levels[i]) < 0.5 * x * x + d * (1 - cube + log(abs(cube)))
        draws[i] = d * cube if accepted & (root > 0) & (shapes[i] >= 1) else -1.0
