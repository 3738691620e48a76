"""The compiled parts of the realized kernel, each against a plain twin."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from covzoo.kernels import realized

quick = settings(derandomize=True, deadline=None, max_examples=50)
times = st.lists(st.integers(0, 30), min_size=1, max_size=25).map(sorted)


@pytest.mark.parametrize(
    ("prices", "bounces"),
    [
        ([100, 106, 100, 94, 100], [1, 3]),
        ([100, 110, 100, 110, 100], [1, 3]),
        ([100, 110, 110, 100], []),
        ([100, 104, 90], []),
        ([100], []),
        ([], []),
    ],
)
def test_bounces(prices, bounces):
    assert list(np.flatnonzero(realized.find_bounces(np.array(prices, float), 0.05))) == bounces


@quick
@given(times, st.booleans())
def test_ties(time, median):
    price = np.random.default_rng(0).integers(1, 5, len(time)).astype(float)
    expected = pd.Series(price).groupby(np.array(time)).agg("median" if median else "last")
    merged = realized.merge_ties(np.array(time), price, median)
    np.testing.assert_array_equal(merged, [expected.index, expected])


@quick
@given(st.lists(times, min_size=1, max_size=4))
def test_refresh_times(assets):
    expected, tau = [], -1
    while all(time[-1] > tau for time in assets):
        tau = max(min(t for t in time if t > tau) for time in assets)
        expected.append([sum(t <= tau for t in time) - 1 for time in assets])
    edges = np.cumsum([0, *map(len, assets)])
    positions = realized.refresh_positions(np.concatenate(assets), edges)
    np.testing.assert_array_equal(positions.T - edges[:-1], expected)


def test_noise_variance_leaves_out_returns_of_zero():
    assert realized.noise_variance(np.array([0.0, 1, 0, 3, 4]), 2) == (2**2 + 4**2) / 4


def test_sparse_variance_averages_the_shifted_grids():
    log = np.random.default_rng(0).normal(size=25).cumsum()
    shifted = [np.diff(log[[0, *range(shift, 25, 6), 24]]) for shift in range(6)]
    expected = np.mean([x @ x for x in shifted])
    assert realized.sparse_variance(np.arange(25) * 7, log, 24, 6) == pytest.approx(expected)


@quick
@given(st.integers(1, 30), st.integers(0, 40))
def test_parzen_smoothing_gives_the_weighted_sum_over_all_pairs(n, bandwidth):
    x = np.random.default_rng(0).normal(size=(3, n))
    u = np.abs(np.subtract.outer(np.arange(n), np.arange(n))) / (bandwidth + 1)
    weights = np.where(u <= 0.5, 1 - 6 * u**2 + 6 * u**3, 2 * (1 - u).clip(0) ** 3)
    half = x @ realized.parzen_smooth(x, bandwidth).T
    np.testing.assert_allclose(half + half.T, x @ weights @ x.T, atol=1e-11)
