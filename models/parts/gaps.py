"""The one way that a recursion crosses gaps in the returns.

A law states one day in NumPy, for a :class:`Day`. That is recorded once for each size, and gives
the densities of the observed returns, the states, the covariances and an exact gradient. Returns
without gaps never come this way.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.gap_filter import MOMENTS, REGRESSION, DayProgram, gap_adjoint, gap_filter
from covzoo.kernels.incomplete import LEEWAY
from covzoo.kernels.packed import position
from covzoo.kernels.student_days import log_densities
from covzoo.kernels.tape import backwards, forwards
from covzoo.models.parts.program import Numbers
from covzoo.models.parts.tracing import Symbols, Tape

Statement = Callable[..., Sequence[Numbers]]
"""From a :class:`Day` and a law's arguments to the parts of the next day's state."""


class Daily(NamedTuple):
    """An argument with a row for each day. A statement receives the day's row."""

    rows: Floats


class Day:
    """What a statement is handed. It calls :meth:`state` once, and one way to observe.

    The returns are ``location + scale * z``, and Student-t if ``nu`` is finite. The moments that
    come back are those of a normal vector: scaled by the day's own surprise, as the t law's are,
    they could grow without bound in a long gap.
    """

    def __init__(self, tape: Tape) -> None:
        self.tape, self.first, self.now = tape, _registers(tape, []), _registers(tape, [])
        self.law: dict[str, Any] = {}
        self.missing: Numbers = None
        """Which series are, once the day is observed."""

    def state(self, *first: Numbers) -> list[Numbers]:
        """The parts of today's state, which on the first day are these."""
        parts = [self._varying(self.tape.lift(part).shape) for part in first]
        self.first, self.now = _registers(self.tape, first), _registers(self.tape, parts)
        return parts

    def observe(
        self, covariance: Numbers, nu: Numbers = np.inf, scale: Numbers = 1.0
    ) -> tuple[Numbers, Numbers]:
        """From the packed covariance of z: its mean and packed covariance, given what was seen."""
        size = _side(covariance)
        moments = self._observe(size, size + len(covariance), covariance, [], nu, 0.0, scale)
        return moments[:size], moments[size:]

    def observe_independent(
        self, weights: Numbers, variances: Numbers, nu: Numbers = np.inf, scale: Numbers = 1.0
    ) -> tuple[Numbers, Numbers]:
        """For ``e = weights @ z`` with uncorrelated entries: the expected squares of z and of e.

        The weights are the same on all days, with a determinant of 1 or -1.
        """
        size = len(variances)
        moments = self._observe(size, 4 * size, variances, [weights], nu, 0.0, scale)
        squares = moments[: 2 * size] ** 2 + moments[2 * size :]
        return squares[:size], squares[size:]

    def observe_keeping_regression(
        self, covariance: Numbers, nu: Numbers, location: Numbers, scale: Numbers
    ) -> Numbers:
        """The mean of z, for a state that starts with a packed covariance with no level of its own.

        There the missing series keep their regression on the others, and its residual covariance.
        """
        size = _side(covariance)
        mean = self._observe(size, size, covariance, [], nu, location, scale)
        self.law["rule"] = REGRESSION
        return mean

    def _observe(
        self,
        size: int,
        count: int,
        spread: Numbers,
        weights: list[Numbers],
        nu: Numbers,
        location: Numbers,
        scale: Numbers,
    ) -> Symbols:
        tape, moments = self.tape, self._varying((count,))
        self.missing = self._varying((size,))
        self.law = {
            "law": joined(tape.daily),
            "location": np.broadcast_to(tape.lift(location).at, size).copy(),
            "scale": np.broadcast_to(tape.lift(scale).at, size).copy(),
            "spread": _registers(tape, [spread]),
            "weights": _registers(tape, weights),
            "moments": moments.at,
            "nu": int(tape.lift(nu).at),
            "missing": self.missing.at,
            "rule": MOMENTS,
        }
        return moments

    def _varying(self, shape: tuple[int, ...]) -> Symbols:
        return self.tape.new(np.zeros(shape), varies=True)


def garch_step(
    garch: Sequence[Numbers], h: Numbers, square: Numbers, missing: Numbers, level: Numbers
) -> Numbers:
    """The next GARCH(1,1) variances. Those of the ``missing`` do not stray far from ``level``.

    An estimate on a boundary, or a run of surprises in the other series, would take them to zero or
    to infinity in a long gap.
    """
    following = garch[0] + garch[1] * square + garch[2] * h
    bounds = np.minimum(h, level / LEEWAY), np.maximum(h, level * LEEWAY)
    return np.where(missing, np.clip(following, *bounds), following)


def bounding_factors(variance: Numbers, level: Numbers, missing: Numbers) -> Numbers:
    """What scales each missing return as if its variance were within ``LEEWAY`` of ``level``.

    A recursion that is fed its own expectations would otherwise compound their errors.
    """
    bounded = np.clip(variance, level / LEEWAY, level * LEEWAY)
    return np.where(missing, np.sqrt(bounded / variance), 1.0)


class Recording(NamedTuple):
    """A day's program, the tape that runs once before it, and where the arguments go."""

    program: DayProgram
    registers: Floats
    once: Array
    first: Array
    arguments: tuple[Array | None, ...]


@dataclass(frozen=True)
class _Setting:
    """An argument that is part of the recording: None, or whole numbers."""

    values: Hashable

    def given(self) -> Any:
        return np.array(self.values, dtype=int) if isinstance(self.values, tuple) else self.values


def _form(argument: Any) -> _Setting | tuple[tuple[int, ...], bool]:
    if isinstance(argument, Daily):
        return argument.rows.shape[1:], True
    if (array := np.asarray(argument)).dtype.kind == "f":
        return array.shape, False
    return _Setting(tuple(array.tolist()) if array.ndim else array.item())


@lru_cache(maxsize=8)
def _record(statement: Statement, *forms: _Setting | tuple[tuple[int, ...], bool]) -> Recording:
    tape = Tape()
    given = [
        f.given() if isinstance(f, _Setting) else tape.new(np.zeros(f[0]), f[1]) for f in forms
    ]
    places = tuple(each.at.copy() if isinstance(each, Symbols) else None for each in given)
    daily = _registers(
        tape, [x for x in given if isinstance(x, Symbols) and tape.varies[x.at].any()]
    )
    day = Day(tape)
    following = _registers(tape, statement(day, *given))
    advance = joined(tape.daily)[len(day.law["law"]) :]
    program = DayProgram(
        advance=advance, state=day.now, daily=daily, following=following, **day.law
    )
    return Recording(program, tape.values, joined(tape.once), day.first, places)


def joined(blocks: Sequence[Array]) -> Array:
    """Blocks of a tape's rows, as its kernels run them fastest."""
    return np.concatenate(blocks).astype(np.uint32)


def _registers(tape: Tape, parts: Sequence[Numbers]) -> Array:
    return np.concatenate([np.empty(0, np.int64), *(tape.lift(x).at.ravel() for x in parts)])


def _side(packed: Numbers) -> int:
    return int((2 * len(packed)) ** 0.5)


class GapFilter:
    """A law at one draw of its arguments, for returns with NaN. A blank day's log density is 0.

    Its methods are those of ``Recursion``. If the law has more series than the returns have, the
    last are never observed.
    """

    def __init__(self, recording: Recording, *arguments: Any) -> None:
        self.recording, self.program, self.arguments = recording, recording.program, arguments
        self.registers = recording.registers.copy()
        for place, argument in zip(recording.arguments, arguments, strict=True):
            if place is not None and not isinstance(argument, Daily):
                self.registers[place] = argument
        forwards(recording.once, self.registers)

    @classmethod
    def of(cls, statement: Statement, *arguments: Any) -> "GapFilter":
        """The law that ``statement(day, *arguments)`` states."""
        return cls(_record(statement, *map(_form, arguments)), *arguments)

    def start(self) -> Floats:
        return self.registers[self.recording.first]

    def run(self, state: Floats, y: Floats, wanted: Array) -> tuple[Floats, Floats, Floats, Floats]:
        """The result of ``kernels.gap_filter.gap_filter``."""
        daily, whole = self._inputs(y)
        assert len(state) == len(self.program.state), "kernels check no bounds"
        return gap_filter(self.program, self.registers, np.array(state), daily, whole, wanted)

    def filter(self, state: Floats, y: Floats) -> tuple[Floats, Floats]:
        log_det, square, nu, last = self.run(state, y, np.array([self.program.nu]))
        return _densities(y, log_det, square, nu[:, 0])[0], last

    def advance(self, state: Floats, y: Floats) -> Floats:
        return self.run(state, y, np.empty(0, np.int64))[3]

    def entries(self, y: Floats, rows: Array, columns: Array) -> Floats:
        own, size = self.program, len(self.program.scale)
        spread = own.spread if len(own.weights) else own.spread[position(rows, columns)]
        kept = self.run(self.start(), y, np.r_[own.scale, spread])[2]
        scale, entries = kept[:, :size], kept[:, size:]
        if len(own.weights):
            loadings = np.linalg.inv(self.registers[own.weights].reshape(size, size))
            entries = entries @ (loadings[rows] * loadings[columns]).T
        return entries * scale[:, rows] * scale[:, columns]

    def gradient(self, y: Floats) -> tuple[Any, ...]:
        """The log density of all days, then its gradient in ``y`` and in every argument."""
        own, (daily, whole) = self.program, self._inputs(y)
        log_det, square, kept, _ = self.run(self.start(), y, np.r_[own.state, own.nu])
        densities, weight, d_nu = _densities(y, log_det, square, kept[:, -1])
        d, d_first, d_daily, d_y = gap_adjoint(
            own, self.registers, kept, daily, whole, weight, d_nu
        )
        np.add.at(d, self.recording.first, d_first)
        backwards(self.recording.once, self.registers, d)
        gradients: list[Floats | None] = []
        for place, argument in zip(self.recording.arguments, self.arguments, strict=True):
            if place is not None and isinstance(argument, Daily):
                gradients.append(d_daily.take(np.searchsorted(own.daily, place), axis=1))
            else:
                gradients.append(None if place is None else d[place])
        return densities.sum(), d_y[:, : y.shape[1]].copy(), *gradients

    def _inputs(self, y: Floats) -> tuple[Floats, Floats]:
        days = len(y)
        rows = [
            x.rows[:days].reshape(days, x.rows[0].size)
            for x in self.arguments
            if isinstance(x, Daily)
        ]
        whole = np.full((days, len(self.program.scale)), np.nan)
        whole[:, : y.shape[1]] = y
        return np.ascontiguousarray(np.hstack([np.empty((days, 0)), *rows])), whole


def given_covariance(nu: float, packed: Daily) -> GapFilter:
    """Returns whose covariance on each day is known. The state is one idle number."""
    return GapFilter.of(_given_covariance, nu, packed)


def _given_covariance(day: Day, nu: Numbers, packed: Numbers) -> list[Numbers]:
    day.observe(packed, nu)
    return day.state(0.0)


def has_gaps(y: Floats) -> bool:
    return bool(np.isnan(y).any())


def has_partial_days(y: Floats) -> bool:
    """Whether on some day one series is missing and another is not."""
    missing = np.isnan(y)
    return bool(missing.any() and (missing != missing[:, :1]).any())


def student_terms(nu: Floats, log_det: Floats, square: Floats, size: int) -> tuple[Floats, ...]:
    """Each day's log density, minus twice its derivative in ``square``, and that in ``nu``."""
    if (nu == np.inf).all():
        normal = -0.5 * (size * np.log(2 * np.pi) + log_det + square)
        return normal, np.ones(len(nu)), np.zeros(len(nu))
    nu = np.where(nu > 2, nu, np.nan)
    weight = (nu + size) / (nu - 2 + square)
    density, slope = log_densities(nu, log_det + size * np.log(nu - 2), square / (nu - 2), size)
    return density, weight, slope + (weight * square - size) / (2 * (nu - 2))


def _densities(y: Floats, log_det: Floats, square: Floats, nu: Floats) -> Floats:
    """:func:`student_terms` of each day's observed returns."""
    count, terms = (~np.isnan(y)).sum(axis=1), np.zeros((3, len(y)))
    for size in np.unique(count[count > 0]):
        at = count == size
        terms[:, at] = student_terms(nu[at], log_det[at], square[at], int(size))
    return terms
