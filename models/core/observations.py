"""Whether a graph observes the data that were given."""

import numpy as np
import pymc as pm
import xarray as xr

from covzoo.data.errors import CovzooError, warn
from covzoo.models.inference.base import Task
from covzoo.models.inference.edits import observed_values


def require_same_data(model: pm.Model, reference: pm.Model) -> None:
    for rv in reference.observed_RVs:
        if rv.name in model.named_vars and model[rv.name] in model.observed_RVs:
            theirs, ours = (
                m.rvs_to_values[m[rv.name]].eval(mode="FAST_COMPILE") for m in (model, reference)
            )
            if not np.array_equal(theirs, ours, equal_nan=True):
                raise CovzooError("model= was built from other data. Pass the same data to both.")


def changed_observations(task: Task, scored: xr.Dataset) -> xr.Dataset:
    """What the graph is a density of, where that is not what the original's is."""
    changed = xr.Dataset()
    if task.original is task.model:
        return changed
    before = observed_values(task.original or task.stated)
    for name, values in (dict.fromkeys(before, np.empty(0)) | observed_values(task.model)).items():
        if name in before and np.array_equal(values, before[name], equal_nan=True):
            continue
        if name not in scored or values.shape != scored[name].shape:
            changed[f"{name}_values"] = f"{name}_entry", values.ravel()
            continue
        if name == "rcov":  # The conditioning days are not scored.
            values = np.where(scored[name].isnull(), np.nan, values)
        if not np.array_equal(values, scored[name], equal_nan=True):
            changed[name] = scored[name].copy(data=values)
            warn(
                f"The graph masks or changes some values of {name!r}. That reaches the parameters, "
                "but other results may read the data as given. Change the data before the fit."
            )
    return changed
