"""The data and shapes of a factor SV graph, as its steps need them. Arrays are (series, time)."""

from functools import cached_property

import numpy as np
from pytensor.graph.basic import Variable

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.factor_sv import residuals
from covzoo.kernels.vector_math import scaled_exp
from covzoo.samplers.graph import Graph, Values
from covzoo.samplers.numpy_function import NumpyFunction

Weights = tuple[Floats, Floats, Floats]


class Panel:
    """Reads the returns, their gaps, the mean term and the pattern of B off the graph."""

    def __init__(self, graph: Graph) -> None:
        if "y" not in [rv.name for rv in graph.model.observed_RVs] or "h" not in graph:
            raise CovzooError(
                "The factor SV steps need observed returns named 'y' and log variances named 'h'. "
                "For another graph, call pm.sample(model=model) without them."
            )
        self.graph = graph
        self.default = graph.read(graph.default_point)
        self.has_factors, self.has_tails, self.has_jumps = (
            "time" in graph.model.named_vars_to_dims.get(name, ()) for name in ("f", "lam", "q")
        )
        law = graph.model["y"].owner
        self.returns = np.ascontiguousarray(self.default["y"].T, dtype=float)
        self.seen = np.ones_like(self.returns)
        location = None
        if (
            len(law.inputs) == 3 and law.inputs[1].dtype == "bool"
        ):  # with_gaps(dist, seen, location)
            self.seen = np.ascontiguousarray(law.inputs[1].data.T, dtype=float)
            location = law.inputs[2]
        elif getattr(law.op, "name", None) == "normal":
            location = law.op.dist_params(law)[0]
        self.assets, self.days = len(self.returns), len(self.returns.T)
        self.factors = len(self.default["f"]) if self.has_factors else 0
        self.processes = self.assets + self.factors
        self.process_seen = np.vstack([self.seen, np.ones((self.factors, self.days))])
        self.scale = np.sqrt(np.square(self.returns).sum(axis=1) / self.seen.sum(axis=1))
        self._shocks = [n for n, has in (("f", self.has_factors), ("q", self.has_jumps)) if has]
        self.mean_parents: list[str] = []
        self._mean_key: list[bytes] | None = None
        self._mean: Floats | None = None
        self._read_mean_term(location)

    @property
    def mean_varies(self) -> bool:
        """Whether the mean term changes from day to day."""
        rng = np.random.default_rng(0)
        nudged = {name: _nudged(self.default[name], rng) for name in self.mean_parents}
        mean = self._location_without_shocks(self.default.replace(nudged))
        return bool((mean != mean[:, :1]).any())

    def vector(self, values: Values, name: str, length: int) -> Floats:
        """A parameter with one entry a series, also where an edit made it one number."""
        value = values[name]
        if value.shape == (length,) and value.dtype == np.float64 and value.flags.writeable:
            return value
        return np.broadcast_to(value, (length,)).astype(float)

    def movable(self, names: tuple[str, ...], length: int) -> list[str]:
        """Those of ``names`` that are free, continuous and of this length."""
        free = (name for name in names if self.graph.is_free_vector(name, length))
        return [name for name in free if self.default[name].dtype.kind == "f"]

    def array(self, values: Values, name: str) -> Array:
        """A matrix in the layout that the kernels are compiled for."""
        return np.require(values[name], requirements=["C", "W"])

    def loadings(self, values: Values) -> Floats:
        if not self.has_factors:
            return np.zeros((self.assets, 0))
        if self.pattern is None:
            return self.array(values, "B")
        return self.fill_pattern(values["B_free"])

    def fill_pattern(self, free: Floats) -> Floats:
        """B with these free entries."""
        assert self.pattern is not None
        B = self.pattern[0].copy()
        B[self.pattern[1]] = free
        return B

    def factor_paths(self, values: Values) -> Floats:
        return self.array(values, "f") if self.has_factors else np.zeros((0, self.days))

    def mean_term(self, values: Values) -> Floats | None:
        """What the returns' mean holds besides factors and jumps; None if nothing."""
        key = [np.asarray(values[name]).tobytes() for name in self.mean_parents]
        if key != self._mean_key:
            mean = self._location_without_shocks(values)
            self._mean_key, self._mean = key, mean if mean.any() or key else None
        return self._mean

    def centred(self, values: Values) -> Floats:
        """The returns less the mean term."""
        mean = self.mean_term(values)
        return self.returns if mean is None else self.returns - mean

    def without_jumps(self, values: Values) -> Floats:
        """The returns less the mean term and the jumps."""
        if not self.has_jumps:
            return self.centred(values)
        q, zeta = self.array(values, "q"), self.array(values, "zeta")
        return residuals.remove_jumps(self.centred(values), q, zeta, self.jump_scale(values))

    def jump_scale(self, values: Values) -> Floats:
        return self.vector(values, "jump_scale", self.assets)

    def explained(self, values: Values) -> Floats:
        """B f."""
        return self.loadings(values) @ self.factor_paths(values)

    def scales(self, values: Values) -> Floats:
        """lambda, and zero at the gaps."""
        return self.seen * values["lam"] if self.has_tails else self.seen

    def weights(self, values: Values) -> Weights:
        """The three arguments after B of the kernels in :mod:`.factors`."""
        returns, h = self.without_jumps(values), self.array(values, "h")
        weighted, weights = residuals.weigh(returns, self.scales(values), h[: self.assets])
        return weighted, weights, scaled_exp(h[self.assets :], -1.0)

    @cached_property
    def pattern(self) -> tuple[Floats, tuple[Array, ...]] | None:
        """B's fixed entries, and where ``B_free`` goes; None if B is not built that way."""
        graph = self.graph
        if "B" not in graph or graph.parents(graph.expression(graph.model["B"])) != {"B_free"}:
            return None
        marks = np.arange(1.0, np.size(self.default["B_free"]) + 1)
        fixed, marked = (self.default.replace({"B_free": v})["B"] for v in (0 * marks, marks))
        free = np.nonzero(marked != fixed)
        if fixed[free].any() or not np.array_equal(marked[free], marks):
            return None
        return np.ascontiguousarray(fixed, dtype=float), free

    @property
    def leaders(self) -> Array:
        """For each factor, the first asset whose loading on it is fixed at one."""
        fixed = self.loadings(self.default) if self.pattern is None else self.pattern[0]
        return np.argmax(fixed == 1, axis=0)

    def _read_mean_term(self, location: Variable | None) -> None:
        graph = self.graph
        self._location = None if location is None else NumpyFunction(graph.expression(location))
        # B and zeta appear in the location, but with the shocks at zero they normally drop out.
        names = [] if self._location is None else self._location.names
        rng = np.random.default_rng(0)
        base = self.default.replace({n: _nudged(self.default[n], rng) for n in names})
        reference = self._location_without_shocks(base)
        self.mean_parents = [
            name
            for name in names
            if name not in (*self._shocks, "B_free", "zeta")
            or not np.array_equal(
                self._location_without_shocks(base.replace({name: _nudged(base[name], rng)})),
                reference,
            )
        ]

    def _location_without_shocks(self, values: Values) -> Floats:
        if self._location is None:
            return np.zeros_like(self.returns)
        given = {name: values[name] for name in self._location.names}
        given |= {name: np.zeros_like(given[name]) for name in self._shocks if name in given}
        return np.broadcast_to(self._location(given), (self.days, self.assets)).T.astype(float, "C")


def _nudged(value: Array, rng: np.random.Generator) -> Array:
    return value + rng.uniform(0, 0.1, value.shape) if value.dtype.kind == "f" else value
