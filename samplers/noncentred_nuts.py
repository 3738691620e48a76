"""NUTS for a few parameters and very many shocks that are nearly standard normal."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt

from covzoo.kernels.compiled import Array
from covzoo.samplers.flat_density import FlatDensity

_FIRST_VARIANCE = 0.003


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
    """One NUTS step for all continuous variables, of which ``shocks`` names the many."""
    graph = density.graph
    return pm.NUTS(
        graph.value_vars(density.names),
        model=graph.model,
        potential=_ParametersOnly(np.isin(density.owners, list(shocks))),
        max_treedepth=6,
        early_max_treedepth=5,
        logp_dlogp_func=density,
        initial_point=graph.default_point,
    )
