"""Fitted means, densities and forecasts of the paper's model, from its kernels."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.wishart_rcov import predictive
from covzoo.kernels.wishart_rcov.density import distances, returns_log_density
from covzoo.kernels.wishart_rcov.history import History, is_present, recent_days
from covzoo.kernels.wishart_rcov.paths import Parameters
from covzoo.models.core.record import Record


@dataclass
class Compiled:
    """The shortcut for :class:`~covzoo.models.wishart_rcov.stated.Stated`, with its methods."""

    record: Record
    max_window: int

    def means(self, data: xr.Dataset, last: int, chosen: Array) -> Iterator[Floats]:
        matrices = recent_days(data["rcov"].to_numpy(), last, self.max_window)
        present = is_present(matrices)[-last:]
        # A missing day has the mean of the next one that is there, so the last needs one to follow.
        extended = np.concatenate([matrices, np.eye(matrices.shape[1])[None]])
        each = predictive.fitted_means(History(extended, self.max_window), self.parameters(chosen))
        return (means[np.cumsum(present) - present] for means in each)

    def log_matrices(self, data: xr.Dataset, last: int, chosen: Array) -> Floats:
        matrices = recent_days(data["rcov"].to_numpy(), last, self.max_window)
        densities = np.full(last, np.nan)
        if (present := is_present(matrices)[-last:]).any():
            history = History(matrices, self.max_window)
            densities[present] = predictive.log_predictive(history, self.parameters(chosen))
        return densities

    def log_returns(self, data: xr.Dataset, y: Floats, chosen: Array) -> Floats:
        each = []
        draws = self.parameters(chosen).nu, self.locations(chosen)
        for means, nu, location in zip(self.means(data, len(y), chosen), *draws, strict=True):
            squares, log_dets, sizes = distances(means, y - location)
            each.append(returns_log_density(squares, log_dets, nu, sizes))
        return logsumexp(each, axis=0) - np.log(len(each))

    def forecast(self, steps: int, draws: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        chosen = rng.permutation(spread_over(self.record, draws, repeat=True))
        covariance, returns = predictive.forecast(rng, self._past, self.parameters(chosen), steps)
        mean = self.locations(chosen)
        return covariance + np.atleast_2d(np.cov(mean.T, ddof=0)), returns + mean[:, None]

    def log_density_ahead(
        self, steps: Array, y: Floats, count: int, rng: np.random.Generator
    ) -> Floats:
        chosen = spread_over(self.record, count, repeat=True)
        parameters, residuals = self.parameters(chosen), y - self.locations(chosen)[:, None]
        return predictive.log_density_ahead(rng, self._past, parameters, steps, residuals)

    def parameters(self, chosen: Array) -> Parameters:
        d, window, nu, A = (self.record.draws(name)[chosen] for name in Parameters._fields)
        return Parameters(d.astype(float), window.astype(int), nu.astype(float), A.astype(float))

    @property
    def _past(self) -> Floats:
        matrices = self.record.data["rcov"].to_numpy()
        return matrices[is_present(matrices)]

    def locations(self, chosen: Array) -> Floats:
        """The constant mean of the returns: (draw, asset)."""
        if "y" in self.record.data and "y_mean" in self.record.idata["posterior"]:
            return self.record.draws("y_mean")[chosen]
        return np.zeros((len(chosen), len(self.record.assets)))


def spread_over(record: Record, count: int, *, repeat: bool = False) -> Array:
    """Indices of ``count`` draws, evenly over the chains; of all, if that is fewer."""
    posterior = record.idata["posterior"]
    total = posterior.sizes["chain"] * posterior.sizes["draw"]
    count = count if repeat else min(count, total)
    return np.arange(count) * total // count
