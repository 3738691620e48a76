"""GARCH with structured correlations: Dellaportas and Pourahmadi, section 3."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from covzoo.data.errors import CovzooError
from covzoo.kernels.garch import GARCH
from covzoo.kernels.garps import STRUCTURES
from covzoo.models.core.priors import parameter, require_between
from covzoo.models.parts.garch_priors import constant_mean, garch_parameters
from covzoo.models.parts.garp_priors import exponents, garp_parameters
from covzoo.models.parts.signed_beta import signed_beta
from covzoo.models.structured_correlation.drift import drift, edited_drift
from covzoo.models.structured_correlation.law import IV, Correlations
from covzoo.models.structured_correlation.results import CORRELATIONS, CorrelationResults
from covzoo.samplers.assemble import Sweep, pymc_steps
from covzoo.samplers.flat_density import FlatDensity
from covzoo.samplers.graph import Graph
from covzoo.samplers.latent_nuts import latent_nuts


@dataclass(frozen=True)
class StructuredCorrelation(CorrelationResults):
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
    >>> returns = cz.datasets.fx(start="2012", end="2014")  # doctest: +SKIP
    >>> fit = cz.StructuredCorrelation("exchangeable", dynamic=True).fit(returns)  # doctest: +SKIP
    >>> fit.correlation([0.05, 0.95])  # doctest: +SKIP
    """

    _command_name: ClassVar[str] = "structured-correlation"
    _default_tune: ClassVar[int] = 200

    def __post_init__(self) -> None:
        self._require_choice("on", None, "correlation", "garp")
        either = {None: CORRELATIONS + STRUCTURES, "correlation": CORRELATIONS, "garp": STRUCTURES}
        self._require_choice("structure", *dict.fromkeys(either[self.on]))
        self._require_choice("dynamic", False, True, *["garp", "variances"] * self._on_garps)
        if self.bands is not None and not self._on_garps and self.structure in CORRELATIONS[:2]:
            raise CovzooError(f'{self.structure!r} has no bands. Use structure="ma" for them.')
        super().__post_init__()

    @property
    def _prior_names(self) -> tuple[str, ...]:  # type: ignore[override]
        names = (*GARCH, *(("garp", *IV) if self._on_garps else ("rho",)))
        names += ("lam",) * (self.structure == "box-cox")
        return names + ("phi", "sigma") * bool(self.dynamic) + ("mu",) * self.mean

    def _graph(self, data: xr.Dataset) -> pm.Model:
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
            y, mean = data["y"].to_numpy(), mu + self.mean_term(data["y"])
            structure.observe(parameters, path, garch, variance, observed=y, mean=mean)
        return model

    def mean_term(self, returns: xr.DataArray) -> Any:
        """Added to the mean: anything that broadcasts to (time, asset), PyMC variables included."""
        return 0.0

    def _rho(self, structure: Correlations) -> dict[str, Any]:
        """Examples 1 to 3."""
        bands, dims = structure.layout.bands, ("lag",) * structure.rho_by_lag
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
        priors |= self.priors if isinstance(self.priors, Mapping) else {}
        return parameters | {name: parameter(name, (), priors, defaults[name]) for name in IV}

    def _sweep(self, graph: Graph) -> Sweep:
        """NUTS on the parameters, and with ``dynamic`` on the shocks too."""
        if "shock" not in graph.free:
            return super()._sweep(graph)
        density = FlatDensity(graph, graph.model.logp())
        steps = latent_nuts(density, density.owners != "shock", *self._without_drift(density))
        discrete = [name for name in graph.free if name not in density.names]
        return Sweep(graph, steps + pymc_steps(graph, discrete), edited_drift(graph))
