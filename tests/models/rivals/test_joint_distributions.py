"""NUTS keeps each rival's joint distribution, and the same test shows a planted error."""

import numpy as np
import pymc as pm
import pytest

import covzoo as cz
from covzoo.models.parts.compiled_law import law_of
from covzoo.models.parts.covariance_laws import Vech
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
# These take their level from the sample or a firm prior, so that on 30 days the parameters show
# only a gross error of scale.
LEVEL_HELD = ("full bekk", "rolling window", "constant")


def scores(spec, monkeypatch, assets=3, **lengths):
    y = 100 * returns(30).iloc[:, :assets]
    names = [rv.name for rv in spec.build(y).free_RVs]
    return joint_scores(spec, y, names, monkeypatch, tune=30, **lengths)


def plant_a_wrong_scale(spec, monkeypatch, factor=1.5):
    """The likelihood takes the returns for larger than the simulator made them."""
    law = law_of(spec.build(returns()))[0].recursion.__self__
    right = law.gradient

    def wrong(law, y):
        logp, d_y, *rest = right(law, factor * y)
        return logp, factor * d_y, *rest

    monkeypatch.setattr(law, "gradient", wrong)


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
@pytest.mark.parametrize("name", [name for name in SPECS if name != "ewma"])
def test_the_joint_distribution_shows_a_wrong_scale(name, monkeypatch):
    plant_a_wrong_scale(SPECS[name], monkeypatch, 3.0 if name in LEVEL_HELD else 1.5)
    assert failures(scores(SPECS[name], monkeypatch, chains=100, length=2))


@pytest.mark.calibration
def test_the_joint_distribution_shows_a_wrong_decay(monkeypatch):
    """An average follows any scale, so here the likelihood discounts each day twice."""
    right = Vech.gradient

    def wrong(law, y):
        C, _, B, first = law.matrices
        *rest, d_A, d_B, d_first = right(Vech(law.nu, C, 1 - B**2, B**2, first), y)
        return *rest, np.zeros(B.shape), 2 * B * (d_B - d_A), d_first

    monkeypatch.setattr(Vech, "gradient", wrong)
    assert failures(scores(SPECS["ewma"], monkeypatch, chains=100, length=2))
