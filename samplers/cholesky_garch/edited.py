"""The two blocks for an edited recursion whose density is still a sum over the rows."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pytensor

from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.garch import GARCH
from covzoo.samplers.cholesky_garch.coefficients import Coefficients, Likelihood
from covzoo.samplers.cholesky_garch.rows import Rows
from covzoo.samplers.cholesky_garch.variances import Coordinates, RowMoves
from covzoo.samplers.graph import Graph, Values
from covzoo.samplers.numpy_function import NumpyFunction
from covzoo.samplers.prior import BlockPrior
from covzoo.samplers.step import Changes, GraphStep
from covzoo.samplers.walk import initial_root, walk

ByRow = Callable[[Values], Floats]
"""A number for each row, such as its log likelihood or its innovation's mean variance."""

_MOST_SHARED = 4


def edited_steps(
    rows: Rows, densities: ByRow, variances: ByRow, probe: Values
) -> list[GraphStep] | None:
    """Steps for every variable of the likelihood, or None if some variable suits none.

    What belongs to which row is found by moving it at the ``probe``.
    """
    graph, garps = rows.graph, rows.garps
    left = [name for name in graph.free if name in graph.parents(graph.terms["y"])]
    if any(graph.free[name].dtype != "float64" for name in left):
        return None
    ends, steps = _extremes(graph), list[GraphStep]()
    own = [n for n in left if n != "garp" and _keeps_to(rows.series, n, densities, probe)]
    usual = {*GARCH} <= {*own} and all(ends[name].min() >= 0 for name in GARCH)
    if usual := usual and bool(ends["beta"].max() <= 1):
        own = [*GARCH, *(name for name in own if name not in GARCH)]
    if own:
        coordinates = Coordinates(np.array([ends[name].min() >= 0 for name in own]))
        if usual:
            slopes = _slopes(own, rows.series, variances, probe)
            coordinates = _of_garch(coordinates, slopes, [ends[name] for name in own])
        steps.append(EditedRows(rows, own, coordinates, densities))
    shared = [name for name in left if name not in own and np.ndim(probe[name]) == 0]
    if shared:
        positive = np.array([ends[name].min() >= 0 for name in shared])
        steps.append(SharedNumbers(graph, shared, Coordinates(positive), densities))
    for name in (name for name in left if name not in own + shared):
        if np.ndim(probe[name]) != 1 or graph.key(name) != name:  # It has bounds.
            return None
        apart = name == "garp" and _keeps_to(garps.pairs[0], name, densities, probe)
        steps.append(EditedCoefficients(rows, name, garps.pairs[0] if apart else None, densities))
    return steps if len(shared) <= _MOST_SHARED else None


def _keeps_to(owners: Array, name: str, densities: ByRow, probe: Values) -> bool:
    """Whether each element of a variable moves no row but its owner."""
    if np.shape(probe[name]) != owners.shape:
        return False
    before = densities(probe)
    rows = np.arange(len(before))
    # For any two rows, one of these sets holds the first and not the second.
    for bit in range(len(rows).bit_length()):
        for moved in ((rows >> bit) % 2 == side for side in (0, 1)):
            after = densities(probe.replace({name: _nudged(probe[name], moved[owners])}))
            if not np.allclose(after[~moved], before[~moved], rtol=1e-13, atol=0):
                return False
    return True


def _nudged(x: Floats, which: Array | bool = True) -> Floats:
    return x + which * np.where(x == 0, 1e-6, -1e-3 * x)


def _extremes(graph: Graph) -> dict[str, Floats]:
    """Each free variable's values, with all of them at one end or the other of their transforms."""
    rng, default = np.random.default_rng(0), graph.default_point
    ends = [
        graph.read({key: np.full_like(x, rng.choice([-25, 25])) for key, x in default.items()})
        for _ in range(64)
    ]
    return {name: np.array([end[name] for end in ends]) for name in graph.free}


def _slopes(names: Sequence[str], series: Array, variances: ByRow, probe: Values) -> Floats:
    """Of each row's mean variance in each variable."""
    moved, before = {name: _nudged(probe[name]) for name in names}, variances(probe)
    changes = [(variances(probe.replace({n: moved[n]})) - before)[series] for n in names]
    return np.array(changes) / [moved[name] - probe[name] for name in names]


def _of_garch(plain: Coordinates, slopes: Floats, ends: list[Floats]) -> Coordinates:
    """Where the first three variables act as (omega, alpha, beta), and others may be news too."""
    weights, positive = slopes / slopes[0], plain.positive.copy()
    shifted = [i for i, x in enumerate(ends) if not positive[i] and (x + ends[1]).min() >= 0]
    positive[shifted] = True
    weights[1] -= weights[shifted].sum(axis=0)
    weights[2] = weights[~(positive & (weights > 0).all(axis=1))] = 0.0
    usable = np.isfinite(weights).all() and weights[1].all()
    return Coordinates(positive, weights, shifted) if usable else plain


class EditedRows(RowMoves):
    """The variables that have an element for each row."""

    def __init__(
        self, rows: Rows, moves: Sequence[str], coordinates: Coordinates, densities: ByRow
    ) -> None:
        super().__init__(rows.graph, moves, coordinates)
        self.series, self.densities = rows.series, densities

    def likelihood(self, values: Values) -> Callable[[Floats], Floats]:
        def evaluate(block: Floats) -> Floats:
            return self.densities(values.replace(dict(zip(self.moves, block, strict=True))))[
                self.series
            ]

        return evaluate


class SharedNumbers(GraphStep):
    """A random walk for a few single numbers, on which every row may depend."""

    name = "shared"
    stats = ("accept_shared",)

    def __init__(
        self, graph: Graph, moves: Sequence[str], coordinates: Coordinates, densities: ByRow
    ) -> None:
        super().__init__(graph, moves, ["y"])
        self.coordinates, self.densities = coordinates, densities
        self.prior = BlockPrior(graph, self.moves, ["y"])

    def update(self, values: Values) -> tuple[Changes, Mapping[str, float]]:
        def named(position: Floats) -> Changes:
            x = self.coordinates.natural(position)[0]
            return {name: np.array(each[0]) for name, each in zip(self.moves, x, strict=True)}

        def evaluate(position: Floats) -> Floats:
            block, jacobian = named(position), self.coordinates.natural(position)[1]
            density = self.densities(values.replace(block)).sum() + self.prior.total(values, block)
            return np.vstack([position, density + jacobian])

        root = self.memory.setdefault("root", initial_root(1, [0.1] * len(self.moves)))
        state = evaluate(self.coordinates.position(np.array([[values[n]] for n in self.moves])))
        state, rate = walk(self.rng, state, evaluate, root, 3 * len(self.moves), self.learning_rate)
        return named(state[:-1]), {self.stats[0]: rate}


class EditedCoefficients(Coefficients):
    """A vector by the graph's gradient: in the rows of its ``owners``, or else whole."""

    name = "coefficients"

    def __init__(self, rows: Rows, variable: str, owners: Array | None, densities: ByRow) -> None:
        graph, size = rows.graph, len(rows.centre[variable])
        self.stats = (f"accept_{variable}",)  # type: ignore[misc]
        self.owners, groups = None, np.zeros(size, dtype=int)
        if owners is not None:
            self.owners, groups = np.unique(owners, return_inverse=True)
        super().__init__(rows, variable, groups)
        self.densities = densities
        self.slope = NumpyFunction(pytensor.grad(graph.terms["y"].sum(), graph.free[variable]))

    def likelihood(self, values: Values) -> Likelihood:
        def evaluate(x: Floats, wanted: bool) -> tuple[Floats, Floats]:
            moved = values.replace({self.variable: x})
            logp = self.densities(moved) if wanted else np.zeros(self.rows.assets)
            total = logp.sum(keepdims=True) if self.owners is None else logp[self.owners]
            return total, self.slope(moved)

        return evaluate

    def information(self, values: Values) -> list[Floats]:
        """By differences over about a standard deviation, which smooths a kinked density."""
        x, slope = np.array(values[self.variable]), self.likelihood(values)
        blocks, step = [np.empty((len(own),) * 2) for own in self.members], 1e-3 * np.abs(x) + 1e-7
        for _ in range(2):
            for k in range(max(map(len, blocks))):
                shift, at = np.zeros(len(x)), [own[k] for own in self.members if k < len(own)]
                shift[at] = step[at]
                change = slope(x - shift, False)[1] - slope(x + shift, False)[1]
                for block, own in zip(blocks, self.members, strict=True):
                    if k < len(own):
                        block[k] = change[own] / (2 * step[own[k]])
            blocks = [_definite(block) for block in blocks]
            step = np.concatenate([np.diag(block) for block in blocks]) ** -0.5
        return blocks


def _definite(block: Floats) -> Floats:
    scale = np.sqrt(np.abs(np.nan_to_num(block.diagonal())) + 1e-6)
    sizes, axes = np.linalg.eigh(np.nan_to_num(block + block.T) / 2 / scale / scale[:, None])
    return (axes * np.maximum(np.abs(sizes), 1e-4)) @ axes.T * scale * scale[:, None]
