"""The results that UWAR and the matrix DLM have in common."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from covzoo.data.errors import CovzooError
from covzoo.data.labels import listed
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.wishart_draws import inverse_wishart_from_roots
from covzoo.models.core.fit import Fit
from covzoo.models.parts.new_days import new_days
from covzoo.models.parts.recursion import Recursion
from covzoo.models.parts.recursion_results import FilteredSpec
from covzoo.models.parts.sequential.filter import Days, Filter, every_entry
from covzoo.models.parts.sequential.halves import State, pieces
from covzoo.models.parts.sequential.inputs import numbers, whole_days, with_names

# Bands rest on at least this many draws of each day's matrix.
_BAND_DRAWS = 200


@dataclass(frozen=True)
class FilterRecursion(Recursion):
    """A :class:`Filter`, with its state as one vector: the count of days, then its arrays."""

    model: Filter

    def pack(self, state: State, day: int) -> Floats:
        return np.concatenate([[day], *(state[name].ravel() for name in self.model.start)])

    def unpack(self, vector: Floats) -> tuple[State, int]:
        state, at = {}, 1
        for name, like in self.model.start.items():
            state[name], at = vector[at : at + like.size].reshape(like.shape), at + like.size
        return state, int(vector[0])

    def start(self) -> Floats:
        return self.pack(self.model.start, 0)

    def filter(self, state: Floats, y: Floats) -> tuple[Floats, Floats]:
        before, day = self.unpack(state)
        days = self.model.run(y, before, day)
        return days.log_density(), self.pack(days.state, day + len(y))

    def entries(self, y: Floats, rows: Array, columns: Array) -> Floats:
        entries = (np.array(rows, dtype=np.int64), np.array(columns, dtype=np.int64))
        days = self.model.run(y, entries=entries)
        return days.scales(entries) / (days.n - 2)[:, None]

    def simulate(
        self, state: Floats, paths: int, steps: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        arguments = (*self.unpack(state), steps, paths, rng)
        return self.model.draw(*arguments), self.model.covariances(*arguments)


@dataclass(frozen=True, repr=False)
class SequentialSpec(FilteredSpec):
    """A model that a :class:`Filter` defines. A day's covariance is its posterior on that day."""

    _labelled: ClassVar[tuple[str, ...]] = ()
    """The options that may be given by name, as a Series, DataFrame or DataArray."""

    def __post_init__(self) -> None:
        for name in self._labelled:
            object.__setattr__(self, name, with_names(name, getattr(self, name)))
        super().__post_init__()

    def _filter(self, parameters: Mapping[str, Any], data: xr.Dataset) -> Filter:
        """The filter at one draw of the posterior's variables."""
        raise NotImplementedError

    def _recursion(self, parameters: Mapping[str, Array], data: xr.Dataset) -> FilterRecursion:
        return FilterRecursion(self._filter(parameters, data))

    def _fixed(self, name: str) -> Any:
        """An option, or the number that ``priors`` gives in its place."""
        prior = self.priors.get(name) if isinstance(self.priors, Mapping) else None
        option = getattr(self, name)
        return prior if option is None and isinstance(prior, int | float | tuple) else option

    def _new_days(self, fit: Fit, new: Any) -> pd.DataFrame:
        return whole_days(new_days(fit, new, missing=True))

    def _log_predictive(self, fit: Fit, new: Any, **options: Any) -> xr.DataArray:
        with np.errstate(invalid="ignore"):  # A missing day has no density.
            return super()._log_predictive(fit, new, **options)

    def _filters(self, fit: Fit) -> Iterator[tuple[Filter, State, int]]:
        """Each kept draw's filter, with its last state and count of days."""
        for recursion, _, state in self._kept(fit):
            assert isinstance(recursion, FilterRecursion)
            yield recursion.model, *recursion.unpack(state)

    def _covariance_draws(self, fit: Fit, rows: Array, columns: Array) -> Floats:
        filters = [model for model, _, _ in self._filters(fit)]
        y, rng, each = fit._data["y"].to_numpy(), fit._rng(), -(-_BAND_DRAWS // len(filters))
        own, where = np.unique(np.r_[rows, columns], return_inverse=True)
        i, j, size = where[: len(rows)], where[len(rows) :], len(own)
        # Variances alone need no joint draw.
        alone = np.array_equal(rows, columns)
        entries = (own, own) if alone else (np.repeat(own, size), np.tile(own, size))
        draws = np.empty((len(filters), each, len(y), len(rows)))
        for model, block in zip(filters, draws, strict=True):
            days = model.run(y, entries=entries)
            scales = days.scales(entries)
            if alone:
                block[:] = scales[:, i] / rng.chisquare(days.n[:, None], block.shape)
            else:
                roots = np.linalg.cholesky(scales.reshape(-1, size, size))
                for draw in block:
                    draw[:] = inverse_wishart_from_roots(rng, days.n + size - 1, roots)[:, i, j]
        return draws.reshape(-1, len(y), len(rows))

    def _notes(self, fit: Fit) -> list[str]:
        data, notes = fit._data, []
        if days := data.attrs.get("opening_days"):
            notes.append(
                f"The initial covariance was taken from the first {days} days, so the forecasts of "
                "those days are not out of sample. Give initial_covariance to set it."
            )
        if missing := int(np.isnan(data["y"].to_numpy()[:, 0]).sum()):
            notes.append(f"On {missing} missing day(s) the state moved on without an update.")
        return notes


def one_step(
    fit: Fit, weights: Any = None, level: float = 0.01, *, fitted: bool = False
) -> xr.Dataset:
    """The Student-t forecast of any linear combinations of the assets, from UWAR or MatrixDLM.

    It is exact given the parameters; after MCMC they are taken at their posterior means.

    Parameters
    ----------
    weights : vector, dict, matrix or DataFrame, optional
        A row for each combination. By name, other assets get zero. Left out: the assets themselves.
    level : float
        The tail probability of the value at risk.
    fitted : bool
        Forecast each fitted day from the days before it, instead of the day after the last.

    Returns
    -------
    xarray.Dataset
        ``dof``; ``mean`` and ``value_at_risk`` (combination), a loss being positive; ``scale`` and
        ``covariance`` (combination, combination2). With ``fitted`` each has ``time`` first.

    Examples
    --------
    >>> cz.one_step(fit, {"EUR": 0.5, "JPY": -0.5}, level=0.05)["value_at_risk"]  # doctest: +SKIP
    """
    model = central_filter(fit)
    if not 0 < level <= 0.5:
        raise CovzooError(f"level is the probability of the tail, such as 0.01; not {level!r}.")
    W, names = _combinations(weights, fit.assets)
    y = fit._data["y"].to_numpy()
    if fitted:
        runs = [(d.dof, d.mean @ W.T, W @ c @ W.T) for _, d, c in forecasts_in_pieces(model, y)]
    else:
        last = model.tomorrow(model.run(y).state, len(y))
        runs = [(last.dof, last.mean @ W.T, W @ last.covariance() @ W.T)]
    dof, mean, covariance = (np.concatenate(parts) for parts in zip(*runs, strict=True))
    scale = covariance * (1 - 2 / dof)[:, None, None]
    loss = stats.t.isf(level, dof)[:, None] * np.sqrt(np.einsum("tii->ti", scale)) - mean
    dims = ("time", "combination", "combination2")
    forecast = xr.Dataset(
        {
            "dof": (dims[:1], dof),
            "mean": (dims[:2], mean),
            "scale": (dims, scale),
            "covariance": (dims, covariance),
            "value_at_risk": (dims[:2], loss),
        },
        {"combination": names, "combination2": names},
    )
    return forecast.assign_coords(time=fit._data["time"]) if fitted else forecast.isel(time=0)


def central_filter(fit: Fit, **changes: Any) -> Filter:
    """The filter at the posterior means, with any of them changed. Diagnostics rest on it."""
    if not isinstance(fit, Fit) or not isinstance(fit.spec, SequentialSpec):
        raise CovzooError("This needs a fit of UWAR or MatrixDLM. For others use fit.forecast.")
    fit._require_structure("the filter's results")
    names = map(str, fit.idata["posterior"].data_vars)
    means = {name: fit._draws(name).mean(axis=0) for name in names}
    return fit.spec._filter(means | changes, fit._data)


def forecasts_in_pieces(model: Filter, y: Floats) -> Iterator[tuple[slice, Days, Floats]]:
    """Runs of days, each with the covariance (day, asset, asset2) of its one-step forecasts."""
    state, p = model.start, y.shape[1]
    for at in pieces(len(y), p):
        days = model.run(y[at], state, at.start, every_entry(p))
        state = days.state
        yield at, days, days.covariance()


def _combinations(weights: Any, assets: list[str]) -> tuple[Floats, list[Any]]:
    if weights is None:
        return np.eye(len(assets)), assets
    if isinstance(weights, xr.DataArray):
        weights = weights.to_pandas()
    if isinstance(weights, Mapping | pd.Series):
        weights = pd.DataFrame([dict(weights)])
    names = None
    if isinstance(weights, pd.DataFrame):
        weights, names = weights.rename(columns=str), list(weights.index)
        if unknown := [name for name in weights.columns if name not in assets]:
            raise CovzooError(f"weights names {listed(unknown)}; choose from {', '.join(assets)}.")
        weights = weights.reindex(columns=assets, fill_value=0.0).to_numpy()
    matrix = np.atleast_2d(numbers("weights", weights))
    if matrix.shape[1:] != (len(assets),):
        raise CovzooError(f"Each row of weights needs a number for each of {', '.join(assets)}.")
    return matrix, names or list(range(len(matrix)))
