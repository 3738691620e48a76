"""Simulate the days after a dynamic factor SV fit."""

import numpy as np

from covzoo.kernels.compiled import Floats
from covzoo.models.core.forecast import Forecast, labelled_forecast
from covzoo.models.core.record import Record
from covzoo.models.dynamic_factor_sv.filter import DynamicFilter
from covzoo.models.dynamic_factor_sv.lanes import Belief, Lanes, daily_terms
from covzoo.models.dynamic_factor_sv.simulation import Paths


def forecast(record: Record, steps: int, draws: int, rng: np.random.Generator) -> Forecast:
    """From the posterior's draws of the last day, or after an update from the filter's belief."""
    if "filter" in record.idata.children:
        running = DynamicFilter(record)
        lanes, belief = running.lanes, running.belief(running.stored("cloud"))
    else:
        lanes = Lanes(record)
        belief = lanes.on_last_day()
    owner = rng.permutation(np.arange(draws) * len(lanes.nu) // draws)
    terms, ahead = daily_terms(record), None
    if terms is not None:
        ahead = terms.ahead(record.parameters(lanes.samples()), owner, steps, rng)
    y, covariances, days = [], [], Paths(lanes, belief, owner, rng)
    for _ in range(steps):
        mean, offset = ahead.next() if ahead else np.zeros((2, 1, 1))
        y.append(mean + days.next(offset))
        if ahead:
            ahead.feed(y[-1])
        belief = lanes.next_day(belief)
        covariance = covariance_of(lanes, belief, np.exp(offset).mean(axis=0))
        covariances.append(covariance + np.cov(mean.T, ddof=0))
    return labelled_forecast(np.array(covariances), np.stack(y, axis=1), record.assets)


def covariance_of(lanes: Lanes, belief: Belief, times: Floats | float = 1.0) -> Floats:
    """Later pushes count as normal: under a t, a variance two days ahead has no mean."""
    mean, variance = lanes.log_variances(belief)
    own, common = np.split(np.exp(mean + variance / 2) * times, [lanes.assets], axis=1)
    own = own + (common[:, None] @ belief.loadings_var)[:, 0]
    scaled = (belief.loadings * np.sqrt(common)[..., None]).reshape(-1, lanes.assets)
    return scaled.T @ scaled / len(own) + np.diag(own.mean(axis=0))
