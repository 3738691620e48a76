"""The mean that gives variances and correlations their own memories."""

import numpy as np
import pytest
from scipy import stats

import covzoo as cz

RCOV = 1e4 * cz.datasets.fx_rcov()[-40:, :2, :2]


def test_the_mean_and_the_density_are_as_stated():
    A, d, share = np.array([[1.2, 0.3], [0.3, 0.9]]), [0.3, 0.5], [0.5, 0.1, 0.4]
    priors = {"A": A, "d": d, "share": share, "nu": 9.0}
    fit = cz.WishartRCOV(windows=[1, 4], max_window=4, form="drd", priors=priors).fit(RCOV[:-1])
    terms = np.array([A, RCOV[-2], RCOV[-5:-1].mean("time")])
    sds = np.sqrt(np.diagonal(terms, axis1=1, axis2=2))
    sd = sds[0] * sds[1] ** d[0] * sds[2] ** d[1]
    mean = np.tensordot(share, terms / sds[:, None] / sds[:, :, None], 1) * np.outer(sd, sd)
    np.testing.assert_allclose(fit.forecast(draws=10).covariance[0], mean)
    expected = stats.wishart.logpdf(RCOV[-1], 9.0, mean / 9)
    assert fit.log_predictive(RCOV[-1:]).item() == pytest.approx(expected)
