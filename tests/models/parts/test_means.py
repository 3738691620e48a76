"""Means in every result, against the plain model on the residuals."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.special import logsumexp

import covzoo as cz

pytestmark = pytest.mark.filterwarnings("ignore::covzoo.data.errors.ConvergenceWarning")
E = cz.datasets.fx(["EUR", "JPY"], start="2012")[:170]
X = pd.DataFrame({"m": np.random.default_rng(0).normal(0, 0.01, len(E))}, E.index)
LAG, SLOPE, FITTED = np.array([0.6, -0.4]), np.array([[1.0, 0.5]]), 150
Y = E + X.to_numpy() @ SLOPE
for day in range(1, len(Y)):
    Y.iloc[day] += LAG * Y.iloc[day - 1]
GARCH = {"omega": 2e-6, "alpha": 0.08, "beta": 0.85}
MATRIX = E.cov().to_numpy()


def lag(returns):
    return returns.shift(time=1).fillna(0).to_numpy()


def with_mean(spec, term):
    return type("WithMean", (type(spec),), {"mean_term": term})(
        **{name: getattr(spec, name) for name in spec.__dataclass_fields__ if name in vars(spec)}
    )


def known(self, returns, x):
    return LAG * lag(returns) + x.to_numpy() @ SLOPE


def inferred(self, returns, x):
    slope = pm.Normal("slope", 0, 1, dims=("regressor", "asset"))
    return pm.Normal("lag", 0, 0.5, dims="asset") * lag(returns) + x.to_numpy() @ slope


class Smoother(cz.RecursiveModel):
    def parameters(self, returns):
        return {"S": MATRIX}

    def initial(self, p):
        return p.S

    def advance(self, H, y, p):
        return 0.05 * p.S + 0.9 * H + 0.05 * np.outer(y, y)


def on_residuals(spec):
    """The spec with a mean, whose start values come from the residuals as the plain one's do."""
    own = with_mean(spec, known)

    def prepare(self, data):
        dataset = spec.prepare(E[: len(data)])
        return dataset.assign(y=(dataset["y"].dims, np.array(data)))

    type(own).prepare = prepare
    return own


SPECS = {
    "uwar": cz.UWAR(delta=0.95),
    "dlm": cz.MatrixDLM(delta=0.9, beta=0.97),
    "cholesky": cz.CholeskyGARCH(priors=GARCH | {"garp": 0.2}),
    "structured": cz.StructuredCorrelation(priors=GARCH | {"rho": 0.3}),
    "dcc": cz.DCC(priors=GARCH | {"a": 0.03, "b": 0.9}),
    "window": cz.RollingWindow(50),
    "own": Smoother(),
}


@pytest.mark.parametrize("name", SPECS)
def test_a_known_mean_gives_the_plain_models_results_on_the_residuals(name, tmp_path):
    spec = on_residuals(SPECS[name])
    fit, plain = (
        spec.fit(Y[:FITTED], x=X, random_seed=1),
        SPECS[name].fit(E[:FITTED], random_seed=1),
    )
    np.testing.assert_allclose(fit.covariance(), plain.covariance(), rtol=1e-8)
    assert fit.correlation().attrs["of"] == "residuals" and "residuals'" in fit.notes[-1]
    np.testing.assert_allclose(fit.log_predictive(), plain.log_predictive())
    np.testing.assert_allclose(
        cz.marginal_likelihood(fit).log_value, cz.marginal_likelihood(plain).log_value
    )
    fit.update(Y[FITTED:155], x=X).update(Y.iloc[155], x=X.iloc[155]).save(tmp_path / "fit.nc")
    fit, plain = cz.load(tmp_path / "fit.nc", spec=spec), plain.update(E[FITTED:156])
    np.testing.assert_allclose(fit.log_predictive(Y[156:], x=X), plain.log_predictive(E[156:]))
    with pytest.raises(cz.CovzooError, match="spec="):
        cz.load(tmp_path / "fit.nc").forecast()

    ours, theirs = fit.forecast(3, x=X, draws=4000), plain.forecast(3, draws=4000)
    expected, before = theirs.draws.to_numpy().copy(), Y.iloc[155].to_numpy()
    for step in range(3):
        expected[:, step] += LAG * before + X.to_numpy()[156 + step] @ SLOPE
        before = expected[:, step]
    np.testing.assert_allclose(ours.draws, expected, atol=1e-12)
    np.testing.assert_allclose(ours.covariance[0], theirs.covariance[0], rtol=1e-8)
    simulated = np.cov(expected[:, 2].T)
    np.testing.assert_allclose(ours.covariance[2], simulated, atol=0.07 * simulated.max())
    assert ours.covariance[2, 0, 0] > 1.3 * theirs.covariance[2, 0, 0]


def test_a_rival_targets_the_moments_of_the_residuals():
    fit = with_mean(cz.ConstantCovariance(), inferred).fit(Y, x=X, method="ml")
    np.testing.assert_allclose(fit.covariance()[0], MATRIX, atol=0.05 * MATRIX.max())
    assert np.array_equal(fit.record.data["y"], Y) and Y.var().iloc[0] > 3 * MATRIX.max()


def test_unknown_regressors_add_their_risk_and_are_integrated_out():
    fit = with_mean(cz.ConstantCovariance(), known).fit(Y[:FITTED], x=X)
    S, x = fit.covariance()[0].to_numpy(), X["m"].to_numpy()[:FITTED]
    slope = np.polyfit(x[:-1], x[1:], 1)[0]
    possible = (x[1:] + slope * (x[-1] - x[:-1]))[:, None] @ SLOPE + LAG * Y.iloc[FITTED - 1].values
    forecast = fit.forecast(draws=149 * 20)
    assert "x simulated" in repr(forecast)
    np.testing.assert_allclose(forecast.covariance[0], S + np.cov(possible.T, ddof=0), rtol=0.05)
    y, rng = Y.to_numpy()[FITTED : FITTED + 1], np.random.default_rng(0)
    found = logsumexp(fit.results.log_density_ahead(np.array([1]), y, 149, rng))
    assert found == pytest.approx(logsumexp(stats.multivariate_normal(cov=S).logpdf(y - possible)))


@pytest.mark.parametrize("spec", [SPECS["cholesky"], SPECS["structured"]])
def test_a_density_two_days_ahead_follows_each_paths_own_mean(spec):
    # Calm days make the variance follow the shock, as the mean does.
    spec = replace(spec, priors={**spec.priors, "alpha": 0.6, "beta": 0.1, "omega": 1e-5})
    fit = with_mean(spec, lambda self, returns: 0.9 * lag(returns)).fit(E[:FITTED])
    y, rng = np.array([[0.015, 0.002]]), np.random.default_rng(0)
    found = logsumexp(fit.results.log_density_ahead(np.array([2]), y, 3000, rng)) - np.log(3000)
    recursion, _, state = next(fit.results.kept())
    first = fit.forecast(draws=3000).draws.to_numpy()
    yesterday = 0.9 * E.to_numpy()[FITTED - 1]
    each = [recursion.filter(state, np.r_[day - yesterday, y - 0.9 * day])[0][1] for day in first]
    assert found == pytest.approx(logsumexp(each) - np.log(3000), abs=0.15)


def test_a_regression_is_fitted_compared_reported_and_backtested_without_later_x(tmp_path):
    spec, plain = with_mean(cz.UWAR(delta=0.97), inferred), cz.UWAR(delta=0.97)
    options = {"draws": 100, "tune": 50, "chains": 2, "cores": 1, "paths": 10, "random_seed": 0}
    fit = spec.fit(Y, x=X, progressbar=False, **options)
    np.testing.assert_allclose(fit.record.draws("lag").mean(axis=0), LAG, atol=0.15)
    fits = {"regression": fit, "plain": plain.fit(Y)}
    for table in (cz.compare(fits), cz.compare(fits, method="lfo", cores=1)):
        assert table.index[0] == "regression" and table.elpd_diff.iloc[1] < -15
    page = cz.report(fit, tmp_path / "report.html").read_text()
    assert "Not shown" not in page and "residuals" in page

    def run(x):
        specs, more = {"regression": spec, "plain": plain}, {"horizons": [1, 2], "simulations": 100}
        return cz.backtest(
            specs, Y, x=x, start=Y.index[-4], method="map", random_seed=0, progressbar=False, **more
        ).forecasts.sel(model="regression")

    changed = X.copy()
    changed.iloc[-2:] += 0.05
    ours, theirs = run(X), run(changed)
    assert np.isfinite(ours["log_predictive"]).all()
    assert ours.isel(time=slice(-1)).equals(theirs.isel(time=slice(-1)))
    assert ours.sel(horizon=2).equals(theirs.sel(horizon=2)) and not ours.equals(theirs)


@pytest.mark.calibration
@pytest.mark.parametrize("spec", [cz.LatentWishart(), cz.StructuredCorrelation(dynamic=True)])
def test_the_particle_filters_take_the_residuals(spec):
    options = {"draws": 10, "tune": 10, "chains": 1, "random_seed": 0, "progressbar": False}
    fit = on_residuals(spec).fit(Y[:40], x=X, **options)
    tree = fit.idata.copy()
    tree["observed_data"] = spec.prepare(E[:40])
    tree.attrs = {k: v for k, v in tree.attrs.items() if k not in ("own_laws", "mean_varies")}
    plain = cz.Fit(spec, tree)
    np.testing.assert_allclose(fit.log_predictive(), plain.log_predictive())
    fit, plain = fit.update(Y[40:43], x=X), plain.update(E[40:43])
    np.testing.assert_allclose(fit.log_predictive(Y[43:46], x=X), plain.log_predictive(E[43:46]))
    mean = LAG * Y.to_numpy()[42] + X.to_numpy()[43] @ SLOPE
    ours, theirs = fit.forecast(x=X, draws=2000), plain.forecast(draws=2000)
    np.testing.assert_allclose(ours.draws - theirs.draws, np.broadcast_to(mean, (2000, 1, 2)))
    densities = fit.results.log_density_ahead(
        np.array([1, 2]), Y[43:45].values, 50, fit.record.rng()
    )
    assert np.isfinite(densities).all()


def test_one_step_forecasts_and_states_hold_the_mean():
    spec = cz.MatrixDLM(delta=0.99, beta=0.97, initial_covariance=MATRIX)
    fit = with_mean(spec, lambda self, returns: LAG * lag(returns)).fit(Y)
    means = LAG * Y.shift().fillna(0)
    plain, last = spec.fit(Y - means), LAG * Y.to_numpy()[-1]
    np.testing.assert_allclose(cz.one_step(fit)["mean"], cz.one_step(plain)["mean"] + last)
    ours, theirs = cz.dlm_states(fit, 1), cz.dlm_states(plain, 1)
    np.testing.assert_allclose(ours["mean"], theirs["mean"] + means.to_numpy(), atol=1e-12)
    np.testing.assert_allclose(ours["mean_forecast"], theirs["mean_forecast"] + last)


def test_a_sample_mean_warns_and_stays_as_fitted(tmp_path):
    spec = with_mean(cz.UWAR(delta=0.95), lambda self, returns: returns.mean("time"))
    with pytest.warns(cz.CovzooWarning, match="new days get its value on the fitted ones"):
        fit = spec.fit(Y[:FITTED]).update(Y[FITTED:] + 0.01)
    fit.save(tmp_path / "fit.nc")
    loaded = cz.load(tmp_path / "fit.nc", spec=spec)
    np.testing.assert_allclose(loaded.forecast().draws, fit.forecast().draws, atol=1e-12)


def test_what_looks_ahead_is_said_before_the_fit_and_refused_before_any_refit(monkeypatch):
    spec = with_mean(cz.UWAR(delta=0.95), lambda self, returns: 0.5 * returns)
    with pytest.warns(cz.CovzooWarning, match="same day's or later returns"):
        fit = spec.fit(Y)
    with pytest.raises(cz.CovzooError, match="later days of x"):
        with_mean(spec, lambda self, returns, x: x.shift(time=-1).fillna(0)).fit(Y, x=X)
    fits = {"plain": cz.UWAR(delta=0.95).fit(Y), "peeks": fit}
    monkeypatch.setattr(cz.Spec, "fit", lambda *_, **__: pytest.fail("A refit began."))
    for result in (
        fit.forecast,
        lambda: cz.compare(fits),
        lambda: cz.compare(fits, method="lfo"),
        lambda: cz.backtest({"plain": cz.UWAR(), "peeks": spec}, Y),
    ):
        with pytest.raises(cz.CovzooError, match="same day's or later returns"):
            result()


@pytest.mark.parametrize("name", ["dcc", "structured"])
def test_a_mean_goes_with_gaps(name):
    holed = Y.copy()
    holed.iloc[:30, 1] = holed.iloc[[90, 152], 0] = np.nan
    spec, plain = with_mean(SPECS[name], known), SPECS[name]
    residuals = holed - LAG * holed.shift().fillna(0) - X.to_numpy() @ SLOPE
    fit = spec.fit(holed[:FITTED], x=X)
    # The first day's variances may be the returns', and are forgotten by the end.
    expected = plain.fit(residuals[:FITTED]).log_predictive(residuals[FITTED:])
    np.testing.assert_allclose(fit.log_predictive(holed[FITTED:], x=X), expected, atol=0.02)
    y, rng = holed.to_numpy()[151:153], np.random.default_rng(0)
    assert np.isfinite(fit.results.log_density_ahead(np.array([2, 3]), y, 20, rng)).all()


def test_named_daily_arrays_are_not_taken_from_the_draws():
    def term(self, returns):
        weekday = pm.Data("weekday", returns.time.dt.dayofweek.to_numpy())
        effect = pm.Normal("effect", 0, 0.01, shape=5)[weekday][:, None]
        return pm.Deterministic("term", effect + LAG * pm.Data("yesterday", lag(returns)))

    fit = with_mean(Smoother(), term).fit(Y[:FITTED], method="map").update(Y[FITTED:153])
    effect, expected = fit.record.draws("effect")[0], Y.to_numpy()[152]
    for day in pd.bdate_range(Y.index[152], periods=3)[1:]:
        expected = effect[day.weekday()] + LAG * expected
    np.testing.assert_allclose(fit.forecast(2).draws[:, 1].mean("draw"), expected, atol=3e-4)


def test_a_mean_of_all_earlier_days_forecasts_one_day():
    spec = with_mean(SPECS["window"], lambda self, returns: lag(returns.cumsum("time")) / 100)
    with pytest.warns(cz.CovzooWarning, match="one day ahead at most"):
        fit = spec.fit(E)
    np.testing.assert_allclose(fit.forecast().draws.mean("draw")[0], E.sum() / 100, atol=2e-4)
    for result in (lambda: fit.forecast(2), lambda: cz.backtest({"a": spec}, E, horizons=2)):
        with pytest.raises(cz.CovzooError, match="Give it a window"):
            result()
