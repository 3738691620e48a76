"""Returns as a factor model takes them: with their scales, leaders and pattern of loadings."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.static_factors import choose_leaders, series_scale
from covzoo.models.core.spec import returns_dataset

_FEWEST_MOVES = 10


def checked_leaders(leaders: Any, factors: int) -> Any:
    """``"auto"``, or one name for each factor. A lone factor's leader needs no list."""
    if isinstance(leaders, str) and leaders == "auto":
        return leaders
    names = list(leaders) if np.ndim(leaders) == 1 else [leaders]
    if len(names) != factors or len({*map(str, names)}) != factors:
        raise CovzooError(
            f'leaders must be "auto" or a list of {factors} different asset names, one for each '
            f"factor; not {leaders!r}."
        )
    return names


def factor_dataset(returns: pd.DataFrame, factors: int, leaders: str | Sequence[str]) -> xr.Dataset:
    """``y``, each asset's ``scale``, and ``leads``: the factor that it leads, from 1, or 0."""
    names = list(returns.columns)
    # Ledermann's bound: a covariance matrix must have as many entries as the model has unknowns.
    most = max(k for k in range(len(names)) if (len(names) - k) ** 2 >= len(names) + k)
    if factors > most:
        raise CovzooError(
            f"{len(names)} series can identify at most {most} factor{'s' * (most != 1)}, not "
            f"{factors}. Use factors={most}, or add series."
        )
    moves = returns.where(returns != 0)
    for name, count in moves.count().items():
        if count < _FEWEST_MOVES:
            raise CovzooError(
                f"Column {name!r} has only {count} returns that are neither missing nor zero, and "
                f"needs {_FEWEST_MOVES}. Leave it out, or use a longer period."
            )
    if clash := set(names) & set(_factor_names(factors)):
        raise CovzooError(f"Column {min(clash)!r} has the name of a factor. Rename it.")

    if leaders == "auto":
        chosen = choose_leaders(moves.to_numpy(), factors)
    elif unknown := [leader for leader in leaders if str(leader) not in names]:
        raise CovzooError(f"leaders names {unknown[0]!r}, but the series are {', '.join(names)}.")
    else:
        chosen = np.array([names.index(str(leader)) for leader in leaders], dtype=int)
    leads = np.zeros(len(names), dtype=int)
    leads[chosen] = np.arange(1, factors + 1)
    scale = series_scale(moves.to_numpy())
    return returns_dataset(returns).assign(scale=("asset", scale), leads=("asset", leads))


def loading_pattern(data: xr.Dataset) -> tuple[Floats, tuple[Array, ...], dict[str, Any]]:
    """B's ones and zeros, the indices of its free entries, and the graph's coordinates."""
    leads, assets = data["leads"].to_numpy()[:, None], data["asset"].to_numpy().tolist()
    factors, numbers = _factor_names(leads.max()), np.arange(1, leads.max() + 1)
    free = np.nonzero((leads == 0) | (leads > numbers))
    coords = {"time": data.indexes["time"], "asset": assets, "process": assets + factors}
    if factors:
        coords["factor"] = factors
        coords["loading"] = [f"{assets[i]}, {factors[j]}" for i, j in zip(*free, strict=True)]
    return (leads == numbers).astype(float), free, coords


def leader_notes(data: xr.Dataset) -> list[str]:
    """A sentence that names the leaders, if there are any."""
    leads = data["leads"].to_series()
    leaders = leads[leads > 0].sort_values().index
    opening = "The factor's leader is" if len(leaders) == 1 else "The factors' leaders are"
    return [f"{opening} {', '.join(leaders)}."] if len(leaders) else []


def _factor_names(count: int) -> list[str]:
    return [f"factor {number}" for number in range(1, count + 1)]
