from dataclasses import dataclass

import cloudpickle
import numpy as np
import pymc as pm
import pytest

import covzoo as cz
from covzoo.data.errors import ConvergenceWarning, CovzooError
from covzoo.models.inference.convergence import judge
from covzoo.models.inference.recorder import Recorder
from covzoo.models.inference.sampling import Run, sample
from support.geweke import failures, z_scores
from support.toy_law import AR, ToyAR, draw_ar

Y = draw_ar(np.random.default_rng(0), (400, 2), np.array([0.6, -0.3]), 0.01)
LAST = np.vstack([[0, 0], Y[:-1]])
PHI = (Y * LAST).sum(0) / (LAST**2).sum(0)
SIGMA = np.sqrt(np.mean((Y - PHI * LAST) ** 2))
PHI_ERROR = SIGMA / np.sqrt((LAST**2).sum(0))
QUICK = {"chains": 2, "cores": 1, "tune": 100, "random_seed": 1, "progressbar": False}


@dataclass(frozen=True)
class WithMean(ToyAR):
    def _mean(self):
        return pm.Normal("level", 0, 1)


def test_maximum_likelihood_is_least_squares_with_its_errors():
    idata = ToyAR().fit(Y, method="ml").idata
    assert dict(idata["posterior"].sizes) == {"chain": 1, "draw": 1, "asset": 2}
    assert "sample_stats" not in idata.children and "optimiser_problem" not in idata.attrs
    np.testing.assert_allclose(idata["posterior"]["phi"][0, 0], PHI, atol=1e-5)
    errors = idata["standard_error"]
    assert errors["phi"].dims == ("asset",)
    np.testing.assert_allclose(errors["phi"], PHI_ERROR, rtol=1e-3)
    np.testing.assert_allclose(errors["variance"], SIGMA**2 * np.sqrt(2 / Y.size), rtol=1e-3)


def test_the_mode_heeds_the_prior_and_has_no_jacobian():
    spec = ToyAR(priors={"phi": pm.TruncatedNormal.dist(0, 0.05, lower=-1, upper=1), "sigma": 0.01})
    mode = spec.fit(Y, method="map").idata["posterior"]["phi"][0, 0]
    np.testing.assert_allclose(mode, (Y * LAST).sum(0) / ((LAST**2).sum(0) + 0.04), atol=1e-5)


def test_a_boundary_is_reported_and_has_no_error():
    with pytest.warns(ConvergenceWarning, match="boundary of phi") as caught:
        fit = ToyAR(priors={"phi": pm.Uniform.dist(0, 1)}).fit(Y, method="ml")
    errors = fit.idata["standard_error"]["phi"].to_numpy()
    assert np.isfinite(errors[0]) and np.isnan(errors[1])
    assert judge(fit.idata).level == "rough" and caught[0].filename == __file__


@pytest.mark.filterwarnings("error::covzoo.ConvergenceWarning")
def test_a_search_that_overshoots_to_a_bound_turns_back():
    """Here one long step takes the pound's omega to 1e-25, which is 3.2 below the maximum."""
    y = cz.datasets.fx(["GBP", "EUR", "SEK", "AUD", "CAD", "CHF", "JPY"], end="2003-10-28")
    fit = cz.StructuredCorrelation("toeplitz").fit(-y.tail(1224)[:1000], method="ml")
    assert fit.log_predictive().sum() > 27088.6


def test_a_parameter_that_the_likelihood_ignores_is_reported():
    with ToyAR().build(Y) as model:
        pm.Normal("idle")
    with pytest.warns(ConvergenceWarning, match="flat or a saddle in idle"):
        ToyAR().fit(Y, method="ml", model=model)
    spec = ToyAR(priors={"phi": 0.1, "sigma": 0.01})
    with spec.build(Y) as model:
        pm.Normal("idle")
    with pytest.warns(ConvergenceWarning, match="stayed at its starting values"):
        spec.fit(Y, method="ml", model=model)


def test_fixed_parameters_are_only_evaluated():
    idata = ToyAR(priors={"phi": [0.5, 0.1], "sigma": 2.0}).fit(Y).idata
    assert set(idata.children) == {"posterior", "observed_data"}
    assert idata["posterior"]["variance"].item() == 4.0 and idata.attrs["edited"] == ""


def test_nuts_needs_little_tuning_and_survives_pickling():
    spec = ToyAR()
    fit = spec.fit(Y, draws=500, **QUICK)
    phi = fit.record.draws("phi")
    np.testing.assert_allclose(phi.mean(0), PHI, atol=0.2 * PHI_ERROR.max())
    np.testing.assert_allclose(phi.std(0), PHI_ERROR, rtol=0.12)
    assert fit.idata["sample_stats"]["tree_size"].mean() < 6

    sweep = spec.steps(fit.model)
    run = Run(5, 100, 2, 1, 1, 1, False, None)
    copy = sample(cloudpickle.loads(cloudpickle.dumps(sweep)), ["phi"], Recorder(), run)
    np.testing.assert_array_equal(copy["posterior"]["phi"], fit.idata["posterior"]["phi"][:, :5])


def test_only_another_likelihood_counts_as_an_edit():
    fit = WithMean().fit(Y + 0.003, method="map")
    assert fit.idata["posterior"]["level"].item() == pytest.approx(0.003, abs=0.001)
    with pytest.raises(CovzooError, match="law of y was edited"):
        fit.forecast()

    with ToyAR().build(Y) as model:
        pm.Potential("pull", -(model["phi"] ** 2).sum())
    fit = ToyAR().fit(Y, method="map", model=pm.do(model, {"sigma": 0.02}))
    assert fit.idata.attrs["edited"] == "" and fit.idata["posterior"]["sigma"].item() == 0.02


def test_point_estimates_refuse_what_they_cannot_do():
    with ToyAR().build(Y) as model:
        pm.Bernoulli("coin", 0.5)
    with pytest.raises(CovzooError, match="discrete coin"):
        ToyAR().fit(Y, method="map", model=model)
    with pytest.raises(CovzooError, match="initvals names 'rho'"):
        ToyAR().fit(Y, method="map", initvals={"rho": 0.1})


@pytest.mark.calibration
@pytest.mark.parametrize(("power", "right"), [(1.0, True), (0.8, False)])
def test_nuts_keeps_the_joint_distribution(power, right):
    def prior(rng):
        return {"phi": rng.uniform(-1, 1, 1), "sigma": np.exp(0.5 * rng.standard_normal())}

    def redraw(rng, values):
        data.set_value(draw_ar(rng, (12, 1), values["phi"], values["sigma"]))

    def statistics(values):
        phi, log_sigma = values["phi"][0], np.log(values["sigma"])
        return {"phi": phi, "phi2": phi**2, "sigma": log_sigma, "sigma2": log_sigma**2}

    with pm.Model(coords={"time": range(12), "asset": ["a"]}) as model:
        data = pm.Data("data", 100 * Y[:12, :1])
        phi, sigma = pm.Uniform("phi", -1, 1, shape=1), pm.LogNormal("sigma", 0, 0.5)
        AR.observe("y", phi, sigma, power, observed=data)
    scores = z_scores(ToyAR().steps(model), prior, redraw, statistics, chains=120, length=5)
    assert (not failures(scores)) == right, scores
