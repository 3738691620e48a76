"""Where each day's returns fell in their one-day forecasts, asset by asset and for portfolios."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats
from scipy.sparse import csr_array
from scipy.special import gammaln, ndtr, stdtr

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Array, Floats

Entries = Callable[[Array, Array], Floats]
"""From rows and columns to those entries (lane, entry) of covariance matrices."""

Terms = tuple[Array, Floats, Floats, Floats]
"""The distribution function and the density at some values, the mean and the variance."""

LANES, MANY_ASSETS = 512, 150
_NUMBERS_AT_ONCE = 20_000_000
# Draws have no density, so each is spread by a Student-t of this many standard deviations.
_BANDWIDTH, _KERNEL_DOF = 0.25, 4.0


class Margins(NamedTuple):
    """Arrays (time, margin), whose margins are the assets and then the portfolios.

    ``pit`` and ``density`` are the forecast's distribution function and density at ``value``.
    """

    time: pd.Index
    value: Floats
    pit: Floats
    density: Floats
    mean: Floats
    variance: Floats
    of: str = "returns"

    @property
    def residuals(self) -> Floats:
        return (self.value - self.mean) / np.sqrt(self.variance)

    def since(self, first: int) -> "Margins":
        return self._replace(**{name: getattr(self, name)[first:] for name in self._fields[:-1]})


def mixture(parts: Sequence[Margins], shares: Floats) -> Margins:
    """The margins of a mixture of forecasts. ``shares`` is (part,) or (part, time)."""
    shares = np.reshape(shares, (len(parts), -1, 1))
    pit, density, mean, square = (
        (shares * np.array(each)).sum(axis=0)
        for each in zip(
            *((p.pit, p.density, p.mean, p.variance + p.mean**2) for p in parts), strict=True
        )
    )
    return parts[0]._replace(pit=pit, density=density, mean=mean, variance=square - mean**2)


def with_portfolios(y: Floats, weights: Floats) -> Floats:
    """Each asset's column, then each portfolio's, which is missing if any of its assets is."""
    gaps = np.isnan(y)
    if not gaps.any():
        return np.hstack([y, y @ weights.T])
    sums = np.where(gaps, 0.0, y) @ weights.T
    return np.hstack([y, np.where(gaps @ np.abs(weights.T) > 0, np.nan, sums)])


def variances_of(matrices: Floats, weights: Floats) -> Floats:
    """Each asset's variance, then each portfolio's: (time, margin)."""
    return np.hstack([np.einsum("tii->ti", matrices), (weights @ matrices * weights).sum(axis=2)])


def wishart_terms(values: Floats, mean: Floats, nu: float) -> Terms:
    """Of a Wishart matrix's variances, which are their ``mean`` times a chi-square over ``nu``."""
    law = stats.gamma(nu / 2, scale=2 * mean / nu)
    return law.cdf(values), law.pdf(values), mean, 2 * mean**2 / nu


def chosen_data(data: xr.Dataset, of: str | None) -> str:
    """What a model of realized covariances is checked on: by default any returns that it has."""
    if of not in (None, "rcov", "returns"):
        raise CovzooError(f'of must be "rcov" or "returns", not {of!r}.')
    if of == "returns" and "y" not in data:
        raise CovzooError('of="returns" needs a fit that was given returns=.')
    return of or ("returns" if "y" in data else "rcov")


def entries_from(matrices: Floats) -> Entries:
    return lambda rows, columns: matrices[:, rows, columns]


@dataclass
class Laws(ABC):
    """Laws of a day's returns, side by side in lanes. A day's forecast mixes its lanes equally.

    Attributes
    ----------
    days : int or slice
        The one day of all the lanes, or a day for each.
    mean : (lane, asset)
    log_density : float, optional
        Of the one day's returns, from a filter that has found it on its way.
    """

    days: int | slice
    mean: Floats
    log_density: float | None = field(default=None, kw_only=True)

    @abstractmethod
    def terms(self, values: Floats, weights: Floats) -> Terms:
        """Arrays (lane, margin), of the assets and of each row of ``weights``."""

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Floats:
        """Returns (lane, asset)."""


@dataclass
class Students(Laws):
    """Student-t laws with ``dof`` (lane,), which is infinite for normal ones."""

    dof: Floats | float
    entries: Entries

    def terms(self, values: Floats, weights: Floats) -> Terms:
        lanes, size = self.mean.shape
        every, held = np.arange(size), np.abs(weights)
        variance = np.hstack([self.entries(every, every), np.zeros((lanes, len(weights)))])
        variance[:, size:] = variance[:, :size] @ np.square(weights.T)
        rows, columns = np.nonzero(np.tril(held.T @ held, -1))
        width = max(_NUMBERS_AT_ONCE // max(lanes, len(weights)), 1)
        for first in range(0, len(rows), width):
            i, j = rows[first : first + width].copy(), columns[first : first + width].copy()
            shares = csr_array(2 * weights[:, i] * weights[:, j])
            variance[:, size:] += self.entries(i, j) @ shares.T
        mean = with_portfolios(self.mean, weights)
        return *_student(values - mean, variance, np.reshape(self.dof, (-1, 1))), mean, variance

    def draw(self, rng: np.random.Generator) -> Floats:
        lanes, size = self.mean.shape
        rows, columns = np.tril_indices(size)
        packed, z = self.entries(rows, columns), rng.standard_normal((lanes, size))
        length = max(_NUMBERS_AT_ONCE // size**2, 1)
        for some in (slice(first, first + length) for first in range(0, lanes, length)):
            lower = np.zeros((len(z[some]), size, size))
            lower[:, rows, columns] = packed[some]
            z[some] = (np.linalg.cholesky(lower) @ z[some, :, None])[..., 0]
        if np.isfinite(self.dof).all():
            z *= np.sqrt((self.dof - 2) / rng.chisquare(self.dof, lanes))[:, None]
        return self.mean + z


@dataclass
class FactorNormals(Laws):
    """Normal laws with the covariance ``loadings * common @ loadings.T + diag(own)``.

    ``own`` is (lane, asset) and ``common`` (lane, factor). ``loadings`` are (asset, factor), or
    (lane, asset, factor).
    """

    own: Floats
    common: Floats
    loadings: Floats

    def terms(self, values: Floats, weights: Floats) -> Terms:
        exposures = np.concatenate([self.loadings, weights @ self.loadings], axis=-2)
        variance = np.hstack([self.own, self.own @ np.square(weights.T)])
        variance += _loaded(np.square(exposures), self.common)
        mean = with_portfolios(self.mean, weights)
        return *_student(values - mean, variance, np.inf), mean, variance

    def draw(self, rng: np.random.Generator) -> Floats:
        own, common = (np.sqrt(v) * rng.standard_normal(v.shape) for v in (self.own, self.common))
        return self.mean + own + _loaded(self.loadings, common)


@dataclass
class Draws(Laws):
    """Draws from one day's forecast, in the place of ``mean``. They serve for any law."""

    def terms(self, values: Floats, weights: Floats) -> Terms:
        return terms_of_draws(values, with_portfolios(self.mean, weights))

    def draw(self, rng: np.random.Generator) -> Floats:
        return self.mean


def terms_of_draws(values: Floats, draws: Floats) -> Terms:
    """From draws along the first axis."""
    spread = np.square(_BANDWIDTH * draws.std(axis=0))
    density = _student_density(values - draws, spread, _KERNEL_DOF)
    return draws < values, density, draws, np.zeros(draws.shape)


def margins_of(laws: Iterable[Laws], days: pd.DataFrame, weights: Floats) -> Margins:
    """The margins of these days' returns under all their laws."""
    values = with_portfolios(days.to_numpy(), weights)
    return averaged(days.index, values, ((x.days, x.terms(values[x.days], weights)) for x in laws))


def averaged(
    time: pd.Index, values: Floats, lanes: Iterable[tuple[int | slice, Terms]], of: str = "returns"
) -> Margins:
    """Each day's equal mixture of its lanes."""
    sums, counts = np.zeros((4, *values.shape)), np.zeros((len(values), 1))
    drawn = False
    with np.errstate(all="ignore"):
        for days, (pit, density, mean, variance) in lanes:
            alone, drawn = not isinstance(days, slice), pit.dtype == bool
            for total, term in zip(sums, (pit, density, mean, variance + mean**2), strict=True):
                total[days] += term.sum(axis=0) if alone else term
            counts[days] += len(pit) if alone else 1
        pit, density, mean, square = sums / counts
    if drawn:  # The middle of the value's rank.
        pit = (pit * counts + 0.5) / (counts + 1)
    pit[np.isnan(values)] = density[np.isnan(values)] = np.nan
    return Margins(time, values, pit.clip(0, 1), density, mean, square - mean**2, of)


def _loaded(loadings: Floats, common: Floats) -> Floats:
    return common @ loadings.T if loadings.ndim == 2 else np.matvec(loadings, common)


def _student(error: Floats, variance: Floats, dof: Floats | float) -> tuple[Floats, Floats]:
    if np.isinf(dof).all():
        sd = np.sqrt(variance)
        z = error / sd
        return ndtr(z), np.exp(-z * z / 2) / (np.sqrt(2 * np.pi) * sd)
    z = error / np.sqrt(variance * (1 - 2 / dof))
    return stdtr(dof, z), _student_density(error, variance, dof)


def _student_density(error: Floats, variance: Floats, dof: Floats | float) -> Floats:
    spread, constant = variance * (dof - 2), np.exp(gammaln((dof + 1) / 2) - gammaln(dof / 2))
    return constant / np.sqrt(np.pi * spread) * (1 + error**2 / spread) ** (-(dof + 1) / 2)
