"""GARCH returns with structured correlations: from parameters to each day's matrix, and its law."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.garch import garch_simulate
from covzoo.kernels.garps import Garps, box_cox_gap
from covzoo.kernels.structured_correlation.correlations import (
    Chain,
    DailyCorrelation,
    Factored,
    Scaled,
    chain_logp,
    factored_logp,
    scaled_logp,
)
from covzoo.models.parts.compiled_law import CompiledLaw
from covzoo.models.parts.compiled_op import CompiledLogp
from covzoo.models.structured_correlation.gaps import chain_gaps, factored_gaps, scaled_gaps
from covzoo.models.structured_correlation.recursion import without_drift
from covzoo.models.structured_correlation.spectrum import Spectrum, extreme_eigenvalues
from covzoo.samplers.numpy_function import NumpyFunction

IV = ("iv_level", "iv_decay")


def require_positive_definite(matrices: DailyCorrelation) -> None:
    """Refuse parameters that give no correlation matrix."""
    if isinstance(matrices, Scaled) and not (matrices.values > 0).all():
        raise CovzooError(
            "These values of the parameters give a correlation matrix that is not positive "
            "definite. Choose a smaller rho or exponents closer to each other, or priors that "
            "keep to such values."
        )


def _draw(
    form: type[DailyCorrelation], rng: np.random.Generator, shape: tuple[int, int], *inputs: Array
) -> Floats:
    omega, alpha, beta, *arguments, first = inputs
    require_positive_definite(matrices := form(*arguments))
    z = matrices.colour(rng.standard_normal(shape))
    return garch_simulate(z[None], omega, alpha, beta, first)[0][0]


LAWS: dict[type[DailyCorrelation], CompiledLaw] = {
    form: CompiledLaw(
        "CorrelatedGARCH", CompiledLogp(logp, gradients), partial(_draw, form), recursion, gaps=gaps
    )
    for form, logp, gradients, recursion, gaps in (
        (Scaled, scaled_logp, 6, without_drift, scaled_gaps),
        (Chain, chain_logp, 5, None, chain_gaps),
        (Factored, factored_logp, 6, None, factored_gaps),
    )
}


@dataclass(frozen=True)
class Correlations:
    """A structure on an order of the assets.

    Parameters
    ----------
    layout : Garps
        The pairs of assets and their lags, and with ``on_garps`` the structure itself.
    dynamic : bool, "garp" or "variances"
    """

    layout: Garps
    on_garps: bool
    dynamic: bool | str

    @property
    def assets(self) -> int:
        return len(self.layout.position)

    @property
    def rho_by_lag(self) -> bool:
        layout = self.layout
        return layout.structure == "ma" or (layout.per_lag and layout.bands < self.assets - 1)

    @property
    def rho_range(self) -> tuple[float, float]:
        lowest = {"exchangeable": -1 / (self.assets - 1), "box-cox": 0.0}
        return lowest.get(self.layout.structure, -1.0), 1.0

    @property
    def identified(self) -> tuple[str, ...]:
        """The parameters of equation 30 that the GARPs cannot stand in for."""
        layout = self.layout
        room = len(layout.lags) - layout.size - layout.exponents
        # Scaling asset j by c^j leaves the correlations alone, and keeps T Toeplitz.
        toeplitz = layout.linear and layout.size == layout.bands
        if layout.structure == "box-cox" and not layout.per_lag:
            # Its GARPs are ratios of the assets' scales, so they act just as the variances do.
            room = self.assets - 3
        return IV[: max(min(room, 1 if toeplitz or layout.exponents else 2), 0)]

    @property
    def moving_iv(self) -> tuple[str, ...]:
        if self.dynamic == "variances":
            return IV[: self.assets - 1]
        return self.identified if self.dynamic is True else ()

    def drivers(self, assets: list[str]) -> list[str]:
        """What moves from day to day, each with a drift of its own."""
        if not self.on_garps:
            return ["rho"] if self.dynamic else []
        moving = self.layout.labels(assets) if self.dynamic in (True, "garp") else []
        return [f"garp {label}" for label in moving] + list(self.moving_iv)

    def daily(
        self, parameters: Mapping[str, Any], drift: Variable
    ) -> tuple[type[DailyCorrelation], list[Any]]:
        """A form and its arguments, for as many days as ``drift`` (day, driver) has rows."""
        layout, order = self.layout, np.argsort(self.layout.position)
        if self.on_garps and self.dynamic:
            indices = [place - 1 for place in layout.places]
            return Factored, [*self._moving_factors(parameters, drift), *indices, order]
        markov = layout.bands == self.assets - 1 and not layout.per_lag
        if self.dynamic and markov and layout.structure in ("ar1", "box-cox"):
            rho = _shifted(parameters["rho"], drift[:, 0], *self.rho_range)[:, None]
            places = np.arange(1, len(order))
            if layout.structure == "ar1":
                return Chain, [rho * np.ones(len(places)), order]
            return Chain, [rho ** box_cox_gap(places + 1, places, parameters["lam"][0], pt), order]
        pattern, strength = self._pattern(parameters)
        if not self.dynamic:
            return Scaled, [pattern, strength * pt.ones(drift.shape[:1])]
        lowest, highest = extreme_eigenvalues(pattern)
        return Scaled, [pattern, _shifted(strength, drift[:, 0], -1 / highest, -1 / lowest)]

    def observe(
        self, parameters: Mapping[str, Any], drift: Variable, garch: Any, first: Floats, **data: Any
    ) -> Variable:
        """Add the returns ``y`` to the model in context."""
        form, arguments = self.daily(parameters, drift)
        spectrum = Spectrum()(arguments[0]) if form is Scaled else ()
        return LAWS[form].observe("y", *garch, *arguments, *spectrum, first, **data)

    def start(self, z: Floats) -> dict[str, Any]:
        """Valid parameters near those that suit the standardised returns ``z``."""
        layout = self.layout
        if self.on_garps:
            garp, lam = layout.fit(z)
            return {"garp": garp, "lam": lam, "iv_decay": np.array(0.2 / self.assets)}
        sample = np.atleast_2d(np.corrcoef(z.T))[layout.pairs]
        by_lag = np.bincount(layout.lags, sample)[1:] / np.bincount(layout.lags)[1:]
        rho = sample.mean() if layout.structure == "exchangeable" else by_lag[0]
        rho = np.clip(rho, -0.95, 0.95)
        if layout.structure == "box-cox":
            # Bands cut a matrix's tail off, and leave it positive definite only if that is thin.
            rho = np.clip(rho, 0.05, 0.95 if layout.bands == self.assets - 1 else 0.3)
        if self.rho_by_lag:
            rho = by_lag / (1 + 2 * np.abs(by_lag).sum()) if layout.structure == "ma" else rho
            rho = np.broadcast_to(rho, layout.bands)
        return {"rho": rho, "rho_free": by_lag}

    def admissible(self, free: Variable) -> Variable:
        """MA correlations from any numbers: the whole positive definite region, once over."""
        pattern = self._symmetric(free[self.layout.lags - 1])
        return free / (1 - extreme_eigenvalues(pattern)[0])

    def _pattern(self, parameters: Mapping[str, Any]) -> tuple[Variable, Any]:
        layout = self.layout
        if self.on_garps:
            return self._from_factors(parameters), 1.0
        rho = parameters["rho"]
        if layout.structure == "exchangeable" or (layout.structure == "ma" and layout.bands == 1):
            return self._symmetric(np.ones(len(layout.lags))), rho.sum()
        rho = rho[layout.lags - 1] if self.rho_by_lag else rho
        if layout.structure == "box-cox":
            lam = parameters["lam"][layout.lags - 1 if layout.per_lag else 0]
            return self._symmetric(rho ** box_cox_gap(*layout.places, lam, pt)), 1.0
        return self._symmetric(rho**layout.lags if layout.structure == "ar1" else rho), 1.0

    def _symmetric(self, entries: Any) -> Variable:
        half = pt.zeros((self.assets, self.assets))[self.layout.pairs].set(entries)
        return half + half.T

    def _levels(self, level: Variable, decay: Variable) -> Variable:
        """Equation 30: the log innovation variances, of which the first is zero."""
        places = np.arange(1, self.assets + 1)
        return pt.where(places > 1, level - decay * places, 0.0)

    def _from_factors(self, parameters: Mapping[str, Any]) -> Variable:
        layout, identity = self.layout, np.eye(self.assets)
        entries = layout.entries(parameters["garp"], parameters.get("lam"), pt)
        T = pt.as_tensor(identity)[layout.places[0] - 1, layout.places[1] - 1].set(-entries)
        sd = pt.exp(self._levels(*(parameters[name] for name in IV)) / 2)
        root = pt.linalg.solve_triangular(T, identity, lower=True, check_finite=False) * sd
        root = (root / pt.sqrt((root**2).sum(axis=1, keepdims=True)))[np.array(layout.position)]
        return pt.dot(root, root.T) * (1 - identity)

    def _moving_factors(self, parameters: Mapping[str, Any], drift: Variable) -> list[Variable]:
        layout, garp, days = self.layout, parameters["garp"], pt.ones((drift.shape[0], 1))
        count = 0 if self.dynamic == "variances" else layout.size
        if not count:
            garp = garp * days
        elif layout.structure == "box-cox":
            garp = _shifted(garp, drift[:, :count], -1.0, 1.0)
        else:
            reach = 1.0 if layout.by_row else layout.design.max(axis=0)
            garp = garp + drift[:, :count] / reach
        iv = [parameters[name] * days for name in IV]
        for k, reach in zip(range(len(self.moving_iv)), (1, self.assets), strict=False):
            iv[k] = iv[k] + drift[:, count + k, None] / reach
        return [layout.entries(garp, parameters.get("lam"), pt), self._levels(*iv)]


def _shifted(value: Any, drift: Variable, low: Any, high: Any) -> Variable:
    """A value in (low, high), moved by ``drift`` on its logit scale: Fisher's z for (-1, 1)."""
    return low + (high - low) * pt.sigmoid(pt.log((value - low) / (high - value)) + drift)


@lru_cache(maxsize=8)
def evaluator(structure: Correlations) -> Callable[[Mapping[str, Any], Floats], DailyCorrelation]:
    """The graph's own map from parameters and drift (day, driver) to matrices, for NumPy arrays."""
    ranks = {"rho": int(structure.rho_by_lag), "garp": 1, "lam": 1} | dict.fromkeys(IV, 0)
    inputs = {name: pt.tensor(name, shape=(None,) * rank) for name, rank in ranks.items()}
    form, arguments = structure.daily(inputs, pt.dmatrix("drift"))
    functions = [NumpyFunction(pt.as_tensor(argument)) for argument in arguments]
    return lambda values, drift: form(*(f({**values, "drift": drift}) for f in functions))
