"""Dynamic conditional correlation: Engle (2002)."""

from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np
import pymc as pm
import xarray as xr

from covzoo.data.errors import CovzooError
from covzoo.kernels.correlation import correlation
from covzoo.kernels.garch import GARCH
from covzoo.models.core.options import Data
from covzoo.models.inference.base import Inference
from covzoo.models.parts.garch_priors import stationary_pair
from covzoo.models.parts.program import Numbers, Parameters, State
from covzoo.models.parts.recursive_model import RecursiveRival
from covzoo.models.parts.recursive_spec import RecursionGraph, with_own_numbers
from covzoo.models.parts.rival import tails_and_mean
from covzoo.models.rivals.conditional_correlation import (
    BEYOND,
    DCC_KERNELS,
    ConditionalCorrelation,
    TwoStepInference,
    variance_parameters,
)


@dataclass(frozen=True)
class DCC(RecursiveRival, ConditionalCorrelation):
    """GARCH(1,1) variances with a correlation matrix that follows the standardised returns.

    ::

        h[t + 1] = omega + alpha * y[t]^2 + beta * h[t]
        z[t] = y[t] / sqrt(h[t])
        Q[t + 1] = (1 - a - b) * S + a * z[t] z[t]' + b * Q[t]
        H[t] = diag(h[t])^(1/2) R[t] diag(h[t])^(1/2), with R[t] the correlation of Q[t]

    Parameters
    ----------
    errors : {"normal", "t"}
    mean : bool
        Whether the returns have a constant mean ``mu``.
    target : {"residuals", "returns"}
        S is the second moment of z under univariate fits (Chib, Nardari and Shephard 2006), or the
        returns' sample correlation (Jin and Maheu 2009).
    two_step : bool
        Whether ``method="ml"`` fits each variance alone, then the rest (Engle 2002). That suits
        any number of assets; every other way takes up to 50.
    priors : "paper" or dict, optional
        For any of ``omega``, ``alpha``, ``beta``, ``a``, ``b``, ``nu`` and ``mu``. "paper" is Jin
        and Maheu's, for returns in percent.

    Examples
    --------
    >>> fit = cz.DCC().fit(cz.datasets.fx(start="2007", end="2014"), method="ml")
    >>> fit.correlation().sel(asset="EUR", asset2="GBP")
    """

    _: KW_ONLY
    target: Literal["residuals", "returns"] = "residuals"

    command_name = "dcc"

    def initial(self, p: Parameters) -> State:
        """``p.before`` is a weighted mean of the first squared returns."""
        return {"h": p.omega + (p.alpha + p.beta) * p.before, "Q": p.S}

    def covariance(self, state: State, p: Parameters) -> Numbers:
        scale = np.sqrt(state["h"] / np.diag(state["Q"]))
        return state["Q"] * np.outer(scale, scale)

    def advance(self, state: State, y: Numbers, p: Parameters) -> State:
        z = y / np.sqrt(state["h"])
        h = p.omega + p.alpha * y**2 + p.beta * state["h"]
        Q = (1 - p.a - p.b) * p.S + p.a * np.outer(z, z) + p.b * state["Q"]
        return state | {"h": h, "Q": Q}

    @property
    def prior_names(self) -> tuple[str, ...]:
        return (*GARCH, "a", "b", *super().prior_names)

    def prepare(self, data: Data) -> xr.Dataset:
        dataset = super().prepare(data)
        if dataset.sizes["asset"] < 2:
            raise CovzooError("One series has no correlation. For univariate GARCH use CCC.")
        return with_own_numbers(self, dataset)

    def graph(self, data: xr.Dataset) -> pm.Model:
        with pm.Model(coords=dict(data.indexes)) as model:
            recursion = RecursionGraph(self, data)
            omega, alpha, beta = variance_parameters(recursion.priors, data)
            a, b = stationary_pair(recursion.priors, "a", "b")
            nu, mu = tails_and_mean(self, data)
            if self.target == "residuals":
                S = data["residual_moment"].to_numpy()
            else:
                S = correlation(data["moment"].to_numpy())
            p = {"omega": omega, "alpha": alpha, "beta": beta, "a": a, "b": b, "nu": nu, "S": S}
            p["before"] = data["before"].to_numpy()
            recursion.observe(p, mean=mu, shortcut=DCC_KERNELS)
        return model

    def inference(self) -> Inference:
        start, two_step = {"a": 0.02, "b": 0.95}, self.two_step and DCC_KERNELS.holds_for(self)
        return TwoStepInference(self, lambda data: start, (50, BEYOND), two_step=two_step)
