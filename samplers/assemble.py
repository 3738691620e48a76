"""Hold the fast steps against the graph, and give what they leave to PyMC's own samplers."""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np
import pymc as pm
from pymc.model.core import ValueGradFunction
from pymc.sampling.mcmc import assign_step_methods
from pymc.step_methods.compound import BlockedStep
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs

from covzoo.data.errors import CovzooError, warn
from covzoo.samplers.graph import Graph, Point, Values
from covzoo.samplers.step import GraphStep, Start

Density = Callable[[Values, Values], float]
"""A term as the kernels compute it, from ``(moved, base)``.

What a step treats as given, such as a mean term, is read from ``base``.
"""

_PROBES = 3
_RELATIVE_TOLERANCE = 1e-9


class Audit:
    """Compares the kernels' log densities with the graph's, at a few random points.

    Parameters
    ----------
    densities : mapping
        For each term that some kernel computes, that computation.
    start : Start, optional
        Points are scattered around it, or else around PyMC's default point.
    """

    def __init__(
        self, graph: Graph, densities: Mapping[str, Density], start: Start | None = None
    ) -> None:
        self.graph = graph
        self.densities = densities
        self.start = start
        self._rng = np.random.default_rng(0)
        centre = graph.default_point
        if start is not None:
            start.setup_chain(self._rng, tune=0, draws=0)
            centre, _ = start.step(centre)
        self._centre = centre
        self._probes = [(self._scatter(), self._scatter()) for _ in range(_PROBES)]
        self._verdicts: dict[tuple[str, str], bool] = {}
        self._bases: dict[tuple[str, int], tuple[float, float]] = {}

    @property
    def probe(self) -> Values:
        """A point of no special kind, near the start."""
        return self._probes[0][0]

    def agrees(self, term: str, variable: str) -> bool:
        """Whether the graph's term and the kernels' change alike when the variable moves."""
        if (term, variable) not in self._verdicts:
            self._verdicts[term, variable] = self._compare(term, variable)
        return self._verdicts[term, variable]

    def is_edited(self, term: str) -> bool:
        """Whether a term is not the one that the kernels compute, constants aside."""
        if term not in self.graph.terms:
            return True
        return not all(self._matches_at(term, probe) for probe in range(_PROBES))

    def allows(self, step: GraphStep) -> bool:
        return self.objection(step) is None

    def first(self, variants: Iterable[GraphStep]) -> GraphStep:
        """The first variant of a step that is allowed, or else the last."""
        for step in variants:
            if self.allows(step):
                break
        return step

    def objection(self, step: GraphStep) -> str | None:
        """Why the step would sample another model than the graph's, if it would."""
        for variable in step.latent:
            if variable not in self.graph.free:
                return f"{variable!r} is not a free variable"
            for term in self.graph.terms_of([variable]):
                if term not in step.modelled:
                    return f"{term!r} adds a term in {variable!r}"
        for term in step.modelled:
            if term not in self.graph.terms:
                return f"the graph has no random variable {term!r}"
            for variable in step.moves:
                if not self.agrees(term, variable):
                    return f"the density of {term!r} depends on {variable!r} in another way"
        return None

    def _scatter(self) -> Values:
        graph, rng = self.graph, self._rng
        point: Point = dict(self._centre)
        for name in graph.free:
            key = graph.key(name)
            value = point[key]
            if value.dtype.kind == "f":
                # No wider than the values' own size, which may be in any unit.
                size = np.sqrt(np.mean(np.square(value))) if value.size else 0.0
                width = 0.2 * min(size, 1.0) if size > 0 else 0.01
                noise = rng.standard_normal(value.shape)
                trials = [value + width * shrink * noise for shrink in (1.0, 0.1, 0.01, 0.001)]
            else:
                trials = [value + rng.integers(0, 2, value.shape) * sign for sign in (1, -1)]
            for trial in trials:
                moved = point | {key: np.asarray(trial, dtype=value.dtype)}
                if self._is_possible(name, graph.read(moved)):
                    point = moved
                    break
        return graph.read(point)

    def _is_possible(self, name: str, values: Values) -> bool:
        small = np.size(values[name]) < 1000
        children = [t for t in self.graph.terms_of([name]) if small and t in self.densities]
        return all(np.isfinite(self.graph.term(t, values)).all() for t in {name, *children})

    def _pair(self, term: str, moved: Values, base: Values) -> tuple[float, float]:
        theirs = float(self.graph.term(term, moved).sum())
        try:
            with np.errstate(all="ignore"):
                return theirs, float(self.densities[term](moved, base))
        except (KeyError, ValueError, IndexError):  # The edit renamed or reshaped a variable.
            return theirs, np.nan

    def _base(self, term: str, probe: int) -> tuple[float, float]:
        if (term, probe) not in self._bases:
            base = self._probes[probe][0]
            self._bases[term, probe] = self._pair(term, base, base)
        return self._bases[term, probe]

    def _matches_at(self, term: str, probe: int) -> bool:
        other = self._probes[probe][1]
        return _same_change(self._base(term, probe), self._pair(term, other, other))

    def _compare(self, term: str, variable: str) -> bool:
        for probe, (base, other) in enumerate(self._probes):
            moved = base.replace({variable: other[variable]})
            if not _same_change(self._base(term, probe), self._pair(term, moved, base)):
                return False
        return True


def _same_change(before: tuple[float, float], after: tuple[float, float]) -> bool:
    gap = (after[0] - before[0]) - (after[1] - before[1])
    tolerance = 1e-6 + _RELATIVE_TOLERANCE * (abs(before[0]) + abs(after[0]))
    return bool(np.isfinite(gap) and abs(gap) <= tolerance)


class Sweep(list[BlockedStep]):
    """The steps of one sweep, in order, as ``pm.sample(step=...)`` takes them.

    Attributes
    ----------
    edited : list of str
        The terms of the graph that differ from what the model's kernels assume.
    """

    def __init__(self, graph: Graph, steps: Sequence[BlockedStep], edited: Sequence[str]) -> None:
        super().__init__(steps)
        self.graph = graph
        self.edited = list(edited)


def assemble(audit: Audit, steps: Sequence[GraphStep]) -> Sweep:
    """The steps that sample this graph exactly, then PyMC's for every variable left over."""
    graph = audit.graph
    kept: list[BlockedStep] = []
    objections = []
    for step in steps:
        if not step.moves:
            continue
        if (objection := audit.objection(step)) is None:
            kept.append(step)
        else:
            objections.append(f"{step.name} ({objection})")
    drawn = {name for step in kept for name in step.moves}
    left = [name for name in graph.free if name not in drawn]
    if objections:
        fallback = f" PyMC's own, slower samplers take {', '.join(left)}." if left else ""
        warn(
            "The model's structure was edited, so these steps stand aside: "
            f"{'; '.join(objections)}.{fallback}"
        )
    first = [] if audit.start is None else [audit.start]
    edited = [term for term in audit.densities if audit.is_edited(term)]
    return Sweep(graph, first + kept + pymc_steps(graph, left), edited)


def pymc_steps(graph: Graph, names: Sequence[str]) -> list[BlockedStep]:
    """PyMC's own choice of samplers for these variables. NUTS sees only their terms."""
    if not names:
        return []
    model = graph.model
    taken = Start(graph, lambda rng: {})
    taken.vars = graph.value_vars(name for name in graph.free if name not in names)
    _, chosen = assign_step_methods(model, taken)
    steps = []
    for method, variables in chosen.items():
        options = {"model": model, "initial_point": graph.default_point}
        if method is pm.NUTS:
            options["logp_dlogp_func"] = _local_gradient(graph, variables)
            if len(names) < len(graph.free):
                # The other steps move its target's scale, so a step that suits most sweeps
                # diverges in a few.
                options["target_accept"] = 0.95
        try:
            steps.append(method(variables, **options))
        except NotImplementedError as error:
            raise CovzooError(
                f"PyMC cannot sample {', '.join(v.name for v in variables)}: {error}. "
                "Undo the edit, or pass steps of your own to pm.sample."
            ) from error
    return steps


def _local_gradient(graph: Graph, variables: list[Variable]) -> ValueGradFunction:
    model = graph.model
    every = model.basic_RVs + model.potentials
    terms = [t for t in model.logp(every, sum=False) if set(graph_inputs([t])) & set(variables)]
    cost = sum(term.sum() for term in terms)
    used = set(graph_inputs([cost]))
    others = [v for v in model.value_vars if v not in variables]
    # With no other variable named at all, PyMC's step would take the whole point for its own.
    given = {v: graph.default_point[v.name] for v in [v for v in others if v in used] or others[:1]}
    function = ValueGradFunction(
        [cost],
        variables,
        given,
        model=model,
        initial_point=graph.default_point,
        ravel_inputs=True,
        on_unused_input="ignore",
    )
    function.set_extra_values(graph.default_point)
    function.trust_input = True
    return function
