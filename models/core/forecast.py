"""Forecasts, and the risk measures that follow from their draws."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from covzoo.data.errors import CovzooError, warn
from covzoo.data.labels import counted
from covzoo.kernels.compiled import Floats
from covzoo.models.core.card import card, figures
from covzoo.models.core.options import Labelled

_MOST_COLUMNS = 8


@dataclass(frozen=True, repr=False)
class Forecast:
    """The predictive distribution of the next days' returns.

    Attributes
    ----------
    covariance : DataArray (step, asset, asset2)
        The covariance of each single day's returns. Steps count from 1.
    draws : DataArray (draw, step, asset)
        Simulated paths of returns, with the parameters' uncertainty in them.
    """

    covariance: xr.DataArray
    draws: xr.DataArray

    def __repr__(self) -> str:
        paths, steps, assets = self.draws.shape
        regressors = f", with x {self.draws.attrs['x']}" if "x" in self.draws.attrs else ""
        return (
            f"<Forecast of {counted(assets, 'asset')} over {counted(steps, 'step')}, "
            f"from {counted(paths, 'simulated path')}{regressors}>"
        )

    def _repr_html_(self) -> str:
        paths, last, assets = self.draws.shape
        rows = sorted({step for step in (1, 5, 10, 20) if step < last} | {last})
        steps = self.draws["step"].to_numpy()[np.array(rows) - 1]
        few = Forecast(self.covariance.sel(step=steps), self.draws.sel(step=steps))
        sd = np.sqrt(np.diagonal(few.covariance.to_numpy(), axis1=1, axis2=2))
        names = [f"sd {name}" for name in self.draws["asset"].to_numpy()]
        table = pd.DataFrame(sd, pd.Index(steps, name="step"), names).iloc[:, :_MOST_COLUMNS]
        note = "Each step alone, in the unit of the returns."
        if assets > _MOST_COLUMNS:
            note += f" The first {_MOST_COLUMNS} assets are shown."
        if paths >= 100:
            table["1 % VaR"], table["1 % ES"] = few.value_at_risk(), few.expected_shortfall()
            note += " Value at risk and expected shortfall are of equal weights."
        return card(repr(self)[1:-1], table=table.map(figures), notes=[note])

    def portfolio(
        self, weights: Labelled | None = None, *, cumulative: bool = False
    ) -> xr.DataArray:
        """Draws of a portfolio's return: (draw, step).

        Parameters
        ----------
        weights : sequence, dict or Series, optional
            One for each asset, or by name with the others at zero. They are used as given, not
            rescaled. Left out, the weights are equal.
        cumulative : bool
            Sum the returns from step 1 on, instead of taking each day alone.
        """
        held = by_asset(weights, self.draws["asset"].to_numpy().tolist())
        returns = self.draws.dot(xr.DataArray(held, dims="asset"), dim="asset")
        return returns.copy(data=returns.to_numpy().cumsum(axis=1)) if cumulative else returns

    def value_at_risk(
        self, weights: Labelled | None = None, level: float = 0.01, *, cumulative: bool = False
    ) -> xr.DataArray:
        """The loss at each step that is exceeded with probability ``level``, as a positive number.

        ``weights`` and ``cumulative`` are as in :meth:`portfolio`.
        """
        count = self.draws.sizes["draw"]
        if not 0 < level <= 0.5:
            raise CovzooError(
                f"level is the probability of the tail, such as 0.01 for 99 %; not {level!r}."
            )
        if level * count < 1:
            raise CovzooError(
                f"{count} draws say nothing about a level of {level}. "
                f"Forecast with draws={round(100 / level)}."
            )
        losses = -self.portfolio(weights, cumulative=cumulative)
        return losses.quantile(1 - level, "draw").drop_vars("quantile").rename("value_at_risk")

    def expected_shortfall(
        self, weights: Labelled | None = None, level: float = 0.01, *, cumulative: bool = False
    ) -> xr.DataArray:
        """The mean loss beyond :meth:`value_at_risk`, at each step."""
        threshold = self.value_at_risk(weights, level, cumulative=cumulative)
        losses = -self.portfolio(weights, cumulative=cumulative)
        return losses.where(losses >= threshold).mean("draw").rename("expected_shortfall")


def by_asset(weights: Labelled | None, assets: list[str]) -> Floats:
    """One number for each asset: in their order, by name with the rest zero, or equal."""
    if weights is None:
        return np.full(len(assets), 1 / len(assets))
    if isinstance(weights, xr.DataArray):
        weights = weights.to_series()
    if isinstance(weights, Mapping | pd.Series):
        named = {str(name): weight for name, weight in weights.items()}
        if unknown := [name for name in named if name not in assets]:
            raise CovzooError(
                f"weights names {unknown[0]!r}, but the assets are {', '.join(assets)}."
            )
        weights = [named.get(asset, 0.0) for asset in assets]
    try:
        array = np.asarray(weights, dtype=float)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.shape != (len(assets),) or not np.isfinite(array).all():
        raise CovzooError(
            f"weights must be {len(assets)} finite numbers, one for each of "
            f"{', '.join(assets)}; or a dict by name."
        )
    return array


def warn_of_unknown_mean() -> None:
    warn(
        "The mean term changes from day to day, and its future is unknown. The forecast is of the "
        "returns less that term: add your own forecast of it to the draws."
    )


def labelled_forecast(covariance: Floats, draws: Floats, assets: list[str]) -> Forecast:
    """From arrays (step, asset, asset2) and (draw, step, asset)."""
    axes = {"step": np.arange(1, len(covariance) + 1), "asset": assets}
    return Forecast(
        xr.DataArray(covariance, axes | {"asset2": assets}, name="covariance"),
        xr.DataArray(draws, {"draw": np.arange(len(draws))} | axes, name="y"),
    )
