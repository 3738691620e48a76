"""How often the verdict complains. With `-s` it prints the table of docs/diagnostics.md."""

from collections import Counter

import numpy as np
import pytest

import covzoo as cz
from support.factor_sv import quick_fit
from support.faults import NAMED, factor_sv, garch

pytestmark = pytest.mark.calibration
DAYS = 1000
MODELS = {
    "CCC": (cz.CCC(), garch, {"method": "ml"}),
    "FactorSV": (cz.FactorSV(1), factor_sv, {"draws": 150, "tune": 150, "paths": 20}),
}


def counted(label, faults):
    found = Counter(fault for each in faults for fault in each)
    print(f"\n{label}: {sum(map(bool, faults))} of {len(faults)} complain; {dict(found)}")
    return sum(map(bool, faults)), found


def fits(model, assets, panels, fault=None):
    spec, simulate, options = MODELS[model]
    return (quick_fit(spec, simulate(i, assets, DAYS, fault), **options) for i in range(panels))


def inflated(fit):
    """The same model for returns with 1.5 times the variance."""
    posterior = fit.idata["posterior"]
    if "mu" in posterior:
        posterior["mu"] += np.log(1.5)
    else:
        for name in ("omega", "alpha"):  # Each day's variance grows by as much.
            posterior[name] *= 1.5
    return cz.Fit(fit.spec, fit.idata)


@pytest.mark.parametrize(
    ("model", "assets", "panels"),
    [("CCC", 5, 100), ("CCC", 100, 10), ("FactorSV", 5, 20), ("FactorSV", 100, 10)],
)
def test_a_right_model_is_seldom_blamed_until_its_variance_is_too_large(model, assets, panels):
    right, wrong = [], []
    for fit in fits(model, assets, panels):
        right.append(cz.check_fit(fit).faults)
        wrong.append(cz.check_fit(inflated(fit)).faults)
    complaints, _ = counted(f"{model} {assets}", right)
    _, found = counted(f"{model} {assets} variance", wrong)
    assert complaints <= panels / 10 and found["variance too large"] >= 0.9 * panels


@pytest.mark.parametrize(
    ("assets", "days", "panels"), [(5, 100, 300), (5, DAYS, 200), (100, 100, 100), (100, DAYS, 50)]
)
def test_nor_on_new_days_where_no_estimate_has_fitted_the_noise(assets, days, panels):
    rng = np.random.default_rng(0)
    root = np.linalg.cholesky(0.6 * np.eye(assets) + 0.4)
    fit = cz.ConstantCovariance().fit(rng.standard_normal((500, assets)) @ root.T)
    root = np.linalg.cholesky(fit.covariance()[-1].to_numpy())
    new = (rng.standard_normal((days, assets)) @ root.T for _ in range(panels))
    faults = [cz.check_fit(fit, y).faults for y in new]
    complaints, _ = counted(f"{days} new days, {assets}", faults)
    assert complaints <= panels / 10


@pytest.mark.parametrize("fault", NAMED)
@pytest.mark.parametrize(
    ("model", "assets", "panels"),
    [("CCC", 5, 20), ("CCC", 100, 5), ("FactorSV", 5, 10), ("FactorSV", 100, 5)],
)
def test_a_planted_fault_is_named(model, assets, panels, fault):
    faults = [cz.check_fit(fit).faults for fit in fits(model, assets, panels, fault)]
    _, found = counted(f"{model} {assets} {fault}", faults)
    assert found[NAMED[fault]] >= 0.8 * panels
