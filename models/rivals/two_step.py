"""Engle's (2002) two-step maximum likelihood for CCC and DCC, with robust standard errors.

Each estimate's error is written as a sum of daily influences. Those of the second step include
what it inherits from the first, and their sum of squares is the sandwich variance.
The first step takes each series on its own days, with any holes closed up.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
import xarray as xr
from scipy.special import expit, logit

from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.correlation import correlation
from covzoo.kernels.garch import GARCH
from covzoo.kernels.garch_regression import Regression, fit_row
from covzoo.kernels.incomplete import second_moment, standardise_with_gaps
from covzoo.models.inference.convergence import ON_BOUNDARY
from covzoo.models.inference.optimise import Optimum, covariance_root, maximise
from covzoo.models.inference.point_estimate import assess
from covzoo.models.parts.moments import MATRIX, residuals
from covzoo.models.parts.recursive_law import RecursiveLaw
from covzoo.models.rivals.garch_laws import backcast

_MARGIN = (*GARCH, "mu")
# Where each gradient is in the result of a recursion's ``gradient``.
_SLOT = {"nu": 2, "omega": 3, "alpha": 4, "beta": 5, "a": 6, "b": 7}
_STEP = 1e-5


def first_step(data: xr.Dataset, mean: bool) -> xr.Dataset:
    """Add each series' own normal GARCH fit, and the second moment of its standardised returns."""
    data, vectors = data.assign(before=("asset", backcast(residuals(data)))), []
    for series in _unit_series(data, mean):
        fit = fit_row(series.target, series.regressors, series.first, backcast=True)
        omega, alpha, beta = fit.garch
        vectors.append([np.log(omega), logit(alpha), logit(beta / (1 - alpha)), *fit.coefficients])
    data = data.assign(first_step=(("asset", "first_step_coordinate"), np.array(vectors)))
    z = _standardised(data)
    return data.assign(residual_moment=(MATRIX, second_moment(z)))


def margins(data: xr.Dataset) -> dict[str, Floats]:
    """The first step's estimates by name, in the returns' units."""
    values = np.array([_natural(_MARGIN, vector)[0] for vector in data["first_step"].to_numpy()])
    values *= _units(data)
    if values.shape[1] == 4:
        values[:, 3] += data["centre"].to_numpy()
    return {name: column.copy() for name, column in zip(_MARGIN, values.T, strict=False)}


def two_step_estimate(
    data: xr.Dataset,
    names: Sequence[str],
    recursion: Callable[[Mapping[str, Array], xr.Dataset], RecursiveLaw] | None,
) -> tuple[dict[str, Floats], dict[str, Floats], str | None]:
    """Estimates, standard errors and any problem. ``names`` are the second step's parameters."""
    values, units = margins(data), _units(data)
    first, influences, problems = list(values), [], []
    seen = data["y"].notnull().to_numpy()
    for i, series in enumerate(_unit_series(data, "mu" in values)):
        optimum = maximise(partial(_margin_objective, series), data["first_step"].to_numpy()[i])
        scores = _differences(partial(_margin_densities, series), optimum.vector)
        influence, problem = _influence(first, optimum, scores, True)
        influences.append(np.zeros((len(seen), len(first))))
        influences[i][seen[:, i]] = influence * units[i]
        problems += [f"Variance of {data.indexes['asset'][i]}: {problem}"] if problem else []
    inherited = np.array(influences).transpose(2, 0, 1)  # (parameter, asset, time)
    errors = dict(zip(first, np.linalg.norm(inherited, axis=2), strict=True))

    if "a" not in names:
        values["R"], errors["R"] = _correlation(_standardised(data))
    if names and recursion:
        y = np.subtract(data["y"].to_numpy(), values.get("mu", 0.0), order="C")
        second = _SecondStep(y, names, first, lambda own: recursion(values | own, data))
        start = {"a": logit(0.02), "b": logit(0.95 / 0.98), "nu": np.log(6.0)}
        begin = np.array([start[name] for name in names])
        optimum = maximise(second.objective, begin)
        scores = _differences(second.densities, optimum.vector)
        cross = _differences(second.margin_gradient, optimum.vector)
        scores += np.nan_to_num(inherited).reshape(len(cross), -1).T @ cross
        influence, problem = _influence(names, optimum, scores, (optimum.vector != begin).any())
        values = values | dict(zip(names, _natural(names, optimum.vector)[0], strict=True))
        errors |= dict(zip(names, np.linalg.norm(influence, axis=0), strict=True))
        problems += [problem] if problem else []
    return values, errors, in_words(problems)


def in_words(problems: list[str]) -> str | None:
    """The first few, gravest first. The opening words tell the verdict if all are boundaries."""
    if not problems:
        return None
    problems = sorted(problems, key=lambda problem: ON_BOUNDARY in problem)
    *words, last = problems[:3]
    if ON_BOUNDARY in problems[0]:  # The advice is the same for all, so the last gives it.
        words = [problem.partition(", where")[0].rstrip(".") + "." for problem in words]
    words.append(last)
    opening = f"{ON_BOUNDARY} in one of its steps."
    if ON_BOUNDARY in problems[0] and not problems[0].startswith(opening):
        words.insert(0, opening)
    if len(problems) > 3:
        words.append(f"There are {len(problems) - 3} more such problems.")
    return " ".join(words)


class _SecondStep:
    """The likelihood in the second step's coordinates. Each point's gradient is computed once."""

    def __init__(
        self,
        y: Floats,
        names: Sequence[str],
        first: Sequence[str],
        recursion: Callable[[dict[str, Floats]], RecursiveLaw],
    ) -> None:
        self.y, self.names, self.first, self.recursion = y, names, first, recursion
        self.seen: dict[bytes, tuple[float, Floats, Floats]] = {}

    def _at(self, vector: Floats) -> RecursiveLaw:
        return self.recursion(dict(zip(self.names, _natural(self.names, vector)[0], strict=True)))

    def _gradients(self, vector: Floats) -> tuple[float, Floats, Floats]:
        if (key := vector.tobytes()) not in self.seen:
            found = self._at(vector).for_returns(self.y).gradient(self.y)
            own = np.array([found[_SLOT[name]] for name in self.names])
            rest = [-found[1].sum(axis=0) if n == "mu" else found[_SLOT[n]] for n in self.first]
            self.seen[key] = found[0], own @ _natural(self.names, vector)[1], np.concatenate(rest)
        return self.seen[key]

    def objective(self, vector: Floats) -> tuple[float, Floats]:
        if np.abs(vector).max() < 30 and np.isfinite((found := self._gradients(vector))[0]):
            return found[:2]
        return -np.inf, np.zeros(len(vector))

    def margin_gradient(self, vector: Floats) -> Floats:
        return self._gradients(vector)[2]

    def densities(self, vector: Floats) -> Floats:
        recursion = self._at(vector)
        return recursion.for_returns(self.y).filter(recursion.start(), self.y)[0]


def _natural(names: Sequence[str], vector: Floats) -> tuple[Floats, Floats]:
    """Parameters from unbounded coordinates, and the Jacobian."""
    values, jacobian = vector.copy(), np.eye(len(vector))
    for k, name in enumerate(names[: len(vector)]):
        if name in ("omega", "nu"):
            jacobian[k, k] = np.exp(min(vector[k], 700))
            values[k] = jacobian[k, k] + 2 if name == "nu" else jacobian[k, k]
        elif name != "mu":
            share, room = expit(vector[k]), 1 - values[k - 1] if name in ("beta", "b") else 1.0
            values[k], jacobian[k, k] = room * share, room * share * (1 - share)
            if name in ("beta", "b"):
                jacobian[k, k - 1] = -share * jacobian[k - 1, k - 1]
    return values, jacobian


def _unit_series(data: xr.Dataset, mean: bool) -> list[Regression]:
    """Each centred series at unit variance, on a constant if there is a ``mean``."""
    variance = data["variance"].to_numpy()
    z, before = residuals(data) / np.sqrt(variance), data["before"].to_numpy() / variance
    return [
        Regression(own[seen], np.ones((seen.sum(), 1 if mean else 0)), start, backcast=True)
        for own, seen, start in zip(z.T, ~np.isnan(z.T), before, strict=True)
    ]


def _units(data: xr.Dataset) -> Floats:
    """What takes each first-step estimate (asset, parameter) back to the returns' units."""
    powers = np.array([1, 0, 0, 0.5])[: data["first_step"].shape[1]]
    return data["variance"].to_numpy()[:, None] ** powers


def _margin_objective(series: Regression, vector: Floats) -> tuple[float, Floats]:
    values, jacobian = _natural(_MARGIN, vector)
    logp, gradient = series.logp(values)
    return (logp, gradient @ jacobian) if np.isfinite(logp) else (-np.inf, np.zeros(len(vector)))


def _margin_densities(series: Regression, vector: Floats) -> Floats:
    return series.log_densities(_natural(_MARGIN, vector)[0])


def _standardised(data: xr.Dataset) -> Floats:
    values = margins(data)
    e = np.subtract(data["y"].to_numpy(), values.get("mu", 0.0), order="C")
    omega, alpha, beta = (values[name] for name in GARCH)
    first = omega + (alpha + beta) * data["before"].to_numpy()
    return standardise_with_gaps(e, omega, alpha, beta, first, level=data["before"].to_numpy())[0]


def _differences(function: Callable[[Floats], Floats], vector: Floats) -> Floats:
    """A function's derivatives (output, coordinate), at steps that ``maximise`` has just taken."""
    here, steps = function(vector), _STEP * np.maximum(np.abs(vector), 1.0)
    return np.array([function(vector + step) - here for step in np.diag(steps)]).T / steps


def _influence(
    names: Sequence[str], optimum: Optimum, scores: Floats, moved: bool
) -> tuple[Floats, str | None]:
    """Each day's influence (time, parameter): NaN on a boundary. And any problem, in words."""
    owners, bend = np.array(names), optimum.curvature
    regular, problem = assess(optimum, owners != "mu", owners, moved)
    root = covariance_root(bend[regular][:, regular])
    jacobian = _natural(names, optimum.vector)[1]
    influence = scores[:, regular] @ root @ (jacobian[:, regular] @ root).T
    return np.where(regular, influence, np.nan), problem


def _correlation(z: Floats) -> tuple[Floats, Floats]:
    """The residuals' correlation and its errors. To first order it inherits none."""
    R, seen = correlation(second_moment(z)), (~np.isnan(z)).astype(float)
    z = np.nan_to_num(z / np.sqrt(np.nanmean(z**2, axis=0)))
    # A day's influence is (z_i z_j - R_ij (z_i^2 + z_j^2) / 2) / days.
    squares, cubes, fourth = (z**2).T @ z**2, (z**3).T @ z, (z**4).T @ seen
    total = squares - R * (cubes + cubes.T) + R**2 * (fourth + fourth.T + 2 * squares) / 4
    shared = np.where(seen.T @ seen > 0, seen.T @ seen, np.nan)
    return R, np.sqrt(np.maximum(total, 0) * (1 - np.eye(len(R)))) / shared
