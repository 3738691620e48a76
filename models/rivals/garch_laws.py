"""Recursions built from univariate GARCH variances: CCC, DCC, orthogonal and factor GARCH."""

from typing import Any

import numpy as np

from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.correlation import with_variances
from covzoo.kernels.garch import (
    garch_expected,
    garch_simulate,
    garch_variances,
    standardise,
    standardise_adjoint,
)
from covzoo.kernels.packed import diagonal, triangle, unpack
from covzoo.kernels.packed_normal import quadratic_terms
from covzoo.kernels.rivals.factor_garch import factor_adjoint, factor_filter, factor_simulate
from covzoo.kernels.vech import vech_adjoint, vech_simulate
from covzoo.models.parts.covariance_laws import Constant, Vech, pieces
from covzoo.models.parts.gaps import Day, GapFilter, garch_step
from covzoo.models.parts.program import Numbers
from covzoo.models.parts.recursive_law import RecursiveLaw, is_definite


def backcast(y: Floats) -> Floats:
    """Each series' variance before the data: its first 75 squares, at weights falling by 6 %."""
    if np.isnan(y).any():
        return np.concatenate([backcast(own[~np.isnan(own), None]) for own in y.T])
    weights = 0.94 ** np.arange(min(len(y), 75))
    return weights @ np.square(y[: len(weights)]) / weights.sum()


class GarchLaw(RecursiveLaw):
    """GARCH(1,1) variances, with ``before`` as the variance and the square before the first day."""

    def __init__(
        self, nu: float, omega: Floats, alpha: Floats, beta: Floats, before: Floats
    ) -> None:
        super().__init__(nu)
        self.garch, self.before, self.size = (omega, alpha, beta), before, len(omega)
        self.first = omega + (alpha + beta) * before

    def problem(self) -> str | None:
        if not (np.min(self.garch) >= 0 and self.first.min() > 0):
            return "omega, alpha and beta must not be negative, nor all zero"
        return super().problem()

    def start(self) -> Floats:
        return self.first

    def through_variances(
        self, y: Floats, h: Floats, d_z: Floats
    ) -> tuple[Floats, tuple[Floats, Floats, Floats]]:
        """The gradients in y and the parameters, from that in the standardised returns."""
        d_y, *d_garch = standardise_adjoint(y, *self.garch[1:], h, np.ascontiguousarray(d_z))
        return d_y, self.with_start(*d_garch)

    def with_start(
        self, d_omega: Floats, d_alpha: Floats, d_beta: Floats, d_first: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The gradients with the part that runs through the first day's variance."""
        return d_omega + d_first, d_alpha + d_first * self.before, d_beta + d_first * self.before


class ConstantCorrelation(GarchLaw):
    """``H[t] = D[t] R D[t]``."""

    differentiable = 5

    def __init__(
        self, nu: float, omega: Floats, alpha: Floats, beta: Floats, R: Floats, before: Floats
    ) -> None:
        super().__init__(nu, omega, alpha, beta, before)
        self.inner = Constant(nu, R)

    def problem(self) -> str | None:
        if not is_definite(self.inner.H) or np.abs(np.diag(self.inner.H) - 1).max() > 1e-8:
            return "R must be a positive definite correlation matrix"
        return super().problem()

    def with_gaps(self) -> GapFilter:
        return GapFilter.of(self._day, self.nu, *self.garch, self.inner.H, self.before)

    @staticmethod
    def _day(day: Day, *arguments: Numbers) -> list[Numbers]:
        nu, omega, alpha, beta, R, before = arguments
        [h] = day.state(omega + (alpha + beta) * before)
        z, unseen = day.observe(R[triangle(len(h))], nu, np.sqrt(h))
        squares = h * (z * z + unseen[diagonal(len(h))])
        return [garch_step((omega, alpha, beta), h, squares, day.missing, before)]

    def filter(self, state: Floats, y: Floats) -> tuple[Floats, Floats]:
        z, h, _ = standardise(y, *self.garch, state)
        return self.inner.filter(state, z)[0] - np.log(h[:-1]).sum(axis=1) / 2, h[-1].copy()

    def entries(self, y: Floats, rows: Array, columns: Array) -> Floats:
        sd = np.sqrt(garch_variances(y, *self.garch, self.first)[:-1])
        return sd[:, rows] * sd[:, columns] * self.inner.H[rows, columns]

    def gradient(self, y: Floats) -> tuple[Any, ...]:
        z, h, jacobian = standardise(y, *self.garch, self.first)
        logp, d_z, d_nu, d_R = self.inner.gradient(z)
        d_y, d_garch = self.through_variances(y, h, d_z)
        return logp + jacobian, d_y, d_nu, *d_garch, d_R

    def simulate(
        self, state: Floats, paths: int, steps: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        y, h = garch_simulate(self.inner.draw(state, paths, steps, rng), *self.garch, state)
        sd = np.sqrt(h).transpose(1, 0, 2)
        simulated = sd.mT @ sd * self.inner.H
        return y, with_variances(simulated, garch_expected(steps, *self.garch, state))


class DynamicCorrelation(GarchLaw):
    """``H[t] = D[t] R[t] D[t]``, with R the correlation of Q. The state is h, then Q."""

    differentiable = 6

    def __init__(
        self,
        nu: float,
        omega: Floats,
        alpha: Floats,
        beta: Floats,
        a: float,
        b: float,
        target: Floats,
        before: Floats,
    ) -> None:
        super().__init__(nu, omega, alpha, beta, before)
        self.a, self.b, self.target, ones = float(a), float(b), target, np.ones(target.shape)
        self.Q = Vech(nu, (1 - a - b) * target, a * ones, b * ones, target)
        self.diagonal = diagonal(self.size)

    def problem(self) -> str | None:
        if not (self.a >= 0 and self.b >= 0 and self.a + self.b <= 1 + 1e-15 and self.a < 1):
            return "a and b must not be negative, and their sum must be at most 1"
        return super().problem()

    def start(self) -> Floats:
        return np.r_[self.first, self.Q.first]

    def with_gaps(self) -> GapFilter:
        arguments = self.nu, *self.garch, self.a, self.b, self.target, self.before
        return GapFilter.of(self._day, *arguments)

    @staticmethod
    def _day(day: Day, *arguments: Numbers) -> list[Numbers]:
        nu, omega, alpha, beta, a, b, target, before = arguments
        (rows, columns), own = triangle(len(target)), diagonal(len(target))
        h, Q = day.state(omega + (alpha + beta) * before, target[rows, columns])
        unit = 1 / np.sqrt(Q[own])
        z, unseen = day.observe(Q * unit[rows] * unit[columns], nu, np.sqrt(h))
        square = z[rows] * z[columns] + unseen
        following = (1 - a - b) * target[rows, columns] + a * square + b * Q
        return [
            garch_step((omega, alpha, beta), h, h * square[own], day.missing, before),
            following,
        ]

    def filter(self, state: Floats, y: Floats) -> tuple[Floats, Floats]:
        z, h, _ = standardise(y, *self.garch, state[: self.size])
        last, densities = state[self.size :], []
        for piece in pieces(z):
            Q, last = self.Q.paths(last, piece)
            root = np.sqrt(Q[:-1].take(self.diagonal, axis=1))
            log_det, square, _, _ = quadratic_terms(Q, piece * root, self.nu, False)
            densities.append(self.density(log_det, square, self.size) + np.log(root).sum(axis=1))
        return np.concatenate(densities) - np.log(h[:-1]).sum(axis=1) / 2, np.r_[h[-1], last]

    def advance(self, state: Floats, y: Floats) -> Floats:
        z, h, _ = standardise(y, *self.garch, state[: self.size])
        return np.r_[h[-1], self.Q.advance(state[self.size :], z)]

    def entries(self, y: Floats, rows: Array, columns: Array) -> Floats:
        z, h, _ = standardise(y, *self.garch, self.first)
        every = np.arange(self.size)
        unit = np.sqrt(h[:-1] / self.Q.entries(z, every, every))
        entries = self.Q.entries(z, rows, columns)
        entries *= unit[:, rows]
        entries *= unit[:, columns]
        return entries

    def gradient(self, y: Floats) -> tuple[Any, ...]:
        z, h, jacobian = standardise(y, *self.garch, self.first)
        Q = self.Q.paths(self.Q.first, z)[0]
        # z has the correlation of Q, so z times the root of Q's diagonal has the covariance Q.
        variances = Q[:-1].take(self.diagonal, axis=1)
        root = np.sqrt(variances)
        log_det, square, d_Q, d_z = quadratic_terms(Q, z * root, self.nu, True)
        d_z *= root
        d_Q[:, self.diagonal] += 0.5 * (1 + d_z * z) / variances
        d_C, d_A, d_B, _ = vech_adjoint(z, self.Q.A, self.Q.B, Q, d_Q, d_z)
        d_y, d_garch = self.through_variances(y, h, d_z)
        logp = self.density(log_det, square, self.size).sum() + np.log(root).sum() + jacobian
        d_a, d_b = np.array([d_A.sum(), d_B.sum()]) - d_C @ self.Q.first
        return logp, d_y, self.d_nu(square, self.size), *d_garch, d_a, d_b

    def simulate(
        self, state: Floats, paths: int, steps: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        h, Q, z = state[: self.size], self.Q, self.shocks(rng, paths, steps, self.size)
        y, H = vech_simulate(z, Q.C, Q.A, Q.B, state[self.size :], np.array([*self.garch, h]))
        return y, with_variances(unpack(H, self.size), garch_expected(steps, *self.garch, h))


class Orthogonal(GarchLaw):
    """``y = loadings @ z``, where the components z are uncorrelated GARCH series."""

    differentiable = 4

    def __init__(
        self,
        nu: float,
        omega: Floats,
        alpha: Floats,
        beta: Floats,
        loadings: Floats,
        before: Floats,
    ) -> None:
        super().__init__(nu, omega, alpha, beta, before)
        self.loadings, self.weights = loadings, np.linalg.inv(loadings).T
        self.log_det = np.linalg.slogdet(loadings)[1]
        self.components = ConstantCorrelation(nu, omega, alpha, beta, np.eye(self.size), before)

    def with_gaps(self) -> GapFilter:
        scale = np.exp(self.log_det / self.size)
        arguments = self.nu, *self.garch, self.weights.T * scale, scale, self.before
        return GapFilter.of(self._day, *arguments)

    @staticmethod
    def _day(day: Day, *arguments: Numbers) -> list[Numbers]:
        nu, omega, alpha, beta, weights, scale, before = arguments
        [h] = day.state(omega + (alpha + beta) * before)
        return [omega + alpha * day.observe_independent(weights, h, nu, scale)[1] + beta * h]

    def filter(self, state: Floats, y: Floats) -> tuple[Floats, Floats]:
        densities, state = self.components.filter(state, y @ self.weights)
        return densities - self.log_det, state

    def entries(self, y: Floats, rows: Array, columns: Array) -> Floats:
        h = garch_variances(y @ self.weights, *self.garch, self.first)[:-1]
        return h @ (self.loadings[rows] * self.loadings[columns]).T

    def gradient(self, y: Floats) -> tuple[Any, ...]:
        logp, d_z, *rest = self.components.gradient(y @ self.weights)
        return logp - len(y) * self.log_det, d_z @ self.weights.T, *rest[:-1]

    def simulate(
        self, state: Floats, paths: int, steps: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        z, H = self.components.simulate(state, paths, steps, rng)
        return z @ self.loadings.T, self.loadings @ H @ self.loadings.T


class Factors(GarchLaw):
    """``H[t] = B V[t] B' + W[t]``. The variances are W's diagonal, then V's."""

    differentiable = 5

    def __init__(
        self, nu: float, omega: Floats, alpha: Floats, beta: Floats, B: Floats, before: Floats
    ) -> None:
        super().__init__(nu, omega, alpha, beta, before)
        self.B, self.assets = B, len(B)
        self.loadings = np.c_[np.eye(len(B)), B]

    def with_gaps(self) -> GapFilter:
        return GapFilter.of(self._day, self.nu, *self.garch, self.B, self.before)

    @staticmethod
    def _day(day: Day, *arguments: Numbers) -> list[Numbers]:
        """The factors are further series, which are never observed."""
        nu, omega, alpha, beta, B, before = arguments
        [h], identity = day.state(omega + (alpha + beta) * before), np.eye(len(before))
        loadings = np.vstack([-B, identity[len(B) :, len(B) :]])
        weights = np.hstack([identity[:, : len(B)], loadings])
        squares = day.observe_independent(weights, h, nu)[1]
        missing = np.where(np.arange(len(h)) < len(B), day.missing, 0.0)
        return [garch_step((omega, alpha, beta), h, squares, missing, before)]

    def _run(self, state: Floats, y: Floats) -> tuple[Floats, ...]:
        h, P, shocks, moments, log_det = factor_filter(y, self.B, *self.garch, state)
        square = (shocks * shocks / h[:-1]).sum(axis=1)
        densities = self.density(log_det + np.log(h[:-1]).sum(axis=1), square, self.assets)
        return densities, h, square, P, shocks, moments

    def filter(self, state: Floats, y: Floats) -> tuple[Floats, Floats]:
        densities, h, *_ = self._run(state, y)
        return densities, h[-1].copy()

    def entries(self, y: Floats, rows: Array, columns: Array) -> Floats:
        h = factor_filter(y, self.B, *self.garch, self.first)[0][:-1]
        return h @ (self.loadings[rows] * self.loadings[columns]).T

    def gradient(self, y: Floats) -> tuple[Any, ...]:
        densities, h, square, P, shocks, moments = self._run(self.first, y)
        weight = self.weight(square, self.assets)
        d_y, d_B, d_h = factor_adjoint(self.B, *self.garch[1:], h, P, shocks, weight)
        sums = [np.einsum("tr,tr->r", d_h[1:], x) for x in (moments, h[:-1])]
        d_garch = self.with_start(d_h[1:].sum(axis=0), sums[0], sums[1], d_h[0])
        return densities.sum(), d_y, self.d_nu(square, self.assets), *d_garch, d_B

    def simulate(
        self, state: Floats, paths: int, steps: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        y = factor_simulate(self.shocks(rng, paths, steps, self.size), self.B, *self.garch, state)
        h = garch_expected(steps, *self.garch, state)
        return y, self.loadings * h[:, None] @ self.loadings.T
