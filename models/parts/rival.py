"""What the rivals with a likelihood share: their options, their law's outline, and its limits."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.gradient import NullTypeGradError
from pytensor.tensor import TensorLike

from covzoo.data.errors import CovzooError
from covzoo.data.labels import at_day
from covzoo.models.core.forecast import Forecast
from covzoo.models.core.hooks import call_hook
from covzoo.models.core.options import Data
from covzoo.models.core.priors import where
from covzoo.models.core.record import Record
from covzoo.models.core.results import Results
from covzoo.models.core.spec import Spec
from covzoo.models.inference.base import Inference, Task
from covzoo.models.parts.garch_priors import constant_mean, tail_parameter
from covzoo.models.parts.means import least_squares_mean
from covzoo.models.parts.moments import moments_dataset
from covzoo.models.parts.recursion_results import RecursionInference, RecursionResults
from covzoo.models.parts.recursive_law import RecursiveLaw, is_definite
from covzoo.samplers.graph import Graph
from covzoo.samplers.step import Changes

_SINGULAR = (
    "A series that stands still, or too short a memory for this many assets, does that: drop the "
    "series, or use a longer window or a decay nearer 1."
)


@dataclass(frozen=True)
class Rival(Spec):
    """``y[t] - mu`` is normal or Student-t, with the covariance that a ``RecursiveLaw`` gives."""

    _: KW_ONLY
    errors: Literal["normal", "t"] = "normal"
    mean: bool = False

    @property
    def prior_names(self) -> tuple[str, ...]:
        return where(nu=self.errors == "t", mu=self.mean)

    def prepare(self, data: Data) -> xr.Dataset:
        return moments_dataset(data, self.mean)

    def inference(self) -> Inference:
        return RivalInference(self)

    def results(self, record: Record) -> Results:
        return RivalResults(record)


def tails_and_mean(spec: Rival, data: xr.Dataset) -> tuple[TensorLike, TensorLike]:
    """Add ``nu`` and ``mu`` to the model in context, if the spec has them. The mean term too."""
    nu, mu = np.inf, 0.0
    if spec.errors == "t":
        nu = tail_parameter(spec.priors)
    if spec.mean:
        mu = constant_mean(spec.priors, data["variance"].to_numpy())
    return nu, mu + call_hook(spec.mean_term, data, data["y"])


def observe(spec: Rival, data: xr.Dataset, law: type[RecursiveLaw], *arguments: TensorLike) -> None:
    """Add the returns to the model in context. The ``arguments`` are the law's after ``nu``."""
    nu, mu = tails_and_mean(spec, data)
    law.law().observe("y", nu, *arguments, observed=data["y"].to_numpy(), mean=mu)


@dataclass
class RivalInference(RecursionInference):
    """From a start that suits the data.

    Attributes
    ----------
    initial : function
        From the data to values of the recursion's free variables.
    limit : (int, str), optional
        The most assets whose parameters can be estimated together, and what to use beyond.
    """

    spec: Rival
    initial: Callable[[xr.Dataset], Changes] = lambda data: {}
    limit: tuple[int, str] | None = None
    tune: int = 200

    def refined(self, data: xr.Dataset) -> xr.Dataset:
        """The recursion is of the residuals, so the moments that it targets must be theirs."""
        if type(self.spec).mean_term is Spec.mean_term:
            return data
        # A term that cannot be fitted alone leaves the returns' own moments.
        with suppress(KeyError, ValueError, NotImplementedError, NullTypeGradError):
            residuals = data["y"] - least_squares_mean(self.spec.mean_term, data)
            return self.spec.prepare(residuals).assign(data[[n for n in ("y", "x") if n in data]])
        return data

    def start(self, graph: Graph) -> Changes:
        y = graph.read(graph.default_point)["y"]
        data = self.spec.prepare(pd.DataFrame(y, columns=list(graph.model.coords["asset"])))
        # Without these options, the names are free for a user's own variables.
        usual, own = (
            {"nu": 8.0, "mu": np.nanmean(y, axis=0)},
            where(nu=self.spec.errors == "t", mu=self.spec.mean),
        )
        return {name: usual[name] for name in own} | self.initial(data)

    def estimate(self, task: Task) -> xr.DataTree:
        assets = task.data.sizes["asset"]
        if self.limit and task.model.free_RVs and assets > self.limit[0]:
            raise CovzooError(
                f"This {task.name} is practical up to {self.limit[0]} assets, and there are "
                f"{assets}. Use {self.limit[1]}."
            )
        return super().estimate(task)


class RivalResults(RecursionResults):
    """A singular covariance is refused in words."""

    def forecast(self, steps: int, draws: int, rng: np.random.Generator) -> Forecast:
        with suppress(np.linalg.LinAlgError):
            forecast = super().forecast(steps, draws, rng)
            if all(map(is_definite, forecast.covariance.to_numpy())):
                return forecast
        raise CovzooError(f"The forecast covariance is singular or overflows. {_SINGULAR}")

    def log_predictive(self, new: Data | None) -> xr.DataArray:
        with np.errstate(all="ignore"):
            densities = super().log_predictive(new)
        if len(days := densities["time"].to_numpy()[~np.isfinite(densities.to_numpy())]):
            raise CovzooError(f"The covariance is singular {at_day(days[0])}. {_SINGULAR}")
        return densities
