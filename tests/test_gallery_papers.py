"""The gallery's models from the papers, against their equations in plain NumPy."""

import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import linalg, stats

import covzoo as cz

RETURNS = 100 * cz.datasets.fx(["EUR", "JPY", "GBP"], "2013", "2013")[:80]
GARCH = {"omega": 0.02, "alpha": 0.06, "beta": 0.9}


def gallery(name, **options):
    path = Path(__file__).parents[1] / "gallery" / f"{name}.py"
    return replace(runpy.run_path(str(path))["spec"], **options)


def test_tse_and_tsui_follow_equation_4():
    spec = gallery("dcc_tse_tsui", target="returns", priors=GARCH | {"a": 0.1, "b": 0.8})
    fit = spec.fit(RETURNS)
    R, y = fit.correlation().to_numpy(), RETURNS.to_numpy()
    z = y / fit.volatility().to_numpy()

    def about_zero(x):
        return x.T @ x / np.outer(*[np.linalg.norm(x, axis=0)] * 2)

    for t in range(9, len(y)):
        expected = 0.1 * about_zero(y) + 0.1 * about_zero(z[t - 9 : t]) + 0.8 * R[t - 1]
        np.testing.assert_allclose(R[t], expected, atol=1e-10)


def test_a_structure_on_L_is_the_covariances_own_factor():
    spec = gallery("cholesky_moving_average", order="given", priors=GARCH | {"garp": 0.4})
    roots = np.linalg.cholesky(spec.fit(RETURNS).covariance().to_numpy())
    L = roots / np.diagonal(roots, axis1=1, axis2=2)[:, None]
    np.testing.assert_allclose(L[:, *np.tril_indices(3, -1)], 0.4)


def test_the_geometric_average_is_that_of_footnote_11():
    rcov = 1e4 * cz.datasets.fx_rcov(["EUR", "JPY"])[:25]
    A = np.array([[1.0, 0.2], [0.2, 1.5]])
    spec = gallery("wishart_geometric", max_window=9, priors={"d": 0, "nu": 9, "A": A})
    model, S, power = spec.build(rcov), rcov.to_numpy(), np.array([0.2, 0.7])
    expected = 0.0
    for t in range(9, len(S)):
        factors = [linalg.fractional_matrix_power(past, power[1] / 18) for past in S[t - 9 : t]]
        B = np.linalg.multi_dot([*factors, linalg.fractional_matrix_power(S[t - 1], power[0] / 2)])
        expected += stats.wishart.logpdf(S[t], 9, B @ A @ B.T / 9)
    logp = model.compile_fn(model.observedlogp, mode="FAST_COMPILE")
    np.testing.assert_allclose(logp({"power_interval__": 2 * np.arctanh(power)}), expected)
