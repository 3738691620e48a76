"""Decide before a fit where its results will come from, and say which it will not have."""

from dataclasses import dataclass

import xarray as xr

from covzoo.data.errors import CovzooError, warn
from covzoo.data.labels import listed
from covzoo.models.core.daily import check_daily_terms
from covzoo.models.factor_sv.day_law import TERMS, DayLaw
from covzoo.models.factor_sv.posterior import mean_of
from covzoo.models.factor_sv.recorder import GeneralReader, PathReader
from covzoo.models.inference.base import Task
from covzoo.models.inference.edits import LimitWarning
from covzoo.samplers.assemble import Audit
from covzoo.samplers.daywise import Untraceable
from covzoo.samplers.factor_sv.panel import Panel
from covzoo.samplers.factor_sv.statement import NEXT_SHOCK

_WITHOUT = "The fit will have no forecasts, densities of new days or marginal likelihood"
_THE_WAY = (
    "Make the log variances from pm.AR, pm.GaussianRandomWalk or a pm.Normal for each day, and "
    "return one elementwise law from observation, such as a pm.Mixture in place of jumps, "
    'or a pm.StudentT in place of errors="t"'
)


@dataclass
class Route:
    """How draws are read, and the terms of the graph that results will not be able to follow."""

    reader: PathReader
    edited: list[str]

    def mark(self, idata: xr.DataTree) -> None:
        panel, built_in = self.reader.panel, not isinstance(self.reader, GeneralReader)
        idata.attrs["edited"] = " ".join(self.edited)
        idata["state"].attrs |= {
            "mean_varies": int(panel.mean_varies),
            "tails": int(built_in and panel.has_tails),
        }


def choose_route(task: Task, panel: Panel, audit: Audit | None, parameters: list[str]) -> Route:
    """The built-in kernels where the audit, if any, finds their laws, and else the graph's own."""
    if audit is None:
        return Route(PathReader(panel), [])
    graph = panel.graph
    paths = [name for name in graph.free if name not in (*parameters, "B_free", "nu_index")]
    added = [term for term in graph.terms_of(paths) if term not in (*paths, "y")]
    if added:
        warn(
            f"{listed(added)} adds a term in the latent paths, which has no law on later days. "
            f"{_WITHOUT}. State the paths' law in log_variance or factor_law instead.",
            LimitWarning,
        )
    edited = [term for term in audit.densities if audit.is_edited(term)]
    if not {*paths, NEXT_SHOCK}.isdisjoint(panel.mean_parents) and "y" not in edited:
        edited.append("y")
    if not edited:
        if panel.mean_varies:
            check_daily_terms(task, mean_of)
        return Route(PathReader(panel), added)
    try:
        reader = GeneralReader(panel, DayLaw(graph.model, parameters))
        reader.check(audit.probe)
    except (Untraceable, CovzooError) as error:
        warn(f"{_WITHOUT}, because {str(error).rstrip('.')}. {_THE_WAY}.", LimitWarning)
        return Route(PathReader(panel), edited + added)
    if reader.law.has_terms:
        check_daily_terms(task, reader.law.terms, TERMS)
    return Route(reader, added)
