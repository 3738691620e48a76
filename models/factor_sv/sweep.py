"""The steps that sample factor SV, in the order of a sweep."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache

import pymc as pm
import xarray as xr

from covzoo.models.factor_sv.repeats import REPEATS
from covzoo.models.factor_sv.route import choose_route
from covzoo.models.inference.base import Inference, Task
from covzoo.models.inference.recorder import Recorder
from covzoo.models.inference.sampling import InitialValues, with_initvals
from covzoo.models.parts.centring import centred
from covzoo.samplers.assemble import Audit, Sweep, assemble
from covzoo.samplers.daywise import Untraceable
from covzoo.samplers.factor_sv.conditional_loadings import ConditionalLoadings
from covzoo.samplers.factor_sv.densities import densities
from covzoo.samplers.factor_sv.factors import Factors
from covzoo.samplers.factor_sv.joint import JointMove
from covzoo.samplers.factor_sv.jump_sizes import JumpSizes
from covzoo.samplers.factor_sv.jumps import Jumps
from covzoo.samplers.factor_sv.loadings import MarginalLoadings
from covzoo.samplers.factor_sv.marginal_volatility import MarginalVolatility
from covzoo.samplers.factor_sv.newton_loadings import NewtonLoadings
from covzoo.samplers.factor_sv.panel import Panel
from covzoo.samplers.factor_sv.start import StaticStart
from covzoo.samplers.factor_sv.statement import LEVERAGE, NEXT_SHOCK
from covzoo.samplers.factor_sv.student_volatility import StudentVolatility
from covzoo.samplers.factor_sv.tails import Tails
from covzoo.samplers.factor_sv.volatility import MixtureVolatility
from covzoo.samplers.gaussian_paths import shape_of
from covzoo.samplers.graph import Graph
from covzoo.samplers.step import GraphStep, Start

_FEW_ASSETS = 50


@dataclass
class FactorInference(Inference):
    """Its fields are the options of ``FactorSV`` that choose the sampler."""

    scheme: str
    mixture: str | None
    exact: bool | None
    loadings: str
    marginal_nu: bool
    marginal_delta: bool
    draws, tune, most_draws = "auto", 600, 8000

    def __post_init__(self) -> None:
        self._panel, self._audit = cache(Panel), cache(_audit)
        self._graph = cache(lambda model: Graph(centred(model)))

    def graph(self, model: pm.Model) -> Graph:
        return self._graph(model)

    def check(self, task: Task) -> None:
        panel = self._panel(self.graph(task.model))
        audit = None if task.as_built else self._audit(panel)
        parameters = [name for name in self.reported(task) if name not in REPEATS]
        self._route = choose_route(task, panel, audit, parameters)

    def sweep(self, graph: Graph) -> Sweep:
        panel, fast = self._panel(graph), self.scheme == "fast"
        audit = self._audit(panel)
        exact = fast if self.exact is None else self.exact
        mixture = MixtureVolatility(panel, self.mixture or ("omori10" if fast else "ksc7"), exact)

        steps = self._loading_steps(panel, audit) if panel.has_factors else []
        tails: list[GraphStep] = [Tails(panel, self.marginal_nu)] if panel.has_tails else []
        if fast and exact and audit.allows(marginal := MarginalVolatility(panel)):
            steps += [marginal, mixture.occasionally(7 if marginal.prior.is_coupled else 21)]
            student = StudentVolatility(panel) if tails and self.marginal_nu else None
            if student is not None and student.applies and audit.allows(student):
                tails = [student]
                # Among many series, the factors are too well known to hold a variance in place.
                marginal.occasionally(1 if panel.factors > 0 and panel.assets <= _FEW_ASSETS else 2)
        else:
            steps += [mixture]
        steps += tails
        if panel.has_jumps:
            steps += [audit.first(Jumps(panel, fast, guided) for guided in (fast, False))]
            steps += [JumpSizes(panel, self.marginal_delta)]
        return assemble(audit, _with_joint_moves(panel, audit, steps))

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
        conditional = ConditionalLoadings(panel, by_row=True)
        return [conditional.occasionally(1 if conditional.prior.drifts else 21), marginal]

    def reported(self, task: Task) -> list[str]:
        model, days = task.model, task.data.sizes["time"]
        # pm.sample_posterior_predictive draws from its prior any free variable that is not kept.
        hidden = set(REPEATS) - {rv.name for rv in model.free_RVs}
        hidden |= {NEXT_SHOCK, LEVERAGE}
        unlabelled = (v for v in model.unobserved_RVs if v.name not in model.named_vars_to_dims)
        hidden |= {v.name for v in unlabelled if days in shape_of(v)}
        return [name for name in super().reported(task) if name not in hidden]

    def watched(self, idata: xr.DataTree) -> xr.Dataset:
        return super().watched(idata).drop_vars(REPEATS, errors="ignore")

    def recorder(self, task: Task, graph: Graph) -> Recorder:
        return self._route.reader.recorder(task.data)

    def estimate(self, task: Task) -> xr.DataTree:
        model, run = self.graph(task.model).model, task.run
        if model is not task.model and run.initvals and task.steps is None:
            run = replace(run, initvals=_carried(run.initvals, Graph(task.model), model))
        idata = super().estimate(replace(task, run=run))
        self._route.mark(idata)
        return idata


def _audit(panel: Panel) -> Audit:
    return Audit(panel.graph, densities(panel), Start(panel.graph, StaticStart(panel)))


def _with_joint_moves(panel: Panel, audit: Audit, steps: list[GraphStep]) -> list[GraphStep]:
    """The steps, with the general route for the continuous variables that they cannot draw."""
    graph, allowed = panel.graph, [step for step in steps if audit.allows(step)]
    parameters = [
        name
        for name in graph.free
        if panel.default[name].dtype.kind == "f"
        and panel.days not in panel.default[name].shape
        and name != NEXT_SHOCK
    ]
    paths = not any(isinstance(step, MixtureVolatility) for step in allowed)
    paths |= panel.has_factors and not any(isinstance(step, Factors) for step in allowed)
    try:
        if paths:
            # Tails and jumps keep their own steps, unless the joint move integrates the tails out.
            own = [step for step in allowed if isinstance(step, Jumps | JumpSizes)]
            taken = {name for step in own for name in step.moves}
            joint = JointMove(panel, [name for name in parameters if name not in taken], paths)
            tails = [Tails(panel, True)] if panel.has_tails and "lam" not in joint.moves else []
            return [joint, *filter(audit.allows, tails), *own]
        taken = {name for step in allowed for name in step.moves}
        left = [name for name in parameters if name not in taken]
        in_returns = [name for name in left if {"y", "f"} & set(graph.terms_of([name]))]
        blocks = in_returns, [name for name in left if name not in in_returns]
        return steps + [JointMove(panel, names, paths) for names in blocks if names]
    except Untraceable:
        return steps


def _carried(initvals: InitialValues, graph: Graph, model: pm.Model) -> InitialValues:
    """Starting values of a graph's variables, for those of its centred form."""
    if not isinstance(initvals, Mapping):
        return [_carried(each, graph, model) for each in initvals or ()]  # type: ignore[misc]
    free = [rv.name for rv in model.free_RVs]
    own = {
        name: value for name, value in initvals.items() if name not in free or name in graph.free
    }
    values = graph.read(with_initvals(graph, graph.default_point, own))
    given = [name for name in free if graph.parents(graph.expression(graph.model[name])) & set(own)]
    return {name: values[name] for name in given} | {n: initvals[n] for n in free if n in initvals}
