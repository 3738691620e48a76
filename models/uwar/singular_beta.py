"""Uhlig's (1994) singular multivariate beta distribution, and the Wishart process it drives."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from covzoo.data.errors import CovzooError
from covzoo.data.labels import default_names
from covzoo.kernels.compiled import Floats
from covzoo.kernels.uwar.filter import evolution_constant
from covzoo.kernels.wishart_draws import bartlett
from covzoo.models.core.options import Labelled
from covzoo.models.parts.sequential.filter import NO_STATIONARY_LAW
from covzoo.models.parts.sequential.inputs import by_label, covariance_option, numbers
from covzoo.models.uwar.inputs import Autoregression

# Beyond this condition number of the correlations, a matrix keeps under two digits.
_SINGULAR = 1e14


def simulate(
    rng: np.random.Generator,
    days: int,
    delta: float | None,
    rule: int,
    A: Autoregression,
    Lambda: Labelled,
    mean: Labelled,
    first: Labelled | None,
) -> xr.Dataset:
    """The result of ``UWAR.simulate``, from its options. ``first`` is the initial covariance."""
    if A.known is None or delta is None or not isinstance(first, tuple | Mapping):
        raise CovzooError(
            "To simulate, give delta, a known A, and initial_covariance as a vector or matrix. "
            "To draw parameters from their priors too, use pm.sample_prior_predictive."
        )
    p = len(numbers("initial_covariance", first))
    assets = list(first) if isinstance(first, Mapping) else default_names(p)
    matrices, k = A.matrices(A.ordered(assets), p), evolution_constant(delta, p, rule)[0]
    C = covariance_option("initial_covariance", first, assets, singular=False)
    added = covariance_option("Lambda", Lambda, assets, singular=True)
    covariance = covariance_path(rng, C, matrices, added, delta, k, days)
    y = by_label("mean", mean, assets, 1) + normal_returns(rng, covariance)
    return xr.Dataset(
        {"y": (("time", "asset"), y), "covariance": (("time", "asset", "asset2"), covariance)},
        {"time": np.arange(days), "asset": assets, "asset2": assets},
    )


def singular_beta(rng: np.random.Generator, a: float, p: int, size: int) -> Floats:
    """Draws (size, p, p) of B(a / 2, 1 / 2), for a > p - 1.

    B = U'^-1 X U^-1, where X is Wishart(a, I), Y is Wishart(1, I) and U'U = X + Y.
    """
    x, y = bartlett(rng, np.full(size, a), p), rng.standard_normal((size, p, 1))
    half = np.linalg.solve(np.linalg.cholesky(x @ x.mT + y @ y.mT), x)
    return half @ half.mT


def evolve(before: Floats, A: Floats, k: float, shock: Floats) -> Floats:
    """k U' B U for the beta ``shock`` B, with U'U = sum_j A_j before_j A_j'.

    ``before`` is (..., lag, p, p). At one lag this has the law of the paper's equation 2.
    """
    root = np.linalg.cholesky((A @ before @ A.mT).sum(axis=-3))
    return k * root @ shock @ root.mT


def covariance_path(
    rng: np.random.Generator,
    C: Floats,
    A: Floats,
    Lambda: Floats,
    delta: float,
    k: float,
    days: int,
) -> Floats:
    """The inverses (day, p, p) of the precisions of the paper's equation 3.

    At every lag before the first day stands one Wishart draw, whose mean is the inverse of C.
    """
    lags, p = len(A), len(C)
    dof, path = 1 / (1 - delta) + p - 1, np.empty((lags + days, p, p))
    root = np.linalg.inv(np.linalg.cholesky(dof * C)).T @ bartlett(rng, np.array(dof), p)
    path[:lags] = root @ root.T
    for t in range(days):
        shock = singular_beta(rng, delta / (1 - delta) + p - 1, p, 1)[0]
        try:
            with np.errstate(all="raise"):
                now = path[lags + t] = evolve(path[t : t + lags][::-1], A, k, shock) + Lambda
                sd = np.sqrt(np.diag(now))
                values = np.linalg.eigvalsh(now / sd / sd[:, None])
            usable = values[0] * _SINGULAR > values[-1] and 1e-140 < sd.min() <= sd.max() < 1e140
        except (FloatingPointError, np.linalg.LinAlgError):
            usable = False
        if not usable:
            raise CovzooError(
                f"The simulated path degenerated on day {t + 1}: its matrix became singular to "
                f"machine precision, or left its range. {NO_STATIONARY_LAW}"
            )
    half = np.linalg.inv(np.linalg.cholesky(path[lags:]))
    return half.mT @ half


def normal_returns(rng: np.random.Generator, covariance: Floats) -> Floats:
    """One draw (day, p) from each day's normal law about zero."""
    noise = rng.standard_normal((*covariance.shape[:2], 1))
    return (np.linalg.cholesky(covariance) @ noise)[:, :, 0]
