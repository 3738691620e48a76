"""How dynamic factor SV is sampled, and what is kept of each draw."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from covzoo.data.errors import warn
from covzoo.data.labels import listed
from covzoo.kernels.compiled import Array
from covzoo.models.core.daily import check_daily_terms
from covzoo.models.dynamic_factor_sv.alignment import aligned
from covzoo.models.dynamic_factor_sv.lanes import DIMS, TERMS, kept_parameters
from covzoo.models.inference.base import Inference, Task
from covzoo.models.inference.edits import LimitWarning, runs_over_time
from covzoo.models.inference.recorder import Recorder
from covzoo.models.parts.centring import centred
from covzoo.samplers.assemble import Audit, Sweep, pymc_steps
from covzoo.samplers.dynamic_factor_sv.laws import Tables
from covzoo.samplers.dynamic_factor_sv.panel import Panel, mean_and_offset
from covzoo.samplers.dynamic_factor_sv.start import start
from covzoo.samplers.dynamic_factor_sv.state import State, log_density
from covzoo.samplers.dynamic_factor_sv.step import FactorsAndPaths
from covzoo.samplers.elementwise import Hyperparameters, can_walk
from covzoo.samplers.graph import Graph, Values
from covzoo.samplers.step import Start

# Chains need not agree on these: the factors' order and signs mean nothing, and the returns see
# only the product of the drift's two scales.
_UNIDENTIFIED = {"B", "B_column", "B_local", "loadings", "drift", "drift_size", "gamma"}
_UNIDENTIFIED |= {"factor_phi", "factor_sigma", "factor_nu", "drift_share"}
# On large panels, draws="auto" stops at this many draws of a chain times processes times days.
_MOST_WORK, _LOWEST_CAP = 4.4e8, 3000


class DynamicInference(Inference):
    draws, tune = "auto", 500
    least_draws, most_draws = 1000, 8000

    def __init__(self) -> None:
        self._graph, self._audited = (
            cache(lambda model: Graph(centred(model, "B"))),
            cache(_audited),
        )

    def graph(self, model: pm.Model) -> Graph:
        return self._graph(model)

    def check(self, task: Task) -> None:
        panel, edited = self._audited(self.graph(task.model))
        if panel is None:
            warn(
                f"The law of {listed(edited)} was edited, so PyMC's own, far slower samplers take "
                "the model, and the fit will have no forecasts or densities of new days. To keep "
                "both, add to super().log_variance(mu, phi, sigma) any terms, and Gaussian paths "
                "of which each process reads one row; and give observation and factor_law a law "
                "that only moves with location and stretches with sd. FactorSV follows more.",
                LimitWarning,
            )
        else:
            check_daily_terms(task, mean_and_offset, TERMS)

    def sweep(self, graph: Graph) -> Sweep:
        panel, edited = self._audited(graph)
        if panel is None:
            return Sweep(graph, pymc_steps(graph, list(graph.free)), edited)
        main = FactorsAndPaths(panel)
        left = [name for name in graph.free if name not in main.drawn]
        walked = [name for name in left if can_walk(graph, name)]
        steps = [Start(graph, partial(start, panel)), main]
        steps += [Hyperparameters(graph, walked)] if walked else []
        return Sweep(graph, steps + pymc_steps(graph, [n for n in left if n not in walked]), edited)

    def reported(self, task: Task) -> list[str]:
        model = task.model
        hidden = {rv.name for rv in model.free_RVs if runs_over_time(model, rv)} | _UNIDENTIFIED
        # The parts of a user's prior for those are as unidentified, and the results need none.
        owners = [model[name] for name in _UNIDENTIFIED - {"loadings"} if name in model]
        dims = model.named_vars_to_dims
        hidden |= {v.name for v in ancestors(owners) if "factor" in dims.get(v.name, ())}
        return [name for name in super().reported(task) if name not in {*hidden, "scale"}]

    def recorder(self, task: Task, graph: Graph) -> Recorder:
        coords = {dim: np.array(labels) for dim, labels in graph.model.coords.items()}
        days = task.data["time"].to_numpy()
        coords |= {"time": days, "block": days[:: int(task.data["block_days"])]}
        dims = {f"paths/{name}": each for name, each in DIMS.items()}
        return Recorder(dims, coords, paths=partial(_kept, self._audited(graph)[0]))

    def estimate(self, task: Task) -> xr.DataTree:
        if task.run.most == self.most_draws:
            cells = len(task.model.coords["process"]) * task.data.sizes["time"]
            most = min(max(int(round(_MOST_WORK / cells, -2)), _LOWEST_CAP), self.most_draws)
            task = replace(task, run=replace(task.run, most=most))
        idata = super().estimate(task)
        idata["paths"] = xr.DataTree(aligned(idata["paths"].to_dataset(), task.data["scale"]))
        panel = self._audited(self.graph(task.model))[0]
        idata["paths"].attrs["has_terms"] = int(panel is not None and panel.has_terms)
        return idata


def _audited(graph: Graph) -> tuple[Panel | None, list[str]]:
    """The panel if the sampler can follow the graph, and else the terms that it cannot."""
    with suppress(KeyError, ValueError, AttributeError):  # An edit renamed or reshaped a path.
        panel, edited = _checked(Panel(graph))
        if laws := [term for term in edited if term in ("y", "z")]:
            panel, edited = _checked(Panel(graph, laws))
        return None if edited else panel, edited
    return None, ["h"]


def _checked(panel: Panel) -> tuple[Panel, list[str]]:
    graph, terms = panel.graph, ["y", *panel.paths]
    densities = {term: partial(log_density, panel, term) for term in terms}
    audit = Audit(graph, densities, Start(graph, partial(start, panel)))
    edited = [term for term in terms if audit.is_edited(term)]
    edited += [name for name in panel.paths if not panel.owns(name)]
    added = [path.name for path in panel.added_paths if path.locate(audit.probe)]
    daily = [name for name in graph.free if runs_over_time(graph.model, graph.model[name])]
    edited += [term for term in graph.terms_of(panel.paths + daily) if term not in terms + added]
    edited += [term for term in graph.terms_of(panel.paths) if term in added]
    edited += [name for name in added if set(graph.terms_of([name])) - {name, "y"}]
    for name, law in panel.laws.items():
        cells = law(audit.probe, np.full(State(panel, audit.probe).H[panel.rows[name]].shape, 0.7))
        edited += [] if np.allclose(cells, cells[:, :1]) else [name]
    return panel, list(dict.fromkeys(edited))


def _kept(panel: Panel | None, values: Values) -> Mapping[str, Array]:
    names = [name for name in ("log_variance", "loadings", "common") if name in values.graph]
    paths = {name: np.array(values[name], np.float32) for name in names}
    paths |= {} if panel is None else kept_parameters(State(panel, values))
    if "law" in paths:
        paths["log_variance"] += np.log(Tables(paths["law"]).variance)[:, None]
    return paths
