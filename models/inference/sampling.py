"""From a model and its steps to an ArviZ DataTree."""

import functools
import math
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from covzoo.data.errors import CovzooError, warn, whole_number
from covzoo.data.labels import counted
from covzoo.kernels.compiled import Array
from covzoo.models.inference.chains import Runner
from covzoo.models.inference.convergence import shortfall
from covzoo.models.inference.job import Chain, Job, Position
from covzoo.models.inference.joining import joined
from covzoo.models.inference.progress import Meter
from covzoo.models.inference.recorder import Recorder
from covzoo.models.inference.resuming import GROUP, Checkpoint, positions_group, positions_of
from covzoo.models.inference.workers import usable_cores
from covzoo.samplers.assemble import Sweep
from covzoo.samplers.graph import Graph, Point

InitialValues = Mapping[str, Any] | Sequence[Mapping[str, Any]] | None

_KILLED = (
    "A chain's process was killed, as the system does when memory runs out. Lower cores= or "
    "draws=, or close other programs."
)


@dataclass(frozen=True)
class Run:
    """How long to sample, from where, and on what.

    Attributes
    ----------
    most : int, optional
        With ``draws="auto"``: after ``draws``, the chains go on until they converge, up to this.
    earlier : xarray.DataTree, optional
        The fit to which the draws are added.
    identity : str
        Tells this model and these data from others in the ``checkpoint`` folder.
    """

    draws: int
    tune: int
    chains: int
    thin: int
    cores: int | None
    seed: int
    progressbar: bool
    initvals: InitialValues
    most: int | None = None
    earlier: xr.DataTree | None = field(default=None, compare=False)
    executor: Executor | None = field(default=None, compare=False)
    checkpoint: Path | None = None
    identity: str = ""

    def __post_init__(self) -> None:
        for name, least in (("draws", 1), ("tune", 0), ("chains", 1), ("thin", 1)):
            whole_number(name, getattr(self, name), least)
        if self.cores is not None:
            whole_number("cores", self.cores, 1)
        whole_number("random_seed", self.seed, 0)

    def __getstate__(self) -> dict[str, Any]:
        # A recorder may hold its task, and so travel with it to the workers.
        return vars(self) | {"earlier": None, "executor": None}

    @property
    def held(self) -> int:
        """The draws that each chain has already."""
        return 0 if self.earlier is None else self.earlier["posterior"].sizes["draw"]

    @property
    def longest(self) -> int:
        """The most draws that a chain can end with."""
        return self.held + max(self.draws, self.most or 0)


def sample(
    sweep: Sweep,
    names: list[str],
    recorder: Recorder,
    run: Run,
    meter: Meter | None = None,
    watched: Callable[[xr.DataTree], xr.Dataset] = lambda tree: tree["posterior"].to_dataset(),
    require_room: Callable[[int], None] = lambda draws: None,
) -> xr.DataTree:
    """Draw ``names`` into ``posterior``, beside ``sample_stats`` and the recorder's groups.

    The chains run in rounds, whose lengths depend on the draws alone: not on time, nor on cores.
    """
    if not sweep.graph.free:
        raise CovzooError("Every variable of this model is fixed: there is nothing to sample.")
    job, meter = Job(sweep, names, recorder, run.tune, run.thin), meter or Meter(False)
    if run.earlier is None:
        points = _starting_points(sweep.graph, run)
        positions = [Position(point, int(run.seed), n) for n, point in enumerate(points)]
    else:
        positions = positions_of(run.earlier, job, int(run.seed))
    tree, held, more, found = run.earlier, run.held, int(run.draws), ""
    first, began = _round(job, positions, held, more), time.perf_counter()
    folder = run.checkpoint and Checkpoint(run.checkpoint, run.identity, job, first)
    with Runner(job, len(first), usable_cores(run.cores), run.executor, meter) as runner:
        while more:
            meter.expect(found, (run.longest - held - more) * run.thin * len(positions))
            chains, keep = _round(job, positions, held, more), None
            if folder:
                chains = [folder.read(held, *each) for each in enumerate(chains)]
                keep = functools.partial(folder.write, held)
            chains = runner.advance(chains, keep)
            if tree is None and not any(chain.length for chain in chains):
                if runner.interrupted:  # Ctrl-C also kills a worker that is still starting.
                    raise KeyboardInterrupt("Interrupted while tuning: there are no draws to keep.")
                raise CovzooError(_KILLED)
            chains = _most_draws(chains) if tree is None else chains
            if added := min(chain.length for chain in chains):
                part, positions = _tree(job, chains, added), [chain.position for chain in chains]
                tree = part if tree is None else joined(tree, part, recorder.kept)
                held += added
            assert tree is not None
            more = 0
            if held < run.longest and not (runner.interrupted or runner.killed):
                factor, found = shortfall(watched(tree))
                more = _next_round(held, factor, run.longest, require_room)
        interrupted = runner.interrupted and held < run.longest
        size = f"{counted(len(positions), 'chain')} of {held:,} draws"
        meter.finish(size)
    if interrupted or runner.killed:
        cause = "Sampling was interrupted." if interrupted else _KILLED
        warn(f"{cause} The fit holds {size}; fit.extend(draws) goes on from there.")

    assert tree is not None
    seconds = time.perf_counter() - began
    if run.earlier is not None:
        seconds += run.earlier["posterior"].attrs.get("sampling_time", 0.0)
        tree = tree.copy()  # If nothing was added, it is the earlier fit's own.
    tree["posterior"].attrs |= {"sampling_time": seconds, "tuning_steps": run.tune}
    tree[GROUP] = xr.DataTree(positions_group(job, positions))
    tree.attrs |= {"interrupted": int(interrupted), "thin": run.thin}
    return tree


def _round(job: Job, positions: list[Position], held: int, more: int) -> list[Chain]:
    """Chains that will add ``more`` draws, with their share of the paths and moments."""
    shares = (-(-n * more // (held + more)) for n in (job.recorder.kept, job.recorder.summed))
    paths, summed = shares
    return [Chain(position, more, paths, summed) for position in positions]


def _next_round(held: int, factor: float, longest: int, require_room: Callable[[int], None]) -> int:
    if factor <= 1:
        return 0
    # Each look is a chance to pass by luck, so looks are few; but the factor is a noisy estimate.
    total = min(math.ceil(held * np.clip(factor, 1.25, 1.5) / 50) * 50, longest)
    try:
        require_room(total)
    except CovzooError as error:
        warn(f"Sampling stopped at {held:,} draws a chain, to keep within memory. {error}")
        return 0
    return total - held


def _tree(job: Job, chains: list[Chain], draws: int) -> xr.DataTree:
    def stack(stores: list[dict[str, Array]]) -> dict[str, Array]:
        return {name: np.stack([store[name][:draws] for store in stores]) for name in stores[0]}

    groups = {
        "posterior": draws_dataset(job.sweep.graph.model, stack([c.posterior for c in chains])),
        "sample_stats": draws_dataset(None, stack([chain.stats for chain in chains])),
    }
    groups |= chains[0].recorder(job.recorder).groups([chain.latent for chain in chains], draws)
    return xr.DataTree.from_dict(groups)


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


def _most_draws(chains: list[Chain]) -> list[Chain]:
    """ArviZ needs chains of one length: take those that keep most draws at the shortest's."""
    lengths = sorted((chain.length for chain in chains), reverse=True)
    _, draws = max((count * length, length) for count, length in enumerate(lengths, start=1))
    return [chain for chain in chains if chain.length >= draws]
