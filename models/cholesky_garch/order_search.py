"""The order of the assets with the highest likelihood: Dellaportas and Pourahmadi, 5.2.1."""

import functools
import itertools
from collections.abc import Callable

import numpy as np
import xarray as xr
from scipy import stats
from threadpoolctl import threadpool_limits

from covzoo.kernels.cholesky_garch.estimate import estimate, innovation_variances
from covzoo.kernels.cholesky_garch.likelihood import standardised
from covzoo.kernels.garch import garch_logp
from covzoo.kernels.garch_regression import fit_row
from covzoo.kernels.garps import garch_series
from covzoo.models.cholesky_garch.inputs import standardiser
from covzoo.models.parts.ordering import Ordering

type Order = tuple[int, ...]

# Up to so many assets, every order is tried; and an asset may move to any place.
_EVERY_ORDER, _ANY_PLACE = 5, 12


def best_order(ordering: Ordering, data: xr.Dataset) -> list[str]:
    """The assets' names in the best order that a search from the data's own one finds."""
    order, score = tuple(np.argsort(data["position"].to_numpy()).tolist()), _score(ordering, data)
    with threadpool_limits(1):
        if len(order) <= _EVERY_ORDER:
            order = max(itertools.permutations(order), key=score)
        else:
            order = climb(order, score, len(order) if len(order) <= _ANY_PLACE else 1)
    return data["asset"].to_numpy()[list(order)].tolist()


def climb(order: Order, score: Callable[[Order], float], reach: int) -> Order:
    """Move each asset in turn to its best place within ``reach``, until none gains by moving."""
    while True:
        start = order
        for asset in start:
            at, rest = order.index(asset), tuple(other for other in order if other != asset)
            places = range(max(at - reach, 0), min(at + reach, len(rest)) + 1)
            order = max([order, *((*rest[:i], asset, *rest[i:]) for i in places)], key=score)
        if order == start:
            return order


def _score(ordering: Ordering, data: xr.Dataset) -> Callable[[Order], float]:
    """An order's maximised log likelihood, up to a constant."""
    outer, layout = standardiser(data), ordering.garps(data["position"])
    z, first_is_standard = standardised(ordering.centred(data), outer)[0], len(outer) > 0

    @functools.cache
    def row(asset: int, regressors: frozenset[int]) -> float:
        if first_is_standard and not regressors:
            return float(stats.norm.logpdf(z[:, asset]).sum())
        return fit_row(z[:, asset], z[:, sorted(regressors)]).logp

    def by_rows(order: Order) -> float:
        earlier = (order[max(i - layout.bands, 0) : i] for i in range(len(order)))
        return sum(map(row, order, map(frozenset, earlier)))

    def whole(order: Order) -> float:
        garps = ordering.garps(np.argsort(order))
        first = innovation_variances(garps, z)
        if first_is_standard:
            first[order[0]] = 1.0
        series = garch_series(garps.position, first_is_standard)
        garp, lam, garch = estimate(garps, z, first, series)
        return float(garch_logp(z @ garps.matrix(garps.entries(garp, lam)).T, *garch)[0])

    return by_rows if layout.by_row else functools.cache(whole)
