"""The table of estimates."""

import warnings
from collections.abc import Sequence

import arviz_stats
import numpy as np
import pandas as pd
import xarray as xr

from covzoo.data.errors import CovzooError
from covzoo.models.core.fit import Fit
from covzoo.models.inference.convergence import scalar_draws


def summary(
    fit: Fit, var_names: str | Sequence[str] | None = None, *, ci_prob: float = 0.9
) -> pd.DataFrame:
    """ArviZ's summary of each parameter, with its inefficiency factor.

    ``inefficiency`` is the number of draws that are worth one independent draw. Entries that the
    model fixes, such as a leader's own loading, are left out. A point estimate has the columns
    ``estimate`` and, where they exist, ``se``.

    Parameters
    ----------
    var_names : str or list of str, optional
        Only these variables.
    ci_prob : float
        The probability in the equal-tailed interval.
    """
    posterior = fit.idata["posterior"].to_dataset()
    if var_names is not None:
        names = [var_names] if isinstance(var_names, str) else list(var_names)
        if unknown := [name for name in names if name not in posterior]:
            known = ", ".join(map(str, posterior.data_vars))
            raise CovzooError(f"This fit has no variable {unknown[0]!r}; choose from {known}.")
        posterior = posterior[names]
    draws = scalar_draws(posterior)
    count = draws.sizes["chain"] * draws.sizes["draw"]
    if count == 1:
        return _point_summary(fit, draws)

    varies = (draws != draws[0, 0]).any(("chain", "draw")).to_numpy()
    draws = draws[:, :, varies] if varies.any() else draws
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        table = arviz_stats.summary(
            xr.Dataset({"x": draws.drop_vars("parameter")}), ci_prob=ci_prob, round_to="none"
        )
    table = pd.DataFrame(table).set_axis(draws["parameter"].to_numpy()).astype(float)
    return table.assign(inefficiency=count / table["ess_bulk"])


def _point_summary(fit: Fit, draws: xr.DataArray) -> pd.DataFrame:
    table = pd.DataFrame({"estimate": draws[0, 0]}, index=draws["parameter"].to_numpy())
    if "standard_error" in fit.idata.children:
        errors = scalar_draws(fit.idata["standard_error"].to_dataset().expand_dims(chain=1, draw=1))
        table["se"] = pd.Series(np.ravel(errors), index=errors["parameter"].to_numpy())
    return table
