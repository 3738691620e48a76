"""The two steps of DCC under ``asymmetric`` or ``shrink``, or for hundreds of assets.

The second has few parameters, and takes its gradient by differences. Its sandwich errors treat the
first step as known.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
import xarray as xr
from scipy.linalg import eigvalsh
from scipy.special import expit, logit

from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.correlation import correlation
from covzoo.kernels.incomplete import second_moment
from covzoo.kernels.rivals.large_dcc import nonlinear_shrinkage, pair_densities
from covzoo.models.inference.optimise import covariance_root, maximise
from covzoo.models.inference.point_estimate import assess
from covzoo.models.parts.moments import MATRIX, residuals
from covzoo.models.parts.recursive_law import RecursiveLaw
from covzoo.models.rivals.two_step import in_words, margins, two_step_estimate

_GJR = {"omega": "omega", "alpha": "alpha[1]", "beta": "beta[1]", "gamma": "gamma[1]", "mu": "mu"}
_STEP = 1e-4


def with_targets(data: xr.Dataset, target: str, asymmetric: bool, shrink: bool) -> xr.Dataset:
    """Add DCC's ``S``; and if ``asymmetric``, the GJR fits, ``N``, and how far N exceeds S."""
    data = _with_gjr_fits(data) if asymmetric else data
    z = _standardised(data)
    S = second_moment(z) if target == "residuals" else correlation(data["moment"].to_numpy())
    if shrink:
        S = correlation(nonlinear_shrinkage(correlation(S), len(z)))
    if not asymmetric:
        return data.assign(S=(MATRIX, S))
    N = second_moment(np.minimum(z, 0)) if not np.isnan(z).any() else _falls_with_gaps(z)
    return data.assign(S=(MATRIX, S), N=(MATRIX, N), N_over_S=eigvalsh(N, S)[-1])


def _falls_with_gaps(z: Floats) -> Floats:
    falls = np.minimum(z, 0)
    mean = np.nanmean(falls, axis=0)
    return second_moment(falls - mean) + np.outer(mean, mean)


def _with_gjr_fits(data: xr.Dataset) -> xr.Dataset:
    from arch import arch_model  # It takes a second.

    variance, found, failed = data["variance"].to_numpy(), [], []
    names = [name for name in _GJR if name != "mu" or data.sizes["first_step_coordinate"] == 4]
    for series, unit in zip(residuals(data).T, np.sqrt(variance), strict=True):
        own = series[~np.isnan(series)] / unit
        model = arch_model(own, mean="constant" if "mu" in names else "zero", o=1, rescale=False)
        with warnings.catch_warnings(action="ignore"):
            for start in (None, [0.1, 0.05, 0.05, 0.8], [0.7, 0.1, 0.1, 0.1]):
                begin = start and np.array([0.0] * ("mu" in names) + start)
                fit = model.fit(disp="off", show_warning=False, starting_values=begin)
                if not fit.convergence_flag:
                    break
            both = np.array([[x[_GJR[n]] for n in names] for x in (fit.params, fit.std_err)])
        found.append(both * unit ** np.array([2, 0, 0, 0, 1])[: len(names)])
        failed.append(bool(fit.convergence_flag))
    fits = np.transpose(found, (1, 2, 0))
    # The optimiser keeps its bounds only to within rounding.
    fits[0, 1:3] = np.maximum(fits[0, 1:3], 0)
    fits[0, 3] = np.maximum(fits[0, 3], -fits[0, 1])
    fits[0, 4:] += data["centre"].to_numpy()
    gjr = xr.DataArray(fits, {"gjr_name": names}, ("estimate_or_error", "gjr_name", "asset"))
    return data.assign(gjr=gjr, gjr_failed=("asset", np.array(failed, dtype=float)))


def own_fits(data: xr.Dataset, row: int = 0) -> dict[str, Floats]:
    """The first step's estimates by name; or with ``row=1``, the errors of those of GJR."""
    if "gjr" not in data:
        return margins(data)
    return dict(zip(data.indexes["gjr_name"], np.array(data["gjr"][row]), strict=True))


def _standardised(data: xr.Dataset) -> Floats:
    """A missing square counts as its variance."""
    p = {"gamma": 0.0, "mu": 0.0} | own_fits(data)
    z, memory = data["y"].to_numpy() - p["mu"], p["alpha"] + p["gamma"] / 2 + p["beta"]
    h = p["omega"] + memory * data["before"].to_numpy()
    for day in z:
        day /= np.sqrt(h)
        growth = (p["alpha"] + p["gamma"] * (day < 0)) * day**2 + p["beta"]
        h = p["omega"] + np.where(np.isnan(day), memory, growth) * h
    return np.ascontiguousarray(z)


def extended_estimate(
    data: xr.Dataset,
    names: Sequence[str],
    recursion: Callable[[Mapping[str, Array]], RecursiveLaw] | None,
) -> tuple[dict[str, Floats], dict[str, Floats], str | None]:
    """As ``two_step_estimate``. Without a ``recursion`` the likelihood is the composite one."""
    values = own_fits(data)
    if "gjr" in data:
        errors, failed = own_fits(data, 1), data.indexes["asset"][data["gjr_failed"].to_numpy() > 0]
        problems = [f"Variance of {name}: It did not converge." for name in failed]
    else:
        _, errors, problem = two_step_estimate(data, [], None)
        errors, problems = {name: errors[name] for name in values}, [problem] if problem else []
    y, z = np.subtract(data["y"].to_numpy(), values.get("mu", 0.0), order="C"), _standardised(data)
    S, N = np.array(data["S"]), np.array(data.get("N", data["S"]))

    def natural(vector: Floats) -> Floats:
        x = dict(zip(names, np.clip(vector, -30, 30), strict=True))
        a, b = expit(x["a"]), expit(-x["a"]) * expit(x["b"])
        g = (1 - a - b) / float(data.get("N_over_S", 1)) * expit(x.get("g", 0))
        every = {"a": a, "b": b, "g": g, "nu": 2 + np.exp(x.get("nu", 0))}
        return np.array([every[name] for name in names])

    def densities(vector: Floats) -> Floats:
        p = dict(zip(names, natural(vector), strict=True))
        if recursion is None:
            return pair_densities(z, S, N, p["a"], p["b"], p.get("g", 0.0), p.get("nu", np.inf))
        law = recursion(values | p)
        return law.for_returns(y).filter(law.start(), y)[0]

    def objective(vector: Floats) -> tuple[float, Floats]:
        total, slope = densities(vector).sum(), _slopes(densities, vector).sum(axis=0)
        return (total, slope) if np.isfinite(total + slope.sum()) else (-np.inf, 0 * vector)

    start = {"a": logit(0.015), "b": logit(0.97), "g": -2.0, "nu": np.log(6.0)}
    optimum = maximise(objective, np.array([start[name] for name in names]))
    regular, problem = assess(optimum, np.ones(len(names), dtype=bool), np.array(names), True)
    root = covariance_root(optimum.curvature[regular][:, regular])
    scores, jacobian = map(partial(_slopes, vector=optimum.vector), (densities, natural))
    influence = scores[:, regular] @ root @ (jacobian[:, regular] @ root).T
    errors |= zip(names, np.where(regular, np.linalg.norm(influence, axis=0), np.nan), strict=True)
    values |= zip(names, natural(optimum.vector), strict=True)
    return values, errors, in_words(problems + ([problem] if problem else []))


def _slopes(function: Callable[[Floats], Floats], vector: Floats) -> Floats:
    steps = _STEP * np.eye(len(vector))
    return np.transpose([function(vector + s) - function(vector - s) for s in steps]) / (2 * _STEP)
