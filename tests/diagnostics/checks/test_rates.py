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
    "FactorSV": (cz.FactorSV(1), factor_sv, {"draws": 200, "tune": 150, "paths": 20}),
}


def counted(label, checks):
    faults = [check.faults for check in checks]
    found = Counter(fault for each in faults for fault in each)
    print(f"\n{label}: {sum(map(bool, faults))} of {len(faults)} complain; {dict(found)}")
    return sum(map(bool, faults)), found


def checks(model, assets, panels, fault=None):
    spec, simulate, options = MODELS[model]
    for seed in range(panels):
        yield cz.check_fit(quick_fit(spec, simulate(seed, assets, DAYS, fault), **options))


@pytest.mark.parametrize(
    ("model", "assets", "panels"),
    [("CCC", 5, 100), ("CCC", 100, 20), ("FactorSV", 5, 20), ("FactorSV", 100, 5)],
)
def test_a_right_model_is_seldom_blamed(model, assets, panels):
    complaints, _ = counted(f"{model} {assets}", checks(model, assets, panels))
    assert complaints <= np.ceil(panels / 10)


@pytest.mark.parametrize(
    ("assets", "days", "panels"), [(5, 100, 300), (5, DAYS, 200), (100, 100, 100), (100, DAYS, 50)]
)
def test_nor_on_new_days_where_no_estimate_has_fitted_the_noise(assets, days, panels):
    rng = np.random.default_rng(0)
    root = np.linalg.cholesky(0.6 * np.eye(assets) + 0.4)
    fit = cz.ConstantCovariance().fit(rng.standard_normal((500, assets)) @ root.T)
    root = np.linalg.cholesky(fit.covariance()[-1].to_numpy())
    new = (rng.standard_normal((days, assets)) @ root.T for _ in range(panels))
    complaints, _ = counted(f"{days} new days, {assets}", (cz.check_fit(fit, y) for y in new))
    assert complaints <= panels / 10


@pytest.mark.parametrize("fault", NAMED)
@pytest.mark.parametrize(
    ("model", "assets", "panels"), [("CCC", 5, 20), ("CCC", 100, 2), ("FactorSV", 5, 4)]
)
def test_a_planted_fault_is_named(model, assets, panels, fault):
    _, found = counted(f"{model} {assets} {fault}", checks(model, assets, panels, fault))
    assert found[NAMED[fault]] >= 0.75 * panels


@pytest.mark.parametrize(("assets", "panels"), [(5, 20), (100, 2)])
def test_too_large_a_variance_is_named(assets, panels):
    def check(seed):
        y = garch(seed, assets, DAYS)
        fit = quick_fit(cz.CCC(), y, method="ml")
        for name in ("omega", "alpha"):  # Each day's variance grows by as much.
            fit.idata["posterior"][name] *= 1.5
        return cz.check_fit(fit)

    _, found = counted(f"CCC {assets} variance", map(check, range(panels)))
    assert found["variance too large"] == panels
