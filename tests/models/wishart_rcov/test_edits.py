"""An edited graph is sampled as edited: held against the plain posterior, reweighted."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import covzoo as cz
from covzoo.models.wishart_rcov.law import WishartProcess

pytestmark = [
    pytest.mark.filterwarnings("error::covzoo.data.errors.CovzooWarning"),
    pytest.mark.filterwarnings("ignore::covzoo.data.errors.ConvergenceWarning"),
]

DATA = cz.WishartRCOV(windows=[1, 4], max_window=6).simulate(
    56, d=[0.3, 0.4], nu=10, A=np.eye(2), random_seed=2
)
RUN = {"draws": 300, "tune": 40, "chains": 1, "random_seed": 1, "progressbar": False}
FAST = ["collapsed_dynamics", "window_jumps", "conjugate_scale"]


@pytest.fixture(autouse=True)
def uncompiled():
    """NUTS runs in Python here, which for a few hundred draws is quicker than compiling it."""
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def spec(priors="paper", cls=cz.WishartRCOV):
    return cls(2, max_window=6, priors=priors)


def step_names(spec, model):
    return [step.name for step in spec.steps(model)][1:]


def table(fit):
    A = fit.record.draws("A")
    columns = (
        fit.record.draws("d"),
        fit.record.draws("nu"),
        fit.record.draws("window")[:, 1],
        A[:, 0, 0],
        A[:, 0, 1],
    )
    return np.column_stack(columns)


@pytest.fixture(scope="module")
def plain():
    """Draws under the default priors, with the log prior of each."""
    return spec(None).fit(DATA.rcov, **RUN | {"draws": 1000})


def assert_reweighted(fit, plain, log_weights):
    """The fit's means are those of the plain draws under the weights, and not without them."""
    weights, base, own = special.softmax(log_weights), table(plain), table(fit)
    mean = weights @ base
    batches = own.reshape(20, -1, own.shape[1]).mean(axis=1)
    error = np.sqrt(2 * weights**2 @ (base - mean) ** 2 + batches.var(axis=0) / 20)
    assert (np.abs(own.mean(axis=0) - mean) < 4 * error).all()
    assert (np.abs(own.mean(axis=0) - base.mean(axis=0)) > 4 * error).any()


def default_prior_of_a(fit):
    unit = stats.gmean(np.diagonal(DATA.rcov[:6], axis1=1, axis2=2), axis=None)
    pairs = zip(fit.record.draws("A"), fit.record.draws("d").sum(axis=1), strict=True)
    return np.array([stats.invwishart.logpdf(A, 3, unit ** (1 - s) * np.eye(2)) for A, s in pairs])


def test_other_priors_keep_the_fast_steps(plain):
    edited = spec(
        {
            "d": pm.Beta.dist(8, 12),
            "nu": pm.Gamma.dist(mu=11, sigma=1.5),
            "window": pm.Poisson.dist(3),
            "A": pm.Wishart.dist(60, np.eye(2) / 60),
        }
    )
    fit = edited.fit(DATA.rcov, **RUN)
    assert step_names(edited, fit.model) == [*FAST, "conditional_dynamics"]
    nu = plain.record.draws("nu")
    log_weights = (
        stats.beta.logpdf(plain.record.draws("d"), 8, 12).sum(axis=1)
        + stats.gamma.logpdf(nu, (11 / 1.5) ** 2, scale=1.5**2 / 11)
        + nu / 100
        + stats.poisson.logpmf(plain.record.draws("window")[:, 1], 3)
        + stats.wishart.logpdf(plain.record.draws("A").T, 60, np.eye(2) / 60)
        - default_prior_of_a(plain)
    )
    assert_reweighted(fit, plain, log_weights)
    assert 0.5 < fit.idata["sample_stats"]["A_accept"].mean() < 1
    assert np.isfinite(fit.forecast(2, draws=10).covariance).all()


def test_hyperpriors_and_potentials_keep_the_fast_steps(plain):
    def hierarchical(name, dims):
        return pm.Normal(name, pm.Normal("centre", 0.38, 0.1), 0.1, dims=dims)

    edited = spec({"d": hierarchical})
    with edited.build(DATA.rcov) as model:
        pm.Potential("calm", pt.switch(model["d"].sum() < 0.8, 0, -np.inf))
        pm.Potential("pull", -(((model["A"][0, 1] - 0.05) / 0.06) ** 2) / 2)
    assert step_names(edited, model) == [*FAST, "conditional_dynamics", "nuts"]
    fit = edited.fit(DATA.rcov, model=model, **RUN)
    d = plain.record.draws("d")
    log_weights = stats.multivariate_normal.logpdf(d, [0.38, 0.38], 0.01 * (np.eye(2) + 1))
    log_weights += stats.norm.logpdf(plain.record.draws("A")[:, 0, 1], 0.05, 0.06)
    assert_reweighted(fit, plain, np.where(d.sum(axis=1) < 0.8, log_weights, -np.inf))
    assert fit.record.draws("d").sum(axis=1).max() < 0.8


@pytest.mark.parametrize("fixed", [{"A": np.eye(2)}, {"d": [0.3, 0.4], "nu": 10.0}])
def test_fixed_parameters_stay(fixed):
    fit = spec(fixed).fit(DATA.rcov, **RUN | {"draws": 60, "tune": 20})
    for name in ("d", "nu", "A", "window"):
        if name in fixed:
            assert (fit.record.draws(name) == fixed[name]).all()
        else:
            assert len(np.unique(fit.record.draws(name), axis=0)) > 1


@dataclass(frozen=True)
class WithMean(cz.WishartRCOV):
    def mean_term(self, returns):
        return pm.Normal("level", 0, 10, dims="asset")


def test_nuts_takes_a_mean_term():
    edited, y = spec(cls=WithMean), DATA.returns + np.array([0.6, -0.9])
    fit = edited.fit(DATA.rcov, returns=y, **RUN | {"draws": 150})
    assert step_names(edited, fit.model) == [*FAST, "nuts"]
    precisions = np.linalg.inv(DATA.rcov.to_numpy())
    covariance = np.linalg.inv(precisions.sum(axis=0) + np.eye(2) / 100)
    expected = covariance @ np.einsum("tij,tj->i", precisions, y.to_numpy())
    assert (
        np.abs(fit.record.draws("level").mean(axis=0) - expected)
        < 0.4 * np.sqrt(np.diag(covariance))
    ).all()
    np.testing.assert_allclose(fit.forecast(1).draws.mean("draw")[0], expected, atol=0.05)
    centred = spec().fit(DATA.rcov, returns=y - expected, **RUN | {"draws": 50, "tune": 10})
    np.testing.assert_allclose(
        *(f.log_predictive(of="returns").mean() for f in (fit, centred)), atol=0.05
    )


@dataclass(frozen=True)
class WithTrend(cz.WishartRCOV):
    def mean_term(self, returns):
        return pm.Normal("slope") * np.linspace(0, 1, len(returns))[:, None]


def test_a_mean_that_cannot_be_continued_is_left_out_of_forecasts():
    run = RUN | {"draws": 10, "tune": 10}
    with pytest.warns(cz.CovzooWarning, match="changes on the fitted days when days are added"):
        fit = spec(cls=WithTrend).fit(DATA.rcov[:50], returns=DATA.returns[:50], **run)
    with pytest.warns(cz.CovzooWarning, match="less that term"):
        fit.forecast(1, draws=10)
    assert np.isfinite(fit.log_predictive(of="returns")).all()
    assert np.isfinite(fit.log_predictive(DATA.rcov[50:])).all()
    with pytest.raises(cz.CovzooError, match="Use a parameter in its place"):
        fit.log_predictive(DATA.rcov[50:], returns=DATA.returns[50:])


@dataclass(frozen=True)
class Doubled(cz.WishartRCOV):
    def process(self, matrices, d, window, nu, A):
        return WishartProcess.dist(matrices[:6], d, window, 2 * nu, A, steps=len(matrices) - 6)


def test_a_process_with_other_arguments_is_followed():
    fixed = {"d": [0.3, 0.4], "A": np.eye(2)}
    fit = Doubled(windows=[1, 4], max_window=6, priors=fixed).fit(DATA.rcov, **RUN | {"draws": 100})
    nu = fit.record.draws("nu").mean()
    assert nu == pytest.approx(5, abs=1.5)
    same = cz.WishartRCOV(windows=[1, 4], max_window=6, priors=fixed | {"nu": 2 * nu}).fit(
        DATA.rcov
    )
    np.testing.assert_allclose(fit.covariance(), same.covariance())
    assert np.abs(fit.log_predictive() - same.log_predictive()).mean() < 0.03


@dataclass(frozen=True)
class Independent(cz.WishartRCOV):
    def process(self, matrices, d, window, nu, A):
        return pm.Wishart.dist(nu, A / nu, size=len(matrices))


def test_a_process_of_the_user_s_own_is_fitted_but_not_followed():
    edited = Independent(windows=[1, 4], max_window=6, priors={"d": [0.3, 0.4]})
    with pytest.warns(cz.CovzooWarning, match="Write the edit in mean_matrix"):
        fit = edited.fit(DATA.rcov, **RUN | {"draws": 100})
    np.testing.assert_allclose(
        fit.record.draws("A").mean(axis=0), DATA.rcov.mean("time"), atol=0.05
    )
    for result in (fit.forecast, fit.log_predictive, fit.covariance):
        with pytest.raises(cz.CovzooError, match="rcov was edited"):
            result()
    assert not fit.checks()


def test_a_value_put_in_by_pm_do_keeps_the_fast_steps():
    model = pm.do(spec().build(DATA.rcov), {"d": np.array([0.3, 0.4])})
    assert step_names(spec(), model) == FAST


@dataclass(frozen=True)
class HeavyReturns(cz.WishartRCOV):
    def observation(self, location, rcov):
        return pm.MvStudentT.dist(5, mu=location, scale=rcov)


def test_another_law_of_returns_keeps_the_steps():
    edited = spec(cls=HeavyReturns)
    fit = edited.fit(DATA.rcov, returns=DATA.returns, **RUN | {"draws": 10, "tune": 5})
    assert step_names(edited, fit.model) == FAST
    assert np.isfinite(fit.covariance()).all()


def test_plain_pymc_takes_the_steps(plain):
    with spec(None).build(DATA.rcov) as model:
        idata = pm.sample(
            150,
            tune=30,
            chains=1,
            step=spec(None).steps(model),
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
        )
    nu = plain.record.draws("nu")
    assert idata["posterior"]["nu"].mean() == pytest.approx(nu.mean(), abs=0.5 * nu.std())
