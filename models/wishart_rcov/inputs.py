"""What Wishart-RCOV is given, checked: its options, its matrices, and the returns beside them."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from covzoo.data.errors import CovzooError, whole_number
from covzoo.data.labels import at_day
from covzoo.data.rcov import as_rcov, positive_definite
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.wishart_rcov.history import is_present
from covzoo.models.core.priors import Priors
from covzoo.models.parts.rcov_days import with_returns
from covzoo.samplers.numpy_function import NumpyFunction

_FEWEST_MODELLED = 10


def count_components(components: Any, windows: Any, priors: Priors, max_window: int) -> int:
    """K, from options that must agree."""
    if windows is not None and window_prior(priors) is not None:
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
    prior = window_prior(priors)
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
    """Refuse degrees of freedom that give no Wishart law."""
    if np.shape(nu) != () or not size - 1 < nu < np.inf:
        raise CovzooError(f"With {size} assets nu must be a number above {size - 1}, not {nu}.")


def check_matrix(A: Floats, size: int) -> None:
    """Refuse an A that is no covariance matrix."""
    usable = A.shape == (size, size) and size > 0 and positive_definite(A[None])[0]
    if not usable or np.abs(A - A.T).max() > 1e-8 * np.abs(A).max():
        raise CovzooError(
            f"A must be a symmetric, positive definite {size} by {size} matrix, such as "
            f"0.5 * np.eye({size})."
        )


def window_prior(priors: Priors) -> Any:
    """What ``priors`` says of the windows, if anything."""
    return priors.get("window") if isinstance(priors, Mapping) else None


def rcov_dataset(data: Any, returns: Any, max_window: int) -> xr.Dataset:
    """Checked matrices as ``rcov``, and the returns of the same days as ``y``."""
    rcov = as_rcov(data, min_days=1, missing=True)
    if (count := is_present(rcov.to_numpy()).sum()) < max_window + _FEWEST_MODELLED:
        shorter = f"max_window={count // 4}" if count >= 16 else "max_window"
        raise CovzooError(
            f"Too few days: {count} matrices, the last {at_day(rcov.time.values[-1])}. "
            f"The first max_window={max_window} only start the windows, and at least "
            f"{_FEWEST_MODELLED} must follow. Give a longer history, or a smaller {shorter}."
        )
    return with_returns(rcov, returns, fresh=False)


def typical_variance(matrices: Floats, given: int) -> float:
    """The geometric mean of the variances in the first ``given`` matrices."""
    first = matrices[is_present(matrices)][:given]
    return float(np.exp(np.log(np.diagonal(first, axis1=1, axis2=2)).mean()))


def whole_days(data: xr.Dataset) -> Array:
    """The days with a matrix and every return, on which the returns' law is evaluated."""
    return is_present(data["rcov"].to_numpy()) & ~np.isnan(data["y"].to_numpy()).any(axis=1)


def named_mean(mean: Any) -> TensorVariable:
    """Name the returns' mean ``y_location``, and also ``y_mean`` if it is the same on all days."""
    model, mean = pm.modelcontext(None), pt.as_tensor(mean).astype("float64")
    shape = len(model.coords["time"]), len(model.coords["asset"])
    # A user's own variable may have either name.
    if (mean.ndim < 2 or mean.type.shape[0] == 1) and "y_mean" not in model:
        mean = pm.Deterministic("y_mean", pt.broadcast_to(mean.flatten(), shape[1:]), dims="asset")
    mean = pt.broadcast_to(mean, shape)
    if "y_location" in model:
        return mean.copy()
    return pm.Deterministic("y_location", mean, dims=("time", "asset"))
