"""Factor SV likelihoods of a few days, by plain simulation of everything from its prior."""

import numpy as np
from scipy.special import logsumexp


def log_densities(y, B, mu, phi, sigma, rng, count, nu=None, kappa=None, delta=None, scale=1.0):
    """log p(y[t] | the simulated variables), (count, time). Parameters may vary along ``count``."""
    assets = y.shape[1]
    B = np.broadcast_to(B, (count, *np.shape(B)[-2:]))
    h = mu + sigma / np.sqrt(1 - phi**2) * rng.standard_normal((count, assets + B.shape[2]))
    result = np.zeros((count, len(y)))
    for t, day in enumerate(y):
        own, errors = np.exp(h[:, :assets]), np.tile(day, (count, 1))
        if nu is not None:
            own = own / rng.gamma(nu / 2, 2 / nu, own.shape)
        if kappa is not None:
            sizes = scale * np.expm1(rng.normal(-(delta**2) / 2, delta, own.shape))
            errors -= (rng.random(own.shape) < kappa) * sizes
        covariance = B * np.exp(h[:, None, assets:]) @ B.mT + own[:, None] * np.eye(assets)
        seen = np.isfinite(day)
        covariance, errors = covariance[:, seen][:, :, seen], errors[:, seen]
        for i in range(seen.sum()):  # One series at a time, given those before it.
            variance, error = covariance[:, i, i], errors[:, i]
            result[:, t] -= (np.log(2 * np.pi * variance) + error**2 / variance) / 2
            gain = covariance[:, i] / variance[:, None]
            errors = errors - gain * error[:, None]
            covariance = covariance - gain[:, :, None] * covariance[:, None, i]
        h = mu + phi * (h - mu) + sigma * rng.standard_normal(h.shape)
    return result


def log_mean(logs):
    """The log of the mean of ``exp(logs)``, and its standard error."""
    value = logsumexp(logs) - np.log(len(logs))
    return value, np.exp(np.asarray(logs) - value).std(ddof=1) / np.sqrt(len(logs))


def gap(ours, theirs):
    """The distance between two estimates (value, error), in standard errors."""
    return abs(ours[0] - theirs[0]) / np.hypot(ours[1], theirs[1])
