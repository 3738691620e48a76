"""GARCH with structured correlations: Dellaportas and Pourahmadi, section 3."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, Literal, get_args

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike

from covzoo.data.errors import CovzooError
from covzoo.kernels.garch import GARCH
from covzoo.kernels.garps import Structure
from covzoo.models.core.hooks import call_hook
from covzoo.models.core.options import Data, require_choice
from covzoo.models.core.priors import parameter, require_between, where
from covzoo.models.core.record import Record
from covzoo.models.core.results import Results
from covzoo.models.core.spec import Spec
from covzoo.models.inference.base import Inference
from covzoo.models.parts.garch_priors import constant_mean, garch_parameters
from covzoo.models.parts.garp_priors import exponents, garp_parameters
from covzoo.models.parts.ordering import Ordering
from covzoo.models.parts.signed_beta import signed_beta
from covzoo.models.structured_correlation.drift import drift
from covzoo.models.structured_correlation.law import (
    IV,
    Correlations,
    evaluator,
    require_positive_definite,
)
from covzoo.models.structured_correlation.results import CorrelationResults
from covzoo.models.structured_correlation.sweep import CorrelationInference

Correlation = Literal["exchangeable", "ar1", "ma", "box-cox"]
CORRELATIONS = get_args(Correlation)
# Time-varying GARPs cost assets^3 a day, and each driver is a latent path.
_MOST_ASSETS, _MOST_DRIVERS = 20, 12


@dataclass(frozen=True)
class StructuredCorrelation(Spec):
    """GARCH(1,1) variances, and a correlation matrix with few parameters.

    With ``x = y - mu``, and the assets numbered from 1 in the model's order::

        x[t]        ~ Normal(0, D R[t] D),   D = diag(sqrt(h[t]))
        h[t + 1, i] = omega[i] + alpha[i] * x[t, i]^2 + beta[i] * h[t, i]

        exchangeable   R[i, j] = rho
        ar1            R[i, j] = rho^(i - j)
        ma             R[i, j] = rho[i - j], and zero beyond ``bands``
        box-cox        R[i, j] = rho^((i^lam - j^lam) / lam)

    With ``on="garp"`` the structure is one of :class:`CholeskyGARCH` and describes ``T``. Then
    ``R`` is ``inv(T) diag(v) inv(T)'`` scaled to a unit diagonal, with ``v[1] = 1`` and
    ``v[j] = exp(iv_level - iv_decay * j)``.

    With ``dynamic``, each moving parameter is shifted daily, on its logit scale if it is bounded::

        drift[t] = phi * drift[t - 1] + sigma * shock[t],   shock[t] ~ Normal(0, 1)

    Parameters
    ----------
    structure : str
        "exchangeable", "ar1", "ma" or "box-cox"; or a structure of GARPs.
    on : {"correlation", "garp"}, optional
        What the structure describes. By default the correlations, if it can.
    dynamic : bool, "garp" or "variances"
        Let the correlations vary over time. The two words move only ``T``, or only ``v``.
    order, bands, power, per_lag, mean
        As in :class:`CholeskyGARCH`. For "ma", ``bands`` is the order p, by default 1.
    priors : dict, optional
        For any of ``rho``, ``lam``, ``garp``, ``iv_level``, ``iv_decay``, ``phi``, ``sigma``,
        ``omega``, ``alpha``, ``beta`` and ``mu``.

    Examples
    --------
    >>> returns = cz.datasets.fx(["EUR", "GBP", "SEK"], start="2014-07", end="2014")
    >>> fit = cz.StructuredCorrelation("exchangeable", dynamic=True).fit(returns)
    >>> fit.correlation([0.05, 0.95])
    """

    structure: Correlation | Structure = "exchangeable"
    _: KW_ONLY
    order: Literal["variance", "given"] | Sequence[str] = "variance"
    bands: int | None = None
    power: int | Sequence[int] = 1
    per_lag: bool = False
    mean: bool = False
    on: Literal["correlation", "garp"] | None = None
    dynamic: Literal[False, True, "garp", "variances"] = False

    command_name = "structured-correlation"

    def __post_init__(self) -> None:
        super().__post_init__()
        kinds = {None: Correlation | Structure, "correlation": Correlation, "garp": Structure}
        require_choice("structure", self.structure, kinds[self.on])
        if not self._on_garps:
            require_choice("dynamic", self.dynamic, Literal[False, True])
        if self._ordering.bands and not self._on_garps and self.structure in CORRELATIONS[:2]:
            raise CovzooError(f'{self.structure!r} has no bands. Use structure="ma" for them.')

    @cached_property
    def _ordering(self) -> Ordering:
        return Ordering(self.structure, self.order, self.bands, self.power, self.per_lag, self.mean)

    @property
    def prior_names(self) -> tuple[str, ...]:
        names = (*GARCH, *(("garp", *IV) if self._on_garps else ("rho",)))
        lam = self.structure == "box-cox"
        return names + where(lam=lam, phi=self.dynamic, sigma=self.dynamic, mu=self.mean)

    @property
    def _on_garps(self) -> bool:
        return self.on == "garp" or self.structure not in CORRELATIONS

    def _correlations(self, position: ArrayLike) -> Correlations:
        dynamic = self.dynamic if isinstance(self.dynamic, str) else bool(self.dynamic)
        return Correlations(self._ordering.garps(position), self._on_garps, dynamic)

    def prepare(self, data: Data) -> xr.Dataset:
        dataset = self._ordering.dataset(data, type(self).__name__)
        structure = self._correlations(dataset["position"])
        if self._on_garps or (self.structure == "box-cox" and not self.per_lag):
            self._ordering.require_identified(structure.layout)
        assets, drivers = structure.assets, len(structure.drivers([""] * structure.assets))
        if self._on_garps and self.dynamic and (assets > _MOST_ASSETS or drivers > _MOST_DRIVERS):
            raise CovzooError(
                f"Time-varying GARPs are practical up to {_MOST_ASSETS} assets and {_MOST_DRIVERS} "
                f"moving parameters, and here are {assets} and {drivers}. Use fewer bands, "
                'dynamic="variances", a dynamic "exchangeable" correlation, or CholeskyGARCH.'
            )
        return dataset

    def _require_valid(self, structure: Correlations, parameters: Mapping[str, Any]) -> None:
        """Refuse fixed parameters that give no correlation matrix."""
        if not pm.pytensorf.rvs_in_graph(list(parameters.values())):
            values = {name: x.eval(mode="FAST_COMPILE") for name, x in parameters.items()}
            constant = Correlations(structure.layout, structure.on_garps, dynamic=False)
            require_positive_definite(evaluator(constant)(values, np.zeros((1, 0))))

    def graph(self, data: xr.Dataset) -> pm.Model:
        assets, variance = data["asset"].to_numpy().tolist(), data["variance"].to_numpy()
        structure, priors = self._correlations(data["position"]), self.priors
        with pm.Model(coords={"time": data["time"].to_numpy(), "asset": assets}) as model:
            pm.Data("position", np.array(structure.layout.position), dims="asset")
            garch = garch_parameters(priors, variance)
            parameters = (
                self._factors(structure, assets) if self._on_garps else self._rho(structure)
            )
            self._require_valid(structure, parameters)

            path = pt.zeros((data.sizes["time"], 0))
            if self.dynamic:  # Equations 31 and 32.
                model.add_coord("driver", structure.drivers(assets))
                require_between(priors, "phi", -1, 1, strictly=True)
                require_between(priors, "sigma", 0, np.inf)
                each = ("driver",)
                phi = parameter("phi", each, priors, lambda: signed_beta("phi", 20, 1.5, dims=each))
                sigma = parameter(
                    "sigma", each, priors, lambda: pm.HalfNormal("sigma", 0.25, dims=each)
                )
                shock = pm.Normal("shock", dims=("time", "driver"))
                path = pm.Deterministic("drift", drift(shock, phi, sigma), dims=("time", "driver"))

            mu = constant_mean(priors, variance) if self.mean else 0.0
            y, mean = data["y"].to_numpy(), mu + call_hook(self.mean_term, data, data["y"])
            structure.observe(parameters, path, garch, variance, observed=y, mean=mean)
        return model

    def _rho(self, structure: Correlations) -> dict[str, Any]:
        """Examples 1 to 3."""
        bands, dims = structure.layout.bands, where(lag=structure.rho_by_lag)
        if dims:
            pm.modelcontext(None).add_coord("lag", np.arange(1, bands + 1))

        def default() -> Any:
            if self.structure != "ma":
                return pm.Uniform("rho", *structure.rho_range, dims=dims)
            free = pm.Cauchy("rho_free", 0, 0.5, dims=dims)
            return pm.Deterministic("rho", structure.admissible(free), dims=dims)

        require_between(self.priors, "rho", *structure.rho_range)
        parameters = {"rho": parameter("rho", dims, self.priors, default)}
        if self.structure == "box-cox":
            parameters["lam"] = exponents(self.priors, bands if self.per_lag else 1, self.per_lag)
        return parameters

    def _factors(self, structure: Correlations, assets: list[str]) -> dict[str, Any]:
        """Examples 4 to 7, with the innovation variances of equation 30."""
        ones = np.ones(len(assets))
        garp, lam = garp_parameters(self.priors, structure.layout, assets, ones, width=1.0)
        parameters = {"garp": garp} if lam is None else {"garp": garp, "lam": lam}
        defaults = {
            "iv_level": lambda: pm.Normal("iv_level", 0, 2),
            "iv_decay": lambda: pm.HalfNormal("iv_decay", 2 / len(assets)),
        }
        # Where the GARPs can stand in for one of them, it is zero unless the user says otherwise.
        priors: dict[str, Any] = {name: 0.0 for name in IV if name not in structure.identified}
        if self.structure == "tensor":  # The first asset's entry scales it against all the others.
            priors["iv_level"] = 0.0
        priors |= self.priors if isinstance(self.priors, Mapping) else {}
        return parameters | {name: parameter(name, (), priors, defaults[name]) for name in IV}

    def inference(self) -> Inference:
        return CorrelationInference(self._correlations, self.mean, bool(self.dynamic))

    def results(self, record: Record) -> Results:
        return CorrelationResults(
            record, self._ordering, self._correlations(record.data["position"])
        )
