"""The maximum of a smooth function with an exact gradient, and the curvature there."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import minimize
from scipy.sparse.csgraph import connected_components

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Array, Floats
from covzoo.models.inference.memory import require_memory

Objective = Callable[[Floats], tuple[float, Floats]]
"""A log density and its gradient. It is ``-inf`` where the model is not defined."""

Matrix = Any
"""A NumPy array, or a SciPy sparse array where the coordinates fall into blocks."""

# An optimum is accepted when Newton's method promises less than this many nats more.
_TOLERANCE = 1e-6
_ROUNDS = 6
# Eigenvalues of the curvature, scaled to a unit diagonal, below which a direction is flat.
_FLAT = 1e-9
# How many matrices of the curvature's size a search holds at once.
_MATRICES = 7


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
    curvature: Matrix
    converged: bool


def maximise(
    objective: Objective, start: Floats, iterations: int = 500, blocks: Array | None = None
) -> Optimum:
    """L-BFGS in coordinates whitened by the curvature, so that no parameter's unit matters.

    Each round takes the curvature afresh, at two gradients for each parameter, and then makes at
    most ``iterations`` steps. ``blocks`` is as in :func:`curvature`.
    """
    vector = np.array(start, dtype=float)
    value, gradient = objective(vector)
    if not np.isfinite(value):
        raise CovzooError(
            "The model gives the data no density at its starting values. Check the priors and any "
            "fixed parameters against the data's unit, or give other initvals=."
        )
    if not vector.size:  # A latent model with every parameter fixed.
        return Optimum(vector, value, np.zeros((0, 0)), converged=True)
    bend = curvature(objective, vector, central=False, blocks=blocks)
    for _ in range(_ROUNDS):
        before = value
        vector, value = _climb(objective, vector, value, covariance_root(bend), iterations)
        gradient, bend = objective(vector)[1], curvature(objective, vector, blocks=blocks)
        converged = np.sum(np.square(gradient @ covariance_root(bend))) / 2 < _TOLERANCE
        if converged or value <= before:
            break
    return Optimum(vector, float(value), bend, bool(converged))


def curvature(
    objective: Objective, vector: Floats, *, central: bool = True, blocks: Array | None = None
) -> Matrix:
    """Minus the Hessian, from differences of the gradient.

    ``blocks`` labels the coordinates, such that the objective is a sum with one term for each
    label. One coordinate of every block then moves at once, and the result is sparse. The label -1
    is for coordinates that all terms share: they move alone, and their cross terms are left out.
    """
    labels = np.full(len(vector), -1) if blocks is None else blocks
    members = {label: np.flatnonzero(labels == label) for label in np.unique(labels)}
    largest = max(map(len, members.values()), default=0)
    require_memory(
        _MATRICES * 8 * largest**2,
        f"The curvature of {largest:,} parameters",
        "Use fewer assets, or a model with fewer parameters.",
    )
    apart = [indices for label, indices in members.items() if label >= 0]
    probes = [[b[k] for b in apart if k < len(b)] for k in range(max(map(len, apart), default=0))]
    probes += [[i] for i in np.flatnonzero(labels < 0)]
    here = objective(vector)[1]
    rows: dict[int | np.integer, Floats] = {}
    for probe in probes:
        change, step = _difference(objective, vector, np.array(probe), None if central else here)
        rows |= {i: change[members[labels[i]]] / step[i] for i in probe}
    pieces = [np.array([rows[i] for i in indices]) for indices in members.values()]
    pieces = [(piece + piece.T) / 2 for piece in pieces]
    return pieces[0] if blocks is None else _joined(pieces, list(members.values()))


def covariance_root(bend: Matrix) -> Matrix:
    """A root R of the inverse curvature R R'. Any upward bend counts as a downward one."""
    if sparse.issparse(bend):
        pieces, members = _split(bend)
        return _joined([covariance_root(piece) for piece in pieces], members)
    scale, values, vectors = _spectrum(bend)
    return vectors / np.sqrt(np.maximum(np.abs(values), _FLAT)) / scale[:, None]


def flat_coordinates(bend: Matrix) -> Array:
    """Which coordinates take part in a direction that does not bend downwards."""
    if sparse.issparse(bend):
        flat = np.zeros(bend.shape[0], dtype=bool)
        for piece, indices in zip(*_split(bend), strict=True):
            flat[indices] = flat_coordinates(piece)
        return flat
    _, values, vectors = _spectrum(bend)
    return np.square(vectors[:, values < _FLAT]).sum(axis=1) > 0.1 / max(len(bend), 1)


def _difference(
    objective: Objective, vector: Floats, probe: Array, here: Floats | None
) -> tuple[Floats, Floats]:
    """The gradient's fall over a small step in the ``probe`` coordinates, and that step."""
    step = np.zeros(len(vector))
    step[probe] = 1e-5 * np.maximum(np.abs(vector[probe]), 1.0)
    change, taken = np.zeros(len(vector)), step.copy()
    for _ in range(8):
        sides = [objective(vector + sign * step) for sign in ((1, -1) if here is None else (1,))]
        large = probe
        if all(np.isfinite(value) for value, _ in sides):
            below = sides[1][1] if here is None else here
            change, taken = (below - sides[0][1]) / len(sides), step.copy()
            # The step must be small beside the coordinate's own spread, whatever its unit.
            large = probe[step[probe] * np.abs(change[probe]) >= 1e-3]
            if not len(large):
                break
        step[large] /= 30
    return change, taken


def _split(bend: Matrix) -> tuple[list[Floats], list[Array]]:
    count, labels = connected_components(bend, directed=False)
    members = [np.flatnonzero(labels == label) for label in range(count)]
    return [bend[indices][:, indices].toarray() for indices in members], members


def _joined(pieces: list[Floats], members: list[Array]) -> Matrix:
    if not pieces:
        return np.zeros((0, 0))
    back = np.argsort(np.concatenate(members))
    return sparse.block_diag([sparse.coo_array(p) for p in pieces], format="csr")[back][:, back]


def _spectrum(bend: Floats) -> tuple[Floats, Floats, Floats]:
    scale = np.sqrt(np.abs(np.diag(bend)))
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh(bend / scale / scale[:, None])
    return scale, values, vectors


def _climb(
    objective: Objective, start: Floats, value: float, root: Matrix, iterations: int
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
