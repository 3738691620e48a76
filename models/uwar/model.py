"""Uhlig's Wishart autoregression: Triantafyllopoulos, "Multivariate stochastic volatility
modelling using Wishart autoregressive processes".
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from covzoo.data.errors import CovzooError, whole_number
from covzoo.data.labels import default_names
from covzoo.data.returns import as_returns
from covzoo.kernels.uwar.filter import K_RULES, evolution_constant
from covzoo.models.core.hooks import call_hook
from covzoo.models.core.options import Data, Labelled, require_choice
from covzoo.models.core.priors import parameter
from covzoo.models.core.record import Record
from covzoo.models.core.spec import Spec
from covzoo.models.inference.base import Inference
from covzoo.models.parts.sequential.inputs import (
    by_label,
    covariance_option,
    fixed,
    numbers,
    sequential_dataset,
    upper_root,
    with_names,
)
from covzoo.models.uwar.checks import GRID, criteria_dataset
from covzoo.models.uwar.inputs import Autoregression
from covzoo.models.uwar.law import UWAR_DIAGONAL, UWAR_GENERAL, check_uwar_discount
from covzoo.models.uwar.results import UWARResults
from covzoo.models.uwar.singular_beta import covariance_path, normal_returns
from covzoo.models.uwar.sweep import UWARInference

Form = Literal["identity", "scalar", "diagonal", "full"]
# Each entry of A that is inferred costs a gradient in every Hessian.
_MOST_ENTRIES = 1000


@dataclass(frozen=True)
class UWAR(Spec):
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
    >>> returns = cz.datasets.fx(["EUR", "JPY", "GBP"], "2002", "2009")  # doctest: +SKIP
    >>> cz.UWAR(delta=0.95, k="calibrated").fit(returns).forecast(5)  # doctest: +SKIP
    >>> cz.UWAR(A="full", online=True).fit(returns, method="map")  # doctest: +SKIP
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

    @property
    def prior_names(self) -> tuple[str, ...]:
        return ("A", "delta")

    def __post_init__(self) -> None:
        for name in ("A", "Lambda", "mean", "initial_covariance"):
            object.__setattr__(self, name, with_names(name, getattr(self, name)))
        super().__post_init__()
        whole_number("order", self.order, 1)
        if self.A is None or isinstance(self.A, str):
            require_choice("A", self.A, Form)
        if fixed(self.delta, self.priors, "delta") is not None:
            check_uwar_discount(fixed(self.delta, self.priors, "delta"))
        for name, known in (("A", self._A.known), ("delta", self.delta)):
            if known is not None and isinstance(self.priors, Mapping) and name in self.priors:
                cure = 'Set A="scalar", "diagonal" or "full"' if name == "A" else "Leave it out"
                raise CovzooError(f"{name} is fixed, so it can have no prior. {cure} to infer it.")

    @property
    def _A(self) -> Autoregression:
        return Autoregression(self.A, self.order, self.Lambda is not None)

    @property
    def _is_diagonal(self) -> bool:
        """Whether the filter of O(assets^2) a day applies."""
        return self.order == 1 and self.Lambda is None and len(self._A.dims) < 2

    def prepare(self, data: Data) -> xr.Dataset:
        returns = as_returns(data)
        assets = list(returns.columns)
        mean = by_label("mean", self.mean, assets, 1)
        dataset = sequential_dataset(returns, self.initial_covariance, mean)
        if self.Lambda is not None:
            matrix = covariance_option("Lambda", self.Lambda, assets, singular=True)
            dataset["Lambda"] = ("asset", "asset2"), matrix
        if self.A == "full" and (entries := self.order * len(assets) ** 2) > _MOST_ENTRIES:
            raise CovzooError(
                f"A full A has {entries:,} entries here, and at most {_MOST_ENTRIES:,} can be "
                'inferred in practice. Use A="diagonal" or "scalar".'
            )
        self._A.ordered(assets)
        return dataset.assign(mean=("asset", mean))

    def graph(self, data: xr.Dataset) -> pm.Model:
        coords = {dim: data[dim].to_numpy() for dim in ("time", "asset", "asset2")}
        with pm.Model(coords=coords | {"lag": np.arange(1, self.order + 1)}) as model:
            if self.delta is None:
                delta = parameter("delta", (), self.priors, lambda: pm.Uniform("delta", 2 / 3, 1))
            else:
                delta = pm.Deterministic("delta", pt.constant(self.delta, dtype="float64"))
            if (known := self._A.ordered(coords["asset"].tolist())) is None:
                A = parameter("A", self._A.dims, self.priors, lambda: self._prior_of_A(data))
            else:
                A = pm.Deterministic("A", pt.constant(known), dims=self._A.dims)
            law = UWAR_DIAGONAL if self._is_diagonal else UWAR_GENERAL
            y, mean = (
                data["y"].to_numpy(),
                data["mean"].to_numpy() + call_hook(self.mean_term, data, data["y"]),
            )
            law.observe("y", *self._arguments(A, delta, data), observed=y, mean=mean)
        return model

    def _arguments(self, A: Any, delta: Any, data: xr.Dataset) -> tuple[Any, ...]:
        """The parameters of the law and of its filter, from arrays or tensors."""
        root, rule = upper_root(data), K_RULES.index(self.k)
        p = len(root)
        if self._is_diagonal:
            return A * np.ones(p), delta, rule, root
        lambda_root = np.empty((p, 0))
        if "Lambda" in data:
            values, vectors = np.linalg.eigh(data["Lambda"].to_numpy())
            lambda_root = np.ascontiguousarray(vectors[:, values > 0] * np.sqrt(values[values > 0]))
        return self._A.matrices(A, p), delta, rule, np.linalg.inv(root), lambda_root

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
        priors = self.priors
        if isinstance(priors, Mapping):
            priors = {name: prior for name, prior in priors.items() if name != "delta"}
        online = self.online and self._A.known is None
        grid = np.atleast_1d(numbers("deltas", deltas)).tolist()
        specs = {delta: replace(self, delta=delta, priors=priors, online=online) for delta in grid}
        rows = {}
        for delta, spec in specs.items():
            with warnings.catch_warnings():  # The table shows each discount's risks itself.
                warnings.filterwarnings("ignore", ".*forecast variances are about")
                fit = spec.fit(data, method="map")
            modes = fit.idata.children.get("online")
            rows[delta] = spec.results(fit.record).criteria(delta, target, modes)
        return criteria_dataset(rows, fit.record.data)

    def simulate(
        self, days: int, *, random_seed: int | np.random.Generator | None = None
    ) -> xr.Dataset:
        """Returns ``y`` and their ``covariance``, through the singular multivariate beta.

        It needs ``delta``, a known A, and ``initial_covariance`` as a vector or matrix. The process
        has no stationary law: a path that becomes singular raises an error that gives the day.
        """
        days, rng = whole_number("days", days, 1), np.random.default_rng(random_seed)
        given, delta = self.initial_covariance, fixed(self.delta, self.priors, "delta")
        if self._A.known is None or delta is None or not isinstance(given, tuple | Mapping):
            raise CovzooError(
                "To simulate, give delta, a known A, and initial_covariance as a vector or matrix. "
                "To draw parameters from their priors too, use pm.sample_prior_predictive."
            )
        p = len(numbers("initial_covariance", given))
        assets = list(given) if isinstance(given, Mapping) else default_names(p)
        A = self._A.matrices(self._A.ordered(assets), p)
        C = covariance_option("initial_covariance", given, assets, singular=False)
        Lambda = covariance_option("Lambda", self.Lambda or 0.0, assets, singular=True)
        k = evolution_constant(delta, p, K_RULES.index(self.k))[0]
        covariance = covariance_path(rng, C, A, Lambda, delta, k, days)
        y = by_label("mean", self.mean, assets, 1) + normal_returns(rng, covariance)
        return xr.Dataset(
            {"y": (("time", "asset"), y), "covariance": (("time", "asset", "asset2"), covariance)},
            {"time": np.arange(days), "asset": assets, "asset2": assets},
        )

    def inference(self) -> Inference:
        return UWARInference(self._A, self.online)

    def results(self, record: Record) -> UWARResults:
        inferred = fixed(self.delta, self.priors, "delta") is None, self._A.known is None
        return UWARResults(record, K_RULES.index(self.k), inferred, self._A)
