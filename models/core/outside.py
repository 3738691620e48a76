"""Covariance forecasters from other packages, and plain functions, as specs."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from covzoo.data.errors import CovzooError, whole_number
from covzoo.data.labels import day_name
from covzoo.data.rcov import positive_definite
from covzoo.kernels.compiled import Floats
from covzoo.models.core.margins import Laws, Students, entries_from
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
from covzoo.models.parts.new_days import new_days, with_new_days

_DAYS_FOR_TAILS = 250


def is_forecaster(given: object) -> bool:
    """Whether :class:`Outside` can take it. Classes and fits are slips."""
    usable = callable(given) or hasattr(given, "fit") or hasattr(given, "partial_fit")
    return usable and not isinstance(given, type) and not hasattr(given, "prior_names")


@dataclass(frozen=True)
class Outside(PlugIn):
    """A covariance forecaster of another package, or a function, as a spec.

    It is shown only the days before each forecast, and its matrix serves all days ahead. A
    backtest puts this around any forecaster that it is given.

    Parameters
    ----------
    forecaster : object or function
        An object with ``covariance_``, as in scikit-learn and skfolio: with ``partial_fit`` a copy
        is given each new day, and with ``fit`` a copy is fitted afresh for each day. Or a function
        from the returns so far, a DataFrame, to the next day's covariance.
    window : int, optional
        Show it only this many of the latest days, afresh for each day.
    errors : {"normal", "t"}
        The law of the returns, for densities and value at risk. The t law's ``nu`` is the likeliest
        on the last 250 fitted days (half at most), each forecast from those before it.

    Examples
    --------
    >>> returns = cz.datasets.fx(["EUR", "JPY"], start="2014", end="2014")
    >>> spec = cz.Outside(lambda past: past.cov(), window=60, errors="t")
    >>> spec.fit(returns[:-20]).log_predictive(returns[-20:]).shape
    (20,)
    """

    forecaster: Any
    _: KW_ONLY
    window: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.window is not None:
            whole_number("window", self.window, 2)
        if not is_forecaster(self.forecaster):
            raise CovzooError(
                "Outside takes a function of the returns, or an object with fit or partial_fit "
                f"such as LedoitWolf(); not {self.forecaster!r}."
            )

    def inference(self) -> Inference:
        return DirectEstimate(self._tails)

    def results(self, record: Record) -> Results:
        return OutsideResults(record, self)

    def _tails(self, data: xr.Dataset) -> xr.Dataset:
        if self.errors == "normal":
            return xr.Dataset()
        y = data["y"].to_pandas()
        last = min(_DAYS_FOR_TAILS, len(y) // 2)
        terms = _Follower(self).scored(y, last)
        return xr.Dataset({"nu": likeliest(partial(log_densities, terms), 2.0)})


@dataclass
class _Follower:
    """A forecaster that moves through the days. One with ``partial_fit`` has ``seen`` the first."""

    spec: Outside
    estimator: Any = None
    seen: int = 0

    def after(self, y: pd.DataFrame) -> Floats:
        """The covariance of the day after these."""
        try:
            return _checked(self._asked(y), y.columns)
        except Exception as error:
            kind = "" if isinstance(error, CovzooError) else f"{type(error).__name__}: "
            raise CovzooError(
                f"The forecaster failed on the days up to {day_name(y.index[-1])}. {kind}{error}"
            ) from error

    def scored(self, y: pd.DataFrame, last: int) -> Floats:
        """The ``distances`` of the last days."""
        covariances = (self.after(y.iloc[:n]) for n in range(len(y) - last, len(y)))
        return distances(covariances, y.to_numpy()[-last:])

    def _asked(self, y: pd.DataFrame) -> Any:
        given, window = self.spec.forecaster, self.spec.window
        if hasattr(given, "partial_fit") and window is None:
            self.estimator = self.estimator if self.seen else deepcopy(given)
            if self.seen < len(y):
                self.estimator.partial_fit(y.iloc[self.seen :].copy())
                self.seen = len(y)
            return self.estimator.covariance_
        past = y.iloc[-(window or len(y)) :].copy()
        for method in ("fit", "partial_fit"):
            if hasattr(given, method):
                getattr(fresh := deepcopy(given), method)(past)
                return fresh.covariance_
        return given(past)


def _checked(matrix: Any, assets: pd.Index) -> Floats:
    if isinstance(matrix, pd.DataFrame) and set(matrix.index) == set(matrix.columns) == set(assets):
        matrix = matrix.loc[assets, assets]
    H = np.array(matrix, dtype=float, ndmin=2)
    if H.shape != (len(assets),) * 2:
        raise CovzooError(f"It must give a matrix of {len(assets)} assets, not shape {H.shape}.")
    if not np.isfinite(H).all() or np.abs(H - H.T).max() > 1e-6 * np.abs(H).max():
        raise CovzooError("Its matrix must be finite and symmetric. Does it take missing returns?")
    if not positive_definite(H[None])[0]:
        raise CovzooError("Its matrix is not positive definite. Give it more days, or shrink it.")
    return (H + H.T) / 2


@dataclass
class OutsideResults(PlugInResults):
    """The group ``state`` holds the next day's covariance."""

    spec: Outside

    def complete(self, paths: int) -> None:
        self.record.idata["state"] = self._state(self.record.data["y"].to_pandas())

    def ahead(self, steps: int) -> Floats:
        return np.tile(self.record.idata["state"]["covariance"].to_numpy(), (steps, 1, 1))

    def log_predictive(self, new: Data | None) -> xr.DataArray:
        if new is None:
            raise CovzooError("An outside forecaster is scored on new days only. Pass some.")
        days = new_days(self.record, new)
        terms = self._follower().scored(self._with(days), len(days))
        time = {"time": days.index.to_numpy()}
        return xr.DataArray(log_densities(terms, self.nu), time, name="log_predictive")

    def one_day_laws(self, first: int, lanes: int) -> Iterator[Laws]:
        if not first:
            raise CovzooError("An outside forecaster is checked on new days only. Pass some.")
        y, follower = self.record.data["y"].to_pandas(), _Follower(self.spec)
        for day in range(first, len(y)):
            H = follower.after(y.iloc[:day])[None]
            yield Students(day, np.zeros(H.shape[:2]), self.nu, entries_from(H))

    def update(self, new: Data) -> xr.DataTree:
        days = new_days(self.record, new)
        tree = with_new_days(self.record, days)
        tree["state"] = self._state(self._with(days))
        return tree

    def _with(self, days: pd.DataFrame) -> pd.DataFrame:
        return pd.concat([self.record.data["y"].to_pandas(), days])

    def _follower(self) -> _Follower:
        """A copy of the latest, if that has seen this fit's days. Updated fits share the cache."""
        y, follower = self.record.cache.get("follower", (None, None))
        if np.array_equal(y, self.record.data["y"], equal_nan=y is not None):
            return _Follower(self.spec, deepcopy(follower.estimator), follower.seen)
        return _Follower(self.spec)

    def _state(self, y: pd.DataFrame) -> xr.DataTree:
        follower = self._follower()
        covariance = follower.after(y)
        self.record.cache["follower"] = y.to_numpy(), follower
        return xr.DataTree(xr.Dataset({"covariance": (("asset", "asset2"), covariance)}))
