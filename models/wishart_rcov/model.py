"""Wishart-RCOV(K): Jin and Maheu (2009), sections 3.2 and 5."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from covzoo.data.errors import CovzooError, warn, whole_number
from covzoo.kernels.compiled import Floats
from covzoo.kernels.wishart_rcov.history import first_modelled
from covzoo.models.core.hooks import call_hook
from covzoo.models.core.options import Data
from covzoo.models.core.priors import parameter, where
from covzoo.models.core.record import Record
from covzoo.models.core.results import Results
from covzoo.models.core.spec import Spec
from covzoo.models.inference.base import Inference
from covzoo.models.parts.inverse_wishart import InverseWishart
from covzoo.models.wishart_rcov.averages import matrix_power, moving_averages
from covzoo.models.wishart_rcov.day_by_day import (
    day_by_day,
    observe,
    on_every_day,
    series_of_matrices,
    without_gaps,
)
from covzoo.models.wishart_rcov.inputs import (
    check_parameters,
    count_components,
    fixed_windows,
    named_mean,
    rcov_dataset,
    typical_variance,
    whole_days,
    window_prior,
)
from covzoo.models.wishart_rcov.results import WishartResults
from covzoo.models.wishart_rcov.simulation import simulate
from covzoo.models.wishart_rcov.sweep import WishartInference
from covzoo.models.wishart_rcov.windows import rising_windows


@dataclass(frozen=True)
class WishartRCOV(Spec):
    """Realized covariance matrices that are Wishart around powers of their own moving averages.

    For k assets and components j = 1, ..., K::

        Gamma[t, j] = the mean of rcov[t - window[j]], ..., rcov[t - 1]
        B[t]        = Gamma[t, K]^(d[K] / 2) ... Gamma[t, 1]^(d[1] / 2)
        rcov[t]     ~ Wishart(nu, B[t] A B[t]' / nu)
        y[t]        ~ Normal(0, rcov[t])                           if returns are given

    with 1 = window[1] < ... < window[K] <= max_window. The first ``max_window`` days only start
    the averages. ``fit`` takes matrices (time, asset, asset2), and optionally ``returns=``.
    A missing day's matrix is NaN, and the windows pass over it.

    To edit the model, override :meth:`mean_matrix`, :meth:`matrix_law`, ``mean_term`` or
    :meth:`observation`. Each may take further parameters ``returns`` and ``x``.

    Parameters
    ----------
    components : int, optional
        K. By default 3, or the number of ``windows``.
    windows : list of int, optional
        Fixed lengths, such as ``[1, 5, 22]``. Left out, all but the first are inferred.
    max_window : int
        The longest window allowed, and the number of conditioning days whatever the windows.
    form : {"powers", "drd"}
        "drd" gives variances and correlations their own memories, and often forecasts better. The
        mean has the variances ``diag(A) * prod(diag(Gamma[t, j]) ** d[j])``, and the correlations
        of ``A`` and the Gammas averaged with the weights ``share``.
    scheme : {"fast", "paper"}
        The sampler. It does not change the model.
    priors : "paper" or dict, optional
        For any of ``d``, ``nu``, ``A``, ``window`` and ``share``. The default is the paper's
        priors, with that of ``A`` moved to the unit of the data.

    Examples
    --------
    >>> rcov = cz.datasets.fx_rcov()
    >>> fit = cz.WishartRCOV(components=2, max_window=36).fit(rcov)
    >>> fit.forecast(12).covariance
    """

    components: int | None = None
    _: KW_ONLY
    windows: Sequence[int] | None = None
    max_window: int = 200
    scheme: Literal["fast", "paper"] = "fast"
    form: Literal["powers", "drd"] = "powers"

    command_name = "wishart-rcov"
    of_rcov = True

    @property
    def prior_names(self) -> tuple[str, ...]:
        return ("d", "nu", "A", "window", *where(share=self.form == "drd"))

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("max_window", self.max_window, 1)
        components = count_components(self.components, self.windows, self.priors, self.max_window)
        object.__setattr__(self, "components", components)

    @property
    def _fixed_windows(self) -> Sequence[int] | None:
        return (1,) if self.components == 1 else fixed_windows(self.windows, self.priors)

    def prepare(self, data: Data, returns: Data | None = None) -> xr.Dataset:
        for hook in ("mean_term", "observation") if returns is None else ():
            if getattr(type(self), hook) is not getattr(WishartRCOV, hook):
                warn(f"{hook} is of the returns, and has no effect unless you pass returns=.")
        return rcov_dataset(data, returns, self.max_window)

    def scored(self, data: xr.Dataset) -> xr.Dataset:
        first = first_modelled(data["rcov"].to_numpy(), self.max_window)
        modelled = xr.DataArray(np.arange(data.sizes["time"]) >= first, dims="time")
        scored = super().scored(data)
        return scored.assign(rcov=data["rcov"].where(modelled))

    def graph(self, data: xr.Dataset) -> pm.Model:
        matrices, k, priors = data["rcov"].to_numpy(), data.sizes["asset"], self.priors
        coords = {dim: data[dim].to_numpy() for dim in ("time", "asset", "asset2")}
        coords["component"] = np.arange(self.components or 0) + 1
        each, square = ("component",), ("asset", "asset2")
        unit = 1.0 if priors == "paper" else typical_variance(matrices, self.max_window)

        def default_nu() -> TensorVariable:
            return pm.Truncated("nu", pm.Exponential.dist(scale=100.0), lower=float(k))

        def default_a() -> TensorVariable:
            # Data times c take A to c^(1 - sum(d)) A, and this prior with it.
            scale = np.eye(k) if unit == 1 else np.eye(k) * pt.exp((1 - d.sum()) * np.log(unit))
            return InverseWishart("A", k + 1, scale, dims=square)

        with pm.Model(coords=coords) as model:
            d = parameter("d", each, priors, lambda: pm.Uniform("d", -1.0, 1.0, dims=each))
            if (lengths := self._fixed_windows) is None:
                window = rising_windows("window", window_prior(priors), self.max_window, each)
            else:
                window = pm.Deterministic("window", pt.constant(lengths, dtype="int64"), dims=each)
            nu = parameter("nu", (), priors, default_nu)
            A = parameter("A", square, priors, default_a)
            check_parameters(model)

            rcov = observe(call_hook(self.process, data, matrices, d, window, nu, A), data["rcov"])
            if "y" in data:
                location = named_mean(call_hook(self.mean_term, data, data["y"]))
                law = call_hook(self.observation, data, location, without_gaps(rcov))
                observe(day_by_day(law, location, whole_days(data)), data["y"])
        return model

    def mean_matrix(
        self, averages: list[TensorVariable], d: TensorVariable, A: TensorVariable
    ) -> TensorVariable:
        """Each day's mean given the days before: (time, asset, asset2), like each Gamma."""
        if self.form == "drd":
            return self._drd_mean(averages, d, A)
        B = matrix_power(averages[0], d[0] / 2)
        for j in range(1, len(averages)):
            B = matrix_power(averages[j], d[j] / 2) @ B
        return B @ A @ B.mT

    def _drd_mean(
        self, averages: list[TensorVariable], d: TensorVariable, A: TensorVariable
    ) -> TensorVariable:
        terms = [A, *averages]
        pm.modelcontext(None).add_coord("term", ["A", *map(str, range(1, len(terms)))])
        flat = np.ones(len(terms))
        share = parameter(
            "share", ("term",), self.priors, lambda: pm.Dirichlet("share", flat, dims="term")
        )
        log_sd, R = 0.0, 0.0
        for j, matrix in enumerate(terms):
            sd = pt.sqrt(pt.diagonal(matrix, axis1=-2, axis2=-1))
            log_sd += (d[j - 1] if j else 1.0) * pt.log(sd)
            R += share[j] * (matrix / (sd[..., None] * sd[..., None, :]))
        sd = pt.exp(log_sd)
        return R * (sd[..., None] * sd[..., None, :])

    def matrix_law(self, mean: TensorVariable, nu: TensorVariable) -> TensorVariable:
        """The law of each day's matrix, as an unnamed distribution that has this mean."""
        return pm.Wishart.dist(nu, mean / nu)

    def observation(self, location: TensorVariable, rcov: TensorVariable) -> TensorVariable:
        """The law of the returns given the matrices, as an unnamed distribution."""
        return pm.MvNormal.dist(location, rcov)

    def process(
        self,
        matrices: Floats,
        d: TensorVariable,
        window: TensorVariable,
        nu: TensorVariable,
        A: TensorVariable,
        returns: xr.DataArray | None = None,
        x: xr.DataArray | None = None,
    ) -> TensorVariable:
        """The law of the matrices, conditioning days included, as an unnamed distribution."""
        data = xr.Dataset({n: v for n, v in [("y", returns), ("x", x)] if v is not None})
        averages = moving_averages(matrices, window, self.components or 1)
        mean = on_every_day(call_hook(self.mean_matrix, data, averages, d, A), matrices)
        law = call_hook(self.matrix_law, data, mean, nu)
        return series_of_matrices(law, mean, matrices, self.max_window, d, window, nu, A)

    def simulate(
        self,
        days: int,
        *,
        d: ArrayLike,
        nu: float,
        A: ArrayLike,
        initial: Data | None = None,
        random_seed: int | np.random.Generator | None = None,
    ) -> xr.Dataset:
        """Simulate from a spec whose ``windows`` are fixed.

        Parameters
        ----------
        days : int
        d : (component,)
        nu : float
        A : (asset, asset2)
        initial : (time, asset, asset2), optional
            The matrices before the first day, at least as many as the longest window. Left out,
            the path starts in its stationary law.

        Returns
        -------
        xarray.Dataset
            ``rcov`` (time, asset, asset2) and ``returns`` (time, asset), with days from 0.

        Examples
        --------
        >>> spec = cz.WishartRCOV(windows=[1, 5, 22], max_window=22)
        >>> data = spec.simulate(1000, d=[0.3, 0.3, 0.3], nu=15, A=np.eye(3))
        >>> fit = spec.fit(data.rcov, returns=data.returns)
        """
        for hook in ("mean_matrix", "matrix_law"):
            if getattr(type(self), hook) is not getattr(WishartRCOV, hook) or self.form == "drd":
                raise CovzooError(
                    f"simulate knows only the paper's {hook}. For paths of returns from yours, fit "
                    "it with its parameters fixed by priors=, and forecast."
                )
        days, rng = whole_number("days", days, 1), np.random.default_rng(random_seed)
        return simulate(self._fixed_windows, days, d, nu, A, initial, rng)

    def inference(self) -> Inference:
        return WishartInference(self.max_window, self.scheme)

    def results(self, record: Record) -> Results:
        return WishartResults(record, self.max_window)
