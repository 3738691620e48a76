"""The verdict both ways, on a few panels. test_rates.py measures how often it errs."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from matplotlib.figure import Figure
from scipy import stats

import covzoo as cz
from covzoo.diagnostics.checks import scores
from covzoo.diagnostics.checks.panels import features
from covzoo.diagnostics.checks.sensitivity import prior_sensitivity
from support.factor_sv import quick_fit
from support.faults import NAMED, garch

CURES = {"tails": 'try errors="t"', "leverage": "asymmetric=True", "break": "days since"}


def ccc(y, **options):
    return quick_fit(cz.CCC(**options), y, method="ml")


@pytest.fixture(scope="module")
def right():
    return ccc(garch(0, 4, 1300)[:1000])


def test_a_right_model_is_blamed_in_at_most_one_panel_in_ten(right):
    checks = []
    for y in (garch(seed, 4, 1300) for seed in range(10)):
        fit = ccc(y[:1000])
        checks += [cz.check_fit(fit), cz.check_fit(fit, y[1000:])]
    assert sum(check.verdict().headline.startswith("Fits: 8 tests") for check in checks) >= 18
    check = checks[1]
    assert "300 new days" in repr(check) and len(check.by_pair) == 6
    assert set(check.by_series.index) == {*right.assets, "equal weights"}


@pytest.mark.parametrize("fault", NAMED)
def test_a_planted_fault_is_named_with_its_cure(fault):
    check = cz.check_fit(ccc(garch(0, 5, 1000, fault)))
    assert NAMED[fault] in check.faults
    sentence = check.verdict().details[check.faults.index(NAMED[fault])]
    assert CURES[fault] in sentence
    if fault == "break":
        day = pd.Timestamp(sentence.split(" near ")[1][:10])
        assert abs(day - pd.Timestamp("2016-12-01")) < pd.Timedelta(days=60)


def test_the_cure_for_thin_tails_works():
    assert cz.check_fit(ccc(garch(0, 5, 1000, "tails"), errors="t")).faults == []


@pytest.mark.filterwarnings("ignore:With k=")
def test_uwars_variances_are_too_large_unless_it_is_calibrated():
    y = np.random.default_rng(0).standard_normal((600, 8))
    paper, calibrated = (cz.UWAR(delta=0.94, k=k).fit(y) for k in ("paper", "calibrated"))
    assert "Variance too large in 8 of 8 series" in repr(cz.check_fit(paper))
    assert 'try k="calibrated"' in repr(cz.check_fit(paper))
    assert "variance too large" not in cz.check_fit(calibrated).faults


def test_a_break_in_one_pair_of_many_is_found():
    y = pd.DataFrame(np.random.default_rng(0).standard_normal((800, 40))).add_prefix("s")
    y.loc[400:, "s31"] = 0.7 * y["s7"] + np.sqrt(0.51) * y["s31"]
    check = cz.check_fit(cz.ConstantCovariance().fit(y))
    assert check.faults == ["a break in correlation"]
    assert "in 1 of 40 pairs tried (s7 and s31)" in repr(check)


def test_left_over_clustering_in_squares_and_in_cross_products():
    assert (
        "left-over clustering of volatility"
        in cz.check_fit(cz.ConstantCovariance().fit(garch(0, 3, 1000))).faults
    )
    y, rho = np.random.default_rng(0).standard_normal((1000, 2)), 0.7 * np.sin(np.arange(1000) / 15)
    y[:, 1] = rho * y[:, 0] + np.sqrt(1 - rho**2) * y[:, 1]
    faults = cz.check_fit(cz.ConstantCovariance().fit(y)).faults
    assert "left-over clustering of cross products" in faults


def test_the_worst_day_is_named_and_gaps_are_passed_over(right):
    new = garch(0, 4, 1300)[1000:]
    new.iloc[40, 2], new.iloc[100:, 0], new.iloc[7] = -0.2, np.nan, np.nan
    check = cz.check_fit(right, new, weights={"s1": 1, "s2": -1})
    assert (check.worst_days.index[0], check.worst_days["series"].iloc[0]) == (new.index[40], "s2")
    assert check.by_series.notna().all(axis=None) and "the portfolio" in check.by_series.index
    np.testing.assert_array_equal(right.pit(new).isnull(), new.isna())
    for kind in ("calibration", "time"):
        check.plot(kind, figure=Figure())


def test_bad_input(right):
    new = garch(0, 4, 1300)[1000:]
    for call, words in [
        (lambda: cz.check_fit(right, new[:10]), "10 days are too few"),
        (lambda: cz.check_fit(cz.CCC()), "takes the result of spec.fit"),
        (lambda: right.pit(weights=[0, 0, 0, 0]), "all zero"),
        (lambda: right.residuals(weights={"z": 1}), "names 'z'"),
        (lambda: right.pit(x=new), "goes with new days"),
        (lambda: cz.plot_prior(right, new), "takes a spec"),
    ]:
        with pytest.raises(cz.CovzooError, match=words):
            call()


def test_pit_and_residuals_of_a_portfolio_are_those_of_its_student_law():
    y, w = garch(1, 3, 200, "tails"), np.array([1.0, -2, 0.5])
    fit = ccc(y, errors="t")
    nu, sd = fit.idata["posterior"]["nu"].item(), np.sqrt(fit.covariance().to_numpy() @ w @ w)
    np.testing.assert_allclose(fit.residuals(weights=w), y @ w / sd)
    expected = stats.t.cdf(y @ w / sd, nu, scale=np.sqrt(1 - 2 / nu))
    np.testing.assert_allclose(fit.pit(weights=w), expected)


def test_realized_covariances_are_checked_too():
    truth = {"d": [0.4, 0.4], "nu": 12.0, "A": np.eye(2)}
    data = cz.WishartRCOV(windows=[1, 5], max_window=5).simulate(600, **truth, random_seed=1)

    def fit(returns=None, **changes):
        spec = cz.WishartRCOV(windows=[1, 5], max_window=5, priors=truth | changes)
        return spec.fit(data["rcov"], returns=returns)

    for right in (fit(), fit(data["returns"])):
        assert right.pit().shape == (595, 2) and cz.check_fit(right).faults == []
        assert stats.kstest(right.pit(weights=[1, -1]), "uniform").pvalue > 0.01
    assert "variance too large" in cz.check_fit(fit(A=1.5 * np.eye(2))).faults
    assert "tails too thin" in cz.check_fit(fit(nu=40.0)).faults
    har = cz.HARDRD([1, 5]).fit(data["rcov"])
    assert np.corrcoef(np.ravel(har.pit()), np.ravel(fit().pit()))[0, 1] > 0.97


def test_each_score_is_standard_normal_under_the_model():
    z = np.random.default_rng(0).standard_normal((500, 2000))
    z[:100, ::2] = np.nan
    misses = scores.correlation_misses(z, np.roll(z, 2, axis=1))
    for test in (
        scores.level(z, np.ones(2000)),
        scores.tails(z),
        scores.asymmetry(z),
        scores.shift(misses),
    ):
        assert abs(test.z.mean()) < 0.15 and 0.85 < test.z.std() < 1.06
    # An autocorrelation is biased downwards, so this one errs on the side of silence.
    assert 0.003 < (scores.clustering(scores.sizes(z)).z > stats.norm.isf(0.02)).mean() < 0.02
    assert 0.003 < (scores.steps(misses).z > stats.norm.isf(0.02)).mean() < 0.03


def test_simulated_panels_hold_the_datas_features_only_if_the_model_has_them(right):
    y = right.record.data["y"].to_numpy()
    seen = features(y, np.array([[0, 1]]))
    np.testing.assert_allclose(seen.kurtosis, stats.kurtosis(y, fisher=False))
    np.testing.assert_allclose(seen.correlation, np.corrcoef(y.T)[0, 1])
    for fit, low, high in ((right, 0.5, 2), (cz.ConstantCovariance().fit(y), -0.3, 0.3)):
        median, data = cz.plot_replicates(fit, draws=10, figure=Figure()).axes[1].lines[:2]
        assert low < median.get_ydata()[:4].mean() / data.get_ydata()[:4].mean() < high


def test_the_prior_is_shown_as_annual_volatility():
    y = garch(0, 2, 300)
    spec = cz.CCC(priors={"omega": 0.2**2 / 261, "alpha": 0.0, "beta": 0.0})
    label = cz.plot_prior(spec, y, draws=20, random_seed=1, figure=Figure()).axes[0].get_xlabel()
    assert float(label.split()[1].rstrip(";")) == pytest.approx(0.2, rel=0.03)


def test_prior_sensitivity_is_exact_for_a_normal_mean():
    y = garch(0, 1, 100)
    error = y.std(ddof=0).item() / 10
    spec = cz.ConstantCovariance(
        mean=True, priors={"mu": pm.Normal.dist(y.mean().item() + 2 * error, error)}
    )
    row = prior_sensitivity(quick_fit(spec, y, draws=1000)).loc["mu"]
    # Prior and data weigh the same, and the posterior mean is one error from the prior's.
    assert row["its share"] == pytest.approx(0.5, abs=0.2)
    assert row["its shift"] == pytest.approx(np.sqrt(0.5), abs=0.15)
