"""Factor stochastic volatility for real markets.

It is the model of Kastner (2019), with loadings that drift as in equations 7 and 8 of Dellaportas
and Pourahmadi, a volatility that all series share, heavy tails, leverage and pooled priors.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from math import inf
from typing import Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorLike, TensorVariable

from covzoo.data.errors import whole_number
from covzoo.models.core.hooks import call_hook
from covzoo.models.core.options import Data
from covzoo.models.core.priors import parameter, require_between, where
from covzoo.models.core.record import Record
from covzoo.models.core.results import Results
from covzoo.models.core.spec import Spec
from covzoo.models.dynamic_factor_sv.inputs import coordinates, decayed_sum, last_day, panel
from covzoo.models.dynamic_factor_sv.results import DynamicResults
from covzoo.models.dynamic_factor_sv.sweep import DynamicInference
from covzoo.models.inference.base import Inference
from covzoo.models.parts.shaped_priors import above_two, tanh_normal
from covzoo.models.parts.with_gaps import with_gaps

RANGES = dict.fromkeys(("phi", "factor_phi", "common_phi"), (-1, 1.0))
RANGES |= dict.fromkeys(("sigma", "factor_sigma", "common_sigma", "daily_sd", "memory"), (0, inf))
RANGES |= dict.fromkeys(("B_column", "B_local", "drift_size", "drift_share"), (0, inf))
RANGES |= dict.fromkeys(("nu", "factor_nu"), (2, inf))


@dataclass(frozen=True)
class DynamicFactorSV(Spec):
    """Latent factors with drifting loadings, and a volatility that all series share.

    For asset i, factor j, process r (the assets, then the factors) and day t in block b::

        y[t, i]     = loadings[b, :, i] @ f[:, t] + exp(v[i, t] / 2) * T(nu[i])
        f[j, t]     = exp(v[assets + j, t] / 2) * z[j, t],      z[j, t] ~ T(factor_nu[j])
        v[r, t]     = h[r, t] + common[t] + daily[t] + push[r, t]
        h[r, t]     = mu[r] + phi[r] * (h[r, t - 1] - mu[r]) + sigma[r] * Normal(0, 1)
        common[t]   = common_phi * common[t - 1] + common_sigma * Normal(0, 1)
        daily[t]    ~ Normal(0, daily_sd^2)
        push[r, t]  = phi[r] * push[r, t - 1] + gamma[j] * z[j, t - 1]       for factors, else 0
        loadings[b, j, i] = B[i, j] + scale[i] * drift_share[i] * drift_size[j] * drift[b, j, i]
        B[i, j]     ~ Normal(0, scale[i]^2 * B_column[j] * B_local[i, j])

    T is a Student-t of unit variance, ``scale`` a series' root mean square, and a factor's ``mu``
    zero. Each ``drift`` is an AR(1) process of unit variance, which forgets in ``memory`` days.
    No asset leads a factor, so the factors' order and signs mean nothing.

    Parameters
    ----------
    factors : "auto" or int
        "auto" takes about 1.7 times the root of the number of series. Spare ones fade.
    common : bool
        The persistent ``common`` term and the ``daily`` one.
    drift : bool
    leverage : bool
        ``push``, by which a factor's fall can raise its variance.
    errors : {"t", "normal"}
        Of series and factors.
    pooled : bool
        Learn the centres of the priors of ``mu``, ``phi``, ``sigma`` and ``nu`` from all series.
    block : int
        The number of days over which the fit holds the loadings constant.
    priors : dict, optional
        For any parameter above, and ``factor_phi`` and ``factor_sigma``.

    Examples
    --------
    >>> returns = cz.datasets.fx(["EUR", "JPY", "GBP", "AUD"], "2014", "2014")
    >>> fit = cz.DynamicFactorSV().fit(returns)
    >>> fit.forecast(10).value_at_risk(level=0.01, cumulative=True).dims
    ('step',)
    """

    factors: Literal["auto"] | int = "auto"
    _: KW_ONLY
    common: bool = True
    drift: bool = True
    leverage: bool = True
    errors: Literal["t", "normal"] = "t"
    pooled: bool = True
    block: int = 20

    command_name = "dynamic-factor-sv"

    def __post_init__(self) -> None:
        if self.factors != "auto":
            whole_number('factors, unless it is "auto",', self.factors, 1)
        whole_number("block", self.block, 1)
        super().__post_init__()
        for name, ends in RANGES.items():
            require_between(self.priors, name, *ends, strictly=True)

    @property
    def prior_names(self) -> tuple[str, ...]:
        names: tuple[str, ...] = ("B", "B_column", "B_local", "mu", "phi", "sigma")
        names += ("factor_phi", "factor_sigma")
        names += ("nu", "factor_nu") if self.errors == "t" else ()
        names += ("common_phi", "common_sigma", "daily_sd") if self.common else ()
        names += ("drift_size", "drift_share", "memory") if self.drift else ()
        return names + where(gamma=self.leverage)

    def prepare(self, data: Data) -> xr.Dataset:
        return panel(data, self.factors, self.block if self.drift else None)

    def scored(self, data: xr.Dataset) -> xr.Dataset:
        # Taken at face value, a run of exact zeros would make the posterior improper.
        return data[["y"]].where(data["y"] != 0)

    def graph(self, data: xr.Dataset) -> pm.Model:
        y, scale = self.scored(data)["y"].to_numpy(), data["scale"].to_numpy()
        (days, assets), factors, block = y.shape, int(data["factors"]), int(data["block_days"])
        with pm.Model(coords=coordinates(data)) as model:
            pm.Deterministic("scale", pt.as_tensor(scale), dims="asset")
            mu, phi, sigma, nu, factor_nu = self._process_priors(scale, factors)
            h = call_hook(self.log_variance, data, mu, phi, sigma)
            h = pm.Deterministic("own_log_variance", h, dims=("process", "time"))
            law = call_hook(self.factor_law, data, pt.zeros((factors, days)), 1.0, factor_nu)
            z = model.register_rv(law, "z", dims=("factor", "time"))

            v = h + self._common_volatility() if self.common else h
            if self.leverage:
                gamma = self._prior("gamma", ("factor",), pm.Normal, 0.0, 0.08)
                v = v[assets:].inc(decayed_sum(gamma[:, None] * z, phi[assets:], days))
            f = pm.Deterministic("f", pt.exp(v[assets:] / 2) * z, dims=("factor", "time"))

            loadings = self._loadings(scale, block)
            by_block = pt.zeros((len(model.coords["block"]) * block, factors))[:days].set(f.T)
            shared = (by_block.reshape((-1, block, factors)) @ loadings).reshape((-1, assets))
            mean = pt.zeros(y.shape) + call_hook(self.mean_term, data, data["y"])
            cells = ("time", "asset")
            location = pm.Deterministic("own_location", mean + shared[:days], dims=cells)
            sd = pm.Deterministic("own_sd", pt.exp(v[:assets].T / 2), dims=cells)
            with_gaps("y", self.observation(location, sd, nu), mean, y, dims=cells)
            if self.common:  # A day's own scale is noise, like a t's: covariances average over it.
                v += model["daily_sd"] ** 2 / 2 - model["daily"]
            v = pm.Deterministic("log_variance", v, dims=("process", "time"))
            last_day(loadings[-1], v[:, -1], scale)
        return model

    def log_variance(
        self, mu: TensorVariable, phi: TensorVariable, sigma: TensorVariable
    ) -> TensorVariable:
        """(process, time): stationary AR(1) processes, named ``h``."""
        return autoregression("h", mu, phi, sigma, dims=("process", "time"))

    def factor_law(
        self, location: TensorVariable, sd: TensorLike, nu: TensorVariable | None
    ) -> TensorVariable:
        """The law of ``z`` (factor, time), as an unnamed distribution."""
        return student(location, sd, None if nu is None else nu[:, None])

    def observation(
        self, location: TensorVariable, sd: TensorVariable, nu: TensorVariable | None
    ) -> TensorVariable:
        """The law of the returns (time, asset) given all latent variables, likewise."""
        return student(location, sd, nu)

    def _process_priors(self, scale: np.ndarray, factors: int) -> tuple[TensorVariable, ...]:
        """mu, phi and sigma of all processes; nu of the assets; nu of the factors."""

        def across_assets(
            name: str, law: Callable[..., TensorVariable], centre: float, spread: float
        ) -> TensorVariable:
            def build() -> TensorVariable:
                typical, width = centre, np.hypot(spread, 0.7)
                if self.pooled:
                    typical, width = pm.Normal(f"typical_{name}", centre, 0.7), spread
                if self.pooled and name == "mu":
                    width = pm.LogNormal("mu_spread", np.log(0.8), 0.4)
                shift = 2 * np.log(scale) if name == "mu" else 0.0
                return law(name, typical + shift, width, dims=("asset",))

            return parameter(name, ("asset",), self.priors, build) + pt.zeros(len(scale))

        def of_factors(name: str, *law: object) -> TensorVariable:
            return self._prior(f"factor_{name}", ("factor",), *law) + pt.zeros(factors)

        mu = across_assets("mu", pm.Normal, -1.2, 1.5), pt.zeros(factors)
        phi = across_assets("phi", tanh_normal, 2.1, 0.4), of_factors("phi", tanh_normal, 2.1, 0.5)
        sigma = across_assets("sigma", pm.LogNormal, -2.3, 0.45)
        sigma = sigma, of_factors("sigma", pm.LogNormal, -2.3, 0.5)
        tails = None, None
        if self.errors == "t":
            tails = across_assets("nu", above_two, 1.8, 0.45), of_factors("nu", above_two, 2.5, 0.7)
        return *map(pt.concatenate, (mu, phi, sigma)), *tails

    def _common_volatility(self) -> TensorVariable:
        phi = self._prior("common_phi", (), tanh_normal, 2.1, 0.5)
        sigma = self._prior("common_sigma", (), pm.LogNormal, -2.3, 0.6)
        daily_sd = self._prior("daily_sd", (), pm.LogNormal, -1.0, 0.5)
        common = autoregression("common", pt.zeros(()), phi, sigma, dims=("time",))
        return common + pm.Normal("daily", 0, daily_sd, dims="time")

    def _loadings(self, scale: np.ndarray, block: int) -> TensorVariable:
        def normal_gamma() -> TensorVariable:
            column = self._prior("B_column", ("factor",), pm.InverseGamma, 1.0, 0.01)
            local = self._prior("B_local", ("asset", "factor"), pm.Gamma, 1.0, 1.0)
            sd = scale[:, None] * pt.sqrt(column * local)
            return pm.Normal("B", 0, sd, dims=("asset", "factor"))

        B = parameter("B", ("asset", "factor"), self.priors, normal_gamma)
        loadings, dims = B.T[None], ("block", "factor", "asset")
        if self.drift:
            size = self._prior("drift_size", ("factor",), pm.LogNormal, np.log(0.03), 0.9)
            share = self._prior("drift_share", ("asset",), pm.LogNormal, 0.0, 0.5)
            memory = self._prior("memory", (), pm.Deterministic, pt.as_tensor(500.0))
            rho = pt.exp(-block / memory)
            paths = ("factor", "asset", "block")
            drift = autoregression("drift", pt.zeros(()), rho, pt.sqrt(1 - rho**2), dims=paths)
            loadings += pt.atleast_1d(size)[:, None] * share * scale * drift.transpose(2, 0, 1)
        return pm.Deterministic("loadings", loadings, dims=dims)

    def _prior(self, name: str, dims: tuple[str, ...], *law: object) -> TensorVariable:
        """The user's prior, or else ``law``: a distribution and its arguments."""
        return parameter(name, dims, self.priors, lambda: law[0](name, *law[1:], dims=dims))  # type: ignore[operator]

    def inference(self) -> Inference:
        return DynamicInference()

    def results(self, record: Record) -> Results:
        return DynamicResults(record)


def autoregression(
    name: str, mu: TensorVariable, phi: TensorVariable, sigma: TensorVariable, dims: tuple[str, ...]
) -> TensorVariable:
    """Stationary AR(1) processes along the last dimension."""
    return pm.AR(
        name,
        rho=pt.stack([mu * (1 - phi), phi], axis=-1),
        sigma=sigma,
        init_dist=pm.Normal.dist(mu[..., None], (sigma / pt.sqrt(1 - phi**2))[..., None]),
        constant=True,
        ar_order=1,
        dims=dims,
    )


def student(location: TensorLike, sd: TensorLike, nu: TensorVariable | None) -> TensorVariable:
    """A Student-t with this standard deviation, or without ``nu`` a normal."""
    if nu is None:
        return pm.Normal.dist(location, sd)
    return pm.StudentT.dist(nu=nu, mu=location, sigma=sd * pt.sqrt(1 - 2 / nu))
