"""What a fit of a rival gives, and what it refuses."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.special import logsumexp

import covzoo as cz
from support.rivals import S, returns

Y = returns()
EARLY, LATE = Y[:280], Y[280:]
GARCH = {"omega": 1e-5, "alpha": 0.1, "beta": 0.8}
FIXED = [
    cz.CCC(priors=GARCH | {"R": 0.3 + 0.7 * np.eye(3)}),
    cz.DCC(errors="t", mean=True, priors=GARCH | {"a": 0.05, "b": 0.9, "nu": 6, "mu": 0.001}),
    cz.DCC(target="returns", priors=GARCH | {"a": 0.05, "b": 0.9}),
    cz.BEKK("scalar", targeting=True, priors={"A": 0.3, "B": 0.9}),
    cz.VECH(priors={"floor": S / 1e4, "A": 0.1, "B": 0.8}),
    cz.OrthogonalGARCH(2, priors=GARCH | {"omega": 0.1}),
    cz.FactorGARCH(priors=GARCH | {"B": 0.5}),
    cz.EWMA(0.94),
    cz.RollingWindow(50),
    cz.ConstantCovariance(),
]


@pytest.fixture(scope="module")
def sampled():
    with pytest.warns(cz.ConvergenceWarning):
        options = {"draws": 6, "tune": 10, "chains": 2, "cores": 1, "progressbar": False}
        return cz.EWMA().fit(EARLY, random_seed=1, **options)


@pytest.mark.parametrize("spec", FIXED, ids=lambda spec: type(spec).__name__)
def test_an_update_uses_only_what_the_fit_knew(spec):
    fit = spec.fit(EARLY)
    updated = fit.update(LATE[:7]).update(50 * LATE[7:])
    np.testing.assert_allclose(updated.covariance()[:280], fit.covariance())
    np.testing.assert_allclose(updated.log_predictive()[280:287], fit.log_predictive(LATE)[:7])
    following = fit.update(LATE[:7]).forecast(1, draws=2).covariance[0]
    np.testing.assert_allclose(following, updated.covariance()[287])


def test_the_smoothers_are_the_textbook_averages():
    y = Y.to_numpy()
    products = pd.Series(y[:, 0] * y[:, 2])
    wanted = {
        cz.EWMA(0.9): products.ewm(alpha=0.1).mean(),
        cz.RollingWindow(40): products.rolling(40).mean(),
        cz.ConstantCovariance(): products * 0 + products.mean(),
    }
    for spec, path in wanted.items():
        fit = spec.fit(Y)
        np.testing.assert_allclose(fit.covariance()[251:, 0, 2], path[250:-1])
        np.testing.assert_allclose(fit.forecast(4, draws=2).covariance[:, 0, 2], path.iloc[-1])


def test_results_average_over_the_draws(sampled):
    each = [cz.EWMA(decay).fit(EARLY) for decay in sampled.record.draws("decay")]
    densities = [fit.log_predictive(LATE) for fit in each]
    np.testing.assert_allclose(sampled.log_predictive(LATE), logsumexp(densities, 0, b=1 / 12))
    for kind in ("covariance", "correlation", "volatility"):
        paths = [getattr(fit, kind)() for fit in each]
        np.testing.assert_allclose(getattr(sampled, kind)(), np.mean(paths, axis=0))
        np.testing.assert_allclose(getattr(sampled, kind)([0.2])[0], np.quantile(paths, 0.2, 0))
    forecast = sampled.forecast(2, draws=5)
    assert forecast.draws.shape == (5, 2, 3)
    covariances = [fit.forecast(2, draws=1).covariance for fit in each]
    np.testing.assert_allclose(forecast.covariance, np.mean(covariances, axis=0))


def test_new_days_are_checked_and_aligned(sampled):
    wanted = sampled.log_predictive(LATE)
    np.testing.assert_array_equal(sampled.log_predictive(LATE[["z", "x", "y"]]), wanted)
    assert sampled.log_predictive(LATE.iloc[0]).item() == pytest.approx(wanted[0].item())
    for new, message in [
        (Y, "only later days"),
        (LATE.add_suffix("2"), "lack 'x'"),
        (LATE.to_numpy(), "with dates"),
    ]:
        with pytest.raises(cz.CovzooError, match=message):
            sampled.update(new)
    undated = cz.EWMA(0.9).fit(EARLY.to_numpy()).update(LATE.to_numpy())
    assert undated.covariance()["time"].to_numpy().tolist() == list(range(300))


@pytest.mark.filterwarnings("ignore::covzoo.ConvergenceWarning")
def test_maximum_likelihood_obeys_an_edited_model():
    spec = cz.DCC()
    with spec.build(Y) as model:
        pm.Potential("pull", -1e6 * (model["a"] - 0.2) ** 2)
    fit = spec.fit(Y, method="ml", model=model)
    assert fit.record.draws("a")[0] == pytest.approx(0.2, abs=1e-3)
    assert "one step" in fit.notes[0]


def test_another_law_refuses_forecasts():
    class Independent(cz.EWMA):
        def graph(self, data):
            with pm.Model(coords=dict(data.indexes)) as model:
                pm.Normal("y", 0, 1, observed=data["y"].to_numpy(), dims=("time", "asset"))
            return model

    with pytest.raises(cz.CovzooError, match="was edited"):
        Independent().fit(Y).forecast()


WIDE = np.random.default_rng(0).standard_normal((150, 100))
STILL = Y.assign(x=Y["x"].where((np.arange(300) < 100) | (np.arange(300) > 200), 0.0))


@pytest.mark.parametrize(
    "attempt, message",
    [
        (lambda: cz.BEKK().fit(WIDE), "up to 12 assets, and there are 100. Use structure="),
        (lambda: cz.VECH().fit(WIDE, method="ml"), "up to 15 assets"),
        (lambda: cz.DCC().fit(WIDE), 'Use method="ml"'),
        (lambda: cz.LatentWishart().fit(WIDE), "2 to 5 assets"),
        (lambda: cz.LatentWishart().fit(Y, method="ml"), "no likelihood"),
        (lambda: cz.DCC().fit(Y["x"]), "use CCC"),
        (lambda: cz.CCC().fit(Y.assign(w=Y["x"] - Y["z"])), "'x', 'z', 'w' is a weighted sum"),
        (lambda: cz.EWMA(0.9).fit(WIDE[:90]), "more days than assets"),
        (lambda: cz.EWMA(94), "between 0 and 1"),
        (lambda: cz.EWMA(0.01).fit(WIDE).forecast(), "singular"),
        (lambda: cz.RollingWindow(100).fit(WIDE), "more than the 100 assets"),
        (lambda: cz.RollingWindow(30).fit(STILL).log_predictive(), "singular on 2020-07-01"),
        (lambda: cz.RollingWindow(30).fit(STILL[:190]).forecast(), "singular"),
        (lambda: cz.OrthogonalGARCH(4).fit(Y), "3 components"),
        (lambda: cz.BEKK(targeting=True), "scalar"),
        (lambda: cz.DCC(priors={"nu": 5}), "no parameter 'nu'"),
        (lambda: cz.DCC(priors={"alpha": 2}).fit(Y), "between 0 and 1"),
        (lambda: cz.DCC(priors=GARCH | {"a": 0.5, "b": 0.7}).fit(Y), "at most 1"),
        (lambda: cz.ConstantCovariance(errors="t", priors={"nu": 2}).fit(Y), "above 2"),
    ],
)
def test_what_cannot_work_is_refused_with_a_cure(attempt, message):
    with pytest.raises(cz.CovzooError, match=message):
        attempt()
