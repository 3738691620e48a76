"""Cholesky GARCH: Dellaportas and Pourahmadi, sections 2.3, 3.2 and 4."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable

from covzoo.data.errors import CovzooError, whole_number
from covzoo.kernels.garch import GARCH
from covzoo.kernels.garps import Structure, garch_series
from covzoo.models.cholesky_garch.checks import ordering_forecasts
from covzoo.models.cholesky_garch.inputs import standardiser, with_first_variances
from covzoo.models.cholesky_garch.law import KERNELS
from covzoo.models.cholesky_garch.order_search import best_order
from covzoo.models.cholesky_garch.results import CholeskyResults
from covzoo.models.cholesky_garch.sweep import CholeskyInference
from covzoo.models.core.hooks import call_hook
from covzoo.models.core.options import Data
from covzoo.models.core.priors import where
from covzoo.models.core.record import Record
from covzoo.models.core.results import Results
from covzoo.models.inference.base import Inference
from covzoo.models.parts.garch_priors import constant_mean, garch_parameters, tail_parameter
from covzoo.models.parts.garp_priors import garp_parameters
from covzoo.models.parts.ordering import Ordering
from covzoo.models.parts.program import Numbers, Parameters, State
from covzoo.models.parts.recursive_spec import RecursionGraph, RecursiveSpec, with_own_numbers


@dataclass(frozen=True)
class CholeskyGARCH(RecursiveSpec):
    """Each asset regressed on those before it, with GARCH(1,1) errors.

    With the assets numbered in the model's order, and ``z = y - mu``::

        z[t, i]     = sum(phi[i, j] * z[t, j] for j < i) + e[t, i]
        e[t, i]     ~ Normal(0, h[t, i])
        h[t + 1, i] = omega[i] + alpha[i] * e[t, i]^2 + beta[i] * h[t, i]

    So the covariance is ``L diag(h[t]) L'``, where ``L`` inverts ``T = I - phi``. The coefficients
    ``phi``, the generalised autoregressive parameters or GARPs, follow from ``garp``::

        unstructured, banded   phi[i, j] = garp["i~j"]
        exchangeable           phi[i, j] = garp
        toeplitz               phi[i, j] = garp[i - j]
        polynomial             phi[i, j] = garp[0] + garp[1] * (i - j)^power
        box-cox                phi[i, j] = garp^((i^lam - j^lam) / lam)
        tensor                 phi[i, j] = garp[i] * garp[j]

    Parameters
    ----------
    structure : {"unstructured", "banded", "exchangeable", "toeplitz", "polynomial", "box-cox", \
"tensor"}
    order : "variance", "given" or list of str
        "variance" puts the calmest asset first. Results are always in the order of the columns.
    bands : int, optional
        The GARPs beyond this many subdiagonals are zero. By default 1 for "banded", else all.
    power : int or list of int
        The polynomial's powers of the lag, negative ones included.
    per_lag : bool
        Give each subdiagonal of "box-cox" its own ``garp`` and ``lam``.
    mean : bool
        Infer ``mu``. Otherwise it is zero.
    standardise : bool
        First divide each asset by its own GARCH volatility, fitted by maximum likelihood.
    errors : {"normal", "t"}
        With "t" each innovation is Student-t with its own ``nu``, and still has the variance ``h``.
    asymmetric : bool
        GJR variances: ``h[t + 1, i]`` gains ``gamma[i] * min(e[t, i], 0)^2``.
    scheme : {"fast", "paper"}
        How the sampler proposes GARPs. It does not change the model.
    priors : dict, optional
        For any of ``garp``, ``lam``, ``omega``, ``alpha``, ``beta``, ``gamma``, ``nu`` and ``mu``.

    Examples
    --------
    >>> returns = cz.datasets.fx(["EUR", "JPY", "GBP"], start="2013", end="2014")
    >>> fit = cz.CholeskyGARCH().fit(returns)
    >>> fit.checks()["bands"].data
    """

    structure: Structure = "unstructured"
    _: KW_ONLY
    order: Literal["variance", "given"] | Sequence[str] = "variance"
    bands: int | None = None
    power: int | Sequence[int] = 1
    per_lag: bool = False
    mean: bool = False
    standardise: bool = False
    scheme: Literal["fast", "paper"] = "fast"
    errors: Literal["normal", "t"] = "normal"
    asymmetric: bool = False

    command_name = "cholesky-garch"

    def initial(self, p: Parameters) -> State:
        """``h``, and under ``standardise`` each asset's own GARCH variance ``g``."""
        return {"h": p.first_variance} | ({"g": p.standardiser[3]} if self.standardise else {})

    def unit_triangle(self, state: State, p: Parameters) -> Numbers:
        """``T = I - phi``. It is triangular once the assets are put in the model's order."""
        phi = np.zeros_like(p.phi, shape=(len(p.first_variance),) * 2)
        phi[p.row, p.column] = p.phi
        return np.eye(len(phi)) - phi

    def innovations(self, state: State, y: Numbers, p: Parameters) -> Numbers:
        """``e``: what is left of each asset after its regression on the earlier ones."""
        z = y / np.sqrt(state["g"]) if self.standardise else y
        return self.unit_triangle(state, p) @ z

    def whitening(self, state: State, p: Parameters) -> Numbers:
        """The map from ``y`` to ``e / sqrt(h)``, whose entries are independent standard normals."""
        W = self.unit_triangle(state, p) * (1 / np.sqrt(state["h"]))[:, None]
        return W / np.sqrt(state["g"]) if self.standardise else W

    def advance(self, state: State, y: Numbers, p: Parameters) -> State:
        e = self.innovations(state, y, p)
        after = state | {"h": p.omega + p.alpha * e**2 + p.beta * state["h"]}
        if self.asymmetric:
            after["h"] = after["h"] + p.gamma * np.minimum(e, 0) ** 2
        if self.standardise:
            omega, alpha, beta, _ = p.standardiser
            after["g"] = omega + alpha * y**2 + beta * state["g"]
        return after

    def innovation_law(self, p: Parameters) -> Variable | None:
        return pm.StudentT.dist(p.nu, sigma=pt.sqrt(1 - 2 / p.nu)) if self.errors == "t" else None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._ordering  # noqa: B018  (It checks its options.)

    @cached_property
    def _ordering(self) -> Ordering:
        return Ordering(self.structure, self.order, self.bands, self.power, self.per_lag, self.mean)

    @property
    def prior_names(self) -> tuple[str, ...]:
        optional = where(lam=self.structure == "box-cox", mu=self.mean)
        optional += where(gamma=self.asymmetric, nu=self.errors == "t")
        return ("garp", *GARCH, *optional, *super().prior_names)

    def prepare(self, data: Data) -> xr.Dataset:
        dataset = self._ordering.dataset(data, type(self).__name__)
        if self.errors == "t" and dataset["y"].isnull().any():
            raise CovzooError(
                'With errors="t" a day with gaps has no known density. Drop those days or series, '
                'or use errors="normal" or DCC(errors="t").'
            )
        dataset = with_first_variances(dataset, self._ordering, self.standardise)
        return with_own_numbers(self, dataset)

    def graph(self, data: xr.Dataset) -> pm.Model:
        assets, garps = data["asset"].to_numpy(), self._ordering.garps(data["position"])
        first = data["first_variance"].to_numpy()
        series = garch_series(garps.position, self.standardise)
        scale = np.ones(len(assets)) if self.standardise else np.sqrt(data["variance"].to_numpy())
        coords = {"time": data["time"].to_numpy(), "asset": assets, "innovation": assets[series]}
        with pm.Model(coords=coords) as model:
            recursion = RecursionGraph(self, data)
            priors = recursion.priors
            pm.Data("position", np.array(garps.position), dims="asset")
            garp, lam = garp_parameters(priors, garps, assets.tolist(), scale, width=3.0)
            dim = "innovation" if self.standardise else "asset"
            garch = list(garch_parameters(priors, first[series], dim, self.asymmetric))
            if self.standardise:  # Equation 32: the first innovation's variance is one.
                fixed = np.outer([1.0, 0.0, 0.0, 0.0][: len(garch)], np.ones(len(assets)))
                garch = [pt.as_tensor(a)[series].set(b) for a, b in zip(fixed, garch, strict=True)]
            mu = constant_mean(priors, data["variance"].to_numpy()) if self.mean else 0.0
            p = dict(zip((*GARCH, "gamma"), garch, strict=False)) | {
                "phi": garps.entries(garp, lam, pt),
                "row": garps.pairs[0],
                "column": garps.pairs[1],
                "first_variance": pm.Data("first_variance", first, dims="asset"),
                "standardiser": pm.Data("standardiser", standardiser(data)),
            }
            if self.errors == "t":
                p["nu"] = tail_parameter(priors, ("asset",))
            mean = mu + call_hook(self.mean_term, data, data["y"])
            recursion.observe(p, mean=mean, shortcut=KERNELS)
        return model

    def forecast_orderings(
        self, returns: Data, steps: int = 1, *, orders: int = 120, random_seed: int = 0
    ) -> xr.DataArray:
        """Covariance forecasts under many orders of the assets: (order, step, asset, asset2).

        The first order is this spec's own. If there are more than ``orders``, its reverse and a
        random choice follow. Each forecast is from a point estimate, which ignores ``priors``.
        """
        KERNELS.require(self, "forecast_orderings", "Fit the model with each order= instead.")
        if self.asymmetric or self.errors == "t":
            raise CovzooError(
                "forecast_orderings is of the paper's model. Fit each order= instead."
            )
        steps, orders = whole_number("steps", steps, 1), whole_number("orders", orders, 1)
        rng = np.random.default_rng(whole_number("random_seed", random_seed, 0))
        return ordering_forecasts(self._ordering, self.prepare(returns), steps, orders, rng)

    def best_order(self, returns: Data) -> list[str]:
        """The order of the assets with the highest maximised likelihood, for ``order=``.

        Every order of up to 5 assets is tried. Beyond that a search climbs from this spec's own
        order, to a peak that may be local; beyond 12 assets it only swaps neighbours. It takes the
        innovations as normal GARCH(1,1), and ignores ``priors``.
        """
        KERNELS.require(self, "best_order", "Fit the model with each order= instead.")
        return best_order(self._ordering, self.prepare(returns))

    @property
    def _own_start(self) -> dict[str, float]:
        usual = {"gamma": 0.0, "nu": 8.0}
        return {name: usual[name] for name in where(gamma=self.asymmetric, nu=self.errors == "t")}

    def inference(self) -> Inference:
        return CholeskyInference(self._ordering, self.standardise, self.scheme, self._own_start)

    def results(self, record: Record) -> Results:
        return CholeskyResults(record, self._ordering)
