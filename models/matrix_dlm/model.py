"""The matrix-variate dynamic linear model with stochastic volatility: Triantafyllopoulos (2008)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from covzoo.data.errors import CovzooError
from covzoo.data.returns import as_returns
from covzoo.models.core.hooks import call_hook
from covzoo.models.core.options import Data, Labelled
from covzoo.models.core.priors import Priors, parameter
from covzoo.models.core.record import Record
from covzoo.models.core.results import Results
from covzoo.models.inference.base import Inference
from covzoo.models.matrix_dlm import design as dlm_design
from covzoo.models.matrix_dlm.design import Design
from covzoo.models.matrix_dlm.inputs import (
    check_options,
    design_arrays,
    discounts,
    first_level,
    unpacked_design,
    with_design,
    with_state_prior,
)
from covzoo.models.matrix_dlm.law import KERNELS
from covzoo.models.matrix_dlm.results import DLMInference, DLMResults, TracedDLMResults, extras
from covzoo.models.parts.program import Numbers, Parameters, State
from covzoo.models.parts.recursive_spec import RecursionGraph, RecursiveSpec, with_own_numbers
from covzoo.models.parts.sequential.inputs import fixed, sequential_dataset, with_names
from covzoo.models.parts.sequential.traced import TracedFilter


@dataclass(frozen=True)
class MatrixDLM(RecursiveSpec):
    """Returns with a moving mean and a moving covariance, both filtered in closed form.

    The mean is F[t] @ Theta[t], where the (state, asset) matrix Theta[t] is G[t] @ Theta[t - 1]
    plus noise. With B = diag(sqrt(beta)), D = diag(sqrt(1 / delta - 1)) and
    n = 1 / (1 - mean(beta)), the recursion that defines the model is::

        R[t] = G P[t - 1] G' + D G P[t - 1] G' D        Q[t] = F' R[t] F + 1
        y[t] ~ StudentT(n - 1, F' G m[t - 1], Q[t] B S[t - 1] B / (n - 1))       with error e[t]
        m[t] = G m[t - 1] + R[t] F e[t]' / Q[t]         P[t] = R[t] - R[t] F F' R[t] / Q[t]
        S[t] = B S[t - 1] B + e[t] e[t]' / Q[t]         and the covariance has mean S[t] / (n - 2)

    States and covariances integrate out, so the one step is NUTS on the discounts, from their mode.

    Parameters
    ----------
    F : design or array, optional
        A sum of :meth:`level`, :meth:`trend`, :meth:`seasonal` and :meth:`regression`, which also
        sets ``G``, ``states`` and ``dates``; or an array (state,) or (day, state). By default a
        level. Rows beyond the fitted days serve forecasts and updates.
    G : array, optional
        (state, state) or (day, state, state). By default the identity.
    delta, beta : number, "shared", list or dict, optional
        The discounts of the states and of the assets' volatilities, each in (0, 1], with
        mean(beta) > 2/3. Left out, each is inferred; "shared" infers one for all. In a list, or a
        dict by name, a number is fixed and equal texts share one that is inferred:
        ``["a", "b", "b", 0.9]``. ``beta="identity"`` is constant volatility.
    m0, P0 : number, vector or matrix
        The states' prior. By default P0 is 1000, over the mean square of a state's regressor.
    n0 : float, optional
        With constant volatility, n at the start: above 2, and by default 3. It then grows daily.
    initial_covariance : number, vector or matrix, optional
        C, with S[0] = (n - 2) C. By default it comes from the first 20 days.
    states : list of str, optional
    dates : list of str, optional
        Those of the rows of a varying F or G, which are then matched to the returns by date.
    prices : bool
        The data are levels, such as log prices. The first forecast then defaults to the first
        day's values, and C comes from the changes.
    priors : "paper" or dict, optional
        For ``delta`` and ``beta``. "paper" makes them uniform, and S[0] the identity.

    Examples
    --------
    >>> returns = cz.datasets.fx(["EUR", "JPY", "GBP"], start="2013", end="2014")
    >>> DLM = cz.MatrixDLM
    >>> spec = DLM(DLM.level() + DLM.seasonal(5), delta="shared")
    >>> spec.fit(returns, method="map").checks()["errors"].data
    """

    F: Design | Labelled | None = None
    G: ArrayLike | None = None
    _: KW_ONLY
    delta: Labelled | None = None
    beta: Labelled | None = None
    m0: Labelled = 0.0
    P0: Labelled | None = None
    n0: float | None = None
    initial_covariance: Labelled | None = None
    states: Sequence[str] | None = None
    dates: Sequence[str] | None = None
    prices: bool = False

    command_name = "matrix-dlm"

    level = staticmethod(dlm_design.level)
    trend = staticmethod(dlm_design.trend)
    seasonal = staticmethod(dlm_design.seasonal)
    regression = staticmethod(dlm_design.regression)

    def initial(self, p: Parameters) -> State:
        """The posterior before the first day. ``p.n0`` is zero unless every beta is 1."""
        n = np.where(p.n0 > 0, p.n0, 1 / (1 - p.beta.mean()))
        S = p.C if self._starts_at_identity else (n - 2) * p.C
        return {"m": p.m0, "P": p.P0, "S": S, "n": n}

    def evolve(self, state: State, p: Parameters) -> State:
        """From yesterday's posterior to today's prior, in which ``P`` is R. ``p.G`` is today's."""
        D, B = np.sqrt(1 / p.delta - 1), np.sqrt(p.beta)
        R = p.G @ state["P"] @ p.G.T * (1 + np.outer(D, D))
        S, n = state["S"] * np.outer(B, B), p.beta.mean() * state["n"]
        return state | {"m": p.G @ state["m"], "P": (R + R.T) / 2, "S": S, "n": n}

    def Q(self, state: State, p: Parameters) -> Numbers:
        """The day's covariance over that of its noise. ``p.F`` is today's."""
        return p.F @ self.evolve(state, p)["P"] @ p.F + 1

    def location(self, state: State, p: Parameters) -> Numbers:
        return p.F @ self.evolve(state, p)["m"]

    def degrees_of_freedom(self, state: State, p: Parameters) -> Numbers:
        return self.evolve(state, p)["n"]

    def covariance(self, state: State, p: Parameters) -> Numbers:
        prior = self.evolve(state, p)
        return prior["S"] * (self.Q(state, p) / (prior["n"] - 2))

    def advance(self, state: State, y: Numbers, p: Parameters) -> State:
        prior, Q, e = self.evolve(state, p), self.Q(state, p), y - self.location(state, p)
        RF = prior["P"] @ p.F
        m, P = prior["m"] + np.outer(RF / Q, e), prior["P"] - np.outer(RF, RF) / Q
        return prior | {"m": m, "P": P, "S": prior["S"] + np.outer(e / Q, e), "n": prior["n"] + 1}

    def graph(self, data: xr.Dataset) -> pm.Model:
        def state_prior(name: str, dims: tuple[str, ...]) -> TensorVariable:
            if self.priors == "paper":
                return pm.Uniform(name, 0, 1, dims=dims)
            return pm.Beta(name, 5, 1.5, dims=dims)

        def volatility_prior(name: str, dims: tuple[str, ...]) -> TensorVariable:
            return pm.Uniform(name, 2 / 3, 1, dims=dims)

        coords = {dim: data[dim].to_numpy() for dim in ("time", "asset", "state")}
        with pm.Model(coords=coords) as model:
            recursion = RecursionGraph(self, data)
            p = {name: data[name].to_numpy() for name in ("F", "G", "m0", "P0", "state_unit")} | {
                "delta": self._discount("delta", "state", recursion.priors, state_prior),
                "beta": self._discount("beta", "asset", recursion.priors, volatility_prior),
                "C": data["initial_covariance"].to_numpy(),
                # Without an n0, an inferred beta that rounds to 1 cannot pass for a constant one.
                "n0": float(self.n0 or 3) if self._is_constant(data) else 0.0,
            }
            mean = call_hook(self.mean_term, data, data["y"])
            recursion.observe(
                p,
                shortcut=KERNELS,
                law=TracedFilter,
                daily=("F", "G"),
                extras=partial(extras, self.Q),
                mean=mean,
            )
        return model

    @property
    def prior_names(self) -> tuple[str, ...]:
        return ("delta", "beta", *super().prior_names)

    def __post_init__(self) -> None:
        for name, value in unpacked_design(self.F, self.G, self.states, self.dates).items():
            object.__setattr__(self, name, value)
        for name in ("delta", "beta", "m0", "P0", "initial_covariance"):
            object.__setattr__(self, name, with_names(name, getattr(self, name)))
        super().__post_init__()
        delta, beta = (fixed(getattr(self, name), self.priors, name) for name in ("delta", "beta"))
        check_options(delta, beta, self.n0, design_arrays(self.F, self.G, self.states)[2])

    def prepare(self, data: Data) -> xr.Dataset:
        y, first = as_returns(data, prices=self.prices), self.initial_covariance
        moves = y.diff() if self.prices else y
        dataset = sequential_dataset(moves, 1.0 if self._starts_at_identity else first, 0.0)
        dataset["y"] = ("time", "asset"), y.to_numpy(copy=True)
        dataset = with_design(dataset, *design_arrays(self.F, self.G, self.states), self.dates)
        if self.n0 is not None and not self._is_constant(dataset):
            raise CovzooError('n0 follows from beta, unless beta="identity". Leave it out.')
        m0 = first_level(dataset) if self.prices and self.m0 == 0 else self.m0
        return with_own_numbers(self, with_state_prior(dataset, m0, self.P0))

    def inference(self) -> Inference:
        return DLMInference()

    def results(self, record: Record) -> Results:
        return (TracedDLMResults if record.idata.attrs.get("traced") else DLMResults)(record)

    @property
    def _starts_at_identity(self) -> bool:
        return self.priors == "paper" and self.initial_covariance is None

    def _is_constant(self, data: xr.Dataset) -> bool:
        """Whether every beta is fixed at 1."""
        beta = discounts(
            "beta", fixed(self.beta, self.priors, "beta"), data.indexes["asset"].tolist()
        )
        return bool(beta.known.min() == 1)

    def _discount(
        self, name: str, dim: str, priors: Priors, default: Callable[..., Any]
    ) -> TensorVariable:
        """A vector of discounts: its groups have the prior, and the rest are known."""
        model, option = pm.modelcontext(None), getattr(self, name)
        labels = [str(label) for label in model.coords[dim]]
        pattern = discounts(name, option, labels)
        if not pattern.groups:
            if isinstance(priors, Mapping) and name in priors:
                raise CovzooError(f"{name} is fixed, so it can have no prior. Drop one of the two.")
            return pm.Deterministic(name, pt.constant(pattern.known), dims=dim)
        if pattern.groups == labels:
            return parameter(name, (dim,), priors, lambda: default(name, (dim,)))
        tied, dims = f"{name}_tied", (f"{name}_group",)
        model.add_coord(dims[0], pattern.groups)
        groups = parameter(tied, dims, priors, lambda: default(tied, dims), key=name)
        return pm.Deterministic(name, pattern.known + pt.dot(pattern.members, groups), dims=dim)
