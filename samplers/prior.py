"""The prior of a block of parameters: all that the graph says of them and the kernels do not."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property, lru_cache, reduce

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc, MakeVector, ScalarFromTensor
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import All, Sum
from pytensor.tensor.shape import Shape, Shape_i, SpecifyShape

from covzoo.kernels.compiled import Array, Floats
from covzoo.samplers.graph import Graph, Values
from covzoo.samplers.numpy_function import NumpyFunction

Block = Mapping[str, Array]


class BlockPrior:
    """The terms that depend on ``names``, other than those in ``modelled``.

    They include hyperpriors' children and potentials. Terms that act element by element are
    *separable*: a step can then accept or reject for each series at once. The rest are *coupled*.
    """

    def __init__(self, graph: Graph, names: Sequence[str], modelled: Collection[str]) -> None:
        self.names = list(names)
        self._separable: list[NumpyFunction] = []
        self._coupled: list[NumpyFunction] = []
        for name in graph.terms_of(names):
            if name not in modelled:
                term = _by_element(graph.terms[name])
                separable = _is_elementwise(term, {graph.free[name] for name in names})
                (self._separable if separable else self._coupled).append(graph.function(term))

    @property
    def is_coupled(self) -> bool:
        return bool(self._coupled)

    @property
    def given(self) -> set[str]:
        """The variables outside the block that it depends on."""
        terms = self._separable + self._coupled
        return {name for term in terms for name in term.names} - set(self.names)

    @cached_property
    def drifts(self) -> bool:
        """Whether hyperparameters move it from sweep to sweep, and following them is cheap."""
        return bool(self.given) and not self.is_coupled

    def total(self, values: Values, block: Block) -> float:
        """The log prior at ``block``, with the other variables at ``values``."""
        return _sum(self._separable + self._coupled, values, block)

    def separable(self, values: Values, block: Block) -> Floats:
        """The separable part, element by element. The block's variables share one shape."""
        return sum((_evaluate(term, values, block) for term in self._separable), np.zeros(()))

    def one_at_a_time(self, values: Values, name: str, trial: Floats) -> Floats:
        """For each element, the log prior (up to a constant) were it alone moved to ``trial``.

        It serves to shape proposals. Coupled terms cost one evaluation an element.
        """
        heights = self.separable(values, {name: trial}) + np.zeros(trial.shape)
        for element in np.ndindex(trial.shape) if self._coupled else ():
            moved = np.array(values[name], dtype=float)
            moved[element] = trial[element]
            heights[element] += _sum(self._coupled, values, {name: moved})
        return heights

    def accept(
        self,
        rng: np.random.Generator,
        values: Values,
        proposed: Block,
        log_ratio: Floats,
        groups: Array | slice = slice(None),
    ) -> Array:
        """Which elements take their proposal, under ``log_ratio`` and the coupled terms.

        Each element's proposal must be reversible for its likelihood times the separable part,
        once ``log_ratio`` is counted. With ``groups``, each element's index into ``log_ratio``,
        the elements of a group move together.
        """
        threshold = -rng.standard_exponential(len(log_ratio)) - log_ratio
        if not self._coupled:
            return (threshold < 0)[groups]
        accepted = np.zeros(len(log_ratio), dtype=bool)
        current = _sum(self._coupled, values, {})
        for element in range(len(accepted)):
            accepted[element] = True
            density = self._coupled_at(values, proposed, accepted[groups])
            # A chain that starts outside a constraint must be free to find its way in.
            if density - current > threshold[element] or current == -np.inf:
                current = density
            else:
                accepted[element] = False
        return accepted[groups]

    def in_turn(self, values: Values) -> Callable[[Block, Array, slice], Floats]:
        """A function for the log prior's change as each element, in order, moves to its proposal.

        It takes the proposals, which of them are taken, and the elements to answer for.
        """
        current = self.separable(values, {})

        def changes(proposed: Block, taken: Array, elements: slice) -> Floats:
            result = self.separable(values, proposed) - current + np.zeros(len(taken))
            if self._coupled:
                moved = taken & (np.arange(len(taken)) < elements.start)
                height = self._coupled_at(values, proposed, moved)
                for element in range(elements.start, elements.stop):
                    moved[element] = True
                    trial = self._coupled_at(values, proposed, moved)
                    result[element] += trial - height
                    moved[element], height = taken[element], trial if taken[element] else height
            return result[elements]

        return changes

    def _coupled_at(self, values: Values, proposed: Block, moved: Array) -> float:
        block = {name: np.where(moved, proposed[name], values[name]) for name in self.names}
        return _sum(self._coupled, values, block)

    def normal_fit(
        self, values: Values, name: str, width: Floats | float, *, coupled: bool = True
    ) -> tuple[Floats, Floats]:
        """Mean and precision of a parabola through each element's prior around the current value.

        It is exact for a normal prior, and flat where the prior is not concave. Without
        ``coupled`` it is of the separable part alone.
        """
        centre = np.asarray(values[name], dtype=float)
        trials = [np.asarray(centre + side * width) for side in (-1, 0, 1)]
        below, at, above = (
            self.one_at_a_time(values, name, x) if coupled else self.separable(values, {name: x})
            for x in trials
        )
        with np.errstate(all="ignore"):
            precision = (2 * at - below - above) / np.square(width)
            mean = centre + (above - below) / (2 * width * precision)
        usable = np.isfinite(mean) & np.isfinite(precision) & (precision > 0)
        return np.where(usable, mean, centre), np.where(usable, precision, 0.0)


def _evaluate(term: NumpyFunction, values: Values, block: Block) -> Floats:
    return term({n: block[n] if n in block else values[n] for n in term.names})


def _sum(terms: list[NumpyFunction], values: Values, block: Block) -> float:
    return float(sum([np.add.reduce(_evaluate(term, values, block), None) for term in terms]))


@lru_cache(maxsize=32)  # The same result for the same term lets steps share its function.
def _by_element(term: Variable) -> Variable:
    """A term without a final sum, and without PyMC's check of all its parameters at once."""
    node = term.owner
    if node and isinstance(node.op, Sum):
        return node.inputs[0]
    if node and isinstance(node.op, Alloc):
        return pt.alloc(_by_element(node.inputs[0]), *node.inputs[1:])
    if node and isinstance(node.op, CheckParameterValue):
        parts = [each for check in node.inputs[1:] for each in _conditions(check)]
        if all(part.ndim <= term.ndim for part in parts):
            return pt.switch(reduce(pt.and_, parts), node.inputs[0], -np.inf)
    return term


def _conditions(check: Variable) -> list[Variable]:
    if check.owner and isinstance(check.owner.op, ScalarFromTensor | All | MakeVector):
        return [each for part in check.owner.inputs for each in _conditions(part)]
    return [check]


def _is_elementwise(term: Variable, block: set[Variable]) -> bool:
    moving = set(block)
    for node in toposort([term]):
        if moving.isdisjoint(node.inputs) or isinstance(node.op, Shape | Shape_i):
            continue
        keeps_shape = isinstance(node.op, Alloc) and node.outputs[0].ndim == node.inputs[0].ndim
        if not (keeps_shape or isinstance(node.op, Elemwise | CheckAndRaise | SpecifyShape)):
            return False
        moving.update(node.outputs)
    return True
