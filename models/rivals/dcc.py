"""Dynamic conditional correlation: Engle (2002)."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np
import pymc as pm
import xarray as xr

from covzoo.data.errors import CovzooError
from covzoo.kernels.correlation import correlation
from covzoo.kernels.garch import GARCH
from covzoo.models.core.options import Data
from covzoo.models.core.priors import where
from covzoo.models.inference.base import Inference
from covzoo.models.parts.garch_priors import stationary_pair, stationary_triple
from covzoo.models.parts.moments import moments_dataset
from covzoo.models.parts.program import Numbers, Parameters, State
from covzoo.models.parts.recursive_model import RecursiveRival
from covzoo.models.parts.recursive_spec import RecursionGraph, with_own_numbers
from covzoo.models.parts.rival import tails_and_mean
from covzoo.models.rivals.conditional_correlation import (
    BEYOND,
    DCC_KERNELS,
    MOST_JOINT,
    MOST_WHOLE,
    WIDE_KERNELS,
    ConditionalCorrelation,
    TwoStepInference,
    variance_parameters,
)
from covzoo.models.rivals.extended_steps import with_targets
from covzoo.models.rivals.two_step import first_step


@dataclass(frozen=True)
class DCC(RecursiveRival, ConditionalCorrelation):
    """GARCH(1,1) variances with a correlation matrix that follows the standardised returns.

    ::

        h[t + 1] = omega + alpha * y[t]^2 + beta * h[t]
        z[t] = y[t] / sqrt(h[t])
        Q[t + 1] = (1 - a - b) * S + a * z[t] z[t]' + b * Q[t]
        H[t] = diag(h[t])^(1/2) R[t] diag(h[t])^(1/2), with R[t] the correlation of Q[t]

    With ``asymmetric``, and ``n[t] = min(z[t], 0)`` whose second moment is N, falls add::

        gamma * min(y[t], 0)^2   to h[t + 1],     g * (n[t] n[t]' - N)   to Q[t + 1]

    Parameters
    ----------
    asymmetric : bool
        GJR variances, and the correlations of Cappiello, Engle and Sheppard (2006).
    shrink : bool
        For many assets, even more than days (Engle, Ledoit and Wolf 2019). S is shrunk nonlinearly,
        and the second of the two steps maximises the likelihoods of neighbouring pairs.
    errors : {"normal", "t"}
    mean : bool
        Whether the returns have a constant mean ``mu``.
    target : {"residuals", "returns"}
        S is the second moment of z under univariate fits (Chib, Nardari and Shephard 2006), or the
        returns' sample correlation (Jin and Maheu 2009).
    two_step : bool
        Whether ``method="ml"`` fits each variance alone, then the rest (Engle 2002). That suits
        any number of assets, by pairs beyond 150; every other way takes up to 50.
    priors : "paper" or dict, optional
        For any of ``omega``, ``alpha``, ``beta``, ``gamma``, ``a``, ``b``, ``g``, ``nu`` and
        ``mu``. "paper" is Jin and Maheu's, for returns in percent.

    Examples
    --------
    >>> fit = cz.DCC().fit(cz.datasets.fx(start="2007", end="2014"), method="ml")
    >>> fit.correlation().sel(asset="EUR", asset2="GBP")
    """

    _: KW_ONLY
    target: Literal["residuals", "returns"] = "residuals"
    asymmetric: bool = False
    shrink: bool = False

    command_name = "dcc"

    def initial(self, p: Parameters) -> State:
        """``p.before`` is a weighted mean of the first squared returns."""
        memory = p.alpha + p.beta + (p.gamma / 2 if self.asymmetric else 0)
        return {"h": p.omega + memory * p.before, "Q": p.S}

    def covariance(self, state: State, p: Parameters) -> Numbers:
        scale = np.sqrt(state["h"] / np.diag(state["Q"]))
        return state["Q"] * np.outer(scale, scale)

    def advance(self, state: State, y: Numbers, p: Parameters) -> State:
        z = y / np.sqrt(state["h"])
        h = p.omega + p.alpha * y**2 + p.beta * state["h"]
        Q = (1 - p.a - p.b) * p.S + p.a * np.outer(z, z) + p.b * state["Q"]
        if self.asymmetric:
            falls = np.minimum(z, 0)
            h = h + p.gamma * falls**2 * state["h"]
            Q = Q + p.g * (np.outer(falls, falls) - p.N)
        return state | {"h": h, "Q": Q}

    @property
    def prior_names(self) -> tuple[str, ...]:
        return (
            *GARCH,
            "a",
            "b",
            *where(gamma=self.asymmetric, g=self.asymmetric),
            *super().prior_names,
        )

    def prepare(self, data: Data) -> xr.Dataset:
        dataset = first_step(moments_dataset(data, self.mean, wide=self.shrink), self.mean)
        if dataset.sizes["asset"] < 2:
            raise CovzooError("One series has no correlation. For univariate GARCH use CCC.")
        if self.asymmetric or self.shrink or dataset.sizes["asset"] > MOST_WHOLE:
            dataset = with_targets(dataset, self.target, self.asymmetric, self.shrink)
        return with_own_numbers(self, dataset)

    def graph(self, data: xr.Dataset) -> pm.Model:
        with pm.Model(coords=dict(data.indexes)) as model:
            recursion = RecursionGraph(self, data)
            priors, p = recursion.priors, dict[str, Any]()
            omega, alpha, beta, *gamma = variance_parameters(priors, data, self.asymmetric)
            if self.asymmetric:
                a, b, g = stationary_triple(priors, ("a", "b", "g"), float(data["N_over_S"]), ())
                p = {"gamma": gamma[0], "g": g, "N": data["N"].to_numpy()}
            else:
                a, b = stationary_pair(priors, "a", "b")
            nu, mu = tails_and_mean(self, data)
            if "S" in data:
                S = data["S"].to_numpy()
            elif self.target == "residuals":
                S = data["residual_moment"].to_numpy()
            else:
                S = correlation(data["moment"].to_numpy())
            p |= {"omega": omega, "alpha": alpha, "beta": beta, "a": a, "b": b, "nu": nu, "S": S}
            p["before"] = data["before"].to_numpy()
            wide = "S" in data and len(S) > MOST_JOINT
            recursion.observe(p, mean=mu, shortcut=WIDE_KERNELS if wide else DCC_KERNELS)
        return model

    def inference(self) -> Inference:
        def start(data: xr.Dataset) -> dict[str, Any]:
            falls = {"g": 0.01 / float(data["N_over_S"])} if self.asymmetric else {}
            return {"a": 0.02, "b": 0.95} | falls

        two_step, limit = self.two_step and DCC_KERNELS.holds_for(self), (MOST_JOINT, BEYOND)
        return TwoStepInference(self, start, limit, two_step=two_step, pairs=self.shrink)
