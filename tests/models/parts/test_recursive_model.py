"""A model written outside the package has all that a built-in one has."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import covzoo as cz

RETURNS = cz.datasets.fx(["EUR", "JPY"], "2014", "2014")
OLD, NEW = RETURNS[:-10], RETURNS[-10:]
QUICK = {"draws": 150, "tune": 60, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
pytestmark = pytest.mark.filterwarnings("ignore::covzoo.ConvergenceWarning")


@dataclass(frozen=True)
class Smoother(cz.RecursiveModel):
    """The built-in EWMA, written again."""

    lowest: float = 0.0

    def parameters(self, returns):
        S = returns.T @ returns / len(returns)
        return {"decay": pm.Uniform("decay", self.lowest, 1, initval=0.9), "S": S}

    def initial(self, p):
        return p.S

    def advance(self, H, y, p):
        return p.decay * H + (1 - p.decay) * np.outer(y, y)


class Margins(cz.RecursiveModel):
    """A state of two parts, a parameter for each asset, and one that is derived."""

    def parameters(self, returns):
        a = pm.Beta("a", 2, 20, dims="asset")
        return {"a": a, "b": (1 - a) * pm.Beta("rest", 30, 2, shape=2), "v": returns.var()}

    def initial(self, p):
        return p.v, 0.0

    def advance(self, state, y, p):
        h, count = state
        return (1 - p.a - p.b) * p.v + p.a * y**2 + p.b * h, count + 1

    def covariance(self, state, p):
        return np.diag(state[0])


def test_it_agrees_with_the_built_in_twin():
    ours, theirs = (cls(errors="t").fit(OLD, method="ml") for cls in (Smoother, cz.EWMA))
    np.testing.assert_allclose(cz.summary(ours), cz.summary(theirs), rtol=2e-3)
    np.testing.assert_allclose(ours.covariance(), theirs.covariance(), rtol=1e-3, atol=1e-9)
    np.testing.assert_allclose(ours.log_predictive(NEW), theirs.log_predictive(NEW), rtol=1e-4)
    forecasts = [fit.update(NEW).forecast(5, draws=40_000) for fit in (ours, theirs)]
    np.testing.assert_allclose(*(f.covariance for f in forecasts), rtol=0.02)
    np.testing.assert_allclose(*(f.value_at_risk(level=0.05) for f in forecasts), rtol=0.05)


def test_the_recursion_can_read_nu():
    class Tied(Smoother):
        def advance(self, H, y, p):
            return H + (np.outer(y, y) - H) / p.nu

    ours = Tied(errors="t", priors={"nu": 10, "decay": 0.5}).fit(OLD)
    theirs = cz.EWMA(0.9, errors="t", priors={"nu": 10}).fit(OLD)
    np.testing.assert_allclose(ours.log_predictive(), theirs.log_predictive())


@pytest.mark.calibration
def test_it_is_sampled_compared_and_reported(tmp_path):
    fits = {"ours": Smoother().fit(OLD, **QUICK), "theirs": cz.EWMA().fit(OLD, **QUICK)}
    table = cz.compare(fits)
    assert abs(table.elpd_diff.iloc[1]) < 4 * table.dse.iloc[1] < 0.3
    page = cz.report(fits["ours"], tmp_path / "report.html").read_text()
    assert "Smoother" in page and "Not shown" not in page


def test_it_is_backtested():
    specs = {"ours": Smoother(priors={"decay": 0.95}), "theirs": cz.EWMA(0.95)}
    result = cz.backtest(specs, RETURNS, start="2014-12-20", horizons=[1, 2], progressbar=False)
    scores = result.forecasts["log_predictive"]
    np.testing.assert_allclose(*scores.sel(horizon=1), rtol=1e-9)
    np.testing.assert_allclose(*scores.sel(horizon=2), atol=0.1)


def test_it_is_saved_and_needs_its_class_back(tmp_path):
    spec, path = Smoother(0.5), tmp_path / "fit.nc"
    fit = spec.fit(OLD, method="map")
    fit.save(path)
    again = cz.load(path, spec=Smoother(0.5))
    xr.testing.assert_equal(*(f.update(NEW).forecast(2).draws for f in (fit, again)))
    bare = cz.load(path)
    assert cz.summary(bare).equals(cz.summary(fit)) and "class Smoother" in repr(bare)
    with pytest.raises(cz.CovzooError, match=r"cz.load\(path, spec="):
        bare.forecast()
    with pytest.raises(cz.CovzooError, match=r"lowest = 0\.5"):
        cz.load(path, spec=Smoother())


def test_priors_replace_variables_by_name():
    spec = Margins(mean=True, priors={"a": pm.Uniform.dist(0.2, 0.3), "rest": 0.9})
    posterior = spec.fit(OLD, method="map").idata["posterior"]
    assert posterior["a"].dims[2:] == ("asset",) and (abs(posterior["a"] - 0.25) <= 0.05).all()
    np.testing.assert_allclose(posterior["b"], 0.9 * (1 - posterior["a"]))
    assert posterior["mu"].shape == (1, 1, 2)
    assert pm.draw(spec.build(OLD)["y"], mode="FAST_COMPILE", random_seed=1).shape == OLD.shape
    with pytest.raises(cz.CovzooError, match=r"no parameter 'b'\. Priors can be set for a, rest"):
        Margins(priors={"b": 0.5}).fit(OLD)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"advance": cz.RecursiveModel.advance}, "needs a method advance"),
        ({"parameters": lambda self, returns: None}, "must return a dict"),
        ({"parameters": lambda self, returns: {"mu": 1.0}}, "Choose another"),
        ({"parameters": lambda self, returns: {"S": "text"}}, "finite numbers"),
        ({"initial": lambda self, p: np.diag(p.S)}, "write a method covariance"),
        ({"advance": lambda self, H, y, p: H + np.outer(y, y[::-1])}, "day 2.*not symmetric"),
        ({"advance": lambda self, H, y, p: -H}, "not positive definite"),
        ({"advance": lambda self, H, y, p, n=[]: n.append(1) or H * len(n) + H}, "recording"),
    ],
)
def test_mistakes_are_named(methods, message):
    with pytest.raises(cz.CovzooError, match=message):
        type("Mistaken", (Smoother,), methods)().fit(OLD[:30], method="map")
