"""The steps that sample factor SV, in the order of a sweep."""

from dataclasses import dataclass
from functools import cache

import xarray as xr

from covzoo.models.factor_sv.recorder import path_recorder
from covzoo.models.inference.base import Inference, Task
from covzoo.models.inference.recorder import Recorder
from covzoo.samplers.assemble import Audit, Sweep, assemble
from covzoo.samplers.factor_sv.conditional_loadings import ConditionalLoadings
from covzoo.samplers.factor_sv.densities import densities
from covzoo.samplers.factor_sv.factors import Factors
from covzoo.samplers.factor_sv.jump_sizes import JumpSizes
from covzoo.samplers.factor_sv.jumps import Jumps
from covzoo.samplers.factor_sv.loadings import MarginalLoadings
from covzoo.samplers.factor_sv.marginal_volatility import MarginalVolatility
from covzoo.samplers.factor_sv.newton_loadings import NewtonLoadings
from covzoo.samplers.factor_sv.panel import Panel
from covzoo.samplers.factor_sv.start import StaticStart
from covzoo.samplers.factor_sv.tails import Tails
from covzoo.samplers.factor_sv.volatility import MixtureVolatility
from covzoo.samplers.graph import Graph
from covzoo.samplers.step import GraphStep, Start


@dataclass
class FactorInference(Inference):
    """Its fields are the options of ``FactorSV`` that choose the sampler."""

    scheme: str
    mixture: str | None
    exact: bool | None
    loadings: str
    marginal_nu: bool
    marginal_delta: bool
    draws, tune = 4000, 1000

    def __post_init__(self) -> None:
        self._panel = cache(Panel)

    def sweep(self, graph: Graph) -> Sweep:
        panel, fast = self._panel(graph), self.scheme == "fast"
        audit = Audit(graph, densities(panel), Start(graph, StaticStart(panel)))
        exact = fast if self.exact is None else self.exact
        mixture = MixtureVolatility(panel, self.mixture or ("omori10" if fast else "ksc7"), exact)

        steps = self._loading_steps(panel, audit) if panel.has_factors else []
        if fast and exact and audit.allows(marginal := MarginalVolatility(panel)):
            steps += [marginal, mixture.occasionally(7)]
        else:
            steps += [mixture]
        if panel.has_tails:
            steps += [audit.first(Tails(panel, self.marginal_nu, shift) for shift in (fast, False))]
        if panel.has_jumps:
            steps += [audit.first(Jumps(panel, fast, guided) for guided in (fast, False))]
            steps += [JumpSizes(panel, self.marginal_delta)]
        return assemble(audit, steps)

    def _loading_steps(self, panel: Panel, audit: Audit) -> list[GraphStep]:
        if panel.pattern is None:
            return [Factors(panel)]
        if self.loadings != "marginal":
            return [ConditionalLoadings(panel, by_row=self.loadings == "row"), Factors(panel)]
        if self.scheme == "paper":
            return [NewtonLoadings(panel)]
        marginal = audit.first(MarginalLoadings(panel, rescale) for rescale in (True, False))
        if self.exact is not False and (panel.has_tails or panel.has_jumps):
            marginal.occasionally(2)  # Beside nu and kappa, B mixes faster than it needs to.
        return [ConditionalLoadings(panel, by_row=True).occasionally(7), marginal]

    def reported(self, task: Task) -> list[str]:
        return [name for name in super().reported(task) if name not in ("B_free", "nu_index")]

    def recorder(self, task: Task, graph: Graph) -> Recorder:
        self._fitted = self._panel(graph)
        return path_recorder(self._fitted, task.data)

    def estimate(self, task: Task) -> xr.DataTree:
        idata = super().estimate(task)
        idata["state"].attrs["mean_varies"] = int(self._fitted.mean_varies)
        return idata
