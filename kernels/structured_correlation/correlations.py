"""GARCH(1,1) returns whose correlation matrix is given anew for each day, in one of three forms.

Each kernel takes returns (time, asset), their (omega, alpha, beta), the form's own arguments, and
last the first day's variances. It gives the log density, and its gradient in all that is a
parameter. Each class gives the matrices of the same arguments.
"""

from abc import ABC, abstractmethod

import numpy as np

from covzoo.kernels.compiled import Array, Floats, kernel
from covzoo.kernels.garch import LOG_2PI, standardise, standardise_adjoint
from covzoo.kernels.vector_math import add_product, exp, log

_CELLS = 2_000_000  # Days are taken in pieces, to bound the (day, entry) arrays.


class DailyCorrelation(ABC):
    """Correlation matrices, one for each of some days."""

    @abstractmethod
    def entries(self, rows: Array, columns: Array, days: slice = slice(None)) -> Floats:
        """The entries ``[rows[i], columns[i]]``: (day, entry)."""

    @abstractmethod
    def colour(self, noise: Floats) -> Floats:
        """Give standard normal ``noise`` (day, asset) these correlations."""

    @abstractmethod
    def log_density(self, z: Floats) -> Floats:
        """Each day's normal log density of ``z`` (day, asset), or of its only row."""

    def total(self, sd: Floats) -> Floats:
        """The sum over the days of the covariances with standard deviations (day, asset)."""
        size = sd.shape[1]
        (rows, columns), total = np.tril_indices(size), np.zeros((size, size))
        for first in range(0, len(sd), piece := max(_CELLS // size**2, 1)):
            days = slice(first, first + piece)
            products = self.entries(rows, columns, days) * sd[days, rows] * sd[days, columns]
            total[rows, columns] += products.sum(axis=0)
        return total + np.tril(total, -1).T


class Scaled(DailyCorrelation):
    """``I + strength[t] * pattern``, for a symmetric pattern with a zero diagonal."""

    def __init__(self, pattern: Floats, strength: Floats, *spectrum: Floats) -> None:
        self.pattern, self.strength = pattern, strength
        values, self.vectors = spectrum or np.linalg.eigh(pattern)
        self.values = 1 + np.outer(strength, values)

    def entries(self, rows: Array, columns: Array, days: slice = slice(None)) -> Floats:
        return np.outer(self.strength[days], self.pattern[rows, columns]) + (rows == columns)

    def colour(self, noise: Floats) -> Floats:
        # By the symmetric root, which does not depend on the choice among equal eigenvalues.
        return (noise @ self.vectors * np.sqrt(self.values)) @ self.vectors.T

    def total(self, sd: Floats) -> Floats:
        return np.diag(np.square(sd).sum(axis=0)) + (sd.T * self.strength) @ sd * self.pattern

    def log_density(self, z: Floats) -> Floats:
        terms = LOG_2PI + np.log(self.values) + np.square(z @ self.vectors) / self.values
        return -0.5 * terms.sum(axis=1)


@kernel
def scaled_logp(
    x: Floats,
    omega: Floats,
    alpha: Floats,
    beta: Floats,
    pattern: Floats,
    strength: Floats,
    values: Floats,
    vectors: Floats,
    first: Floats,
) -> tuple[float, Floats, Floats, Floats, Floats, Floats, Floats]:
    """For :class:`Scaled`, given the pattern's spectrum. Costs O(time x asset^2)."""
    days, size = x.shape
    z, h, logp = standardise(x, omega, alpha, beta, first)
    u, weighted = np.dot(vectors.T, z.T), np.empty((size, days))
    d_strength, traces, wrong = np.zeros(days), np.zeros(size), 0
    for i in range(size):
        own, scaled, value, trace = u[i], weighted[i], values[i], 0.0
        for t in range(days):
            eigenvalue = 1 + strength[t] * value
            inverse, wrong = 1 / eigenvalue, wrong + (not eigenvalue > 0)
            logp -= 0.5 * (LOG_2PI + log(eigenvalue) + own[t] * own[t] * inverse)
            own[t] *= -inverse
            scaled[t] = 0.5 * strength[t] * own[t]
            d_strength[t] += 0.5 * value * (own[t] * own[t] - inverse)
            trace += 0.5 * strength[t] * inverse
        traces[i] = trace
    core = np.dot(weighted, u.T)
    for i in range(size):
        core[i, i] -= traces[i]
    d_z = np.dot(u.T, vectors.T)
    d_x, d_omega, d_alpha, d_beta, _ = standardise_adjoint(x, alpha, beta, h, d_z)
    d_pattern = np.dot(np.dot(vectors, core.T), vectors.T)
    logp = logp if wrong == 0 and logp < np.inf else -np.inf
    return logp, d_x, d_omega, d_alpha, d_beta, d_pattern, d_strength


class Chain(DailyCorrelation):
    """Products of the correlations ``links`` (day, asset - 1) between neighbours in ``order``."""

    def __init__(self, links: Floats, order: Array) -> None:
        self.links, self.order, self.position = links, order, np.argsort(order)

    def entries(self, rows: Array, columns: Array, days: slice = slice(None)) -> Floats:
        links, i, j = self.links[days], self.position[rows], self.position[columns]
        links = np.c_[np.ones(len(links)), links]
        logs = np.log(np.maximum(np.abs(links), 1e-300)).cumsum(axis=1)
        signs = np.where(links < 0, -1.0, 1.0).cumprod(axis=1)
        return np.exp(-np.abs(logs[:, i] - logs[:, j])) * signs[:, i] * signs[:, j]

    def colour(self, noise: Floats) -> Floats:
        z = noise.copy()
        for link, i, j in zip(self.links.T, self.order[1:], self.order, strict=False):
            z[:, i] = link * z[:, j] + np.sqrt(1 - link * link) * noise[:, i]
        return z

    def log_density(self, z: Floats) -> Floats:
        ordered, variances = z[:, self.order], 1 - self.links**2
        squares = np.square(ordered[:, 1:] - self.links * ordered[:, :-1]) / variances
        later = (LOG_2PI + np.log(variances) + squares).sum(axis=1)
        return -0.5 * (LOG_2PI + ordered[:, 0] ** 2 + later)


@kernel
def chain_logp(
    x: Floats,
    omega: Floats,
    alpha: Floats,
    beta: Floats,
    links: Floats,
    order: Array,
    first: Floats,
) -> tuple[float, Floats, Floats, Floats, Floats, Floats]:
    """For :class:`Chain`. Costs O(time x asset)."""
    days, size = x.shape
    z, h, logp = standardise(x, omega, alpha, beta, first)
    d_z, d_links, wrong = np.zeros((days, size)), np.empty(links.shape), 0
    for t in range(days):
        logp -= 0.5 * (size * LOG_2PI + z[t, order[0]] * z[t, order[0]])
        d_z[t, order[0]] = -z[t, order[0]]
        for k in range(size - 1):
            i, j, link = order[k + 1], order[k], links[t, k]
            variance, error = 1 - link * link, z[t, i] - link * z[t, j]
            ratio, wrong = error / variance, wrong + (not variance > 0)
            logp -= 0.5 * (log(variance) + error * ratio)
            d_z[t, i] -= ratio
            d_z[t, j] += link * ratio
            d_links[t, k] = link / variance + ratio * (z[t, j] - link * ratio)
    d_x, d_omega, d_alpha, d_beta, _ = standardise_adjoint(x, alpha, beta, h, d_z)
    logp = logp if wrong == 0 and logp < np.inf else -np.inf
    return logp, d_x, d_omega, d_alpha, d_beta, d_links


class Factored(DailyCorrelation):
    """``L diag(exp(levels[t])) L'`` scaled to a unit diagonal, where ``L`` inverts ``I - Phi``.

    ``garps`` (day, pair) are ``Phi[rows, columns]``. Those indices and ``levels`` (day, asset)
    follow the model's ``order``.
    """

    def __init__(
        self, garps: Floats, levels: Floats, rows: Array, columns: Array, order: Array
    ) -> None:
        L = np.zeros((len(garps), len(order), len(order)))
        L[:, rows, columns] = garps
        for i in range(len(order)):
            L[:, i : i + 1, :i] = L[:, i : i + 1, :i] @ L[:, :i, :i]
            L[:, i, i] = 1.0
        L *= np.exp(levels / 2)[:, None]
        self.order = order
        self.roots = (L / np.linalg.norm(L, axis=2, keepdims=True))[:, np.argsort(order)]

    def entries(self, rows: Array, columns: Array, days: slice = slice(None)) -> Floats:
        return (self.roots[days] @ self.roots[days].transpose(0, 2, 1))[:, rows, columns]

    def colour(self, noise: Floats) -> Floats:
        return np.einsum("tij,tj->ti", self.roots, noise)

    def log_density(self, z: Floats) -> Floats:
        shocks, total = np.zeros(self.roots.shape[:2]), np.zeros(len(self.roots))
        for j, i in enumerate(self.order):
            row = self.roots[:, i]
            shocks[:, j] = (z[:, i] - (row * shocks).sum(axis=1)) / row[:, j]
            total -= np.log(row[:, j]) + (LOG_2PI + shocks[:, j] ** 2) / 2
        return total


@kernel
def factored_logp(
    x: Floats,
    omega: Floats,
    alpha: Floats,
    beta: Floats,
    garps: Floats,
    levels: Floats,
    rows: Array,
    columns: Array,
    order: Array,
    first: Floats,
) -> tuple[float, Floats, Floats, Floats, Floats, Floats, Floats]:
    """For :class:`Factored`. Costs O(time x pair x asset), in loops that run over the days."""
    days, size = x.shape
    z, h, logp = standardise(x, omega, alpha, beta, first)
    phi, d_phi = np.empty((len(rows), days)), np.zeros((len(rows), days))
    root, d_root = np.zeros((size, size, days)), np.zeros((size, size, days))
    sd, e, d_w = np.zeros((size, days)), np.zeros((size, days)), np.zeros((size, days))
    w = np.empty((size, days))
    d_z, d_levels, d_garps = np.empty(x.shape), np.empty(x.shape), np.empty(garps.shape)
    for t in range(days):
        for k in range(len(rows)):
            phi[k, t] = garps[t, k]

    # The root of the unscaled matrix, a row at a time; w is z on that matrix's scale.
    for i in range(size):
        for t in range(days):
            root[i, i, t] = exp(levels[t, i] / 2)
        for k in range(len(rows)):
            if rows[k] == i:
                add_product(e[i], 1.0, phi[k], w[columns[k]])
                for j in range(columns[k] + 1):
                    add_product(root[i, j], 1.0, phi[k], root[columns[k], j])
        for j in range(i + 1):
            add_product(sd[i], 1.0, root[i, j], root[i, j])
        for t in range(days):
            sd[i, t] = np.sqrt(sd[i, t])
            w[i, t] = sd[i, t] * z[t, order[i]]
            shock = (w[i, t] - e[i, t]) / root[i, i, t]
            logp += log(sd[i, t]) - 0.5 * (LOG_2PI + levels[t, i] + shock * shock)
            e[i, t], d_levels[t, i] = shock / root[i, i, t], 0.5 * (shock * shock - 1)

    for i in range(size - 1, -1, -1):
        for t in range(days):
            slope = d_w[i, t] - e[i, t]
            d_z[t, order[i]] = slope * sd[i, t]
            sd[i, t] = (1 + slope * w[i, t]) / (sd[i, t] * sd[i, t])
        for j in range(i + 1):
            add_product(d_root[i, j], 1.0, sd[i], root[i, j])
        for t in range(days):
            d_levels[t, i] += 0.5 * d_root[i, i, t] * root[i, i, t]
        for k in range(len(rows)):
            if rows[k] == i:
                add_product(d_phi[k], 1.0, e[i], w[columns[k]])
                add_product(d_w[columns[k]], 1.0, e[i], phi[k])
                for j in range(columns[k] + 1):
                    add_product(d_phi[k], 1.0, d_root[i, j], root[columns[k], j])
                    add_product(d_root[columns[k], j], 1.0, d_root[i, j], phi[k])
    for t in range(days):
        for k in range(len(rows)):
            d_garps[t, k] = d_phi[k, t]
    d_x, d_omega, d_alpha, d_beta, _ = standardise_adjoint(x, alpha, beta, h, d_z)
    return logp if logp < np.inf else -np.inf, d_x, d_omega, d_alpha, d_beta, d_garps, d_levels
