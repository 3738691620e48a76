"""One day's trades to a realized kernel, as in section 2 of Jin and Maheu (2009).

Times are rising 64-bit integers.
"""

import numpy as np

from covzoo.kernels.compiled import Array, Floats, kernel


@kernel
def find_bounces(price: Floats, limit: float) -> Array:
    """Mark each price that moves by more than the fraction `limit` and straight back.

    price (n,) -> bool (n,). O(n).
    """
    bounce = np.zeros(len(price), dtype=np.bool_)
    # Compare with the last price kept, or a good price between two bad ones would go too.
    kept = 0
    for i in range(1, len(price) - 1):
        into, out = price[i] / price[kept] - 1, price[i + 1] / price[i] - 1
        if (into > limit and out < -limit) or (into < -limit and out > limit):
            bounce[i] = True
        else:
            kept = i
    return bounce


@kernel
def merge_ties(time: Array, price: Floats, median: bool) -> tuple[Array, Floats]:
    """Keep one price for each time stamp: the median, or the last.

    time, price (n,) -> two arrays (m,). O(n).
    """
    times, prices = np.empty_like(time), np.empty_like(price)
    count = start = 0
    while start < len(time):
        stop, flat = start + 1, True
        while stop < len(time) and time[stop] == time[start]:
            flat = flat and price[stop] == price[start]
            stop += 1
        times[count] = time[start]
        prices[count] = np.median(price[start:stop]) if median and not flat else price[stop - 1]
        count += 1
        start = stop
    return times[:count], prices[:count]


@kernel
def refresh_positions(time: Array, edges: Array) -> Array:
    """Find each asset's latest trade at each moment by which all have traded again.

    Asset i has the times time[edges[i]:edges[i + 1]]. Gives positions in `time`, with shape
    (assets, refresh times). O(trades).
    """
    assets = len(edges) - 1
    most = len(time)
    for i in range(assets):
        most = min(most, edges[i + 1] - edges[i])
    positions = np.empty((assets, most), dtype=np.int64)
    upcoming = edges[:-1].copy()
    for count in range(most):
        refresh = np.iinfo(np.int64).min
        for i in range(assets):
            if upcoming[i] == edges[i + 1]:
                return positions[:, :count].copy()
            refresh = max(refresh, time[upcoming[i]])
        for i in range(assets):
            while upcoming[i] < edges[i + 1] and time[upcoming[i]] <= refresh:
                upcoming[i] += 1
            positions[i, count] = upcoming[i] - 1
    return positions


@kernel
def noise_variance(log_price: Floats, skip: int) -> float:
    """Estimate the noise's variance as half the mean square of non-zero `skip`-trade returns.

    log_price (n,). O(n).
    """
    total, moves = 0.0, 0
    for i in range(skip, len(log_price)):
        move = log_price[i] - log_price[i - skip]
        total += move * move
        moves += move != 0
    return total / (2 * moves) if moves else 0.0


@kernel
def sparse_variance(time: Array, log_price: Floats, steps: int, lag: int) -> float:
    """Average the realized variances of `lag`-step returns over all `lag` shifts of a grid.

    The grid has `steps` equal steps from the first trade to the last, and each shift takes in the
    part-intervals at both ends. time, log_price (n,). O(n + steps).
    """
    grid = np.empty(steps + 1)
    span, at = time[-1] - time[0], 0
    for k in range(steps + 1):
        while at + 1 < len(time) and (time[at + 1] - time[0]) * steps <= k * span:
            at += 1
        grid[k] = log_price[at]
    total = 0.0
    for k in range(1, steps + lag):
        total += (grid[min(k, steps)] - grid[max(k - lag, 0)]) ** 2
    return total / lag


@kernel
def parzen_smooth(returns: Floats, bandwidth: int) -> Floats:
    """Give y with y[:, j] = x[:, j] / 2 + the sum over lags s of f(s / (H + 1)) x[:, j - s].

    The realized kernel is then x y' + y x'. That costs O(p n H + p^2 n), where a sum of
    autocovariance matrices costs O(p^2 n H). returns (p, n) -> (p, n).
    """
    assets, n = returns.shape
    lags = min(bandwidth, n - 1)
    # Longest lag first, so that weights and returns are both read forwards.
    weights = np.empty(lags + 1)
    for s in range(1, lags + 1):
        u = s / (bandwidth + 1)
        weights[lags - s] = 1 - 6 * u**2 + 6 * u**3 if u <= 0.5 else 2 * (1 - u) ** 3
    weights[lags] = 0.5
    smooth = np.empty_like(returns)
    for i in range(assets):
        for j in range(n):
            reach = min(j, lags)
            past, weight = returns[i, j - reach : j + 1], weights[lags - reach :]
            total = 0.0
            for s in range(reach + 1):
                total += weight[s] * past[s]
            smooth[i, j] = total
    return smooth
