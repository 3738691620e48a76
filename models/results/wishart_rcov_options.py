"""The options of Wishart-RCOV: their checks, and the parts of the graph that they choose."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from covzoo.data.errors import CovzooError
from covzoo.data.rcov import positive_definite
from covzoo.kernels.compiled import Floats
from covzoo.models.core.priors import Priors
from covzoo.models.core.sampling import whole_number
from covzoo.models.distributions.ordered_windows import OrderedWindows
from covzoo.samplers.numpy_function import NumpyFunction

_EACH = ("component",)


def count_components(components: Any, windows: Any, priors: Priors, max_window: int) -> int:
    """K, from options that must agree."""
    if windows is not None and _window_prior(priors) is not None:
        raise CovzooError('Give windows= or priors={"window": ...}, not both.')
    if components is not None:
        components = whole_number("components", components, 1)
    if (fixed := fixed_windows(windows, priors)) is not None:
        _check_windows(fixed, components, max_window)
        return len(fixed)
    components = components or 3
    if components > max_window:
        raise CovzooError(
            f"{components} different windows do not fit into max_window={max_window}. "
            "Raise it, or use fewer components."
        )
    return components


def fixed_windows(windows: Any, priors: Priors) -> Any:
    """The lengths that the user fixed, in either way, if any."""
    prior = _window_prior(priors)
    return windows if prior is None or isinstance(prior, Variable) or callable(prior) else prior


def _check_windows(windows: Any, components: int | None, max_window: int) -> None:
    """Refuse lengths that do not rise from 1 to at most ``max_window``."""
    whole = isinstance(windows, tuple) and all(isinstance(n, Integral) for n in windows)
    if not whole or windows[:1] != (1,) or (np.diff(windows) <= 0).any():
        raise CovzooError(
            f"windows must be whole numbers that rise from 1, such as [1, 5, 22]; not {windows!r}."
        )
    if components not in (None, len(windows)):
        raise CovzooError(
            f"components={components} does not match the {len(windows)} windows. Leave one out."
        )
    if windows[-1] > max_window:
        raise CovzooError(
            f"A window of {windows[-1]} days is longer than max_window={max_window}. Raise that."
        )


def window_parameter(windows: Any, priors: Priors, max_window: int) -> Variable:
    """Add ``window`` to the model in context.

    A user's distribution weighs each length from 2 to ``max_window``, so that they still rise.
    """
    model = pm.modelcontext(None)
    free = len(model.coords["component"]) - 1
    if (fixed := fixed_windows(windows, priors)) is not None or not free:
        lengths = pt.as_tensor(np.array(fixed or [1], dtype=np.int64))
        return pm.Deterministic("window", lengths, dims=_EACH)
    prior = _window_prior(priors)
    if prior is None:
        return OrderedWindows("window", np.zeros((free, max_window - 1)), dims=_EACH)
    if callable(prior):
        prior = prior("window", _EACH)
        if "window" in model.named_vars:
            return model["window"]
    op = getattr(getattr(prior, "owner", None), "op", None)
    if getattr(op, "ndim_supp", None) != 0 or prior.type.shape not in (
        (),
        (1,),
        (free,),
        (free + 1,),
    ):
        raise CovzooError(
            "The prior of 'window' must be a distribution of one length, such as "
            f"pm.Poisson.dist(20), or one with parameters for each of the {free} free windows."
        )
    lengths = np.arange(2, max_window + 1)[:, None] * np.ones(prior.type.shape or 1, dtype=int)
    weights = pt.broadcast_to(pm.logp(prior, lengths)[:, -free:].T, (free, max_window - 1))
    if not pm.pytensorf.rvs_in_graph([weights]):
        weights = NumpyFunction(weights)({})
        reachable = np.isfinite(weights[0])
        for row in weights[1:]:
            reachable = np.isfinite(row) & (np.cumsum(reachable) - reachable > 0)
        if not reachable.any():
            raise CovzooError(
                f"The prior of 'window' allows no {free} rising lengths between 2 and "
                f"max_window={max_window}. Widen it, or raise max_window."
            )
    return OrderedWindows("window", pt.specify_shape(weights, (free, max_window - 1)), dims=_EACH)


def mean_term(mean: Any) -> Variable:
    """Name the returns' mean ``y_location``, and also ``y_mean`` if it is the same on all days."""
    coords, mean = pm.modelcontext(None).coords, pt.as_tensor(mean).astype("float64")
    shape = len(coords["time"]), len(coords["asset"])
    if mean.ndim < 2 or mean.type.shape[0] == 1:
        mean = pm.Deterministic("y_mean", pt.broadcast_to(mean.flatten(), shape[1:]), dims="asset")
    return pm.Deterministic("y_location", pt.broadcast_to(mean, shape), dims=("time", "asset"))


def check_parameters(model: pm.Model) -> None:
    """Refuse a fixed ``nu`` or ``A``, or a prior of ``A``, that gives no Wishart law."""
    size = len(model.coords["asset"])
    if model["A"] in model.free_RVs and model["A"].owner.op.ndim_supp < 2 and size > 1:
        raise CovzooError(
            "The prior of 'A' must be a law of positive definite matrices, such as "
            "pm.Wishart.dist(...), or a function of (name, dims) that builds such a matrix."
        )
    for name, check in (("nu", check_nu), ("A", check_matrix)):
        if not pm.pytensorf.rvs_in_graph([model[name]]):
            check(NumpyFunction(model[name])({}), size)


def check_nu(nu: Floats, size: int) -> None:
    if np.shape(nu) != () or not size - 1 < nu < np.inf:
        raise CovzooError(f"With {size} assets nu must be a number above {size - 1}, not {nu}.")


def check_matrix(A: Floats, size: int) -> None:
    usable = A.shape == (size, size) and size > 0 and positive_definite(A[None])[0]
    if not usable or np.abs(A - A.T).max() > 1e-8 * np.abs(A).max():
        raise CovzooError(
            f"A must be a symmetric, positive definite {size} by {size} matrix, such as "
            f"0.5 * np.eye({size})."
        )


def _window_prior(priors: Priors) -> Any:
    return priors.get("window") if isinstance(priors, Mapping) else None
