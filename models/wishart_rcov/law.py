"""The law of a series of realized covariances under Wishart-RCOV(K)."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.multivariate import multigammaln
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.pytensorf import normalize_rng_param
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import generate_fallback_impl, numba_funcify
from pytensor.tensor.basic import infer_static_shape
from pytensor.tensor.random.utils import normalize_size_param

from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.wishart_rcov.history import History, are_windows, is_present
from covzoo.kernels.wishart_rcov.paths import Parameters, simulate_paths
from covzoo.kernels.wishart_rcov.predictive import log_predictive
from covzoo.models.parts.inverse_wishart import log_det_and_trace
from covzoo.samplers.by_day import ByDay


class PythonOp(Op):
    """An op whose time goes into compiled kernels, so that calling it through Python is free."""

    def compute(self, *inputs: Any) -> Sequence[Any]:
        raise NotImplementedError

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        for cell, result in zip(outputs, self.compute(*inputs), strict=True):
            cell[0] = np.array(result, dtype=float, order="C")


@numba_funcify.register(PythonOp)
def _through_python(op: PythonOp, node: Apply, **kwargs: Any) -> Callable[..., Any]:
    with warnings.catch_warnings(action="ignore"):
        return generate_fallback_impl(op, node)


class _Statistics(PythonOp):
    """From (matrices, given, d, window) to the kernels' ``Statistics``, less the days."""

    _history: History | None = None
    cache_bytes = 0.0

    def make_node(self, *inputs: Variable) -> Apply:
        scatter = pt.tensor(dtype="float64", shape=inputs[0].type.shape[1:])
        return Apply(self, list(inputs), [pt.dscalar(), pt.dscalar(), scatter])

    def history(self, matrices: Floats, given: Array) -> History:
        if self._history is None or not self._history.holds(matrices, int(given)):
            self._history = History(matrices, int(given), self.cache_bytes)
        return self._history

    def compute(self, *inputs: Any) -> Sequence[Any]:
        matrices, given, d, window = inputs
        try:
            history = self.history(matrices, given)
        except np.linalg.LinAlgError:
            return np.nan, np.nan, np.zeros(matrices.shape[1:])
        if not are_windows(window, history.given):
            return np.nan, np.nan, np.zeros(matrices.shape[1:])
        return history.statistics(d, window)[1:]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True] * 3, [False] * 3, [False, True, True], [False] * 3]

    def pullback(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], cotangents: Sequence[Any]
    ) -> list[Variable]:
        gradient = pt.zeros_like(inputs[2])
        for slope, cotangent in zip(_Slopes(self)(*inputs), cotangents[1:], strict=True):
            if not isinstance(cotangent.type, DisconnectedType):
                gradient += (slope * cotangent).sum(axis=tuple(range(1, slope.ndim)))
        unused = DisconnectedType()
        return [grad_not_implemented(self, 0, inputs[0]), unused(), gradient, unused()]


class _Slopes(PythonOp):
    """The derivatives in d of the last two statistics."""

    def __init__(self, statistics: _Statistics) -> None:
        self.statistics = statistics

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [pt.dvector(), pt.dtensor3()])

    def compute(self, *inputs: Any) -> Sequence[Any]:
        matrices, given, d, window = inputs
        history = self.statistics.history(matrices, given)
        if not are_windows(window, history.given):
            return np.zeros(len(d)), np.zeros((len(d), *matrices.shape[1:]))
        return history.slopes(d, window)


class PapersMeans(_Statistics):
    """From (matrices, given, d, window, A) to each day's B A B'. An unscored day has another's."""

    cache_bytes = 100e6

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [inputs[0].type()])

    def compute(self, *inputs: Any) -> Sequence[Any]:
        matrices, given, d, window, A = inputs
        history = self.history(matrices, given)
        if not are_windows(window, history.given):
            return [np.full(matrices.shape, np.nan)]
        roots = history.mean_roots(d, window, np.linalg.cholesky(A))
        rows = np.maximum(np.cumsum(is_present(matrices)) - history.given - 1, 0)
        return [(roots @ roots.mT)[rows]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[False]] * 5  # Only for densities without a gradient.


class _Path(PythonOp):
    """From (seed, initial, d, window, nu, A, steps) to the initial matrices and those after."""

    __props__ = ()

    def make_node(self, *inputs: Variable) -> Apply:
        initial, steps = inputs[1], inputs[-1]
        _, shape = infer_static_shape(
            [initial.shape[0] + steps, initial.shape[1], initial.shape[2]]
        )
        return Apply(self, list(inputs), [pt.tensor(dtype="float64", shape=shape)])

    def infer_shape(self, node: Apply, shapes: Sequence[Any]) -> list[Any]:
        given, size, _ = shapes[1]
        return [(given + node.inputs[-1], size, size)]

    def compute(self, *inputs: Any) -> Sequence[Any]:
        seed, initial, *numbers, steps = inputs
        parameters = Parameters(*(np.asarray(x)[None] for x in numbers))
        past = initial[is_present(initial)]
        if not are_windows(parameters.window[0], len(past)):
            raise ValueError(f"The windows must rise from 1 to at most {len(past)}.")
        rng = np.random.default_rng(int(seed))
        [(_, [roots])] = simulate_paths(rng, past, parameters, int(steps))
        with np.errstate(all="ignore"):
            return [np.concatenate([initial, roots @ roots.mT])]


class WishartProcessRV(SymbolicRandomVariable):
    name = "wishart_process"
    extended_signature = "[rng],[size],(l,k,k),(c),(c),(),(k,k),()->[rng],(t,k,k)"
    _print_name = ("WishartProcess", "\\operatorname{WishartProcess}")

    @classmethod
    def rv_op(cls, *parameters: Variable, size: Any = None, rng: Any = None) -> Variable:
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        if not rv_size_is_none(size) and size.type.shape != (0,):
            raise NotImplementedError("WishartProcess takes no batch dimensions.")
        next_rng, seed = pt.random.integers(0, 2**62, rng=rng, return_next_rng=True)
        inputs = [rng, size, *parameters]
        return cls(inputs=inputs, outputs=[next_rng, _Path()(seed, *parameters)])(*inputs)


class WishartProcess(Continuous):
    """Matrices (time, k, k), each Wishart with ``nu`` degrees of freedom and the mean B A B'.

    B is the product of Gamma_j^(d_j / 2) from the longest window down to the first, and Gamma_j
    is the mean of the last ``window[j]`` matrices. A missing day's is NaN, and is passed over.

    Parameters
    ----------
    initial : (given, k, k)
        A draw starts with these. The density is conditional on that many first matrices.
    d, window : (K,)
        The windows rise from 1 to at most ``given``.
    nu : float
    A : (k, k)
    steps : int
        The number of matrices after the initial ones.
    """

    rv_type = WishartProcessRV
    rv_op = WishartProcessRV.rv_op

    @classmethod
    def dist(
        cls, initial: Any, d: Any, window: Any, nu: Any, A: Any, steps: Any, **kwargs: Any
    ) -> Variable:
        initial, d, nu, A = (pt.as_tensor(x).astype("float64") for x in (initial, d, nu, A))
        window, steps = (pt.as_tensor(x).astype("int64") for x in (window, steps))
        return super().dist([initial, d, window, nu, A, steps], **kwargs)

    def support_point(rv: Variable, size: Variable, *parameters: Variable) -> Variable:
        initial, steps = parameters[0], parameters[-1]
        return pt.concatenate([initial, pt.tile(initial.mean(axis=0), (steps, 1, 1))])

    def logp(value: Variable, *parameters: Variable) -> Variable:
        initial, d, window, nu, A, _ = parameters
        given, present = ((~pt.isnan(each[:, 0, 0])).sum() for each in (initial, value))
        days, k = present - given, initial.type.shape[-1] or initial.shape[-1]
        log_det_data, log_det_powers, scatter = _Statistics()(value, given, d, window)
        log_det, trace = log_det_and_trace(A, scatter)
        density = days * (nu * k / 2 * pt.log(nu / 2) - multigammaln(nu / 2, k))
        density += (
            (nu - k - 1) * log_det_data - nu * (log_det_powers + days * log_det + trace)
        ) / 2
        total = check_parameters(
            density,
            nu > k - 1,
            ~pt.isnan(log_det_data + log_det),
            msg="nu > k - 1, positive definite matrices, and windows that rise from 1",
        )
        return ByDay(_each_day)(total, value, given, d, window, nu, A)


def _each_day(total: Floats, matrices: Floats, given: Array, *parameters: Array) -> Floats:
    """Zero on the days that only start the windows, and on missing ones."""
    present = is_present(matrices)
    scored, days = present & (np.cumsum(present) > given), np.zeros(len(matrices))
    one = Parameters(*(np.array(x)[None] for x in parameters))
    days[scored] = log_predictive(History(matrices, int(given)), one) if total > -np.inf else total
    return days
