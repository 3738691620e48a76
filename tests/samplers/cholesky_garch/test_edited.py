"""The rows' own steps under other variances and innovations."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import covzoo as cz
from covzoo.samplers.cholesky_garch import variances
from support import rivals
from support.geweke import failures

pytestmark = pytest.mark.filterwarnings("ignore::covzoo.ConvergenceWarning")
slow = pytest.mark.calibration
Y = 100 * rivals.returns(30)
PRIORS = {"garp": pm.Laplace.dist(0.2, 0.3), "omega": pm.LogNormal.dist(-1, 0.5)}


class SharedFalls(cz.CholeskyGARCH):
    def parameters(self, returns):
        return {"fall": pm.Beta("fall", 2, 10), "rise": pm.Beta("rise", 2, 20, dims="asset")}

    def advance(self, state, y, p):
        e, after = self.innovations(state, y, p), super().advance(state, y, p)
        return {"h": after["h"] + np.where(e < 0, p.fall, p.rise) * e**2}


class Spillover(SharedFalls):
    def advance(self, state, y, p):
        return {"h": super().advance(state, y, p)["h"] + np.roll(p.rise, 1)}


class CommonTails(cz.CholeskyGARCH):
    def degrees_of_freedom(self, state, p):
        return 6.0


SPECS = {
    "gjr and t": cz.CholeskyGARCH(errors="t", asymmetric=True, order="given", priors=PRIORS),
    "shared": SharedFalls(mean=True, order="given", priors=PRIORS | {"mu": pm.Normal.dist(0, 0.3)}),
}


def scores(name, monkeypatch, chains):
    spec = SPECS[name]
    names = [rv.name for rv in spec.build(Y).free_RVs]
    return rivals.joint_scores(spec, Y, names, monkeypatch, chains=chains, length=2, tune=60)


@pytest.mark.parametrize(
    ("name", "chains"), [("gjr and t", 60), *(pytest.param(n, 300, marks=slow) for n in SPECS)]
)
def test_the_sweep_keeps_the_joint_distribution(name, chains, monkeypatch):
    assert not failures(scores(name, monkeypatch, chains))


@slow
def test_fresh_draws_fail_without_their_density(monkeypatch):
    fresh = variances.RowMoves._fresh
    monkeypatch.setattr(variances.RowMoves, "_fresh", lambda *given: (fresh(*given)[0], 0.0))
    assert failures(scores("gjr and t", monkeypatch, 150))


def test_the_jacobian_is_that_of_the_coordinates():
    weights = np.array([[1.0], [0.7], [0.0], [0.4], [0.2], [0.0], [0.0]])
    coordinates = variances.Coordinates(np.arange(7) < 6, weights, [3])
    gaps = []
    with np.errstate(all="ignore"):
        for u in np.random.default_rng(0).uniform(0.1, 1.5, (3, 7, 1)):
            x, jacobian = coordinates.natural(u)
            slopes = (coordinates.natural(u + 1e-7 * np.eye(7))[0] - x) / 1e-7
            gaps.append(np.linalg.slogdet(slopes)[1] - jacobian[0])
            np.testing.assert_allclose(coordinates.position(x), u)
    assert np.ptp(gaps) < 1e-4


@pytest.mark.parametrize(
    ("spec", "by_row"), [(SPECS["shared"], True), (Spillover(), False), (CommonTails(), False)]
)
def test_rows_that_are_joined_go_to_nuts(spec, by_row):
    assert isinstance(spec.steps(spec.build(Y))[-1], pm.NUTS) != by_row


def test_the_options_have_the_stated_density():
    p = {"garp": [0.4], "omega": 0.1, "alpha": 0.05, "beta": 0.8, "gamma": 0.2, "nu": [5.0, 9.0]}
    y = pd.DataFrame(Y.to_numpy()[:, :2])
    fit = cz.CholeskyGARCH(errors="t", asymmetric=True, order="given", priors=p).fit(y)
    h, nu, expected = fit.record.data["first_variance"].to_numpy(), np.array(p["nu"]), []
    for e in y.to_numpy() @ [[1, -0.4], [0, 1]]:
        expected.append(stats.t.logpdf(e, nu, scale=np.sqrt(h * (nu - 2) / nu)).sum())
        h = 0.1 + (0.05 + 0.2 * (e < 0)) * e**2 + 0.8 * h
    np.testing.assert_allclose(fit.log_predictive(), expected)
    with pytest.raises(cz.CovzooError, match="gaps"):
        fit.spec.fit(y.shift(1, axis=0).fillna({0: 0.1}))
