import re
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import covzoo as cz
from covzoo.cli import main
from covzoo.diagnostics.bridge import bridge
from support.factor_sv import quick_fit, simulate

BANKS = Path(__file__).parents[3] / "shared" / "data" / "rcov-spy-banks.csv"
RETURNS = simulate(days=400)[0]


def test_a_second_fit_is_as_long_as_the_first_and_warns_by_name():
    returns = cz.datasets.fx(["EUR", "JPY"], "2014", "2014")
    with pytest.warns(cz.ConvergenceWarning):
        short = cz.EWMA().fit(
            returns, draws=20, tune=10, thin=3, chains=1, random_seed=1, progressbar=False
        )
    with pytest.warns(cz.ConvergenceWarning, match="'short' without the last") as caught:
        cz.compare({"short": short, "fixed": cz.EWMA(0.94).fit(returns)}, method="lfo")
    assert [each.filename for each in caught] == [__file__]
    draws, thin = map(
        int, re.search(r"draws=(\d+), or thin=(\d+)", str(caught[0].message)).groups()
    )
    assert draws / 20 == thin / 3


def test_bridge_errors_match_the_spread_over_seeds():
    """A skewed target with a discrete state and autocorrelated draws, whose constant is e^3."""
    shapes, weights = np.array([2.0, 6.0]), np.array([0.7, 0.3])

    def density(x, state):
        a = shapes[int(state[0])]
        return 3 + np.log(weights[int(state[0])]) + (a * x - np.exp(x) - special.gammaln(a)).sum()

    results = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        states = rng.choice(2, (2, 150, 1), p=weights)
        points = np.log(rng.gamma(shapes[states], size=(2, 150, 4)))
        results.append(bridge(density, *(x.repeat(4, axis=1) for x in (points, states)), 2000, rng))
    estimates, errors = np.transpose(results)
    assert abs(estimates.mean() - 3) < 3 * estimates.std() / np.sqrt(60)
    assert 0.7 < estimates.std() / errors.mean() < 1.4


def test_samples_that_do_not_overlap_have_no_finite_error():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(1, 200, 1))
    points[:, 100:] = 1e-4 * points[:, 100:] + 5
    found = bridge(lambda x, _: stats.norm.logpdf(x[0], 5, 1e-4), points, points[..., :0], 400, rng)
    assert found[1] == np.inf


@pytest.fixture(scope="module")
def fits():
    specs = {"inferred": cz.UWAR(priors={"delta": pm.Uniform.dist(0.8, 0.995)})}
    specs |= {"good": cz.UWAR(delta=0.97), "poor": cz.UWAR(delta=0.75)}
    return {name: quick_fit(spec, RETURNS, draws=400) for name, spec in specs.items()}


def test_it_is_exact_for_fixed_parameters_and_matches_quadrature_otherwise(fits):
    exact = cz.marginal_likelihood(fits["good"])
    assert (exact.se, exact.method) == (0, "exact")
    assert exact.log_value == pytest.approx(fits["good"].log_predictive().sum())
    grid = 0.8 + 0.195 * (np.arange(60) + 0.5) / 60
    curve = [cz.UWAR(delta=delta).fit(RETURNS).log_predictive().sum() for delta in grid]
    found = cz.marginal_likelihood(fits["inferred"])
    assert abs(found.log_value - special.logsumexp(curve) + np.log(60)) < 4 * found.se < 0.2


def test_compare_ranks_by_bayes_factor_and_the_numbers_are_saved(fits, tmp_path, capsys):
    table = cz.compare(fits)
    assert table.index[-1] == "poor" and table.loc["poor", "evidence_against"] == "very strong"
    assert table["elpd"].is_monotonic_decreasing and table["weight"].sum() == pytest.approx(1)
    assert az.plot_compare(table) is not None
    for name, fit in fits.items():
        fit.save(tmp_path / name / "fit.nc")
    loaded = cz.load(tmp_path / "inferred" / "fit.nc")  # Without its prior, it cannot recompute.
    assert cz.marginal_likelihood(loaded) == cz.marginal_likelihood(fits["inferred"])
    assert main(["compare", str(tmp_path / "poor"), str(tmp_path / "inferred")]) == 0
    assert capsys.readouterr().out.splitlines()[-1].endswith("very strong")


def test_leave_future_out_scores_later_days(fits):
    constant = quick_fit(cz.ConstantCovariance(), RETURNS)
    table = cz.compare({"constant": constant, "good": fits["good"]}, method="lfo", last=120)
    earlier = RETURNS[:-120]
    by_hand = quick_fit(cz.ConstantCovariance(), earlier).log_predictive(RETURNS[-120:])
    assert table.loc["constant", "elpd"] == pytest.approx(by_hand.sum())
    assert table.loc["constant", "elpd"] < constant.log_predictive()[-120:].sum()
    assert table["elpd_diff"].iloc[1] == pytest.approx(table["elpd"].diff().iloc[1])
    assert table["weight"].sum() == pytest.approx(1) and az.plot_compare(table) is not None


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (100 * RETURNS, "units differ"),
        (RETURNS[50:], 'days differ.*method="lfo"'),
        (RETURNS[["A", "B"]], "assets differ"),
    ],
)
def test_fits_of_different_data_are_refused(fits, other, message):
    with pytest.raises(cz.CovzooError, match=message):
        cz.compare({"a": fits["good"], "b": cz.UWAR(delta=0.9).fit(other)})


def test_matrices_and_returns_meet_only_on_the_returns():
    rcov = cz.datasets.fx_rcov(["EUR", "JPY", "GBP"])
    returns = rcov["returns"].to_pandas()
    short, long = (
        quick_fit(cz.WishartRCOV(1, max_window=days), rcov, returns=returns) for days in (1, 12)
    )
    with pytest.raises(cz.CovzooError, match="conditioning days"):
        cz.compare({"short": short, "long": long})
    both = {"wishart": short, "uwar": cz.UWAR(delta=0.95).fit(returns)}
    with pytest.raises(cz.CovzooError, match=r'realized covariances.*method="lfo"'):
        cz.compare(both)
    with pytest.warns(cz.ConvergenceWarning):
        assert np.isfinite(cz.compare(both, method="lfo")["elpd"]).all()


def test_what_has_no_marginal_likelihood_is_refused():
    spec = cz.UWAR()
    with pytest.raises(cz.CovzooError, match="needs posterior draws"):
        cz.marginal_likelihood(spec.fit(RETURNS, method="ml"))
    with pytest.raises(cz.CovzooError, match="was updated"):
        cz.marginal_likelihood(cz.UWAR(delta=0.9).fit(RETURNS[:-1]).update(RETURNS[-1:]))
    with spec.build(RETURNS) as model:
        pm.Potential("tilt", -model["delta"])
    with pytest.raises(cz.CovzooError, match="'tilt' the prior does not integrate"):
        cz.marginal_likelihood(quick_fit(spec, RETURNS, model=model, draws=10, tune=10))


@pytest.mark.calibration
@pytest.mark.skipif(not BANKS.exists(), reason="needs the bank data")
@pytest.mark.parametrize(("components", "expected"), [(1, 2832.11), (2, 7139.10)])
def test_wishart_on_the_bank_data(components, expected):
    spec = cz.WishartRCOV(components, priors="paper")
    fit = quick_fit(spec, 1e4 * cz.read_rcov(BANKS), draws=500, tune=200, chains=2)
    found = cz.marginal_likelihood(fit, evaluations=600)
    print(found)
    assert found.log_value == pytest.approx(expected, abs=0.5) and found.se < 0.2
