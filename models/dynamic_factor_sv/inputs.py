"""The data of dynamic factor SV, and the parts of its graph that state no law."""

from typing import Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from covzoo.data.errors import CovzooError
from covzoo.data.returns import as_returns
from covzoo.kernels.compiled import Floats
from covzoo.models.core.options import Data
from covzoo.models.parts.leaders import factor_dataset

_MOST_FACTORS = 24


def panel(data: Data, factors: Literal["auto"] | int, block: int | None) -> xr.Dataset:
    """``y``, each asset's ``scale``, and the numbers of ``factors`` and of ``block_days``."""
    returns = as_returns(data)
    days, assets = returns.shape
    if factors == "auto":
        factors = max(min(round(1.7 * assets**0.5), assets // 2, _MOST_FACTORS), 1)
    elif factors > assets:
        raise CovzooError(f'{assets} series cannot have {factors} factors. Use factors="auto".')
    dataset = factor_dataset(returns, 0, "auto").drop_vars("leads")
    dataset = dataset.assign(factors=factors, block_days=block or days)
    if clash := set(coordinates(dataset)["factor"]) & set(returns.columns):
        raise CovzooError(f"Column {min(clash)!r} has the name of a factor. Rename it.")
    return dataset


def coordinates(data: xr.Dataset) -> dict[str, list]:
    """A block is labelled by its first day."""
    assets, days = data["asset"].to_numpy().tolist(), data.indexes["time"]
    factors = [f"factor {number + 1}" for number in range(int(data["factors"]))]
    labels = {"time": days, "block": days[:: int(data["block_days"])]}
    return labels | {"asset": assets, "factor": factors, "process": assets + factors}


def decayed_sum(x: TensorVariable, phi: TensorVariable, days: int) -> TensorVariable:
    """For each row, the sum over earlier days s of ``phi^(t - 1 - s) x[s]``.

    Each pass doubles the days that it covers, so the graph needs no loop over days.
    """
    total, reach = pt.zeros_like(x)[:, 1:].set(x[:, :-1]), 1
    while reach < days:
        total = total[:, reach:].inc(phi[:, None] ** reach * total[:, :-reach])
        reach *= 2
    return total


def last_day(loadings: TensorVariable, log_variances: TensorVariable, scale: Floats) -> None:
    """Add what the loadings identify, so that their convergence can be judged.

    That is each asset's volatility, and its correlations with the next asset and with the market:
    the sum of all assets, each over its scale.
    """
    own, common = pt.exp(log_variances[: len(scale)]), pt.exp(log_variances[len(scale) :])
    variance, exposure = own + common @ loadings**2, loadings @ (1 / scale)
    sd = pm.Deterministic("last_volatility", pt.sqrt(variance), dims="asset")
    if len(scale) > 1:
        with_market = own / scale + (common * exposure) @ loadings
        with_market /= sd * pt.sqrt(with_market @ (1 / scale))
        pm.Deterministic("last_market_correlation", with_market, dims="asset")
        following = np.roll(np.arange(len(scale)), -1)
        with_next = common @ (loadings * loadings[:, following]) / (sd * sd[following])
        pm.Deterministic("last_next_correlation", with_next, dims="asset")
