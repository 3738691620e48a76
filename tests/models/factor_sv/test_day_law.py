"""A day's law as traced from the graph, against SciPy's."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import covzoo as cz
from covzoo.models.factor_sv.day_law import DayLaw
from support.factor_sv import simulate

WIDE = stats.Normal(mu=0, sigma=4)
LAWS = {
    "t": (
        lambda m, s: pm.StudentT.dist(nu=2.8, mu=m, sigma=s),
        stats.make_distribution(stats.t)(df=2.8),
    ),
    "logistic": (pm.Logistic.dist, stats.make_distribution(stats.logistic)()),
    "skew normal": (
        lambda m, s: pm.SkewNormal.dist(mu=m, sigma=s, alpha=-2),
        stats.make_distribution(stats.skewnorm)(a=-2),
    ),
    "mixture": (
        lambda m, s: pm.Mixture.dist([0.9, 0.1], [pm.Normal.dist(m, s), pm.Normal.dist(m, 4 * s)]),
        stats.Mixture([stats.Normal(), WIDE], weights=[0.9, 0.1]),
    ),
}


def traced(observation):
    class Edited(cz.FactorSV):
        def observation(self, location, sd):
            return observation(location, sd)

    law = DayLaw(Edited(0).build(simulate(assets=1, factors=0)[0]), ["mu", "phi", "sigma"])
    return law, {"given": np.array([0, 0.9, 0.2]), "x": np.linspace(-2, 2, 20_000)[None]}


@pytest.mark.parametrize("name", LAWS)
def test_density_moments_and_draws(name):
    (law, arrays), standard = traced(LAWS[name][0]), LAWS[name][1]
    sd, rng = np.exp(arrays["x"] / 2), np.random.default_rng(0)
    y = rng.normal(0, 2, sd.shape)
    np.testing.assert_allclose(law.cells(y=y, **arrays), standard.logpdf(y / sd) - np.log(sd), 1e-7)
    mean, variance = law.moments(**arrays)
    np.testing.assert_allclose(mean, standard.mean() * sd, atol=1e-6)
    np.testing.assert_allclose(variance, standard.variance() * sd**2, rtol=1e-3)
    assert stats.kstest((law.draw(rng, **arrays) / sd)[0], standard.cdf).pvalue > 0.001


def test_a_law_without_a_variance_has_an_infinite_one():
    law, arrays = traced(pm.Cauchy.dist)
    assert np.isinf(law.moments(**arrays)[1]).all()
