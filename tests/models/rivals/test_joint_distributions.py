"""NUTS keeps each rival's joint distribution, and the same test shows a planted error."""

import pymc as pm
import pytest

import covzoo as cz
from support.geweke import failures
from support.rivals import joint_scores, returns

SPECS = {
    "ccc": cz.CCC(errors="t", two_step=False),
    "dcc": cz.DCC(errors="t", mean=True),
    "full bekk": cz.BEKK(),
    "diagonal bekk": cz.BEKK("diagonal"),
    "scalar bekk": cz.BEKK("scalar", targeting=True),
    "diagonal vech": cz.VECH(),
    "matrix vech": cz.VECH("matrix-diagonal"),
    "orthogonal": cz.OrthogonalGARCH(1),
    "factor": cz.FactorGARCH(leaders=["x"]),
    # A decay near zero makes the covariance singular to rounding.
    "ewma": cz.EWMA(priors={"decay": pm.Uniform.dist(0.7, 1)}),
    "rolling window": cz.RollingWindow(25, errors="t", mean=True),
    "constant": cz.ConstantCovariance(errors="t", mean=True),
}


def scores(spec, monkeypatch, assets=3, **lengths):
    y = 100 * returns(30).iloc[:, :assets]
    names = [rv.name for rv in spec.build(y).free_RVs]
    return joint_scores(spec, y, names, monkeypatch, tune=30, **lengths)


def plant_a_wrong_scale(spec, monkeypatch):
    """The likelihood takes the returns for half as large again as the simulator made them."""
    right = spec._law().gradient

    def wrong(law, y):
        logp, d_y, *rest = right(law, 1.5 * y)
        return logp, 1.5 * d_y, *rest

    monkeypatch.setattr(spec._law(), "gradient", wrong)


@pytest.mark.parametrize(("chains", "planted"), [(80, False), (25, True)])
def test_a_short_run_on_dcc(chains, planted, monkeypatch):
    spec = cz.DCC(errors="t")
    if planted:
        plant_a_wrong_scale(spec, monkeypatch)
    assert bool(failures(scores(spec, monkeypatch, 2, chains=chains, length=3))) == planted


@pytest.mark.calibration
@pytest.mark.parametrize("spec", SPECS.values(), ids=SPECS)
def test_nuts_keeps_the_joint_distribution(spec, monkeypatch):
    assert not failures(scores(spec, monkeypatch, chains=100, length=2))


@pytest.mark.calibration
@pytest.mark.parametrize("spec", SPECS.values(), ids=SPECS)
def test_the_joint_distribution_shows_a_wrong_scale(spec, monkeypatch):
    plant_a_wrong_scale(spec, monkeypatch)
    assert failures(scores(spec, monkeypatch, chains=100, length=2))
