"""Leverage: a day's shock to a return is correlated with the next shock to its log variance."""

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorLike, TensorVariable

from covzoo.data.errors import CovzooError
from covzoo.samplers.factor_sv.statement import LEVERAGE, NEXT_SHOCK, SHOCKS
from covzoo.samplers.gaussian_paths import lead_path


def with_leverage(rho: TensorLike) -> tuple[TensorVariable, TensorVariable]:
    """Add the correlations (process, 1), and each next day's shock of h (process, time)."""
    model = pm.modelcontext(None)
    if (path := lead_path(model)) is None:
        raise CovzooError(
            "leverage needs log variances that are made from a pm.AR or pm.GaussianRandomWalk with "
            'dims=("process", "time"). It acts on the shocks of the first such variable.'
        )
    x, order, (processes, days) = path.variable, len(path.coefficients), path.shape
    lagged = (c[:, None] * x[:, order - j : -j] for j, c in enumerate(path.coefficients, 1))
    shocks = (x[:, order:] - sum(lagged, path.constant[:, None])) / path.sigma[:, None]
    # The first days of a higher order have their own law, and no shock to be correlated with.
    parts = pt.zeros((processes, order - 1)), shocks, pm.Normal(NEXT_SHOCK, dims="process")[:, None]
    shocks = pt.specify_shape(pt.concatenate(parts, axis=1), (processes, days))
    rho = pm.Deterministic(LEVERAGE, pt.broadcast_to(rho, (processes,)), dims="process")
    return rho[:, None], pm.Deterministic(SHOCKS, shocks, dims=("process", "time"))
