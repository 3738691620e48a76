"""How UWAR is fitted: from its mode, with the sign of A fixed, and day by day if asked."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from covzoo.data.errors import CovzooError
from covzoo.models.inference.base import Task
from covzoo.models.parts.recursion_results import RecursionInference
from covzoo.models.uwar.inputs import Autoregression
from covzoo.models.uwar.online import daily_modes
from covzoo.samplers.graph import Graph


@dataclass
class UWARInference(RecursionInference):
    """Its fields are options of ``UWAR``."""

    A: Autoregression
    online: bool

    def start(self, graph: Graph) -> dict[str, Any]:
        if self.A.known is not None:
            return {"delta": 0.95}
        later = 0.3 / np.sqrt(max(self.A.order - 1, 1))
        first = 1.0 if self.A.order == 1 else np.sqrt(1 - 0.3**2)
        return {"delta": 0.95, "A": self.A.identity(len(graph.model.coords["asset"]), first, later)}

    def estimate(self, task: Task) -> xr.DataTree:
        if self.online and (not task.model.free_RVs or task.own_laws):
            raise CovzooError(
                "online=True needs a parameter to infer and UWAR's own likelihood. With every "
                "parameter fixed, fit.log_predictive() already has no look-ahead."
            )
        idata = super().estimate(task)
        if self.online:
            graph = Graph(task.model)
            with threadpool_limits(1):
                modes = daily_modes(graph, self.starting_point(graph, {}), task.data)
            idata["online"] = xr.DataTree(modes)
        for group in {"posterior", "online"} & set(idata.children):
            if self.A.known is None and not task.own_laws:
                idata[group]["A"] = _with_positive_trace(idata[group].to_dataset()["A"])
        return idata


def _with_positive_trace(A: xr.DataArray) -> xr.DataArray:
    """A and -A are the same model, at each lag: keep the one whose trace is positive."""
    axes = sum(dim in A.dims for dim in ("asset", "asset2"))
    values = A.to_numpy()
    trace = np.einsum(("...->...", "...i->...", "...ii->...")[axes], values)
    return A.copy(data=values * np.where(trace < 0, -1, 1).reshape(trace.shape + (1,) * axes))
