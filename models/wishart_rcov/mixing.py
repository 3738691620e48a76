"""The density of a day's returns with its matrix integrated out, under any laws of the two."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import gammaln, logsumexp

from covzoo.kernels.compiled import Floats
from covzoo.kernels.triangular import cholesky
from covzoo.kernels.wishart_rcov.density import distances, returns_log_density
from covzoo.models.wishart_rcov.one_day import LOCATION, MATRIX, MEAN, RETURNS, Inputs, OneDay

# The matrices drawn for the law of the scale, and the bins that hold it.
_SCALE_DRAWS, _BINS = 200, 64
_LOG_SQUARES = np.linspace(-15, 12, 1500)
_ROWS_AT_ONCE = 10_000


def is_elliptical(day: OneDay, parameters: Inputs) -> bool:
    """Whether both laws follow any linear change of the assets, alike on all days.

    The returns are then distributed as if their matrix were g times its mean, where g has the law
    of a variance over its mean.
    """
    if day.location_reads_matrix or not day.same_on_all_days():
        return False
    rng, size = np.random.default_rng(0), day.size
    roots = rng.standard_normal((2, 8, size, 2 * size + 10))
    mean, matrix = roots @ roots.mT / roots.shape[-1]
    location, y = rng.standard_normal((2, 8, size))
    change = np.eye(size) + 0.3 * rng.standard_normal((8, size, size)) / np.sqrt(size)
    before = {**parameters, MEAN: mean, MATRIX: matrix, LOCATION: location, RETURNS: y}
    after = before | {key: change @ before[key] @ change.mT for key in (MEAN, MATRIX)}
    after |= {LOCATION: 0 * y, RETURNS: np.einsum("nij,nj->ni", change, y - location)}
    jacobian = np.linalg.slogdet(change)[1]
    checks: list[tuple[Callable[[Inputs], Floats], int]]
    checks = [(day.log_matrix, size + 1), (day.log_returns, 1)]
    return all(
        np.allclose(density(before), density(after) + power * jacobian, rtol=1e-8, atol=1e-6)
        for density, power in checks
    )


def exactly(day: OneDay, inputs: Inputs, y: Floats) -> Floats:
    """For normal returns and Wishart matrices."""
    squares, log_dets, sizes = distances(day.expected(inputs), y - day.location(inputs))
    return returns_log_density(squares, log_dets, day.nu(inputs), sizes)


def over_the_scale(day: OneDay, inputs: Inputs, y: Floats, rng: np.random.Generator) -> Floats:
    """For elliptical laws: a mean over g, whose law is simulated once for all days."""
    size = day.size
    identities = np.tile(np.eye(size), (max(_SCALE_DRAWS, len(_LOG_SQUARES)), 1, 1))
    drawn = day.draw_matrix({**inputs, MEAN: identities[:_SCALE_DRAWS]}, rng)
    logs = np.log(np.diagonal(drawn, axis1=1, axis2=2)).ravel()
    counts, sums = (np.histogram(logs, _BINS, weights=w)[0] for w in (None, logs))
    scales, weights = sums[counts > 0] / counts[counts > 0], counts[counts > 0] / len(logs)

    squares, log_dets, sizes = distances(inputs[MEAN], y - day.location(inputs))
    scaled = squares[:, None] / np.exp(scales)
    if day.normal:
        given = -(scaled + sizes[:, None] * np.log(2 * np.pi)) / 2
    else:
        points = np.exp(_LOG_SQUARES / 2)[:, None] * np.eye(size)[0]
        standard = {MATRIX: identities[: len(points)], LOCATION: 0 * points, RETURNS: points}
        radial = day.log_returns({**inputs, **standard})
        given = np.log(np.maximum(scaled, 1e-300))
        for seen in np.unique(sizes):
            table = radial if seen == size else _marginal(radial, size - seen)
            given[sizes == seen] = np.interp(given[sizes == seen], _LOG_SQUARES, table)
    return logsumexp(given - sizes[:, None] * scales / 2, axis=1, b=weights) - log_dets / 2


def _marginal(radial: Floats, missing: int) -> Floats:
    """A spherical log density by its squared radius, with some coordinates integrated out."""
    own, others = _LOG_SQUARES[::10], np.linspace(-30, 12, 200)
    joint = np.interp(np.logaddexp.outer(own, others), _LOG_SQUARES, radial)
    shell = missing / 2 * (others + np.log(np.pi)) - gammaln(missing / 2)
    total = logsumexp(joint + shell, axis=1) + np.log(others[1] - others[0])
    return CubicSpline(own, total)(_LOG_SQUARES)


def over_matrices(
    day: OneDay, inputs: Inputs, y: Floats, count: int, rng: np.random.Generator
) -> Floats:
    """For any laws: a mean over ``count`` simulated matrices a day."""
    every, pieces = np.tile(np.arange(len(y)), count), []
    for rows in np.array_split(every, -(-len(every) // _ROWS_AT_ONCE)):
        some = {key: v[rows] if key.startswith("::") else v for key, v in inputs.items()}
        some[MATRIX] = day.draw_matrix(some, rng)
        some |= {LOCATION: day.location(some), RETURNS: y[rows]}
        if day.normal:
            squares, log_dets, sizes = distances(some[MATRIX], y[rows] - some[LOCATION])
            pieces.append(-(squares + log_dets + sizes * np.log(2 * np.pi)) / 2)
        else:
            gaps = np.isnan(y[rows]).any(axis=1)
            pieces.append(np.where(gaps, np.nan, day.log_returns(some)))
    return logsumexp(np.concatenate(pieces).reshape(count, -1), axis=0) - np.log(count)


def spread_of_returns(inputs: Inputs) -> float:
    """The mean of r' S^-1 r / k over simulated matrices S and residuals r. It is 1 if normal."""
    residuals = (inputs[RETURNS] - inputs[LOCATION])[..., None]
    return float(np.square(np.linalg.solve(cholesky(inputs[MATRIX]), residuals)).mean())
