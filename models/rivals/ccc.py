"""Constant conditional correlation: Bollerslev (1990)."""

from dataclasses import dataclass

import pymc as pm
import xarray as xr

from covzoo.kernels.correlation import correlation
from covzoo.kernels.garch import GARCH
from covzoo.models.core.priors import parameter
from covzoo.models.inference.base import Inference
from covzoo.models.parts.moments import MATRIX
from covzoo.models.parts.rival import observe
from covzoo.models.rivals.conditional_correlation import (
    BEYOND,
    ConditionalCorrelation,
    TwoStepInference,
    variance_parameters,
)
from covzoo.models.rivals.garch_laws import ConstantCorrelation
from covzoo.models.rivals.matrix_priors import correlation_start, uniform_correlation
from covzoo.samplers.step import Changes


@dataclass(frozen=True)
class CCC(ConditionalCorrelation):
    """GARCH(1,1) variances with a constant correlation matrix.

    ::

        h[t + 1] = omega + alpha * y[t]^2 + beta * h[t]
        H[t] = diag(h[t])^(1/2) R diag(h[t])^(1/2)

    On one series it is univariate GARCH.

    Parameters
    ----------
    errors : {"normal", "t"}
    mean : bool
        Whether the returns have a constant mean ``mu``.
    two_step : bool
        Whether ``method="ml"`` fits each variance alone, and takes ``R`` from the residuals. That
        suits any number of assets; every other way takes up to 25.
    priors : "paper" or dict, optional
        For any of ``omega``, ``alpha``, ``beta``, ``R``, ``nu`` and ``mu``.

    Examples
    --------
    >>> returns = cz.datasets.fx(["EUR", "JPY", "GBP"], start="2013", end="2014")
    >>> cz.CCC(errors="t").fit(returns).idata.posterior["R"]
    """

    command_name = "ccc"

    @property
    def prior_names(self) -> tuple[str, ...]:
        return (*GARCH, "R", *super().prior_names)

    def graph(self, data: xr.Dataset) -> pm.Model:
        with pm.Model(coords=dict(data.indexes)) as model:
            garch = variance_parameters(self.priors, data)
            R = parameter("R", MATRIX, self.priors, lambda: uniform_correlation("R"))
            observe(self, data, ConstantCorrelation, *garch, R, data["before"].to_numpy())
        return model

    def inference(self) -> Inference:
        def initial(data: xr.Dataset) -> Changes:
            return correlation_start("R", correlation(data["residual_moment"].to_numpy()))

        return TwoStepInference(self, initial, (25, BEYOND), two_step=self.two_step)
