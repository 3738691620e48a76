"""One chain's work, in a form that can stop after any sweep and go on in any process."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from pymc.step_methods.compound import CompoundStep, CompoundStepState
from threadpoolctl import threadpool_limits

from covzoo.kernels.compiled import Array
from covzoo.models.inference.recorder import Latent, Recorder, store
from covzoo.samplers.assemble import Sweep
from covzoo.samplers.graph import Point, Values


@dataclass(frozen=True)
class Position:
    """Where a chain stands.

    Attributes
    ----------
    entropy, number : int
        They seed a chain that has not begun.
    sweeps : int
        Those done, tuning included.
    steps : CompoundStepState, optional
        All that the steps have learned, and their generators.
    natural : dict
        The values that the steps wrote, which a transform and its inverse would round.
    """

    point: Point
    entropy: int
    number: int
    sweeps: int = 0
    steps: CompoundStepState | None = None
    natural: dict[str, Array] = field(default_factory=dict)


@dataclass
class Chain:
    """One chain in one round: ``length`` of its ``draws`` are done.

    Of these draws, ``paths`` keep their whole paths and ``summed`` go into the moments.
    """

    position: Position
    draws: int
    paths: int
    summed: int
    length: int = 0
    posterior: dict[str, Array] = field(default_factory=dict)
    stats: dict[str, Array] = field(default_factory=dict)
    latent: Latent = field(default_factory=Latent)

    @property
    def finished(self) -> bool:
        return self.length == self.draws

    def recorder(self, recorder: Recorder) -> Recorder:
        return replace(recorder, draws=self.draws, kept=self.paths, summed=self.summed)


@dataclass
class Job:
    """What all chains share."""

    sweep: Sweep
    names: list[str]
    recorder: Recorder
    tune: int
    thin: int

    def run(self, chain: Chain, proceed: Callable[[int], bool]) -> Chain:
        """Advance a chain in place, to its end or for as long as ``proceed(sweeps)`` allows."""
        step, graph, at = CompoundStep(self.sweep), self.sweep.graph, chain.position
        fresh, recorder = step.sampling_state, chain.recorder(self.recorder)
        point, sweeps = at.point, at.sweeps
        seed = np.random.SeedSequence(at.entropy, spawn_key=(at.number,))
        _keep_freed_memory()
        try:
            step.setup_chain(np.random.default_rng(seed), self.tune, chain.draws * self.thin)
            step.reset_tuning()
            if at.steps is not None:
                step.sampling_state = at.steps
            graph.remember(point, at.natural)
            with threadpool_limits(1):
                while proceed(sweeps) and not chain.finished:
                    if sweeps == self.tune:
                        step.stop_tuning()
                    point, stats = step.step(point)
                    sweeps += 1
                    if sweeps > self.tune and (sweeps - self.tune) % self.thin == 0:
                        self._keep(chain, recorder, graph.read(point), stats)
            state, natural = step.sampling_state, graph.remembered(point)
            chain.position = Position(point, at.entropy, at.number, sweeps, state, natural)
        finally:
            step.sampling_state = fresh
        return chain

    def sweeps_left(self, chain: Chain) -> int:
        tuning = max(self.tune - chain.position.sweeps, 0)
        return tuning + (chain.draws - chain.length) * self.thin

    def _keep(
        self, chain: Chain, recorder: Recorder, values: Values, stats: list[dict[str, Any]]
    ) -> None:
        numbers = {
            name: value
            for group in stats
            for name, value in group.items()
            if isinstance(value, float | int | np.number | np.bool_) or np.shape(value) == ()
            if name != "warning"
        }
        row = {name: values[name] for name in self.names}
        store(chain.posterior, row, chain.length, chain.draws)
        store(chain.stats, numbers, chain.length, chain.draws)
        recorder.record(chain.latent, chain.length, values)
        chain.length += 1


def _keep_freed_memory() -> None:
    """Stop glibc from handing every sweep's arrays back to the system, to fault them in again.

    It keeps blocks up to the size of the largest that it has seen freed, below 32 MB.
    """
    np.empty(31 << 20, dtype=np.uint8)
