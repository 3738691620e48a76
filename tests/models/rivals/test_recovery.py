"""Each family finds the parameters that its graph simulated from."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest

import covzoo as cz
from support.rivals import S, returns

R = S / np.sqrt(np.outer(np.diag(S), np.diag(S)))
GARCH = {"omega": [0.1, 0.2, 0.1], "alpha": [0.1, 0.15, 0.07], "beta": [0.8, 0.75, 0.85]}
# Far from rank one, which is the boundary of the VECH models.
WEIGHTS = {"A": 0.18 + 0.07 * np.eye(3), "B": 0.4 + 0.25 * np.eye(3)}
A = [[0.35, 0.08, 0], [0, 0.3, -0.08], [0.05, 0, 0.4]]
B = [[0.88, -0.04, 0], [0, 0.9, 0.04], [0, 0, 0.85]]
FACTOR = {"omega": [0.05, 0.1, 0.1, 0.1], "alpha": 0.15, "beta": 0.75, "B": [0.8, -0.6]}

CASES = {
    "ccc": (cz.CCC(errors="t", two_step=False), GARCH | {"R": R, "nu": 7}),
    "dcc": (cz.DCC(errors="t", mean=True), GARCH | {"a": 0.05, "b": 0.9, "nu": 9, "mu": 0.2}),
    "full bekk": (cz.BEKK(), {"intercept": 0.1 * S, "A": A, "B": B}),
    "diagonal bekk": (cz.BEKK("diagonal"), {"intercept": 0.1 * S, "A": [0.3, 0.4, 0.2], "B": 0.9}),
    "scalar bekk": (cz.BEKK("scalar", targeting=True), {"A": 0.3, "B": 0.9}),
    "diagonal vech": (cz.VECH(), WEIGHTS | {"floor": 0.5 * S}),
    "matrix vech": (cz.VECH("matrix-diagonal"), WEIGHTS | {"intercept": 0.1 * S}),
    "orthogonal": (cz.OrthogonalGARCH(1), {"omega": 0.15, "alpha": 0.1, "beta": 0.8}),
    "factor": (cz.FactorGARCH(leaders=["x"]), FACTOR),
    "ewma": (cz.EWMA(), {"decay": 0.99}),
}


@pytest.mark.parametrize("spec, truth", CASES.values(), ids=CASES)
def test_maximum_likelihood_recovers_the_truth(spec, truth):
    template = 100 * returns(5000)
    model = replace(spec, priors=truth).build(template)
    y = pm.draw(model["y"], random_seed=1, mode="FAST_COMPILE")
    fit = spec.fit(template * 0 + y, method="ml")
    assert "optimiser_problem" not in fit.idata.attrs
    for name, value in truth.items():
        name = "B_free" if name == "B" and "B_free" in fit.idata["posterior"] else name
        gap, error = fit.record.draws(name)[0] - value, fit.idata["standard_error"][name].to_numpy()
        assert (np.abs(gap) <= 4 * error + 1e-12).all(), (name, gap / error)
        assert error.max() < 0.5 * np.abs(value).max(), name
