"""One day's density and update of the belief: an assumed-density filter, lane by lane.

Uncertainty in a process's log variance makes its t heavier, and uncertainty in the loadings adds to
an asset's own variance. That leaves a proper density, whose integral over the factors and the
shared log variance is found by importance sampling. The belief's means then move by their variances
times that density's gradient, which is exact for a normal belief, and the variances shrink by the
expected information. A day costs O(lane * asset * factor * (factor + samples)).

An edited law is widened by mixing it over three log variances. The nearest t then only proposes.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp

from covzoo.kernels.compiled import Floats
from covzoo.kernels.vector_math import logs
from covzoo.models.dynamic_factor_sv.lanes import Belief, Lanes
from covzoo.samplers.dynamic_factor_sv.laws import Tables

_PAIRS_IN_ALL_LANES, _ITERATIONS = 384, 5
# Beyond this variance of a log variance, no t stands in for it well, and updates overshoot.
_MOST_VARIANCE = 1.0
_GAUSS_HERMITE = (-(3**0.5), 1 / 6), (0.0, 2 / 3), (3**0.5, 1 / 6)


class Day(NamedTuple):
    """A factor counts as one more series, whose value is zero and whose ``rows`` pick it out.

    Given the factors f and the shared log variance s, a series' precision is Gamma(``shape``,
    ``rate * exp(s) + f^2 @ blur``). Arrays are (lane, process) or (lane, factor, process).
    """

    y: Floats
    seen: Floats
    rows: Floats
    shape: Floats
    rate: Floats
    blur: Floats
    s: Floats
    s_var: Floats


def day_of(lanes: Lanes, belief: Belief, y: Floats, own: Floats, own_var: Floats) -> Day:
    """The wider t has the mean and the variance of the log of the true precision."""
    k, tail = lanes.factors, 1 / (lanes.nu if lanes.laws is None else lanes.laws.nearest_nu)
    width = 1 / (2 * tail / (1 - tail) + own_var)
    rate = width * (1 - 2 * tail) / (1 - tail) * np.exp(own) * lanes.variance
    eye = np.broadcast_to(np.eye(k), (len(rate), k, k))
    rows = np.concatenate([belief.loadings, eye], axis=2)
    blur = np.concatenate([belief.loadings_var, 0 * eye], axis=2) * width[:, None]
    s_var = np.maximum(belief.h_var[:, -1] + lanes.daily_var, 1e-10)
    y = np.r_[y, np.zeros(k)]
    seen = np.isfinite(y).astype(float)
    return Day(np.nan_to_num(y), seen, rows, width + 0.5, rate, blur, belief.h[:, -1], s_var)


def observe(
    lanes: Lanes, belief: Belief, y: Floats, offset: Floats | float, rng: np.random.Generator
) -> tuple[Floats, Belief]:
    """Each lane's log density of the returns, and the belief after them."""
    belief = belief._replace(h_var=np.minimum(belief.h_var, _MOST_VARIANCE))
    mean_own, own_var = lanes.own_log_variances(belief)
    mean_own, own_var = mean_own + offset, own_var.clip(1e-6, _MOST_VARIANCE)
    day, assets = day_of(lanes, belief, y, mean_own, own_var), lanes.assets
    f, s, log_proposal, leverage = _propose(day, rng)
    errors, own = day.y - f @ day.rows, day.rate[:, None] * np.exp(s)[..., None]
    rate, power = own + f**2 @ day.blur, (day.shape + 0.5) * day.seen
    spread, share = rate + errors**2 / 2, own / rate
    precision = power[:, None] / spread
    if lanes.laws is None:
        cells = logs(rate) @ (day.shape * day.seen)[..., None] - logs(spread) @ power[..., None]
        constant = gammaln(day.shape + 0.5) - gammaln(day.shape) - np.log(2 * np.pi) / 2
        log_weights, pull = cells[..., 0] + (constant @ day.seen)[:, None], precision * errors
    else:
        v = mean_own[:, None] + s[..., None]
        cells, pull = _widened(lanes.laws, errors, v, own_var, 1 / share - 1)
        log_weights, pull = cells @ day.seen, pull * day.seen
    log_weights -= log_proposal + (s - day.s[:, None]) ** 2 / (2 * day.s_var[:, None])
    total = logsumexp(log_weights, axis=1)
    weights = np.exp(log_weights - total[:, None])[:, None]
    density = total - np.log(s.shape[1] * np.sqrt(2 * np.pi * day.s_var))

    def mean(x: Floats) -> Floats:
        return (weights @ x)[:, 0]

    left, fisher = day.seen * (1 - leverage), (2 * day.shape + 1) / (2 * day.shape + 3)
    score = mean(share * (pull * errors - day.seen)) / 2
    information = (left * mean(share)) ** 2 * day.shape / (2 * day.shape + 3)
    information /= 1 + own_var * information
    h, h_var = belief.h.copy(), belief.h_var.copy()
    h[:, :-1] += h_var[:, :-1] * score
    h_var[:, :-1] -= h_var[:, :-1] ** 2 * information
    x = lanes.added.observe(belief.x, belief.x_var, score, information)
    z = f * np.exp(-((mean_own + own_var * score)[:, None, assets:] + s[..., None]) / 2)
    s_mean, s_square = mean(np.stack([s, s**2], axis=2)).T
    gain = h_var[:, -1] / day.s_var
    h[:, -1] += gain * (s_mean - day.s)
    h_var[:, -1] += gain**2 * np.minimum(s_square - s_mean**2 - day.s_var, 0)
    z_mean = mean(z)

    score = ((f.transpose(0, 2, 1) * weights) @ pull)[..., :assets]
    information = mean(f)[..., None] ** 2 * (left * fisher * mean(precision))[:, None, :assets]
    information /= 1 + information * belief.loadings_var
    of_B, of_drift = belief.B_var + belief.cross, belief.drift_var + belief.cross
    return density, Belief(
        h,
        h_var,
        z_mean,
        np.minimum(mean(z**2) - z_mean**2, lanes.z_var),
        belief.B + of_B * score,
        belief.drift + of_drift * score,
        belief.B_var - information * of_B**2,
        belief.drift_var - information * of_drift**2,
        belief.cross - information * of_B * of_drift,
        *x,
    )


def _widened(
    laws: Tables, errors: Floats, v: Floats, v_var: Floats, blur: Floats
) -> tuple[Floats, Floats]:
    """Each cell's log density, and its fall as the error rises. ``blur`` is a share of exp(v)."""
    density, pull = np.full(errors.shape, 1e-300), np.zeros(errors.shape)
    for node, weight in _GAUSS_HERMITE:
        inverse = (np.exp(v) * (np.exp(node * np.sqrt(v_var))[:, None] + blur)) ** -0.5
        height, slope = laws.at(errors * inverse)
        part = weight * inverse * np.exp(height)
        density, pull = density + part, pull - part * slope * inverse
    return np.log(density), pull / density


def _propose(day: Day, rng: np.random.Generator) -> tuple[Floats, Floats, Floats, Floats]:
    """Draws of f and of s near their mode, their log density, and each series' leverage."""
    count, k = day.rows.shape[:2]
    columns, s, rate = day.rows.transpose(0, 2, 1), day.s, day.rate * np.exp(day.s)[:, None]
    precision = day.seen * day.shape / rate
    for _ in range(_ITERATIONS):
        weighted = day.rows * precision[:, None]
        covariance = np.linalg.inv(weighted @ columns)
        f = (covariance @ (weighted @ day.y)[..., None]).transpose(0, 2, 1)
        unknown = np.einsum("lap,lap->lp", covariance @ day.rows, day.rows)
        squares, leverage = (day.y - (f @ day.rows)[:, 0]) ** 2 + unknown, precision * unknown
        blur = ((f**2 + np.diagonal(covariance, axis1=1, axis2=2)[:, None]) @ day.blur)[:, 0]
        own = day.rate * np.exp(s)[:, None]
        share, fit = own / (own + blur), (day.shape + 0.5) * squares / (own + blur + squares / 2)
        slope = (share * (fit - 1)) @ day.seen / 2 - (s - day.s) / day.s_var
        curvature = (share * (1 - leverage) * day.shape / (2 * day.shape + 3)) @ day.seen
        curvature += 1 / day.s_var
        s = s + (slope / (curvature + np.maximum(slope, 0) / 2)).clip(-1.5, 1.5)
        rate = day.rate * np.exp(s)[:, None] + blur
        precision = day.seen * (day.shape + 0.5) / (rate + squares / 2)
    weighted = day.rows * (precision * (2 * day.shape + 1) / (2 * day.shape + 3))[:, None]
    root, dof = np.linalg.cholesky(np.linalg.inv(weighted @ columns)), k + 8
    pairs = -(-_PAIRS_IN_ALL_LANES // count)
    t = rng.standard_normal((count, pairs, k + 1))
    t /= np.sqrt(rng.chisquare(dof, (count, pairs, 1)) / dof)
    t = np.concatenate([t, -t], axis=1)
    rise = t[..., 0] / np.sqrt(curvature)[:, None]
    f = f + np.exp(rise / 2)[..., None] * (t[..., 1:] @ root.transpose(0, 2, 1))
    constant = gammaln((dof + k + 1) / 2) - gammaln(dof / 2) - (k + 1) / 2 * np.log(dof * np.pi)
    constant += np.log(curvature) / 2 - np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
    density = constant[:, None] - (dof + k + 1) / 2 * np.log1p((t**2).sum(axis=2) / dof)
    return f, s[:, None] + rise, density - k * rise / 2, leverage.clip(0, 1)
