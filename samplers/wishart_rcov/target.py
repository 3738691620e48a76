"""The posterior of Wishart-RCOV as its steps see it: kernels' likelihood, the graph's priors."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pytensor.graph.basic import Variable

from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.wishart_draws import draw_inverse_wishart
from covzoo.kernels.wishart_rcov.density import (
    collapsed_log_likelihood,
    inverse_wishart_kernel,
    inverse_wishart_mass,
    log_det,
    log_likelihood,
)
from covzoo.kernels.wishart_rcov.history import History, are_windows
from covzoo.samplers.graph import Graph, Values
from covzoo.samplers.numpy_function import NumpyFunction
from covzoo.samplers.prior import BlockPrior
from covzoo.samplers.step import Changes, GraphStep


class Family(NamedTuple):
    """The parameters of an inverse Wishart density, or an increment to them."""

    df: float
    scale: Floats


class Position(NamedTuple):
    """A state of the chain, or a proposal."""

    x: Floats
    """The free, continuous ones of ``d`` and ``nu``, end to end on PyMC's unconstrained scale."""
    window: Array
    changes: Changes
    log_density: float


class WishartTarget:
    """What the steps of one graph share.

    Parameters
    ----------
    given : int
        The number of conditioning days.
    conjugate : pair of tensors, optional
        The degrees of freedom and scale of A's prior, if that is inverse Wishart.

    Attributes
    ----------
    exact : bool
        Whether A's conditional is inverse Wishart. If not, that law is only a proposal.
    """

    def __init__(self, graph: Graph, given: int, conjugate: tuple[Variable, ...] | None) -> None:
        self.graph, self.given = graph, given
        free = graph.free
        self.smooth = [n for n in ("d", "nu") if n in free and free[n].dtype.startswith("float")]
        self.moves = self.smooth + [name for name in ("window", "A") if name in free]
        self.draws_a = "A" in free
        conjugate = conjugate if self.draws_a else None
        self.exact = conjugate is not None and set(graph.terms_of(["A"])) == {"A", "rcov"}
        self.conjugate = [NumpyFunction(graph.expression(part)) for part in conjugate or ()]
        self.prior = BlockPrior(graph, self.moves, ["rcov", "A"] if conjugate else ["rcov"])
        self.shapes = {graph.key(n): graph.default_point[graph.key(n)].shape for n in self.smooth}
        self.jacobians = [
            NumpyFunction(graph.expression(transform.log_jac_det(stored, *rv.owner.inputs).sum()))
            for rv, stored in zip(
                (graph.model[n] for n in self.smooth), graph.value_vars(self.smooth), strict=True
            )
            if (transform := graph.model.rvs_to_transforms[rv]) is not None
        ]
        involved = (graph.parents(graph.terms[term]) for term in graph.terms_of(self.moves))
        others = set().union(*involved) - set(self.moves)
        self.drifts = bool(others) or (self.draws_a and not self.exact)
        """Whether what a step learnt at its first sweeps can go out of date."""
        self._history: History | None = None

    def history(self, values: Values) -> History:
        """The graph's data, with the decompositions made so far."""
        if self._history is None or not self._history.holds(values["rcov"], self.given):
            self._history = History(values["rcov"], self.given)
        return self._history

    def likelihood(self, moved: Values, base: Values) -> float:
        """The term ``rcov``, for the audit."""
        d, window, nu, A = (
            (moved if name in self.moves else base)[name] for name in ("d", "window", "nu", "A")
        )
        if not are_windows(window, self.given):
            return -math.inf
        return log_likelihood(self.history(base).statistics(d, window), float(nu), A)


class Conditional:
    """The density of (x, window, A) with every other variable held at ``values``.

    ``site`` is an inverse Wishart approximation to those terms in A that are not conjugate. It
    only shapes proposals: any site gives the right posterior.
    """

    def __init__(
        self, target: WishartTarget, values: Values, site: Family | None, rng: np.random.Generator
    ) -> None:
        self.target, self.values, self.site, self.rng = target, values, site, rng
        self.history = target.history(values)
        self.x = np.concatenate([np.empty(0), *(np.ravel(values.point[k]) for k in target.shapes)])
        self.window: Array = values["window"]
        self._given = {name: values[name] for name in ("d", "nu", "A")}

    def joint(self, x: Floats, window: Array, A: Floats) -> Position:
        """With A held, not integrated out."""
        changes, jacobian = self._natural(x, window)
        changes |= {"A": A} if self.target.draws_a else {}
        density = jacobian + self._rest(changes)
        if density > -math.inf and are_windows(window, self.history.given):
            named = self._given | changes
            prior, mass = self._prior_family(changes)
            statistics = self.history.statistics(named["d"], window)
            density += log_likelihood(statistics, float(named["nu"]), A)
            density += inverse_wishart_kernel(A, *prior) - mass
        else:
            density = -math.inf
        return Position(x, window, changes, _or_minus_infinity(density))

    def current(self) -> Position:
        """The chain's state, comparable with :meth:`propose`."""
        return self._collapsed(self.x, self.window, "current")

    def propose(self, x: Floats, window: Array) -> Position:
        """With A integrated out. Unless the prior is conjugate, a draw of A comes along.

        The density then includes that draw's importance weight, so that the usual ratio corrects
        the conjugate proposal by the graph's prior.
        """
        return self._collapsed(x, window, "draw")

    def profile(self, x: Floats, window: Array) -> float:
        """Like :meth:`propose` with no randomness, for finding modes."""
        return self._collapsed(x, window, "centre").log_density

    def finish(self, position: Position) -> Changes:
        """A step's result. An A that was integrated out is drawn again."""
        if not self.target.exact or position.log_density == -math.inf:
            return position.changes
        family = self.family(position.changes, position.window)
        return position.changes | {"A": draw_inverse_wishart(self.rng, *family)}

    def family(self, changes: Changes, window: Array) -> Family:
        """A's conjugate conditional."""
        named = self._given | changes
        df, scale = self._with_site(self._prior_family(changes)[0])
        statistics, nu = self.history.statistics(named["d"], window), float(named["nu"])
        return Family(df + statistics.days * nu, scale + nu * statistics.scatter)

    def fit_site(self) -> Family | None:
        """Regress the terms that are not conjugate on log |A| and A^-1, where A is likely."""
        if not self.target.draws_a or self.target.exact:
            return None
        prior = self._prior_family({})[0]
        size = len(prior.scale)
        rows, columns = np.tril_indices(size)
        for _ in range(3):
            df, scale = self.family({}, self.window)
            root = np.linalg.cholesky(scale / df)
            # In units of the centre, so that the regression is well conditioned.
            unit = df * np.eye(size)
            draws = [draw_inverse_wishart(self.rng, df, unit) for _ in range(2 * len(rows) + 20)]
            terms = np.array([self._rest({"A": root @ draw @ root.T}) for draw in draws])
            design = np.array([[1, log_det(a), *np.linalg.inv(a)[rows, columns]] for a in draws])
            usable = np.isfinite(terms)
            slopes, scale = np.zeros(design.shape[1]), np.zeros((size, size))
            if usable.sum() > design.shape[1] + 2:
                slopes = -2 * np.linalg.lstsq(design[usable], terms[usable])[0]
            scale[rows, columns] = slopes[2:] / 2
            scale = scale + scale.T
            # Adding (c, c I) keeps the slope at the centre, and makes every conditional proper.
            shift = max(-np.linalg.eigvalsh(scale)[0], -prior.df - slopes[1], 0.0)
            self.site = Family(slopes[1] + shift, root @ (scale + shift * np.eye(size)) @ root.T)
        return self.site

    def _collapsed(self, x: Floats, window: Array, use: str) -> Position:
        target = self.target
        if not target.draws_a:
            return self.joint(x, window, self._given["A"])
        changes, density = self._natural(x, window)
        if not target.exact:
            changes["A"] = self._given["A"]
        if not (are_windows(window, self.history.given) and math.isfinite(density)):
            return Position(x, window, changes, -math.inf)
        named = self._given | changes
        prior, mass = self._prior_family(changes)
        statistics = self.history.statistics(named["d"], window)
        density += collapsed_log_likelihood(statistics, float(named["nu"]), *self._with_site(prior))
        if not target.exact and math.isfinite(density):
            if use != "current":
                df, scale = self.family(changes, window)
                try:
                    drawn = (
                        draw_inverse_wishart(self.rng, df, scale) if use == "draw" else scale / df
                    )
                except np.linalg.LinAlgError:
                    return Position(x, window, changes, -math.inf)
                changes["A"] = drawn
            if self.site is not None:
                df, scale = self.site
                density -= inverse_wishart_kernel(changes["A"], df - len(scale) - 1, scale)
        density += self._rest(changes) - mass
        return Position(x, window, changes, _or_minus_infinity(density))

    def _natural(self, x: Floats, window: Array) -> tuple[Changes, float]:
        """The natural values of the variables that move, and the transforms' log Jacobian."""
        target, first = self.target, 0
        changes = {"window": window} if "window" in target.moves else {}
        point = self.values.point | changes
        for key, shape in target.shapes.items():
            point[key] = x[first : first + math.prod(shape)].reshape(shape)
            first += math.prod(shape)
        moved = target.graph.read(point)
        changes |= {name: moved[name] for name in target.smooth}
        return changes, sum(float(jacobian(moved)) for jacobian in target.jacobians)

    def _rest(self, changes: Changes) -> float:
        return self.target.prior.total(self.values, changes)

    def _prior_family(self, changes: Changes) -> tuple[Family, float]:
        """A's conjugate prior and its log mass. Without one, a flat density stands in."""
        if not self.target.conjugate:
            size = len(self._given["A"])
            return Family(-size - 1.0, np.zeros((size, size))), 0.0
        moved = self.values.replace(changes)
        df, scale = (part(moved) for part in self.target.conjugate)
        return Family(float(df), scale), inverse_wishart_mass(float(df), scale)

    def _with_site(self, prior: Family) -> Family:
        if self.site is None:
            return prior
        return Family(prior.df + self.site.df, prior.scale + self.site.scale)


class MetropolisStep(GraphStep):
    """Decisions between positions, and step sizes that adapt."""

    def choose(self, current: Position, proposal: Position, log_ratio: float = 0.0) -> Position:
        """The Metropolis-Hastings decision. ``log_ratio`` is the proposal's part of the ratio."""
        threshold = -self.rng.standard_exponential() - log_ratio
        return proposal if proposal.log_density - current.log_density > threshold else current

    def step_size(self, name: str | int, start: float) -> float:
        """A random walk's present step size."""
        return self.memory.setdefault(f"step size {name}", start)

    def adapt(self, name: str | int, accepted: bool, wanted: float) -> None:
        """While tuning, move a step size towards the wanted rate of acceptance."""
        self.memory[f"step size {name}"] *= math.exp(2 * self.learning_rate * (accepted - wanted))


class WishartStep(MetropolisStep):
    """The base of the steps whose kernels compute the likelihood."""

    def __init__(self, target: WishartTarget, moves: Sequence[str]) -> None:
        super().__init__(target.graph, moves, modelled=["rcov"])
        self.target = target

    def conditional(self, values: Values) -> Conditional:
        """The density for one update. While tuning, the site follows the chain."""
        conditional = Conditional(self.target, values, self.memory.get("site"), self.rng)
        if self.at_checkpoint:
            self.memory["site"] = conditional.fit_site()
        return conditional


def _or_minus_infinity(density: float) -> float:
    return density if math.isfinite(density) else -math.inf
