"""How several specs are given their parts of the same data."""

from collections.abc import Iterable, Iterator
from typing import Any

import pandas as pd
import xarray as xr

from covzoo.models.core.regressors import reads_regressors, with_regressors
from covzoo.models.core.spec import Spec


def single_models(specs: Iterable[Spec]) -> Iterator[Spec]:
    """The specs, with each pool's members in its place."""
    for spec in specs:
        yield from single_models(spec.members.values()) if hasattr(spec, "members") else [spec]


def arguments(spec: Spec, days: xr.Dataset) -> tuple[pd.DataFrame | xr.DataArray, dict[str, Any]]:
    """The days as the spec's ``fit``, ``update`` and ``log_predictive`` take them, but for x."""
    returns = days["y"].to_pandas()
    return (days["rcov"], {"returns": returns}) if spec.of_rcov else (returns, {})


def reads_x(spec: Spec, days: xr.Dataset) -> bool:
    """Whether the spec, or any member of it, reads the regressors of these days."""
    for model in single_models([spec]):
        data, more = arguments(model, days)
        if reads_regressors(model.graph, with_regressors(model.prepare(data, **more), days["x"])):
            return True
    return False


def counted(specs: Iterable[Spec], days: xr.Dataset) -> xr.Dataset:
    """The days without the returns that any of the specs takes as missing."""
    for spec in single_models(specs):
        if not spec.of_rcov:
            days = days.assign(y=spec.scored(days)["y"])
    return days
