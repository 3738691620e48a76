"""Orthogonal GARCH: Dellaportas and Pourahmadi, section 2."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pymc as pm
import xarray as xr

from covzoo.data.errors import CovzooError, whole_number
from covzoo.kernels.compiled import Array
from covzoo.kernels.garch import GARCH
from covzoo.kernels.incomplete import completed
from covzoo.models.core.check import Check
from covzoo.models.core.options import Data
from covzoo.models.core.record import Record
from covzoo.models.core.results import Results
from covzoo.models.inference.base import Inference
from covzoo.models.parts.gaps import has_gaps
from covzoo.models.parts.garch_priors import garch_parameters, garch_start
from covzoo.models.parts.moments import principal_components, residuals
from covzoo.models.parts.rival import Rival, RivalInference, RivalResults, observe
from covzoo.models.rivals.garch_laws import Orthogonal, backcast
from covzoo.samplers.graph import Graph
from covzoo.samplers.step import Changes


@dataclass(frozen=True)
class OrthogonalGARCH(Rival):
    """GARCH(1,1) variances for the principal components of the standardised returns.

    ::

        y[t] = loadings @ z[t]
        h[t + 1] = omega + alpha * z[t]^2 + beta * h[t]
        H[t] = loadings diag(h[t]) loadings'

    The loadings are the sample's, and are not inferred.

    Parameters
    ----------
    components : int, optional
        How many of the largest components have GARCH variances; by default all. The others keep
        their sample variances, so that H stays positive definite.
    errors : {"normal", "t"}
    mean : bool
        Whether the returns have a constant mean ``mu``.
    priors : dict, optional
        For any of ``omega``, ``alpha``, ``beta``, ``nu`` and ``mu``.

    Examples
    --------
    >>> returns = cz.datasets.fx(["EUR", "JPY", "GBP"], start="2013", end="2014")
    >>> fit = cz.OrthogonalGARCH(2).fit(returns, method="ml")
    """

    components: int | None = None

    command_name = "orthogonal-garch"

    def __post_init__(self) -> None:
        if self.components is not None:
            whole_number("components", self.components, 1)
        super().__post_init__()

    def prepare(self, data: Data) -> xr.Dataset:
        dataset = super().prepare(data)
        size = dataset.sizes["asset"]
        if (count := self.components or size) > size:
            raise CovzooError(f"{size} assets have {size} components, not {count}. Ask for fewer.")
        loadings, variances = principal_components(dataset["moment"].to_numpy())
        before = backcast(completed(residuals(dataset)) @ np.linalg.inv(loadings).T)
        numbers = np.arange(1, size + 1)
        return dataset.assign_coords(axis=numbers, component=numbers[:count]).assign(
            loadings=(("asset", "axis"), loadings),
            eigenvalue=("axis", variances),
            before=("axis", before),
        )

    @property
    def prior_names(self) -> tuple[str, ...]:
        return GARCH + super().prior_names

    def graph(self, data: xr.Dataset) -> pm.Model:
        with pm.Model(coords=dict(data.indexes)) as model:
            variances = data["eigenvalue"].to_numpy()
            garch = garch_parameters(self.priors, variances[: self.components], "component")
            padding = np.eye(data.sizes["component"], data.sizes["axis"])
            omega, alpha, beta = (weights @ padding for weights in garch)
            omega = omega + (1 - padding.sum(axis=0)) * variances
            given = data["loadings"].to_numpy(), data["before"].to_numpy()
            observe(self, data, Orthogonal, omega, alpha, beta, *given)
        return model

    def inference(self) -> Inference:
        return ComponentInference(self, self._initial)

    def results(self, record: Record) -> Results:
        return ComponentResults(record)

    def _initial(self, data: xr.Dataset) -> Changes:
        return garch_start(data["eigenvalue"].to_numpy()[: self.components])


class ComponentInference(RivalInference):
    def blocks(self, graph: Graph) -> Mapping[str, Array] | None:
        # With normal errors and nothing that joins them, each component is a model of its own.
        if set(graph.terms) != {*GARCH, "y"} or self.spec.errors == "t" or self.spec.priors:
            return None
        if has_gaps(graph.read(graph.default_point)["y"]):  # Gaps join them too.
            return None
        return dict.fromkeys(GARCH, np.arange(len(graph.model.coords["component"])))


class ComponentResults(RivalResults):
    def checks(self) -> dict[str, Check]:
        share = self.record.data["eigenvalue"].rename(axis="component") / len(self.record.assets)
        caption = "Each component's share of the standardised returns' variance."
        return {"components": Check("Principal components", caption, share.rename("share"), "bars")}
