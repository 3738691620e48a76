"""HAR-DRD for realized covariances: Oh and Patton (2016)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
import xarray as xr
from scipy.optimize import nnls
from scipy.special import multigammaln
from scipy.stats import wishart

from covzoo.data.errors import CovzooError, whole_number
from covzoo.data.rcov import as_rcov
from covzoo.kernels.compiled import Array, Floats
from covzoo.models.core.margins import (
    Laws,
    Margins,
    Students,
    averaged,
    chosen_data,
    entries_from,
    variances_of,
    wishart_terms,
)
from covzoo.models.core.options import Data
from covzoo.models.core.plug_in import (
    DirectEstimate,
    PlugIn,
    PlugInResults,
    distances,
    likeliest,
    log_densities,
)
from covzoo.models.core.record import Record
from covzoo.models.core.results import Results
from covzoo.models.inference.base import Inference
from covzoo.models.parts.moments import MATRIX
from covzoo.models.parts.rcov_days import following_matrices, with_returns

_FEWEST_REGRESSED = 10


@dataclass(frozen=True)
class HARDRD(PlugIn):
    """One regression for the log realized variances, and one for the realized correlations.

    With ``v`` the log variances and ``R`` the correlations, each less its mean ``level``::

        v[t, i]    = sum(variance[j] * (v[., i]'s mean over the last windows[j] days)) + error
        R[t, i, k] = sum(correlation[j] * (R[., i, k]'s mean over those days)) + error

    Both are fitted by least squares. The forecast ``H`` is the matrix with those correlations and
    the variances ``smearing * exp(v)``. For densities, a matrix is Wishart with the mean ``H`` and
    the likeliest ``df``. ``fit`` takes matrices, and optionally ``returns=``.

    Parameters
    ----------
    windows : list of int
        Rising lengths. The days of the longest only start the means.
    errors : {"normal", "t"}
        The law of the returns, which has the covariance ``H``. "t" needs ``returns=``.

    Examples
    --------
    >>> cz.HARDRD([1, 3, 12]).fit(cz.datasets.fx_rcov()).forecast(6).covariance.sizes["step"]
    6
    """

    windows: Sequence[int] = (1, 5, 22)

    command_name = "har-drd"
    of_rcov = True

    def __post_init__(self) -> None:
        super().__post_init__()
        given = self.windows if isinstance(self.windows, tuple) else ()
        lengths = [whole_number("Each window", n, 1) for n in given]
        if not lengths or any(a >= b for a, b in pairwise(lengths)):
            raise CovzooError(f"windows must rise, as [1, 5, 22] do; not {self.windows!r}.")

    def prepare(self, data: Data, returns: Data | None = None) -> xr.Dataset:
        rcov, needed = as_rcov(data, missing=True), self.windows[-1] + _FEWEST_REGRESSED
        if (count := int(rcov[:, 0, 0].count())) < needed:
            raise CovzooError(
                f"Too few days: {count} matrices, where these windows need {needed}. Give a "
                "longer history, or shorter windows=."
            )
        if self.errors == "t" and returns is None:
            raise CovzooError('errors="t" is the law of the returns. Pass them as returns=.')
        return with_returns(rcov, returns, fresh=False)

    def scored(self, data: xr.Dataset) -> xr.Dataset:
        regressed = _earlier(data["rcov"].to_numpy()) >= self.windows[-1]
        return super().scored(data).assign(rcov=data["rcov"].where(regressed[:, None, None]))

    def inference(self) -> Inference:
        return DirectEstimate(self._least_squares)

    def results(self, record: Record) -> Results:
        return HARResults(record, self.windows)

    def _least_squares(self, data: xr.Dataset) -> xr.Dataset:
        matrices, longest = data["rcov"].to_numpy(), self.windows[-1]
        series, own = _split(matrices), np.eye(matrices.shape[1], dtype=bool)
        level = series.mean(axis=0)
        y = (series - level)[longest:]
        X = np.stack([_means(series - level, n)[longest:-1] for n in self.windows], axis=-1)
        variance = np.linalg.lstsq(np.concatenate(X[:, own]), y[:, own].ravel())[0]
        correlation, pairs = np.zeros(len(variance)), np.tril(~own)
        if pairs.any():  # As a weighted mean of correlation matrices, the forecast is one too.
            correlation = nnls(np.concatenate(X[:, pairs]), y[:, pairs].ravel())[0]
        estimate = xr.Dataset(
            {
                "variance": ("window", variance),
                "correlation": ("window", correlation / max(correlation.sum(), 1.0)),
                "smearing": ("asset", np.exp(y[:, own] - X[:, own] @ variance).mean(axis=0)),
                "level": (MATRIX, level),
            },
            {"window": list(self.windows)} | {dim: data[dim].to_numpy() for dim in MATRIX},
        )
        days = np.flatnonzero(self.scored(data)["rcov"][:, 0, 0].notnull())
        H = _one_day_ahead(estimate, matrices)[days]
        estimate["df"] = likeliest(partial(_wishart, *_losses(H, matrices[days])), len(own) - 1)
        if self.errors == "t":
            terms = distances(H, data["y"].to_numpy()[days])
            estimate["nu"] = likeliest(partial(log_densities, terms), 2.0)
        return estimate


def _split(matrices: Floats) -> Floats:
    """The matrices that are not missing, as correlations with log variances on the diagonal."""
    matrices, own = matrices[~np.isnan(matrices[:, 0, 0])], np.eye(matrices.shape[1], dtype=bool)
    sd = np.sqrt(matrices[:, own])
    return np.where(own, 2 * np.log(sd[:, None]), matrices / sd[:, None] / sd[:, :, None])


def _joined(series: Floats, smearing: Floats) -> Floats:
    own = np.eye(series.shape[1], dtype=bool)
    sd = np.sqrt(smearing * np.exp(series[:, own]))
    return np.where(own, 1.0, series) * sd[:, None] * sd[:, :, None]


def _earlier(matrices: Floats) -> Array:
    """How many matrices come before each day."""
    present = ~np.isnan(matrices[:, 0, 0])
    return np.cumsum(present) - present


def _means(series: Floats, window: int) -> Floats:
    """For each day and the one after the last, the mean of those before. Zeros precede them all."""
    sums = np.concatenate([np.zeros((window + 1, *series.shape[1:])), series.cumsum(axis=0)])
    return (sums[window:] - sums[:-window]) / window


def _regression(estimate: xr.Dataset, series: Floats) -> Floats:
    """Its values for each day and the one after the last. Both are less ``level``."""
    own = np.eye(series.shape[1], dtype=bool)
    columns = (estimate[name].to_numpy() for name in ("window", "variance", "correlation"))
    slopes = zip(*columns, strict=True)
    return np.sum([np.where(own, v, r) * _means(series, n) for n, v, r in slopes], axis=0)


def _one_day_ahead(estimate: xr.Dataset, matrices: Floats) -> Floats:
    level = estimate["level"].to_numpy()
    fitted = level + _regression(estimate, _split(matrices) - level)[_earlier(matrices)]
    return _joined(fitted, estimate["smearing"].to_numpy())


def _losses(H: Floats, S: Floats) -> tuple[Floats, Floats, int]:
    """log |H| + tr(H^-1 S), log |S|, and their size."""
    traces = np.einsum("tii->t", np.linalg.solve(H, S))
    return np.linalg.slogdet(H)[1] + traces, np.linalg.slogdet(S)[1], H.shape[1]


def _wishart(loss: Floats, log_det: Floats, size: int, df: float) -> Floats:
    constant = df * size / 2 * np.log(df / 2) - multigammaln(df / 2, size)
    return constant + ((df - size - 1) * log_det - df * loss) / 2


@dataclass
class HARResults(PlugInResults):
    """Paths are each day's forecast from the days before."""

    windows: Sequence[int]

    @property
    def _estimate(self) -> xr.Dataset:
        return self.record.idata["posterior"].to_dataset().isel(chain=0, draw=0)

    def covariance_draws(self, rows: Array, columns: Array) -> Floats:
        H = _one_day_ahead(self._estimate, self.record.data["rcov"].to_numpy())
        return H[None, :, rows, columns]

    def margins(self, first: int, weights: Floats, of: str | None = None) -> Margins:
        data, matrices = self.record.data, self.record.data["rcov"].to_numpy()
        first = max(first, int(np.searchsorted(_earlier(matrices), self.windows[-1])))
        if chosen_data(data, of) == "returns":
            return super().margins(first, weights)
        H = _one_day_ahead(self._estimate, matrices)
        values, mean = variances_of(matrices, weights), variances_of(H, weights)
        terms = wishart_terms(values, mean, float(self._estimate["df"]))
        return averaged(data.indexes["time"], values, [(slice(None), terms)], "rcov").since(first)

    def one_day_laws(self, first: int, lanes: int) -> Iterator[Laws]:
        H = _one_day_ahead(self._estimate, self.record.data["rcov"].to_numpy())
        yield Students(slice(0, len(H)), np.zeros(H.shape[:2]), self.nu, entries_from(H))

    def replicate(
        self, rng: np.random.Generator, of: str = "rcov"
    ) -> tuple[xr.DataArray, xr.DataArray]:
        """The estimate is no posterior, so the densities are NaN."""
        seen, df = self.record.data["y" if of == "returns" else "rcov"], float(self._estimate["df"])
        if of == "returns":
            drawn = next(self.one_day_laws(0, 1)).draw(rng)
        else:
            root = np.linalg.cholesky(_one_day_ahead(self._estimate, seen.to_numpy()))
            unit = wishart.rvs(df, np.eye(root.shape[1]) / df, len(root), rng).reshape(root.shape)
            drawn = root @ unit @ root.mT
        return xr.DataArray(np.full(len(seen), np.nan), [seen["time"]]), seen.copy(data=drawn)

    def ahead(self, steps: int) -> Floats:
        estimate, longest = self._estimate, self.windows[-1]
        level, smearing = estimate["level"].to_numpy(), estimate["smearing"].to_numpy()
        matrices = self.record.data["rcov"].to_numpy()
        recent = matrices[np.flatnonzero(~np.isnan(matrices[:, 0, 0]))[-longest:]]
        series, response = _split(recent) - level, np.ones((1, 1, 1))
        for _ in range(steps):
            series, response = (
                np.r_[x, _regression(estimate, x[-longest:])[-1:]] for x in (series, response)
            )
        # The errors of the days between add up in the log variance.
        spread = np.cumsum(response[:steps, 0] ** 2, axis=0)
        return _joined(level + series[-steps:], smearing**spread)

    def log_predictive(
        self, new: Data | None, *, returns: Data | None = None, of: str | None = None
    ) -> xr.DataArray:
        of, data = of or ("rcov" if returns is None else "returns"), self.record.data
        if of not in ("rcov", "returns"):
            raise CovzooError(f'of must be "rcov" or "returns", not {of!r}.')
        matrices = data["rcov"].to_numpy()
        if new is None:
            days = data if returns is None else with_returns(data["rcov"], returns, fresh=False)
            days = days.isel(time=_earlier(matrices) >= self.windows[-1])
        else:
            days = following_matrices(data, new, returns)
            matrices = np.r_[matrices, days["rcov"].to_numpy()]
        H = _one_day_ahead(self._estimate, matrices)[-days.sizes["time"] :]
        if of == "rcov":
            with np.errstate(invalid="ignore"):  # A missing matrix has no density.
                terms = _losses(H, days["rcov"].to_numpy())
            densities = _wishart(*terms, float(self._estimate["df"]))
        elif "y" not in days:
            raise CovzooError('of="returns" needs the returns of these days. Pass returns=.')
        else:
            densities = log_densities(distances(H, days["y"].to_numpy()), self.nu)
        time = {"time": days["time"].to_numpy()}
        return xr.DataArray(densities, time, name="log_predictive", attrs={"of": of})

    def update(self, new: Data, returns: Data | None = None) -> xr.DataTree:
        data = self.record.data
        days, tree = following_matrices(data, new, returns), self.record.idata.copy()
        if "y" in data and "y" not in days:
            raise CovzooError(
                "This fit holds returns. Pass those of the new days too, as returns=."
            )
        rows = {name: days[name].to_numpy() for name in ("rcov", "y") if name in data}
        tree["observed_data"] = xr.DataTree(self.record.extended(days.indexes["time"], **rows))
        tree.attrs = {"fitted_days": data.sizes["time"]} | tree.attrs
        return tree
