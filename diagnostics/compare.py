"""Rank fits by marginal likelihood, or by how well they predict later days."""

import json
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Literal, TypedDict, Unpack

import arviz_stats
import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.utils import ELPDData
from scipy.special import softmax

from covzoo.data.errors import ConvergenceWarning, CovzooError, warn, whole_number
from covzoo.data.labels import listed
from covzoo.diagnostics.cells import can_be_fitted, counted_by_all, only_assets, only_cells
from covzoo.diagnostics.compare_page import Entrant, write_comparison
from covzoo.diagnostics.evidence import marginal_likelihood, require_posterior
from covzoo.models.core.card import card
from covzoo.models.core.fit import Fit
from covzoo.models.core.options import require_choice
from covzoo.models.core.spec import require_new_days
from covzoo.models.inference.base import Method
from covzoo.models.inference.convergence import judge
from covzoo.models.inference.sampling import InitialValues

# Kass and Raftery (1995), by Bayes factor.
_SCALE = {150: "very strong", 20: "strong", 3: "positive", 0: "not worth more than a bare mention"}
_DECIMALS = {"elpd": 1, "elpd_diff": 1, "se": 2, "dse": 2, "weight": 3, "p_worse": 3}


Criterion = Literal["marginal_likelihood", "lfo"]


class ComparedFitOptions(TypedDict, total=False):
    """The arguments of ``Spec.fit`` that :func:`compare` passes on."""

    draws: int | Literal["auto"] | None
    tune: int | None
    chains: int
    cores: int | None
    thin: int
    paths: int | Literal["all"]
    initvals: InitialValues


class FitOptions(ComparedFitOptions, total=False):
    """Those that a backtest passes on."""

    method: Method


class Comparison(pd.DataFrame):
    """The table of :func:`compare`. In a notebook it says what its columns mean."""

    _entrants: dict[str, Entrant] | None = None

    def report(self, path: str | PathLike[str] = "compare.html") -> Path:
        """Write one self-contained HTML page: on which days and in which series one model wins."""
        if self._entrants is None:
            raise CovzooError("This table has lost its fits. Take it straight from cz.compare.")
        table = pd.DataFrame(self).sort_values("elpd", ascending=False)
        table.attrs = self.attrs
        return write_comparison(table, self._entrants, "evidence_against" not in self, path)

    def _repr_html_(self) -> str | None:
        if "caption" not in self.attrs:
            return pd.DataFrame(self)._repr_html_()
        table = pd.DataFrame(self).astype(object).where(self.notna(), "")
        for name in _DECIMALS.keys() & set(self.columns):
            table[name] = ["" if pd.isna(x) else f"{x:,.{_DECIMALS[name]}f}" for x in self[name]]
        title, legend = self.attrs["caption"]
        return card(title, table=table.loc[:, (table != "").any()], notes=[legend])


def compare(
    fits: Mapping[str, Fit],
    *,
    method: Criterion = "marginal_likelihood",
    last: int | None = None,
    random_seed: int | None = None,
    **fit_options: Unpack[ComparedFitOptions],
) -> Comparison:
    """Rank fits of the same data, best first, in a table whose ``report(path)`` writes a page.

    Parameters
    ----------
    fits : dict
        Fits by name.
    method : {"marginal_likelihood", "lfo"}
        By marginal likelihood, ``elpd`` is its log, ``elpd_diff`` the log Bayes factor against the
        best, ``se`` and ``dse`` their Monte Carlo errors, and ``weight`` the model's probability
        at even prior odds. If one model treats zero returns as missing, the others are fitted again
        without them.

        By leave-future-out, each model is fitted again without the ``last`` days, and ``elpd`` sums
        the log density of each of those days' returns given all days before it. The table is
        ``az.compare``'s, with stacking weights.

        Both are conditional on any regressors, the same day's included.
    last : int, optional
        By default a fifth of the days.
    **fit_options
        For those second fits, such as ``draws``. By default they are like the first.
    """
    if not isinstance(fits, Mapping) or not all(isinstance(f, Fit) for f in fits.values()):
        raise CovzooError('compare takes fits by name, such as {"a": fit_a, "b": fit_b}.')
    if len(fits) < 2:
        raise CovzooError("compare needs at least two fits.")
    require_choice("method", method, Criterion)
    if method == "lfo":
        return _by_prediction(fits, last, random_seed, dict(fit_options))
    if stray := list(fit_options) if last is None else ["last"]:
        raise CovzooError(f'{stray[0]}= goes with method="lfo".')
    return _by_evidence(fits, random_seed)


def _by_evidence(fits: Mapping[str, Fit], random_seed: int | None) -> Comparison:
    fits = _without_skipped_zeros(fits, random_seed)
    _require_same({n: f.record.scored(f.spec.scored(f.record.data)) for n, f in fits.items()})
    found = {name: marginal_likelihood(fit, random_seed=random_seed) for name, fit in fits.items()}
    table = pd.DataFrame(
        [(each.log_value, each.se) for each in found.values()], list(found), ["elpd", "se"]
    ).sort_values("elpd", ascending=False)
    gap, dse = table.elpd - table.elpd.iloc[0], np.hypot(table.se, table.se.iloc[0])
    dse.iloc[0] = 0.0
    against = [
        "undecided: within Monte Carlo error"
        if -difference < 2 * error
        else next(words for factor, words in _SCALE.items() if np.exp(difference) * factor <= 1)
        for difference, error in zip(gap, dse, strict=True)
    ]
    columns = {"rank": range(len(table)), "elpd_diff": gap, "dse": dse}
    columns |= {"elpd": table.elpd, "se": table.se, "weight": softmax(table.elpd.to_numpy())}
    return _captioned(
        pd.DataFrame(columns | {"evidence_against": ["", *against[1:]]}),
        "Models by marginal likelihood",
        "elpd is its log, and elpd_diff the log Bayes factor against the best; se and dse are "
        "their Monte Carlo errors. weight is the model's probability at even prior odds.",
        {name: _entrant(fit) for name, fit in fits.items()},
    )


def _without_skipped_zeros(fits: Mapping[str, Fit], random_seed: int | None) -> Mapping[str, Fit]:
    """Fits of the same cells, where zeros are all that some count and others do not."""
    scored = {name: fit.spec.scored(fit.record.data) for name, fit in fits.items()}
    zeros = {name: "y" in data and bool((data["y"] == 0).any()) for name, data in scored.items()}
    if len(set(zeros.values())) == 1 or any("rcov" in data for data in scored.values()):
        return fits
    _require_same({name: data.where(data["y"] != 0) for name, data in scored.items()})
    again = [name for name in fits if zeros[name]]
    for name in again:
        require_posterior(fits[name])
        _require_spec(fits[name])
    warn(
        f"{listed(name for name in fits if not zeros[name])} left out the returns of exactly zero, "
        f"so {listed(again)} will be fitted again without them."
    )
    found = dict(fits)
    for name in again:
        data = fits[name].record.data
        cells = data["y"].to_numpy() != 0
        found[name] = _fit_again(fits[name], only_cells(data, cells), random_seed, {})
    return found


def _by_prediction(
    fits: Mapping[str, Fit], last: int | None, random_seed: int | None, options: dict[str, Any]
) -> Comparison:
    shared = "y" if all("y" in fit.record.data for fit in fits.values()) else "rcov"
    if lacking := [name for name, fit in fits.items() if shared not in fit.record.data]:
        raise CovzooError(
            f"{lacking[0]!r} is a fit of returns, and another of realized covariances alone. Fit "
            "that one with returns= too: the predictive density of the returns compares them."
        )
    days = min(fit.record.data.sizes["time"] for fit in fits.values())
    last = whole_number("last", max(days // 5, 2) if last is None else last, 2)
    if last >= days:
        raise CovzooError(f"last={last} leaves none of the {days} days to fit. Make it smaller.")
    later = slice(-last, None)
    _require_same(
        {n: f.record.data[[shared]].isel(time=later) for n, f in fits.items()}, evidence=False
    )

    cells = _shared_cells(fits, last) if shared == "y" else None
    if cells is None:
        matrices = [fit.spec.scored(fit.record.data)["rcov"][later] for fit in fits.values()]
        counts = np.isfinite(np.array(matrices)).all(axis=(0, 2, 3))
    else:
        counts = cells.any("asset").to_numpy()
    if counts.sum() < 2:
        raise CovzooError("Hardly any of the last days has data to score. Raise last=.")
    for name, fit in fits.items():
        _require_refit(name, fit)
    scores, entrants = {}, {}
    for name, fit in fits.items():
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            earlier, daily = _held_out(fit, last, cells, random_seed, options)
        # A score averages over the draws, so a rough fit is good enough.
        if (verdict := judge(earlier.idata)).level == "bad":
            warn(f"The fit of {name!r} without the last days: {verdict}", ConvergenceWarning)
        fit.idata["leave_future_out"] = xr.DataTree(daily.to_dataset(name="log_predictive"))
        scores[name] = daily.to_numpy()[counts]
        after = only_assets(fit.record.data, np.isin(fit.assets, earlier.assets)).isel(time=later)
        of = {"of": "rcov"} if cells is None else {}
        margins = partial(_call, earlier.margins, after, weights=_no_weights(earlier), **of)
        entrants[name] = Entrant(repr(fit.spec), earlier.assets, daily[counts].to_series, margins)
    return _captioned(
        _stack(pd.DataFrame(scores)),
        f"Models by their predictions of the last {last:,} days",
        "elpd sums the days' log predictive densities, and elpd_diff is against the best; se and "
        "dse are their sampling errors. weight is the model's share in the best mixture.",
        entrants,
    )


def _entrant(fit: Fit) -> Entrant:
    """On its fitted days."""
    of = {"of": "rcov"} if fit.spec.of_rcov else {}
    margins = partial(fit.margins, None, _no_weights(fit), **of)
    return Entrant(repr(fit.spec), fit.assets, lambda: fit.log_predictive().to_series(), margins)


def _no_weights(fit: Fit) -> np.ndarray:
    return np.empty((0, len(fit.assets)))


def _captioned(
    table: pd.DataFrame, title: str, legend: str, entrants: dict[str, Entrant]
) -> Comparison:
    comparison = Comparison(table)
    comparison.attrs["caption"] = title, legend
    comparison._entrants = entrants
    return comparison


def _shared_cells(fits: Mapping[str, Fit], last: int) -> xr.DataArray:
    """The last days' returns that every model counts, of the series that all can be fitted to."""
    assets = next(iter(fits.values())).assets
    datasets = [fit.record.data.sel(asset=assets) for fit in fits.values()]
    ready = np.all([can_be_fitted(data["y"].to_numpy()[:-last]) for data in datasets], axis=0)
    ready = ready if ready.any() else ~ready  # The fits then say what is wrong.
    later = datasets[0].isel(time=slice(-last, None))
    cells = np.all(
        [
            counted_by_all([fit.spec], data)[-last:]
            for fit, data in zip(fits.values(), datasets, strict=True)
        ],
        axis=0,
    )
    if not ready.all():
        warn(
            f"Before the last {last} days there are too few returns of "
            f"{listed(np.array(assets)[~ready])}, which no model's score includes."
        )
    if skipped := int((later["y"].notnull().to_numpy() & ~cells).sum()):
        warn(
            f"A model treats {skipped} of the last {last} days' returns as missing, as factor SV "
            "does zeros. They are left out of every model's score, and the rest of each day counts."
        )
    return later["y"].copy(data=cells)[:, ready]


def _held_out(
    fit: Fit,
    last: int,
    cells: xr.DataArray | None,
    random_seed: int | None,
    options: dict[str, Any],
) -> tuple[Fit, xr.DataArray]:
    """The fit without the last days, and its log density of their ``cells``, or else matrices."""
    data = fit.record.data
    if cells is not None:
        data = only_assets(data, np.isin(data["asset"], cells["asset"]))
    before, after = data.isel(time=slice(-last)), data.isel(time=slice(-last, None))
    earlier = moved = _fit_again(fit, before, random_seed, options)
    of = {"of": "rcov"} if cells is None else {}
    daily, known = _call(earlier.log_predictive, after, **of), 0
    if cells is not None:
        # The model goes on seeing all its returns, but these days' densities must leave some out.
        wanted = cells.sel(asset=after["asset"]).to_numpy()
        for day in np.flatnonzero(
            (counted_by_all([fit.spec], after) & ~wanted).any(axis=1)
        ).tolist():
            if day > known:
                moved, known = _call(moved.update, after.isel(time=slice(known, day))), day
            narrowed = only_cells(after.isel(time=[day]), wanted[[day]])
            daily[day] = _call(moved.log_predictive, narrowed).item()
    return earlier, daily


def _call[T](method: Callable[..., T], data: xr.Dataset, /, **options: Any) -> T:
    if "rcov" in data:
        return method(data["rcov"], returns=data.get("y"), x=data.get("x"), **options)
    return method(data["y"], x=data.get("x"), **options)


def _require_spec(fit: Fit) -> None:
    if fit.record.stand_in is not None or fit.idata.attrs.get("own_model"):
        raise CovzooError(
            "This comparison fits a model again, which needs its whole spec. Put edits in a "
            "subclass or in priors=, and load saved fits with cz.load(path, spec=...)."
        )


def _require_refit(name: str, fit: Fit) -> None:
    _require_spec(fit)
    data = fit.record.data
    first, more = (data["rcov"], {"returns": data.get("y")}) if "rcov" in data else (data["y"], {})
    require_new_days(name, fit.spec, first, data.get("x"), 1, **more)
    fit.record.require_structure(f"the predictive densities of {name!r}")


def _fit_again(fit: Fit, data: xr.Dataset, random_seed: int | None, options: dict[str, Any]) -> Fit:
    """The same spec, fitted in the same way to other data."""
    posterior, method = fit.idata["posterior"], fit.idata.attrs["method"]
    settings: dict[str, Any] = {"progressbar": False, "method": method.replace("fixed", "mcmc")}
    if "tuning_steps" in posterior.attrs:
        settings |= {"draws": posterior.sizes["draw"], "chains": posterior.sizes["chain"]}
        settings |= {"tune": int(posterior.attrs["tuning_steps"])}
        settings |= {"thin": int(fit.idata.attrs["thin"])}
    settings |= json.loads(fit.idata.attrs.get("member_options", "{}"))
    seed = int(fit.idata.attrs["random_seed"]) if random_seed is None else random_seed
    settings |= {"random_seed": seed} | options
    return _call(fit.spec.fit, data, **settings)


def _stack(scores: pd.DataFrame) -> pd.DataFrame:
    # ArviZ exponentiates each day's score, which overflows for many assets unless it is shifted.
    shifted = scores.sub(scores.max(axis=1), axis=0)
    fixed = {"p": np.nan, "n_samples": 0, "scale": "log", "warning": False, "good_k": None}
    totals = {
        name: ELPDData(
            elpd=daily.sum(),
            se=np.sqrt(len(daily) * daily.var()),
            n_data_points=len(daily),
            elpd_i=xr.DataArray(daily.to_numpy()),
            **fixed,
        )
        for name, daily in shifted.items()
    }
    table = arviz_stats.compare(totals, round_to="none").drop(columns=["p", "diag_elpd"])
    return table.assign(elpd=scores.sum(), se=np.sqrt(len(scores) * scores.var()))


def _require_same(datasets: Mapping[str, xr.Dataset], evidence: bool = True) -> None:
    (first, reference), *others = datasets.items()
    for name, data in others:
        if (found := _difference(reference, data)) is not None:
            reason, predictable = found
            cure = "Fit both to the same data, in the same unit."
            if evidence and predictable:
                cure = 'cz.compare(fits, method="lfo") compares them on the same later days.'
            raise CovzooError(
                f"{first!r} and {name!r} are densities of different data: {reason}. {cure}"
            )


def _difference(a: xr.Dataset, b: xr.Dataset) -> tuple[str, bool] | None:
    """How two data sets differ, and whether their last days can still be compared."""
    for name in {*a.data_vars, *b.data_vars} - {"y", "rcov"}:
        if name not in a or name not in b or not a[name].equals(b[name]):
            variable = str(name).removesuffix("_values")
            return f"they observe other values of {variable!r} (pm.do fixes a parameter)", True
    if set(a.data_vars) != set(b.data_vars):
        return "they do not cover the same of returns and realized covariances", True
    if set(a["asset"].to_numpy()) != set(b["asset"].to_numpy()):
        return "their assets differ", False
    if not a.get_index("time").equals(b.get_index("time")):
        return "their days differ", a.get_index("time")[-1] == b.get_index("time")[-1]
    b = b.sel({dim: a[dim] for dim in ("asset", "asset2") if dim in a.dims})
    for name in a.data_vars:
        ours, theirs = a[name].to_numpy(), b[name].to_numpy()
        both = np.isfinite(ours) & np.isfinite(theirs)
        if not np.allclose(ours[both], theirs[both], rtol=1e-9, atol=0):
            return "their numbers or units differ, or one's graph changes them", False
        if (np.isfinite(ours) != np.isfinite(theirs)).any():
            return "one leaves out values (conditioning days, or zeros) that the other counts", True
    return None
