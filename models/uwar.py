"""Uhlig's Wishart autoregression: Triantafyllopoulos, "Multivariate stochastic volatility
modelling using Wishart autoregressive processes".
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from covzoo.data.errors import CovzooError
from covzoo.models.core.priors import parameter
from covzoo.models.core.sampling import whole_number
from covzoo.models.distributions.sequential_laws import (
    UWAR_DIAGONAL,
    UWAR_GENERAL,
    check_uwar_discount,
)
from covzoo.models.results.sequential_data import numbers, with_names
from covzoo.models.results.uwar import FORMS, UWARResults
from covzoo.models.results.uwar_criteria import GRID, criteria_dataset
from covzoo.models.results.uwar_simulation import simulate
from covzoo.samplers.graph import Graph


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
        for name in ("Lambda", "mean", "initial_covariance"):
            object.__setattr__(self, name, with_names(getattr(self, name)))
        super().__post_init__()
        whole_number("order", self.order, 1)
        self._require_choice("k", "paper", "1/delta")
        self._require_choice("online", True, False)
        if self.A is None or isinstance(self.A, str):
            self._require_choice("A", "identity", *FORMS)
        if self._fixed("delta") is not None:
            check_uwar_discount(self._fixed("delta"))
        for name, known in (("A", self._known_A), ("delta", self.delta)):
            if known is not None and isinstance(self.priors, Mapping) and name in self.priors:
                cure = 'Set A="scalar", "diagonal" or "full"' if name == "A" else "Leave it out"
                raise CovzooError(f"{name} is fixed, so it can have no prior. {cure} to infer it.")

    def _graph(self, data: xr.Dataset) -> pm.Model:
        coords = {dim: data[dim].to_numpy() for dim in ("time", "asset", "asset2")}
        with pm.Model(coords=coords | {"lag": np.arange(1, self.order + 1)}) as model:
            if self.delta is None:
                delta = parameter("delta", (), self.priors, lambda: pm.Uniform("delta", 2 / 3, 1))
            else:
                delta = pm.Deterministic("delta", pt.constant(self.delta, dtype="float64"))
            if (known := self._known_A) is None:
                A = parameter("A", self._A_dims, self.priors, lambda: self._prior_of_A(data))
            else:
                A = pm.Deterministic("A", pt.constant(known), dims=self._A_dims)
            law = UWAR_DIAGONAL if self._is_diagonal else UWAR_GENERAL
            y = data["y"].to_numpy()
            law.observe("y", *self._arguments(A, delta, data), observed=y, mean=self.location(data))
        return model

    def location(self, data: xr.Dataset) -> Any:
        """The mean of the returns. Override it to add a term, such as a regression."""
        return data["mean"].to_numpy()

    def _prior_of_A(self, data: xr.Dataset) -> TensorVariable:
        sd, dims = np.sqrt(np.diag(data["initial_covariance"].to_numpy())), self._A_dims
        if self.priors == "paper":
            vague = pm.Normal if self.A == "full" else pm.HalfNormal
            return vague("A", sigma=1000.0, dims=dims)
        if self.A == "full":
            # The matrix normal with diagonal V and W: entry (i, j) is in units of j over i.
            spread = (0.05 if self.order == 1 else 0.25) * sd / sd[:, None]
            return pm.Normal("A", self._lagged(1.0, 0.0, len(sd)), spread, dims=dims)
        if self.order == 1:
            return pm.TruncatedNormal("A", 1.0, 0.05, lower=0, dims=dims)
        # The data fix the sum of the lags' squares, and say little of how it is shared.
        size = pm.TruncatedNormal("A_size", 1.0, 0.05, lower=0, dims=dims[1:])
        share = pm.Dirichlet("A_share", np.ones(self.order), dims=(*dims[1:], "lag"))
        return pm.Deterministic("A", size * pt.sqrt(share).T, dims=dims)

    def _start(self, graph: Graph) -> dict[str, Any]:
        if self._known_A is not None:
            return {"delta": 0.95}
        later = 0.3 / np.sqrt(max(self.order - 1, 1))
        first = 1.0 if self.order == 1 else np.sqrt(1 - 0.3**2)
        return {"delta": 0.95, "A": self._lagged(first, later, len(graph.model.coords["asset"]))}

    def _lagged(self, first: float, later: float, p: int) -> Any:
        """The identity in A's form, times ``first`` at lag 1 and ``later`` at the others."""
        identity = (np.array(1.0), np.ones(p), np.eye(p))[FORMS.index(self.A)]
        lags = np.multiply.outer([first] + [later] * (self.order - 1), identity)
        return np.array(lags[0]) if self.order == 1 else lags

    def criteria(
        self, data: Any, deltas: Sequence[float] = GRID, *, target: float | None = None
    ) -> xr.Dataset:
        """Compare discounts by the criteria of the paper's section 4.

        An inferred A is put at its posterior mode for each discount; with ``online``, each day's
        forecast comes from the mode of the day before.

        Parameters
        ----------
        target : float, optional
            The expected return of the portfolio of least variance: by default the assets' mean
            absolute one. Where ``mean`` is zero, the sum of its weights: by default 1.

        Returns
        -------
        xarray.Dataset
            By ``delta``: ``predictive_likelihood`` (its logarithm; choose by this),
            ``log_posterior``, ``mean_bayes_factor``, ``mean_log_bayes_factor``, and the portfolio's
            time-averaged variance as forecast (``portfolio_risk``) and as it turned out
            (``realised_risk``). ``log_bayes_factor`` (delta, time) is against the best discount.
        """
        priors = self.priors
        if isinstance(priors, Mapping):
            priors = {name: prior for name, prior in priors.items() if name != "delta"}
        online = self.online and self._known_A is None
        grid = np.atleast_1d(numbers("deltas", deltas)).tolist()
        specs = {delta: replace(self, delta=delta, priors=priors, online=online) for delta in grid}
        rows = {}
        for delta, spec in specs.items():
            fit = spec.fit(data, method="map")
            rows[delta] = spec._criteria(fit, delta, target, fit.idata.children.get("online"))
        return criteria_dataset(rows, fit._data)

    def simulate(self, days: int, *, random_seed: Any = None) -> xr.Dataset:
        """Returns ``y`` and their ``covariance``, through the singular multivariate beta.

        It needs ``delta``, a known A, and ``initial_covariance`` as a vector or matrix. The process
        has no stationary law: a path that becomes singular raises an error that gives the day.
        """
        return simulate(self, whole_number("days", days, 1), np.random.default_rng(random_seed))
