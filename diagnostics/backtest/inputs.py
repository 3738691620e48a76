"""The checks on what a backtest is given."""

import datetime
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from covzoo.data.errors import CovzooError, whole_number
from covzoo.data.labels import at_day, day_name, default_names, listed, named_period
from covzoo.data.rcov import as_rcov
from covzoo.data.returns import as_returns
from covzoo.diagnostics.compare import FitOptions
from covzoo.kernels.compiled import Array
from covzoo.models.core.forecast import by_asset
from covzoo.models.core.options import Data, Labelled
from covzoo.models.core.outside import Outside, is_forecaster
from covzoo.models.core.spec import Spec, returns_dataset

Day = str | int | datetime.date | np.datetime64
FORESIGHT = "perfect foresight"
EQUAL = "equal weights"
FEWEST_FITTED = 20
_FEWEST_SCORED = 2
_FIT_OPTIONS = set(FitOptions.__annotations__)


def entries(specs: object, with_rcov: bool) -> dict[str, tuple[Spec, ...]]:
    """Each name's candidates."""
    if not isinstance(specs, Mapping) or not specs:
        raise CovzooError('backtest takes specs by name, such as {"a": cz.DCC(), "b": cz.EWMA()}.')
    found = {}
    for key, entry in specs.items():
        name = str(key)
        if isinstance(entry, set | frozenset):
            entry = sorted(entry, key=repr)
        candidates = tuple(entry) if isinstance(entry, list | tuple) else (entry,)
        if is_forecaster(entry):
            candidates = (Outside(entry),)
        if not candidates or not all(isinstance(spec, Spec) for spec in candidates):
            raise CovzooError(
                f"{name!r} must be a spec such as cz.DCC(), a list of specs to choose from, "
                "a function of the returns, or an estimator with fit and covariance_; "
                f"not {type(entry).__name__}. A backtest makes its own fits."
            )
        if name in (FORESIGHT, EQUAL) or name in found:
            raise CovzooError(f"The name {name!r} is taken. Give that model another.")
        if not with_rcov and any(spec.of_rcov for spec in candidates):
            raise CovzooError(
                f"{name!r} is a model of realized covariances. Give those of the same days as "
                "rcov= (--rcov on the command line)."
            )
        found[name] = candidates
    return found


def fit_options(
    candidates: Mapping[str, tuple[Spec, ...]], common: FitOptions, own: object
) -> dict[str, dict[str, Any]]:
    """Each name's arguments to ``fit``."""
    own = {} if own is None else own
    if not isinstance(own, Mapping) or not all(isinstance(o, Mapping) for o in own.values()):
        raise CovzooError('options goes by model, such as {"dcc": {"method": "ml"}}.')
    own = {str(name): options for name, options in own.items()}
    if unknown := [name for name in own if name not in candidates]:
        raise CovzooError(f"options names {unknown[0]!r}, but the models are {listed(candidates)}.")
    merged = {name: {**common, **own.get(name, {})} for name in candidates}
    for name, options in merged.items():
        if stray := sorted(set(options) - _FIT_OPTIONS):
            raise CovzooError(
                f"backtest has no option {stray[0]!r}. Those that it passes on to each fit are "
                f"{', '.join(sorted(_FIT_OPTIONS))}."
            )
        if len(candidates[name]) > 1 and options.get("method", "mcmc") != "mcmc":
            raise CovzooError(
                f"{name!r} chooses by marginal likelihood, which needs posterior draws. Give it "
                f'options={{{name!r}: {{"method": "mcmc"}}}}.'
            )
    return merged


def dataset(returns: Data, rcov: Data | None) -> xr.Dataset:
    """The returns as ``y``, and the matrices of the same days and assets as ``rcov``."""
    frame = as_returns(returns)
    data = returns_dataset(frame)
    if rcov is None:
        return data
    matrices, assets = as_rcov(rcov, missing=True), list(frame.columns)
    theirs, days = matrices["asset"].to_numpy().tolist(), matrices.get_index("time")
    if len(theirs) == len(assets) and default_names(len(assets)) in (theirs, assets):
        theirs = assets
    if absent := [name for name in assets if name not in theirs]:
        raise CovzooError(f"rcov lacks {listed(absent)}. Give both for the same assets.")
    if isinstance(days, pd.DatetimeIndex) and isinstance(frame.index, pd.DatetimeIndex):
        rows = days.get_indexer(frame.index)
        if (rows < 0).any():
            raise CovzooError(
                f"There are returns but no realized covariance {at_day(frame.index[rows < 0][0])}. "
                "Give that matrix, NaN if it is missing, or drop the day from the returns."
            )
    elif len(days) == len(frame):
        rows = np.arange(len(days))
    else:
        raise CovzooError(
            f"There are {len(days)} matrices but {len(frame)} days of returns. Give one matrix "
            "for each day, or dates to both."
        )
    order = [theirs.index(name) for name in assets]
    values = matrices.to_numpy()[np.ix_(rows, order, order)]
    return data.assign_coords(asset2=assets).assign(rcov=(("time", "asset", "asset2"), values))


def scored_days(
    days: pd.Index, start: Day | None, end: Day | None, longest: int, window: int | None
) -> range:
    """The positions from ``start`` to ``end``. By default, the last fifth."""
    stop = len(days) if end is None else _position(days, end, "end")
    first = stop - stop // 5 if start is None else _position(days, start, "start")
    if stop - first < _FEWEST_SCORED:
        raise CovzooError(
            f"start={start!r} and end={end!r} leave under {_FEWEST_SCORED} days to score. The "
            f"returns run from {day_name(days[0])} to {day_name(days[-1])}."
        )
    if first - longest + 1 < FEWEST_FITTED:
        raise CovzooError(
            f"Only {first} days come before start, and the first fit needs {FEWEST_FITTED} that "
            f"end {longest} before it (the longest horizon). Start later, or shorten the horizons."
        )
    if window is not None and whole_number("window", window, FEWEST_FITTED) > first:
        raise CovzooError(
            f"window={window} is longer than the {first} days before start. Shorten it, or start "
            "later."
        )
    return range(first, stop)


def _position(days: pd.Index, value: Day, option: Literal["start", "end"]) -> int:
    """The first row of ``start``, or the row after the last of ``end``."""
    side = "left" if option == "start" else "right"
    if not isinstance(days, pd.DatetimeIndex):
        if not str(value).isdigit():
            raise CovzooError(f"The returns have no dates, so {option} is a row, not {value!r}.")
        return int(days.searchsorted(int(str(value)), side))
    period = named_period(value, option)
    return int(days.searchsorted(period.start_time if side == "left" else period.end_time, side))


def horizons(given: object) -> Array:
    """Rising, and each once."""
    steps = [whole_number("Each horizon", step, 1) for step in _several(given)]
    if not steps:
        raise CovzooError("horizons is empty. Give days ahead, such as [1, 5, 20].")
    return np.unique(steps)


def levels(given: object, simulations: int) -> Array:
    """Tail probabilities that this many paths can estimate."""
    tails = _several(given)
    if not tails or not all(isinstance(p, Real) and 0 < float(p) <= 0.5 for p in tails):
        raise CovzooError(f"levels are tail probabilities, such as [0.01, 0.05]; not {given!r}.")
    if min(tails) * simulations < 1:
        raise CovzooError(
            f"{simulations} simulations say nothing about a level of {min(tails)}. Use "
            f"simulations={round(20 / min(tails))}, or a larger level."
        )
    return np.unique(np.array(tails, dtype=float))


def portfolios(
    given: Labelled | Mapping[str, Labelled | None] | None, assets: list[str]
) -> xr.DataArray:
    """Weights (portfolio, asset), from one portfolio or from several by name."""
    named: Mapping[str, Any] = {EQUAL if given is None else "portfolio": given}
    if isinstance(given, Mapping) and not all(isinstance(w, Real) for w in given.values()):
        named = given
    weights = np.array([by_asset(each, assets) for each in named.values()])
    if not weights.any(axis=1).all():
        raise CovzooError("A portfolio's weights are all zero. Give it at least one asset.")
    return xr.DataArray(weights, {"portfolio": [str(name) for name in named], "asset": assets})


def _several(given: object) -> list[Any]:
    if isinstance(given, Sequence | np.ndarray | set) and not isinstance(given, str):
        return list(given)
    return [given]
