"""Parts of a graph that have a value for each day, evaluated on other days than the fitted ones.

A hook is plain Python on arrays, so what it reads is found by building the graph on changed data.
"""

import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cached_property

import numpy as np
import pymc as pm
import xarray as xr
from pymc.initial_point import make_initial_point_expression
from pymc.pytensorf import find_rng_nodes, reseed_rngs
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.type import TensorType

from covzoo.kernels.compiled import Array
from covzoo.models.inference.edits import runs_over_time
from covzoo.samplers.graph import in_terms_of
from covzoo.samplers.numpy_function import NumpyFunction

Locate = Callable[[pm.Model], Sequence[Variable]]
Parameters = Mapping[str, Array]
Daily = Callable[[Parameters], list[Array]]
Days = dict[str, Array]
"""``time`` and the data's variables that run over it, as arrays."""

_ROWS_AT_ONCE = 200_000
_PROBED_DAYS = 256
_ROUNDING = 1e-10
# Memory that has faded to this share of its effect counts as over.
_FADED = 1e-6
_LAG = "returns.shift(time=1).fillna(0)"


def days_of(data: xr.Dataset) -> Days:
    return {str(n): v.to_numpy() for n, v in data.variables.items() if v.dims[:1] == ("time",)}


def with_days(data: xr.Dataset, days: Days) -> xr.Dataset:
    """The data with other days. What does not run over time stays."""
    arrays = {name: (data.variables[name].dims, values) for name, values in days.items()}
    return data.drop_dims("time").assign(arrays)


class TermGraph:
    """The terms that ``locate`` finds in ``model``, which is ``graph(data)``.

    ``known`` names the variables whose values will be given; by default all without a time axis.

    Attributes
    ----------
    latent : list of str
        Random variables in the terms that will not be given.
    """

    of_the_graph = True

    def __init__(
        self,
        graph: Callable[[xr.Dataset], pm.Model],
        data: xr.Dataset,
        model: pm.Model,
        locate: Locate,
        known: Collection[str] | None = None,
    ) -> None:
        self.graph, self.data, self.model, self.locate = graph, data, model, locate
        self.parts, self.days = list(locate(model)), days_of(data)
        if known is None:
            known = [rv.name for rv in model.basic_RVs if not runs_over_time(model, rv)]
        unknown = {rv for rv in model.basic_RVs if rv.name not in known}
        # A deterministic may be a term itself, so it is taken only where its parents are not kept.
        given = [rv for rv in model.basic_RVs if rv not in unknown]
        given += [
            v for v in model.deterministics if v.name in known and unknown & {*ancestors([v])}
        ]
        given += [v for v in model.data_vars if v.name in known and not runs_over_time(model, v)]
        reached = set(ancestors(self.parts, blockers=given))
        self.names = [v.name for v in given if v in reached]
        self.latent = [rv.name for rv in model.basic_RVs if rv in unknown and rv in reached]
        self._templates: dict[int, tuple[list[Array], list[int], list[NumpyFunction]]] = {}

    @cached_property
    def fitted(self) -> Daily:
        """The terms on the fitted days. A first axis of length 1 is left so."""
        return self._function(self.model)

    def on(self, data: xr.Dataset) -> Daily:
        """The terms on other days."""
        return self._function(self._build(data))

    @cached_property
    def has_days(self) -> bool:
        """Whether any term has a value for each day."""
        if all(part.type.shape[0] == 1 for part in self.parts):
            return False
        return bool(self.latent) or any(len(value) > 1 for value in self._at_trial)

    @property
    def is_finite(self) -> bool:
        """Whether the fitted days' values follow from the given variables, and are all numbers."""
        return not self.latent and not (
            self.has_days and any(np.isnan(v).any() for v in self._at_trial)
        )

    @property
    def looks_ahead(self) -> bool:
        """Whether a day's value reads its own returns, so that the likelihood is no density."""
        return self.varies and self.problem == _LOOKS_AHEAD["y"]

    @cached_property
    def moves(self) -> bool:
        """Whether the fitted days' values differ."""
        if not self.has_days or not self.is_finite:
            return self.has_days
        return not all(_close([value], [value[:1]]) for value in self._at_trial)

    @property
    def varies(self) -> bool:
        """Whether they differ, or would on other data."""
        return self.moves or bool(self.reads)

    @cached_property
    def reads(self) -> set[str]:
        """The data's variables that a day's value depends on."""
        if not self.has_days or self.problem:
            return set()
        changed = {name: self._try({name: values}) for name, values in self._scrambled.items()}
        return {name for name, values in changed.items() if not _close(values, self._at_trial)}

    @cached_property
    def problem(self) -> str | None:
        """Why a day's value does not follow from what is known by then, and the way to write it."""
        if self.latent:
            return (
                f"depends on the path {self.latent[0]!r}, whose later days are unknown. Build it "
                "from parameters, dates, earlier returns and x"
            )
        if not self.is_finite:
            return f"is missing on some days. Fill its gaps, as in {_LAG}"
        count = len(self.days["time"])
        cuts = sorted({count // 2, count // 2 + 1, count - 3})
        try:
            if not _close(self._try({}), self._at_trial):
                return _BY_HAND
            for name, other in self._scrambled.items():
                for cut in cuts:
                    first = cut + 1 if name == "x" else cut
                    changed = self._try({name: np.r_[self.days[name][:first], other[first:]]})
                    if not _close(_until(changed, cut + 1), _until(self._at_trial, cut + 1)):
                        return _LOOKS_AHEAD.get(name, _LOOKS_AHEAD["y"])
            shorter = self.on(self.data.isel(time=slice(count - 3)))(self._trial)
        except Exception as error:  # Whatever the user's own code raises.
            return f"{_OWN_ARRAY} ({type(error).__name__}: {str(error).partition(chr(10))[0]})"
        if any(len(value) not in (1, count - 3) for value in shorter):
            return _OWN_ARRAY
        return None if _close(shorter, _until(self._at_trial, count - 3)) else _WHOLE_SAMPLE

    @cached_property
    def memory(self) -> tuple[int, bool] | None:
        """How many earlier days a value reads, and whether it ignores the count of days before.

        None if it reads all of them. A trend reads none, but does count them.
        """
        count, length = len(self.days["time"]), 0
        scrambled, whole = self.days | self._scrambled, self._try(self._scrambled)
        pairs = zip(whole, self._at_trial, strict=True)
        effect = [np.subtract(ours, theirs, dtype=float) for ours, theirs in pairs]
        slack = [
            _FADED * _size(a) + _ROUNDING * _size(b) for a, b in zip(effect, whole, strict=True)
        ]
        while length < count - 8:
            days = np.random.default_rng(0).permutation(np.arange(length, count))[:_PROBED_DAYS]
            rows = days[:, None] + np.arange(-length, 1)
            try:
                found = self._try_rows(scrambled, rows)
                if _close(found, _rows(whole, days), slack):
                    return length, True
                pairs = zip(found, self._try_rows(self.days, rows), strict=True)
                if _close([a - b for a, b in pairs], _rows(effect, days), slack):
                    return length, False
            except Exception:  # Such as a window of dates, which needs them in order.
                return None
            length = max(2 * length, 1)
        return None

    @cached_property
    def lead(self) -> int:
        """The days with which every graph is built, as it may take a covariance from them."""
        return min(max(64, 2 * self.data.sizes["asset"]), len(self.days["time"]))

    def last_days(
        self,
        windows: Callable[[Array], Days],
        width: int,
        parameters: Sequence[Parameters],
        owner: Array,
    ) -> list[Array]:
        """The terms (path, ...) on the last of each path's ``width`` days, at its owner's draw.

        ``windows(paths)`` gives arrays (path, width, ...). They are stacked along time, so that
        the hooks run once for all paths. A block of paths with one owner is then evaluated on its
        own stretch of the arrays that the hooks made.
        """
        order = np.argsort(owner, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(owner[order])) + 1)
        size = min(-(-len(owner) // len(groups)), max(_ROWS_AT_ONCE // (2 * width), 1))
        blocks = np.array(
            [np.resize(g[i : i + size], size) for g in groups for i in range(0, len(g), size)]
        )
        length, results = size * width, []
        at_once = max(_ROWS_AT_ONCE // length, 2)
        for some in (blocks[i : i + at_once] for i in range(0, len(blocks), at_once)):
            model = self._stacked(windows(some.ravel()))
            if len(some) == 1:
                found = [self._function(model)(parameters[owner[some[0, 0]]])]
            else:
                function = self._by_block(model, windows(some[0]), length)
                found = (function(parameters[owner[b[0]]], i) for i, b in enumerate(some))  # type: ignore[assignment]
            ends = self.lead + width * np.arange(1, size + 1) - 1
            results += [_rows(values, ends) for values in found]
        places = np.empty(len(owner), dtype=int)
        places[blocks.ravel()] = np.arange(blocks.size)
        return [np.concatenate(values)[places] for values in zip(*results, strict=True)]

    def _by_block(
        self, stacked: pm.Model, block: Days, length: int
    ) -> Callable[[Parameters, int], list[Array]]:
        """The terms of one block, with its arrays cut from those of the stacked graph."""
        arrays = [_value(leaf) for leaf in self._leaves(stacked)]
        if length not in self._templates:
            model = self._stacked(block)
            leaves = self._leaves(model)
            own = [_value(leaf) for leaf in leaves]
            daily = [
                i for i, (a, b) in enumerate(zip(own, arrays, strict=True)) if a.size != b.size
            ]
            inputs = {leaves[i]: leaves[i].type(name=f"array {i}") for i in daily}
            inputs |= {model[name]: model[name].type(name=name) for name in self.names}
            parts = [inputs.get(part) for part in self.locate(model)]
            pairs = zip(parts, clone_replace(list(self.locate(model)), inputs), strict=True)
            functions = [NumpyFunction(b if a is None else a) for a, b in pairs]
            self._templates[length] = own, daily, functions
        own, daily, functions = self._templates[length]

        def at(parameters: Parameters, number: int) -> list[Array]:
            values = {name: parameters[name] for name in self.names}
            for i in daily:
                sizes = zip(own[i].shape, arrays[i].shape, strict=True)
                starts = [(0 if a == b else number * length, a) for a, b in sizes]
                values[f"array {i}"] = arrays[i][tuple(slice(s, s + n) for s, n in starts)]
            return [function(values) for function in functions]

        return at

    def _leaves(self, model: pm.Model) -> list[Variable]:
        inputs = graph_inputs(self.locate(model), blockers=[model[name] for name in self.names])
        held = (v for v in inputs if isinstance(v, Constant | SharedVariable))
        return [v for v in held if isinstance(v.type, TensorType)]

    def _stacked(self, windows: Days) -> pm.Model:
        days = {
            name: np.concatenate([known[-self.lead :], windows[name].reshape(-1, *known.shape[1:])])
            for name, known in self.days.items()
        }
        return self._build(with_days(self.data, days))

    def _build(self, data: xr.Dataset) -> pm.Model:
        with warnings.catch_warnings(action="ignore"):  # The fit has given them.
            return self.graph(data)

    def _function(self, model: pm.Model) -> Daily:
        functions = [in_terms_of(model, self.names, part) for part in self.locate(model)]
        return lambda parameters: [function(parameters) for function in functions]

    def _try(self, changes: Days) -> list[Array]:
        return self.on(with_days(self.data, self.days | changes))(self._trial)

    def _try_rows(self, days: Days, rows: Array) -> list[Array]:
        def windows(paths: Array) -> Days:
            return {name: values[rows[paths]] for name, values in days.items()}

        owner = np.arange(len(rows)) % 4
        return self.last_days(windows, rows.shape[1], [self._trial] * 4, owner)

    @cached_property
    def _at_trial(self) -> list[Array]:
        return self.fitted(self._trial)

    @cached_property
    def _trial(self) -> Parameters:
        """Values that the priors allow, and that switch no part of a term off."""
        model = self.model
        above = set(ancestors([model[name] for name in self.names]))
        free = [rv for rv in model.free_RVs if rv in above]
        points = make_initial_point_expression(
            free_rvs=free,
            rvs_to_transforms=model.rvs_to_transforms,
            initval_strategies={},
            jitter_rvs={rv for rv in free if rv.dtype.startswith("float")},
        )
        reseed_rngs(find_rng_nodes(points), 0)
        values = {rv.name: NumpyFunction(point)({}) for rv, point in zip(free, points, strict=True)}
        values = {n: v + (v == 0) if v.dtype.kind == "i" else v for n, v in values.items()}
        values |= {
            rv.name: _value(model.rvs_to_values[rv]) for rv in model.observed_RVs if rv in above
        }
        return {name: in_terms_of(model, values, model[name])(values) for name in self.names}

    @cached_property
    def _scrambled(self) -> Days:
        """Other values that the data could have had. Some returns are large, to pass thresholds."""
        rng, count = np.random.default_rng(0), len(self.days["time"])
        other = {n: v[rng.permutation(count)] for n, v in self.days.items() if n != "time"}
        if "y" in other:
            y = other["y"]
            other["y"] = _size(y) * rng.choice([0.1, 0.5], y.shape) * rng.standard_normal(y.shape)
        if "x" in other:  # A rare event's dummy would hardly change.
            low, high = other["x"].min(axis=0), other["x"].max(axis=0)
            far = np.where(self.days["x"] > (low + high) / 2, low, high)
            other["x"] = np.where(other["x"] == self.days["x"], far, other["x"])
        return other


_WHOLE_SAMPLE = (
    "changes on the fitted days when days are added, as a mean of the whole sample does. Use a "
    "parameter in its place, or a rolling window of earlier days"
)
_LOOKS_AHEAD = {
    "y": f"reads the same day's or later returns, as a sample mean does too. Read earlier days "
    f"alone, as in {_LAG}, and estimate a level as a parameter",
    "x": "reads later days of x, as centring or scaling by the whole sample does too. Read the "
    "same day or earlier ones, and scale x before the fit",
}
_BY_HAND = (
    "is not the one that the spec builds, so new days have none. Put it in a hook of a subclass, "
    "not in model=, and draw no random numbers there"
)
_OWN_ARRAY = (
    "cannot be built on other days than the fitted ones. Pass dated series as x=, not as arrays "
    "from outside the hook"
)


def _value(leaf: Variable) -> Array:
    return np.asarray(leaf.data if isinstance(leaf, Constant) else leaf.get_value(borrow=True))


def _until(values: list[Array], stop: int) -> list[Array]:
    return [value[:stop] for value in values]


def _rows(values: list[Array], rows: Array) -> list[Array]:
    return [value[rows if len(value) > 1 else np.zeros_like(rows)] for value in values]


def _size(values: Array) -> float:
    return float(np.abs(values[np.isfinite(values)], dtype=float).max(initial=0.0))


def _close(ours: list[Array], theirs: list[Array], slack: list[float] | None = None) -> bool:
    slack = slack or [_ROUNDING * _size(value) for value in theirs]
    triples = zip(ours, theirs, slack, strict=True)
    return all(np.allclose(a, b, rtol=0, atol=atol, equal_nan=True) for a, b, atol in triples)
