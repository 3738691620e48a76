"""The law of returns under a recursion that a user wrote in NumPy."""

from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.packed import triangle, unpack
from covzoo.kernels.tape import backwards, forwards, tape_adjoint, tape_states
from covzoo.models.parts.covariance_laws import PackedLaw
from covzoo.models.parts.tracing import Symbols, Tape


class Program(NamedTuple):
    """A traced recursion. The parameters go end to end in the registers from 1 on.

    Its state is the day's packed covariance, then the numbers of the user's own state. ``first``
    are the registers of the first state; ``inputs`` and ``outputs`` are as in ``tape_states``.
    """

    registers: Floats
    once: Array
    daily: Array
    first: Array
    inputs: Array
    outputs: Array


def trace(
    initial: Callable[..., Any],
    advance: Callable[..., Any],
    covariance: Callable[..., Any],
    shapes: Mapping[str, tuple[int, ...]],
    assets: int,
) -> Program:
    """Record the three methods of a ``RecursiveModel``, for parameters of these shapes."""
    tape = Tape()
    given = {name: tape.new(np.zeros(shape)) for name, shape in shapes.items()}

    def p() -> SimpleNamespace:  # Copies, in case a method writes into them.
        return SimpleNamespace(**{name: value.copy() for name, value in given.items()})

    def parts(state: Any) -> list[Symbols]:
        return [tape.lift(part) for part in (state if isinstance(state, tuple) else [state])]

    def whole(pieces: list[Symbols]) -> Any:
        copies = tuple(piece.copy() for piece in pieces)
        return copies if isinstance(start, tuple) else copies[0]

    def registers(pieces: list[Symbols]) -> Array:
        matrix = covariance(whole(pieces), p())
        found = "a tuple" if isinstance(matrix, tuple) else f"shape {tape.lift(matrix).shape}"
        if found != f"shape {(assets, assets)}":
            raise CovzooError(
                f"The covariance must have shape {(assets, assets)}, and is of {found}. If the "
                "state is not the covariance itself, write a method covariance(self, state, p)."
            )
        packed = tape.lift(matrix).at[triangle(assets)]
        return np.concatenate([packed, *(piece.at.ravel() for piece in pieces)])

    start = initial(p())
    first = registers(parts(start))
    sizes = [(assets * (assets + 1) // 2,), *(part.shape for part in parts(start)), (assets,)]
    today = [tape.new(np.zeros(size), varies=True) for size in sizes]
    inputs = np.concatenate([each.at.ravel() for each in today])
    tomorrow = parts(advance(whole(today[1:-1]), today[-1], p()))
    if (found := [part.shape for part in tomorrow]) != sizes[1:-1]:
        raise CovzooError(
            f"advance must return a state like that of initial, whose parts have shapes "
            f"{sizes[1:-1]}; not {found}."
        )
    outputs = registers(tomorrow)
    once, daily = np.concatenate(tape.once), np.concatenate(tape.daily)
    return Program(tape.values, once, daily, first, inputs, outputs)


class Traced(PackedLaw):
    """A :class:`Program` at the parameters ``theta``."""

    differentiable = 2

    def __init__(self, nu: float, theta: Floats, *program: Array) -> None:
        super().__init__(nu)
        self.program = own = Program(*program)
        self.size, self.count = len(own.inputs) - len(own.outputs), len(theta)
        self.packed = self.size * (self.size + 1) // 2
        self.registers = own.registers.copy()
        self.registers[1 : 1 + self.count] = theta
        forwards(own.once, self.registers)
        self._daily = own.daily, self.registers, own.inputs, own.outputs

    def start(self) -> Floats:
        return self.registers[self.program.first]

    def paths(self, state: Floats, y: Floats) -> tuple[Floats, Floats]:
        # Kept for `adjoint`, which follows on the same days.
        self._path = self._states(state[None], y[None])[0]
        return self._path[:, : self.packed].copy(), self._path[-1].copy()

    def adjoint(self, y: Floats, H: Floats, d_H: Floats, d_y: Floats) -> tuple[Floats, ...]:
        d, d_first = tape_adjoint(*self._daily, self._path, y, d_H, d_y)
        np.add.at(d, self.program.first, d_first)
        backwards(self.program.once, self.registers, d)
        return (d[1 : 1 + self.count],)

    def simulate(
        self, state: Floats, paths: int, steps: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        y, states = self.shocks(rng, paths, steps, self.size), np.tile(state, (paths, 1))
        covariance = np.empty((steps, self.size, self.size))
        for step in range(steps):
            H = unpack(states, self.size)
            covariance[step] = H.mean(axis=0)
            y[:, step] = np.einsum("nij,nj->ni", np.linalg.cholesky(H), y[:, step])
            states = self._states(states, y[:, step, None])[:, 1]
        return y, covariance

    def _states(self, first: Floats, y: Floats) -> Floats:
        return tape_states(*self._daily, np.array(first, order="C"), np.array(y, order="C"))
