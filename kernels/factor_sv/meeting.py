"""Sums over two halves of a job, whether one thread does both or two threads do one each.

A kernel takes ``mine``, the range of halves that its thread does, and a ``board`` that the threads
share. It fills its halves' rows of ``parts`` and calls :func:`pool`. Every thread then holds the
same sums, to the last digit, so they all take the same branches, and the result does not depend on
how many threads there are.
"""

import sys
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from covzoo.kernels.compiled import Floats, kernel

SUMS = 7
"""How many numbers are pooled at once. With the turn, they fill one cache line."""
_TURN = SUMS
_SPINS = 2000
_PATIENCE = 100_000  # Offers of the core to other threads: some tens of milliseconds.
_yield = types.ExternalFunction(
    "SwitchToThread" if sys.platform == "win32" else "sched_yield", types.int32()
)


def new_board() -> Floats:
    """(half, parity of the turn, entry), with room between the halves' cache lines."""
    return np.zeros((2, 4, SUMS + 1))


def leave(board: Floats, half: int) -> None:
    """Never be waited for again, so that an error in one thread cannot hang the other."""
    board[half, :, _TURN] = np.inf


def post(board: Floats, half: int, turn: float) -> None:
    """End the other thread's :func:`linger`."""
    board[half, 0, _TURN] = turn


@kernel
def linger(board: Floats, half: int, turn: float, awaited: float) -> None:
    """Post ``turn``, and stay awake for a while, until the other thread has posted ``awaited``."""
    _publish(board[half, 0], turn)
    for spins in range(_PATIENCE):
        if _latest(board[1 - half, 0]) >= awaited:
            return
        if spins > _SPINS:
            _yield()


@kernel
def pool(parts: Floats, board: Floats, mine: tuple[int, int]) -> None:
    """Put the sum of the halves' rows of ``parts`` (3, SUMS) in its last row."""
    half = mine[0]
    if mine[1] - half == 1:
        turn = max(board[half, 0, _TURN], board[half, 1, _TURN]) + 1
        # Turns alternate between two rows, as the other thread may still be reading the last.
        parity = int(turn) % 2
        posted, awaited = board[half, parity], board[1 - half, parity]
        for i in range(SUMS):
            posted[i] = parts[half, i]
        _publish(posted, turn)
        spins = 0
        while _latest(awaited) < turn:
            spins += 1
            if spins > _SPINS:
                _yield()
        for i in range(SUMS):
            parts[1 - half, i] = awaited[i]
    for i in range(SUMS):
        parts[2, i] = parts[0, i] + parts[1, i]


def _turn_of(context: Any, builder: Any, row_type: Any, row: Any) -> Any:
    data = context.make_array(row_type)(context, builder, row).data
    return builder.gep(data, [context.get_constant(types.intp, _TURN)])


@intrinsic
def _publish(typing_context: Any, row: Any, turn: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = _turn_of(context, builder, row, arguments[0])
        builder.store_atomic(arguments[1], place, "release", 8)

    return types.void(row, types.float64), generate


@intrinsic
def _latest(typing_context: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(_turn_of(context, builder, row, arguments[0]), "acquire", 8)

    return types.float64(row), generate
