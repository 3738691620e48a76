"""Gaussian paths that ``log_variance`` adds, such as a second memory or a sector's volatility."""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy.linalg import lapack

from covzoo.kernels.compiled import Array, Floats
from covzoo.samplers.gaussian_paths import GaussianPath, as_rows, from_rows
from covzoo.samplers.graph import Graph, Values
from covzoo.samplers.numpy_function import NumpyFunction


class AddedPath:
    """Process i adds ``weights[i]`` times row ``owner[i]`` of the path to its log variance."""

    def __init__(self, graph: Graph, path: GaussianPath, offset: NumpyFunction) -> None:
        self.name, self.shape, self.rows, self.days = path.name, path.shape, path.rows, path.days
        self.order, self._offset = len(path.coefficients), offset
        self.term = graph.function(graph.terms[path.name])
        start = [pt.zeros(()), pt.ones(())]
        if path.start is not None and getattr(path.start.owner.op, "name", None) == "normal":
            start = path.start.owner.op.dist_params(path.start.owner)
        if (
            path.coefficients
        ):  # The start only shapes proposals, so its first day may serve for all.
            like = path.first_days(pt.zeros(path.shape))
            axis = -1 if like.type.shape[:-1] == path.shape[:-1] else 0
            start = [pt.take(pt.broadcast_to(x, like.shape), 0, axis=axis) for x in start]
        parts = [*start, path.constant, path.sigma, *path.coefficients]
        self._law = [graph.function(graph.expression(part)) for part in parts]
        self.owner = np.zeros(0, dtype=int)

    def locate(self, values: Values) -> bool:
        """Find ``owner``. Returns whether the model is as this class takes it."""
        numbered, weights = (
            np.arange(self.rows)[:, None] + np.zeros(self.days),
            self.weights(values),
        )
        ratios = self._effect(values, numbered)[:, 0] / np.where(weights == 0, np.inf, weights)
        self.owner = ratios.round().astype(int).clip(0, self.rows - 1)
        x = np.random.default_rng(0).standard_normal(numbered.shape)
        steady = all(np.ptp(self.by_row(part(values)), axis=1).max() == 0 for part in self._law)
        return steady and np.allclose(self._effect(values, x), weights[:, None] * x[self.owner])

    def weights(self, values: Values) -> Floats:
        return self._effect(values, np.ones((self.rows, self.days)))[:, 0]

    def law(self, values: Values) -> Floats:
        """(4 + order, row): the start's mean and sd, the constant, sigma and the coefficients."""
        return np.array([self.by_row(part(values))[:, 0] for part in self._law])

    def log_density(self, values: Values, x: Floats) -> Floats:
        """Of each row of x (row, time)."""
        given = {name: values[name] for name in self.term.names}
        return self.by_row(self.term(given | {self.name: from_rows(x, self.shape)})).sum(axis=1)

    def summed(self, of_processes: Floats) -> Floats:
        """Over the processes of each row."""
        sums = np.zeros((self.rows, *of_processes.shape[1:]))
        if len(np.unique(self.owner)) == len(self.owner):
            sums[self.owner] = of_processes
            return sums
        return (self.owner == np.arange(self.rows)[:, None]) @ of_processes

    def by_row(self, x: Array) -> Floats:
        if x.shape == self.shape:
            return as_rows(x, self.days)
        return np.broadcast_to(x.reshape(-1, 1), (self.rows, 1))

    def _effect(self, values: Values, x: Floats) -> Floats:
        moved, none = (values.replace({self.name: from_rows(y, self.shape)}) for y in (x, 0 * x))
        return (self._offset(moved) - self._offset(none)).T


class Smoothed(NamedTuple):
    """A path's law, were each day a normal observation: ``x = root'^-1 (centre + shocks)``.

    All rows lie end to end in one banded Cholesky factor.
    """

    root: Floats
    centre: Floats

    def path(self, shocks: Floats) -> Floats:
        return _solve(self.root, self.centre + shocks, "T")

    def shocks(self, x: Floats) -> Floats:
        flat, product = x.ravel(), np.zeros(x.size)
        for lag, band in enumerate(self.root):
            product[: x.size - lag] += band[: x.size - lag] * flat[lag:]
        return product.reshape(x.shape) - self.centre

    def by_shocks(self, by_path: Floats) -> Floats:
        """A gradient in the shocks, from that in the path."""
        return _solve(self.root, by_path, "N")

    @property
    def log_jacobians(self) -> Floats:
        return -np.log(self.root[0]).reshape(self.centre.shape).sum(axis=1)


def smoothed(law: Floats, seen: Floats, information: Floats) -> Smoothed:
    """Given ``seen`` (row, time), with each row's ``information`` (row, 1) a day."""
    first_mean, first_sd, constant, sigma, *coefficients = law[..., None]
    order, days = len(coefficients), seen.shape[1]
    bands, linear = np.zeros((order + 1, *seen.shape)), information * seen
    bands[0] += information
    bands[0, :, :order] += first_sd**-2.0
    linear[:, :order] += first_mean / first_sd**2
    taps = [1 / sigma, *(-each / sigma for each in coefficients)]
    for far, tap in enumerate(taps):
        linear[:, order - far : days - far] += tap * constant / sigma
        for near in range(far + 1):
            bands[far - near, :, order - far : days - far] += tap * taps[near]
    root, failed = lapack.dpbtrf(bands.reshape(order + 1, -1), lower=1)
    root = root * np.nan if failed else root
    return Smoothed(root, _solve(root, linear, "N"))


def _solve(root: Floats, x: Floats, transposed: str) -> Floats:
    return lapack.dtbtrs(root, x.reshape(-1, 1), uplo="L", trans=transposed)[0].reshape(x.shape)
