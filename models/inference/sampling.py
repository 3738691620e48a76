"""From a model and its steps to an ArviZ DataTree."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from covzoo.data.errors import CovzooError, warn, whole_number
from covzoo.kernels.compiled import Array
from covzoo.models.inference.chains import Chain, Job, run_chains
from covzoo.models.inference.recorder import Recorder
from covzoo.models.inference.workers import usable_cores
from covzoo.samplers.assemble import Sweep
from covzoo.samplers.graph import Graph, Point

InitialValues = Mapping[str, Any] | Sequence[Mapping[str, Any]] | None


@dataclass(frozen=True)
class Run:
    """How long to sample, and from where."""

    draws: int
    tune: int
    chains: int
    thin: int
    cores: int | None
    seed: int
    progressbar: bool
    initvals: InitialValues

    def __post_init__(self) -> None:
        for name, least in (("draws", 1), ("tune", 0), ("chains", 1), ("thin", 1)):
            whole_number(name, getattr(self, name), least)
        if self.cores is not None:
            whole_number("cores", self.cores, 1)
        whole_number("random_seed", self.seed, 0)


def sample(sweep: Sweep, names: list[str], recorder: Recorder, run: Run) -> xr.DataTree:
    """Draw ``names`` into ``posterior``, beside ``sample_stats`` and the recorder's groups."""
    if not sweep.graph.free:
        raise CovzooError("Every variable of this model is fixed: there is nothing to sample.")
    starts = _starting_points(sweep.graph, run)
    job = Job(sweep, starts, names, recorder, run.draws, run.tune, run.thin)
    seeds = np.random.SeedSequence(run.seed).spawn(run.chains)
    began = time.perf_counter()
    chains = run_chains(job, seeds, usable_cores(run.cores), run.progressbar)
    seconds = time.perf_counter() - began

    interrupted = any(chain.length < run.draws for chain in chains)
    chains, draws = _most_draws(chains)
    if interrupted:
        warn(f"Sampling was interrupted. The fit holds {len(chains)} chain(s) of {draws} draws.")

    def stack(stores: list[dict[str, Array]]) -> dict[str, Array]:
        return {name: np.stack([store[name][:draws] for store in stores]) for name in stores[0]}

    model = sweep.graph.model
    groups = {
        "posterior": draws_dataset(model, stack([chain.posterior for chain in chains])),
        "sample_stats": draws_dataset(None, stack([chain.stats for chain in chains])),
    }
    groups["posterior"].attrs |= {"sampling_time": seconds, "tuning_steps": run.tune}
    groups |= recorder.groups([chain.latent for chain in chains], draws)
    tree = xr.DataTree.from_dict(groups)
    tree.attrs |= {"interrupted": int(interrupted), "thin": run.thin}
    return tree


def draws_dataset(model: pm.Model | None, draws: Mapping[str, Array]) -> xr.Dataset:
    """Arrays of shape (chain, draw, ...) under the model's dimension names and coordinates."""
    dataset = xr.Dataset()
    for name, array in draws.items():
        named = model.named_vars_to_dims.get(name, ()) if model is not None else ()
        dims = [
            named[axis] if axis < len(named) and named[axis] else f"{name}_dim_{axis}"
            for axis in range(array.ndim - 2)
        ]
        labels = model.coords if model is not None else {}
        coords = {
            dim: np.arange(size) if labels.get(dim) is None else np.array(labels[dim])
            for dim, size in zip(["chain", "draw", *dims], array.shape, strict=True)
        }
        dataset[name] = xr.DataArray(array, coords)
    return dataset


def _starting_points(graph: Graph, run: Run) -> list[Point]:
    given = run.initvals or {}
    each = [given] * run.chains if isinstance(given, Mapping) else list(given)
    if len(each) != run.chains:
        raise CovzooError(f"initvals has {len(each)} entries for {run.chains} chains.")
    return [with_initvals(graph, graph.default_point, initvals) for initvals in each]


def with_initvals(graph: Graph, point: Point, initvals: Mapping[str, Any]) -> Point:
    """A point with the user's natural values put in, after checking them."""
    values, changes = graph.read(point), {}
    for name, value in initvals.items():
        if name not in graph.free:
            raise CovzooError(f"initvals names {name!r}; choose from {', '.join(graph.free)}.")
        like = np.asarray(values[name])
        try:
            changes[name] = np.broadcast_to(value, like.shape).astype(like.dtype)
        except ValueError as error:
            raise CovzooError(f"initvals[{name!r}] must have shape {like.shape}.") from error
    # Together, as one variable's range can depend on another's value.
    for name in changes:
        if not np.isfinite(graph.term(name, values.replace(changes))).all():
            raise CovzooError(f"initvals[{name!r}] is outside what its prior allows.")
    return graph.write(values, changes)


def _most_draws(chains: list[Chain]) -> tuple[list[Chain], int]:
    """ArviZ needs chains of one length: take the length that keeps most draws."""
    lengths = sorted((chain.length for chain in chains), reverse=True)
    if lengths[0] == 0:
        raise KeyboardInterrupt("Interrupted while tuning: there are no draws to keep.")
    _, draws = max((count * length, length) for count, length in enumerate(lengths, start=1))
    return [chain for chain in chains if chain.length >= draws], draws
