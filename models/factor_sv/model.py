"""Factor stochastic volatility: Chib, Nardari and Shephard (2006), section 2."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, fields
from math import inf
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorLike, TensorVariable

from covzoo.data.errors import whole_number
from covzoo.data.returns import as_returns
from covzoo.kernels.compiled import Floats
from covzoo.models.core.fit import Fit
from covzoo.models.core.hooks import call_hook
from covzoo.models.core.options import Data, Labelled
from covzoo.models.core.priors import parameter, require_between, where
from covzoo.models.core.record import Record
from covzoo.models.core.results import Results
from covzoo.models.core.spec import Spec
from covzoo.models.factor_sv.leverage import with_leverage
from covzoo.models.factor_sv.results import FactorResults
from covzoo.models.factor_sv.sweep import FactorInference
from covzoo.models.inference.base import Inference
from covzoo.models.parts.leaders import (
    checked_leaders,
    checked_pattern,
    factor_dataset,
    loading_pattern,
)
from covzoo.models.parts.signed_beta import signed_beta
from covzoo.models.parts.with_gaps import with_gaps

NU_GRID = np.array([5.0, 8, 11, 14, 17, 20, 30, 60])
PAPER_SCALE = 0.01  # The size of the daily decimal returns that the paper's priors suit.
RANGES = {"phi": (-1, 1), "sigma": (0, inf), "nu": (2, inf), "kappa": (0, 1), "delta": (0, inf)}


@dataclass(frozen=True)
class FactorSV(Spec):
    """Returns driven by a few latent factors, all variances following log-AR(1) processes.

    For asset i, factor j and process r (the assets, then the factors)::

        y[t, i]    = B[i] @ f[:, t] + jump_scale[i] * q[i, t] * (exp(zeta[i, t]) - 1) + u[i, t]
        u[i, t]    ~ Normal(0, exp(h[i, t]) / lam[i, t])
        f[j, t]    ~ Normal(0, exp(h[assets + j, t]))
        h[r, t]    = mu[r] + phi[r] * (h[r, t - 1] - mu[r]) + sigma[r] * Normal(0, 1)
        lam[i, t]  ~ Gamma(nu[i] / 2, nu[i] / 2)                   with errors="t", else 1
        q[i, t]    ~ Bernoulli(kappa[i])                           with jumps=True, else 0
        zeta[i, t] ~ Normal(-delta[i]^2 / 2, delta[i]^2)

    Each factor has a leader: an asset that loads one on it, and zero on all later factors.

    Parameters
    ----------
    factors : int
        Zero gives independent univariate models.
    errors : {"normal", "t"}
    jumps : bool
    mean : bool
        Add a constant ``intercept`` to each asset's returns.
    pattern : array or DataFrame of bool (asset, factor), optional
        Which loadings are free. The others are zero.
    leaders : "auto" or list of str
        "auto" takes them from a static factor fit.
    scheme : {"fast", "paper"}
        The sampler. It does not change the model.
    mixture : {"omori10", "ksc7"}, optional
        The table for log chi-square. By default ten components, or seven in the paper's scheme.
    exact : bool, optional
        Correct the mixture's error. By default yes, but not in the paper's scheme.
    loadings : {"marginal", "row", "column"}
    marginal_nu, marginal_delta : bool
        With ``loadings``, these select the slower samplers that the paper compares with.
    priors : "paper" or dict, optional
        For any of ``B``, ``mu``, ``phi``, ``sigma``, ``nu``, ``kappa``, ``delta`` and
        ``intercept``. The default is the paper's priors moved to the scale of the data.

    Examples
    --------
    >>> returns = cz.datasets.fx(start="2014", end="2014")
    >>> fit = cz.FactorSV(factors=2, errors="t").fit(returns)
    >>> fit.forecast(5).value_at_risk(level=0.01)
    """

    factors: int = 1
    _: KW_ONLY
    errors: Literal["normal", "t"] = "normal"
    jumps: bool = False
    leaders: Literal["auto"] | Sequence[str] = "auto"
    scheme: Literal["fast", "paper"] = "fast"
    mixture: Literal["omori10", "ksc7"] | None = None
    exact: bool | None = None
    loadings: Literal["marginal", "row", "column"] = "marginal"
    marginal_nu: bool = True
    marginal_delta: bool = True
    mean: bool = False
    pattern: Labelled | None = None

    command_name = "factor-sv"

    def __post_init__(self) -> None:
        whole_number("factors", self.factors, 0)
        object.__setattr__(self, "leaders", checked_leaders(self.leaders, self.factors))
        object.__setattr__(self, "pattern", checked_pattern(self.pattern, self.factors))
        super().__post_init__()
        for name, ends in RANGES.items():
            require_between(self.priors, name, *ends, strictly=True)

    @property
    def prior_names(self) -> tuple[str, ...]:
        optional = where(nu=self.errors == "t", kappa=self.jumps, delta=self.jumps)
        optional += where(intercept=self.mean)
        return (*where(B=self.factors), "mu", "phi", "sigma", *optional)

    def prepare(self, data: Data) -> xr.Dataset:
        return factor_dataset(as_returns(data), self.factors, self.leaders, self.pattern)

    def scored(self, data: xr.Dataset) -> xr.Dataset:
        # Taken at face value, a run of exact zeros would make the posterior improper.
        return data[["y"]].where(data["y"] != 0)

    def graph(self, data: xr.Dataset) -> pm.Model:
        y, assets = self.scored(data)["y"].to_numpy(), data.sizes["asset"]
        pattern, free, coords = loading_pattern(data)
        paper = self.priors == "paper"
        # The default priors are the paper's, moved to each series' own scale.
        scale = np.full(assets, PAPER_SCALE) if paper else data["scale"].to_numpy()
        factor_scale = scale[pattern.argmax(axis=0)]
        unit = (scale[:, None] / factor_scale)[free]
        level = -9 + 2 * np.log(np.r_[scale, factor_scale] / PAPER_SCALE)

        def prior(name: str, dim: str, default: Any, *arguments: Any) -> TensorVariable:
            def build() -> TensorVariable:
                return default(name, *arguments, dims=(dim,))

            return parameter(name, (dim,), self.priors, build, key=name.removesuffix("_free"))

        with pm.Model(coords=coords) as model:
            mu = prior("mu", "process", pm.Normal, level, 5.0)
            phi = prior("phi", "process", signed_beta, 20.0, 1.5)
            sigma = prior("sigma", "process", pm.InverseGamma, 2.39, 0.348)
            h = call_hook(self.log_variance, data, mu, phi, sigma)
            if "h" not in model:
                h = pm.Deterministic("h", h, dims=("process", "time"))
            shift, sd = pt.zeros((len(level), len(y))), pt.exp(h / 2)
            if (correlation := call_hook(self.leverage, data)) is not None:
                rho, next_shock = with_leverage(correlation)
                shift, sd = rho * next_shock * sd, pt.sqrt(1 - rho**2) * sd
            location, own_sd = (
                shift[:assets].T + call_hook(self.mean_term, data, data["y"]),
                sd[:assets],
            )
            if self.mean:
                location += prior("intercept", "asset", pm.Normal, 0.0, scale)

            if self.factors:
                B_free = prior("B_free", "loading", pm.Normal, unit, 3 * unit)
                B = pt.as_tensor(pattern)[free].set(B_free)
                B = pm.Deterministic("B", B, dims=("asset", "factor"))
                law = call_hook(self.factor_law, data, shift[assets:], sd[assets:])
                f = model.register_rv(law, "f", dims=("factor", "time"))
                location += (B @ f).T

            if self.errors == "t":
                nu = prior("nu", "asset", uniform_on_grid, NU_GRID)[:, None]
                own_sd /= pt.sqrt(pm.Gamma("lam", nu / 2, nu / 2, dims=("asset", "time")))

            if self.jumps:
                kappa = prior("kappa", "asset", pm.Beta, 2.0, 100.0)[:, None]
                delta = prior("delta", "asset", pm.LogNormal, -3.07, np.sqrt(0.148))[:, None]
                q = pm.Bernoulli("q", kappa, dims=("asset", "time"))
                zeta = pm.Normal("zeta", -(delta**2) / 2, delta, dims=("asset", "time"))
                jump_scale = pm.Data("jump_scale", scale / PAPER_SCALE, dims="asset")
                location += (jump_scale[:, None] * q * pt.expm1(zeta)).T

            with_gaps(
                "y", self.observation(location, own_sd.T), location, y, dims=("time", "asset")
            )
        return model

    def log_variance(
        self, mu: TensorVariable, phi: TensorVariable, sigma: TensorVariable
    ) -> TensorVariable:
        """The variable ``h`` (process, time): stationary AR(1) processes."""
        return pm.AR(
            "h",
            rho=pt.stack([mu * (1 - phi), phi], axis=-1),
            sigma=sigma,
            init_dist=pm.Normal.dist(mu[:, None], (sigma / pt.sqrt(1 - phi**2))[:, None]),
            constant=True,
            ar_order=1,
            dims=("process", "time"),
        )

    def leverage(self) -> TensorLike | None:
        """Each process's correlation between a day's shock and the next shock of ``h``, if any."""
        return None

    def factor_law(self, location: TensorVariable, sd: TensorVariable) -> TensorVariable:
        """The law of the factors (factor, time) given ``h``, as an unnamed distribution."""
        return pm.Normal.dist(location, sd)

    def observation(self, location: TensorVariable, sd: TensorVariable) -> TensorVariable:
        """The law of the returns given all latent variables, as an unnamed distribution."""
        return pm.Normal.dist(location, sd)

    def filtered(self, fit: Fit, *, particles: int | None = None) -> xr.Dataset:
        """Each day's ``covariance``, ``correlation`` and ``volatility`` given the days up to it.

        ``fit.covariance()`` uses later days too. The result also holds ``log_predictive``.
        """
        return FactorResults(fit.record).filtered(particles)

    def inference(self) -> Inference:
        return FactorInference(**{o.name: getattr(self, o.name) for o in fields(FactorInference)})

    def results(self, record: Record) -> Results:
        return FactorResults(record)


def uniform_on_grid(name: str, grid: Floats, dims: tuple[str, ...]) -> TensorVariable:
    """A parameter that takes each value of ``grid`` with equal probability."""
    index = pm.DiscreteUniform(f"{name}_index", 0, len(grid) - 1, dims=dims)
    return pm.Deterministic(name, pt.as_tensor(grid)[index], dims=dims)
