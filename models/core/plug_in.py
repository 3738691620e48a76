"""Forecasters that give a covariance and no likelihood, and the law of returns around it."""

from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np
import pymc as pm
import xarray as xr
from scipy.linalg import solve_triangular
from scipy.optimize import minimize_scalar
from scipy.special import gammaln

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Array, Floats
from covzoo.models.core.forecast import Forecast, labelled_forecast
from covzoo.models.core.options import Data
from covzoo.models.core.results import Results
from covzoo.models.core.spec import Spec
from covzoo.models.inference.base import Inference, Task
from covzoo.models.inference.point_estimate import one_draw


@dataclass(frozen=True)
class PlugIn(Spec):
    """Returns have a mean of zero, and are normal or Student-t with the forecast covariance."""

    _: KW_ONLY
    errors: Literal["normal", "t"] = "normal"

    def __post_init__(self) -> None:
        super().__post_init__()
        if type(self).mean_term is not Spec.mean_term:
            raise CovzooError("This forecaster has no mean_term. Subtract the mean beforehand.")

    def build(self, data: Data, *, x: Data | None = None, **more_data: Any) -> pm.Model:
        """Refused, as there is no PyMC model."""
        raise CovzooError(f"{type(self).__name__} is a forecasting rule, with no PyMC model.")

    def graph(self, data: xr.Dataset) -> pm.Model:
        return pm.Model(coords=dict(data.indexes))


@dataclass
class DirectEstimate(Inference):
    """The one estimate that a function gives, whatever the ``method``."""

    of: Callable[[xr.Dataset], xr.Dataset]

    def estimate(self, task: Task) -> xr.DataTree:
        posterior = self.of(task.data).expand_dims(chain=[0], draw=[0])
        idata = xr.DataTree.from_dict({"posterior": posterior or one_draw(task.model, {})})
        idata.attrs["method"] = "fixed"
        return idata


class PlugInResults(Results):
    """Forecasts whose days are independent, given the covariances of :meth:`ahead`."""

    def ahead(self, steps: int) -> Floats:
        """The covariances of the next days: (step, asset, asset2)."""
        raise NotImplementedError

    @property
    def nu(self) -> float:
        known = "nu" in self.record.idata["posterior"]
        return self.record.draws("nu").item() if known else np.inf

    def forecast(self, steps: int, draws: int, rng: np.random.Generator) -> Forecast:
        H = self.ahead(steps)
        paths = rng.standard_normal((steps, draws, H.shape[1])) @ np.linalg.cholesky(H).mT
        if self.nu < np.inf:
            paths *= np.sqrt((self.nu - 2) / rng.chisquare(self.nu, (steps, draws, 1)))
        return labelled_forecast(H, paths.swapaxes(0, 1), self.record.assets)

    def log_density_ahead(
        self, steps: Array, y: Floats, paths: int, rng: np.random.Generator
    ) -> Floats:
        return log_densities(distances(self.ahead(int(steps[-1]))[steps - 1], y), self.nu)[None]

    def marginal_likelihood(self, rng: np.random.Generator, **options: Any) -> None:
        raise CovzooError('A forecasting rule has no marginal likelihood. Use method="lfo".')


def distances(covariances: Iterable[Floats], y: Floats) -> Floats:
    """Of each day's observed returns: log |H|, y' H^-1 y, and their count. (3, time)."""
    found = np.zeros((3, len(y)))
    for day, (H, seen) in enumerate(zip(covariances, ~np.isnan(y), strict=True)):
        if seen.any():
            root = np.linalg.cholesky(H if seen.all() else H[np.ix_(seen, seen)])
            z = solve_triangular(root, y[day, seen], lower=True, check_finite=False)
            found[:, day] = 2 * np.log(root.diagonal()).sum(), z @ z, len(z)
    return found


def log_densities(terms: Any, nu: float) -> Floats:
    """From :func:`distances`. The t law is scaled so that H is its covariance."""
    log_det, square, size = terms
    if nu == np.inf:
        return -0.5 * (size * np.log(2 * np.pi) + log_det + square)
    constant = gammaln((nu + size) / 2) - gammaln(nu / 2) - size / 2 * np.log(np.pi * (nu - 2))
    return constant - 0.5 * (log_det + (nu + size) * np.log1p(square / (nu - 2)))


def likeliest(log_density: Callable[[float], Floats], lower: float) -> float:
    """The degrees of freedom, between ``lower`` and a thousand more, with the highest sum."""
    found = minimize_scalar(lambda x: -log_density(lower + np.exp(x)).sum(), bounds=(-3, 7))
    return float(lower + np.exp(found.x))
