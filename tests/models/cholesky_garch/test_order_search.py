import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import covzoo as cz

pytestmark = pytest.mark.filterwarnings("ignore::covzoo.ConvergenceWarning")


def chain(assets, days=1500):
    """Each series is half of the one before plus its own GARCH shock. The columns are shuffled."""
    rng = np.random.default_rng(0)
    e, h = rng.standard_normal((days, assets)), np.ones(assets)
    for row in e:
        row *= np.sqrt(h)
        h = 0.05 + 0.2 * row**2 + 0.75 * h
    y = e @ np.linalg.inv(np.eye(assets) - 0.5 * np.eye(assets, k=-1)).T
    return pd.DataFrame(y).add_prefix("y").iloc[:, rng.permutation(assets)]


@pytest.mark.parametrize("assets", [4, 6])
def test_finds_the_order_that_made_the_data(assets):
    returns = chain(assets)
    found = cz.CholeskyGARCH(order="given").best_order(returns)
    assert found == sorted(returns) != list(returns)


@pytest.mark.parametrize(
    "spec", [cz.CholeskyGARCH("exchangeable"), cz.CholeskyGARCH("banded", standardise=True)]
)
def test_no_other_order_fits_better(spec):
    returns = chain(3, 400)
    scores = {
        order: replace(spec, order=order).fit(returns, method="ml").log_predictive().sum().item()
        for order in itertools.permutations(returns)
    }
    assert tuple(spec.best_order(returns)) == max(scores, key=scores.get)
