"""A point of the model in the sampler's own coordinates, and its log densities there."""

from functools import cached_property

import numpy as np
from scipy.special import gammaln

from covzoo.kernels.compiled import Floats
from covzoo.kernels.dynamic_factor_sv.paths import decayed_sums, tail_fit
from covzoo.kernels.vector_math import scaled_exp
from covzoo.samplers.dynamic_factor_sv.laws import NODES, Tables, unit_student
from covzoo.samplers.dynamic_factor_sv.panel import Panel
from covzoo.samplers.graph import Values
from covzoo.samplers.step import Changes


class State:
    """The graph has ``h`` and ``z``. Moves are easier in ``H = h + push`` and the factors ``f``.

    Parameters stay in ``values``, where the priors read them, and ``state[name]`` gives one in the
    shape that the kernels take.

    Attributes
    ----------
    shared : (time,)
        ``common + daily``.
    drift : (factor, block, asset)
    """

    def __init__(self, panel: Panel, values: Values) -> None:
        self.panel, self.values = panel, values.replace({})
        assets, zeros = panel.assets, np.zeros(panel.days)
        mean, self.offset = panel.added(values)
        self.y = panel.y - mean
        self.common = values["common"] if "common" in panel.paths else zeros
        self.shared = self.common + values["daily"] if "daily" in panel.paths else zeros
        self.H, z = np.array(values["h"]), np.array(values["z"])
        self.H[assets:] += self._push(z)
        self.f = z * scaled_exp(self.factor_log_variances(), 0.5)
        self.drift = np.zeros((panel.factors, panel.blocks, assets))
        if "drift" in panel.paths:
            self.drift[:] = values["drift"].transpose(0, 2, 1)

    def __getitem__(self, name: str) -> Floats:
        return self.panel.read(self.values, name)

    def by_process(self, name: str) -> Floats:
        """``mu``, ``phi``, ``sigma`` or ``nu`` of the assets, then of the factors."""
        rest = np.zeros(self.panel.factors) if name == "mu" else self[f"factor_{name}"]
        return np.concatenate([self[name], rest])

    def students(self) -> Floats:
        """(2, process): the standard shocks' nu and variance, as the kernels take them.

        The nearest t stands in for an edited law, and moves are then accepted by :meth:`excess`.
        """
        found = np.array([self.by_process("nu"), np.ones(len(self.H))])
        for name in self.panel.laws:
            rows = self.panel.rows[name]
            found[:, rows] = self.laws.nearest_nu[rows], self.laws.square[rows]
        return found

    def excess(self, name: str, errors: Floats, v: Floats) -> Floats:
        """The log of the law of ``y`` or ``z`` over its stand-in, at these log variances."""
        if name not in self.panel.laws:
            return np.zeros((1, 1))
        u, (nu, variance) = errors * np.exp(-v / 2), self.students()[:, self.panel.rows[name], None]
        cells = self.panel.laws[name](self.values, u) - unit_student(u / np.sqrt(variance), nu)
        return np.where(self.panel.seen, cells, 0.0) if name == "y" else cells

    def excess_by_day(self, errors: Floats, v: Floats) -> Floats:
        y, z = (self.excess(name, errors[rows], v[rows]) for name, rows in self.panel.rows.items())
        return y.sum(axis=0) + z.sum(axis=0)

    @cached_property
    def laws(self) -> Tables:
        """Of the standard shocks. A sweep's main step leaves an edited law's parameters alone."""
        found = unit_student(NODES, self.by_process("nu")[:, None])
        for name, law in self.panel.laws.items():
            rows = self.panel.rows[name]
            found[rows] = law.table(self.values, self.H[rows].shape)
        return Tables(found)

    def log_variances(self) -> Floats:
        return self.H + (self.shared + self.offset)

    def factor_log_variances(self) -> Floats:
        rows = slice(self.panel.assets, None)
        offset = self.offset if isinstance(self.offset, float) else self.offset[rows]
        return self.H[rows] + (self.shared + offset)

    def z(self) -> Floats:
        return self.f * scaled_exp(self.factor_log_variances(), -0.5)

    def h(self) -> Floats:
        h = self.H.copy()
        h[self.panel.assets :] -= self._push(self.z())
        return h

    @property
    def persistence(self) -> float:
        """Of the drift, from block to block."""
        return float(np.exp(-self.panel.block / self["memory"]))

    def drift_sd(self) -> Floats:
        """(factor, asset)."""
        return self["drift_size"][:, None] * (self["drift_share"] * self.panel.scale)

    def loadings(self) -> Floats:
        """(factor, block, asset)."""
        return self["B"].T[:, None] + self.drift_sd()[:, None] * self.drift

    def through(self, loadings: Floats) -> Floats:
        """What the factors add to the returns (time, asset) through these loadings."""
        panel = self.panel
        padded = np.zeros((panel.blocks * panel.block, panel.factors))
        padded[: panel.days] = self.f.T
        by_block = padded.reshape(panel.blocks, panel.block, -1) @ loadings.transpose(1, 0, 2)
        return by_block.reshape(-1, panel.assets)[: panel.days]

    def errors(self) -> Floats:
        """Each asset's own part of its return, zero in a gap; then the factors."""
        own = (self.y - self.through(self.loadings()).T) * self.panel.seen
        return np.concatenate([own, self.f])

    def latent(self) -> Changes:
        """The graph's latent variables."""
        found = {"h": self.h(), "z": self.z(), "drift": self.drift.transpose(0, 2, 1)}
        found |= {"common": self.common, "daily": self.shared - self.common}
        return {name: found[name] for name in self.panel.paths}

    def _push(self, z: Floats) -> Floats:
        return decayed_sums(self["gamma"][:, None] * z, self["factor_phi"])


def student_log_likelihood(squares: Floats, counts: Floats, nu: Floats, shift: Floats) -> Floats:
    """Of each row of squared errors, which are Student-t with variance ``exp(shift)``."""
    if np.isinf(nu).all():
        return -(counts * shift + squares.sum(axis=1) * np.exp(-shift)) / 2
    constant = gammaln((nu + 1) / 2) - gammaln(nu / 2) - (np.log(nu - 2) + shift) / 2
    return counts * constant - (nu + 1) / 2 * tail_fit(squares, np.exp(-shift) / (nu - 2))


def log_density(panel: Panel, term: str, values: Values, base: Values) -> float:
    """A term as the kernels take it, less a constant, for holding against the graph's."""
    state, assets = State(panel, values), panel.assets
    if term == "z" and term in panel.laws:
        return panel.laws[term](values, state.z()).sum()
    if term in panel.laws:
        v = state.log_variances()[:assets]
        cells = panel.laws[term](values, state.errors()[:assets] * np.exp(-v / 2)) - v / 2
        return cells[panel.seen].sum()
    if term == "y":
        v = state.log_variances()[:assets]
        squares = state.errors()[:assets] ** 2 * np.exp(-v)
        fit = student_log_likelihood(squares, panel.seen.sum(axis=1), state["nu"], np.zeros(assets))
        return fit.sum() - v[panel.seen].sum() / 2
    if term == "z":
        zeros = np.zeros(panel.factors)
        squares, counts = state.z() ** 2, panel.days + zeros
        return student_log_likelihood(squares, counts, state["factor_nu"], zeros).sum()
    if term == "h":
        mu, phi, sigma = (state.by_process(name)[:, None] for name in ("mu", "phi", "sigma"))
        return _autoregression(state.h() - mu, phi, sigma)
    if term == "drift":
        rho = state.persistence
        return _autoregression(state.drift.transpose(0, 2, 1), rho, np.sqrt(1 - rho**2))
    if term == "common":
        return _autoregression(state.common, state["common_phi"], state["common_sigma"])
    return _autoregression(state.shared - state.common, 0.0, state["daily_sd"])


def _autoregression(x: Floats, phi: Floats | float, sigma: Floats) -> float:
    first = np.sqrt(1 - phi**2) + 0 * x[..., :1]
    shocks = np.concatenate([first * x[..., :1], x[..., 1:] - phi * x[..., :-1]], axis=-1) / sigma
    return float(np.log(first).sum() - (shocks**2 / 2 + np.log(sigma)).sum())
