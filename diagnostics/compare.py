"""Rank fits by marginal likelihood, or by how well they predict later days."""

import warnings
from collections.abc import Mapping
from typing import Any, Literal, TypedDict, Unpack

import arviz_stats
import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.utils import ELPDData
from scipy.special import softmax

from covzoo.data.errors import ConvergenceWarning, CovzooError, warn, whole_number
from covzoo.diagnostics.evidence import marginal_likelihood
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

    draws: int | None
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
) -> pd.DataFrame:
    """Rank fits of the same data, best first. ``az.plot_compare`` draws the table.

    Parameters
    ----------
    fits : dict
        Fits by name.
    method : {"marginal_likelihood", "lfo"}
        By marginal likelihood, ``elpd`` is its log, ``elpd_diff`` the log Bayes factor against the
        best, ``se`` and ``dse`` their Monte Carlo errors, and ``weight`` the model's probability
        at even prior odds.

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


def _by_evidence(fits: Mapping[str, Fit], random_seed: int | None) -> pd.DataFrame:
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
    )


def _by_prediction(
    fits: Mapping[str, Fit], last: int | None, random_seed: int | None, options: dict[str, Any]
) -> pd.DataFrame:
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

    # A day of which some model skips a part would count for fewer numbers in that model.
    whole = np.ones(last, dtype=bool)
    for fit in fits.values():
        scored = fit.spec.scored(fit.record.data)[shared].to_numpy()[later]
        whole &= np.isfinite(scored).reshape(last, -1).all(axis=1)
    if whole.sum() < 2:
        raise CovzooError("Hardly any of the last days is free of gaps and zeros. Raise last=.")
    if not whole.all():
        warn(
            f"{last - whole.sum()} of the last {last} days have a gap, or a zero that a model "
            "treats as one. They are left out of every model's score."
        )
    for name, fit in fits.items():
        _require_refit(name, fit)
    scores = {}
    for name, fit in fits.items():
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            earlier, daily = _held_out(fit, last, shared, random_seed, options)
        # A score averages over the draws, so a rough fit is good enough.
        if (verdict := judge(earlier.idata)).level == "bad":
            warn(f"The fit of {name!r} without the last days: {verdict}", ConvergenceWarning)
        fit.idata["leave_future_out"] = xr.DataTree(daily.to_dataset(name="log_predictive"))
        scores[name] = daily.to_numpy()[whole]
    return _captioned(
        _stack(pd.DataFrame(scores)),
        f"Models by their predictions of the last {last:,} days",
        "elpd sums the days' log predictive densities, and elpd_diff is against the best; se and "
        "dse are their sampling errors. weight is the model's share in the best mixture.",
    )


def _captioned(table: pd.DataFrame, title: str, legend: str) -> Comparison:
    comparison = Comparison(table)
    comparison.attrs["caption"] = title, legend
    return comparison


def _require_refit(name: str, fit: Fit) -> None:
    if fit.record.stand_in is not None or fit.idata.attrs.get("own_model"):
        raise CovzooError(
            "Leave-future-out fits each model again, which needs its whole spec. Put edits in a "
            "subclass or in priors=, and load saved fits with cz.load(path, spec=...)."
        )
    data = fit.record.data
    first, more = (data["rcov"], {"returns": data.get("y")}) if "rcov" in data else (data["y"], {})
    require_new_days(name, fit.spec, first, data.get("x"), 1, **more)
    fit.record.require_structure(f"the predictive densities of {name!r}")


def _held_out(
    fit: Fit, last: int, of: str, random_seed: int | None, options: dict[str, Any]
) -> tuple[Fit, xr.DataArray]:
    """The fit without the last days, and its log density of each of them."""
    posterior, method = fit.idata["posterior"], fit.idata.attrs["method"]
    settings: dict[str, Any] = {"progressbar": False, "method": method.replace("fixed", "mcmc")}
    if "tuning_steps" in posterior.attrs:
        settings |= {"draws": posterior.sizes["draw"], "chains": posterior.sizes["chain"]}
        settings |= {"tune": int(posterior.attrs["tuning_steps"])}
        settings |= {"thin": int(fit.idata.attrs["thin"])}
    seed = int(fit.idata.attrs["random_seed"]) if random_seed is None else random_seed
    settings |= {"random_seed": seed} | options
    before, after = (fit.record.data.isel(time=days) for days in (slice(-last), slice(-last, None)))
    x = [part.get("x") for part in (before, after)]
    if "rcov" not in fit.record.data:
        earlier = fit.spec.fit(before["y"], x=x[0], **settings)
        return earlier, earlier.log_predictive(after["y"], x=x[1])
    returns = [part["y"] if of == "y" else None for part in (before, after)]
    earlier = fit.spec.fit(before["rcov"], returns=returns[0], x=x[0], **settings)
    return earlier, earlier.log_predictive(after["rcov"], returns=returns[1], x=x[1])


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
