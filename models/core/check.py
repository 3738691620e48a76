"""A plot or table that a model offers, described without a plotting library."""

from dataclasses import dataclass
from typing import Literal

import pandas as pd
import xarray as xr


@dataclass(frozen=True)
class Check:
    """One model-specific diagnostic.

    Attributes
    ----------
    title, caption : str
        The caption says how to read it.
    data : DataArray or DataFrame
        A DataFrame is a table. A DataArray is a plot: its last dimension runs along the x axis,
        the one before it (if any) gives the lines, and the one before that the panels. Its name
        labels the y axis.
    style : {"lines", "log-lines", "bars", "points"}
    """

    title: str
    caption: str
    data: xr.DataArray | pd.DataFrame
    style: Literal["lines", "log-lines", "bars", "points"] = "lines"
