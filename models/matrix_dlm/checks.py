"""The tables and plots with which Triantafyllopoulos (2008, sections 3 to 5) judges a fit."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import multigammaln

from covzoo.kernels.compiled import Floats
from covzoo.kernels.incomplete import second_moment
from covzoo.models.core.check import Check
from covzoo.models.core.record import Record
from covzoo.models.parts.bayes_factors import control_chart
from covzoo.models.parts.sequential.filter import Days, Filter, PartialDays
from covzoo.models.parts.sequential.halves import DiagonalScale
from covzoo.models.parts.sequential.one_step import student_forecast
from covzoo.models.parts.sequential.results import SequentialResults

# The states' first estimates come from a vague prior, and would set the scale of a plot.
_SETTLING = 20


def dlm_checks(results: SequentialResults, states: xr.DataArray) -> dict[str, Check]:
    """The result of ``fit.checks()``, given the filtered ``states``."""
    model, record = results.central_filter(), results.record
    y = results.central_returns()
    days, assets = model.run(y), pd.Index(record.assets, name="asset")
    scaled, seen = np.where(np.isnan(y), np.nan, days.scaled)[days.seen], days.seen
    errors = (y - days.mean)[seen]
    standard = days.whitened[seen] * np.sqrt(days.dof[seen] - 2)[:, None]
    measures = {"MSSE": standard**2, "MAE": np.abs(errors), "ME": errors}
    states = states.isel(time=slice(min(_SETTLING, len(y) // 2), None))
    return {
        "errors": Check(
            "One-step forecast errors",
            "MSSE is the mean square of the standardised errors, and should be near 1. MAE and ME "
            "are the mean absolute error and the mean error, in the units of the returns.",
            pd.DataFrame({name: np.nanmean(x, axis=0) for name, x in measures.items()}, assets),
        ),
        "likelihoods": Check(
            "Log likelihoods",
            "Compare models by the predictive likelihood. The others are the paper's, with each "
            "covariance at its posterior mean; they cannot be compared with it.",
            pd.Series(_likelihoods(model, days)).to_frame("log likelihood"),
        ),
        "constant_covariance": Check(
            "The covariance, were it constant",
            "The maximum likelihood estimate of the paper's Theorem 1.",
            pd.DataFrame(second_moment(scaled), assets, record.assets),
        ),
        "states": Check(
            "States",
            "Each state's filtered mean, for each asset, once the first days have passed.",
            states.transpose("state", "asset", "time").rename("state"),
        ),
        "value_at_risk": _risk_check(results),
        "control_chart": _chart_check(record, y, model, days),
    }


def _likelihoods(model: Filter, days: Days) -> dict[str, float]:
    assert isinstance(model.scale, DiagonalScale)
    seen, p = days.seen, days.scaled.shape[1]
    count, log_Q = int(seen.sum()), np.log(days.Q[seen]).sum()
    table = {"predictive": float(days.log_density()[seen].sum())}
    if isinstance(days, PartialDays):
        return table
    if model.discount == 1:
        covariance = model.scale.matrix(days.state["root"]) / (days.n[-1] - 2)
        distance = np.trace(np.linalg.solve(covariance, days.scaled[seen].T @ days.scaled[seen]))
        constant = count * (p * np.log(2 * np.pi) + np.linalg.slogdet(covariance)[1])
        return table | {"equation 11": -(constant + p * log_Q + distance) / 2}

    n = float(model.start["n"])
    m, q = model.discount * n + p - 1, days.distance[seen]
    after = days.log_det + np.log1p(np.nan_to_num(days.distance)) - p * np.log(days.n - 2)
    first = np.linalg.slogdet(model.scale.matrix(model.start["root"]) / (n - 2))[1]
    before, after = np.r_[first, after[:-1]][seen].sum(), after[seen].sum()
    eigenvalue = q / (1 + q)  # The only positive one, which is all of L_t.
    daily = p * log_Q + (p - m) * before + (days.n[seen] - 2) @ eigenvalue + (m - p - 2) * after
    daily += p * np.log(eigenvalue[eigenvalue > 0]).sum()
    c = (m - p) / 2 * np.log(model.scale.keep).sum() - p / 2 * np.log(2) - p * np.log(np.pi)
    printed = count * (c + multigammaln((m + 1) / 2, p) - multigammaln(m / 2, p)) - daily / 2
    return table | {"Theorem 2": printed, "Theorem 2, as its proof has it": printed - after}


def _risk_check(results: SequentialResults) -> Check:
    record = results.record
    weights = np.full(len(record.assets), 1 / len(record.assets))
    y = record.data["y"].to_numpy()
    returns = results.central_filter().run(y).filled(y) @ weights
    lines, beyond = {"loss": -returns}, []
    for level in (0.05, 0.01):
        risk = student_forecast(results, weights, level, fitted=True)["value_at_risk"].to_numpy()[
            :, 0
        ]
        lines[f"{1 - level:.0%} value at risk"] = risk
        beyond.append((-returns > risk).sum() / np.isfinite(returns).sum())
    shown = slice(min(_SETTLING, len(returns) // 2), None)
    return Check(
        "Value at risk",
        "The losses of a portfolio of equal weights, against the forecasts of the day before. They "
        f"passed the 95 % line on {100 * beyond[0]:.1f} % of days, and the 99 % line on "
        f"{100 * beyond[1]:.1f} %.",
        _lines(lines, record.data["time"].to_numpy(), "loss").isel(time=shown),
    )


def _chart_check(record: Record, y: Floats, model: Filter, days: Days) -> Check:
    """Against constant volatility; or, for a model that has it, against a discount of 0.98."""
    p, constant = len(record.assets), model.discount == 1
    discount, n = (0.98, 50.0) if constant else (1.0, float(model.start["n"]))
    root = model.start["root"] * np.sqrt((n - 2) / (model.start["n"] - 2))
    rival = replace(
        model,
        discount=discount,
        scale=DiagonalScale(np.ones(p), np.full(p, discount)),
        start=model.start | {"n": np.array(n), "root": root},
    )
    factors = days.log_density() - rival.run(y).log_density()
    chart = control_chart(xr.DataArray(factors, {"time": record.data["time"]}))
    limit = chart["limit"].to_numpy()
    lines = {"EWMA": chart["ewma"].to_numpy(), "upper limit": limit, "lower limit": -limit}
    above, below = (int((chart["signal"] == side).sum()) for side in (1, -1))
    return Check(
        "Control chart of the Bayes factors",
        "A moving average of the daily log Bayes factors against the same model with "
        f"{'every beta 0.98' if constant else 'constant volatility'}. It favours this model on "
        f"{above} days (above the upper limit), and the other on {below}.",
        _lines(lines, chart["time"].to_numpy(), "log Bayes factor"),
    )


def _lines(lines: dict[str, Floats], time: Floats, name: str) -> xr.DataArray:
    return xr.DataArray(
        np.array(list(lines.values())), {"line": list(lines), "time": time}, name=name
    )
