"""One day of a sequential filter, as ``models.parts.gaps`` takes it, for partly missing days.

These covariances have no level to return to, so their expected paths explode or vanish. Instead a
missing series keeps its regression on the others. Its error is its conditional mean.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from covzoo.kernels.compiled import Floats
from covzoo.kernels.packed import triangle, unpack
from covzoo.kernels.state_filter import CEILING, VAGUE
from covzoo.models.parts.gaps import Daily, Day
from covzoo.models.parts.program import Numbers

Evolution = Callable[[list[Numbers], Numbers], Numbers]
"""From each lag's S and the day's exposure to V. The matrices are packed."""


def filter_day(
    day: Day,
    discount: Numbers,
    evolve: Evolution,
    n: Numbers,
    scales: list[Numbers],
    *mean: Numbers,
) -> list[Numbers]:
    """The state is the latest S / (n - 2), n, the older S, and any m and P.

    ``n`` and the packed ``scales`` are the first. A moving ``mean`` is (m, P, F, G, delta, units).
    """
    latest, n, *rest = day.state(scales[0] / (n - 2), n, *scales[1:], *mean[:2])
    scales = [latest * (n - 2), *rest[: len(scales) - 1]]
    # The schedule of kernels.student_days.
    floor = 1 + discount * np.where(discount < 1, 1 / (1 - discount), 0.0) / 2
    dof = np.maximum(discount * n, floor)
    V = evolve(scales, np.where(discount * n < floor, np.log(floor / n) / np.log(discount), 1.0))
    location, Q, states = 0.0, 1.0, []
    if mean:
        (m, P), (F, G, delta, units) = rest[-2:], mean[2:]
        m, P = G @ m, _state_prior(P, G, delta, units)
        location, Q = F @ m, 1 + np.maximum(F @ P @ F, 0.0)
    z = day.observe_keeping_regression(V / (dof - 2), dof, location, np.sqrt(Q))
    any_seen = day.missing.sum() < len(z)
    if mean:
        gain = P @ F / np.sqrt(Q)
        states = [m + np.outer(gain, z), P - np.where(any_seen, np.outer(gain, gain), 0.0)]
    (rows, columns), n = triangle(len(z)), dof + any_seen
    return [(V + z[rows] * z[columns]) / (n - 2), n, *scales[:-1], *states]


def resumed_day(
    day: Day, discount: Numbers, n: Numbers, scales: Numbers, count: int, *rest: Numbers
) -> list[Numbers]:
    """From any state: ``rest`` is the ``count`` fields of the scale's half, then any mean."""
    evolution = diagonal_evolution if count == 2 else autoregressive_evolution
    return filter_day(day, discount, evolution(*rest[:count]), n, list(scales), *rest[count:])


def diagonal_evolution(carry: Numbers, keep: Numbers) -> Evolution:
    """That of ``DiagonalScale``."""

    def evolve(scales: list[Numbers], exposure: Numbers) -> Numbers:
        factors, (rows, columns) = carry * keep ** (exposure / 2), triangle(len(carry))
        return scales[0] * factors[rows] * factors[columns]

    return evolve


def autoregressive_evolution(A: Numbers, k: Numbers, lambda_root: Numbers) -> Evolution:
    """That of ``AutoregressiveScale``."""

    def evolve(scales: list[Numbers], exposure: Numbers) -> Numbers:
        square = partial(unpack, size=A.shape[-1])
        terms = [a @ np.linalg.solve(square(S), a.T) for a, S in zip(A, scales, strict=True)]
        precision = k**exposure * sum(terms)
        if lambda_root.size:
            precision = precision + lambda_root @ lambda_root.T
        return packed(np.linalg.inv(precision))

    return evolve


def packed(matrix: Numbers) -> Numbers:
    return matrix[triangle(len(matrix))]


def by_day(rows: Floats) -> Floats | Daily:
    """F or G, of which one row may serve every day."""
    return rows[0] if len(rows) == 1 else Daily(rows)


def _state_prior(P: Numbers, G: Numbers, delta: Numbers, units: Numbers) -> Numbers:
    """R, with the ceiling of ``kernels.state_filter``."""
    shock = np.sqrt(1 / delta - 1)
    P = unpack(packed(G @ P @ G.T * (1 + np.outer(shock, shock))), len(P))
    for k in range(len(P)):
        lowered = np.outer(P[k], P[k]) / (P[k, k] + CEILING * units[k])
        P = P - np.where(P[k, k] > VAGUE * units[k], lowered, 0.0)
    return P
