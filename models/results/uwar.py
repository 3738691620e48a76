"""UWAR's options in the form that its kernels take, and the results that are its own."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import xarray as xr
from threadpoolctl import threadpool_limits

from covzoo.data.errors import CovzooError
from covzoo.data.returns import as_returns
from covzoo.kernels.compiled import Floats
from covzoo.kernels.uwar_filter import evolution_constant
from covzoo.models.core.check import Check
from covzoo.models.core.fit import Fit
from covzoo.models.core.sampling import Run
from covzoo.models.distributions.filter_parts import ConstantMean
from covzoo.models.distributions.sequential_filter import Filter
from covzoo.models.distributions.sequential_laws import uwar_diagonal, uwar_general
from covzoo.models.results.sequential import SequentialSpec, central_filter
from covzoo.models.results.sequential_data import (
    by_label,
    covariance_option,
    numbers,
    sequential_dataset,
    upper_root,
)
from covzoo.models.results.uwar_criteria import (
    GRID,
    criteria_at,
    criteria_checks,
    criteria_dataset,
    path_checks,
)
from covzoo.models.results.uwar_online import daily_modes
from covzoo.samplers.graph import Graph

FORMS = ("scalar", "diagonal", "full")
# Each entry of A that is inferred costs a gradient in every Hessian.
_MOST_ENTRIES = 1000


@dataclass(frozen=True, repr=False)
class UWARResults(SequentialSpec):
    """All of :class:`~covzoo.models.uwar.UWAR` but its options, priors and graph."""

    if TYPE_CHECKING:
        order: int = 1
        delta: float | None = None
        A: Any = None
        Lambda: Any = None
        k: str = ""
        mean: Any = None
        initial_covariance: Any = None
        online: bool = False

    @property
    def _known_A(self) -> Floats | None:
        """A, unless it is inferred. It has an axis of lags only above order 1."""
        if self.A == "identity":
            return np.full((self.order,) * (self.order > 1), self.order**-0.5)
        return None if self.A in FORMS else numbers("A", self.A)

    @property
    def _A_dims(self) -> tuple[str, ...]:
        lag, known = ("lag",) * (self.order > 1), self._known_A
        axes = FORMS.index(self.A) if known is None else known.ndim - len(lag)
        return lag + ("asset", "asset2")[:axes]

    @property
    def _is_diagonal(self) -> bool:
        """Whether the filter of O(assets^2) a day applies."""
        return self.order == 1 and self.Lambda is None and len(self._A_dims) < 2

    def _prepare(self, data: Any, **more_data: Any) -> xr.Dataset:
        self._refuse_more_data(more_data)
        returns = as_returns(data)
        assets = list(returns.columns)
        mean = by_label("mean", self.mean, assets, 1)
        dataset = sequential_dataset(returns, self.initial_covariance, mean)
        if self.Lambda is not None:
            matrix = covariance_option("Lambda", self.Lambda, assets, singular=True)
            dataset["Lambda"] = ("asset", "asset2"), matrix
        if self.A == "full" and (entries := self.order * len(assets) ** 2) > _MOST_ENTRIES:
            raise CovzooError(
                f"A full A has {entries:,} entries here, and at most {_MOST_ENTRIES:,} can be "
                'inferred in practice. Use A="diagonal" or "scalar".'
            )
        self._check_A(assets)
        return dataset.assign(mean=("asset", mean))

    def _check_A(self, assets: list[str]) -> None:
        if (known := self._known_A) is None:
            return
        p, lag = len(assets), (self.order,) * (self.order > 1)
        if known.shape not in (shapes := [lag, (*lag, p), (*lag, p, p)]):
            raise CovzooError(
                f"A has shape {known.shape}. At order {self.order} on {p} assets a scalar, "
                f"diagonal or full A has shape {shapes[0]}, {shapes[1]} or {shapes[2]}."
            )
        if self.Lambda is None and np.linalg.matrix_rank(np.hstack(self._matrices(known, p))) < p:
            raise CovzooError("A is singular, and so would every precision be. Give it full rank.")

    def _matrices(self, A: Any, p: int) -> Any:
        """A as (lag, asset, asset2), whether it is an array or a tensor."""
        if "asset2" in self._A_dims:
            return A.reshape((self.order, p, p))
        return A.reshape((self.order, p if "asset" in self._A_dims else 1, 1)) * np.eye(p)

    def _arguments(self, A: Any, delta: Any, data: xr.Dataset) -> tuple[Any, ...]:
        """The parameters of the law and of its filter, from arrays or tensors."""
        root, plain = upper_root(data), self.k == "1/delta"
        p = len(root)
        if self._is_diagonal:
            return A * np.ones(p), delta, plain, root
        lambda_root = np.empty((p, 0))
        if "Lambda" in data:
            values, vectors = np.linalg.eigh(data["Lambda"].to_numpy())
            lambda_root = np.ascontiguousarray(vectors[:, values > 0] * np.sqrt(values[values > 0]))
        return self._matrices(A, p), delta, plain, np.linalg.inv(root), lambda_root

    def _filter(self, parameters: Mapping[str, Any], data: xr.Dataset) -> Filter:
        arguments = self._arguments(np.array(parameters["A"]), float(parameters["delta"]), data)
        model = (uwar_diagonal if self._is_diagonal else uwar_general)(*arguments)
        return replace(model, mean=ConstantMean(data.variables["mean"].to_numpy()))

    def _estimate(
        self, model: pm.Model, data: xr.Dataset, method: str, run: Run, paths: int
    ) -> xr.DataTree:
        if self.online and (not model.free_RVs or self._edited_terms(model, data)):
            raise CovzooError(
                "online=True needs a parameter to infer and UWAR's own likelihood. With every "
                "parameter fixed, fit.log_predictive() already has no look-ahead."
            )
        idata = super()._estimate(model, data, method, run, paths)
        if self.online:
            graph = Graph(model)
            start = self._starting_point(graph, {})
            with threadpool_limits(1):
                modes = daily_modes(graph, start, data, lambda values: self._filter(values, data))
            idata["online"] = xr.DataTree(modes)
        for group in {"posterior", "online"} & set(idata.children):
            if self._known_A is None and not idata.attrs["edited"]:
                idata[group]["A"] = _with_positive_trace(idata[group].to_dataset()["A"])
        return idata

    def _criteria(
        self, fit: Fit, delta: float, target: float | None = None, online: Any = None
    ) -> dict[str, Any]:
        k = evolution_constant(delta, len(fit.assets), self.k == "1/delta")[0]
        return criteria_at(central_filter(fit, delta=delta), k, fit._data, target, online)

    def _checks(self, fit: Fit) -> dict[str, Check]:
        own = round(float(fit._draws("delta").mean()), 4)
        grid = sorted({*GRID, min(max(own, 0.6667), 0.9999)})
        rows = {delta: self._criteria(fit, delta) for delta in grid}
        checks = criteria_checks(criteria_dataset(rows, fit._data))
        if "online" in fit.idata.children:
            inferred = self._fixed("delta") is None, self._known_A is None
            checks = path_checks(fit.idata["online"].to_dataset(), *inferred) | checks
        return checks

    def _notes(self, fit: Fit) -> list[str]:
        notes = super()._notes(fit)
        if "online" in fit.idata.children:
            online = fit.idata["online"]
            notes.append(
                "Forecasting each day from the mode of the day before, the log predictive "
                f"densities sum to {float(online['log_predictive'].sum()):.3f}."
            )
            if failed := int((~online["converged"]).sum()):
                notes.append(f"On {failed} day(s) the search for the mode did not converge.")
        return notes


def _with_positive_trace(A: xr.DataArray) -> xr.DataArray:
    """A and -A are the same model, at each lag: keep the one whose trace is positive."""
    axes = sum(dim in A.dims for dim in ("asset", "asset2"))
    values = A.to_numpy()
    trace = np.einsum(("...->...", "...i->...", "...ii->...")[axes], values)
    return A.copy(data=values * np.where(trace < 0, -1, 1).reshape(trace.shape + (1,) * axes))
