"""Edited laws of the standard shocks: read from the graph, and as tables that a fit can keep."""

from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from scipy.special import gammaln

from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.dynamic_factor_sv.paths import LOG_SQUARES
from covzoo.samplers.graph import Graph, Values

# Evenly spaced in asinh(u), which reaches far enough for the variance of a t law near nu = 2.
_PLACES, _SPACING = np.linspace(-12, 12, 257, retstep=True)
NODES = np.sinh(_PLACES)
_LEAST = -700.0
_NUS = 2 + np.geomspace(0.2, 200, 40)


class GraphLaw:
    """The log density of ``z``, or of ``y`` at a location of zero and an sd of one."""

    def __init__(self, graph: Graph, name: str) -> None:
        self.name, term = name, graph.terms[name]
        if name == "y":
            (law, seen, _), model = graph.model["y"].owner.inputs, graph.model
            zeros = pt.zeros(seen.data.shape)
            standard = graph_replace(
                law, {model["own_location"]: zeros, model["own_sd"]: zeros + 1}
            )
            term = graph.expression(pm.logp(standard, pt.matrix(name), warn_rvs=False))
        self.function = graph.function(term)
        self.parents = set(self.function.names) - {name}

    def __call__(self, values: Values, u: Floats) -> Floats:
        """Of shocks (process, time)."""
        given = {name: values[name] for name in self.parents}
        if self.name == "y":
            return self.function(given | {"y": u.T}).T
        return self.function(given | {"z": u})

    def table(self, values: Values, shape: tuple[int, ...]) -> Floats:
        """(process, node). The graph takes no other shape, so the nodes go in as days."""
        turns = np.resize(NODES, (-(-len(NODES) // shape[1]), shape[1]))
        return np.hstack([self(values, u + np.zeros(shape)) for u in turns])[:, : len(NODES)]


def unit_student(u: Floats, nu: Floats) -> Floats:
    """The log density of a Student-t of unit variance, or where all nu are infinite a normal."""
    if np.isinf(nu).all():
        return -(u**2 + np.log(2 * np.pi)) / 2 + np.zeros(nu.shape)
    constant = gammaln((nu + 1) / 2) - gammaln(nu / 2) - np.log(np.pi * (nu - 2)) / 2
    return constant - (nu + 1) / 2 * np.log1p(u**2 / (nu - 2))


class Tables:
    """Laws from their log densities (..., node), taken as straight between the nodes."""

    def __init__(self, log_density: Array) -> None:
        self.heights = np.fmax(log_density, _LEAST)
        self.mass = np.exp(self.heights) * (np.cosh(_PLACES) * _SPACING).astype(log_density.dtype)
        self.total = self.mass.sum(axis=-1, dtype=float)
        self.mean, self.square, self.size = (
            self.mass @ x.astype(self.mass.dtype) / self.total
            for x in (NODES, NODES**2, abs(NODES))
        )
        self.variance = self.square - self.mean**2

    @cached_property
    def nearest_nu(self) -> Floats:
        """That of the t with the same mean square and the same mean size."""
        return np.interp(self.size**2 / self.square, _STUDENTS.size**2 / _STUDENTS.square, _NUS)

    def at(self, u: Floats) -> tuple[Floats, Floats]:
        """The log density and its slope at u (lane, sample, process), of tables (lane, process)."""
        place = ((np.arcsinh(u) - _PLACES[0]) / _SPACING).clip(0, len(NODES) - 1.001)
        node = place.astype(int)
        flat = node + len(NODES) * np.arange(self.total.size).reshape(len(u), 1, -1)
        left = self.heights.take(flat)
        rise = self.heights.take(flat + 1) - left
        height = left + rise * (place - node) - np.log(self.total)[..., None, :]
        return height, rise / (_SPACING * np.sqrt(1 + u * u))

    def scores(self) -> Floats:
        """(process, 2, node): the slope in the log variance, as the paths' kernel takes it."""
        sizes = np.exp((LOG_SQUARES + np.array([[-0.2], [0.2]])) / 2)
        u = np.multiply.outer(np.multiply.outer([-1, 1], sizes), np.sqrt(self.square))
        heights = self.at(u.reshape(1, -1, len(self.square)))[0].reshape(u.shape)
        return ((heights[:, 0] - heights[:, 1]) / 0.4 - 0.5).transpose(2, 0, 1).copy()

    def draw(self, lanes: Array, rng: np.random.Generator) -> Floats:
        """(path, process), of which path i is from the tables of ``lanes[i]``."""
        processes = np.arange(self.total.shape[1])
        levels = rng.random((len(lanes), len(processes))) * self.total[lanes]
        node = np.zeros(levels.shape, dtype=int)
        for width in len(NODES) >> np.arange(1, len(NODES).bit_length()):
            node += width * (self._cumulative[lanes[:, None], processes, node + width - 1] < levels)
        return np.sinh(_PLACES[node] + _SPACING * rng.uniform(-0.5, 0.5, levels.shape))

    @cached_property
    def _cumulative(self) -> Floats:
        return self.mass.cumsum(axis=-1)


_STUDENTS = Tables(unit_student(NODES, _NUS[:, None]))
