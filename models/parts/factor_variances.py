"""A factor model's forecast covariance, from draws of its variances and loadings.

Variances are (sample, process), with the assets first, and loadings (sample, asset, factor).
"""

import numpy as np

from covzoo.data.errors import warn
from covzoo.data.labels import listed
from covzoo.kernels.compiled import Floats

_DRAWS_IN_MEDIANS = 500
_MOST_EXCESS = 10.0  # Of a variance's mean over its median. A log variance with sd 2.1 reaches it.


def usable_shares(variances: Floats, typical: Floats, B: Floats) -> Floats:
    """One for each process, or less where the mean of its variance rests on the far tail."""
    assets, some = B.shape[1], slice(None, None, -(-len(B) // _DRAWS_IN_MEDIANS))
    own, common = typical[some, :assets], np.square(B[some]) * typical[some, None, assets:]
    # Each part is judged by what it does to an asset's whole variance.
    whole = np.median(own + common.sum(axis=2), axis=0)
    means = np.einsum("sia,sia,sa->ia", B, B, variances[:, assets:]) / len(B)
    with np.errstate(invalid="ignore", divide="ignore"):
        of_assets = (_MOST_EXCESS * np.median(own, axis=0) + whole) / variances[:, :assets].mean(0)
        of_factors = (_MOST_EXCESS * np.median(common, axis=0) + whole[:, None]) / means
    shares = np.r_[of_assets, of_factors.min(axis=0)]
    return np.where((shares > 0) & (shares < 1), shares, 1.0)


def mean_covariance(variances: Floats, B: Floats) -> Floats:
    assets = B.shape[1]
    scaled = B * np.sqrt(variances[:, None, assets:])
    common = np.tensordot(scaled, scaled, ((0, 2), (0, 2))) / len(B)
    return common + np.diag(variances[:, :assets].mean(axis=0))


def warn_of_extremes(names: list[str]) -> None:
    """Of the processes that :func:`usable_shares` held back."""
    if names:
        warn(
            f"The forecast variance of {listed(names)} rests on a few extreme draws, as after a "
            "broken peg. The covariance holds it to about ten times its median, which may be too "
            "low. The draws and the value at risk keep the whole tail."
        )
