"""Wishart-RCOV(K): Jin and Maheu (2009), sections 3.2 and 5."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from covzoo.data.errors import whole_number
from covzoo.models.core.priors import parameter
from covzoo.models.parts.inverse_wishart import InverseWishart
from covzoo.models.wishart_rcov.inputs import (
    check_parameters,
    count_components,
    typical_variance,
    window_prior,
)
from covzoo.models.wishart_rcov.law import WishartProcess
from covzoo.models.wishart_rcov.results import WishartResults, named_mean
from covzoo.models.wishart_rcov.windows import rising_windows
from covzoo.samplers.assemble import Audit, Sweep, assemble
from covzoo.samplers.graph import Graph
from covzoo.samplers.step import GraphStep, Start
from covzoo.samplers.wishart_rcov.dynamics import CollapsedDynamics, ConditionalDynamics
from covzoo.samplers.wishart_rcov.scale import ConjugateScale
from covzoo.samplers.wishart_rcov.start import WishartStart
from covzoo.samplers.wishart_rcov.windows import WindowJumps, WindowWalk


@dataclass(frozen=True)
class WishartRCOV(WishartResults):
    """Realized covariance matrices that are Wishart around powers of their own moving averages.

    For k assets and components j = 1, ..., K::

        Gamma[t, j] = the mean of rcov[t - window[j]], ..., rcov[t - 1]
        B[t]        = Gamma[t, K]^(d[K] / 2) ... Gamma[t, 1]^(d[1] / 2)
        rcov[t]     ~ Wishart(nu, B[t] A B[t]' / nu)
        y[t]        ~ Normal(0, rcov[t])                           if returns are given

    with 1 = window[1] < ... < window[K] <= max_window. The first ``max_window`` days only start
    the averages. ``fit`` takes matrices (time, asset, asset2), and optionally ``returns=``.

    Parameters
    ----------
    components : int, optional
        K. By default 3, or the number of ``windows``.
    windows : list of int, optional
        Fixed lengths, such as ``[1, 5, 22]``. Left out, all but the first are inferred.
    max_window : int
        The longest window allowed, and the number of conditioning days whatever the windows.
    scheme : {"fast", "paper"}
        The sampler. It does not change the model.
    priors : "paper" or dict, optional
        For any of ``d``, ``nu``, ``A`` and ``window``. The default is the paper's priors, with
        that of ``A`` moved to the unit of the data.

    Examples
    --------
    >>> rcov = cz.datasets.fx_rcov()  # doctest: +SKIP
    >>> fit = cz.WishartRCOV(components=2, max_window=36).fit(rcov)  # doctest: +SKIP
    >>> fit.forecast(12).covariance  # doctest: +SKIP
    """

    components: int | None = None
    _: KW_ONLY
    windows: Sequence[int] | None = None
    max_window: int = 200
    scheme: str = "fast"

    _command_name: ClassVar[str] = "wishart-rcov"
    _prior_names: ClassVar[tuple[str, ...]] = ("d", "nu", "A", "window")
    _default_tune: ClassVar[int] = 300

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("max_window", self.max_window, 1)
        self._require_choice("scheme", "fast", "paper")
        components = count_components(self.components, self.windows, self.priors, self.max_window)
        object.__setattr__(self, "components", components)

    def _graph(self, data: xr.Dataset) -> pm.Model:
        matrices, k, priors = data["rcov"].to_numpy(), data.sizes["asset"], self.priors
        coords = {dim: data[dim].to_numpy() for dim in ("time", "asset", "asset2")}
        coords["component"] = np.arange(self._count) + 1
        each, square = ("component",), ("asset", "asset2")
        unit = 1.0 if priors == "paper" else typical_variance(matrices[: self.max_window])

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

            law = self.process(matrices, d, window, nu, A)
            rcov = model.register_rv(law, "rcov", observed=matrices, dims=("time", *square))
            if "y" in data:
                law = self.observation(named_mean(self.mean_term(data["y"])), rcov)
                model.register_rv(law, "y", observed=data["y"].to_numpy(), dims=("time", "asset"))
        return model

    def process(self, matrices: Any, d: Any, window: Any, nu: Any, A: Any) -> TensorVariable:
        """The law of the matrices, conditioning days included, as an unnamed distribution."""
        initial = matrices[: self.max_window]
        return WishartProcess.dist(initial, d, window, nu, A, steps=len(matrices) - len(initial))

    def mean_term(self, returns: xr.DataArray) -> Any:
        """Added to the mean: anything that broadcasts to (time, asset), PyMC variables included."""
        return 0.0

    def observation(self, location: Any, rcov: Any) -> TensorVariable:
        """The law of the returns given the matrices, as an unnamed distribution."""
        return pm.MvNormal.dist(location, rcov)

    def _sweep(self, graph: Graph) -> Sweep:
        target = self._target(graph)
        audit = Audit(graph, {"rcov": target.likelihood}, Start(graph, WishartStart(target)))
        steps: list[GraphStep]
        if self.scheme == "paper":
            steps = [ConjugateScale(target), ConditionalDynamics(target), WindowWalk(target)]
        else:
            # The first two integrate A out, and end by drawing it again.
            steps = [CollapsedDynamics(target), WindowJumps(target), ConjugateScale(target)]
            if target.draws_a and not target.exact:
                # Should a prior turn most draws of A down, d and nu still move with A held.
                steps.append(ConditionalDynamics(target))
        return assemble(audit, steps)
