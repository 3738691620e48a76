"""What the sampler reads off the graph once: the data, the sizes, and what is its own to draw."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace

from covzoo.kernels.compiled import Floats
from covzoo.samplers.dynamic_factor_sv.added import AddedPath
from covzoo.samplers.dynamic_factor_sv.laws import GraphLaw
from covzoo.samplers.gaussian_paths import GaussianPath, gaussian_path, shape_of
from covzoo.samplers.graph import Graph, Values

PATHS = ("h", "z", "common", "daily", "drift")
"""The latent variables whose laws the kernels compute, as they do that of ``y``."""

# What each parameter is worth in a model without it.
_ABSENT = {"nu": np.inf, "factor_nu": np.inf, "drift_share": 1.0, "memory": 1.0}


def mean_and_offset(model: pm.Model, with_paths: bool = False) -> list[Variable]:
    """What hooks add to the returns (time, asset) and to the log variances (time, process)."""
    paths = [model["h"], *(() if with_paths else (p.variable for p in _further_paths(model)))]
    zeros = {path: pt.zeros(shape_of(path)) for path in paths}
    added = graph_replace(model["own_log_variance"], zeros, strict=False)
    return [model["y"].owner.inputs[2], added.T]


def _further_paths(model: pm.Model) -> list[GaussianPath]:
    days, dims = len(model.coords["time"]), model.named_vars_to_dims
    daily = [rv for rv in model.free_RVs if "time" in dims.get(rv.name, ["time"])]
    found = (gaussian_path(rv, days) for rv in daily if rv.name not in PATHS)
    return [path for path in found if path is not None]


class Panel:
    """Arrays over time are (process, time): the assets, then the factors.

    ``edited`` are those of ``y`` and ``z`` whose laws are to be read from the graph.
    """

    def __init__(self, graph: Graph, edited: Sequence[str] = ()) -> None:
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
        self.rows = {"y": slice(self.assets), "z": slice(self.assets, None)}
        self.laws = {name: GraphLaw(graph, name) for name in edited}

        self.shapes: dict[str, tuple[int, ...]] = {"B": (self.assets, self.factors)}
        self.shapes |= dict.fromkeys(("common_phi", "common_sigma", "daily_sd", "memory"), ())
        self.shapes |= dict.fromkeys(("mu", "phi", "sigma", "nu", "drift_share"), (self.assets,))
        of_factors = ("factor_phi", "factor_sigma", "factor_nu", "gamma", "drift_size")
        self.shapes |= dict.fromkeys(of_factors, (self.factors,))
        self.paths = [name for name in PATHS if name in graph]
        added = [graph.expression(term) for term in mean_and_offset(model, with_paths=True)]
        self._added = [graph.function(term) for term in added]
        self._constant = [
            None if term.names else self._rows(term(self.default)) for term in self._added
        ]
        terms = [graph.function(graph.expression(term)) for term in mean_and_offset(model)]
        self.has_terms = any(term.names or term(self.default).any() for term in terms)
        self.added_paths = [AddedPath(graph, p, self._added[1]) for p in _further_paths(model)]
        derived = [
            graph.expression(model[n]) for n in self.shapes if n in graph and n not in graph.free
        ]
        self.read_elsewhere = set().union(*map(graph.parents, added + derived))
        for name, law in self.laws.items():
            self.read_elsewhere |= law.parents | {"nu" if name == "y" else "factor_nu"}
        read = set(self._added[0].names).union(*(law.parents for law in self.laws.values()))
        self.added_paths = [path for path in self.added_paths if path.name not in read]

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
