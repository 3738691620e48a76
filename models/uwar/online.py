"""The posterior mode of UWAR's parameters on each day, from the days up to it."""

from typing import Any

import numpy as np
import pytensor
import xarray as xr

from covzoo.data.errors import CovzooError
from covzoo.kernels.compiled import Floats
from covzoo.models.inference.optimise import Objective, covariance_root, curvature, maximise
from covzoo.models.parts.recursion_results import law_at
from covzoo.models.parts.sequential.filter import every_entry
from covzoo.samplers.flat_density import FlatDensity
from covzoo.samplers.graph import Graph, Point

# Newton's method takes its last step when that step promises less than this many nats.
_TOLERANCE = 1e-4
_STEPS = 12
_FEWEST_DAYS = 20
# A transformed parameter with a standard error above this is at its bound.
_FAR = 10.0


def daily_modes(graph: Graph, start: Point, data: xr.Dataset) -> xr.Dataset:
    """Each day's mode, and each day's forecast from the mode of the day before.

    Every step filters the whole past again, since F depends on A: O(days^2) in all.
    """
    model, y = graph.model, data["y"].to_numpy()
    node, known = model["y"].owner, pytensor.shared(np.int64(0))
    mean, *parameters = node.op.dist_params(node)
    likelihood = node.op.law.logp((model.rvs_to_values[model["y"]] - mean)[:known], *parameters)
    prior = model.logp(model.free_RVs + model.potentials, jacobian=False)
    density = FlatDensity(graph, model.replace_rvs_by_values([likelihood])[0] + prior)
    if len(density.names) < len(graph.free):
        raise CovzooError("online=True cannot move a discrete parameter. Fix it.")

    def parameters_at(vector: Floats) -> dict[str, Floats]:
        values = graph.read(density.point(vector))
        return {name: np.array(values[name]) for name in ("A", "delta")}

    law: Any = law_at(model, ("A", "delta"))
    newton = _Newton(density, density.vector(start))
    current, rows = parameters_at(newton.vector), []
    # Under a vague prior the first days have no mode: until then the starting values stand.
    seen = np.cumsum(~np.isnan(y).all(axis=1))
    fewest = min(max(_FEWEST_DAYS, 2 * len(newton.vector)), seen[-1])
    for t in range(len(y)):
        recursion, centre = law(current)
        now = recursion.model.shifted(centre)
        today = now.run(
            y[t : t + 1], now.run(y[:t]).state if t else None, t, every_entry(y.shape[1])
        )
        converged = True
        if today.seen[0] and seen[t] >= fewest:
            known.set_value(np.int64(t + 1))
            converged = newton.move(seen[t])
            current = parameters_at(newton.vector)
        forecast = {"log_predictive": today.log_density()[0], "covariance": today.covariance()[0]}
        rows.append(current | forecast | {"converged": converged})
    dims = {"A": model.named_vars_to_dims.get("A", ()), "covariance": ("asset", "asset2")}
    variables = {
        name: (("time", *dims.get(name, ())), np.array([row[name] for row in rows]))
        for name in rows[0]
    }
    modes = xr.Dataset(variables)
    return modes.assign_coords(
        {dim: np.array(model.coords[dim]) for dim in modes.dims} | {"time": data["time"]}
    )


class _Newton:
    """Newton's method on an objective that changes a little each day.

    The Hessian costs a gradient for each parameter. It is kept, and scaled by the number of days,
    for as long as it converges quickly.
    """

    def __init__(self, objective: Objective, start: Floats) -> None:
        self.objective, self.start, self.vector = objective, start, start
        self.root, self.root_days, self.search_days = np.empty((0, 0)), 0, 0

    def move(self, days: int) -> bool:
        """Go to the mode given ``days`` days, and say whether it was found. If not, stay."""
        tracked = self.root_days > 0 and self._follow(days) and not self._stuck_on_a_bound()
        if tracked and days < 1.25 * self.search_days:
            return True
        # A vague prior leaves modes at rotations of A, and a path must not stay in an early one.
        optimum, self.search_days = maximise(self.objective, self.start), days
        if optimum.converged and not (tracked and self._height() > optimum.value + _TOLERANCE):
            self.vector, self.root_days = optimum.vector, days
            self.root = covariance_root(optimum.curvature)
        return tracked or optimum.converged

    def _height(self) -> float:
        return self.objective(self.vector)[0]

    def _stuck_on_a_bound(self) -> bool:
        """Far out on a logit scale the gradient vanishes, even once the mode has moved back in."""
        far = np.linalg.norm(self.root, axis=1) > _FAR
        if not far.any():
            return False
        height, inwards = self._height(), far * (self.start - self.vector)
        return any(self.objective(self.vector + s * inwards)[0] > height for s in (0.3, 0.6, 0.85))

    def _follow(self, days: int) -> bool:
        vector, promised = self.vector, np.inf
        value, gradient = self.objective(vector)
        for _ in range(_STEPS if np.isfinite(value) else 0):
            if np.sum(np.square(gradient @ self.root)) > promised and self.root_days < days:
                self.root = covariance_root(curvature(self.objective, vector, central=False))
                self.root_days = days
            step = self.root @ (gradient @ self.root) * self.root_days / days
            promised = float(gradient @ step) / 2
            if promised < _TOLERANCE:
                self.vector = vector + step
                return True
            for share in (1.0, 0.3, 0.1):
                higher, slope = self.objective(vector + share * step)
                if higher > value:
                    vector, value, gradient = vector + share * step, higher, slope
                    break
            else:
                break
        return False
