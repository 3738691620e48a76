"""Simulate the days after a dynamic factor SV fit."""

import numpy as np

from covzoo.kernels.compiled import Floats
from covzoo.models.core.forecast import Forecast, labelled_forecast
from covzoo.models.core.record import Record
from covzoo.models.dynamic_factor_sv.filter import DynamicFilter
from covzoo.models.dynamic_factor_sv.lanes import Belief, Lanes, daily_terms
from covzoo.models.dynamic_factor_sv.simulation import Paths
from covzoo.models.parts.factor_variances import mean_covariance, usable_shares, warn_of_extremes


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
    limited = np.zeros(lanes.nu.shape[1], dtype=bool)
    for _ in range(steps):
        mean, offset = ahead.next() if ahead else np.zeros((2, 1, 1))
        y.append(mean + days.next(offset))
        if ahead:
            ahead.feed(y[-1])
        belief = lanes.next_day(belief)
        expected, typical = _variances(lanes, belief, np.exp(offset).mean(axis=0))
        loadings = belief.loadings.transpose(0, 2, 1)
        shares = usable_shares(expected, typical, loadings)
        covariances.append(mean_covariance(expected * shares, loadings) + np.cov(mean.T, ddof=0))
        limited |= shares < 1
    warn_of_extremes(record.idata["paths"]["process"].to_numpy()[limited].tolist())
    return labelled_forecast(np.array(covariances), np.stack(y, axis=1), record.assets)


def _variances(lanes: Lanes, belief: Belief, times: Floats) -> tuple[Floats, Floats]:
    """Their means and medians (lane, process).

    Later pushes count as normal: under a t, a variance two days ahead has no mean.
    """
    mean, variance = lanes.log_variances(belief)
    expected = np.exp(np.minimum(mean + variance / 2, 300)) * times
    expected[:, : lanes.assets] += (expected[:, None, lanes.assets :] @ belief.loadings_var)[:, 0]
    return expected, np.exp(mean) * times
