"""Uhlig's Wishart autoregression: Triantafyllopoulos, "Multivariate stochastic volatility
modelling using Wishart autoregressive processes".
"""

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from covzoo.data.errors import whole_number
from covzoo.models.core.priors import parameter
from covzoo.models.uwar.law import UWAR_DIAGONAL, UWAR_GENERAL
from covzoo.models.uwar.results import FORMS, UWARResults


@dataclass(frozen=True, repr=False)
class UWAR(UWARResults):
    """Returns whose precision matrix follows a Wishart autoregression, filtered in closed form.

    With n = 1 / (1 - delta), p assets and e[t] = y[t] - mean::

        R[t]   = k * sum(A[j] @ F[t - j] @ A[j].T for j in 1..order) + Lambda
        y[t]   ~ StudentT(delta * n, mean, inv(R[t]) / (delta * n))      given the days before
        F[t]   = inv(outer(e[t], e[t]) + inv(R[t]))
        Phi[t] ~ Wishart(n + p - 1, F[t])                                the precision, given day t

    At order 1 without Lambda this follows from Phi[t] = k A U' B[t] U A', where U'U = Phi[t - 1]
    and B[t] is singular multivariate beta. Otherwise the recursion itself defines the model.
    The precisions integrate out, so the only step is NUTS on A and delta, from their mode.

    Parameters
    ----------
    order : int
    delta : float, optional
        The discount, with 2/3 < delta < 1. Left out, it is inferred.
    A : {"identity", "scalar", "diagonal", "full"} or array
        The last three are inferred. An array is a known scalar, diagonal or matrix; above order 1,
        one for each lag. "identity" is the random walk, in which all lags weigh the same.
    Lambda : number, vector or matrix, optional
        Positive semidefinite, in the unit of a precision.
    k : {"paper", "1/delta"}
        The paper's k = (n + p - 1) / (delta n + p - 1) keeps the precision's mean. With "1/delta"
        and the identity this is the random walk that the paper criticises.
    mean : number or vector
    initial_covariance : number, vector or matrix, optional
        C, with inv(F[0]) = (n + p - 1) C. By default it comes from the first 20 days.
    online : bool
        Also find each day's posterior mode from the days up to it, by Newton's method. The modes
        and their forecasts are in ``fit.idata["online"]``, and their plots in ``fit.checks()``.
    priors : "paper" or dict, optional
        For ``A`` and ``delta``.

    Examples
    --------
    >>> returns = cz.datasets.fx(["EUR", "JPY", "GBP"], "2002", "2009")  # doctest: +SKIP
    >>> cz.UWAR(delta=0.95).fit(returns).forecast(5).covariance  # doctest: +SKIP
    >>> cz.UWAR(A="full", online=True).fit(returns, method="map")  # doctest: +SKIP
    """

    order: int = 1
    _: KW_ONLY
    delta: float | None = None
    A: Any = "identity"
    Lambda: Any = None
    k: str = "paper"
    mean: Any = 0.0
    initial_covariance: Any = None
    online: bool = False

    _command_name: ClassVar[str] = "uwar"
    _prior_names: ClassVar[tuple[str, ...]] = ("A", "delta")

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("order", self.order, 1)
        self._require_choice("k", "paper", "1/delta")
        self._require_choice("online", True, False)
        if self.A is None or isinstance(self.A, str):
            self._require_choice("A", "identity", *FORMS)
        self._check_fixed()

    def _graph(self, data: xr.Dataset) -> pm.Model:
        coords = {dim: data[dim].to_numpy() for dim in ("time", "asset", "asset2")}
        with pm.Model(coords=coords | {"lag": np.arange(1, self.order + 1)}) as model:
            if self.delta is None:
                delta = parameter("delta", (), self.priors, lambda: pm.Uniform("delta", 2 / 3, 1))
            else:
                delta = pm.Deterministic("delta", pt.constant(self.delta, dtype="float64"))
            if (known := self._A_for(coords["asset"].tolist())) is None:
                A = parameter("A", self._A_dims, self.priors, lambda: self._prior_of_A(data))
            else:
                A = pm.Deterministic("A", pt.constant(known), dims=self._A_dims)
            law = UWAR_DIAGONAL if self._is_diagonal else UWAR_GENERAL
            y, mean = data["y"].to_numpy(), data["mean"].to_numpy() + self.mean_term(data["y"])
            law.observe("y", *self._arguments(A, delta, data), observed=y, mean=mean)
        return model

    def mean_term(self, returns: xr.DataArray) -> Any:
        """Added to the mean: anything that broadcasts to (time, asset), PyMC variables included."""
        return 0.0

    def _prior_of_A(self, data: xr.Dataset) -> TensorVariable:
        """Near the random walk, unless the paper's vague prior is asked for."""
        sd, dims = np.sqrt(np.diag(data["initial_covariance"].to_numpy())), self._A_dims
        if self.priors == "paper":
            vague = pm.Normal if self.A == "full" else pm.HalfNormal
            return vague("A", sigma=1000.0, dims=dims)
        if self.A == "full":
            # The matrix normal with diagonal V and W: entry (i, j) is in units of j over i.
            spread = (0.05 if self.order == 1 else 0.25) * sd / sd[:, None]
            centre = self._identity(len(sd), first_lag=1.0, later_lags=0.0)
            return pm.Normal("A", centre, spread, dims=dims)
        if self.order == 1:
            return pm.TruncatedNormal("A", 1.0, 0.05, lower=0, dims=dims)
        # The data fix the sum of the lags' squares, and say little of how it is shared.
        size = pm.TruncatedNormal("A_size", 1.0, 0.05, lower=0, dims=dims[1:])
        share = pm.Dirichlet("A_share", np.ones(self.order), dims=(*dims[1:], "lag"))
        return pm.Deterministic("A", size * pt.sqrt(share).T, dims=dims)
