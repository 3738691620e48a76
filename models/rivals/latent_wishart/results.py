"""What a latent Wishart fit keeps of its paths, and the results that follow from that."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy.special import gammaln

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.packed import position, triangle
from covzoo.kernels.resampling import mean_weight, systematic
from covzoo.models.core.fit import Fit
from covzoo.models.core.forecast import Forecast
from covzoo.models.inference.likelihood import LikelihoodSpec
from covzoo.models.inference.sampling import evenly_spaced
from covzoo.models.parts.moments import MATRIX
from covzoo.models.parts.particle_filter import (
    ParticleFilter,
    filtered_draws,
    no_marginal_likelihood,
    replace_state,
    spread,
)
from covzoo.models.rivals.latent_wishart.law import PrecisionPath, bartlett
from covzoo.samplers.assemble import Sweep
from covzoo.samplers.graph import Values

# The forecast covariance is a mean over at least this many paths, however few are asked for.
_FEWEST_PATHS = 2000


def with_precisions(data: xr.Dataset, standardise: bool) -> xr.Dataset:
    """Add each series' ``scale``, and two matrices of the returns over that scale.

    ``log_precision`` is the sample's. ``first`` is the precision before the data: that of the
    earliest days, with weights that fall by 6 % a day and a tenth for the whole sample.
    """
    scale = np.sqrt(data["variance"].to_numpy()) if standardise else np.ones(data.sizes["asset"])
    z, moment = data["y"].to_numpy() / scale, data["moment"].to_numpy() / np.outer(scale, scale)
    weights = 0.94 ** np.arange(len(z))
    early = 0.9 * (z.T * weights) @ z / weights.sum() + 0.1 * moment
    return data.assign(
        scale=("asset", scale),
        first=(MATRIX, np.linalg.inv(early)),
        log_precision=(MATRIX, -_spectral(moment, np.log)),
    )


class PathRecorder:
    """Every draw's last precision of the standardised returns, and a thinned set of paths."""

    def __init__(self, data: xr.Dataset, outside: bool, draws: int, paths: int) -> None:
        self.data, self.outside, self.kept = data, outside, evenly_spaced(draws, paths)
        self.last: list[Floats] = []
        self.paths: list[Array] = []

    def record(self, draw: int, values: Values) -> None:
        chi, noise, A, d, nu = (values[name] for name in ("chi", "noise", "A", "d", "nu"))
        path = PrecisionPath(chi, noise, A, d, nu, self.data["first"].to_numpy(), self.outside)
        self.last.append(path.F[-1] @ path.F[-1].T)
        if draw in self.kept:
            roots = path.covariance_roots() * self.data["scale"].to_numpy()[:, None]
            self.paths.append((roots @ roots.mT)[:, *triangle(len(A))].astype(np.float32))

    def groups(self, chains: Sequence[Self], draws: int) -> dict[str, xr.Dataset]:
        kept, chain = [draw for draw in self.kept if draw < draws], np.arange(len(chains))
        last = np.array([own.last[:draws] for own in chains])
        paths = np.array([own.paths[: len(kept)] for own in chains])
        labels = {dim: self.data.indexes[dim] for dim in MATRIX}
        return {
            "state": xr.Dataset(
                {"precision": (("chain", "draw", *MATRIX), last)},
                {"chain": chain, "draw": np.arange(draws)} | labels,
            ),
            "paths": xr.Dataset(
                {"covariance": (("chain", "draw", "time", "entry"), paths)},
                {"chain": chain, "draw": kept, "time": self.data.indexes["time"]},
            ),
        }


class WishartFilter(ParticleFilter):
    """A fully adapted filter, whose particles are precisions of the standardised returns.

    Given yesterday's precision, today's returns are multivariate t, and today's precision given
    them is Wishart with one more degree of freedom. So particles are weighted first and moved
    after. ``outside`` selects the form.
    """

    default_particles = 1000

    def __init__(self, fit: Fit, options: Mapping[str, Any], outside: bool) -> None:
        super().__init__(fit, options)
        self.outside, self.scale = outside, fit._data["scale"].to_numpy()
        # The level of log X is linear in log A and 1 / nu, so these means keep it.
        self.d, self.nu = fit._draws("d").mean(), 1 / np.mean(1 / fit._draws("nu"))
        if self.updated:
            self.root = self.stored("root")
        else:
            self.root = _spectral(_spectral(fit._draws("A"), np.log).mean(axis=0) / 2, np.exp)

    def start(self, rng: np.random.Generator) -> Floats:
        return np.tile(self.fit._data["first"].to_numpy(), (self.particles, 1, 1))

    def after_fit(self) -> Floats:
        return self.fit._draws("precision", "state")

    def step(self, cloud: Floats, y: Floats, rng: np.random.Generator) -> tuple[float, Floats]:
        nu, (count, size, _) = self.nu, cloud.shape
        values, vectors = np.linalg.eigh(cloud)
        values = np.maximum(values, 1e-15 * values[:, -1:])
        power = vectors * values[:, None] ** (self.d / 2) @ vectors.mT
        M = self.root @ power if self.outside else power @ self.root
        density, seen = 0.0, not np.isnan(y).all()
        if seen:
            w = (y / self.scale) @ M
            growth = 1 + np.square(w).sum(axis=1) / nu
            weights = (self.d * np.log(values).sum(axis=1) - (nu + 1) * np.log(growth)) / 2
            density, chances = mean_weight(weights)
            density += gammaln((nu + 1) / 2) - gammaln((nu + 1 - size) / 2)
            density += np.linalg.slogdet(self.root)[1]
            density -= np.log(np.sqrt(np.pi * nu) * self.scale).sum()
            # M times the root of inv(I + w w' / nu).
            shrunk = w / (nu * (growth + np.sqrt(growth)))[:, None]
            M = M - (M @ w[:, :, None]) * shrunk[:, None]
            M = M[systematic(chances, rng.random(), count)]
        chi, noise = bartlett(rng, nu + seen, count, size)
        G = np.zeros(cloud.shape)
        G[:, np.tri(size, k=-1, dtype=bool)], G[:, range(size), range(size)] = noise, np.sqrt(chi)
        F = M @ G
        return density, F @ F.mT / nu

    def draws(self, cloud: Floats, count: int, rng: np.random.Generator) -> Floats:
        covariances = np.linalg.inv(spread(cloud, count, rng)) * np.outer(self.scale, self.scale)
        return covariances[:, *triangle(len(self.scale))]

    def finish(self, tree: xr.DataTree, cloud: Floats, y: Floats, rng: np.random.Generator) -> None:
        replace_state(tree, "precision", spread(cloud, len(self.fit._draws("d")), rng))
        tree["filter"]["root"] = xr.DataArray(self.root, dims=("axis_1", "axis_2"))


def _spectral(matrices: Floats, function: Callable[[Floats], Floats]) -> Floats:
    values, vectors = np.linalg.eigh(matrices)
    return vectors * function(values)[..., None, :] @ vectors.mT


@dataclass(frozen=True)
class LatentWishartResults(LikelihoodSpec):
    """Covariance paths and forecasts of a latent Wishart model."""

    @property
    def _outside(self) -> bool:
        raise NotImplementedError

    def _recorder(
        self, sweep: Sweep, data: xr.Dataset, draws: int, paths: int
    ) -> PathRecorder | None:
        edited = self._edited_terms(sweep.graph.model, data)
        return None if edited else PathRecorder(data, self._outside, draws, paths)

    def _covariance_draws(self, fit: Fit, rows: Array, columns: Array) -> Floats:
        fit._require_structure("covariance paths", ["y"])
        entries = position(rows, columns)
        parts = [fit._draws("covariance", "paths")[..., entries]]
        if (later := filtered_draws(fit)) is not None:
            parts.append(later[..., entries].transpose(1, 0, 2))
        return np.hstack(parts, dtype=float)

    def _log_predictive(self, fit: Fit, new: Any, **options: Any) -> xr.DataArray:
        return WishartFilter(fit, options, self._outside).log_predictive(new)

    def _log_density_ahead(
        self, fit: Fit, steps: Array, y: Floats, paths: int, rng: np.random.Generator
    ) -> Floats | None:
        return WishartFilter(fit, {}, self._outside).ahead(steps, y, rng)

    def _update(self, fit: Fit, new: Any, **more_data: Any) -> xr.DataTree:
        return WishartFilter(fit, more_data, self._outside).update(new)

    def _marginal_likelihood(
        self, fit: Fit, rng: np.random.Generator, **options: Any
    ) -> tuple[float, float, str] | None:
        raise no_marginal_likelihood("LatentWishart")

    def _forecast(self, fit: Fit, steps: int, draws: int, rng: np.random.Generator) -> Forecast:
        A, d, nu = (fit._draws(name) for name in ("A", "d", "nu"))
        last, size = fit._draws("precision", "state"), len(fit.assets)
        if nu.min() <= size + 1:
            raise CovzooError(
                f"Some draws of nu are at most {size + 1}, where the forecast has no finite "
                "covariance. Give nu a prior above that."
            )
        count, scale = max(draws, _FEWEST_PATHS), fit._data["scale"].to_numpy()
        covariance, paths = np.zeros((steps, size, size)), rng.standard_normal((count, steps, size))
        for z, k in zip(paths, rng.permutation(np.arange(count) * len(d) // count), strict=True):
            shocks = bartlett(rng, nu[k], steps, size)
            path = PrecisionPath(*shocks, A[k], d[k], nu[k], last[k], self._outside)
            roots = path.covariance_roots() * scale[:, None]
            covariance += roots @ roots.mT / count
            z[:] = np.einsum("tij,tj->ti", roots, z)
        return Forecast._from_arrays(covariance, paths[:draws], fit.assets)
