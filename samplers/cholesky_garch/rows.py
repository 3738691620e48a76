"""Cholesky GARCH as its steps see it: regressions with GARCH errors, one for each asset."""

from collections.abc import Callable, Mapping

import numpy as np
from pytensor.graph.basic import Variable
from threadpoolctl import threadpool_limits

from covzoo.kernels.cholesky_garch.estimate import estimate
from covzoo.kernels.cholesky_garch.likelihood import standardised
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.garch import GARCH, garch_logp, garch_variances, series_logp
from covzoo.kernels.garch_regression import inside
from covzoo.kernels.garps import Garps, garch_series
from covzoo.kernels.incomplete import completed
from covzoo.samplers.graph import Graph, Values
from covzoo.samplers.numpy_function import NumpyFunction
from covzoo.samplers.step import Changes

_BATCH = 16  # Rows go in batches that fit the cache.


class Rows:
    """The data and parameters of a graph, and each row's likelihood. Arrays run over the assets.

    Parameters
    ----------
    mean : Variable
        The mean term of the returns.

    Attributes
    ----------
    level : str or None
        The free variable, if any, that is added to each asset's mean on every day.
    """

    def __init__(self, graph: Graph, garps: Garps, mean: Variable) -> None:
        self.graph, self.garps = graph, garps
        self.assets = len(garps.position)
        self.order = np.argsort(garps.position)
        self.batches = [slice(i, i + _BATCH) for i in range(0, self.assets, _BATCH)]
        self._mean = NumpyFunction(graph.expression(mean))
        self.centre = graph.read(graph.default_point)
        self.series = garch_series(garps.position, len(self.outer(self.centre)) > 0)
        self.level = next(filter(self._is_level, self._mean.names), None)

    def _is_level(self, name: str) -> bool:
        if not self.graph.is_free_vector(name, self.assets):
            return False
        before = self.centre
        for scale in (0.01, -1.0):
            shift = scale * np.arange(1.0, self.assets + 1)
            moved = self._mean(before.replace({name: before[name] + shift})) - self._mean(before)
            if not np.allclose(moved, shift):
                return False
        return True

    def outer(self, values: Values) -> Floats:
        return np.array(values["standardiser"])

    def centred(self, values: Values) -> Floats:
        """The returns less their mean term: (time, asset)."""
        return np.subtract(values["y"], self._mean(values), order="C")

    def returns(self, values: Values) -> Floats:
        """What ``T`` acts on: (time, asset)."""
        return standardised(self.centred(values), self.outer(values))[0]

    def garch(self, values: Values) -> Floats:
        """Every innovation's (omega, alpha, beta, first): (4, asset)."""
        return every_garch(values, values["first_variance"], self.series)

    def entries(self, values: Values) -> Floats:
        """The GARPs."""
        return self.garps.entries(values["garp"], values["lam"] if self.garps.exponents else None)

    def innovations(self, z: Floats, entries: Floats) -> Floats:
        return z @ self.garps.matrix(entries).T

    def in_garch(self, e: Floats) -> Callable[[Floats], Floats]:
        """Each row's log likelihood as a function of :meth:`garch`, for these innovations."""
        pieces = [(batch, e[:, batch].copy()) for batch in self.batches]

        def logp(garch: Floats) -> Floats:
            return np.concatenate([series_logp(e, *garch[:, batch].copy()) for batch, e in pieces])

        return logp

    def in_garps(self, z: Floats, garch: Floats) -> Callable[[Floats, bool], tuple[Floats, Floats]]:
        """As a function of the GARPs: each row's log likelihood, if wanted, and the gradient."""
        ordered, parameters = z.T[self.order], garch[:, self.order]
        rows, columns = (place - 1 for place in self.garps.places)

        def evaluate(entries: Floats, wanted: bool) -> tuple[Floats, Floats]:
            T, slopes = np.eye(self.assets), np.zeros((self.assets, self.assets))
            T[rows, columns], logp = -entries, np.zeros(self.assets)
            for batch in self.batches:
                used = slice(max(batch.start - self.garps.bands, 0), batch.stop)
                e, own = ordered[used].T @ T[batch, used].T, parameters[:, batch].copy()
                slopes[batch, used] = -(ordered[used] @ garch_logp(e, *own)[1]).T
                if wanted:
                    logp[self.order[batch]] = series_logp(e, *own)
            return logp, slopes[rows, columns]

        return evaluate

    def regressors(self, z: Floats, asset: int) -> Floats:
        """The columns of an asset's regression under a linear structure: (time, coefficient)."""
        row = self.garps.row(asset)
        columns = z[:, self.garps.pairs[1][row]]
        return columns if self.garps.by_row else columns @ self.garps.design[row]

    def estimate(self) -> Changes:
        """Values near the likelihood's maximum, whatever the priors."""
        values = self.centre
        start = {self.level: np.nanmean(values["y"], axis=0)} if self.level else {}
        x = completed(self.centred(values.replace(start)))
        z, first = standardised(x, self.outer(values))[0], np.array(values["first_variance"])
        with threadpool_limits(1):
            garp, lam, garch = estimate(self.garps, z, first, self.series)
        garch = garch[:, self.series]
        return start | {"garp": garp, "lam": lam} | inside(garch[:3], garch[3])

    def disperse(self, centre: Changes, rng: np.random.Generator) -> Changes:
        """A chain's start: a little wider around :meth:`estimate` than the posterior."""
        z, first = self.returns(self.centre), self.centre["first_variance"]
        precision = np.square(z).sum(axis=0)[self.garps.pairs[1]] / first[self.garps.pairs[0]]
        if not self.garps.by_row:
            precision = precision @ np.square(self.garps.design)
        garp = centre["garp"] + 1.5 * rng.standard_normal(len(precision)) / np.sqrt(precision)
        garch = np.array([centre[name] for name in GARCH])
        speed, news = np.exp(rng.normal(0, [[0.3], [0.15]], (2, len(self.series))))
        garch = np.array([garch[0] * speed, garch[1] * speed * news, 1 - (1 - garch[2]) * speed])
        return centre | {"garp": garp} | inside(garch, first[self.series])

    def density(self, values: Values, base: Values) -> float:
        """The term of ``y`` as the steps compute it, to hold against the graph."""
        x = self.centred(base)
        if self.level:
            x += base[self.level] - values[self.level]
        z, g = standardised(x, self.outer(values))
        e = self.innovations(z, self.entries(values))
        h = garch_variances(e, *self.garch(values))[:-1]
        return -0.5 * float(np.sum(np.log(h * g[:-1]) + e * e / h))


def every_garch(values: Mapping[str, Array], first: Floats, series: Array) -> Floats:
    """(omega, alpha, beta, first) by asset, with a variance of one outside ``series``."""
    garch = np.zeros((4, len(first)))
    garch[0], garch[3] = 1.0, first
    garch[:3, series] = [values[name] for name in GARCH]
    return garch
