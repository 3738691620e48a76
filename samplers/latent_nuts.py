"""NUTS for a few parameters beside a long array of standard normal shocks."""

import warnings
from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep
from pymc.step_methods.hmc.quadpotential import (
    QuadPotential,
    QuadPotentialDiagAdapt,
    QuadPotentialFullAdapt,
)

from covzoo.kernels.compiled import Array, Floats
from covzoo.samplers.flat_density import FlatDensity
from covzoo.samplers.step import Changes, Start

_FIRST_VARIANCE = 0.003


class PartlyDense(QuadPotentialFullAdapt):
    """A mass matrix that is adapted in full where ``dense`` is true, and elsewhere is one."""

    def __init__(self, dense: Array, mean: Floats, covariance: Floats) -> None:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            super().__init__(len(mean), mean, covariance, 20 + 2 * len(mean), 10**9, 1, 20)
        self.dense, self.size = np.flatnonzero(dense), len(dense)

    def velocity(self, x: Floats, out: Floats | None = None) -> Floats:
        out = np.empty_like(x) if out is None else out
        out[:] = x
        out[self.dense] = super().velocity(x[self.dense])
        return out

    def random(self) -> Floats:
        momentum = self.rng.standard_normal(self.size)
        momentum[self.dense] = super().random()
        return momentum

    def update(self, sample: Floats, grad: Floats, tune: bool) -> None:
        super().update(sample[self.dense], grad, tune)


def latent_nuts(
    density: FlatDensity, parameters: Array, centre: Floats, root: Floats
) -> list[BlockedStep]:
    """A dispersed start, and NUTS.

    ``parameters`` marks the coordinates that are no shocks, and ``root @ root.T`` is a first guess
    of their covariance around ``centre[parameters]``.
    """
    nuts = _nuts(density, PartlyDense(parameters, centre[parameters], root @ root.T))
    return [Start(density.graph, partial(_disperse, density, parameters, centre, root)), nuts]


def _disperse(
    density: FlatDensity, parameters: Array, centre: Floats, root: Floats, rng: np.random.Generator
) -> Changes:
    # Shocks at their full size would start a chain on a path that the data rule out.
    vector = centre + 0.1 * rng.standard_normal(len(centre))
    vector[parameters] = centre[parameters] + root @ rng.standard_normal(len(root))
    values = density.graph.read(density.point(vector if density(vector)[0] > -np.inf else centre))
    return {name: values[name] for name in density.names}


class _ParametersOnly(QuadPotentialDiagAdapt):
    """Learns the parameters' variances. Estimating those of the shocks would only add noise."""

    def __init__(self, shocks: Array) -> None:
        self.shocks = shocks
        first = np.where(shocks, 1.0, _FIRST_VARIANCE)
        super().__init__(
            len(shocks), np.zeros(len(shocks)), first, 0, adaptation_window=60, discard_window=20
        )

    def _update_from_weightvar(self, weightvar: Any) -> None:
        learned = np.clip(weightvar.current_variance(), 1e-12, 1e12)
        self._var = np.where(self.shocks, 1.0, learned)
        self._stds = np.sqrt(self._var)
        self._inv_stds = 1 / self._stds


def noncentred_nuts(density: FlatDensity, shocks: Collection[str]) -> BlockedStep:
    """NUTS without a first guess of the parameters' covariance. ``shocks`` names the many."""
    potential = _ParametersOnly(np.isin(density.owners, list(shocks)))
    return _nuts(density, potential, max_treedepth=6, early_max_treedepth=5)


def _nuts(density: FlatDensity, potential: QuadPotential, **options: int) -> BlockedStep:
    graph = density.graph
    return pm.NUTS(
        graph.value_vars(density.names),
        model=graph.model,
        potential=potential,
        logp_dlogp_func=density,
        initial_point=graph.default_point,
        **options,
    )
