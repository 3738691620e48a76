"""Simulate Wishart-RCOV at given parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from covzoo.data.errors import CovzooError
from covzoo.data.labels import default_names
from covzoo.data.rcov import as_rcov, labelled, positive_definite
from covzoo.kernels.compiled import Floats
from covzoo.kernels.wishart_rcov.paths import Parameters, simulate_paths
from covzoo.models.wishart_rcov.inputs import (
    check_matrix,
    check_nu,
)

_BURN_IN = 500


def simulate(
    windows: Sequence[int] | None,
    days: int,
    d: Any,
    nu: float,
    A: Any,
    initial: Any,
    rng: np.random.Generator,
) -> xr.Dataset:
    """The result of ``WishartRCOV.simulate``."""
    if windows is None:
        raise CovzooError("To simulate, fix the windows: WishartRCOV(windows=[1, 5, 22]).")
    names = A["asset"].to_numpy().tolist() if "asset" in getattr(A, "coords", ()) else None
    powers, matrix = np.atleast_1d(np.asarray(d, float)), np.atleast_2d(np.asarray(A, float))
    if powers.shape != (len(windows),) or not np.isfinite(powers).all():
        raise CovzooError(f"d must be {len(windows)} finite numbers, one for each window.")
    if initial is not None:
        past = as_rcov(initial, min_days=windows[-1], fresh=windows[-1] == 1)
        initial, names = past.to_numpy(), past["asset"].to_numpy().tolist()
    names = names or default_names(len(matrix))
    check_matrix(matrix, len(names))
    check_nu(np.asarray(nu, float), len(names))
    parameters = Parameters(powers[None], np.array([windows]), np.array([float(nu)]), matrix[None])
    matrices, returns = simulate_process(rng, initial, parameters, days)
    rcov = labelled(matrices, pd.RangeIndex(days), names)
    return xr.Dataset({"rcov": rcov, "returns": (("time", "asset"), returns)})


def simulate_process(
    rng: np.random.Generator, initial: Floats | None, parameters: Parameters, days: int
) -> tuple[Floats, Floats]:
    """One path of matrices and returns: after ``initial``, or else from the stationary law."""
    persistence, skipped = parameters.d.sum(), 0
    if initial is None:
        if persistence >= 1:
            raise CovzooError(
                f"d sums to {persistence:g}, so there is no stationary law to start from. "
                "Keep the sum below 1, or give initial= matrices."
            )
        # The matrix that is its own conditional mean.
        strengths, axes = np.linalg.eigh(parameters.A[0])
        with np.errstate(all="ignore"):
            level = axes * strengths ** (1 / (1 - persistence)) @ axes.T
        initial = np.tile(level, (parameters.window.max(), 1, 1))
        skipped = _BURN_IN + 2 * len(initial)
    with np.errstate(all="ignore"):
        [(_, [roots])] = simulate_paths(rng, initial, parameters, skipped + days)
        roots = roots[skipped:]
        matrices = roots @ roots.mT
    if not (usable := positive_definite(matrices)).all():
        raise CovzooError(
            f"The path has exploded or become singular by day {usable.argmin() + 1}. Lower the sum "
            "of d, raise nu, or bring A nearer to a multiple of the identity."
        )
    return matrices, np.einsum("tij,tj->ti", roots, rng.standard_normal(roots.shape[:2]))
