"""The parts that follow edits, against dense linear algebra and SciPy's laws."""

import numpy as np
import pytest
from scipy import stats

from covzoo.samplers.dynamic_factor_sv.added import smoothed
from covzoo.samplers.dynamic_factor_sv.laws import NODES, Tables


def test_a_smoothed_path():
    rng, days = np.random.default_rng(0), 9
    seen, shocks, slope = rng.normal(size=(3, 2, days))
    laws, information = np.array([[0.3, 2, 0.1, 0.5, 0.6, -0.2], [0, 1, -1, 2, 0.1, 0.4]]), [3, 0.5]
    found = smoothed(laws.T, seen, np.c_[information])
    for row, (first, first_sd, constant, sigma, one, two) in enumerate(laws):
        rule = (np.eye(days) - one * np.eye(days, k=-1) - two * np.eye(days, k=-2)) / sigma
        rule[:2], means = np.eye(days)[:2] / first_sd, np.full(days, constant / sigma)
        means[:2] = first / first_sd
        precision = rule.T @ rule + information[row] * np.eye(days)
        mean = np.linalg.solve(precision, rule.T @ means + information[row] * seen[row])
        spread = np.linalg.inv(np.linalg.cholesky(precision).T)
        np.testing.assert_allclose(found.path(shocks)[row], mean + spread @ shocks[row])
        np.testing.assert_allclose(found.by_shocks(slope)[row], slope[row] @ spread)
        assert found.log_jacobians[row] == pytest.approx(np.linalg.slogdet(spread)[1])
    np.testing.assert_allclose(found.shocks(found.path(shocks)), shocks)


@pytest.mark.parametrize("law", [stats.t(3.5), stats.laplace(0, 2), stats.skewnorm(3)])
def test_a_table_is_its_law(law):
    tables, u = Tables(law.logpdf(NODES)[None, None]), law.ppf(np.linspace(0.02, 0.98, 20))
    assert tables.mean == pytest.approx(law.mean(), abs=1e-3)
    assert tables.variance == pytest.approx(law.var(), rel=2e-3)
    np.testing.assert_allclose(tables.at(u[None, :, None])[0].ravel(), law.logpdf(u), atol=0.015)
    drawn = tables.draw(np.zeros(20_000, int), np.random.default_rng(0))
    assert stats.kstest(drawn.ravel(), law.cdf).statistic < 0.012
