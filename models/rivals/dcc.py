"""Dynamic conditional correlation: Engle (2002)."""

from dataclasses import KW_ONLY, dataclass
from typing import Literal

import pymc as pm
import xarray as xr

from covzoo.data.errors import CovzooError
from covzoo.kernels.correlation import correlation
from covzoo.kernels.garch import GARCH
from covzoo.models.core.options import Data
from covzoo.models.inference.base import Inference
from covzoo.models.parts.garch_priors import stationary_pair
from covzoo.models.parts.rival import observe
from covzoo.models.rivals.conditional_correlation import (
    BEYOND,
    ConditionalCorrelation,
    TwoStepInference,
    variance_parameters,
)
from covzoo.models.rivals.garch_laws import DynamicCorrelation


@dataclass(frozen=True)
class DCC(ConditionalCorrelation):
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
    >>> fit = cz.DCC().fit(cz.datasets.fx(start="2007", end="2014"), method="ml")  # doctest: +SKIP
    >>> fit.correlation().sel(asset="EUR", asset2="GBP")  # doctest: +SKIP
    """

    _: KW_ONLY
    target: Literal["residuals", "returns"] = "residuals"

    command_name = "dcc"

    def prepare(self, data: Data) -> xr.Dataset:
        dataset = super().prepare(data)
        if dataset.sizes["asset"] < 2:
            raise CovzooError("One series has no correlation. For univariate GARCH use CCC.")
        return dataset

    @property
    def prior_names(self) -> tuple[str, ...]:
        return (*GARCH, "a", "b", *super().prior_names)

    def graph(self, data: xr.Dataset) -> pm.Model:
        with pm.Model(coords=dict(data.indexes)) as model:
            garch = variance_parameters(self.priors, data)
            a, b = stationary_pair(self.priors, "a", "b")
            if self.target == "residuals":
                S = data["residual_moment"].to_numpy()
            else:
                S = correlation(data["moment"].to_numpy())
            observe(self, data, DynamicCorrelation, *garch, a, b, S, data["before"].to_numpy())
        return model

    def inference(self) -> Inference:
        start = {"a": 0.02, "b": 0.95}
        return TwoStepInference(self, lambda data: start, (50, BEYOND), two_step=self.two_step)
