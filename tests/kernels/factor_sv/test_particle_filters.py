"""Both factor SV filters against brute force."""

import numpy as np
import pytest
from scipy import stats

from covzoo.kernels.factor_sv.particle_day import cavities
from covzoo.kernels.factor_sv.particle_grid import GridFilter, Parameters
from covzoo.kernels.factor_sv.particle_likelihood import fit_sites, log_likelihood
from covzoo.kernels.resampling import systematic
from support.brute_force import gap, log_densities, log_mean
from support.factor_sv import simulate

VARIANTS = {
    "normal": {},
    "t": {"nu": 5.0},
    "jumps": {"kappa": 0.2, "delta": 0.3, "scale": 0.1},
    "both": {"nu": 5.0, "kappa": 0.2, "delta": 0.3, "scale": 0.1},
}
B = np.array([[1.0, 0.0], [0.7, 1.0], [-0.5, 1.3]])
MU = np.array([-9.5, -9.0, -8.5, -8.8, -9.2])
PHI, SIGMA = np.array([0.9, 0.5, 0.97, 0.8, -0.3]), np.array([0.3, 0.7, 0.15, 0.4, 0.5])
Y = np.array([[1, 2, -1], [np.nan, -3, 0.5], [np.nan] * 3, [0.2, 0.1, 6], [-2, -1, 0.3]]) / 100


def parameters(B, mu, phi, sigma, nu=0.0, kappa=0.0, delta=0.0, scale=1.0):
    law = np.zeros((len(mu), 4))
    law[: len(B)] = nu, kappa, delta, scale
    return Parameters(np.vstack([B, np.eye(B.shape[1])]), law, mu, phi, sigma)


def filtered(model, y, particles, rng):
    grid = GridFilter(model, model.mu)
    cloud, values = grid.start(particles), []
    for day in y:
        value, cloud = grid.step(cloud, day, rng)
        values.append(value)
    return np.array(values)


def guided(model, y, particles, runs, rng):
    sites = fit_sites(y, model, np.tile(model.mu, (len(y), 1)))
    return [log_likelihood(y, model, sites, particles, rng) for _ in range(runs)]


@pytest.mark.parametrize("variant", VARIANTS)
def test_both_filters_match_brute_force_and_not_another_model(variant):
    rng, extra = np.random.default_rng(0), VARIANTS[variant]
    truth = log_mean(log_densities(Y, B, MU, PHI, SIGMA, rng, 200_000, **extra).sum(axis=1))
    model = parameters(B, MU, PHI, SIGMA, **extra)
    y = model.padded(Y)
    assert truth[1] < 0.03
    assert gap(log_mean(guided(model, y, 64, 200, rng)), truth) < 4
    assert gap(log_mean([filtered(model, y, 64, rng).sum() for _ in range(30)]), truth) < 4
    assert gap(log_mean(guided(model._replace(mu=MU + 0.5), y, 64, 200, rng)), truth) > 4


def test_without_factors_the_grid_filter_is_exact():
    y, one = np.array([[0.01], [-0.08], [0.002]]), slice(1)
    model = parameters(np.zeros((1, 0)), MU[one], PHI[one], SIGMA[one])
    h, step = np.linspace(-18, 0, 901, retstep=True)
    law, expected = stats.norm.pdf(h, MU[0], SIGMA[0] / np.sqrt(1 - PHI[0] ** 2)) * step, []
    moves = stats.norm.pdf(h, MU[0] + PHI[0] * (h[:, None] - MU[0]), SIGMA[0]) * step
    for value in y[:, 0]:
        law = law * stats.norm.pdf(value, 0, np.exp(h / 2))
        expected.append(np.log(law.sum()))
        law = law / law.sum() @ moves
    np.testing.assert_allclose(filtered(model, y, 2, np.random.default_rng(0)), expected, atol=1e-3)


def test_the_filters_agree_on_a_long_wide_panel():
    returns, truth = simulate(2, assets=10, factors=2, days=120, nu=8.0)
    model = parameters(*(truth[name] for name in ("B", "mu", "phi", "sigma")), nu=8.0)
    y, rng = model.padded(returns.to_numpy()), np.random.default_rng(0)
    runs = guided(model, y, 256, 20, rng)
    assert np.std(runs) < 0.6
    assert filtered(model, y, 128, rng).sum() == pytest.approx(log_mean(runs)[0], abs=2)


def test_a_wild_day_costs_density_but_not_the_filter():
    model = parameters(B, MU, PHI, SIGMA)
    returns = np.r_[Y, [[0.01, 5.0, 0.0]], np.tile(Y[:1], (30, 1))]
    values = filtered(model, model.padded(returns), 32, np.random.default_rng(0))
    assert np.isfinite(values).all()
    assert values[5] < -30
    assert values[-1] > values[0] - 2


def test_a_cavity_is_the_regression_on_the_other_series():
    model, variances = parameters(B, MU, PHI, SIGMA), np.exp(MU)
    error, error_var = cavities(model.padded(Y)[0], model.rows, variances)
    precision = np.linalg.inv(B * variances[3:] @ B.T + np.diag(variances[:3]))
    np.testing.assert_allclose(error[:3], precision @ Y[0] / np.diag(precision))
    np.testing.assert_allclose(error_var[:3] + variances[:3], 1 / np.diag(precision))


def test_systematic_resampling_rounds_each_share_up_or_down():
    weights = np.array([0.0, 3.0, 0.0, 1.5, 5.5, 0.0])
    for level in (0.0, 0.3, 0.999):
        counts = np.bincount(systematic(weights, level, 10), minlength=6)
        assert (np.abs(counts - weights) <= 0.5).all()
