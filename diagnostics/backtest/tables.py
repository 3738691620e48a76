"""The tables of a finished backtest."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
import pandas as pd
import xarray as xr

from covzoo.data.errors import CovzooError
from covzoo.data.labels import counted, day_name, listed, row_noun
from covzoo.diagnostics.backtest import portfolios, risk, significance
from covzoo.diagnostics.backtest.alive import block, by_pattern, portfolio_returns, positions
from covzoo.diagnostics.backtest.inputs import EQUAL, FORESIGHT
from covzoo.kernels.compiled import Array, Floats
from covzoo.models.core.forecast import by_asset
from covzoo.models.core.options import Labelled, require_choice

Loss = Literal["log_predictive", "mad", "rmse", "qlike"]
RiskMethod = Literal["predictive", "fitted-t", "normal"]
PortfolioKind = Literal["minimum-variance", "target-return"]
LOSSES: tuple[Loss, ...] = get_args(Loss)


@dataclass(frozen=True, repr=False, eq=False)
class Tables:
    """The data and the tables of a ``Backtest``: all that its plots and its report read."""

    forecasts: xr.Dataset
    refits: pd.DataFrame
    data: xr.Dataset

    def table(self, horizon: int | None = None) -> pd.DataFrame:
        """The league table, best first by the log predictive density.

        ``log_bayes_factor`` and the Diebold-Mariano ``dm_p`` are against the best. The models with
        ``mcs_p`` above 0.1 form the 90 % model confidence set. ``volatility`` is that of the
        minimum variance portfolio. Perfect foresight and models that failed come last, unranked.
        """
        horizon = chosen_horizon(self, horizon)
        tests = self.tests(horizon=horizon)
        scores = self._scores(horizon, False)
        total = scores.pop("log_predictive")
        columns = {"rank": pd.Series(range(len(tests)), tests.index, dtype="Int64")}
        columns |= {"log_predictive": total, "log_bayes_factor": total - total[tests.index[0]]}
        columns |= {"dm_p": tests["dm_p"], "mcs_p": tests["mcs_p"]} | dict(scores.items())
        columns["volatility"] = self._portfolios(horizon, "minimum-variance")["volatility"]
        rest = [
            name
            for name in (*complete(self), *self.refits.index.unique("model"))
            if name not in tests.index
        ]
        order = pd.Index([*tests.index, *dict.fromkeys(rest)], name="model")
        return pd.DataFrame(columns).reindex(order)

    def scores(self, *, summed: bool = False) -> pd.DataFrame:
        """By model and horizon: the summed log predictive density, and MAD, RMSE and QLIKE.

        ``mc_error`` is the Monte Carlo error of that sum beyond one day. With ``summed``, the three
        losses are of the covariance summed over the horizon, and not of its last day.
        """
        return self._by_horizon(lambda horizon: self._scores(horizon, summed))

    def losses(
        self, loss: Loss = "log_predictive", horizon: int | None = None, *, summed: bool = False
    ) -> pd.DataFrame:
        """Each day's loss (time, model), of which less is better.

        It is minus the log density, or by ``loss`` the mean absolute error ("mad") or squared error
        ("rmse") of the covariance's entries, or "qlike". Those three are of the series that have
        both a forecast and a proxy.
        """
        horizon = chosen_horizon(self, horizon)
        require_choice("loss", loss, Loss)
        chosen = self.forecasts.sel(model=complete(self), horizon=horizon)
        if loss == "log_predictive":
            if summed:
                raise CovzooError('summed= goes with loss="mad", "rmse" or "qlike".')
            return -chosen["log_predictive"].to_pandas().T[chosen["whole"].to_numpy()]
        H = chosen["summed_covariance" if summed else "covariance"].to_numpy()
        S = self._proxy(horizon if summed else 1)
        known = np.isfinite(np.einsum("mtii->ti", H) + np.einsum("tii->ti", S))
        daily = np.full(H.shape[:2], np.nan)
        for days, assets in by_pattern(known):
            daily[:, days] = _loss(loss, block(H, days, assets), block(S, days, assets))
        frame = pd.DataFrame(daily.T, chosen.indexes["time"], chosen.indexes["model"])
        return frame[known.any(axis=1)]

    def tests(
        self, loss: Loss = "log_predictive", horizon: int | None = None, *, summed: bool = False
    ) -> pd.DataFrame:
        """Models by their mean of :meth:`losses`, with the tests of whether the gaps are real.

        ``dm`` and ``dm_p`` are Diebold and Mariano's statistic and p-value against the best, and
        ``mcs_p`` is the p-value in the model confidence set.
        """
        horizon = chosen_horizon(self, horizon)
        if not ranked(self):
            raise CovzooError(f"No model got through all its refits. {failures(self.refits)[0]}")
        losses = self.losses(loss, horizon, summed=summed)[ranked(self)]
        if losses.empty:
            raise CovzooError("No scored day has a return that counts. Score a longer period.")
        mean = losses.mean().sort_values(kind="stable")
        gaps = losses[mean.index[1:]].sub(losses[mean.index[0]], axis=0)
        against = [significance.diebold_mariano(gaps[name].to_numpy(), horizon) for name in gaps]
        table = pd.DataFrame([(np.nan, np.nan), *against], mean.index, ["dm", "dm_p"])
        table.insert(0, "mean_loss", mean)
        seed = int(self.forecasts.attrs["random_seed"])
        return table.assign(mcs_p=significance.confidence_set(losses, horizon, seed))

    def bayes_factors(self, against: str | None = None, horizon: int | None = None) -> pd.DataFrame:
        """Cumulative log predictive Bayes factors (time, model) against a model, or the best."""
        losses = self.losses(horizon=horizon)
        against = losses[ranked(self)].sum().idxmin() if against is None else against
        if against not in losses:
            raise CovzooError(f"against must be one of {listed(losses)}; not {against!r}.")
        return losses.rsub(losses[against], axis=0).cumsum()

    def risk(self, method: RiskMethod = "predictive", horizon: int | None = None) -> pd.DataFrame:
        """How value at risk and expected shortfall held, by portfolio, level and model.

        The columns that end in ``_p`` are p-values, given one day ahead only. ``shortfall_ratio``
        is the mean, over the hits, of the loss over the expected shortfall: ideally 1.

        Parameters
        ----------
        method : {"predictive", "fitted-t", "normal"}
            The quantile of the model's own simulated returns; or its standard deviation times the
            quantile of a Student-t fitted to the backtest's earlier days, or of the normal law.
        """
        require_choice("method", method, RiskMethod)
        horizon, rows = chosen_horizon(self, horizon), {}
        for portfolio in self.forecasts.indexes["portfolio"]:
            losses = portfolio_losses(self, portfolio, horizon)
            for level in self.forecasts.indexes["level"]:
                for name in complete(self):
                    tail = risk_forecast(self, method, name, horizon, portfolio, level)
                    rows[portfolio, level, name] = risk.coverage(losses, *tail, level, horizon)
        return pd.DataFrame.from_dict(rows, "index").rename_axis(["portfolio", "level", "model"])

    def portfolios(
        self,
        kind: PortfolioKind = "minimum-variance",
        *,
        target: float | None = None,
        expected: Labelled | None = None,
    ) -> pd.DataFrame:
        """The daily volatility, mean, Sharpe ratio and turnover, by model and horizon.

        Weights sum to one and may be negative. Equal weights are in the table too.

        Parameters
        ----------
        kind : {"minimum-variance", "target-return"}
        target : float, optional
            The expected daily return to reach. By default that of equal weights.
        expected : sequence or dict, optional
            Each asset's expected return. By default its mean over the window before each forecast.
        """
        return self._by_horizon(lambda horizon: self._portfolios(horizon, kind, target, expected))

    def _by_horizon(self, table: Callable[[int], pd.DataFrame]) -> pd.DataFrame:
        tables = {horizon: table(horizon) for horizon in horizons(self)}
        joined = pd.concat(tables, names=["horizon", "model"]).swaplevel()
        return joined.loc[tables[horizons(self)[0]].index]

    def _proxy(self, days: int) -> Floats:
        """The realized covariance, or the returns' outer product, summed up to each scored day."""
        count = self.forecasts.sizes["time"]
        recent = self.data.isel(time=slice(-(count + days - 1), None))
        y = recent["y"].to_numpy()
        daily = recent["rcov"].to_numpy() if "rcov" in recent else y[:, :, None] * y[:, None]
        return np.lib.stride_tricks.sliding_window_view(daily, days, axis=0).sum(axis=-1)

    def _scores(self, horizon: int, summed: bool) -> pd.DataFrame:
        errors = self.forecasts["log_predictive_se"].sel(model=complete(self), horizon=horizon)
        variances = errors.to_pandas().T[self.forecasts["whole"].to_numpy()] ** 2
        table = {"log_predictive": -self.losses(horizon=horizon).sum()}
        table["mc_error"] = np.sqrt(variances.sum(min_count=1))
        table |= {loss: self.losses(loss, horizon, summed=summed).mean() for loss in LOSSES[1:]}
        return pd.DataFrame(table | {"rmse": np.sqrt(table["rmse"])})

    def _portfolios(
        self,
        horizon: int,
        kind: PortfolioKind,
        target: float | None = None,
        expected: Labelled | None = None,
    ) -> pd.DataFrame:
        H = self.forecasts["covariance"].sel(model=complete(self), horizon=horizon).to_numpy()
        every = self.data["y"].to_numpy()
        y = every[-H.shape[1] :]
        if kind == "target-return":
            if expected is None:
                origins = np.arange(len(every) - len(y), len(every)) - horizon
                means = portfolios.past_means(every, origins, self.forecasts.attrs["window"])
            else:
                means = by_asset(expected, self.data["asset"].to_numpy().tolist())
            if target is not None and not (isinstance(target, int | float) and np.isfinite(target)):
                raise CovzooError(f"target is a daily return, such as 0.0002; not {target!r}.")
            means = np.broadcast_to(means, y.shape)
        elif kind != "minimum-variance" or target is not None or expected is not None:
            raise CovzooError(
                'kind is "minimum-variance", or "target-return" with any of target= and expected=.'
            )
        weights, alive = np.zeros(H.shape[:3]), _held(self, horizon)
        for days, assets in by_pattern(alive):
            own, cells = block(H, days, assets), np.ix_(days, assets)
            if kind == "target-return":
                aim = means[cells].mean(axis=-1) if target is None else target
                weights[:, *cells] = portfolios.target_return(own, means[cells], aim)
            else:
                weights[:, *cells] = portfolios.minimum_variance(own)
        held = dict(zip(complete(self), weights, strict=True))
        held[EQUAL] = positions(EQUAL, np.ones(y.shape[1]), alive)
        rows = {name: portfolios.performance(each, y) for name, each in held.items()}
        return pd.DataFrame.from_dict(rows, "index").rename_axis("model")


def _loss(loss: Loss, H: Floats, S: Floats) -> Floats:
    if loss == "qlike":
        return np.linalg.slogdet(H)[1] + np.einsum("mtij,tji->mt", np.linalg.inv(H), S)
    return (np.abs(H - S) ** (1 if loss == "mad" else 2)).mean(axis=(2, 3))


def _held(result: Tables, horizon: int) -> Array:
    if "held" not in result.forecasts:  # Forecasts that the first release wrote.
        return np.ones([result.forecasts.sizes[dim] for dim in ("time", "asset")], dtype=bool)
    return result.forecasts["held"].sel(horizon=horizon).to_numpy()


def _positions(result: Tables, portfolio: str, horizon: int) -> Floats:
    weights = result.forecasts["weights"].sel(portfolio=portfolio).to_numpy()
    return positions(portfolio, weights, _held(result, horizon))


def complete(result: Tables) -> list[str]:
    """The models with every forecast, perfect foresight included."""
    failed = result.refits[result.refits["error"] != ""].index.unique("model")
    return [name for name in result.forecasts.indexes["model"] if name not in failed]


def ranked(result: Tables) -> list[str]:
    return [name for name in complete(result) if name != FORESIGHT]


def horizons(result: Tables) -> list[int]:
    return result.forecasts.indexes["horizon"].tolist()


def chosen_horizon(result: Tables, horizon: int | None) -> int:
    """The given horizon, checked; or else the shortest."""
    if horizon is not None and horizon not in horizons(result):
        raise CovzooError(f"horizon must be one of {horizons(result)}; not {horizon!r}.")
    return horizons(result)[0] if horizon is None else int(horizon)


def unit(result: Tables) -> str:
    """What a row stands for, such as "day" or "week"."""
    return row_noun(result.data.indexes["time"])


def span(result: Tables, rows: int) -> str:
    return counted(rows, unit(result))


def portfolio_losses(result: Tables, portfolio: str, horizon: int) -> Floats:
    y = result.data["y"].to_numpy()[-result.forecasts.sizes["time"] :]
    return -portfolio_returns(_positions(result, portfolio, horizon), y)


def risk_forecast(
    result: Tables, method: RiskMethod, name: str, horizon: int, portfolio: str, level: float
) -> tuple[Floats, Floats]:
    """Each day's value at risk and expected shortfall."""
    own = result.forecasts.sel(model=name, horizon=horizon, portfolio=portfolio, level=level)
    if method == "predictive":
        return own["value_at_risk"].to_numpy(), own["expected_shortfall"].to_numpy()
    weights, H = _positions(result, portfolio, horizon), np.nan_to_num(own["covariance"].to_numpy())
    sd = np.sqrt(np.einsum("ti,tij,tj->t", weights, H, weights))
    z = portfolio_losses(result, portfolio, horizon) / sd
    degrees = risk.NORMAL if method == "normal" else risk.fitted_degrees(z, horizon)
    quantile, beyond = risk.student_tail(degrees, level)
    return sd * quantile, sd * beyond


def failures(refits: pd.DataFrame) -> list[str]:
    """A sentence for each model that failed."""
    return [
        f"{name!r} failed in {len(own)} of {counted(len(refits.loc[name]), 'refit')}, and is not "
        f"ranked. With data up to {day_name(own.index[0][1])}: {own['error'].iloc[0]}"
        for name, own in refits[refits["error"] != ""].groupby("model", sort=False)
    ]


def doubts(refits: pd.DataFrame) -> list[str]:
    """A sentence on the refits that did not converge, if any."""
    bad = refits[refits["convergence"] == "bad"]
    if bad.empty:
        return []
    return [
        f"{len(bad)} of {counted(len(refits), 'refit')} did not converge "
        f"(of {listed(bad.index.unique('model'))}), which may cost those models some of their "
        "score. The table of refits says why, and what to try."
    ]
