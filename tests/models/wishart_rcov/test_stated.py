"""An edited mean matrix or law keeps every result: held against the kernels, and plain NumPy."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import covzoo as cz
from covzoo.diagnostics.backtest.refit import log_density_ahead
from support import wishart_plain as plain

pytestmark = [
    pytest.mark.filterwarnings("error::covzoo.CovzooWarning"),
    pytest.mark.filterwarnings("ignore::covzoo.ConvergenceWarning"),
]

GALLERY = Path(__file__).parents[3] / "gallery"
TRUTH = {"d": [0.3, 0.4], "nu": 12.0, "A": np.array([[1.0, 0.2], [0.2, 1.1]])}
KNOWN = {"windows": [1, 4], "max_window": 6, "priors": TRUTH}
DATA = cz.WishartRCOV(**KNOWN).simulate(100, **TRUTH, random_seed=2)
DATA = DATA.assign_coords(time=pd.bdate_range("2020-01-01", periods=100))
OLD, NEW = DATA.isel(time=slice(90)), DATA.isel(time=slice(90, None))
ALL, Y = DATA.rcov.to_numpy(), DATA.returns.to_numpy()
MEANS = np.array([plain.mean(ALL[:t], TRUTH["d"], [1, 4], TRUTH["A"]) for t in range(6, 101)])
RUN = {"draws": 500, "tune": 50, "chains": 1, "random_seed": 1, "progressbar": False}


def known(cls, data=OLD, **more):
    """Every parameter fixed at the truth."""
    return cls(**KNOWN).fit(data.rcov, returns=data.returns, random_seed=1, **more)


def of_returns(fit, **more):
    return fit.log_predictive(NEW.rcov, returns=NEW.returns, **more).to_numpy()


class InDisguise(cz.WishartRCOV):
    """The paper's model, in a form that no shortcut knows."""

    def mean_matrix(self, averages, d, A):
        for j, average in enumerate(averages):
            power = cz.matrix_power(average, d[j] / 2)
            A = power @ A @ power
        return A

    def matrix_law(self, mean, nu):
        def draw(mean, nu, size):
            return pm.Wishart.dist(nu, mean) / nu

        def logp(value, mean, nu):
            return pm.logp(pm.Wishart.dist(nu, mean / nu), value)

        return pm.CustomDist.dist(mean, nu, dist=draw, logp=logp)


def assert_same_fit(ours, theirs, new):
    assert ours.idata.attrs["stated"] == "rcov" and "joint_accept" in ours.idata["sample_stats"]
    for name in ("d", "nu", "A", "window"):
        own, base = (fit.record.draws(name) for fit in (ours, theirs))
        sd = np.maximum(base.std(axis=0), own.std(axis=0))
        assert (np.abs(own.mean(axis=0) - base.mean(axis=0)) <= 0.3 * sd).all()
        if name != "window":
            np.testing.assert_allclose(own.std(axis=0), base.std(axis=0), rtol=0.25)
    first, second = map(cz.marginal_likelihood, (ours, theirs))
    assert abs(first.log_value - second.log_value) < 4 * np.hypot(first.se, second.se) < 1
    for more in ({"draws": 1000}, {"draws": 1000, "returns": new["returns"]}):
        gaps = ours.log_predictive(new.rcov, **more) - theirs.log_predictive(new.rcov, **more)
        assert np.abs(gaps).mean() < 0.02
    np.testing.assert_allclose(ours.volatility(), theirs.volatility(), rtol=0.02)


@pytest.mark.calibration
def test_the_model_in_disguise_is_the_same_model():
    # Enough days that the Monte Carlo error of a day's density is well under the 0.02 asked.
    data = cz.WishartRCOV(**KNOWN).simulate(420, **TRUTH, random_seed=2)
    fits = [
        cls(2, max_window=6).fit(data.rcov[:400], **RUN) for cls in (InDisguise, cz.WishartRCOV)
    ]
    assert_same_fit(*fits, data.isel(time=slice(400, None)))


@pytest.mark.calibration
def test_the_model_in_disguise_on_ten_stocks():
    if not (folder := GALLERY.parents[1] / "shared" / "data").is_dir():
        pytest.skip("The stocks' data are not at hand.")
    data = cz.read_rcov(folder / "dow-10-rcov.csv.gz")[-1100:].to_dataset()
    data["returns"] = ("time", "asset"), cz.read_returns(folder / "dow-10-returns.csv.gz")[-1100:]
    run = RUN | {"draws": 1000, "tune": 100}
    fits = [cls().fit(data.rcov[:1000], **run) for cls in (InDisguise, cz.WishartRCOV)]
    assert_same_fit(*fits, data.isel(time=slice(1000, None)))


def test_simulated_results_agree_with_the_kernels():
    ours, theirs = known(InDisguise), known(cz.WishartRCOV)
    np.testing.assert_allclose(ours.covariance(), theirs.covariance())
    np.testing.assert_allclose(ours.log_predictive(NEW.rcov), theirs.log_predictive(NEW.rcov))
    assert np.abs(of_returns(ours) - of_returns(theirs)).mean() < 0.02
    own, base = (fit.forecast(8, draws=6000) for fit in (ours, theirs))
    np.testing.assert_allclose(own.covariance, base.covariance, atol=0.02 * MEANS[84].max())
    assert stats.ks_2samp(own.draws[:, -1, 0], base.draws[:, -1, 0]).pvalue > 1e-3
    rng, steps = np.random.default_rng(0), np.array([2, 6])
    own, base = (log_density_ahead(f, steps, Y[:2], 2000, rng)[0] for f in (ours, theirs))
    np.testing.assert_allclose(own, base, atol=0.03)


class AfterFalls(cz.WishartRCOV):
    def mean_matrix(self, averages, d, A, returns, x):
        fell = (returns.shift(time=1) < 0).to_numpy()[:, 0]
        scale = np.where(fell, 3.0, 1.0) * np.exp(x.to_numpy()[:, 0])
        return super().mean_matrix(averages, d, A) * scale[:, None, None]

    def mean_term(self, returns, x):
        return 0.5 * returns.shift(time=1).fillna(0).to_numpy() + x.to_numpy()


def test_a_scale_and_a_mean_that_read_returns_and_regressors():
    x = pd.Series(np.linspace(-0.3, 0.3, 100), DATA.indexes["time"])
    fit, scale = known(AfterFalls, x=x), np.where(Y[5:-1, 0] < 0, 3, 1) * np.exp(x.to_numpy()[6:])
    means, location = MEANS[:-1] * scale[:, None, None], 0.5 * Y[5:-1] + x.to_numpy()[6:, None]
    updated = fit.update(NEW.rcov, returns=NEW.returns, x=x)
    np.testing.assert_allclose(updated.covariance()[6:], means)
    expected = [stats.wishart.logpdf(S, 12, M / 12) for S, M in zip(ALL[6:], means, strict=True)]
    np.testing.assert_allclose(of_returns(fit, of="rcov", x=x), expected[84:])
    g = stats.chi2.ppf(np.arange(0.5, 4000) / 4000, 12) / 12
    residual = Y[90] - location[84]
    given = stats.multivariate_normal.logpdf(residual / np.sqrt(g)[:, None], cov=means[84])
    assert of_returns(fit, x=x)[0] == pytest.approx(np.log(np.mean(np.exp(given) / g)), abs=2e-3)
    with pytest.raises(cz.CovzooError, match="depend on earlier returns"):
        fit.log_predictive(NEW.rcov, x=x)

    forecast = fit.forecast(2, draws=8000, x=x)
    np.testing.assert_allclose(forecast.covariance[0], means[84])
    first, second = forecast.draws.to_numpy().transpose(1, 0, 2)
    np.testing.assert_allclose(first.mean(axis=0), location[84], atol=0.08)
    shocks, fell = second - 0.5 * first - x.iloc[91], first[:, 0] < 0
    np.testing.assert_allclose(shocks.mean(axis=0), 0, atol=0.08)
    assert shocks[fell, 1].var() / shocks[~fell, 1].var() == pytest.approx(3, rel=0.15)


class StudentReturns(cz.WishartRCOV):
    def observation(self, location, rcov):
        return pm.MvStudentT.dist(6, mu=location, scale=rcov)


class LaplaceReturns(cz.WishartRCOV):
    def observation(self, location, rcov):
        return pm.Laplace.dist(location, pt.sqrt(pt.diagonal(rcov, axis1=1, axis2=2)))


@pytest.mark.parametrize("cls", [StudentReturns, LaplaceReturns])
def test_another_law_of_the_returns(cls):
    fit, drawn = known(cls), stats.wishart.rvs(12, MEANS[84] / 12, 40_000, random_state=1)
    if cls is StudentReturns:
        squares = np.linalg.solve(drawn, Y[90]) @ Y[90]
        each = (1 + squares / 6) ** -4 / (2 * np.pi * np.sqrt(np.linalg.det(drawn)))
        expected = 1.5 * MEANS[84]
        alone = stats.t.pdf(Y[90, 1], 6, scale=np.sqrt(drawn[:, 1, 1])).mean()
        found = fit.log_predictive(NEW.rcov[:1], returns=NEW.returns[:1] * [np.nan, 1])
        assert found[0] == pytest.approx(np.log(alone), abs=0.02)
    else:
        each = stats.laplace.pdf(Y[90], scale=np.sqrt(np.einsum("nii->ni", drawn))).prod(axis=1)
        expected = 2 * np.diag(np.diag(MEANS[84]))
    assert of_returns(fit)[0] == pytest.approx(np.log(each.mean()), abs=0.02)
    np.testing.assert_allclose(fit.forecast(1).covariance[0], expected, atol=0.08 * expected.max())
    with pytest.warns(cz.CovzooWarning, match="observation is of the returns"):
        cls(**KNOWN).build(OLD.rcov)


def test_the_gallery_s_matrix_f_is_its_mixture_of_wisharts():
    cls = type(runpy.run_path(str(GALLERY / "wishart_heavy_tails.py"))["spec"])
    fit = cls(**KNOWN).fit(OLD.rcov, method="map", random_seed=1)
    tail = fit.record.draws("tail").item()
    scales = stats.invwishart.rvs(3 + tail, MEANS[84] * tail / 12, 100_000, random_state=1)
    each = (
        -6 * np.linalg.slogdet(2 * scales)[1]
        - np.einsum("nii", np.linalg.solve(scales, ALL[90])) / 2
    )
    each += 4.5 * np.linalg.slogdet(ALL[90])[1] - special.multigammaln(6, 2)
    expected = special.logsumexp(each) - np.log(len(each))
    assert fit.log_predictive(NEW.rcov)[0] == pytest.approx(expected, abs=0.02)


def test_a_user_s_names_do_not_mislead():
    class Named(cz.WishartRCOV):
        def mean_term(self, returns):
            return pm.Deterministic("y_mean", pt.constant([50.0, 50.0])) / 100

    shifted = OLD.assign(returns=OLD.returns - 0.5)
    pair = known(Named), known(cz.WishartRCOV, shifted)
    np.testing.assert_allclose(*(fit.log_predictive(of="returns") for fit in pair))

    def nu(name, dims):
        return pm.Deterministic("y_mean", pt.constant(12.0))

    fit = cz.WishartRCOV(**KNOWN | {"priors": TRUTH | {"nu": nu}}).fit(OLD.rcov)
    assert np.abs(fit.forecast(1, draws=1000).draws.mean()) < 0.2


class Latent(cz.WishartRCOV):
    def matrix_law(self, mean, nu):
        return super().matrix_law(mean * pm.Gamma("g", 9, 9, dims="time")[:, None, None], nu)


class AcrossDays(cz.WishartRCOV):
    def mean_matrix(self, averages, d, A):
        return super().mean_matrix(averages, d, A) + averages[0].mean(axis=0) * pm.HalfNormal("w")


class OtherMean(InDisguise):
    def matrix_law(self, mean, nu):
        return super().matrix_law(1.3 * mean, nu * pm.LogNormal("w"))


class NoDraws(cz.WishartRCOV):
    def matrix_law(self, mean, nu):
        def logp(value, mean, nu):
            return pm.logp(pm.Wishart.dist(nu, mean / nu), value)

        return pm.CustomDist.dist(mean, nu, logp=logp, signature="(k,k),()->(k,k)")


@pytest.mark.parametrize(
    ("cls", "words"),
    [
        (Latent, "'g', which has a value for each day. Integrate it out"),
        (AcrossDays, "Work on each day's row by itself"),
        (OtherMean, r"another mean than it is given: 1\.[23]"),
        (NoDraws, "a dist= or random="),
    ],
)
def test_what_cannot_be_derived_is_said_before_the_fit_and_refused(cls, words):
    spec = cls(**KNOWN)
    with pytest.raises(cz.CovzooWarning, match=words):
        spec.fit(OLD.rcov, draws=10**9)
    with pytest.warns(cz.CovzooWarning, match=words):
        fit = spec.fit(OLD.rcov[: 30 if cls is Latent else None], method="map")
    with pytest.raises(cz.CovzooError, match=f"rcov was edited|{words}"):
        fit.forecast()


def test_a_scale_that_reads_the_same_day_s_returns_is_refused():
    class Peeks(cz.WishartRCOV):
        def mean_matrix(self, averages, d, A, returns):
            return super().mean_matrix(averages, d, A) * (1 + returns.to_numpy()[:, :1, None] ** 2)

    with pytest.raises(cz.CovzooError, match="same day's or later returns"):
        known(Peeks)


@pytest.mark.parametrize("cls", [cz.WishartRCOV, InDisguise])
def test_windows_pass_over_missing_days(cls):
    gaps = np.isin(np.arange(100), [0, 3, 40, 41, 89, 93])
    holed = DATA.assign(rcov=DATA.rcov.where(~gaps[:, None, None]), returns=DATA.returns.copy())
    holed.returns[50, 0] = holed.returns[51] = np.nan
    fit, dropped = (
        known(cls, holed.isel(time=slice(90))),
        known(cz.WishartRCOV, DATA.isel(time=~gaps)),
    )
    new = holed.isel(time=slice(90, None))
    updated = fit.update(new.rcov, returns=new.returns)
    np.testing.assert_allclose(updated.covariance()[~gaps], dropped.covariance())
    np.testing.assert_allclose(updated.covariance()[40], updated.covariance()[42])
    assert np.isfinite(updated.covariance()).all() and "5 days without a matrix" in str(fit.notes)
    densities = np.r_[fit.log_predictive(), fit.log_predictive(new.rcov)]
    assert np.isnan(densities).tolist() == gaps[8:].tolist()
    np.testing.assert_allclose(densities[~gaps[8:]], dropped.log_predictive())
    logp = fit.model.logp(fit.model["rcov"]).eval(mode="FAST_COMPILE")
    assert logp == pytest.approx(np.nansum(densities[:82]))
    days = fit.model.logp(fit.model["rcov"], sum=False)[0].eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(days, np.r_[np.zeros(8), np.nan_to_num(densities[:82])])
    np.testing.assert_allclose(*(f.forecast(1, draws=20).covariance for f in (updated, dropped)))

    returns = fit.log_predictive(of="returns").to_numpy()
    assert np.flatnonzero(np.isnan(returns)).tolist() == [51 - 8]
    g = stats.chi2.ppf(np.arange(0.5, 4000) / 4000, 12) / 12
    alone = stats.norm.pdf(Y[50, 1], scale=np.sqrt(g * fit.covariance()[50, 1, 1].item()))
    assert returns[50 - 8] == pytest.approx(np.log(alone.mean()), abs=0.02)
    assert "mse" in fit.checks()


def test_a_backtest_scores_the_returns_of_a_day_without_a_matrix():
    rcov = DATA.rcov.where((np.arange(100) != 97)[:, None, None])
    settings = {"start": "2020-05-13", "horizons": [1, 2], "simulations": 100, "progressbar": False}
    result = cz.backtest(
        {"w": cz.WishartRCOV(**KNOWN)}, DATA.returns, rcov=rcov, cores=1, **settings
    )
    assert np.isfinite(result.forecasts["log_predictive"]).all()
    assert len(result.losses("qlike")) == len(result.losses()) - 1 == 4


def test_missing_days_leave_the_posterior_as_if_they_were_dropped():
    gaps, run = np.isin(np.arange(100), [2, 40, 99]), RUN | {"draws": 20, "tune": 10}
    spec = cz.WishartRCOV(2, max_window=6)
    holed, dropped = (
        spec.fit(DATA.rcov.where(~gaps[:, None, None]), **run),
        spec.fit(ALL[~gaps], **run),
    )
    np.testing.assert_allclose(holed.record.draws("A"), dropped.record.draws("A"))
