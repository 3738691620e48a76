"""Edits that once gave a wrong answer with no warning."""

import sys
import types
import warnings

import numpy as np
import pymc as pm
import pytest

import covzoo as cz

pytestmark = pytest.mark.filterwarnings("ignore::covzoo.data.errors.ConvergenceWarning")
slow = pytest.mark.calibration
Y = cz.datasets.fx(["EUR", "JPY", "GBP"], start="2012")[:130]
SHORT = {"draws": 20, "tune": 20, "chains": 1, "random_seed": 0, "progressbar": False}
GARCH = {"omega": 2e-6, "alpha": 0.08, "beta": 0.85}
SETTINGS = {"width": 0.01}


@pytest.mark.parametrize(
    ("model", "parameter", "name"),
    [
        (cz.CholeskyGARCH, "garp", "mu"),
        (cz.UWAR, "delta", "mu"),
        pytest.param(cz.StructuredCorrelation, "rho", "mu", marks=slow),
        pytest.param(cz.EWMA, "decay", "nu", marks=slow),
    ],
)
def test_the_name_of_a_hyperparameter_changes_nothing(model, parameter, name):
    def forecast(name):
        def prior(own, dims):
            centre = pm.Normal(name, 0.9, 0.05, shape=3).mean()
            return pm.TruncatedNormal(own, centre, 0.05, lower=0.7, upper=0.99, dims=dims)

        with warnings.catch_warnings():
            warnings.filterwarnings("error", "The model's structure")
            fit = model(priors={parameter: prior}).fit(Y, method="map", random_seed=0)
        return fit.forecast(2, draws=500).draws

    ours = forecast(name)
    np.testing.assert_allclose(ours, forecast("centre"), atol=1e-5)
    assert abs(ours.mean()) < 0.002


def test_structured_correlations_are_read_by_their_place():
    class Halved(cz.StructuredCorrelation):
        def _rho(self, structure):
            return {"rho": pm.Deterministic("twice", pm.math.constant(0.6)) / 2}

    plain = cz.StructuredCorrelation(priors=GARCH | {"rho": 0.3}).fit(Y)
    np.testing.assert_allclose(Halved(priors=GARCH).fit(Y).covariance(), plain.covariance())


def test_the_cholesky_steps_find_a_constant_mean_by_its_place():
    class Level(cz.CholeskyGARCH):
        def mean_term(self, returns):
            return pm.Normal("level", 0, 0.01, dims="asset")

    steps = Level().steps(Level().build(Y))
    assert [step.moves for step in steps if step.name == "mean"] == [["level"]]


@pytest.mark.parametrize(
    ("model", "name", "nearest"),
    [
        (cz.CholeskyGARCH, "observation", "CholeskyGARCH.observation would never"),
        (cz.FactorSV, "log_variances", "nearest hook is 'log_variance'"),
        (cz.DCC, "mean_terms", "nearest hook is 'mean_term'"),
        (cz.RecursiveModel, "advanse", "nearest hook is 'advance'"),
    ],
)
def test_a_method_that_would_never_be_called_is_refused(model, name, nearest):
    with pytest.raises(cz.CovzooError, match=nearest):
        type(model.__name__, (model,), {name: lambda self: 0})


def test_helpers_are_allowed():
    class Helped(cz.DCC):
        def mean_term(self, returns):
            return (lambda: self.mean_terms(returns) + self.observation())()

        def mean_terms(self, returns):
            return 0.001

        def observation(self):
            return 0.002

        def plot(self, fit): ...

        def simulate(self, days): ...

    fit = Helped(priors=GARCH | {"a": 0.02, "b": 0.9}).fit(Y)
    assert fit.forecast().draws.mean() == pytest.approx(0.003, abs=0.0003)


@pytest.mark.parametrize("model", [cz.UWAR, pytest.param(cz.FactorSV, marks=slow)])
@pytest.mark.parametrize(
    "change", [lambda y: y.clip(-0.005, 0.005), lambda y: y.where(y[:, 0] < 0.005)]
)
def test_a_graph_that_changes_the_returns_is_not_compared_by_evidence(model, change):
    class Changed(model):
        def graph(self, data):
            return super().graph(data.assign(y=change(data["y"].drop_vars("asset"))))

    with pytest.warns(cz.CovzooWarning, match="masks or changes"):
        fits = {"changed": Changed().fit(Y, **SHORT), "plain": model().fit(Y, **SHORT)}
    with pytest.raises(cz.CovzooError, match="densities of different data"):
        cz.compare(fits)


def test_a_checkpoint_follows_all_that_a_prior_reads(tmp_path, monkeypatch):
    settings = types.ModuleType("settings")
    monkeypatch.setitem(sys.modules, "settings", settings)
    monkeypatch.setitem(globals(), "settings_module", settings)
    settings.centre = 0.95

    def prior(name, dims):
        centre = settings_module.centre  # noqa: F821
        return pm.TruncatedNormal(name, centre, SETTINGS["width"], lower=0.5, upper=1)

    def resumed():
        specs, options = {"a": cz.EWMA(priors={"decay": prior})}, {"progressbar": False}
        result = cz.backtest(
            specs, Y, start=Y.index[-2], method="map", checkpoint=tmp_path, **options
        )
        return result.refits["resumed"].item()

    assert [resumed(), resumed()] == [False, True]
    monkeypatch.setitem(SETTINGS, "width", 0.02)
    assert not resumed()
    settings.centre = 0.9
    assert [resumed(), resumed()] == [False, True]


class WithLag(cz.CholeskyGARCH):
    def mean_term(self, returns):
        lag = pm.Normal("lag", 0, 0.1) * pm.Data("weight", 1.0)
        return lag * returns.shift(time=1).fillna(0).to_numpy()


@pytest.mark.parametrize("fix", [pm.do, pm.observe])
def test_values_set_on_a_model_reach_every_result(fix, tmp_path):
    spec, first = WithLag(order="given", priors=GARCH), np.array([1e-3, 2e-3, 3e-3])
    model = fix(spec.build(Y[:120]), {"garp": np.zeros(3), "lag": 0.25})
    pm.set_data({"first_variance": first, "weight": 2.0}, model=model)
    fit = spec.fit(Y[:120], model=model)
    pm.set_data({"first_variance": 2 * first}, model=model)  # As for a second fit.
    with pytest.raises(cz.CovzooError, match="has been changed since"):
        cz.marginal_likelihood(fit)
    fit.update(Y[120:125]).save(tmp_path / "fit.nc")
    loaded = cz.load(tmp_path / "fit.nc", spec=spec)

    e, h = (Y - 0.5 * Y.shift().fillna(0)).to_numpy(), [first]
    for day in e:
        h.append(2e-6 + 0.08 * day**2 + 0.85 * h[-1])
    h = np.array(h[:-1])
    np.testing.assert_allclose(fit.volatility() ** 2, h[:120])
    np.testing.assert_allclose(loaded.volatility() ** 2, h[:125])
    densities = -0.5 * (np.log(2 * np.pi * h) + e**2 / h).sum(axis=1)
    np.testing.assert_allclose(loaded.log_predictive(Y[125:]), densities[125:])


@slow
@pytest.mark.parametrize(
    ("spec", "values"),
    [(cz.FactorSV(), {"phi": np.full(4, 0.9)}), (cz.CholeskyGARCH(), {"alpha": np.full(3, 0.05)})],
)
def test_an_observed_parameter_is_sampled_around_and_is_other_data(spec, values):
    fit = spec.fit(Y, model=pm.observe(spec.build(Y), values), **SHORT)
    for name, value in values.items():
        assert (fit.record.draws(name) == value).all()
    assert np.isfinite(fit.update(Y[-1:].shift(7, "D")).forecast(draws=50).covariance).all()
    with pytest.raises(cz.CovzooError, match="do fixes a parameter"):
        cz.compare({"observed": fit, "plain": spec.fit(Y, **SHORT)})
