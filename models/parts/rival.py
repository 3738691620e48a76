"""What the rivals with a likelihood share: their options, their data and their graph's outline."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from covzoo.data.errors import CovzooError
from covzoo.data.labels import at_day
from covzoo.kernels.compiled import Array
from covzoo.models.core.fit import Fit
from covzoo.models.core.forecast import Forecast
from covzoo.models.core.priors import parameter
from covzoo.models.inference.sampling import Run
from covzoo.models.parts.garch_priors import constant_mean
from covzoo.models.parts.moments import moments_dataset
from covzoo.models.parts.recursion_results import FilteredSpec
from covzoo.models.parts.recursive_law import RecursiveLaw, is_definite
from covzoo.samplers.graph import Graph

Parameters = Mapping[str, Any]
"""Values by name: a graph's variables, or the arrays of one draw."""

_SINGULAR = (
    "A series that stands still, or too short a memory for this many assets, does that: drop the "
    "series, or use a longer window or a decay nearer 1."
)


@dataclass(frozen=True)
class Rival(FilteredSpec):
    """``y[t] - mu`` is normal or Student-t, with the covariance that a ``RecursiveLaw`` gives.

    A subclass names its law, adds its parameters to the graph in ``_parameters``, and maps them to
    the law's arguments in ``_arguments``, which serves both the graph and the results.
    """

    _: KW_ONLY
    errors: str = "normal"
    mean: bool = False

    _own_priors: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        self._require_choice("errors", "normal", "t")
        self._require_choice("mean", True, False)
        super().__post_init__()

    @property
    def _prior_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return self._own_priors + ("nu",) * (self.errors == "t") + ("mu",) * bool(self.mean)

    def _law(self) -> type[RecursiveLaw]:
        raise NotImplementedError

    def _parameters(self, data: xr.Dataset) -> None:
        """Add the recursion's parameters to the model in context."""

    def _arguments(self, parameters: Parameters, data: xr.Dataset) -> tuple[Any, ...]:
        """The law's arguments after ``nu``."""
        raise NotImplementedError

    def _initial(self, data: xr.Dataset) -> dict[str, Any]:
        """Values of the recursion's free variables from which to seek the mode."""
        return {}

    def _limit(self) -> tuple[int, str] | None:
        """The most assets whose parameters can be estimated together, and what to use beyond."""
        return None

    def _prepare(self, data: Any, **more_data: Any) -> xr.Dataset:
        self._refuse_more_data(more_data)
        return moments_dataset(data, self.mean)

    def _graph(self, data: xr.Dataset) -> pm.Model:
        with pm.Model(coords={dim: data.indexes[dim] for dim in data.indexes}) as model:
            self._parameters(data)
            nu, mu = np.inf, 0.0
            if self.errors == "t":
                nu = parameter(
                    "nu", (), self.priors, lambda: pm.TruncatedNormal("nu", 2, 20, lower=2)
                )
            if self.mean:
                mu = constant_mean(self.priors, data["variance"].to_numpy())
            arguments = self._arguments(model.named_vars, data)
            law = self._law().law(self._law().__name__)
            law.observe("y", nu, *arguments, observed=data["y"].to_numpy(), mean=mu)
        return model

    def _start(self, graph: Graph) -> Mapping[str, Any]:
        y = graph.read(graph.default_point)["y"]
        data = self._prepare(pd.DataFrame(y, columns=list(graph.model.coords["asset"])))
        return {"nu": 8.0, "mu": y.mean(axis=0)} | self._initial(data)

    def _estimate(
        self, model: pm.Model, data: xr.Dataset, method: str, run: Run, paths: int
    ) -> xr.DataTree:
        limit = self._limit()
        if limit and model.free_RVs and data.sizes["asset"] > limit[0]:
            raise CovzooError(
                f"This {type(self).__name__} is practical up to {limit[0]} assets, and there are "
                f"{data.sizes['asset']}. Use {limit[1]}."
            )
        return super()._estimate(model, data, method, run, paths)

    def _recursion(self, parameters: Mapping[str, Array], data: xr.Dataset) -> RecursiveLaw:
        nu = float(parameters["nu"]) if self.errors == "t" else np.inf
        recursion = self._law()(nu, *self._arguments(parameters, data))
        if problem := recursion.problem():
            raise CovzooError(f"These parameters are outside the model: {problem}. Mend priors=.")
        return recursion

    def _forecast(self, fit: Fit, steps: int, draws: int, rng: np.random.Generator) -> Forecast:
        with suppress(np.linalg.LinAlgError):
            forecast = super()._forecast(fit, steps, draws, rng)
            if all(map(is_definite, forecast.covariance.to_numpy())):
                return forecast
        raise CovzooError(f"The forecast covariance is singular or overflows. {_SINGULAR}")

    def _log_predictive(self, fit: Fit, new: Any, **options: Any) -> xr.DataArray:
        with np.errstate(all="ignore"):
            densities = super()._log_predictive(fit, new, **options)
        if len(days := densities["time"].to_numpy()[~np.isfinite(densities.to_numpy())]):
            raise CovzooError(f"The covariance is singular {at_day(days[0])}. {_SINGULAR}")
        return densities
