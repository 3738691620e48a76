"""Loops over one path, which both factor models' Hamiltonian moves use. O(time)."""

from covzoo.kernels.compiled import Floats, kernel
from covzoo.kernels.vector_math import fused


@kernel
def forwards(source: Floats, rho: float, target: Floats) -> None:
    """``target[t] = rho target[t - 1] + source[t]``. Four days a turn wait less."""
    last, square = 0.0, rho * rho
    for turn in range(source.size // 4):
        t = 4 * turn
        a, c = source[t], source[t + 2]
        b, d = fused(rho, a, source[t + 1]), fused(rho, c, source[t + 3])
        second = fused(square, last, b)
        target[t], target[t + 1], target[t + 2] = rho * last + a, second, rho * second + c
        last = target[t + 3] = fused(square * square, last, fused(square, b, d))
    for t in range(source.size - source.size % 4, source.size):
        last = target[t] = rho * last + source[t]


@kernel
def backwards(source: Floats, rho: float, target: Floats) -> None:
    """``target[t] = rho target[t + 1] + source[t]``."""
    forwards(source[::-1], rho, target[::-1])


@kernel
def kinetic_energy(momentum: Floats) -> float:
    total = 0.0
    for t in range(momentum.size):
        total += momentum[t] * momentum[t]
    return total / 2


@kernel
def copy(source: Floats, target: Floats) -> None:
    for t in range(source.size):
        target[t] = source[t]
