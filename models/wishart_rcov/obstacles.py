"""Before a fit: which results the kernels can give, which the graph must, and which neither can."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable, equal_computations
from pytensor.graph.traversal import ancestors
from pytensor.tensor.shape import SpecifyShape

from covzoo.data.errors import warn
from covzoo.kernels.compiled import Floats
from covzoo.kernels.wishart_rcov.history import earlier_means, first_modelled, is_present
from covzoo.kernels.wishart_rcov.paths import Parameters
from covzoo.models.core.daily import check_daily_terms
from covzoo.models.inference.base import Task
from covzoo.models.inference.edits import LimitWarning, runs_over_time
from covzoo.models.wishart_rcov.averages import MovingAverage
from covzoo.models.wishart_rcov.day_by_day import is_normal, matrices_law, returns_law
from covzoo.models.wishart_rcov.law import WishartProcessRV
from covzoo.models.wishart_rcov.one_day import (
    LOCATION,
    MATRIX,
    MEAN,
    RETURNS,
    Inputs,
    OneDay,
    keyed,
    matrix_terms,
    return_terms,
)
from covzoo.samplers.graph import Graph, Values
from covzoo.samplers.numpy_function import NumpyFunction

LAW_OF_MATRICES = "A term in mean_matrix or matrix_law"
LAW_OF_RETURNS = "A term in mean_term or observation"
NO_DRAWS = (
    "cannot be drawn from for a batch of days, which forecasts and the returns' densities need. "
    "Give pm.CustomDist.dist a dist= or random= beside its logp=, with shapes from its arguments"
)
_OWN_PROCESS = (
    "process returns a law of the whole series, from which one day's cannot be read. Write the "
    "edit in mean_matrix(self, averages, d, A) and matrix_law(self, mean, nu)"
)
_ACROSS_DAYS = (
    "gives a day another density alone than among the others. Work on each day's row by itself, "
    "take shapes from the arguments, and read earlier days through averages, returns or x"
)
# Failures of a user's graph on a batch of another length.
_FAILURES = (NotImplementedError, ValueError, TypeError, IndexError, KeyError, AssertionError)


def has_compiled_process(model: pm.Model, given: int) -> bool:
    """Whether the matrices' law is the paper's, of the variables that bear the paper's names."""
    node = model["rcov"].owner
    if not isinstance(node.op, WishartProcessRV):
        return False
    initial, *parameters = node.op.dist_params(node)
    named = [model.named_vars.get(name) for name in Parameters._fields]
    # pm.do wraps the value that it puts in.
    parameters = [
        v.owner.inputs[0] if not v.name and v.owner and isinstance(v.owner.op, SpecifyShape) else v
        for v in parameters
    ]
    return named == parameters[:4] and is_present(NumpyFunction(initial)({})).sum() == given


def window_lengths(model: pm.Model) -> Variable | None:
    """The named variable that holds the windows."""
    node = model["rcov"].owner
    if isinstance(node.op, WishartProcessRV):
        lengths = [node.op.dist_params(node)[2]]
    else:
        nodes = (v.owner for v in ancestors(node.inputs, model.basic_RVs) if v.owner)
        lengths = [each.inputs[1] for each in nodes if isinstance(each.op, MovingAverage)]
    named = set(model.named_vars.values())
    found = [v for v in ancestors(lengths, blockers=named) if v in named]
    return found[0] if len(found) == 1 and found[0].ndim == 1 else None


def read_off_the_graph(model: pm.Model, given: int) -> list[str]:
    """The observed variables for whose results the kernels do not serve."""
    stated = [] if has_compiled_process(model, given) else ["rcov"]
    if (returns := returns_law(model)) is not None:
        constant = model.named_vars.get("y_mean")
        plain = constant is not None and constant.ndim == 1 and returns.centre.owner is not None
        if plain:
            spread = pt.broadcast_to(constant, returns.centre.type.shape)
            plain = equal_computations(returns.centre.owner.inputs[:1], [spread])
        if not (plain and is_normal(returns, model["rcov"])):
            stated.append("y")
    return stated


def find_obstacles(task: Task, values: Values, given: int) -> dict[str, str]:
    """Warn of what results cannot follow. Returns the fit's ``edited`` and ``cannot_draw``."""
    model = task.model
    if matrices_law(model) is None:
        return _refused("rcov", _OWN_PROCESS)
    above = set(ancestors([model["rcov"]]))
    if latent := [rv for rv in model.free_RVs if rv in above and runs_over_time(model, rv)]:
        return _refused(
            "rcov",
            f"The matrices' law depends on {latent[0].name!r}, which has a value for each day. "
            "Integrate it out, and give that density and its draws to pm.CustomDist.dist in "
            "matrix_law",
        )
    if "y" in task.data and returns_law(model) is None:
        return _refused("y", "The returns' law is not from observation(self, location, rcov)")
    if matrix_terms(model):
        check_daily_terms(task, matrix_terms, LAW_OF_MATRICES, strict=True)
    if "y" in read_off_the_graph(model, given):
        check_daily_terms(task, return_terms, LAW_OF_RETURNS)
    return _try_some_days(task, values, given)


def _try_some_days(task: Task, values: Values, given: int) -> dict[str, str]:
    """Hold one day's functions against the graph's own densities, and draw from them."""
    model, graph, day = task.model, values.graph, OneDay(task.model, task.parameters)
    matrices = task.data["rcov"].to_numpy()
    rows = np.flatnonzero(is_present(matrices))[:given:-1][:1000]
    rows = rows[rows >= first_modelled(matrices, given)]
    inputs = {name: np.asarray(values[name]) for name in day.names}
    inputs |= keyed("average", [earlier_means(matrices, n)[rows] for n in day.lengths(inputs)])
    for kind, locate in [("matrix term", matrix_terms), ("return term", return_terms)]:
        inputs |= keyed(kind, [_value(graph, term, values)[rows] for term in locate(model)])
    inputs[MATRIX], rng = matrices[rows], np.random.default_rng(0)

    try:
        inputs[MEAN] = day.mean(inputs)
        whole, alone = graph.term("rcov", values), day.log_matrix(inputs)
        agrees = not whole.ndim or np.allclose(alone, whole[rows], rtol=1e-7, equal_nan=True)
    except _FAILURES:
        agrees = False
    if not agrees:
        return _refused("rcov", f"mean_matrix or matrix_law {_ACROSS_DAYS}")
    try:
        inputs[LOCATION] = day.location(inputs)
        if "y" in task.data:
            inputs[RETURNS] = task.data["y"].to_numpy()[rows]
            scored = np.isfinite(inputs[RETURNS]).all(axis=1)
            alone, whole = day.log_returns(inputs), graph.term("y", values)[rows]
            agrees = np.allclose(alone[scored], whole[scored], rtol=1e-7, equal_nan=True)
    except _FAILURES:
        agrees = False
    if not agrees:
        return _refused("y", f"mean_term or observation {_ACROSS_DAYS}")

    for hook, draw, like in [
        ("matrix_law", day.draw_matrix, MATRIX),
        ("observation", day.draw_returns, LOCATION),
    ]:
        try:
            drawn = draw(inputs, rng).shape == inputs[like].shape
        except _FAILURES:
            drawn = False
        if not drawn:
            warn(
                f"The law from {hook} {NO_DRAWS}. As it is, the fit will refuse them.", LimitWarning
            )
            return {"cannot_draw": hook}
    if not day.wishart and (ratio := _other_mean(day, inputs, rng)) is not None:
        return _refused(
            "rcov",
            f"The law from matrix_law has another mean than it is given: {ratio:.3g} times that, "
            "on average over the days. Rescale it, and put any change of the mean in mean_matrix",
        )
    return {}


def _other_mean(day: OneDay, inputs: Inputs, rng: np.random.Generator) -> float | None:
    """The ratio of drawn variances to the mean's, if it is clearly not 1 on some days or all."""
    centre = np.einsum("tii->ti", inputs[MEAN])
    draws = (np.einsum("tii->ti", day.draw_matrix(inputs, rng)) / centre for _ in range(20))
    first, second = np.reshape(list(draws), (2, 10, *centre.shape)).mean(axis=(1, 3)) - 1
    for gaps in ((first + second) / 2, first * second):
        if (
            len(gaps) >= 8
            and abs(gaps.mean()) > (4 + 60 / len(gaps)) * gaps.std() / len(gaps) ** 0.5
        ):
            return float(1 + np.mean([first, second]))
    return None


def _value(graph: Graph, part: Variable, values: Values) -> Floats:
    return NumpyFunction(graph.expression(part))(values)


def _refused(term: str, reason: str) -> dict[str, str]:
    lost = "fitted paths, forecasts" if term == "rcov" else "forecasts"
    warn(
        f"{reason}. As it is, the fit will refuse {lost}, predictive densities and updates.",
        LimitWarning,
    )
    return {"edited": term}
