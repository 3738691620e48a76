"""Paths of UWAR's latent precision, and the simulation study of the paper's section 5."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from covzoo.data.errors import CovzooError
from covzoo.data.labels import default_names
from covzoo.kernels.compiled import Floats
from covzoo.kernels.uwar_filter import evolution_constant
from covzoo.models.distributions.singular_beta import bartlett, normal_returns, wishart_path
from covzoo.models.results.sequential import central_filter, forecasts_in_pieces
from covzoo.models.results.sequential_data import by_label, covariance_option, numbers
from covzoo.models.results.uwar import UWARResults

SCENARIOS = {1: "precision is UWAR(1)", 2: "precision is UWAR(2)", 3: "covariance is UWAR(1)"}
# The first days of each path set the prior, and are not scored.
_OPENING = 100


def simulate(spec: UWARResults, days: int, rng: np.random.Generator) -> xr.Dataset:
    """The result of ``UWAR.simulate``."""
    given, A, delta = spec.initial_covariance, spec._known_A, spec._fixed("delta")
    if A is None or delta is None or not isinstance(given, tuple | Mapping):
        raise CovzooError(
            "To simulate, give delta, a known A, and initial_covariance as a vector or matrix. "
            "To draw parameters from their priors too, use pm.sample_prior_predictive."
        )
    p = len(numbers("initial_covariance", given))
    assets = list(given) if isinstance(given, Mapping) else default_names(p)
    spec._check_A(assets)
    C = covariance_option("initial_covariance", given, assets, singular=False)
    Lambda = covariance_option("Lambda", spec.Lambda or 0.0, assets, singular=True)
    dof = 1 / (1 - delta) + p - 1
    root = np.linalg.inv(np.linalg.cholesky(dof * C)).T @ bartlett(rng, np.array([dof]), p)[0]
    k = evolution_constant(delta, p, spec.k == "1/delta")[0]
    precision = wishart_path(rng, root @ root.T, spec._matrices(A, p), Lambda, delta, k, days)
    covariance = _inverse(precision)
    y = by_label("mean", spec.mean, assets, 1) + normal_returns(rng, covariance)
    return xr.Dataset(
        {"y": (("time", "asset"), y), "covariance": (("time", "asset", "asset2"), covariance)},
        {"time": np.arange(days), "asset": assets, "asset2": assets},
    )


def scenario(
    number: int, assets: int, days: int, delta: float, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Returns and their true covariances under one of ``SCENARIOS``, with a random A near I."""
    weights = np.sqrt([0.7, 0.3] if number == 2 else [1.0])[:, None, None]
    noise = 0.002 / np.sqrt(assets) * rng.standard_normal((len(weights), assets, assets))
    A, k = weights * (np.eye(assets) + noise), evolution_constant(delta, assets, False)[0]
    path = wishart_path(rng, np.eye(assets), A, np.zeros((assets, assets)), delta, k, days)
    covariance = path if number == 3 else _inverse(path)
    return normal_returns(rng, covariance), covariance


def study_error(spec: UWARResults, y: Floats, truth: Floats) -> float:
    """The mean Frobenius distance of the one-step forecasts from the truth, over the truth's norm.

    It is relative because the paths drift over orders of magnitude.
    """
    opening, y, truth = y[:_OPENING], y[_OPENING:], truth[_OPENING:]
    fit = replace(spec, initial_covariance=opening.T @ opening / _OPENING).fit(y, method="map")
    if spec.online:
        forecast = fit.idata["online"]["covariance"].to_numpy()
    else:
        forecast = np.concatenate([c for _, _, c in forecasts_in_pieces(central_filter(fit), y)])
    distance, size = (np.linalg.norm(x, axis=(1, 2)) for x in (forecast - truth, truth))
    return float(np.mean(distance / size))


def _inverse(matrices: Floats) -> Floats:
    half = np.linalg.inv(np.linalg.cholesky(matrices))
    return half.mT @ half
