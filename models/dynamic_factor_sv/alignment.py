"""Give the factors of every draw the same order and signs."""

import numpy as np
import xarray as xr
from scipy.optimize import linear_sum_assignment

_SIGNED = ("loadings", "B", "gamma", "last_z")


def aligned(paths: xr.Dataset, scale: xr.DataArray) -> xr.Dataset:
    """Each draw's factors are matched to the mean of all. The strongest comes first."""
    mean = (paths["loadings"].mean("block") / scale).to_numpy()
    draws, assets = mean.reshape(-1, *mean.shape[2:]), len(scale)
    reference, samples = draws[0], np.arange(len(draws))[:, None]
    for _ in range(4):
        products = reference @ draws.transpose(0, 2, 1)
        order = np.array([linear_sum_assignment(-abs(each))[1] for each in products])
        signs = np.where(np.take_along_axis(products, order[..., None], 2)[..., 0] < 0, -1, 1)
        reference = (draws[samples, order] * signs[..., None]).mean(axis=0)
        reference = reference[np.argsort(-(reference**2).sum(axis=1))]
        reference *= np.where((reference**3).sum(axis=1, keepdims=True) < 0, -1, 1)

    places = {"factor": order, "process": np.c_[0 * samples + np.arange(assets), assets + order]}
    for name, variable in paths.data_vars.items():
        for dim in set(places) & set(variable.dims):
            values, axis = variable.to_numpy(), variable.dims.index(dim) - 2
            for sample, at in enumerate(np.ndindex(mean.shape[:2])):
                draw = np.moveaxis(values[at], axis, -1)
                draw[...] = draw[..., places[str(dim)][sample]]
                if name in _SIGNED:
                    draw *= signs[sample]
    return paths
