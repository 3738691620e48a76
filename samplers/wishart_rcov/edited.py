"""The step for an edited mean matrix or law: all continuous variables at once, from the graph.

Each day's matrix says so much that the posterior is nearly normal given the windows. Laplace
approximations then serve as they do for d and nu alone, and the graph's density corrects them.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.basic import Variable

from covzoo.kernels.compiled import Array, Floats
from covzoo.samplers.flat_density import FlatDensity
from covzoo.samplers.graph import Graph, Point, Values
from covzoo.samplers.numpy_function import NumpyFunction
from covzoo.samplers.step import Changes
from covzoo.samplers.wishart_rcov.mode_search import Laplace, LaplaceTable, search_windows
from covzoo.samplers.wishart_rcov.target import Position
from covzoo.samplers.wishart_rcov.windows import WindowMoves

_MOST_LEAPFROGS = 24
# After these sweeps, an approximation that serves leaves little to tune, and most are skipped.
_ENOUGH_TUNING = 50
# The likely windows get a curvature of their own if their logs are this far from any that has one.
_APART, _MOST_CURVATURES = 0.7, 4


class EditedTarget:
    """The graph's log density in its transformed continuous variables, and its gradient.

    ``windows`` names the free variable that holds the windows, if there is one. ``shortcut``
    is a faster form of the density without a gradient, used if it agrees with the graph's.
    """

    def __init__(self, graph: Graph, windows: str | None, shortcut: Variable | None) -> None:
        self.graph, self.windows = graph, windows
        logp = graph.model.logp()
        self.flat = FlatDensity(graph, logp)
        self.log_density = NumpyFunction(rewrite_pregrad(logp if shortcut is None else shortcut))
        if shortcut is not None:
            x = self.flat.vector(graph.default_point)
            x = x + 0.01 * np.random.default_rng(0).standard_normal(len(x))
            if not np.isclose(self.log_density(self.flat.point(x)), self.flat(x)[0], 1e-9, 1e-6):
                self.log_density = NumpyFunction(rewrite_pregrad(logp))
        self.held = [graph.key(name) for name in graph.free if name not in self.flat.names]


@dataclass
class Joint:
    """The density of (x, window), with any other discrete variables held at ``point``."""

    target: EditedTarget
    point: Point

    def __post_init__(self) -> None:
        name, self.best = self.target.windows, -math.inf
        self.x = self.target.flat.vector(self.point)
        self.window: Array = np.ones(1, dtype=int) if name is None else self.point[name]

    def current(self) -> Position:
        return self.propose(self.x, self.window)

    def propose(self, x: Floats, window: Array) -> Position:
        return Position(x, window, {}, self.profile(x, window))

    def profile(self, x: Floats, window: Array) -> float:
        try:
            density = float(self.target.log_density(self._point(x, window)))
        except np.linalg.LinAlgError:
            return -math.inf
        return density if math.isfinite(density) else -math.inf

    def with_gradient(self, x: Floats, window: Array) -> tuple[float, Floats]:
        self.target.flat.hold(self._point(x, window))
        try:
            return self.target.flat(x)
        except np.linalg.LinAlgError:
            return -math.inf, np.zeros(len(x))

    def finish(self, position: Position) -> Changes:
        target = self.target
        values = target.graph.read(self._point(position.x, position.window))
        return {name: values[name] for name in [*target.flat.names, target.windows] if name}

    def search(self, start: Laplace, longest: int) -> LaplaceTable:
        """The likely windows. The search keeps one curvature: each costs a gradient a variable."""
        table = search_windows(self.profile, self.window, start, longest, self._climb)
        fitted: list[tuple[Floats, Floats]] = []
        for window in map(np.array, table.best(12.0)):
            entry, logs = table.nearest(window), np.log(window)
            gaps = [np.abs(logs - other).sum() for other, _ in fitted]
            if min(gaps, default=math.inf) > _APART and len(fitted) < _MOST_CURVATURES:
                fitted.append((logs, self._root(entry, window)))
                gaps.append(0.0)
            table.add(window, entry._replace(root=fitted[int(np.argmin(gaps))][1]))
        for window in map(np.array, table.best(6.0)[:30]):
            table.add(window, self._climb(window, table.nearest(window)))
        return table

    def polish(self, start: Laplace) -> Laplace | None:
        """The approximation at the present windows, unless a few rounds do not settle it."""
        for _ in range(3):
            found = self._climb(self.window, start)
            start = found._replace(root=self._root(found, self.window))
            slope = self.with_gradient(start.mode, self.window)[1] @ start.root
            if self.profile(start.mode, self.window) > -math.inf and slope @ slope < 0.5:
                return start
        return None

    def _climb(self, window: Array, start: Laplace, *, rough: bool = False) -> Laplace:
        """BFGS from the curvature of ``start``. The last step is taken on trust."""
        x, root = start.mode, start.root
        inverse = np.eye(len(x))
        height, slope = self.with_gradient(x, window)
        self.best = max(self.best, height)
        # Windows that are far behind need only a rough height.
        slope, enough = slope @ root, max((self.best - height) / 4, 8.0) if rough else 0.1
        for _ in range(6 if rough else 30):
            step = inverse @ slope
            if not height > -math.inf:
                break
            if (promised := slope @ step / 2) < enough:
                return Laplace(x + root @ step, root, float(height + promised))
            for share in (1.0, 0.3, 0.05):
                higher, after = self.with_gradient(x + share * root @ step, window)
                if higher > height:
                    break
            else:
                break
            step, fall = share * step, slope - after @ root
            x, height, slope = x + root @ step, higher, after @ root
            if (bend := step @ fall) > 0:
                left = np.eye(len(x)) - np.outer(step, fall) / bend
                inverse = left @ inverse @ left.T + np.outer(step, step) / bend
        return Laplace(x, root, height)

    def _root(self, near: Laplace, window: Array) -> Floats:
        """The covariance's root at a mode, turned as little as may be from that of ``near``."""
        here = self.with_gradient(near.mode, window)
        moved = [self.with_gradient(near.mode + 1e-3 * axis, window) for axis in near.root.T]
        if not all(math.isfinite(height) for height, _ in [here, *moved]):
            return near.root
        bend = np.array([(here[1] - slope) @ near.root / 1e-3 for _, slope in moved])
        strengths, axes = np.linalg.eigh((bend + bend.T) / 2)
        return near.root @ (axes / np.sqrt(np.maximum(np.abs(strengths), 0.05))) @ axes.T

    def _point(self, x: Floats, window: Array) -> Point:
        target = self.target
        point = target.flat.point(x) | {key: self.point[key] for key in target.held}
        return point if target.windows is None else point | {target.windows: window}


class EditedParameters(WindowMoves):
    """Move the windows, then draw from the Laplace approximation, then follow the gradient.

    The Hamiltonian move is made the more often, the worse the approximation did while tuning.
    """

    name = "edited_parameters"

    def __init__(self, target: EditedTarget, start: Laplace, longest: int) -> None:
        self.target, self.start, self.longest = target, start, longest
        self.last: Position | None = None
        own = ("joint_accept", "hamiltonian_accept")
        self.stats = own + (WindowMoves.stats if target.windows else ())  # type: ignore[misc]
        windows = [target.windows] if target.windows else []
        super().__init__(target.graph, target.flat.names + windows, modelled=[])

    def update(self, values: Values) -> tuple[Changes, Mapping[str, float]]:
        settled = self.tune and self.iteration > _ENOUGH_TUNING and self.memory["refused"] < 0.35
        if settled and self.iteration % 8:
            return {}, dict.fromkeys(self.stats, math.nan)
        density = Joint(self.target, values.point)
        state, stats = self._current(density), dict[str, float]()
        if self.iteration == 0 and self.target.windows is None:
            self.memory["table"] = LaplaceTable(density.window, self.start)
        elif self.iteration == 0:
            state = self.adopt(density, state, density.search(self.start, self.longest))
        if self.target.windows is not None:
            state, stats = self.move_windows(density, state)

        laplace, before = self.memory["table"].nearest(state.window), state
        x = laplace.draw(self.rng)
        log_ratio = laplace.log_proposal(state.x) - laplace.log_proposal(x)
        state = self.choose(state, density.propose(x, state.window), log_ratio)
        refused = self.memory.get("refused", 1.0)
        self.memory["refused"] = refused + self.learning_rate * ((state is before) - refused)
        stats |= {"joint_accept": float(state is not before), "hamiltonian_accept": math.nan}

        if self.rng.random() < max(2 * refused - 0.7, 0.03):
            before, state = state, self._hamiltonian(density, state, laplace.root)
            self.adapt("leapfrog", state is not before, 0.8)
            stats["hamiltonian_accept"] = float(state is not before)
        self.last = state
        return density.finish(state), stats

    def _current(self, density: Joint) -> Position:
        """The last sweep's density still holds, unless some other step has moved a variable."""
        last, alone = self.last, len(self.moves) == len(self.graph.free)
        if self.iteration == 0 or last is None or not alone:
            return density.current()
        same = (
            np.allclose(last.x, density.x, 1e-12, 1e-12) and (last.window == density.window).all()
        )
        return last if same else density.current()

    def _hamiltonian(self, density: Joint, state: Position, root: Floats) -> Position:
        """About a quarter of an orbit, after which a normal target has forgotten its start."""
        length = self.rng.uniform(0.7, 1.3) * math.pi / 2
        longest = self.step_size("leapfrog", 0.6)
        count = min(math.ceil(length / longest), _MOST_LEAPFROGS)
        size, x = min(length / count, longest), state.x
        first = self.rng.standard_normal(len(x))
        height, slope = density.with_gradient(x, state.window)
        momentum = first
        for _ in range(count):
            momentum = momentum + size / 2 * slope @ root
            x = x + size * root @ momentum
            height, slope = density.with_gradient(x, state.window)
            if height == -math.inf:
                return state
            momentum = momentum + size / 2 * slope @ root
        log_ratio = float(first @ first - momentum @ momentum) / 2
        return self.choose(state, Position(x, state.window, {}, height), log_ratio)
