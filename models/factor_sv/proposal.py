"""A density close to a posterior of many parameters, fitted to its draws.

A normal will not do: in each log variance, the level's spread grows without bound as the
persistence nears one. So each coordinate in turn is regressed on the normal scores of the earlier
ones, in location and log scale, and what is left is mapped to a normal score by its quantiles.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from covzoo.kernels.compiled import Array, Floats

_KNOTS = np.array([-2.4, -1.8, -1.2, -0.6, 0.0, 0.6, 1.2, 1.8, 2.4])
_FAR = 50.0
_SCORES = np.r_[-_FAR, _KNOTS, _FAR]
_TAILS = 1.25  # Beyond the last knots the proposal is this much wider, which bounds the weights.
_TRUSTED = 3.0  # Curved terms are held at their value at this score, as few draws lie beyond.
_FALSE_ALARM = 3.0  # In standard errors: a weaker correlation with another group is dropped.


class _Coordinate(NamedTuple):
    parents: Array
    kin: Array
    location: Floats
    log_scale: Floats
    quantiles: Floats

    def shape(self, scores: Floats) -> tuple[Floats, Floats]:
        linear, curved = _features(scores, self.parents, self.kin)
        return linear @ self.location, np.exp(curved @ self.log_scale)

    def score(self, x: Floats, scores: Floats) -> tuple[Floats, Floats]:
        """The normal score of ``x``, and its log density."""
        location, scale = self.shape(scores)
        rest = (x - location) / scale
        z = np.interp(rest, self.quantiles, _SCORES)
        piece = np.searchsorted(self.quantiles[1:-1], rest)
        stretch = scale * (np.diff(self.quantiles) / np.diff(_SCORES))[piece]
        return z, -0.5 * (z * z + np.log(2 * np.pi)) - np.log(stretch)


class Proposal:
    """Fitted to ``draws`` (sample, coordinate) that are worth ``effective`` independent ones.

    Coordinates with the same number in ``groups`` may depend on each other in curved ways; those
    with -1 only in straight ones.
    """

    def __init__(self, draws: Floats, groups: Array, effective: float) -> None:
        self.coordinates: list[_Coordinate] = []
        scores = np.zeros(draws.shape, order="F")
        for j, x in enumerate(draws.T):
            kin = np.flatnonzero((groups[:j] == groups[j]) & (groups[j] >= 0))
            parents, rest = kin, x - x.mean()
            for _ in range(2):  # Weak links show only once the strong ones are taken out.
                links = np.abs(rest @ scores[:, :j]) / (len(x) * rest.std())
                parents = np.union1d(parents, np.flatnonzero(links > _FALSE_ALARM / effective**0.5))
                linear, curved = _features(scores, parents, kin)
                rest = x - linear @ _regress(linear, x)
            for _ in range(2):
                log_scale = _regress(curved, np.log(np.abs(rest) + 0.2 * np.median(np.abs(rest))))
                scale = np.exp(curved @ log_scale)
                location = _regress(linear / scale[:, None], x / scale)
                rest = x - linear @ location
            inner = np.quantile(rest / scale, ndtr(_KNOTS))
            if not (np.diff(inner) > 0).all():
                raise np.linalg.LinAlgError("A coordinate hardly moves.")
            ends = np.array([inner[0] - inner[2], inner[-1] - inner[-3]]) / (_KNOTS[2] - _KNOTS[0])
            low, high = inner[[0, -1]] + _TAILS * ends * (_FAR - _KNOTS[-1])
            coordinate = _Coordinate(parents, kin, location, log_scale, np.r_[low, inner, high])
            scores[:, j] = coordinate.score(x, scores)[0]
            self.coordinates.append(coordinate)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Independent points (count, coordinate)."""
        scores = rng.standard_normal((count, len(self.coordinates)))
        points = np.empty(scores.shape)
        for j, coordinate in enumerate(self.coordinates):
            location, scale = coordinate.shape(scores)
            points[:, j] = location + scale * np.interp(scores[:, j], _SCORES, coordinate.quantiles)
        return points

    def log_density(self, points: Floats) -> Floats:
        """At each row."""
        scores, total = np.zeros(points.shape), np.zeros(len(points))
        for j, coordinate in enumerate(self.coordinates):
            scores[:, j], term = coordinate.score(points[:, j], scores)
            total += term
        return total


def _features(scores: Floats, parents: Array, kin: Array) -> tuple[Floats, Floats]:
    own, ones = np.clip(scores[:, kin], -_TRUSTED, _TRUSTED), np.ones(len(scores))
    first, second = np.tril_indices(len(kin))
    linear = np.column_stack([ones, scores[:, parents], own[:, first] * own[:, second]])
    return linear, np.column_stack([ones, own, own * own])


def _regress(features: Floats, target: Floats) -> Floats:
    return np.linalg.solve(features.T @ features, features.T @ target)
