"""The maximum of a smooth function with an exact gradient, and the curvature there."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Array, Floats

Objective = Callable[[Floats], tuple[float, Floats]]
"""A log density and its gradient. It is ``-inf`` where the model is not defined."""

# An optimum is accepted when Newton's method promises less than this many nats more.
_TOLERANCE = 1e-6
_ROUNDS = 6
# Eigenvalues of the curvature, scaled to a unit diagonal, below which a direction is flat.
_FLAT = 1e-9


@dataclass(frozen=True)
class Optimum:
    """Where a search ended.

    Attributes
    ----------
    curvature : ndarray
        Minus the Hessian.
    converged : bool
        Whether Newton's method promises no more gain from here.
    """

    vector: Floats
    value: float
    curvature: Floats
    converged: bool


def maximise(objective: Objective, start: Floats, iterations: int = 500) -> Optimum:
    """L-BFGS in coordinates whitened by the curvature, so that no parameter's unit matters.

    Each round takes the curvature afresh, at two gradients for each parameter, and then makes at
    most ``iterations`` steps.
    """
    vector = np.array(start, dtype=float)
    value, gradient = objective(vector)
    if not np.isfinite(value):
        raise CovzooError(
            "The model gives the data no density at its starting values. Check the priors and any "
            "fixed parameters against the data's unit, or give other initvals=."
        )
    bend = curvature(objective, vector, central=False)
    for _ in range(_ROUNDS):
        before = value
        vector, value = _climb(objective, vector, value, covariance_root(bend), iterations)
        gradient, bend = objective(vector)[1], curvature(objective, vector)
        converged = np.sum(np.square(gradient @ covariance_root(bend))) / 2 < _TOLERANCE
        if converged or value <= before:
            break
    return Optimum(vector, float(value), bend, bool(converged))


def curvature(objective: Objective, vector: Floats, *, central: bool = True) -> Floats:
    """Minus the Hessian, from differences of the gradient."""
    here = objective(vector)[1]
    rows = np.zeros((len(vector), len(vector)))
    for i in range(len(vector)):
        step = np.zeros(len(vector))
        step[i] = 1e-5 * max(abs(vector[i]), 1.0)
        for _ in range(8):
            sides = [objective(vector + sign * step) for sign in ((1, -1) if central else (1,))]
            if all(np.isfinite(value) for value, _ in sides):
                below = sides[1][1] if central else here
                rows[i] = (below - sides[0][1]) / (len(sides) * step[i])
                # The step must be small beside the coordinate's own spread, whatever its unit.
                if step[i] ** 2 * abs(rows[i, i]) < 1e-3:
                    break
            step /= 30
    return (rows + rows.T) / 2


def covariance_root(bend: Floats) -> Floats:
    """A root R of the inverse curvature R R'. Any upward bend counts as a downward one."""
    scale, values, vectors = _spectrum(bend)
    return vectors / np.sqrt(np.maximum(np.abs(values), _FLAT)) / scale[:, None]


def flat_coordinates(bend: Floats) -> Array:
    """Which coordinates take part in a direction that does not bend downwards."""
    _, values, vectors = _spectrum(bend)
    return np.square(vectors[:, values < _FLAT]).sum(axis=1) > 0.1 / max(len(bend), 1)


def _spectrum(bend: Floats) -> tuple[Floats, Floats, Floats]:
    scale = np.sqrt(np.abs(np.diag(bend)))
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh(bend / scale / scale[:, None])
    return scale, values, vectors


def _climb(
    objective: Objective, start: Floats, value: float, root: Floats, iterations: int
) -> tuple[Floats, float]:
    best, highest = start, value

    def loss(whitened: Floats) -> tuple[float, Floats]:
        nonlocal best, highest
        vector = start + root @ whitened
        height, gradient = objective(vector)
        if not np.isfinite(height):
            # A line search backs off from a high wall, but gives up at an infinite one.
            return 10.0 + float(whitened @ whitened), np.zeros(len(start))
        if height > highest:
            best, highest = vector, height
        return value - height, -gradient @ root

    options = {"maxiter": iterations, "maxcor": 30, "ftol": 1e-14, "gtol": 1e-5}
    minimize(loss, np.zeros(len(start)), jac=True, method="L-BFGS-B", options=options)
    return best, highest
