"""Point estimates of Cholesky GARCH, a row at a time."""

import numpy as np

from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.garch import garch_variances
from covzoo.kernels.garch_regression import RowFit, fit_row
from covzoo.kernels.garps import Garps


def innovation_variances(garps: Garps, z: Floats) -> Floats:
    """The mean square of each innovation under the least squares GARPs."""
    return np.mean(np.square(z @ garps.matrix(garps.entries(*garps.fit(z))).T), axis=0)


def estimate(
    garps: Garps,
    z: Floats,
    first: Floats,
    series: Array,
    known: dict[tuple[int, ...], RowFit] | None = None,
) -> tuple[Floats, Floats, Floats]:
    """``garp``, ``lam`` and the (omega, alpha, beta, first) of every asset, (4, asset).

    Rows that share no parameter get their maximum likelihood estimate. A shared structure gets the
    paper's iteration, once: least squares, GARCH, weighted least squares, GARCH.

    Parameters
    ----------
    series : the assets whose innovations are GARCH. The others have a variance of one.
    known : the rows fitted so far to these returns, under any order. It is added to.
    """
    inner = np.array([np.ones(len(first)), np.zeros(len(first)), np.zeros(len(first)), first])
    memo = {} if known is None else known

    def regression(i: int) -> RowFit:
        columns = garps.pairs[1][garps.row(i)]
        if (key := (i, *columns)) not in memo:
            memo[key] = fit_row(z[:, i], z[:, columns], float(first[i]))
        return memo[key]

    def fit_variances(garp: Floats, lam: Floats) -> Floats:
        e = z @ garps.matrix(garps.entries(garp, lam)).T
        fits = [fit_row(e[:, i], e[:, :0], float(first[i])) for i in series]
        inner[:3, series] = np.transpose([fit.garch for fit in fits])
        return garch_variances(e, *inner)[:-1]

    if garps.by_row:
        rows = [regression(i) for i in series]
        inner[:3, series] = np.transpose([row.garch for row in rows])
        return np.concatenate([row.coefficients for row in rows]), np.ones(0), inner
    garp, lam = garps.fit(z, fit_variances(*garps.fit(z)))
    fit_variances(garp, lam)
    return garp, lam, inner
