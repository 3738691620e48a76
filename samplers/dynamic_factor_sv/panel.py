"""What the sampler reads off the graph once: the data, the sizes, and what is its own to draw."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace

from covzoo.kernels.compiled import Floats
from covzoo.samplers.graph import Graph, Values

PATHS = ("h", "z", "common", "daily", "drift")
"""The latent variables whose laws the kernels compute, as they do that of ``y``."""

# What each parameter is worth in a model without it.
_ABSENT = {"nu": np.inf, "factor_nu": np.inf, "drift_share": 1.0, "memory": 1.0}


def mean_and_offset(model: pm.Model) -> list[Variable]:
    """What hooks add to the returns (time, asset) and to the log variances (time, process)."""
    h, own = model["h"], model["own_log_variance"]
    shape = [len(model.coords[dim]) for dim in ("process", "time")]
    added = graph_replace(own, {h: pt.zeros(shape)})
    return [model["y"].owner.inputs[2], added.T]


class Panel:
    """Arrays over time are (process, time): the assets, then the factors."""

    def __init__(self, graph: Graph) -> None:
        model, self.graph = graph.model, graph
        self.assets, self.factors, self.days, self.blocks = (
            len(model.coords[dim]) for dim in ("asset", "factor", "time", "block")
        )
        days = model.coords["time"]
        self.block = days.index(model.coords["block"][1]) if self.blocks > 1 else self.days
        self.default = graph.read(graph.default_point)
        self.scale = np.asarray(self.default["scale"])
        self.seen = np.ascontiguousarray(model["y"].owner.inputs[1].data.T)
        self.y = np.ascontiguousarray(np.asarray(self.default["y"]).T)
        first, after = self.seen.argmax(axis=1), self.days - self.seen[:, ::-1].argmax(axis=1)
        self.span = np.c_[first, after]

        self.shapes: dict[str, tuple[int, ...]] = {"B": (self.assets, self.factors)}
        self.shapes |= dict.fromkeys(("common_phi", "common_sigma", "daily_sd", "memory"), ())
        self.shapes |= dict.fromkeys(("mu", "phi", "sigma", "nu", "drift_share"), (self.assets,))
        of_factors = ("factor_phi", "factor_sigma", "factor_nu", "gamma", "drift_size")
        self.shapes |= dict.fromkeys(of_factors, (self.factors,))
        self.paths = [name for name in PATHS if name in graph]
        added = [graph.expression(term) for term in mean_and_offset(model)]
        self._added = [graph.function(term) for term in added]
        self._constant = [
            None if term.names else self._rows(term(self.default)) for term in self._added
        ]
        self.has_terms = not all(isinstance(term, float) for term in self._constant)
        derived = [
            graph.expression(model[n]) for n in self.shapes if n in graph and n not in graph.free
        ]
        self.read_elsewhere = set().union(*map(graph.parents, added + derived))

    def owns(self, name: str) -> bool:
        """Whether a variable is free, and the kernels know all that it does in their terms."""
        if name not in self.graph.free or name in self.read_elsewhere:
            return False
        value = self.default[name]
        return value.dtype.kind == "f" and value.shape == self.shapes.get(name, value.shape)

    def read(self, values: Values, name: str) -> Floats:
        value = values[name] if name in self.graph else _ABSENT.get(name, 0.0)
        return value + np.zeros(self.shapes[name])

    def added(self, values: Values) -> list[Floats | float]:
        """The mean (asset, time), and the log variances' offset (process, time)."""
        pairs = zip(self._added, self._constant, strict=True)
        return [self._rows(term(values)) if known is None else known for term, known in pairs]

    @staticmethod
    def _rows(term: Floats) -> Floats | float:
        return np.ascontiguousarray(term.T) if term.any() else 0.0
