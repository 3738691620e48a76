"""Orthogonal and factor GARCH: Dellaportas and Pourahmadi, section 2."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from covzoo.data.errors import CovzooError, whole_number
from covzoo.kernels.compiled import Array
from covzoo.kernels.garch import GARCH
from covzoo.kernels.static_factors import triangular_fit
from covzoo.models.core.check import Check
from covzoo.models.core.fit import Fit
from covzoo.models.core.priors import parameter
from covzoo.models.parts.garch_priors import garch_parameters, garch_start
from covzoo.models.parts.leaders import (
    checked_leaders,
    factor_dataset,
    leader_notes,
    loading_pattern,
)
from covzoo.models.parts.moments import principal_components, residuals
from covzoo.models.parts.recursive_law import RecursiveLaw
from covzoo.models.parts.rival import Parameters, Rival
from covzoo.models.rivals.garch_laws import Factors, Orthogonal, backcast
from covzoo.samplers.graph import Graph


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
    >>> fit = cz.OrthogonalGARCH(3).fit(returns, method="ml")  # doctest: +SKIP
    """

    components: int | None = None

    _command_name: ClassVar[str] = "orthogonal-garch"
    _own_priors: ClassVar[tuple[str, ...]] = GARCH

    def __post_init__(self) -> None:
        if self.components is not None:
            whole_number("components", self.components, 1)
        super().__post_init__()

    def _law(self) -> type[RecursiveLaw]:
        return Orthogonal

    def _prepare(self, data: Any, **more_data: Any) -> xr.Dataset:
        dataset = super()._prepare(data, **more_data)
        size = dataset.sizes["asset"]
        if (count := self.components or size) > size:
            raise CovzooError(f"{size} assets have {size} components, not {count}. Ask for fewer.")
        loadings, variances = principal_components(dataset["moment"].to_numpy())
        before = backcast(residuals(dataset) @ np.linalg.inv(loadings).T)
        numbers = np.arange(1, size + 1)
        return dataset.assign_coords(axis=numbers, component=numbers[:count]).assign(
            loadings=(("asset", "axis"), loadings),
            eigenvalue=("axis", variances),
            before=("axis", before),
        )

    def _parameters(self, data: xr.Dataset) -> None:
        garch_parameters(self.priors, data["eigenvalue"].to_numpy()[: self.components], "component")

    def _arguments(self, parameters: Parameters, data: xr.Dataset) -> tuple[Any, ...]:
        padding = np.eye(data.sizes["component"], data.sizes["axis"])
        omega, alpha, beta = (parameters[name] @ padding for name in self._own_priors)
        omega = omega + (1 - padding.sum(axis=0)) * data["eigenvalue"].to_numpy()
        return omega, alpha, beta, data["loadings"].to_numpy(), data["before"].to_numpy()

    def _initial(self, data: xr.Dataset) -> dict[str, Any]:
        return garch_start(data["eigenvalue"].to_numpy()[: self.components])

    def _blocks(self, graph: Graph) -> Mapping[str, Array] | None:
        # With normal errors and nothing that joins them, each component is a model of its own.
        if set(graph.terms) != {*self._own_priors, "y"} or self.errors == "t" or self.priors:
            return None
        return dict.fromkeys(self._own_priors, np.arange(len(graph.model.coords["component"])))

    def _checks(self, fit: Fit) -> dict[str, Check]:
        share = fit._data["eigenvalue"].rename(axis="component") / len(fit.assets)
        caption = "Each component's share of the standardised returns' variance."
        return {"components": Check("Principal components", caption, share.rename("share"), "bars")}


@dataclass(frozen=True)
class FactorGARCH(Rival):
    """Returns driven by a few factors, with GARCH(1,1) variances for factors and residuals.

    For process r (the assets' residuals e, then the factors f)::

        y[t] = B @ f[t] + e[t]
        h[t + 1, r] = omega[r] + alpha[r] * E[shock[t, r]^2 | y up to t] + beta[r] * h[t, r]
        H[t] = B diag(h[t, factors]) B' + diag(h[t, assets])

    The shocks are not seen, so their expected squares drive the variances. Each factor has a
    leader: an asset that loads one on it, and zero on all later factors.

    Parameters
    ----------
    factors : int
    leaders : "auto" or list of str
        "auto" takes them from a static factor fit.
    errors : {"normal", "t"}
    mean : bool
        Whether the returns have a constant mean ``mu``.
    priors : dict, optional
        For any of ``B`` (its free entries), ``omega``, ``alpha``, ``beta``, ``nu`` and ``mu``.

    Examples
    --------
    >>> fit = cz.FactorGARCH(2, leaders=["EUR", "AUD"]).fit(returns, method="ml")  # doctest: +SKIP
    """

    factors: int = 1
    _: KW_ONLY
    leaders: str | Sequence[str] = "auto"

    _command_name: ClassVar[str] = "factor-garch"
    _own_priors: ClassVar[tuple[str, ...]] = ("B", *GARCH)

    def __post_init__(self) -> None:
        whole_number("factors", self.factors, 1)
        object.__setattr__(self, "leaders", checked_leaders(self.leaders, self.factors))
        super().__post_init__()

    def _law(self) -> type[RecursiveLaw]:
        return Factors

    def _limit(self) -> tuple[int, str]:
        return 500 // (3 + self.factors), "fewer factors, OrthogonalGARCH or FactorSV"

    def _prepare(self, data: Any, **more_data: Any) -> xr.Dataset:
        dataset = super()._prepare(data, **more_data)
        y = pd.DataFrame(residuals(dataset), dataset.indexes["time"], dataset.indexes["asset"])
        dataset["leads"] = factor_dataset(y, self.factors, self.leaders)["leads"]
        leaders = np.argsort(dataset["leads"].to_numpy())[-self.factors :]
        B, variances, _ = triangular_fit(y.to_numpy(), leaders)
        coords = loading_pattern(dataset)[2]
        labels = {dim: np.array(coords[dim]) for dim in ("process", "factor", "loading")}
        return dataset.assign_coords(labels).assign(
            static_B=(("asset", "factor"), B), before=("process", variances)
        )

    def _parameters(self, data: xr.Dataset) -> None:
        pattern, free, _ = loading_pattern(data)
        variance = data["variance"].to_numpy()
        of_leaders = variance[pattern.argmax(axis=0)]
        unit = np.sqrt(variance[:, None] / of_leaders)[free]

        def default() -> Any:
            return pm.Normal("B_free", 0, 3 * unit, dims="loading")

        B_free = parameter("B_free", ("loading",), self.priors, default, key="B")
        pm.Deterministic("B", pt.as_tensor(pattern)[free].set(B_free), dims=("asset", "factor"))
        garch_parameters(self.priors, np.r_[variance, of_leaders], "process")

    def _arguments(self, parameters: Parameters, data: xr.Dataset) -> tuple[Any, ...]:
        return *(parameters[name] for name in (*GARCH, "B")), data["before"].to_numpy()

    def _initial(self, data: xr.Dataset) -> dict[str, Any]:
        B_free = data["static_B"].to_numpy()[loading_pattern(data)[1]]
        return garch_start(data["before"].to_numpy()) | {"B_free": B_free}

    def _notes(self, fit: Fit) -> list[str]:
        return leader_notes(fit._data)
