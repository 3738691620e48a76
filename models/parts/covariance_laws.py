"""Recursions on the whole covariance matrix: VECH, BEKK, the rolling window and the constant."""

from abc import abstractmethod
from typing import Any, Self

import numpy as np
from scipy.linalg import solve_triangular

from covzoo.kernels.bekk import bekk_backwards, bekk_paths, bekk_simulate
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.incomplete import gap_patterns, regressions
from covzoo.kernels.packed import diagonal, position, triangle, unpack
from covzoo.kernels.packed_normal import colour, quadratic_terms
from covzoo.kernels.vech import vech_adjoint, vech_paths, vech_simulate
from covzoo.models.parts.gaps import (
    Daily,
    Day,
    GapFilter,
    bounding_factors,
    given_covariance,
    has_gaps,
)
from covzoo.models.parts.program import Numbers
from covzoo.models.parts.recursive_law import RecursiveLaw, is_definite

# Days are filtered in pieces, so that memory does not grow with their number.
_PIECE = 256
# A semidefinite matrix may miss by this share of its diagonal, through rounding.
_ROUNDING = 1e-10
# A gap among the returns that a window holds. A state must be finite.
_GAP = np.finfo(float).max


def pieces(y: Floats) -> list[Floats]:
    """Consecutive blocks of days."""
    return [y[first : first + _PIECE] for first in range(0, len(y), _PIECE)]


def _expected_products(day: Day, H: Numbers, nu: Numbers, first: Numbers) -> Numbers:
    """Observe a day with gaps, and give what stands for ``outer(y, y)``. Matrices are packed."""
    y, unseen = day.observe(H, nu)
    (rows, columns), own = triangle(len(y)), diagonal(len(y))
    factors = bounding_factors(H[own], first[own], day.missing)
    return (y[rows] * y[columns] + unseen) * factors[rows] * factors[columns]


class PackedLaw(RecursiveLaw):
    """A law whose every day has its own matrix to factorise."""

    size: int

    @abstractmethod
    def paths(self, state: Floats, y: Floats) -> tuple[Floats, Floats]:
        """The covariances (time or more, packed), and the state after the last day."""

    @abstractmethod
    def adjoint(self, y: Floats, H: Floats, d_H: Floats, d_y: Floats) -> tuple[Floats, ...]:
        """Add the paths' part to ``d_y``, and give the gradients in the arguments after nu."""

    def pack(self, matrix: Floats) -> Floats:
        return matrix[triangle(self.size)]

    def unpack_gradient(self, packed: Floats) -> Floats:
        """An entry off the diagonal stands for two, which share its gradient."""
        return unpack(packed, self.size) * (1 + np.eye(self.size)) / 2

    def filter(self, state: Floats, y: Floats) -> tuple[Floats, Floats]:
        densities = []
        for piece in pieces(y):
            H, state = self.paths(state, piece)
            log_det, square, _, _ = quadratic_terms(H, piece, self.nu, False)
            densities.append(self.density(log_det, square, self.size))
        return np.concatenate(densities), state

    def advance(self, state: Floats, y: Floats) -> Floats:
        for piece in pieces(y):
            state = self.paths(state, piece)[1]
        return state

    def entries(self, y: Floats, rows: Array, columns: Array) -> Floats:
        return self.paths(self.start(), y)[0][: len(y), position(rows, columns)]

    def gradient(self, y: Floats) -> tuple[Any, ...]:
        H = self.paths(self.start(), y)[0]
        log_det, square, d_H, d_y = quadratic_terms(H, y, self.nu, True)
        rest = self.adjoint(y, H, d_H, d_y)
        logp = self.density(log_det, square, self.size).sum()
        return logp, d_y, self.d_nu(square, self.size), *rest


class Vech(PackedLaw):
    """``H[t + 1] = C + A * outer(y[t], y[t]) + B * H[t]``, elementwise, from ``H[0] = first``."""

    differentiable = 5

    def __init__(self, nu: float, C: Floats, A: Floats, B: Floats, first: Floats) -> None:
        super().__init__(nu)
        self.size, self.matrices = len(C), (C, A, B, first)
        self.C, self.A, self.B, self.first = map(self.pack, self.matrices)

    def problem(self) -> str | None:
        C, A, B, _ = self.matrices
        if not (is_definite(A, _ROUNDING) and is_definite(B, _ROUNDING)):
            return "the weights of the last shock and the last covariance must be semidefinite"
        # H[t] is a sum of semidefinite terms in either case.
        if not is_definite(C, _ROUNDING) and not (
            (B < 1).all() and is_definite(C / (1 - B), _ROUNDING)
        ):
            return "the intercept must be positive semidefinite"
        return super().problem()

    def start(self) -> Floats:
        return self.first

    def with_gaps(self) -> GapFilter:
        return GapFilter.of(self._day, self.nu, *self.matrices)

    @staticmethod
    def _day(day: Day, nu: Numbers, *matrices: Numbers) -> list[Numbers]:
        rows, columns = triangle(len(matrices[0]))
        C, A, B, first = (matrix[rows, columns] for matrix in matrices)
        [H] = day.state(first)
        return [C + A * _expected_products(day, H, nu, first) + B * H]

    def paths(self, state: Floats, y: Floats) -> tuple[Floats, Floats]:
        H = vech_paths(y, self.C, self.A, self.B, state, *triangle(self.size))
        return H, H[-1].copy()

    def adjoint(self, y: Floats, H: Floats, d_H: Floats, d_y: Floats) -> tuple[Floats, ...]:
        return tuple(map(self.unpack_gradient, vech_adjoint(y, self.A, self.B, H, d_H, d_y)))

    def entries(self, y: Floats, rows: Array, columns: Array) -> Floats:
        C, A, B, first = (matrix[rows, columns] for matrix in self.matrices)
        return vech_paths(y, C, A, B, first, rows.copy(), columns.copy())[:-1]

    def simulate(
        self, state: Floats, paths: int, steps: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        z = self.shocks(rng, paths, steps, self.size)
        y, H = vech_simulate(z, self.C, self.A, self.B, state, np.empty((0, self.size)))
        H[0] = state
        for step in range(1, steps):
            H[step] = self.C + (self.A + self.B) * H[step - 1]
        return y, unpack(H, self.size)


class FullBekk(PackedLaw):
    """``H[t + 1] = C + A outer(y[t], y[t]) A' + B H[t] B'``, from ``H[0] = first``."""

    differentiable = 4

    def __init__(self, nu: float, C: Floats, A: Floats, B: Floats, first: Floats) -> None:
        super().__init__(nu)
        self.size, self.intercept, self.A, self.B = len(C), C, A, B
        self.C, self.first = self.pack(C), self.pack(first)

    def problem(self) -> str | None:
        if not is_definite(self.intercept, _ROUNDING):
            return "the intercept must be positive semidefinite"
        return super().problem()

    def start(self) -> Floats:
        return self.first

    def with_gaps(self) -> GapFilter:
        return GapFilter.of(self._day, self.nu, self.intercept, self.A, self.B, self.first)

    @staticmethod
    def _day(day: Day, *arguments: Numbers) -> list[Numbers]:
        nu, C, A, B, first = arguments
        [H] = day.state(first)
        square = unpack(_expected_products(day, H, nu, first), len(C))
        return [(C + A @ square @ A.T + B @ unpack(H, len(C)) @ B.T)[triangle(len(C))]]

    def paths(self, state: Floats, y: Floats) -> tuple[Floats, Floats]:
        H = bekk_paths(y, self.C, self.A, self.B, state)
        return H, H[-1].copy()

    def adjoint(self, y: Floats, H: Floats, d_H: Floats, d_y: Floats) -> tuple[Floats, ...]:
        d_Ay = bekk_backwards(y[:-1] @ self.A.T, self.B, d_H)
        d_y[:-1] += d_Ay @ self.A
        # Entry (k, l, i, j) sums H[t][k, l] times the gradient in H[t + 1][i, j], over the days.
        products = self.unpack_gradient(unpack(d_H[1:].T @ H[: len(d_Ay)], self.size).T)
        d_B = 2 * np.einsum("klij,jk->il", products, self.B, order="C")
        return self.unpack_gradient(d_H[1:].sum(axis=0)), d_Ay.T @ y[:-1], d_B

    def simulate(
        self, state: Floats, paths: int, steps: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        H = [unpack(state, self.size)]
        for _ in range(1, steps):
            H.append(self.intercept + self.A @ H[-1] @ self.A.T + self.B @ H[-1] @ self.B.T)
        z = self.shocks(rng, paths, steps, self.size)
        return bekk_simulate(z, self.C, self.A, self.B, state), np.array(H)


class Window(PackedLaw):
    """The mean of ``outer(y, y)`` over the last ``days``, with ``first`` for those before the data.

    The state is the count of such days that are still in the window, then the window's returns.
    A day with gaps counts as the expected product under ``first``, given its other returns.
    """

    differentiable = 1

    def __init__(self, nu: float, first: Floats, days: int) -> None:
        super().__init__(nu)
        self.size, self.first, self.days = len(first), first, int(days)

    def start(self) -> Floats:
        return np.r_[float(self.days), np.zeros(self.days * self.size)]

    def advance(self, state: Floats, y: Floats) -> Floats:
        held = np.r_[state[1:], np.where(np.isnan(y), _GAP, y).ravel()]
        return np.r_[max(state[0] - len(y), 0.0), held[1 - len(state) :]]

    def for_returns(self, y: Floats) -> Self:
        return self

    def filter(self, state: Floats, y: Floats) -> tuple[Floats, Floats]:
        if not has_gaps(y):
            return super().filter(state, y)
        densities = []
        for piece in pieces(y):
            H, state = self.paths(state, piece)
            densities.append(given_covariance(self.nu, Daily(H)).filter(np.zeros(1), piece)[0])
        return np.concatenate(densities), state

    def gradient(self, y: Floats) -> tuple[Any, ...]:
        if not has_gaps(y):
            return super().gradient(y)
        H, d_filled = self.paths(self.start(), y)[0], np.zeros(y.shape)
        logp, d_y, d_nu, d_H = given_covariance(self.nu, Daily(H)).gradient(y)
        filled, found = np.nan_to_num(y), list(regressions(self.first, gap_patterns(y)))
        for days, gaps, slopes, _ in found:
            filled[np.ix_(days, gaps)] = filled[days] @ slopes.T
        self.adjoint(filled, H, d_H, d_filled)
        for days, gaps, slopes, _ in found:
            d_y[days] += d_filled[np.ix_(days, gaps)] @ slopes
        return logp, d_y + np.where(np.isnan(y), 0.0, d_filled), d_nu

    def _products(self, x: Floats, rows: Array, columns: Array) -> Floats:
        if not (patterns := gap_patterns(np.where(x == _GAP, np.nan, x))):
            return x[:, rows] * x[:, columns]
        x, unseen = np.where(np.abs(x) < _GAP, x, 0.0), np.zeros((len(x), len(rows)))
        for days, gaps, slopes, residual in regressions(self.first, patterns):
            whole = np.zeros(self.first.shape)
            x[np.ix_(days, gaps)], whole[np.ix_(gaps, gaps)] = x[days] @ slopes.T, residual
            unseen[days] = whole[rows, columns]
        return x[:, rows] * x[:, columns] + unseen

    def _means(self, state: Floats, y: Floats, rows: Array, columns: Array) -> Floats:
        x = np.r_[np.zeros((1, self.size)), state[1:].reshape(-1, self.size), y]
        sums = np.cumsum(self._products(x, rows, columns), axis=0)
        unseen = np.maximum(state[0] - np.arange(len(y) + 1), 0)[:, None]
        total = sums[self.days :] - sums[: -self.days] + unseen * self.first[rows, columns]
        return np.divide(total, self.days, order="C")

    def paths(self, state: Floats, y: Floats) -> tuple[Floats, Floats]:
        return self._means(state, y, *triangle(self.size)), self.advance(state, y)

    def entries(self, y: Floats, rows: Array, columns: Array) -> Floats:
        return self._means(self.start(), y, rows, columns)[:-1]

    def adjoint(self, y: Floats, H: Floats, d_H: Floats, d_y: Floats) -> tuple[Floats, ...]:
        sums = np.cumsum(d_H, axis=0)
        later = sums[np.minimum(np.arange(len(y)) + self.days, len(y) - 1)] - sums
        d_y += 2 / self.days * np.einsum("tij,tj->ti", self.unpack_gradient(later), y)
        return ()

    def simulate(
        self, state: Floats, paths: int, steps: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Every step has the next day's covariance, as in Chib, Nardari and Shephard (2006)."""
        return self._held(state).simulate(state, paths, steps, rng)

    def ahead(self, state: Floats, *arguments: Any) -> Floats:
        return self._held(state).ahead(state, *arguments)

    def _held(self, state: Floats) -> "Constant":
        H = unpack(self.paths(state, np.empty((0, self.size)))[0][0], self.size)
        return Constant(self.nu, H)

    def draw(self, state: Floats, paths: int, steps: int, rng: np.random.Generator) -> Floats:
        z = self.shocks(rng, paths, steps, self.size)
        y, work = np.empty(z.shape), np.empty(len(triangle(self.size)[0]))
        for path, step in np.ndindex(paths, steps):
            now = self.advance(state, y[path, max(step - self.days, 0) : step])
            colour(self.paths(now, y[path, :0])[0][0], z[path, step], work, y[path, step])
        return y


class Constant(RecursiveLaw):
    """The same covariance ``H`` on every day. It has no state."""

    differentiable = 2

    def __init__(self, nu: float, H: Floats) -> None:
        super().__init__(nu)
        self.H, self.size = H, len(H)

    def problem(self) -> str | None:
        return super().problem() if is_definite(self.H) else "the matrix must be positive definite"

    def start(self) -> Floats:
        return np.zeros(1)

    def with_gaps(self) -> GapFilter:
        return GapFilter.of(self._day, self.nu, self.H)

    @staticmethod
    def _day(day: Day, nu: Numbers, H: Numbers) -> list[Numbers]:
        day.observe(H[triangle(len(H))], nu)
        return day.state(np.zeros(1))

    def _whiten(self, y: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        root = np.linalg.cholesky(self.H)
        inverse = solve_triangular(root, np.eye(self.size), lower=True)
        z = y @ inverse.T
        square = np.einsum("ti,ti->t", z, z)
        return self.density(2 * np.log(np.diag(root)).sum(), square, self.size), square, z, inverse

    def filter(self, state: Floats, y: Floats) -> tuple[Floats, Floats]:
        return self._whiten(y)[0], state

    def ahead(
        self, state: Floats, steps: Array, y: Floats, paths: int, rng: np.random.Generator
    ) -> Floats:
        days = y.reshape(-1, self.size)
        return self.for_returns(days).filter(self.start(), days)[0].reshape(-1, len(steps))

    def entries(self, y: Floats, rows: Array, columns: Array) -> Floats:
        return np.tile(self.H[rows, columns], (len(y), 1))

    def gradient(self, y: Floats) -> tuple[Any, ...]:
        densities, square, z, inverse = self._whiten(y)
        solved = z @ inverse
        d_y = -self.weight(square, self.size)[:, None] * solved
        d_H = -0.5 * (d_y.T @ solved + len(y) * inverse.T @ inverse)
        return densities.sum(), d_y, self.d_nu(square, self.size), d_H

    def simulate(
        self, state: Floats, paths: int, steps: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        y = self.shocks(rng, paths, steps, self.size) @ np.linalg.cholesky(self.H).T
        return y, np.tile(self.H, (steps, 1, 1))
