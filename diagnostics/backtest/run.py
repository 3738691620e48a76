"""``covzoo.backtest``: plan the refits, run them, and lay their forecasts out by day."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from os import PathLike
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import norm

from covzoo.data.errors import ConvergenceWarning, CovzooError, warn, whole_number
from covzoo.diagnostics.backtest import alive, inputs
from covzoo.diagnostics.backtest.checkpoint import Checkpoint
from covzoo.diagnostics.backtest.refit import DIMS, Refit, check_models
from covzoo.diagnostics.backtest.result import Backtest
from covzoo.diagnostics.backtest.schedule import Key, run_all
from covzoo.diagnostics.backtest.tables import doubts, failures
from covzoo.diagnostics.cells import counted_by_all, only_assets
from covzoo.diagnostics.compare import FitOptions
from covzoo.kernels.compiled import Array, Floats
from covzoo.models.core.options import Data, Labelled
from covzoo.models.core.regressors import with_regressors
from covzoo.models.core.spec import Spec
from covzoo.models.inference.resuming import kept_seed
from covzoo.models.inference.workers import DaskClient, as_executor

_FACTS = {"spec": "", "convergence": "", "warm_start": False, "resumed": False}
_FACTS |= {"seconds": np.nan, "warning": "", "error": ""}


def backtest(
    specs: Mapping[str, Spec | Sequence[Spec] | Any],
    returns: Data,
    *,
    start: inputs.Day | None = None,
    end: inputs.Day | None = None,
    horizons: int | Sequence[int] = (1,),
    refit_every: int | None = 250,
    window: int | None = None,
    rcov: Data | None = None,
    x: Data | None = None,
    weights: Labelled | Mapping[str, Labelled | None] | None = None,
    levels: float | Sequence[float] = (0.01, 0.05),
    simulations: int = 2000,
    warm_start: bool = True,
    executor: Executor | DaskClient | None = None,
    checkpoint: str | PathLike[str] | None = None,
    random_seed: int | None = None,
    progressbar: bool = True,
    options: Mapping[str, Mapping[str, object]] | None = None,
    **fit_options: Unpack[FitOptions],
) -> Backtest:
    """Forecast each day from the days before it with several models, and score them alike.

    Parameters
    ----------
    specs : dict
        Specs by name. Of a list of specs, each refit takes the best by marginal likelihood. A
        function or another package's estimator enters as :class:`~covzoo.Outside` of it.
    returns : DataFrame or array
    start, end : str or int, optional
        The first and last scored day at every horizon: dates such as "2013", or rows where there
        are no dates. By default the last fifth is scored.
    horizons : sequence of int
        How many days ahead.
    refit_every : int or None
        Days between fits; None for one fit. In between, the model filters each new day.
    window : int, optional
        Fit to only this many of the latest days. By default the window expands.
    rcov : DataArray (time, asset, asset2), optional
        Realized covariances: the data of the models that take them, the proxy that covariance
        forecasts are held against, and the source of the entry "perfect foresight".
    x : DataFrame or Series, optional
        Regressors, for the models whose hooks read them. No forecast or density reads a row dated
        after its origin: those are simulated.
    weights : sequence or dict, optional
        The portfolio whose value at risk is forecast, or several by name. By default equal weights.
    levels : sequence of float
        The tail probabilities of value at risk and expected shortfall.
    simulations : int
        Simulated paths for each day's forecast. Densities beyond one day use a tenth as many.
    warm_start : bool
        Whether later refits start their chains at the last draws of the fit at ``start``.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Runs the refits. It does not change the numbers.
    checkpoint : path, optional
        A folder that keeps each finished refit. The same call again does only what is missing.
    options : dict, optional
        Arguments of ``fit`` for single models, such as ``{"dcc": {"method": "ml"}}``.
    **fit_options
        Arguments of ``fit`` for all models, such as ``draws``, ``tune`` and ``chains``.

    Returns
    -------
    Backtest
        A model that fails is reported in a warning and in ``refits``, and is not ranked.

    Examples
    --------
    >>> returns = cz.datasets.fx(["EUR", "JPY", "GBP"], start="2013", end="2014")
    >>> specs = {"dcc": cz.DCC(), "ewma": cz.EWMA(0.94)}
    >>> result = cz.backtest(specs, returns, start="2014-10", method="ml")
    >>> result.table()
    """
    candidates = inputs.entries(specs, rcov is not None)
    settings = inputs.fit_options(candidates, fit_options, options)
    data, steps = inputs.dataset(returns, rcov), inputs.horizons(horizons)
    scored = inputs.scored_days(data.indexes["time"], start, end, int(steps[-1]), window)
    if isinstance(data.indexes["time"], pd.DatetimeIndex):  # x need not go beyond the end.
        data = data.isel(time=slice(scored.stop))
    data = with_regressors(data, x).isel(time=slice(scored.stop))
    y, every_spec = data["y"].to_numpy(), [spec for entry in candidates.values() for spec in entry]
    portfolios = inputs.portfolios(weights, data["asset"].to_numpy().tolist())
    simulations = whole_number("simulations", simulations, 20)
    tails, pool = inputs.levels(levels, simulations), as_executor(executor)
    every = len(scored) if refit_every is None else whole_number("refit_every", refit_every, 1)
    known = only_assets(data.isel(time=slice(scored[0])), alive.members(y[: scored[0]]))
    check_models(candidates, known, int(steps[-1]))
    store = Checkpoint(checkpoint)
    seed = kept_seed(checkpoint, random_seed)

    blocks, refits = _blocks(scored, steps, every), {}
    offsets = {n: 0 if window is None else max(o[0] + 1 - window, 0) for n, o in blocks.items()}
    fitted = np.zeros(y.shape, dtype=bool)  # By origin.
    for number, origins in blocks.items():
        fitted[origins] = alive.members(y[offsets[number] : origins[0] + 1])
    sources, cells = np.subtract.outer(scored, steps), counted_by_all(every_spec, data)
    cells[scored] &= fitted[sources].all(axis=1)
    held = fitted & alive.trading(y)
    positions = np.stack(
        [
            alive.positions(str(name), w.to_numpy(), held)
            for name, w in portfolios.to_pandas().T.items()
        ],
        axis=1,
    )
    for number, origins in blocks.items():
        chosen, rows = fitted[origins[0]], slice(offsets[number], origins[-1] + 1 + steps[-1])
        shared = (only_assets(data.isel(time=rows), chosen), rows.start, origins, scored[0], steps)
        scoring = (positions[origins][..., chosen], tails, simulations, seed, cells[rows, chosen])
        for name, entry in candidates.items():
            refits[name, number] = Refit(entry, settings[name], *shared, *scoring)
    outcomes = run_all(refits, warm_start, pool, store, progressbar)

    facts = _facts(refits, outcomes).loc[list(candidates)]
    if (facts["error"] != "").all():
        raise CovzooError(f"Every refit failed. {facts.index[0][0]!r}: {facts['error'].iloc[0]}")
    coords = {"model": list(candidates), "time": data["time"].to_numpy()[scored[0] :]}
    coords |= {"horizon": steps, "level": tails, "portfolio": portfolios["portfolio"].to_numpy()}
    coords |= dict.fromkeys(DIMS["covariance"], data["asset"].to_numpy())
    forecasts = _by_day(refits, outcomes, coords, scored)
    if rcov is not None:
        bound = _foresight(data, scored, steps, positions[sources], tails, cells[scored])
        forecasts = xr.concat(
            [forecasts, _labelled(bound, coords | {"model": [inputs.FORESIGHT]})], "model"
        )
    forecasts["scored"] = (("time", "asset"), cells[scored])
    forecasts["whole"] = ("time", cells[scored].any(axis=1))
    forecasts["held"] = (("time", "horizon", "asset"), held[sources])
    forecasts["weights"] = portfolios
    forecasts.attrs = {"random_seed": str(seed), "simulations": simulations}
    forecasts.attrs |= {"refit_every": every, "window": window or 0}
    for sentence in failures(facts):
        warn(sentence)
    for sentence in doubts(facts):
        warn(sentence, ConvergenceWarning)
    return Backtest(forecasts, facts, data.drop_dims("regressor", errors="ignore"))


def _blocks(scored: range, horizons: Array, every: int) -> dict[int, range]:
    """Each refit's origins.

    Refit 0 ends on the eve of the first scored day whatever the horizons. The forecasts that longer
    horizons need from before that day have a fit of their own, numbered -1.
    """
    eve, stop = scored[0] - 1, scored.stop - int(horizons[0])
    blocks = {-1: range(scored[0] - int(horizons[-1]), min(eve, stop))}
    for number, first in enumerate(range(eve, stop, every)):
        blocks[number] = range(first, min(first + every, stop))
    return {number: origins for number, origins in blocks.items() if origins}


def _facts(refits: Mapping[Key, Refit], outcomes: Mapping[Key, dict[str, Array]]) -> pd.DataFrame:
    rows = []
    for key, refit in refits.items():
        days = refit.days(refit.offset, refit.origins[0] + 1).indexes["time"]
        found = {
            name: np.asarray(outcomes[key].get(name, no)).item() for name, no in _FACTS.items()
        }
        rows.append({"model": key[0], "fitted_to": days[-1], "days": len(days)} | found)
    return pd.DataFrame(rows).set_index(["model", "fitted_to"])


def _labelled(arrays: Mapping[str, Floats], coords: dict[str, Any]) -> xr.Dataset:
    lead = ("model", "time", "horizon")
    return xr.Dataset({name: ((*lead, *DIMS[name]), arrays[name]) for name in DIMS}, coords)


def _by_day(
    refits: Mapping[Key, Refit],
    outcomes: Mapping[Key, dict[str, Array]],
    coords: dict[str, Any],
    scored: range,
) -> xr.Dataset:
    arrays = {
        name: np.full([len(coords[dim]) for dim in ("model", "time", "horizon", *dims)], np.nan)
        for name, dims in DIMS.items()
    }
    for key, refit in refits.items():
        if "error" not in outcomes[key]:
            days = np.add.outer(refit.origins, refit.horizons) - scored[0]
            rows, columns = np.nonzero((days >= 0) & (days < len(scored)))
            where = coords["model"].index(key[0]), days[rows, columns], columns
            own = pd.Index(coords["asset"]).get_indexer(refit.data.indexes["asset"])
            matrices = (where[0], *(x[:, None, None] for x in where[1:]), own[:, None], own)
            for name, array in arrays.items():
                at = matrices if "asset" in DIMS[name] else where
                array[at] = outcomes[key][name][rows, columns]
    return _labelled(arrays, coords)


def _foresight(
    data: xr.Dataset, scored: range, horizons: Array, weights: Floats, levels: Floats, cells: Array
) -> dict[str, Floats]:
    """Normal forecasts by one who knows each day's realized covariance.

    ``weights`` are (time, horizon, portfolio, asset).
    """
    every = data["rcov"].to_numpy()
    # For a missing matrix the last known one stands in, or else the first.
    known = np.flatnonzero(~np.isnan(every[:, 0, 0]))
    every = every[known[np.maximum(np.searchsorted(known, range(len(every)), "right") - 1, 0)]]
    rcov, y, days = every[scored[0] :], data["y"].to_numpy()[scored[0] :], np.array(scored)
    density = np.zeros(len(y))
    for rows, assets in alive.by_pattern(cells):
        S, own = alive.block(rcov, rows, assets), y[np.ix_(rows, assets)]
        square = np.einsum("ti,ti->t", own, np.linalg.solve(S, own[..., None])[..., 0])
        density[rows] = -0.5 * (np.linalg.slogdet(2 * np.pi * S)[1] + square)
    sd = np.sqrt(np.einsum("thwi,tij,thwj->thw", weights, rcov, weights))[..., None]
    daily = {
        "log_predictive": density,
        "log_predictive_se": np.zeros(len(y)),
        "covariance": rcov,
    }
    arrays = {name: np.stack([value] * len(horizons), 1)[None] for name, value in daily.items()}
    arrays["value_at_risk"] = sd[None] * norm.isf(levels)
    arrays["expected_shortfall"] = sd[None] * norm.pdf(norm.isf(levels)) / levels
    sums = every.cumsum(axis=0)
    return arrays | {"summed_covariance": (sums[days, None] - sums[days[:, None] - horizons])[None]}
