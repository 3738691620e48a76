"""Structured correlations on returns with gaps.

A missing return's square counts as its variance. The variances then never depend on the
correlations, so all the particles of a filter share them.
"""

import numpy as np

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.packed import triangle
from covzoo.kernels.structured_correlation.correlations import DailyCorrelation
from covzoo.models.parts.gaps import Daily, Day, GapFilter, garch_step, given_covariance, has_gaps
from covzoo.models.parts.program import Numbers


def observed_density(matrices: DailyCorrelation, z: Floats, h: Floats) -> Floats:
    """Each day's log density of the returns ``z sqrt(h)``. One matrix or row may serve all days."""
    if not has_gaps(z):
        return matrices.log_density(z) - np.log(h).sum(axis=1) / 2
    R, jacobian = matrices.entries(*triangle(z.shape[1])), np.where(np.isnan(z), 0, np.log(h))
    R, z = (np.broadcast_to(x, (max(len(R), len(z)), x.shape[1])) for x in (R, z))
    return given_covariance(np.inf, Daily(R)).filter(np.zeros(1), z)[0] - jacobian.sum(axis=1) / 2


def scaled_gaps(*arguments: Array) -> GapFilter:
    """The arguments of these three are those of their kernels, after the returns."""
    *garch, pattern, strength, values, _, first = arguments
    if not (1 + np.outer(strength, values[[0, -1]]) > 0).all():
        raise CovzooError("The correlation matrix is not positive definite.")
    return GapFilter.of(_scaled, *garch, pattern, Daily(strength), first)


def chain_gaps(*arguments: Array) -> GapFilter:
    *garch, links, order, first = arguments
    return GapFilter.of(_chain, *garch, Daily(links), order, first)


def factored_gaps(*arguments: Array) -> GapFilter:
    omega, alpha, beta, garps, levels, *rest = arguments
    return GapFilter.of(_factored, omega, alpha, beta, Daily(garps), Daily(levels), *rest)


def _scaled(day: Day, *arguments: Numbers) -> list[Numbers]:
    *garch, pattern, strength, first = arguments
    return _day(day, garch, np.eye(len(first)) + strength * pattern, first)


def _chain(day: Day, *arguments: Numbers) -> list[Numbers]:
    *garch, links, order, first = arguments
    R = np.diag(np.ones_like(first))
    for k, link in enumerate(links, 1):
        R[order[k], order[:k]] = R[order[:k], order[k]] = link * R[order[k - 1], order[:k]]
    return _day(day, garch, R, first)


def _factored(day: Day, *arguments: Numbers) -> list[Numbers]:
    *garch, garps, levels, rows, columns, order, first = arguments
    root = np.diag(np.exp(levels / 2))
    for k in np.argsort(rows, kind="stable"):
        root[rows[k]] = root[rows[k]] + garps[k] * root[columns[k]]
    root = (root / np.sqrt((root * root).sum(axis=1, keepdims=True)))[np.argsort(order)]
    return _day(day, garch, root @ root.T, first)


def _day(day: Day, garch: list[Numbers], R: Numbers, first: Numbers) -> list[Numbers]:
    [h] = day.state(first)
    z = day.observe(R[triangle(len(h))], scale=np.sqrt(h))[0]
    return [garch_step(garch, h, h * np.where(day.missing, 1.0, z * z), day.missing, first)]
