"""The methods that users override, and how a graph calls them."""

import inspect
from collections.abc import Callable
from typing import Any

import pandas as pd
import pymc as pm
import xarray as xr

from covzoo.data.errors import CovzooError

_OFFERED = {"returns": "y", "x": "x"}
_CURES = {
    "returns": "Pass them as returns=.",
    "x": "Pass the regressors as x=, a DataFrame with a row for each day.",
}


def call_hook(method: Callable[..., Any], data: xr.Dataset, *arguments: object) -> Any:
    """Call a hook in the model in context, with ``x`` and ``returns`` if it names them too.

    They are DataArrays (time, regressor) and (time, asset). A labelled result loses its labels.
    """
    model = pm.modelcontext(None)
    if "x" in data and "regressor" not in model.coords:
        model.add_coord("regressor", data["regressor"].to_numpy().tolist())
    signature, further = inspect.signature(method), {}
    taken = signature.bind_partial(*arguments).arguments
    for name, variable in _OFFERED.items():
        if name in signature.parameters and name not in taken:
            if variable in data:
                further[name] = data[variable]
            elif signature.parameters[name].default is inspect.Parameter.empty:
                raise CovzooError(
                    f"{method.__qualname__} takes {name}, and none was given. {_CURES[name]}"
                )
    result = method(*arguments, **further)
    return result.to_numpy() if isinstance(result, xr.DataArray | pd.DataFrame) else result
