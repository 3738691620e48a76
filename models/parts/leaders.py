"""Returns as a factor model takes them: with their scales, leaders and pattern of loadings."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from covzoo.data.errors import CovzooError
from covzoo.data.labels import counted, listed
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.static_factors import choose_leaders, series_scale
from covzoo.models.core.options import Labelled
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


def checked_pattern(pattern: Labelled | None, factors: int) -> Mapping[str, list] | list | None:
    """Rows of True and False, by asset name if they came with names."""
    if isinstance(pattern, xr.DataArray):
        pattern = pattern.to_pandas()
    if isinstance(pattern, pd.DataFrame | pd.Series) and not isinstance(
        pattern.index, pd.RangeIndex
    ):
        pattern = dict(zip(pattern.index, pattern.to_numpy(), strict=True))
    if pattern is None:
        return None
    rows = list(pattern.values()) if isinstance(pattern, Mapping) else pattern
    try:
        mask = np.array(rows, dtype=float)
    except (TypeError, ValueError):
        mask = np.empty(0)
    mask = mask[:, None] if mask.ndim == 1 else mask
    if mask.shape[1:] != (factors,) or not np.isin(mask, (0, 1)).all() or not mask.any(0).all():
        raise CovzooError(
            f"pattern must have a row for each asset and {factors} column(s), one for each factor, "
            "with True where a loading is free and False where it is zero. Each needs a True."
        )
    cells = mask.astype(bool).tolist()
    return (
        dict(zip(map(str, pattern), cells, strict=True)) if isinstance(pattern, Mapping) else cells
    )


def factor_dataset(
    returns: pd.DataFrame,
    factors: int,
    leaders: str | Sequence[str],
    pattern: Labelled | None = None,
) -> xr.Dataset:
    """``y``, each asset's ``scale``, and ``leads``: the factor that it leads, from 1, or 0.

    A ``pattern`` is kept under that name.
    """
    names = list(returns.columns)
    # Ledermann's bound: a covariance matrix must have as many entries as the model has unknowns.
    most = max(k for k in range(len(names)) if (len(names) - k) ** 2 >= len(names) + k)
    mask = None if pattern is None else _by_asset(pattern, names)
    if mask is None and factors > most:
        raise CovzooError(
            f"{len(names)} series can identify at most {counted(most, 'factor')}, not "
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
        chosen = choose_leaders(moves.to_numpy(), factors, mask)
    elif unknown := [leader for leader in leaders if str(leader) not in names]:
        raise CovzooError(f"leaders names {unknown[0]!r}, but the series are {', '.join(names)}.")
    else:
        chosen = np.array([names.index(str(leader)) for leader in leaders], dtype=int)
    leads = np.zeros(len(names), dtype=int)
    leads[chosen] = np.arange(1, factors + 1)
    scale = series_scale(moves.to_numpy())
    data = returns_dataset(returns).assign(scale=("asset", scale), leads=("asset", leads))
    if mask is None:
        return data
    if len(set(chosen)) < factors:
        raise CovzooError("pattern leaves a factor no asset of its own to lead it. Free more.")
    return data.assign(pattern=(("asset", "pattern_column"), mask.astype(np.int8)))


def _by_asset(pattern: Labelled, names: list[str]) -> Array:
    if isinstance(pattern, Mapping):
        if absent := [name for name in names if name not in pattern]:
            raise CovzooError(f"pattern has no row for {listed(absent)}. Give one for each asset.")
        return np.array([pattern[name] for name in names], dtype=bool)
    if len(mask := np.array(pattern, dtype=bool)) != len(names):
        raise CovzooError(f"pattern has {len(mask)} rows for {len(names)} assets. Give one each.")
    return mask


def loading_pattern(data: xr.Dataset) -> tuple[Floats, tuple[Array, ...], dict[str, Any]]:
    """B's ones and zeros, the indices of its free entries, and the graph's coordinates."""
    leads, assets = data["leads"].to_numpy()[:, None], data["asset"].to_numpy().tolist()
    factors, numbers = _factor_names(leads.max()), np.arange(1, leads.max() + 1)
    allowed = data["pattern"].to_numpy() > 0 if "pattern" in data else True
    free = np.nonzero(((leads == 0) | (leads > numbers)) & allowed)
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


def gap_notes(data: xr.Dataset) -> list[str]:
    """On the returns that a factor model leaves out."""
    notes = []
    if gaps := int(data["y"].isnull().sum()):
        notes.append(f"Missing returns: {gaps}. Their days are kept.")
    zeros = (data["y"] == 0).sum("time").to_series()
    if zeros.any():
        notes.append(
            f"Returns of exactly zero, treated as missing: {zeros.sum()} "
            f"(most in {zeros.idxmax()}: {zeros.max()})."
        )
    return notes
