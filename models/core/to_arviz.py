"""A fit as a tree with every group of ArviZ's workflow."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, wraps
from typing import Any

import numpy as np
import xarray as xr
from arviz_stats.base.array import BaseArray

from covzoo.data.errors import CovzooError, warn, whole_number
from covzoo.kernels.compiled import Array, Floats
from covzoo.models.core import forward
from covzoo.models.core.margins import chosen_data
from covzoo.models.core.record import Record
from covzoo.models.core.results import Results
from covzoo.models.inference.memory import require_memory
from covzoo.models.inference.progress import progress_bars
from covzoo.models.inference.sampling import draws_dataset

# Fewer serve where each takes a run of a filter, or is a panel from the prior.
_DRAWS, _FEWER_DRAWS, _FEWEST_DRAWS, _BYTES = 1000, 100, 52, 200e6
_SLOW_PANELS = 5
# ArviZ marks a sensitivity of 0.05. One that is truly zero comes out near _NOISE times the sd of
# the log prior, over the root of the number of draws, and seldom at twice that.
_NOISE, _MOST_NOISE = 0.32, 0.025
_NO_POSTERIOR = 'A point estimate has no posterior to reweight. Fit with method="mcmc".'


def to_arviz(
    results: Results,
    scored: xr.Dataset,
    of: str | None,
    draws: int | None,
    rng: np.random.Generator,
    progressbar: bool,
) -> xr.DataTree:
    """The work of ``Fit.to_arviz``. ``scored`` has NaN where the likelihood leaves data out."""
    record, whole = results.record, _observed(scored, of)
    name, counts = str(whole.name), whole.notnull().any(whole.dims[1:]).to_numpy()
    observed, posterior = whole.isel(time=counts), record.idata["posterior"].to_dataset()
    chains, length = posterior.sizes["chain"], posterior.sizes["draw"]
    point, usable = chains * length == 1, results.whole_draws()
    needed = 0 if point else _draws_for_sensitivity(record)
    if draws is None:
        slow = point or results.replicates_slowly
        most = _FEWER_DRAWS if slow else max(_DRAWS, needed)
        draws = int(np.clip(_BYTES // (4 * observed.size), _FEWEST_DRAWS, most))
    each = -(-whole_number("draws", draws, 1) // chains)
    # A fit without chains gives all its replicates from its one draw.
    count = each if point else min(each, len(usable))
    size = 4 * observed.size * (chains * count + _FEWER_DRAWS)
    require_memory(size, f"{chains * count:,} replicates of the data", "Lower draws=.")
    chosen = usable[np.arange(count) * len(usable) // count]
    samples = np.add.outer(length * np.arange(chains), chosen).ravel()
    labels = {"chain": np.arange(chains), "draw": np.arange(count)}

    def like_observed(panels: Array) -> xr.Dataset:
        panels[..., observed.isnull().to_numpy()] = np.nan
        lead = {"chain": np.arange(len(panels)), "draw": np.arange(panels.shape[1])}
        return xr.Dataset(
            {name: (("chain", "draw", *observed.dims), panels)}, observed.coords.assign(lead)
        )

    def simulated(at: list[dict[str, Array]], chains: int) -> xr.Dataset:
        panel = forward.panels(
            record.model(any_priors=not record.edited, fitted=True), name, at, rng
        )
        with np.errstate(over="ignore"):
            panels = np.array([panel(values)[counts].astype(np.float32) for values in at])
        return like_observed(panels.reshape(chains, -1, *observed.shape))

    groups = {"posterior": posterior.isel(draw=chosen).assign_coords(labels)}
    if "sample_stats" in record.idata.children:
        stats = record.idata["sample_stats"].to_dataset()
        groups["sample_stats"] = stats.isel(draw=chosen).assign_coords(labels)
    groups["observed_data"] = observed.to_dataset()
    groups["constant_data"] = record.fitted_data.drop_vars(name)
    if not counts[0]:
        groups["constant_data"][f"{name}_given"] = record.fitted_data[name].where(whole.isnull())
    reasons: dict[str, str] = {}

    with _noting(reasons, "log_likelihood"):
        record.require_structure("the density of each day")
        densities = np.empty((chains, count, observed.sizes["time"]))
        panels = np.empty((chains, count, *observed.shape), np.float32)
        every = results.replicates(samples, rng, **({"of": of} if of else {}))
        for i, found in enumerate(_with_bar(every, len(samples), progressbar)):
            at = divmod(i, count)
            densities[at], panels[at] = (x[counts[-len(x) :]] for x in found)
        groups["posterior_predictive"] = like_observed(panels)
        if np.isnan(densities).all():
            raise CovzooError("A pool or a forecasting rule has no posterior to reweight.")
        if point and record.idata.attrs["method"] != "fixed":
            raise CovzooError(_NO_POSTERIOR)
        time = {"time": observed["time"].to_numpy()}
        groups["log_likelihood"] = xr.DataArray(
            densities + _nudge(densities), labels | time
        ).to_dataset(name=name)
    if "posterior_predictive" not in groups:
        with _noting(reasons, "posterior_predictive"):
            groups["posterior_predictive"] = simulated(results.parameters(samples), chains)

    with _noting(reasons, "prior", "prior_predictive", "log_prior"):
        model = record.model(fitted=True)
        with _noting(reasons, "prior", "prior_predictive"):
            prior = forward.prior_draws(model, list(map(str, posterior)), chains * count, rng)
            stacked = {n: np.array([[draw[n] for draw in prior]]) for n in prior[0]}
            groups["prior"] = draws_dataset(model, stacked)
            with _noting(reasons, "prior_predictive"):
                some = prior[: _SLOW_PANELS if forward.is_slow(record) else _FEWER_DRAWS]
                groups["prior_predictive"] = simulated(some, 1)
        if point:
            fixed = record.idata.attrs["method"] == "fixed"
            reasons["log_prior"] = "Every parameter is fixed." if fixed else _NO_POSTERIOR
        else:
            terms = forward.log_prior(model, record.parameters(samples))
            terms = {n: x.reshape(chains, count, *x.shape[1:]) for n, x in terms.items()}
            totals = [x.reshape(chains, count, -1).sum(axis=2) for x in terms.values()]
            for x in list(terms.values())[:1]:
                x.reshape(chains, count, -1)[..., 0] += _nudge(np.sum(totals, axis=0))
            groups["log_prior"] = draws_dataset(model, terms).assign_coords(labels)

    tree = xr.DataTree.from_dict(groups)
    tree.attrs = {f"without_{group}": reason for group, reason in reasons.items()}
    for reason in dict.fromkeys(reasons.values()):
        warn(f"Left out: {', '.join(g for g in reasons if reasons[g] == reason)}. {reason}")
    if {"log_prior", "log_likelihood"} <= set(groups) and needed > len(samples):
        tree.attrs["draws_for_psense"] = needed
        warn(
            f"With {len(samples):,} draws az.psense_summary will mark some priors by chance: it "
            f"needs about {needed:,} here. Raise draws=, scale one prior at a time with its "
            "prior_var_names=, or read the table of prior sensitivity in cz.report(fit)."
        )
    _let_days_weigh_assets()
    return tree


def _observed(scored: xr.Dataset, of: str | None) -> xr.DataArray:
    if "rcov" not in scored:
        if of is not None:
            raise CovzooError("of= is for a model of realized covariances. Leave it out.")
        return scored["y"]
    if chosen_data(scored, of or "rcov") == "rcov":
        return scored["rcov"]
    return scored["y"].where(scored["rcov"].notnull().any(("asset", "asset2")).cumsum() > 0)


def _draws_for_sensitivity(record: Record) -> int:
    """How many keep the noise of power-scaling all priors at once well under ArviZ's threshold."""
    with suppress(CovzooError):
        sizes = record.idata["posterior"].sizes
        some = np.arange(_FEWER_DRAWS) * sizes["chain"] * sizes["draw"] // _FEWER_DRAWS
        terms = forward.log_prior(record.model(fitted=True), record.parameters(some))
        total = sum(x.reshape(len(some), -1).sum(axis=1) for x in terms.values())
        if np.isfinite(total).all():
            return int(float(f"{np.var(total) * (_NOISE / _MOST_NOISE) ** 2:.2g}"))
    return 0


def _with_bar[T](items: Iterable[T], total: int, shown: bool) -> Iterator[T]:
    with progress_bars(shown) as bars:
        task = bars.add_task("Replicating", total=total)
        for done, item in enumerate(items, 1):
            yield item
            bars.update(task, completed=done, refresh=done % -(-total // 100) == 0)


@contextmanager
def _noting(reasons: dict[str, str], *groups: str) -> Iterator[None]:
    try:
        yield
    except np.linalg.LinAlgError:
        reasons |= dict.fromkeys(groups, "The covariance is singular on some day.")
    except CovzooError as refusal:
        reasons |= dict.fromkeys(groups, str(refusal))


def _nudge(densities: Floats) -> Floats:
    """What parts the equal extremes of densities (chain, draw, ...), by less than a millionth.

    ArviZ refuses such ties, which come of a uniform prior, or a day that no parameter reaches.
    """
    ranked = np.sort(densities.reshape(-1, *densities.shape[2:]), axis=0)
    tied = (np.ptp(ranked[:5], axis=0) < 1e-12) | (np.ptp(ranked[-5:], axis=0) < 1e-12)
    steps = np.random.default_rng(0).permutation(len(ranked)).reshape(densities.shape[:2])
    return np.multiply.outer(1e-6 * steps / len(ranked), tied)


@cache
def _let_days_weigh_assets() -> None:
    """``az.loo_pit`` fails where a day has one density and several returns. Mend only that."""
    original = BaseArray.loo_pit

    @wraps(original)
    def loo_pit(self: Any, ary: Array, y_obs: Array, log_weights: Array, *a: Any, **k: Any) -> Any:
        if np.size(log_weights) >= np.size(ary):
            return original(self, ary, y_obs, log_weights, *a, **k)
        pit = original(self, ary, y_obs, np.broadcast_to(log_weights, ary.shape), *a, **k)
        return np.where(np.isnan(y_obs), np.nan, pit)

    BaseArray.loo_pit = loo_pit
