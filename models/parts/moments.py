"""Returns with the moments that the rivals take from them once, when they are fitted."""

import numpy as np
import xarray as xr

from covzoo.data.errors import CovzooError
from covzoo.data.labels import listed
from covzoo.data.returns import as_returns
from covzoo.kernels.compiled import Floats
from covzoo.kernels.correlation import correlation
from covzoo.kernels.incomplete import second_moment
from covzoo.models.core.options import Data
from covzoo.models.core.spec import returns_dataset

MATRIX = ("asset", "asset2")


def moments_dataset(data: Data, mean: bool, wide: bool = False) -> xr.Dataset:
    """``y``, its ``centre``, and its ``moment`` matrix and each ``variance`` about that centre.

    If ``wide``, there may be more assets than days.
    """
    returns = as_returns(data)
    days, assets = returns.shape
    if days <= assets and not wide:
        raise CovzooError(
            f"{days} days cannot give the covariance of {assets} assets. Use more days than "
            "assets, FactorSV or DCC(shrink=True)."
        )
    y = returns.to_numpy()
    centre = np.nanmean(y, axis=0) if mean else np.zeros(assets)
    moment = second_moment(y - centre)
    values, vectors = np.linalg.eigh(correlation(moment))
    if values[0] < 1e-10 and days > assets:
        tied = returns.columns[np.abs(vectors[:, 0]) > 1e-3]
        raise CovzooError(
            f"One of the columns {listed(tied)} is a weighted sum of the others, so their "
            "covariance is singular. Drop one of them."
        )
    dataset = returns_dataset(returns)
    return dataset.assign_coords(asset2=dataset["asset"].to_numpy()).assign(
        centre=("asset", centre),
        moment=(MATRIX, moment),
        variance=("asset", np.diag(moment).copy()),
    )


def residuals(data: xr.Dataset) -> Floats:
    """The returns less their centre, C-ordered."""
    return np.subtract(data["y"].to_numpy(), data["centre"].to_numpy(), order="C")


def principal_components(moment: Floats) -> tuple[Floats, Floats]:
    """Loadings (asset, component) and variances of the standardised returns' components.

    The largest comes first, and each column's largest standardised loading is positive.
    """
    values, vectors = np.linalg.eigh(correlation(moment))
    vectors = vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(values))])
    return np.sqrt(np.diag(moment))[:, None] * vectors[:, ::-1], values[::-1].copy()
