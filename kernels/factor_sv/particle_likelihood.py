"""An unbiased estimate of the factor SV likelihood, from particles that see all days ahead.

Each day's likelihood is approximated by a *site* ``exp(slope h - curvature h^2 / 2)`` for each log
variance. The model with sites for data is Gaussian, so its likelihood and its law of paths are
exact. Particles follow that law, and are weighted by what the sites leave out.
"""

from typing import NamedTuple

import numpy as np

from covzoo.kernels.compiled import Floats, kernel
from covzoo.kernels.factor_sv.particle_day import cavities, tilted_moments, weigh
from covzoo.kernels.factor_sv.particle_grid import Parameters
from covzoo.kernels.noise import normals
from covzoo.kernels.resampling import mean_weight, systematic
from covzoo.kernels.vector_math import exp

_ROUNDS, _DAMPING = 30, 0.4
_NEARBY_ROUNDS, _NEARBY_DAMPING = 2, 0.7
_NUMBERS_AT_ONCE = 40_000
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(4) / np.array([[1], [np.sqrt(2 * np.pi)]])


class Sites(NamedTuple):
    """Sites and cavities, and the shocks' variances behind those: each (time, process)."""

    slope: Floats
    curvature: Floats
    error: Floats
    error_var: Floats
    variances: Floats


def fit_sites(y: Floats, parameters: Parameters, h: Floats) -> Sites:
    """The sites for these parameters, starting from paths ``h`` of the shape of y."""
    zero = np.zeros(h.shape)
    sites = _refitted(y, parameters, Sites(zero, zero, zero, zero, np.exp(h)), h, zero + 0.3, 1.0)
    for _ in range(_ROUNDS):
        target, sd = _moments(
            _twisted_transitions(sites.slope, sites.curvature, *parameters[2:])[0]
        )
        h = h + np.clip(target - h, -0.5, 0.5)
        sites = _refitted(y, parameters, sites, h, sd, _DAMPING)
    return sites


def adapt_sites(y: Floats, parameters: Parameters, sites: Sites) -> Sites:
    """The sites for these parameters, from those of nearby ones."""
    for _ in range(_NEARBY_ROUNDS):
        mean, sd = _moments(_twisted_transitions(sites.slope, sites.curvature, *parameters[2:])[0])
        sites = _refitted(y, parameters, sites, mean, sd, _NEARBY_DAMPING)
    return sites


def _refitted(
    y: Floats, parameters: Parameters, sites: Sites, mean: Floats, sd: Floats, rate: float
) -> Sites:
    """Move the sites by ``rate`` towards their least-squares fit under a normal law of h."""
    error, error_var = map(np.ascontiguousarray, cavities(y, parameters.rows, sites.variances))
    points = np.ascontiguousarray(mean.reshape(-1, 1) + sd.reshape(-1, 1) * _NODES)
    density, inverse, share = tilted_moments(
        error.ravel(), error_var.ravel(), points, parameters.law
    )
    variances = (share @ _WEIGHTS / (inverse @ _WEIGHTS)).reshape(y.shape)
    seen = np.where(np.isfinite(y), 1 / sd, 0.0)
    curvature = np.maximum(
        (density @ (_WEIGHTS * (1 - _NODES**2))).reshape(y.shape) * seen / sd, 0.0
    )
    slope = (density @ (_WEIGHTS * _NODES)).reshape(y.shape) * seen + curvature * mean
    slope, curvature = (
        old + rate * (new - old) for old, new in zip(sites, (slope, curvature), strict=False)
    )
    return Sites(slope, curvature, error, error_var, variances)


def log_likelihood(
    y: Floats, parameters: Parameters, sites: Sites, particles: int, rng: np.random.Generator
) -> float:
    """For padded returns (time, process). Costs O(time x particle x process x factor^2)."""
    moves, total = _twisted_transitions(sites.slope, sites.curvature, *parameters[2:])
    h, weights = np.zeros((y.shape[1], particles)), np.zeros(particles)
    scratch, piece = parameters.scratch(particles), max(_NUMBERS_AT_ONCE // h.size, 1)
    for first in range(0, len(y), piece):
        days, count = slice(first, first + piece), min(piece, len(y) - first)
        random = normals(rng, (count, *h.shape)), *parameters.noise(rng, count, particles)
        part = Sites(*(x[days] for x in sites))
        total += _propagate(
            y[days],
            *parameters[:2],
            part,
            moves[days],
            *random,
            rng.random(count),
            h,
            weights,
            *scratch,
        )
    return total + mean_weight(weights)[0] if total < np.inf else -np.inf


@kernel
def _twisted_transitions(
    slope: Floats, curvature: Floats, mu: Floats, phi: Floats, sigma: Floats
) -> tuple[Floats, float]:
    """The Gaussian model's moves (time, process, [shift, persistence, sd]) and log likelihood."""
    moves, total = np.empty((slope.shape[0], slope.shape[1], 3)), 0.0
    for r in range(len(mu)):
        b, c = 0.0, 0.0
        for t in range(len(slope) - 1, -1, -1):
            keep = phi[r] if t > 0 else 0.0
            v = sigma[r] ** 2 if t > 0 else sigma[r] ** 2 / (1 - phi[r] ** 2)
            b, c, shift = b + slope[t, r], c + curvature[t, r], mu[r] * (1 - keep)
            shrink = 1 / (1 + c * v)
            moves[t, r, 0], moves[t, r, 1] = (shift + v * b) * shrink, keep * shrink
            moves[t, r, 2] = np.sqrt(v * shrink)
            total += 0.5 * (np.log(shrink) + shrink * (v * b * b + shift * (2 * b - c * shift)))
            b, c = keep * shrink * (b - c * shift), keep * keep * shrink * c
    return moves, total


@kernel
def _moments(moves: Floats) -> tuple[Floats, Floats]:
    mean, sd = np.empty(moves.shape[:2]), np.empty(moves.shape[:2])
    for r in range(moves.shape[1]):
        m, v = 0.0, 0.0
        for t in range(len(moves)):
            m, v = (
                moves[t, r, 0] + moves[t, r, 1] * m,
                moves[t, r, 1] ** 2 * v + moves[t, r, 2] ** 2,
            )
            mean[t, r], sd[t, r] = m, np.sqrt(v)
    return mean, sd


@kernel
def _propagate(
    y: Floats,
    rows: Floats,
    law: Floats,
    sites: Sites,
    moves: Floats,
    steps: Floats,
    noise: Floats,
    levels: Floats,
    offsets: Floats,
    h: Floats,
    weights: Floats,
    shocks: Floats,
    system: Floats,
) -> float:
    """Move ``h`` and its log ``weights`` through some days. Returns what resampling took out."""
    count, total = len(weights), 0.0
    work = np.empty(count)
    for t in range(len(y)):
        for r in range(len(h)):
            own, step, slope, half = h[r], steps[t, r], sites.slope[t, r], sites.curvature[t, r] / 2
            shift, keep, sd = moves[t, r, 0], moves[t, r, 1], moves[t, r, 2]
            for n in range(count):
                own[n] = shift + keep * own[n] + sd * step[n]
                weights[n] -= own[n] * (slope - half * own[n])
        error, error_var = sites.error[t], sites.error_var[t]
        weigh(y[t], rows, law, error, error_var, h, noise[t], levels[t], weights, shocks, system)
        top, mass, squares = -np.inf, 0.0, 0.0
        for n in range(count):
            top = max(top, weights[n])
        for n in range(count):
            work[n] = exp(weights[n] - top)
            mass, squares = mass + work[n], squares + work[n] * work[n]
        if mass * mass < 0.6 * count * squares:
            total += top + np.log(mass / count)
            parents = systematic(work, offsets[t], count)
            weights.fill(0.0)
            for r in range(len(h)):
                for n in range(count):
                    work[n] = h[r, parents[n]]
                for n in range(count):
                    h[r, n] = work[n]
    return total
