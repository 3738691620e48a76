"""Bridge sampling (Meng and Wong 1996) of a normalising constant, from posterior draws."""

from collections.abc import Callable

import arviz_stats
import numpy as np
import scipy.linalg
from scipy.special import expit, logsumexp

from covzoo.kernels.compiled import Array, Floats

Density = Callable[[Floats, Array], float]
"""The log of prior times likelihood, at continuous and discrete coordinates."""


class Proposal:
    """For each discrete state that the draws visit, a normal around that state's mean."""

    def __init__(self, points: Floats, states: Array) -> None:
        self.states, owner, counts = np.unique(
            states, axis=0, return_inverse=True, return_counts=True
        )
        self.weights = counts / counts.sum()
        self.means = np.array([points[owner == s].mean(axis=0) for s in range(len(counts))])
        # A state seen a few times says little of its own mean.
        self.means[counts < 5] = points.mean(axis=0)
        centred = points - self.means[owner]
        self.root = np.linalg.cholesky(centred.T @ centred / len(points))

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Floats, Array]:
        owner = rng.choice(len(self.weights), count, p=self.weights)
        noise = rng.standard_normal((count, len(self.root)))
        return self.means[owner] + noise @ self.root.T, self.states[owner]

    def log_density(self, points: Floats, states: Array) -> Floats:
        matches = (states[:, None] == self.states).all(axis=2)
        owner, size = matches.argmax(axis=1), len(self.root)
        distance = np.zeros(len(points))
        if size:
            gaps = (points - self.means[owner]).T
            distance = np.square(scipy.linalg.solve_triangular(self.root, gaps, lower=True)).sum(0)
        normal = -(distance + size * np.log(2 * np.pi)) / 2 - np.log(np.diag(self.root)).sum()
        return np.where(matches.any(axis=1), normal + np.log(self.weights[owner]), -np.inf)


def bridge(
    density: Density, points: Floats, states: Array, evaluations: int, rng: np.random.Generator
) -> tuple[float, float]:
    """The log normalising constant of ``density``, and its standard error.

    ``points`` and ``states`` are posterior draws (chain, draw, coordinate). Each chain's first half
    shapes the proposal, and its second half enters the estimate. The error is that of
    Fruehwirth-Schnatter (2004), with the draws' autocorrelation counted.
    """
    chains, draws = points.shape[:2]
    half = draws // 2
    second = slice(half, None, -(-2 * chains * (draws - half) // evaluations))

    def flat(array: Array) -> Array:
        return array.reshape(array.shape[0] * array.shape[1], array.shape[2])

    proposal = Proposal(flat(points[:, :half]), flat(states[:, :half]))

    def log_ratios(x: Floats, s: Array) -> Floats:
        target = np.array([density(*each) for each in zip(x, s, strict=True)])
        return np.where(np.isnan(target), -np.inf, target) - proposal.log_density(x, s)

    ours = log_ratios(flat(points[:, second]), flat(states[:, second]))
    theirs = log_ratios(*proposal.draw(rng, len(ours)))
    estimate = logsumexp(theirs) - np.log(len(theirs))
    for _ in range(1000):
        above, below = expit(theirs - estimate), expit(estimate - ours)
        if not (above.mean() > 0 and below.mean() > 0):
            return float(estimate), np.inf
        if not abs(change := np.log(above.mean()) - np.log(below.mean())) > 1e-8:
            break
        estimate += change
    # Where the two samples hardly overlap, the formula below would be falsely sure.
    if not np.isfinite(estimate) or above.sum() < 5:
        return float(estimate), np.inf
    if np.ptp(below) < 1e-12:
        effective = float(len(below))
    else:
        effective = float(arviz_stats.ess(below.reshape(chains, -1), method="mean"))
    variance = above.var() / above.mean() ** 2 / len(above)
    return float(estimate), float(np.sqrt(variance + below.var() / below.mean() ** 2 / effective))
