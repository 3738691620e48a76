"""What CCC and DCC share: GARCH(1,1) variances, and a correlation that may be fitted after them."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from covzoo.kernels.garch import GARCH
from covzoo.models.core.options import Data
from covzoo.models.core.priors import Priors
from covzoo.models.core.record import Record
from covzoo.models.core.results import Results
from covzoo.models.inference.base import Task
from covzoo.models.inference.point_estimate import one_draw
from covzoo.models.parts.compiled_law import CompiledLaw
from covzoo.models.parts.garch_priors import garch_parameters
from covzoo.models.parts.program import Parameters
from covzoo.models.parts.recursion_results import law_at
from covzoo.models.parts.recursive_spec import Shortcut
from covzoo.models.parts.rival import Rival, RivalInference, RivalResults
from covzoo.models.rivals.extended_steps import extended_estimate, own_fits
from covzoo.models.rivals.garch_laws import DynamicCorrelation
from covzoo.models.rivals.two_step import first_step, two_step_estimate
from covzoo.models.rivals.wide_dcc import WideCorrelation
from covzoo.samplers.graph import Graph
from covzoo.samplers.step import Changes

BEYOND = 'method="ml" in two steps, which takes no priors; or CholeskyGARCH'
MOST_JOINT = 50
"""The most assets whose DCC parameters are estimated together."""
MOST_WHOLE = 150
"""The most whose second step takes the whole likelihood, which then needs minutes and gigabytes."""


def _dcc_law(spec: object, p: Parameters) -> tuple[CompiledLaw, tuple[Any, ...]]:
    return DynamicCorrelation.law(), (p.nu, p.omega, p.alpha, p.beta, p.a, p.b, p.S, p.before)


DCC_KERNELS = Shortcut("613065633158bdd5", (*GARCH, "a", "b", "nu"), _dcc_law)


def _wide_law(spec: Any, p: Parameters) -> tuple[CompiledLaw, tuple[Any, ...]]:
    gamma, g, N = (p.gamma, p.g, p.N) if spec.asymmetric else (0 * p.before, 0.0, p.S)
    arguments = p.nu, p.omega, p.alpha, p.beta, gamma, p.a, p.b, g, p.S, N, p.before
    return WideCorrelation.law(), arguments


WIDE_KERNELS = Shortcut(DCC_KERNELS.digest, (*DCC_KERNELS.variables, "gamma", "g"), _wide_law)


@dataclass(frozen=True)
class ConditionalCorrelation(Rival):
    """The option ``two_step``, and the data with each series' own GARCH fit."""

    _: KW_ONLY
    two_step: bool = True

    def prepare(self, data: Data) -> xr.Dataset:
        return first_step(super().prepare(data), self.mean)

    def results(self, record: Record) -> Results:
        return TwoStepResults(record)


def variance_parameters(
    priors: Priors, data: xr.Dataset, asymmetric: bool = False
) -> tuple[Variable, ...]:
    """Add ``omega``, ``alpha``, ``beta`` and any ``gamma`` to the model in context."""
    if priors == "paper":
        priors = {"omega": pm.TruncatedNormal.dist(0, 10, lower=0, upper=1)}
    return garch_parameters(priors, data["variance"].to_numpy(), asymmetric=asymmetric)


@dataclass
class TwoStepInference(RivalInference):
    """Maximum likelihood takes Engle's (2002) two steps, where they estimate the same model.

    With ``pairs`` the second takes a composite likelihood.
    """

    two_step: bool = True
    pairs: bool = False

    def start(self, graph: Graph) -> Changes:
        def initial(data: xr.Dataset) -> Changes:
            # Away from the bounds, where the optimiser's coordinates are flat.
            omega, alpha, beta = (own_fits(data)[name] for name in GARCH)
            omega = omega + 0.001 * data["variance"].to_numpy()
            own = {"omega": omega, "alpha": 0.98 * alpha + 0.002, "beta": 0.995 * beta + 0.001}
            own |= {"gamma": 0.98 * own_fits(data)["gamma"]} if "gjr" in data else {}
            return own | self.initial(data)

        return RivalInference(self.spec, initial).start(graph)

    def estimate(self, task: Task) -> xr.DataTree:
        plain = task.as_built and not isinstance(self.spec.priors, Mapping)
        if task.method != "ml" or not (self.two_step and plain) or task.run.initvals:
            return super().estimate(task)
        model, names = task.model, task.parameters
        law: Any = law_at(model, names)
        second = [name for name in ("a", "b", "g", "nu") if name in names]
        data, pairs = task.data, False
        if "S" in data:
            pairs = self.pairs or data.sizes["asset"] > MOST_JOINT
            whole = None if pairs else lambda at: law(at)[0]
            values, errors, problem = extended_estimate(data, second, whole)
        else:
            values, errors, problem = two_step_estimate(data, second, lambda at, _: law(at)[0])
        idata = xr.DataTree.from_dict(
            {
                "posterior": one_draw(model, values),
                "standard_error": one_draw(model, errors).isel(chain=0, draw=0, drop=True),
            }
        )
        idata.attrs |= {"two_step": 1} | ({"optimiser_problem": problem} if problem else {})
        idata.attrs |= {"composite": 1} if pairs else {}
        return idata


class TwoStepResults(RivalResults):
    def notes(self) -> list[str]:
        attrs = self.record.idata.attrs
        if attrs.get("composite"):
            return ["Fitted in two steps: each variance alone, then neighbouring pairs of assets."]
        if attrs.get("two_step"):
            return ["Fitted in two steps: each variance alone, then the rest. Errors are robust."]
        joint = "Fitted in one step: all parameters maximise the likelihood together."
        return [joint] if attrs["method"] == "ml" else []
