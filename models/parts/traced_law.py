"""The law of returns under a recursion that is stated in NumPy."""

from collections.abc import Callable, Iterator
from functools import cached_property, lru_cache, partial
from hashlib import sha256
from typing import Any, ClassVar, Self

import numpy as np

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.packed import position, unpack
from covzoo.kernels.packed_normal import quadratic_terms
from covzoo.kernels.student_days import reweigh
from covzoo.kernels.tape import backwards, forwards, tape_adjoint, tape_days
from covzoo.kernels.tape_compiler import MOST_ROWS, CompiledTape
from covzoo.kernels.vector_math import logs
from covzoo.models.core.margins import Draws, Laws, Students, entries_from
from covzoo.models.parts.gaps import Daily, GapFilter, has_gaps, student_terms
from covzoo.models.parts.innovations import Innovations, Table
from covzoo.models.parts.program import Program
from covzoo.models.parts.recursive_law import RecursiveLaw
from covzoo.models.parts.traced_gaps import recording_with_gaps

Seen = dict[str, Floats]
"""Days' values of a program's ``named`` registers, each (path, time, ...) or (time, ...)."""

Adjoint = Callable[[list[Floats]], tuple[Floats, Floats, Floats]]

# Days are filtered in pieces, so that memory does not grow with their number.
_PIECE = 256


class Traced(RecursiveLaw):
    """A program at the parameters ``theta``, with its daily ``rows`` (day, datum), if it has any.

    The state is the program's, and then, if there are rows, the count of days so far. The
    ``digest`` is not read: it shows the recursion to whatever compares graphs.
    """

    program: ClassVar[Program]
    innovations: ClassVar[Innovations | None]
    differentiable = 1

    def __init__(self, theta: Floats, rows: Floats, digest: Array | None = None) -> None:
        own, self.theta, self.rows = self.program, theta, rows
        self.size, self.registers = len(own.named["e"]), own.registers.copy()
        self.registers[own.theta] = theta
        forwards(own.once, self.registers)
        self._tape = own.daily, own.inputs, own.outputs, self.registers
        self._scored = ("nu", "H", "e") if "H" in own.named else ("nu", "pivots", "z")

    @classmethod
    def digest(cls) -> Array:
        """A hash of the program and the innovations' law, as whole numbers."""
        law = "" if cls.innovations is None else cls.innovations.digest
        return np.frombuffer(sha256(cls.program.digest + law.encode()).digest(), np.int64).copy()

    def problem(self) -> str | None:
        own = self.program
        return (
            None if own.nu_varies or self.registers[own.named["nu"]] > 2 else "nu must be above 2"
        )

    def start(self) -> Floats:
        first = self.registers[self.program.first]
        return np.r_[first, 0.0] if self.rows.size else first

    def for_returns(self, y: Floats) -> Self:
        return self

    def with_gaps(self, day: int = 0) -> GapFilter:
        """From this day on, with states that lack the count of days."""
        if self.innovations is not None:
            raise CovzooError(
                "With an innovation_law, the observed part of a day has no known density, so the "
                "returns may have no gaps. Drop those days or series, or use degrees_of_freedom."
            )
        rows = (Daily(self.rows[day:]), self.rows[0]) if self.rows.size else (np.empty(0),) * 2
        return GapFilter(recording_with_gaps(self.program)[0], self.theta, *rows)

    def days(self, y: Floats, *names: str, state: Floats | None = None) -> Seen:
        """These registers on each day, from the start unless there is a ``state``."""
        seen = self._run(self._checked(self.start() if state is None else state), y[None], names)[0]
        return {name: values[0] for name, values in seen.items()}

    def filter(self, state: Floats, y: Floats) -> tuple[Floats, Floats]:
        densities, states = [], self._checked(state)
        if has_gaps(y):
            own, day, count = self._split(states, len(y))
            found, last = self.with_gaps(day).filter(own[0], y)
            return found, np.r_[last, count[0]]
        for first in range(0, len(y), _PIECE):
            seen, states, _ = self._run(states, y[None, first : first + _PIECE], self._scored)
            nu, spread, x = (seen[name][0] for name in self._scored)
            if self.innovations is None:
                log_det, square = self._terms(spread, x, False)[:2]
                densities.append(student_terms(nu, log_det, square, self.size)[0])
            else:
                own = self.innovations.densities(x, self.theta)
                densities.append((own + np.log(np.abs(spread))).sum(axis=1))
        return np.concatenate(densities), states[0]

    def advance(self, state: Floats, y: Floats) -> Floats:
        states = self._checked(state)
        for first in range(0, len(y), _PIECE):
            states = self._run(states, y[None, first : first + _PIECE], ())[1]
        return states[0]

    def entries(self, y: Floats, rows: Array, columns: Array) -> Floats:
        if "H" in self.program.named:
            return self.days(y, "H")["H"][:, position(rows, columns)]
        return self.moments(self.days(y, "location", "W"))[1][:, rows, columns]

    def one_day_laws(self, y: Floats, lanes: int, rng: np.random.Generator) -> Iterator[Laws]:
        seen = self.days(y, *self.law_names)
        if self.innovations is None:
            mean, covariance = self.moments(seen)
            yield Students(slice(0, len(y)), mean, seen["nu"], entries_from(covariance))
            return
        errors = self._table.draw(rng, len(y), lanes) @ np.linalg.inv(seen["W"]).mT
        yield from map(Draws, range(len(y)), seen["location"][:, None] + errors)

    def moments(self, seen: Seen) -> tuple[Floats, Floats]:
        """The mean and the covariance of these days' laws, from ``location`` and ``H`` or ``W``."""
        if "H" in seen:
            return seen["location"], unpack(seen["H"], self.size)
        root = np.linalg.inv(seen["W"])
        if self.innovations is None:
            return seen["location"], root @ root.mT
        return seen["location"] + root @ self._table.mean, root * self._table.variance @ root.mT

    @property
    def law_names(self) -> tuple[str, str, str]:
        """The registers that hold a day's law."""
        return "location", "nu", "H" if "H" in self.program.named else "W"

    def gradient(self, y: Floats) -> tuple[Any, ...]:
        if has_gaps(y):
            return self.with_gaps().gradient(y)[:3]
        own, d_theta = self.program, np.zeros(len(self.theta))
        (nu, spread, x), adjoint = self._differentiable(y)
        if self.innovations is None:
            log_det, square, d_spread, d_x = self._terms(spread, x, True)
            densities, weight, d_nu = student_terms(nu, log_det, square, self.size)
            logp = densities.sum()
            if "H" not in own.named:
                d_x *= weight[:, None]
            elif nu[0] < np.inf:
                reweigh(d_spread, d_x, weight)
        else:
            total, d_x, d_theta = self.innovations.gradient(x, self.theta)
            logp = logs(np.abs(spread)).sum() + total
            d_spread, d_nu = 1 / spread, np.zeros(len(y))
        d, d_first, d_days = adjoint([d_nu[:, None], d_spread, d_x])
        np.add.at(d, own.first, d_first)
        backwards(own.once, self.registers, d)
        return logp, np.ascontiguousarray(d_days[:, : self.size]), d_theta + d[own.theta]

    def by_series(self, y: Floats) -> tuple[Floats, Floats]:
        """For independent innovations: each one's summed log density, and its daily pivots."""
        _, pivots, z = self._differentiable(y)[0]
        ones = np.ones(len(y))
        if self.innovations is None:
            own = -(np.einsum("ti,ti->i", z, z) + len(y) * np.log(2 * np.pi)) / 2
        else:
            own = ones @ self.innovations.densities(z, self.theta)
        return own + ones @ logs(np.abs(pivots)), pivots

    def simulate(
        self, state: Floats, paths: int, steps: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        states = np.tile(self._checked(state), (paths, 1))
        if self.innovations is None:
            y = rng.standard_normal((paths, steps, self.size))
        else:
            y = self._table.draw(rng, paths, steps)
        covariance = np.empty((steps, self.size, self.size))
        for step in range(steps):
            # A day's law does not read its returns, so the shocks can stand in for them.
            seen = self._run(states, y[:, step, None], self.law_names)[0]
            seen = {name: values[:, 0] for name, values in seen.items()}
            (mean, H), nu, z = self.moments(seen), seen["nu"][:, None], y[:, step, :, None]
            covariance[step] = H.mean(axis=0) + np.cov(mean.T, ddof=min(paths - 1, 1))
            e = np.linalg.cholesky(H) @ z if "H" in seen else np.linalg.solve(seen["W"], z)
            if not (nu > 2).all():
                raise CovzooError(
                    f"On simulated day {step + 1} the degrees of freedom fell to {nu.min():.3g}. "
                    "Keep them above 2 in the recursion."
                )
            scale = np.sqrt((nu - 2) / rng.chisquare(nu)) if (nu < np.inf).all() else 1.0
            y[:, step] = seen["location"] + scale * e[:, :, 0]
            states = self._run(states, y[:, step, None], ())[1]
        return y, covariance

    def expected(self, state: Floats, steps: int) -> Floats:
        means = np.zeros((steps, self.size))
        if self.innovations is None and not self.program.named["location"].any():
            return means
        for step in range(steps):
            means[step] = self.moments(self.days(means[step, None], *self.law_names, state=state))[
                0
            ]
            state = self.advance(state, means[step, None])
        return means

    @cached_property
    def _table(self) -> Table:
        assert self.innovations is not None
        return self.innovations.table(self.theta)

    def _differentiable(self, y: Floats) -> tuple[list[Floats], Adjoint]:
        """What the density takes from each day, and the way back from its gradient in those."""
        if len(self.program.daily) > MOST_ROWS:
            seen, _, (states, days, watched) = self._run(self.start()[None], y[None], self._scored)
            back = partial(tape_adjoint, *self._tape, states[0], days[0], watched)
            return [seen[name][0] for name in self._scored], lambda d: back(np.hstack(d))
        code, own = _compiled(self.program, self._scored), self.program
        days = np.c_[y, self.rows[: len(y)]] if self.rows.size else y
        (nu, *rest), states = code.days(self.registers, self.registers[own.first], days)
        return [nu[:, 0], *rest], partial(code.adjoint, self.registers, states, days)

    def _terms(self, spread: Floats, x: Floats, gradient: bool) -> tuple[Floats, ...]:
        """As the normal ``quadratic_terms``, from ``H`` and ``e``, or ``pivots`` and ``z``."""
        if "H" in self.program.named:
            spread, x = np.ascontiguousarray(spread), np.ascontiguousarray(x)
            return quadratic_terms(spread, x, np.inf, gradient)
        return (
            -2 * logs(np.abs(spread)) @ np.ones(self.size),
            np.einsum("ti,ti->t", x, x),
            1 / spread,
            -x,
        )

    def _checked(self, state: Floats) -> Floats:
        """A state as one path."""
        kept, size = self.program.kept, self.size
        if len(state) == len(kept) + size * (size + 1) // 2 and not self.rows.size:
            state = state[len(state) - len(kept) :][kept]  # As release 0.1 saved it.
        if len(state) != kept.sum() + bool(self.rows.size):
            raise CovzooError(
                "This fit was made with another recursion than its spec's. Fit again."
            )
        return state[None]

    def _split(self, states: Floats, length: int) -> tuple[Floats, int, Floats]:
        """The program's part of these states, their day, and their counts ``length`` days on."""
        first, count = np.hsplit(states, [len(self.program.outputs)])
        day = int(count[0, 0]) if self.rows.size else 0
        if self.rows.size and day + length > len(self.rows):
            raise CovzooError(
                f"What varies in time has {len(self.rows)} rows, but {day + length} are needed. "
                "Give a row for every day to come."
            )
        return first, day, count + length

    def _run(
        self, states: Floats, y: Floats, names: tuple[str, ...]
    ) -> tuple[Seen, Floats, tuple[Floats, Floats, Array]]:
        """What was seen on ``y`` (path, time, asset), the last states, and the adjoint's inputs."""
        (paths, length, _), named = y.shape, self.program.named
        (first, day, count), days = self._split(states, length), y
        if self.rows.size:
            rows = np.tile(self.rows[day : day + length], (paths, 1, 1))
            days = np.concatenate([y, rows], axis=2)
        watched = np.concatenate([np.zeros(0, np.uint32), *(named[name].ravel() for name in names)])
        first, days = np.array(first, order="C"), np.array(days, order="C")
        if paths == 1 and has_gaps(y):
            wanted = recording_with_gaps(self.program)[1][watched]
            kept, last = self.with_gaps(day).run(first[0], y[0], wanted)[2:]
            values, every = kept[None], last[None, None]
        else:
            values, every = tape_days(*self._tape, first, days, watched)
        seen, end = {}, 0
        for name in names:
            begin, end = end, end + named[name].size
            seen[name] = values[:, :, begin:end].reshape(paths, length, *named[name].shape)
        return seen, np.concatenate([every[:, -1], count], axis=1), (every, days, watched)


@lru_cache(maxsize=16)
def _compiled(program: Program, names: tuple[str, ...]) -> CompiledTape:
    watched = [program.named[name] for name in names]
    return CompiledTape(program.daily, program.inputs, program.outputs, watched)


@lru_cache(maxsize=16)
def traced(base: type[Traced], program: Program, innovations: Innovations | None) -> type[Traced]:
    """The law of a program. Equal programs have one law, so their graphs compare as equal."""
    return type("Traced", (base,), {"program": program, "innovations": innovations})
