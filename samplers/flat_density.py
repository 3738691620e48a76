"""A model's log density and gradient as a function of one vector, with nothing compiled."""

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.blocking import DictToArrayBijection, RaveledVars
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace

from covzoo.kernels.compiled import Floats
from covzoo.samplers.graph import Graph, Point
from covzoo.samplers.numpy_function import NumpyFunction


class FlatDensity:
    """``logp`` over the transformed values of a model's continuous variables, end to end.

    Parameters
    ----------
    graph : Graph
    logp : Variable
        In the model's value variables, such as ``model.logp()``.

    Attributes
    ----------
    names : list of str
        The continuous free variables.
    owners : ndarray of str
        The variable that each coordinate belongs to.
    """

    # With _pytensor_function and _extra_vars_shared, all that PyMC's NUTS asks of a gradient.
    dtype = "float64"
    _raveled_inputs = True

    def __init__(self, graph: Graph, logp: Variable) -> None:
        self.graph = graph
        default = graph.default_point
        self.names = [name for name in graph.free if default[graph.key(name)].dtype.kind == "f"]
        self._keys = [graph.key(name) for name in self.names]
        self._layout = DictToArrayBijection.map({k: default[k] for k in self._keys}).point_map_info
        self.owners = np.repeat(self.names, [default[key].size for key in self._keys])

        given = graph.value_vars(name for name in graph.free if name not in self.names)
        self._extra_vars_shared = {
            v.name: pytensor.shared(default[v.name], shape=v.type.shape) for v in given
        }
        swaps = {v: self._extra_vars_shared[v.name] for v in given}
        logp = rewrite_pregrad(graph_replace(logp, swaps, strict=False))
        slopes = pytensor.grad(logp, graph.value_vars(self.names), disconnected_inputs="ignore")
        self._function = NumpyFunction(
            rewrite_pregrad(pt.concatenate([logp[None], *(slope.ravel() for slope in slopes)]))
        )

    def __call__(self, vector: Floats) -> tuple[float, Floats]:
        """The log density and its gradient. Where either is not finite, the density is -inf."""
        both = self._function(DictToArrayBijection.rmap(RaveledVars(vector, self._layout)))
        if not np.isfinite(both).all():
            return -np.inf, np.zeros(len(vector))
        return both[0], both[1:]

    _pytensor_function = __call__

    def hold(self, point: Point) -> None:
        """Put the discrete variables at their values in ``point``."""
        for key, shared in self._extra_vars_shared.items():
            shared.set_value(point[key])

    def vector(self, point: Point) -> Floats:
        """The coordinates of a point."""
        return np.concatenate([np.ravel(point[key]) for key in self._keys])

    def point(self, vector: Floats) -> Point:
        """The point with these coordinates, and any discrete variables at their defaults."""
        raveled = RaveledVars(vector, self._layout)
        return DictToArrayBijection.rmap(raveled, self.graph.default_point)
