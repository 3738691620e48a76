"""The prior of a block of parameters: all that the graph says of them and the kernels do not."""

from collections.abc import Collection, Mapping, Sequence
from functools import reduce
from operator import add

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Sum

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
        separable, coupled = [], []
        for name in graph.terms_of(names):
            if name not in modelled:
                term = _without_sum(graph.terms[name])
                if _is_elementwise(term, {graph.free[name] for name in names}):
                    separable.append(term)
                else:
                    coupled.append(term.sum())
        every = [term.sum() for term in separable] + coupled
        self._separable, self._coupled, self._total = (
            NumpyFunction(reduce(add, terms)) if terms else None
            for terms in (separable, coupled, every)
        )

    def total(self, values: Values, block: Block) -> float:
        """The log prior at ``block``, with the other variables at ``values``."""
        return float(_evaluate(self._total, values, block))

    def separable(self, values: Values, block: Block) -> Floats:
        """The separable part, element by element. The block's variables share one shape."""
        return _evaluate(self._separable, values, block)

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
        if self._coupled is None:
            return (threshold < 0)[groups]
        accepted = np.zeros(len(log_ratio), dtype=bool)
        current = _evaluate(self._coupled, values, {})
        for element in range(len(accepted)):
            accepted[element] = True
            trial = {n: np.where(accepted[groups], proposed[n], values[n]) for n in self.names}
            density = _evaluate(self._coupled, values, trial)
            # A chain that starts outside a constraint must be free to find its way in.
            if density - current > threshold[element] or current == -np.inf:
                current = density
            else:
                accepted[element] = False
        return accepted[groups]

    def normal_fit(self, values: Values, name: str, width: Floats | float) -> tuple[Floats, Floats]:
        """Mean and precision of a parabola through the separable part around the current value.

        It is exact for a normal prior, and flat where the prior is not concave.
        """
        centre = np.asarray(values[name], dtype=float)
        below, at, above = (
            self.separable(values, {name: centre + side * width}) for side in (-1, 0, 1)
        )
        with np.errstate(all="ignore"):
            precision = (2 * at - below - above) / np.square(width)
            mean = centre + (above - below) / (2 * width * precision)
        usable = np.isfinite(mean) & np.isfinite(precision) & (precision > 0)
        return np.where(usable, mean, centre), np.where(usable, precision, 0.0)


def _evaluate(function: NumpyFunction | None, values: Values, block: Block) -> Floats:
    if function is None:
        return np.zeros(())
    return function({n: block[n] if n in block else values[n] for n in function.names})


def _without_sum(term: Variable) -> Variable:
    if term.owner and isinstance(term.owner.op, Sum):
        return term.owner.inputs[0]
    return term


def _is_elementwise(term: Variable, block: set[Variable]) -> bool:
    for variable in ancestors([term]):
        node = variable.owner
        mixes_elements = node is not None and not isinstance(node.op, Elemwise | CheckAndRaise)
        if mixes_elements and not block.isdisjoint(ancestors([variable])):
            return False
    return True
