"""The kernels that stand in for the recursion that model.py states."""

from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from covzoo.data.errors import CovzooError
from covzoo.kernels.cholesky_garch.likelihood import cholesky_logp, cholesky_simulate, standardised
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.garch import GARCH, LOG_2PI, garch_expected, garch_variances
from covzoo.models.parts.compiled_law import CompiledLaw
from covzoo.models.parts.compiled_op import CompiledLogp
from covzoo.models.parts.gaps import Day, GapFilter, garch_step
from covzoo.models.parts.program import Numbers, Parameters
from covzoo.models.parts.recursion import Recursion
from covzoo.models.parts.recursive_spec import Shortcut

_CELLS = 2_000_000


class CholeskyRecursion(Recursion):
    """The state is the next day's variances: of the innovations, then of the standardiser.

    The arguments are those of ``cholesky_logp`` after the returns.
    """

    def __init__(self, entries: Floats, *arguments: Array) -> None:
        *inner, rows, columns, self.outer = arguments
        self.arguments = entries, *arguments
        self.inner, self.T = np.array(inner), np.eye(len(inner[0]))
        self.T[rows, columns] = -entries
        # The order in which T is triangular: each asset follows all that it is regressed on.
        waiting, order = np.bincount(rows, minlength=len(self.T)), []
        follows = np.zeros(self.T.shape, dtype=int)
        follows[columns, rows] = 1
        for _ in waiting:
            order.append(first := waiting.argmin())
            waiting -= follows[first]
            waiting[first] = len(rows) + len(waiting)
        self.L, at = np.empty(self.T.shape), np.ix_(order, order)
        self.L[at] = solve_triangular(
            self.T[at], np.eye(len(order)), lower=True, check_finite=False
        )

    def start(self) -> Floats:
        return np.r_[self.inner[3], self.outer[3:].ravel()]

    def with_gaps(self) -> GapFilter:
        return _with_gaps(*self.arguments)

    def filter(self, state: Floats, y: Floats) -> tuple[Floats, Floats]:
        e, h, g = self._run(state, y)
        terms = LOG_2PI + np.log(h[:-1]) + np.log(g[:-1]) + e * e / h[:-1]
        return -0.5 * terms.sum(axis=1), np.r_[h[-1], g[-1]][: len(state)]

    def entries(self, y: Floats, rows: Array, columns: Array) -> Floats:
        _, h, g = self._run(self.start(), y)
        entries = h[:-1] @ (self.L[rows] * self.L[columns]).T
        if len(self.outer):
            sd = np.sqrt(g[:-1])
            entries *= sd[:, rows]
            entries *= sd[:, columns]
        return entries

    def simulate(
        self, state: Floats, paths: int, steps: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        (inner, outer), L = self._from(state), self.L
        x, h, g = cholesky_simulate(rng.standard_normal((paths, steps, len(L))), L, inner, outer)
        if not len(outer):
            return x, L * garch_expected(steps, *inner)[:, None] @ L.T
        covariance, piece = np.zeros((steps, len(L), len(L))), max(_CELLS // L.size, 1)
        for step in range(steps):
            for first in range(0, paths, piece):
                some = slice(first, first + piece), step
                roots = np.sqrt(h[some])[:, :, None] * L.T * np.sqrt(g[some])[:, None]
                covariance[step] += np.tensordot(roots, roots, ([0, 1], [0, 1])) / paths
        return x, covariance

    def _from(self, state: Floats) -> tuple[Floats, Floats]:
        inner, outer = self.inner.copy(), self.outer.copy()
        inner[3], outer[3:] = state[: len(self.T)], state[-len(self.T) :]
        return inner, outer

    def _run(self, state: Floats, y: Floats) -> tuple[Floats, Floats, Floats]:
        inner, outer = self._from(state)
        z, g = standardised(y, outer)
        e = z @ self.T.T
        return e, garch_variances(e, *inner), g


def _with_gaps(entries: Floats, *arguments: Array) -> GapFilter:
    if not (np.min(arguments[:3]) >= 0 and arguments[2].max() <= 1):
        raise CovzooError("omega, alpha and beta must not be negative, nor beta above 1.")
    return GapFilter.of(_day, entries, *arguments)


def _day(day: Day, entries: Numbers, *arguments: Numbers) -> list[Numbers]:
    omega, alpha, beta, first, rows, columns, outer = arguments
    T = np.diag(np.ones_like(first))
    T[rows, columns] = -entries
    h, *g = day.state(first, *outer[3:])
    z_squared, e_squared = day.observe_independent(T, h, scale=np.sqrt(g[0]) if g else 1.0)
    # The standardiser was fitted to each series alone, so it crosses a gap alone.
    z_squared = np.where(day.missing, 1.0, z_squared)
    g = [garch_step(outer, each, each * z_squared, day.missing, outer[3]) for each in g]
    return [garch_step((omega, alpha, beta), h, e_squared, day.missing, first), *g]


def _draw(rng: np.random.Generator, shape: tuple[int, int], *arguments: Array) -> Floats:
    model = CholeskyRecursion(*arguments)
    noise = rng.standard_normal((1, *shape))
    return cholesky_simulate(noise, model.L, model.inner, model.outer)[0][0]


CHOLESKY_GARCH = CompiledLaw(
    "CholeskyGARCH", CompiledLogp(cholesky_logp, 5), _draw, CholeskyRecursion, _with_gaps
)


def _law(spec: object, p: Parameters) -> tuple[CompiledLaw, tuple[Any, ...]]:
    garch = p.omega, p.alpha, p.beta, p.first_variance
    return CHOLESKY_GARCH, (p.phi, *garch, p.row, p.column, p.standardiser)


KERNELS = Shortcut("b5e6a272c514d5ac", ("phi", *GARCH, "first_variance", "standardiser"), _law)
