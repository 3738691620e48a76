"""The unit of a backtest's work: one fit, and its forecasts until the next."""

import threading
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
import xarray as xr
from scipy.special import logsumexp
from threadpoolctl import threadpool_limits

from covzoo.data.errors import ConvergenceWarning, CovzooError, CovzooWarning
from covzoo.data.labels import at_day
from covzoo.diagnostics.cells import counted_by_all, only_cells
from covzoo.diagnostics.compare import compare
from covzoo.kernels.compiled import Array, Floats
from covzoo.models.core.fit import Fit
from covzoo.models.core.members import arguments, reads_x, single_models
from covzoo.models.core.saving import describe
from covzoo.models.core.spec import Spec, require_new_days
from covzoo.models.inference.convergence import judge
from covzoo.models.inference.workers import end_with

DIMS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("log_predictive", "log_predictive_se"), ()),
    **dict.fromkeys(("covariance", "summed_covariance"), ("asset", "asset2")),
    **dict.fromkeys(("value_at_risk", "expected_shortfall"), ("portfolio", "level")),
}
"""What is forecast for each origin and horizon."""
PATHS_PER_DENSITY = 10
"""A density costs about this many times a simulated path, so it takes that many times fewer.

A mean over simulated regressors takes them all, as few of them come near the true ones.
"""
_WARM = "warm/"
# Warning filters, thread limits and PyTensor's compiler belong to the whole process.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Refit:
    """All that a worker needs. Days are positions in the whole backtest's data.

    Attributes
    ----------
    data : Dataset
        From the first fitted day, ``offset``, to the last day that is forecast.
    origins : range
        The last known day of each forecast. The fit ends with the first.
    first : int
        The first scored day.
    weights : ndarray (origin, portfolio, asset)
    cells : ndarray (time, asset)
        Which of ``data``'s returns the densities are of.
    warm : dict
        Starting values from an earlier refit of the same candidates.
    """

    candidates: tuple[Spec, ...]
    options: dict[str, Any]
    data: xr.Dataset
    offset: int
    origins: range
    first: int
    horizons: Array
    weights: Floats
    levels: Floats
    simulations: int
    seed: int
    cells: Array
    warm: dict[str, Array] = field(default_factory=dict)

    @property
    def stop(self) -> int:
        return self.offset + self.data.sizes["time"]

    def days(self, first: int, stop: int) -> xr.Dataset:
        return self.data.isel(time=slice(first - self.offset, stop - self.offset))

    def seed_at(self, origin: int, purpose: int) -> int:
        """A seed that depends on the day, and not on who does the work or in what order."""
        return int(np.random.SeedSequence([self.seed, origin, purpose]).generate_state(1)[0] >> 1)


def run_pickled(pickled: bytes, caller: int) -> dict[str, Array]:
    """:func:`run` for executors, whose own pickling knows no class from a notebook."""
    end_with(caller)  # The workers of a ProcessPoolExecutor would outlive it.
    return run(cloudpickle.loads(pickled))


def run(refit: Refit) -> dict[str, Array]:
    """Arrays over (origin, horizon, ...) and facts about the fit, or else only an ``error``."""
    began = time.perf_counter()
    with _ONE_AT_A_TIME, threadpool_limits(1), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CovzooWarning)
        warnings.simplefilter("ignore", ConvergenceWarning)
        try:
            fit, outcome = _best_fit(refit)
            outcome |= _forecasts(refit, fit)
        except Exception as error:
            return failure(error)
    said = [str(each.message) for each in caught if issubclass(each.category, CovzooWarning)]
    outcome["warning"] = " ".join([outcome["warning"], *said[:1]]).strip()
    outcome["seconds"] = time.perf_counter() - began
    return {name: np.asarray(value) for name, value in outcome.items()}


def failure(error: BaseException) -> dict[str, Array]:
    """The outcome of a refit that failed."""
    kind = "" if isinstance(error, CovzooError) else f"{type(error).__name__}: "
    return {"error": np.asarray(f"{kind}{error}")}


def warm_part(outcome: dict[str, Array]) -> dict[str, Array]:
    """What later refits start from."""
    return {name: value for name, value in outcome.items() if name.startswith(_WARM)}


def graphs(refit: Refit) -> Iterator[pm.Model]:
    """The models that hold a user's own code, on all the refit's days: for a checkpoint's key."""
    for spec in single_models(refit.candidates):
        if describe(spec)["python_objects"]:
            data, more = arguments(spec, refit.data)
            yield spec.build(data, x=_regressors(spec, refit.data), **more)


def _regressors(spec: Spec, days: xr.Dataset) -> xr.DataArray | None:
    """The days' ``x``, if the spec reads it."""
    return days["x"] if "x" in days and reads_x(spec, days) else None


def check_models(candidates: Mapping[str, Sequence[Spec]], known: xr.Dataset, steps: int) -> None:
    """Refuse, before any refit, an ``x`` that is not read and a model that cannot forecast."""
    read = False
    for name, specs in candidates.items():
        for spec in single_models(specs):
            data, more = arguments(spec, known)
            try:
                x = _regressors(spec, known)
            except Exception:  # Its own refits will report it.
                x = known["x"]
            read = read or x is not None
            require_new_days(name, spec, data, x, steps, **more)
    if "x" in known and not read:
        raise CovzooError(
            "No model reads x. Give a hook a parameter of that name, as in "
            "mean_term(self, returns, x), or leave x out."
        )


def _best_fit(refit: Refit) -> tuple[Fit, dict[str, Any]]:
    origin = refit.origins[0]
    known, fits, warmed = refit.days(refit.offset, origin + 1), [], []
    facts: dict[str, Any] = {}
    for number, spec in enumerate(refit.candidates):
        data, more = arguments(spec, known)
        options: dict[str, Any] = more | refit.options | {"x": _regressors(spec, known)}
        options.update(random_seed=refit.seed_at(origin, 0), progressbar=False)
        options.setdefault("draws", "auto")
        prefix = f"{_WARM}{number}/"
        earlier = {k.removeprefix(prefix): v for k, v in refit.warm.items() if k.startswith(prefix)}
        starts = _starts(earlier, spec.prepare(data, **more)) if earlier else None
        try:
            fit = spec.fit(data, **{**options, "initvals": starts or options.get("initvals")})
        except CovzooError:
            if not starts:
                raise
            # A default prior moves with the data, and may have left the old draws behind.
            fit, starts = spec.fit(data, **options), None
        if fit.idata.attrs.get("interrupted"):
            raise KeyboardInterrupt
        facts |= {prefix + name: value for name, value in _last_draws(fit)}
        fits.append(fit)
        warmed.append(bool(starts))
    best = 0
    if len(fits) > 1:
        best = int(compare({str(number): fit for number, fit in enumerate(fits)}).index[0])
    verdict = judge(fits[best].idata)
    return fits[best], facts | {
        "spec": repr(fits[best].spec),
        "convergence": verdict.level,
        "warning": str(verdict) if verdict.level == "bad" else "",
        "warm_start": warmed[best],
    }


def _layout(data: xr.Dataset) -> Array:
    """What the data decided about the parameters' meaning: assets, leaders and orderings."""
    chosen = [v for v in data.data_vars.values() if v.dtype.kind in "iu" and "time" not in v.dims]
    names = np.frombuffer("\0".join(data.indexes.get("asset", ())).encode(), np.uint8)
    return np.concatenate([names.astype(int), *(v.to_numpy().ravel() for v in chosen)])


def _last_draws(fit: Fit) -> Iterator[tuple[str, Array]]:
    """Each chain's last parameters. An optimiser is not handed the old optimum's boundaries."""
    if "sample_stats" in fit.idata.children:
        posterior = fit.idata["posterior"]
        yield "", _layout(fit.record.data)
        for rv in fit.model.free_RVs:
            if rv.name in posterior and "time" not in posterior[rv.name].dims:
                yield rv.name, posterior[rv.name].to_numpy()[:, -1]


def _starts(earlier: dict[str, Array], data: xr.Dataset) -> list[dict[str, Array]] | None:
    draws = {name: value for name, value in earlier.items() if name}
    if not np.array_equal(earlier[""], _layout(data)):
        return None
    return [dict(zip(draws, chain, strict=True)) for chain in zip(*draws.values(), strict=True)]


def _forecasts(refit: Refit, fit: Fit) -> dict[str, Any]:
    origins, horizons, spec = refit.origins, refit.horizons, fit.spec
    y = np.where(refit.cells, refit.data["y"].to_numpy(), np.nan)
    # The model goes on seeing all its returns, but these days' densities must leave some out.
    narrowed = (counted_by_all([spec], refit.data) & ~refit.cells).any(axis=1)
    sizes = dict.fromkeys(DIMS["covariance"], len(fit.assets))
    sizes |= {"portfolio": refit.weights.shape[1], "level": len(refit.levels)}
    found = {
        name: np.full((len(origins), len(horizons), *(sizes[dim] for dim in dims)), np.nan)
        for name, dims in DIMS.items()
    }
    density, error = found["log_predictive"], found["log_predictive_se"]

    # A day's x is not known on its eve, so every density is then a mean over simulated x.
    with_x = "x" in fit.record.data
    if horizons[0] == 1 and origins[0] + 1 >= refit.first and not with_x:
        new, more = arguments(spec, refit.days(origins[0] + 1, origins[-1] + 2))
        density[:, 0] = fit.log_predictive(new, **more).to_numpy()
    for row, origin in enumerate(origins):
        if row:
            new, more = arguments(spec, day := refit.days(origin, origin + 1))
            fit = fit.update(new, x=day["x"] if with_x else None, **more)
        wanted = (origin + horizons >= refit.first) & (origin + horizons < refit.stop)
        if not wanted.any():
            continue
        if (
            wanted[0]
            and horizons[0] == 1
            and not with_x
            and narrowed[at := origin + 1 - refit.offset]
        ):
            day = only_cells(refit.days(origin + 1, origin + 2), refit.cells[at : at + 1])
            new, more = arguments(spec, day)
            density[row, 0] = fit.log_predictive(new, **more).item()
        forecast = fit.forecast(
            int(horizons[-1]), draws=refit.simulations, random_seed=refit.seed_at(origin, 1)
        )
        covariance = forecast.covariance.to_numpy()
        found["covariance"][row] = covariance[horizons - 1]
        found["summed_covariance"][row] = covariance.cumsum(axis=0)[horizons - 1]
        losses = -forecast.draws.to_numpy()[:, horizons - 1] @ refit.weights[row].T
        found["value_at_risk"][row], found["expected_shortfall"][row] = _tails(losses, refit.levels)
        if (later := wanted & ((horizons > 1) | with_x)).any():
            steps, rng = horizons[later], np.random.default_rng(refit.seed_at(origin, 2))
            paths = refit.simulations if with_x else -(-refit.simulations // PATHS_PER_DENSITY)
            density[row, later], error[row, later] = log_density_ahead(
                fit, steps, y[origin + steps - refit.offset], paths, rng
            )
    _require_finite(refit, density, refit.cells.any(axis=1))
    return found


def _require_finite(refit: Refit, density: Floats, whole: Array) -> None:
    targets = np.add.outer(refit.origins, refit.horizons)
    inside = (targets >= refit.first) & (targets < refit.stop)
    rows = targets[inside & ~np.isfinite(density)] - refit.offset
    if whole[rows].any():
        day = refit.data["time"].to_numpy()[rows[whole[rows]].min()]
        raise CovzooError(f"The predictive density is zero or undefined {at_day(day)}.")


def _tails(losses: Floats, levels: Floats) -> tuple[Floats, Floats]:
    """Value at risk and expected shortfall (..., level) from draws (draw, ...), as a forecast's."""
    threshold = np.moveaxis(np.quantile(losses, 1 - levels, axis=0), 0, -1)
    beyond = losses[..., None] >= threshold
    return threshold, np.where(beyond, losses[..., None], 0).sum(axis=0) / beyond.sum(axis=0)


def log_density_ahead(
    fit: Fit, steps: Array, y: Floats, paths: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """The log density of each ``y[i]`` on day ``steps[i]``, and its Monte Carlo error."""
    with np.errstate(invalid="ignore"):  # A missing day has no density.
        given = fit.results.log_density_ahead(steps, y, paths, rng)
        mean = logsumexp(given, axis=0) - np.log(len(given))
        # A single row is exact, or a filter's own mean: its error is unknown either way.
        return mean, np.exp(given - mean).std(axis=0) / np.sqrt(len(given) - 1 or np.nan)
