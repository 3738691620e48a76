"""What Cholesky GARCH takes from the returns before it is fitted."""

import numpy as np
import xarray as xr

from covzoo.data.errors import CovzooError
from covzoo.kernels.cholesky_garch.estimate import innovation_variances
from covzoo.kernels.cholesky_garch.likelihood import standardised
from covzoo.kernels.compiled import Floats
from covzoo.kernels.garch import GARCH
from covzoo.kernels.incomplete import own_garch
from covzoo.models.parts.ordering import Ordering

_SPARE_DAYS = 15


def with_first_variances(dataset: xr.Dataset, ordering: Ordering, standardise: bool) -> xr.Dataset:
    """Add each innovation's ``first_variance``, and the ``standardiser`` if there is one."""
    garps, x = ordering.garps(dataset["position"]), ordering.centred(dataset)
    ordering.require_identified(garps)
    if garps.by_row and len(x) < garps.bands + _SPARE_DAYS:
        raise CovzooError(
            f"{len(x)} days are too few for regressions on {garps.bands} assets. Give at least "
            f'{garps.bands + _SPARE_DAYS}, or use structure="banded" or "polynomial".'
        )
    if standardise:
        own = own_garch(ordering.residuals(dataset))
        outer = np.vstack([own, dataset["variance"]])
        labels = {"garch": [*GARCH, "first"]}
        dataset["standardiser"] = xr.DataArray(outer, labels, ("garch", "asset"))
    z = standardised(x, standardiser(dataset))[0]
    first = innovation_variances(garps, z)
    if (explained := first < 1e-11 * np.mean(z * z, axis=0)).any():
        raise CovzooError(
            f"Column {dataset['asset'].to_numpy().tolist()[explained.argmax()]!r} is a linear "
            "combination of other columns, so the covariance is singular. Drop one of them."
        )
    if standardise:
        first[np.argmin(garps.position)] = 1.0
    return dataset.assign(first_variance=("asset", first))


def standardiser(data: xr.Dataset) -> Floats:
    """Each asset's own (omega, alpha, beta, first), or no rows if the returns are left alone."""
    if "standardiser" in data:
        return np.array(data["standardiser"], order="C")
    return np.zeros((0, data.sizes["asset"]))
