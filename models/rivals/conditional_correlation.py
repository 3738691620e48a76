"""Constant (Bollerslev 1990) and dynamic (Engle 2002) conditional correlation."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import pymc as pm
import xarray as xr

from covzoo.data.errors import CovzooError
from covzoo.kernels.garch import GARCH
from covzoo.models.core.fit import Fit
from covzoo.models.core.priors import parameter
from covzoo.models.inference.point_estimate import one_draw
from covzoo.models.inference.sampling import Run
from covzoo.models.parts.garch_priors import garch_parameters, stationary_pair
from covzoo.models.parts.moments import MATRIX, correlation
from covzoo.models.parts.recursive_law import RecursiveLaw
from covzoo.models.parts.rival import Parameters, Rival
from covzoo.models.rivals.garch_laws import ConstantCorrelation, DynamicCorrelation
from covzoo.models.rivals.matrix_priors import correlation_start, uniform_correlation
from covzoo.models.rivals.two_step import first_step, margins, two_step_estimate


@dataclass(frozen=True)
class ConditionalCorrelation(Rival):
    """GARCH(1,1) variances, and a correlation that maximum likelihood may fit after them."""

    _: KW_ONLY
    two_step: bool = True

    def __post_init__(self) -> None:
        self._require_choice("two_step", True, False)
        super().__post_init__()

    def _prepare(self, data: Any, **more_data: Any) -> xr.Dataset:
        return first_step(super()._prepare(data, **more_data), self.mean)

    def _variances(self, data: xr.Dataset) -> None:
        priors = self.priors
        if priors == "paper":
            priors = {"omega": pm.TruncatedNormal.dist(0, 10, lower=0, upper=1)}
        garch_parameters(priors, data["variance"].to_numpy())

    def _initial(self, data: xr.Dataset) -> dict[str, Any]:
        # Away from the bounds, where the optimiser's coordinates are flat.
        omega, alpha, beta = (margins(data)[name] for name in GARCH)
        omega = omega + 0.001 * data["variance"].to_numpy()
        return {"omega": omega, "alpha": 0.98 * alpha + 0.002, "beta": 0.995 * beta + 0.001}

    def _estimate(
        self, model: pm.Model, data: xr.Dataset, method: str, run: Run, paths: int
    ) -> xr.DataTree:
        # Two steps do not read the graph, so they do not serve a subclass or a copy of this file.
        plain = type(self).__module__.startswith("covzoo.") and not isinstance(self.priors, Mapping)
        if method != "ml" or not (self.two_step and plain) or run.own_model or run.initvals:
            return super()._estimate(model, data, method, run, paths)
        second = ("a", "b") * isinstance(self, DCC) + ("nu",) * (self.errors == "t")
        values, errors, problem = two_step_estimate(data, second, self._recursion)
        idata = xr.DataTree.from_dict(
            {
                "posterior": one_draw(model, values),
                "standard_error": one_draw(model, errors).isel(chain=0, draw=0, drop=True),
            }
        )
        idata.attrs |= {"two_step": 1} | ({"optimiser_problem": problem} if problem else {})
        self._add_state(idata, data, paths)
        return idata

    def _notes(self, fit: Fit) -> list[str]:
        if fit.idata.attrs.get("two_step"):
            return ["Fitted in two steps: each variance alone, then the rest. Errors are robust."]
        joint = fit.idata.attrs["method"] == "ml"
        return ["Fitted in one step: all parameters maximise the likelihood together."] * joint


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
    >>> cz.CCC(errors="t").fit(returns).idata.posterior["R"]  # doctest: +SKIP
    """

    _command_name: ClassVar[str] = "ccc"
    _own_priors: ClassVar[tuple[str, ...]] = (*GARCH, "R")

    def _law(self) -> type[RecursiveLaw]:
        return ConstantCorrelation

    def _limit(self) -> tuple[int, str]:
        return 25, 'method="ml" in two steps, which takes no priors; or CholeskyGARCH'

    def _parameters(self, data: xr.Dataset) -> None:
        self._variances(data)
        parameter("R", MATRIX, self.priors, lambda: uniform_correlation("R"))

    def _arguments(self, parameters: Parameters, data: xr.Dataset) -> tuple[Any, ...]:
        return *(parameters[name] for name in self._own_priors), data["before"].to_numpy()

    def _initial(self, data: xr.Dataset) -> dict[str, Any]:
        R = correlation(data["residual_moment"].to_numpy())
        return super()._initial(data) | correlation_start("R", R)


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
    target: str = "residuals"

    _command_name: ClassVar[str] = "dcc"
    _own_priors: ClassVar[tuple[str, ...]] = (*GARCH, "a", "b")

    def __post_init__(self) -> None:
        self._require_choice("target", "residuals", "returns")
        super().__post_init__()

    def _law(self) -> type[RecursiveLaw]:
        return DynamicCorrelation

    def _limit(self) -> tuple[int, str]:
        return 50, 'method="ml" in two steps, which takes no priors; or CholeskyGARCH'

    def _prepare(self, data: Any, **more_data: Any) -> xr.Dataset:
        dataset = super()._prepare(data, **more_data)
        if dataset.sizes["asset"] < 2:
            raise CovzooError("One series has no correlation. For univariate GARCH use CCC.")
        return dataset

    def _parameters(self, data: xr.Dataset) -> None:
        self._variances(data)
        stationary_pair(self.priors, "a", "b")

    def _arguments(self, parameters: Parameters, data: xr.Dataset) -> tuple[Any, ...]:
        if self.target == "residuals":
            S = data["residual_moment"].to_numpy()
        else:
            S = correlation(data["moment"].to_numpy())
        return *(parameters[name] for name in self._own_priors), S, data["before"].to_numpy()

    def _initial(self, data: xr.Dataset) -> dict[str, Any]:
        return super()._initial(data) | {"a": 0.02, "b": 0.95}
