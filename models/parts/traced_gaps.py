"""A stated recursion on returns with gaps: its next state is averaged over the missing returns."""

from functools import lru_cache

import numpy as np

from covzoo.kernels.compiled import Array
from covzoo.kernels.gap_filter import CUBATURE, DayProgram
from covzoo.kernels.packed import diagonal, triangle
from covzoo.kernels.tape import ADD, forwards
from covzoo.models.parts.gaps import Recording, bounding_factors, joined
from covzoo.models.parts.program import Numbers, Program
from covzoo.models.parts.tracing import ONE, ZERO, Symbols, Tape


@lru_cache(maxsize=8)
def recording_with_gaps(program: Program) -> tuple[Recording, Array]:
    """A recording whose arguments are ``theta``, the daily rows and the first of those rows.

    With it comes the place in it of each of the program's registers.
    """
    tape, own, size = Tape(), program.named, len(program.named["e"])
    varies = np.zeros(len(program.registers), dtype=bool)
    varies[program.inputs] = varies[program.daily[:, 1]] = True
    at = tape.new(program.registers, varies).at
    if not (program.registers[0] or varies[0] or 0 in program.theta):
        at[0] = ZERO  # Products with it are then not recorded.
    state, y, daily = np.split(at[program.inputs], np.cumsum([len(program.outputs), size]))
    reads_y = _reading(program, program.inputs[len(state) :][:size])
    tape.once.append(_moved(program.once, at))
    tape.daily.append(_moved(program.daily[~reads_y], at))
    location, H = Symbols(tape, at[program.named["location"]]), _covariance(tape, program, at)
    # A filter's Q is the doubt about its mean, which is vast on the first day.
    variance = H[diagonal(size)] / Symbols(tape, at[own["Q"]] if "Q" in own else ONE)
    law = joined(tape.daily)

    # The first day's law, from a copy of the tape that runs once.
    copy, first_row = np.arange(len(tape.values)), tape.new(np.zeros(len(daily))).at
    copy[law[:, 1]] = tape.new(np.zeros(len(law))).at
    copy[state], copy[daily] = at[program.first], first_row
    tape.once.append(_moved(law, copy))
    level: Numbers = Symbols(tape, copy[variance.at])

    z: Numbers = tape.new(np.zeros(size), True)
    missing: Numbers = tape.new(np.zeros(size), True)
    fed = location + z * bounding_factors(variance, level, missing)
    tape.daily.append(np.c_[np.full(size, ADD), y, fed.at, np.full(size, ZERO)])
    tape.daily.append(_moved(program.daily[reads_y], at))
    day = DayProgram(
        law=law,
        advance=joined(tape.daily)[len(law) :],
        state=state,
        daily=daily,
        location=location.at,
        scale=np.full(size, ONE),
        spread=H.at,
        weights=state[:0],
        moments=z.at,
        missing=missing.at,
        following=at[program.outputs],
        nu=int(at[program.named["nu"]]),
        rule=CUBATURE,
    )
    places = at[program.theta], daily, first_row
    return Recording(day, tape.values, joined(tape.once), at[program.first], places), at


def _covariance(tape: Tape, program: Program, at: Array) -> Numbers:
    if "H" in program.named:
        return Symbols(tape, at[program.named["H"]])
    W: Numbers = Symbols(tape, at[program.named["W"]])
    root = np.linalg.inv(W)
    return (root @ root.T)[triangle(len(W))]


def _reading(program: Program, registers: Array) -> Array:
    """Which of the daily rows depend on these registers."""
    sums, marks = program.daily.copy(), np.zeros(len(program.registers))
    sums[:, 0], marks[registers] = ADD, np.nan
    forwards(sums, marks)
    return np.isnan(marks[sums[:, 1]])


def _moved(rows: Array, places: Array) -> Array:
    return np.c_[rows[:, 0], places[rows[:, 1:]]]
