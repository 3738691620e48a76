"""Uhlig's Wishart autoregression: Triantafyllopoulos, "Multivariate stochastic volatility
modelling using Wishart autoregressive processes".
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.linalg import inv
from pytensor.tensor import TensorVariable

from covzoo.data.errors import whole_number
from covzoo.kernels.uwar.filter import K_RULES
from covzoo.models.core.hooks import call_hook
from covzoo.models.core.options import Data, Labelled
from covzoo.models.core.priors import parameter
from covzoo.models.core.record import Record
from covzoo.models.core.results import Results
from covzoo.models.inference.base import Inference
from covzoo.models.parts.program import Numbers, Parameters, State
from covzoo.models.parts.recursive_spec import RecursionGraph, RecursiveSpec, with_own_numbers
from covzoo.models.parts.sequential.inputs import fixed, numbers, with_names
from covzoo.models.parts.sequential.traced import TracedFilter, TracedFilterResults
from covzoo.models.uwar.checks import GRID
from covzoo.models.uwar.inputs import Autoregression, Form, check_options, uwar_dataset
from covzoo.models.uwar.law import KERNELS
from covzoo.models.uwar.results import UWARResults, criteria_over
from covzoo.models.uwar.singular_beta import simulate
from covzoo.models.uwar.sweep import UWARInference


@dataclass(frozen=True)
class UWAR(RecursiveSpec):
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
    k : {"paper", "calibrated", "1/delta"}
        The paper's k = (n + p - 1) / (delta n + p - 1) keeps the precision's mean, and so makes
        forecast variances too large. "calibrated" is (n - 2) / (n - 3), which keeps the
        covariance's mean: use it for risk. "1/delta" is the random walk that the paper criticises.
    mean : number or vector
    initial_covariance : number, vector or matrix, optional
        C, with inv(F[0]) = (n + p - 1) C, or (n - 2) C if k is calibrated. By default it comes
        from the first 20 days.
    online : bool
        Also find each day's posterior mode from the days up to it, by Newton's method. The modes
        and their forecasts are in ``fit.idata["online"]``, and their plots in ``fit.checks()``.
    priors : "paper" or dict, optional
        For ``A`` and ``delta``.

    Examples
    --------
    >>> returns = cz.datasets.fx(["EUR", "JPY", "GBP"], "2009", "2009")
    >>> cz.UWAR(delta=0.95, k="calibrated").fit(returns).forecast(5)
    >>> cz.UWAR(A="full", online=True).fit(returns, method="map")
    """

    order: int = 1
    _: KW_ONLY
    delta: float | None = None
    A: Form | Labelled = "identity"
    Lambda: Labelled | None = None
    k: Literal["paper", "calibrated", "1/delta"] = "paper"
    mean: Labelled = 0.0
    initial_covariance: Labelled | None = None
    online: bool = False

    command_name = "uwar"

    def initial(self, p: Parameters) -> State:
        """The posterior before the first day. ``S`` is inv(F), and ``older`` its earlier lags."""
        n = 1 / (1 - p.delta)
        S = (n - 2 if self.k == "calibrated" else n + len(p.C) - 1) * p.C
        return {"S": S, "n": n, "older": np.broadcast_to(S, (self.order - 1, *S.shape))}

    def evolve(self, state: State, p: Parameters) -> State:
        """From yesterday's posterior to today's prior, in which ``S`` is inv(R)."""
        lags = np.concatenate([state["S"][None], state["older"]])
        n, size = 1 / (1 - p.delta), len(p.C)
        k = {
            "paper": (n + size - 1) / (p.delta * n + size - 1),
            "calibrated": (n - 2) / (n - 3),
            "1/delta": 1 / p.delta,
        }[self.k]
        A = self._A.matrices(p.A, size)  # (lag, asset, asset), whatever its form.
        if self.order == 1 and self.Lambda is None:  # The same, without inverting S.
            S = inv(k * A[0].T) @ state["S"] @ inv(A[0])
        else:
            S = inv(k * sum(A[j] @ inv(lags[j]) @ A[j].T for j in range(self.order)) + p.Lambda)
        return state | {"S": S, "n": p.delta * state["n"], "older": lags[:-1]}

    def degrees_of_freedom(self, state: State, p: Parameters) -> Numbers:
        return self.evolve(state, p)["n"]

    def covariance(self, state: State, p: Parameters) -> Numbers:
        prior = self.evolve(state, p)
        return prior["S"] * (1 / (prior["n"] - 2))

    def advance(self, state: State, y: Numbers, p: Parameters) -> State:
        prior, e = self.evolve(state, p), y - self.location(state, p)
        return prior | {"S": prior["S"] + np.outer(e, e), "n": prior["n"] + 1}

    def graph(self, data: xr.Dataset) -> pm.Model:
        coords = {dim: data[dim].to_numpy() for dim in ("time", "asset", "asset2")}
        if self.order > 1:  # Otherwise the name is free for a mean term.
            coords["lag"] = np.arange(1, self.order + 1)
        with pm.Model(coords=coords) as model:
            recursion = RecursionGraph(self, data)
            priors, C = recursion.priors, data["initial_covariance"].to_numpy()
            if self.delta is None:
                delta = parameter("delta", (), priors, lambda: pm.Uniform("delta", 2 / 3, 1))
            else:
                delta = pm.Deterministic("delta", pt.constant(self.delta, dtype="float64"))
            if (known := self._A.ordered(coords["asset"].tolist())) is None:
                A = parameter("A", self._A.dims, priors, lambda: self._prior_of_A(data))
            else:
                A = pm.Deterministic("A", pt.constant(known), dims=self._A.dims)
            Lambda = np.zeros(C.shape) if self.Lambda is None else data["Lambda"].to_numpy()
            p = {"delta": delta, "A": A, "C": C, "Lambda": Lambda}
            mean = data["mean"].to_numpy() + call_hook(self.mean_term, data, data["y"])
            recursion.observe(p, shortcut=KERNELS, law=TracedFilter, mean=mean)
        return model

    def _prior_of_A(self, data: xr.Dataset) -> TensorVariable:
        """Near the random walk, unless the paper's vague prior is asked for."""
        sd, dims = np.sqrt(np.diag(data["initial_covariance"].to_numpy())), self._A.dims
        if self.priors == "paper":
            vague = pm.Normal if self.A == "full" else pm.HalfNormal
            return vague("A", sigma=1000.0, dims=dims)
        if self.A == "full":
            # The matrix normal with diagonal V and W: entry (i, j) is in units of j over i.
            spread = (0.05 if self.order == 1 else 0.25) * sd / sd[:, None]
            centre = self._A.identity(len(sd), first_lag=1.0, later_lags=0.0)
            return pm.Normal("A", centre, spread, dims=dims)
        if self.order == 1:
            return pm.TruncatedNormal("A", 1.0, 0.05, lower=0, dims=dims)
        # The data fix the sum of the lags' squares, and say little of how it is shared.
        size = pm.TruncatedNormal("A_size", 1.0, 0.05, lower=0, dims=dims[1:])
        share = pm.Dirichlet("A_share", np.ones(self.order), dims=(*dims[1:], "lag"))
        return pm.Deterministic("A", size * pt.sqrt(share).T, dims=dims)

    @property
    def prior_names(self) -> tuple[str, ...]:
        return ("A", "delta", *super().prior_names)

    def __post_init__(self) -> None:
        for name in ("A", "Lambda", "mean", "initial_covariance"):
            object.__setattr__(self, name, with_names(name, getattr(self, name)))
        super().__post_init__()
        check_options(self._A, self.delta, self.priors)

    @property
    def _A(self) -> Autoregression:
        return Autoregression(self.A, self.order, self.Lambda is not None)

    def prepare(self, data: Data) -> xr.Dataset:
        dataset = uwar_dataset(data, self._A, self.Lambda, self.mean, self.initial_covariance)
        return with_own_numbers(self, dataset)

    def criteria(
        self, data: Data, deltas: Sequence[float] = GRID, *, target: float | None = None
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
        KERNELS.require(self, "criteria", "Fit it at each delta, and use cz.compare.")
        priors = self.priors
        if isinstance(priors, Mapping):
            priors = {name: prior for name, prior in priors.items() if name != "delta"}
        online = self.online and self._A.known is None
        grid = np.atleast_1d(numbers("deltas", deltas)).tolist()
        specs = {delta: replace(self, delta=delta, priors=priors, online=online) for delta in grid}
        return criteria_over(specs, data, target)

    def simulate(
        self, days: int, *, random_seed: int | np.random.Generator | None = None
    ) -> xr.Dataset:
        """Returns ``y`` and their ``covariance``, through the singular multivariate beta.

        It needs ``delta``, a known A, and ``initial_covariance`` as a vector or matrix. The process
        has no stationary law: a path that becomes singular raises an error that gives the day.
        """
        KERNELS.require(self, "simulate", "Use pm.sample_prior_predictive on spec.build(returns).")
        days, rng = whole_number("days", days, 1), np.random.default_rng(random_seed)
        delta, rule = fixed(self.delta, self.priors, "delta"), K_RULES.index(self.k)
        given = self.Lambda or 0.0, self.mean, self.initial_covariance
        return simulate(rng, days, delta, rule, self._A, *given)

    def inference(self) -> Inference:
        if self.online:
            KERNELS.require(self, "online=True", "Use cz.backtest with refit_every=1.")
        return UWARInference(self._A, self.online)

    def results(self, record: Record) -> Results:
        if record.idata.attrs.get("traced"):
            return TracedFilterResults(record)
        inferred = fixed(self.delta, self.priors, "delta") is None, self._A.known is None
        return UWARResults(record, K_RULES.index(self.k), inferred, self._A)
