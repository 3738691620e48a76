"""UWAR's options in the form that its kernels take, and the results that are its own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pymc as pm
import xarray as xr
from threadpoolctl import threadpool_limits

from covzoo.data.errors import CovzooError, whole_number
from covzoo.data.labels import default_names
from covzoo.data.returns import as_returns
from covzoo.kernels.compiled import Floats
from covzoo.kernels.uwar.filter import evolution_constant
from covzoo.models.core.check import Check
from covzoo.models.core.fit import Fit
from covzoo.models.inference.sampling import Run
from covzoo.models.parts.sequential.filter import Filter
from covzoo.models.parts.sequential.halves import ConstantMean
from covzoo.models.parts.sequential.inputs import (
    by_label,
    covariance_option,
    numbers,
    sequential_dataset,
    upper_root,
)
from covzoo.models.parts.sequential.results import SequentialSpec, central_filter
from covzoo.models.uwar.checks import (
    GRID,
    criteria_at,
    criteria_checks,
    criteria_dataset,
    path_checks,
)
from covzoo.models.uwar.law import (
    check_uwar_discount,
    uwar_diagonal,
    uwar_general,
)
from covzoo.models.uwar.online import daily_modes
from covzoo.models.uwar.singular_beta import covariance_path, normal_returns
from covzoo.samplers.graph import Graph

FORMS = ("scalar", "diagonal", "full")
# Each entry of A that is inferred costs a gradient in every Hessian.
_MOST_ENTRIES = 1000


@dataclass(frozen=True, repr=False)
class UWARResults(SequentialSpec):
    """All of :class:`~covzoo.UWAR` but its options, priors and graph."""

    if TYPE_CHECKING:
        order: int = 1
        delta: float | None = None
        A: Any = None
        Lambda: Any = None
        k: str = ""
        mean: Any = None
        initial_covariance: Any = None
        online: bool = False

    _labelled: ClassVar[tuple[str, ...]] = ("A", "Lambda", "mean", "initial_covariance")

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
        days, rng = whole_number("days", days, 1), np.random.default_rng(random_seed)
        given, delta = self.initial_covariance, self._fixed("delta")
        if self._known_A is None or delta is None or not isinstance(given, tuple | Mapping):
            raise CovzooError(
                "To simulate, give delta, a known A, and initial_covariance as a vector or matrix. "
                "To draw parameters from their priors too, use pm.sample_prior_predictive."
            )
        p = len(numbers("initial_covariance", given))
        assets = list(given) if isinstance(given, Mapping) else default_names(p)
        A = self._matrices(self._A_for(assets), p)
        C = covariance_option("initial_covariance", given, assets, singular=False)
        Lambda = covariance_option("Lambda", self.Lambda or 0.0, assets, singular=True)
        k = evolution_constant(delta, p, self.k == "1/delta")[0]
        covariance = covariance_path(rng, C, A, Lambda, delta, k, days)
        y = by_label("mean", self.mean, assets, 1) + normal_returns(rng, covariance)
        return xr.Dataset(
            {"y": (("time", "asset"), y), "covariance": (("time", "asset", "asset2"), covariance)},
            {"time": np.arange(days), "asset": assets, "asset2": assets},
        )

    def _check_fixed(self) -> None:
        """Refuse a fixed delta out of range, and a prior for what is fixed."""
        if self._fixed("delta") is not None:
            check_uwar_discount(self._fixed("delta"))
        for name, known in (("A", self._known_A), ("delta", self.delta)):
            if known is not None and isinstance(self.priors, Mapping) and name in self.priors:
                cure = 'Set A="scalar", "diagonal" or "full"' if name == "A" else "Leave it out"
                raise CovzooError(f"{name} is fixed, so it can have no prior. {cure} to infer it.")

    @property
    def _known_A(self) -> Floats | None:
        """A, unless it is inferred. It has an axis of lags only above order 1."""
        if self.A == "identity":
            return np.full((self.order,) * (self.order > 1), self.order**-0.5)
        return None if self.A in FORMS else numbers("A", self.A)

    @property
    def _A_dims(self) -> tuple[str, ...]:
        lag, known = ("lag",) * (self.order > 1), self._known_A
        axes = FORMS.index(self.A) if known is None else known.ndim - len(lag)
        return lag + ("asset", "asset2")[:axes]

    @property
    def _is_diagonal(self) -> bool:
        """Whether the filter of O(assets^2) a day applies."""
        return self.order == 1 and self.Lambda is None and len(self._A_dims) < 2

    def _prepare(self, data: Any, **more_data: Any) -> xr.Dataset:
        self._refuse_more_data(more_data)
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
        self._A_for(assets)
        return dataset.assign(mean=("asset", mean))

    def _A_for(self, assets: list[str]) -> Floats | None:
        """The known A, checked and in the order of these assets."""
        if (known := self._known_A) is None:
            return None
        if isinstance(self.A, Mapping):
            if self.order > 1:
                raise CovzooError(
                    "Above order 1, A takes no labels. Give an array with a row for each lag, and "
                    "the assets in the order of the returns."
                )
            known = by_label("A", self.A, assets, min(known.ndim, 2))
        p, lag = len(assets), (self.order,) * (self.order > 1)
        if known.shape not in (shapes := [lag, (*lag, p), (*lag, p, p)]):
            raise CovzooError(
                f"A has shape {known.shape}. At order {self.order} on {p} assets a scalar, "
                f"diagonal or full A has shape {shapes[0]}, {shapes[1]} or {shapes[2]}."
            )
        if self.Lambda is None and np.linalg.matrix_rank(np.hstack(self._matrices(known, p))) < p:
            raise CovzooError("A is singular, and so would every precision be. Give it full rank.")
        return known

    def _matrices(self, A: Any, p: int) -> Any:
        """A as (lag, asset, asset2), whether it is an array or a tensor."""
        if "asset2" in self._A_dims:
            return A.reshape((self.order, p, p))
        return A.reshape((self.order, p if "asset" in self._A_dims else 1, 1)) * np.eye(p)

    def _arguments(self, A: Any, delta: Any, data: xr.Dataset) -> tuple[Any, ...]:
        """The parameters of the law and of its filter, from arrays or tensors."""
        root, plain = upper_root(data), self.k == "1/delta"
        p = len(root)
        if self._is_diagonal:
            return A * np.ones(p), delta, plain, root
        lambda_root = np.empty((p, 0))
        if "Lambda" in data:
            values, vectors = np.linalg.eigh(data["Lambda"].to_numpy())
            lambda_root = np.ascontiguousarray(vectors[:, values > 0] * np.sqrt(values[values > 0]))
        return self._matrices(A, p), delta, plain, np.linalg.inv(root), lambda_root

    def _filter(self, parameters: Mapping[str, Any], data: xr.Dataset) -> Filter:
        arguments = self._arguments(np.array(parameters["A"]), float(parameters["delta"]), data)
        model = (uwar_diagonal if self._is_diagonal else uwar_general)(*arguments)
        return replace(model, mean=ConstantMean(data.variables["mean"].to_numpy()))

    def _start(self, graph: Graph) -> dict[str, Any]:
        if self._known_A is not None:
            return {"delta": 0.95}
        later = 0.3 / np.sqrt(max(self.order - 1, 1))
        first = 1.0 if self.order == 1 else np.sqrt(1 - 0.3**2)
        return {"delta": 0.95, "A": self._identity(len(graph.model.coords["asset"]), first, later)}

    def _identity(self, p: int, first_lag: float, later_lags: float) -> Any:
        """The identity in A's form, times a number at each lag."""
        identity = (np.array(1.0), np.ones(p), np.eye(p))[FORMS.index(self.A)]
        lags = np.multiply.outer([first_lag] + [later_lags] * (self.order - 1), identity)
        return np.array(lags[0]) if self.order == 1 else lags

    def _estimate(
        self, model: pm.Model, data: xr.Dataset, method: str, run: Run, paths: int
    ) -> xr.DataTree:
        if self.online and (not model.free_RVs or self._edited_terms(model, data)):
            raise CovzooError(
                "online=True needs a parameter to infer and UWAR's own likelihood. With every "
                "parameter fixed, fit.log_predictive() already has no look-ahead."
            )
        idata = super()._estimate(model, data, method, run, paths)
        if self.online:
            graph = Graph(model)
            start = self._starting_point(graph, {})
            with threadpool_limits(1):
                modes = daily_modes(graph, start, data, lambda values: self._filter(values, data))
            idata["online"] = xr.DataTree(modes)
        for group in {"posterior", "online"} & set(idata.children):
            if self._known_A is None and not idata.attrs["edited"]:
                idata[group]["A"] = _with_positive_trace(idata[group].to_dataset()["A"])
        return idata

    def _criteria(
        self, fit: Fit, delta: float, target: float | None = None, online: Any = None
    ) -> dict[str, Any]:
        k = evolution_constant(delta, len(fit.assets), self.k == "1/delta")[0]
        return criteria_at(central_filter(fit, delta=delta), k, fit._data, target, online)

    def _checks(self, fit: Fit) -> dict[str, Check]:
        own = round(float(fit._draws("delta").mean()), 4)
        grid = sorted({*GRID, min(max(own, 0.6667), 0.9999)})
        rows = {delta: self._criteria(fit, delta) for delta in grid}
        checks = criteria_checks(criteria_dataset(rows, fit._data))
        if "online" in fit.idata.children:
            inferred = self._fixed("delta") is None, self._known_A is None
            checks = path_checks(fit.idata["online"].to_dataset(), *inferred) | checks
        return checks

    def _notes(self, fit: Fit) -> list[str]:
        notes = super()._notes(fit)
        if "online" in fit.idata.children:
            online = fit.idata["online"]
            notes.append(
                "Forecasting each day from the mode of the day before, the log predictive "
                f"densities sum to {float(online['log_predictive'].sum()):.3f}."
            )
            if failed := int((~online["converged"]).sum()):
                notes.append(f"On {failed} day(s) the search for the mode did not converge.")
        return notes


def _with_positive_trace(A: xr.DataArray) -> xr.DataArray:
    """A and -A are the same model, at each lag: keep the one whose trace is positive."""
    axes = sum(dim in A.dims for dim in ("asset", "asset2"))
    values = A.to_numpy()
    trace = np.einsum(("...->...", "...i->...", "...ii->...")[axes], values)
    return A.copy(data=values * np.where(trace < 0, -1, 1).reshape(trace.shape + (1,) * axes))
