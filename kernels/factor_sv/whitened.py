"""Coordinates in which a log variance path and its parameters are nearly independent normals.

The likelihood is that of :mod:`.cross_section`. Were each day a normal observation
``anchor[t]`` of ``h[t]`` with precision ``w``, the path's posterior would be an AR(1) process
around a smoothed mean. The coordinates are that process's innovations, ``shocks``::

    ahead[t] = anchor[t] - mu + rho * ahead[t + 1]
    x[t]     = rho * x[t - 1] + s * (shocks[t] + w * s * ahead[t]),        h = mu + x

with rho and s functions of the parameters. The approximation only sets the coordinates: the
density is exact. The first day has no ``x`` before it, and its own, larger s.

Where ``tails`` has any candidates, the likelihood is that of :mod:`.student`. Row ``SQUARE`` then
holds the squared errors, and row ``TAU`` is one where they are seen.

``position`` is ``(mu, atanh phi, softplus^-1(sigma / KNEE))`` and ``work`` is (WORK_ROWS, time).
Costs are O(time).
"""

import numpy as np

from covzoo.kernels.compiled import Floats, kernel
from covzoo.kernels.factor_sv.student import add_slopes, weigh_candidates
from covzoo.kernels.path_loops import backwards, forwards
from covzoo.kernels.vector_math import exp, log

Tails = tuple[Floats, Floats]
"""The candidates for nu, and room for their chances."""
KNEE = 0.25
"""Below this the data fix sigma to within a share of it, and above to within an amount."""
WORK_ROWS = 11
TAU, SQUARE, X, SHOCKS, FORCE, MOMENTUM, _AHEAD, _INPUT, _SCORE, _ERROR, _ANCHOR = range(WORK_ROWS)


@kernel
def _coefficients(position: Floats, w: float) -> tuple[float, float, float, float]:
    """phi, sigma, the kappa of rho = phi / kappa and s^2 = sigma^2 / kappa, and its root.

    On the first day, kappa - phi^2 takes the place of kappa.
    """
    phi, sigma = np.tanh(position[1]), KNEE * np.log1p(np.exp(position[2]))
    noise = w * sigma * sigma
    root = np.sqrt(((1 - phi) ** 2 + noise) * ((1 + phi) ** 2 + noise))
    return phi, sigma, (1 + phi * phi + noise + root) / 2, root


@kernel
def _look_ahead(mu: float, rho: float, work: Floats) -> Floats:
    anchor, centred = work[_ANCHOR], work[_SCORE]
    for t in range(anchor.size):
        centred[t] = anchor[t] - mu
    backwards(centred, rho, work[_AHEAD])
    return work[_AHEAD]


@kernel
def whiten(position: Floats, reference: Floats, nu: float, work: Floats) -> float:
    """Expand the likelihood around a typical path's variances, and return w.

    ``nu`` is a typical one, or zero for normal errors. The path h is in row ``X``. Its shocks go to
    row ``SHOCKS``.
    """
    tau, square, anchor, total = work[TAU], work[SQUARE], work[_ANCHOR], 0.0
    if nu > 0:
        scale = nu * nu * nu / (nu + 1) ** 2
        for t in range(tau.size):
            anchor[t] = 0.5 * (
                (nu + 1) * square[t] / (square[t] + scale * exp(reference[t])) - tau[t]
            )
            total += tau[t] * (nu / (nu + 3))
    else:
        for t in range(tau.size):
            rest = 1 / (1 + tau[t] * exp(reference[t]))
            anchor[t] = 0.5 * (1 - rest) * (square[t] * rest - 1)
            total += (1 - rest) ** 2
    w = 0.5 * total / tau.size + 1e-12
    for t in range(anchor.size):
        anchor[t] = reference[t] + anchor[t] * (1 / w)
    phi, sigma, kappa, _ = _coefficients(position, w)
    mu, rho = position[0], phi / kappa
    s, first_s = sigma / np.sqrt(kappa), sigma / np.sqrt(kappa - phi * phi)
    h, ahead = work[X], _look_ahead(mu, rho, work)
    work[SHOCKS, 0] = (h[0] - mu) / first_s - w * first_s * ahead[0]
    later, next_h, next_ahead = work[SHOCKS, 1:], h[1:], ahead[1:]
    for t in range(later.size):
        later[t] = (next_h[t] - mu - rho * (h[t] - mu)) * (1 / s) - w * s * next_ahead[t]
    return w


@kernel
def _standardise(mu: float, work: Floats) -> Floats:
    """The squared errors over their variances."""
    square, x, standard = work[SQUARE], work[X], work[_ERROR]
    for t in range(x.size):
        standard[t] = square[t] * exp(-mu - x[t])
    return standard


@kernel
def _slopes(mu: float, tails: Tails, work: Floats) -> None:
    """The log likelihood's gradient in ``x`` goes to row ``_SCORE``."""
    tau, square, x, score = work[TAU], work[SQUARE], work[X], work[_SCORE]
    if tails[1].size:
        standard = _standardise(mu, work)
        weigh_candidates(standard, tails[0], tails[1])
        for t in range(x.size):
            score[t] = -0.5 * tau[t]
        add_slopes(standard, tails[0], tails[1], score)
    else:
        for t in range(x.size):
            rest = 1 / (1 + tau[t] * exp(mu + x[t]))
            score[t] = 0.5 * (1 - rest) * (square[t] * rest - 1)


@kernel
def _path_gradient(phi: float, sigma: float, work: Floats) -> tuple[float, float, float]:
    """Add the gradient of the path's own law to row ``_SCORE``.

    Returns the sum of squared standard innovations, and the gradients in mu and phi with x held.
    """
    x, score, error = work[X], work[_SCORE], work[_ERROR]
    next_x, next_error, precision = x[1:], error[1:], 1 / sigma**2
    error[0] = (1 - phi * phi) * x[0]
    squares, by_phi, by_mu = error[0] * x[0], phi * x[0] * x[0], 0.0
    for t in range(next_x.size):
        innovation = next_x[t] - phi * x[t]
        next_error[t] = innovation
        squares += innovation * innovation
        by_phi += innovation * x[t]
    for t in range(x.size):
        by_mu += score[t]
        score[t] -= precision * error[t]
    for t in range(next_x.size):
        score[t] += precision * phi * next_error[t]
    return squares * precision, by_mu, by_phi * precision - phi / (1 - phi * phi)


@kernel
def gradient(position: Floats, w: float, tails: Tails, work: Floats, by_position: Floats) -> float:
    """The gradient of the log density of position and shocks, all but the parameters' prior.

    Writes the position's part to ``by_position``, the shocks' part to row ``FORCE`` and h - mu to
    row ``X``. Returns the log density less the likelihood.
    """
    phi, sigma, kappa, root = _coefficients(position, w)
    mu, rho, first_kappa, days = position[0], phi / kappa, kappa - phi * phi, work.shape[1]
    s, first_s = sigma / np.sqrt(kappa), sigma / np.sqrt(first_kappa)
    gain, first_gain = w * s * s, w * first_s * first_s
    inputs, shocks, x, ahead = work[_INPUT], work[SHOCKS], work[X], _look_ahead(mu, rho, work)
    for t in range(days):
        inputs[t] = s * shocks[t] + gain * ahead[t]
    inputs[0] = first_s * shocks[0] + first_gain * ahead[0]
    forwards(inputs, rho, x)
    _slopes(mu, tails, work)
    squares, by_mu, by_phi = _path_gradient(phi, sigma, work)

    # Back to the inputs, then through the look ahead. by_s and by_first_s are in their logs.
    force, score = work[FORCE], work[_SCORE]
    backwards(score, rho, force)
    by_first_input = force[0]
    by_first_s = by_first_input * (inputs[0] + first_gain * ahead[0]) + 1
    force[0] *= kappa / first_kappa
    forwards(force, rho, score)
    next_force, next_input, next_ahead = force[1:], inputs[1:], ahead[1:]
    by_rho, by_s, total = 0.0, days - 1.0, score[-1]
    for t in range(days - 1):
        by_rho += next_force[t] * x[t] + gain * next_ahead[t] * score[t]
        by_s += next_force[t] * (next_input[t] + gain * next_ahead[t])
        total += score[t]
    for t in range(days):
        force[t] *= s
    force[0] = by_first_input * first_s

    by_kappa = -(by_s / 2 + by_rho * rho) / kappa - by_first_s / (2 * first_kappa)
    by_phi += by_rho / kappa + phi * (by_first_s / first_kappa + 2 * by_kappa * (kappa - 1) / root)
    by_position[0] = by_mu - gain * total
    by_position[1] = by_phi * (1 - phi * phi)
    by_position[2] = squares - days + by_s + by_first_s + 2 * w * sigma**2 * by_kappa * kappa / root
    by_position[2] *= -np.expm1(-sigma / KNEE) * KNEE / sigma
    return -0.5 * (squares + (days - 1) * np.log(kappa) + np.log(first_kappa / (1 - phi * phi)))


@kernel
def log_likelihood(tails: Tails, work: Floats) -> float:
    """Of the path in row ``X``."""
    h, tau, square, total = work[X], work[TAU], work[SQUARE], 0.0
    if tails[1].size:
        for t in range(h.size):
            total += tau[t] * h[t]
        return weigh_candidates(_standardise(0.0, work), tails[0], tails[1]) - total / 2
    for t in range(h.size):
        spread = 1 + tau[t] * exp(h[t])
        total += square[t] / spread + log(spread)
    return -total / 2
