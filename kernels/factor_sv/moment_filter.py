"""A quick filter for factor SV at many parameters side by side, without random numbers.

Each log variance is taken as normal, and independent of the others, before each day. The day's
density is that of expectation propagation over the factors. Both are approximations, which can be
far off on a day of outliers.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from covzoo.kernels.compiled import Floats
from covzoo.kernels.factor_sv.particle_day import cavities, tilted_moments
from covzoo.kernels.factor_sv.particle_grid import Parameters
from covzoo.kernels.garch import LOG_2PI

# In standard deviations. Outliers push a variance up, so there is more room above.
NODES = np.arange(-4.0, 12.0)
_LOG_WEIGHTS, _POWERS = -(NODES**2 + LOG_2PI) / 2, NODES[:, None] ** np.arange(3)
_ROUNDS = 3


def filtered_moments(
    days: Iterable[Floats], parameters: Parameters
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """Each day's log density (lane,), and the mean and sd (lane, process) of h before it.

    A day is padded returns (lane, process), and each parameter has the lane as its first axis.
    A day costs O(lane x process x (node + factor^2)).
    """
    rows, law, mu, phi, sigma = parameters
    mean, sd, shape = mu, sigma / np.sqrt(1 - phi**2), (3, *mu.shape, len(NODES))
    # What ``tilted_moments`` leaves out: of the jumps, and nearly of the tails.
    constant = np.log1p(-law[..., 1]) - 0.5 / np.where(law[..., 0] > 0, law[..., 0], np.inf)
    for y in days:
        seen, nodes, wanted = np.isfinite(y), mean[..., None] + sd[..., None] * NODES, np.exp(mean)
        for _ in range(_ROUNDS):
            variances = wanted
            error, error_var = cavities(y, rows, variances)
            density, inverse, share = tilted_moments(
                error.ravel(), error_var.ravel(), nodes.reshape(y.size, -1), law.reshape(y.size, -1)
            ).reshape(shape)
            density[~seen] = 0.0
            density += _LOG_WEIGHTS
            top = density.max(axis=-1)
            tilted = np.exp(np.maximum(density - top[..., None], -300))
            wanted = np.vecdot(tilted, share) / np.vecdot(tilted, inverse)
        mass, first, second = np.moveaxis(tilted @ _POWERS, -1, 0)
        spread = variances + error_var
        ratios = np.log(mass) + top + constant + (np.log(spread) + error**2 / spread) / 2
        yield _normal_density(y, rows, variances) + (ratios * seen).sum(axis=-1), mean, sd
        shift = first / mass
        left = np.maximum(second / mass - shift**2, 0.25) * sd**2
        mean, sd = mu + phi * (mean + sd * shift - mu), np.sqrt(phi**2 * left + sigma**2)


def _normal_density(y: Floats, rows: Floats, variances: Floats) -> Floats:
    seen = np.isfinite(y)
    z, precision = np.where(seen, y, 0.0), seen / variances
    information, pull = rows.mT * precision[:, None] @ rows, np.vecmat(precision * z, rows)
    explained = np.vecdot(pull, np.linalg.solve(information, pull[..., None])[..., 0])
    own = (seen * (np.log(variances) + LOG_2PI) + precision * z * z).sum(axis=-1)
    return (explained + rows.shape[-1] * LOG_2PI - own - np.linalg.slogdet(information)[1]) / 2
