"""Late listings, delistings and holes, in every model whose covariance follows from the past."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import covzoo as cz
from covzoo.data.errors import CovzooError, CovzooWarning
from covzoo.kernels.incomplete import second_moment
from covzoo.models.parts.compiled_law import law_of
from covzoo.models.parts.compiled_op import as_kernel_argument
from covzoo.samplers.flat_density import FlatDensity
from covzoo.samplers.graph import Graph
from covzoo.samplers.numpy_function import NumpyFunction
from support.rivals import returns

pytestmark = pytest.mark.filterwarnings("ignore::covzoo.data.errors.CovzooWarning")


class Smoother(cz.RecursiveModel):
    def parameters(self, returns):
        return {"decay": pm.Beta("decay", 20, 1.5), "S": returns.cov()}

    def initial(self, p):
        return p.S

    def advance(self, H, y, p):
        return p.decay * H + (1 - p.decay) * np.outer(y, y)


class Threshold(Smoother):
    def advance(self, H, y, p):
        bad = np.minimum(y, 0)
        return 0.02 * p.S + 0.98 * (p.decay * H + 2 * (1 - p.decay) * np.outer(bad, bad))


class RestatedDCC(cz.DCC):
    def initial(self, p):
        return super().initial(p)


class RestatedCholesky(cz.CholeskyGARCH):
    def initial(self, p):
        return super().initial(p)


class RestatedDLM(cz.MatrixDLM):
    def initial(self, p):
        return super().initial(p)


def panel(days=160):
    y = returns(days)
    y["w"] = (y["x"] - y["z"] + np.random.default_rng(5).normal(0, 0.02, days)) / 2
    return y


def with_gaps(y):
    y = y.copy()
    y.iloc[:30, 0] = y.iloc[110:, 1] = y.iloc[[50, 51, 120, 153], 2] = np.nan
    y.iloc[[70, 71]] = y.iloc[120, 3] = np.nan
    return y


WHOLE = panel()
GAPPY = with_gaps(WHOLE)
DLM = cz.MatrixDLM
REGRESSOR = DLM.regression(np.sin(np.arange(170.0)))
SPECS = {
    "ewma": cz.EWMA(errors="t", mean=True),
    "window": cz.RollingWindow(40, errors="t", mean=True),
    "constant": cz.ConstantCovariance(errors="t", mean=True),
    "vech": cz.VECH(),
    "bekk": cz.BEKK("full", mean=True),
    "ccc": cz.CCC(errors="t", mean=True),
    "dcc": cz.DCC(errors="t", mean=True),
    "orthogonal": cz.OrthogonalGARCH(2, errors="t", mean=True),
    "factor": cz.FactorGARCH(errors="t", mean=True),
    "own": Threshold(errors="t", mean=True),
    "cholesky": cz.CholeskyGARCH(mean=True),
    "standardised": cz.CholeskyGARCH("exchangeable", standardise=True, mean=True),
    "structured": cz.StructuredCorrelation("ar1", mean=True),
    "uwar": cz.UWAR(A="diagonal", mean=0.001),
    "uwar(2)": cz.UWAR(2, A="scalar", Lambda=10.0),
    "dlm": DLM(DLM.level() + REGRESSOR),
}
EDITED = {
    "edited dcc": RestatedDCC(errors="t", mean=True),
    "edited cholesky": RestatedCholesky(mean=True),
    "edited dlm": RestatedDLM(DLM.level() + REGRESSOR),
}
LATENT = {
    "chain": cz.StructuredCorrelation("ar1", dynamic=True),
    "factored": cz.StructuredCorrelation("toeplitz", dynamic="variances"),
    "wishart": cz.LatentWishart(),
}


def near_the_start(spec, y):
    graph = Graph(spec.build(y))
    density = FlatDensity(graph, graph.model.logp())
    inference = spec.inference()
    start = graph.default_point if spec in LATENT.values() else inference.starting_point(graph, {})
    vector = np.clip(density.vector(start), -12, 4)
    return density, vector * (1 + 0.02 * np.random.default_rng(0).normal(size=len(vector)))


@pytest.mark.parametrize("name", SPECS | EDITED | LATENT)
def test_the_gradient_is_that_of_finite_differences(name):
    density, vector = near_the_start((SPECS | EDITED | LATENT)[name], GAPPY)
    value, gradient = density(vector)
    assert np.isfinite(value)
    rng = np.random.default_rng(1)
    for owner in dict.fromkeys(density.owners):
        step = np.where(density.owners == owner, rng.normal(size=len(vector)), 0.0)
        step *= 1e-8 if owner == "mu" else 1e-6
        change = (density(vector + step)[0] - density(vector - step)[0]) / 2
        assert gradient @ step == pytest.approx(change, rel=1e-5, abs=1e-11), owner


@pytest.mark.parametrize("name", [*SPECS, "chain", "factored"])
def test_on_whole_days_the_two_routes_agree(name):
    density, vector = near_the_start((SPECS | LATENT)[name], WHOLE)
    graph, (law, _, parts) = density.graph, law_of(density.graph.model)
    values, y = graph.read(density.point(vector)), WHOLE.to_numpy().copy(order="C")
    arguments = [as_kernel_argument(NumpyFunction(graph.expression(x))(values)) for x in parts]
    # A blank day at the end adds nothing, and sends all days the slow way.
    slow = law.gaps(*arguments) if law.gaps else law.recursion(*arguments)
    blank = y if law.gaps else np.r_[y, np.full((1, 4), np.nan)]
    found = slow.gradient(y) if law.gaps else slow.for_returns(blank).gradient(blank)
    expected = law.logp.kernel(y, *arguments)
    assert found[0] == pytest.approx(expected[0], rel=1e-10)
    np.testing.assert_allclose(found[1][: len(y)], expected[1], rtol=1e-6, atol=1e-7)


QUICK = ("ewma", "window", "dcc", "own", "cholesky", "structured", "uwar", "dlm")


@pytest.fixture(
    scope="module",
    params=[n if n in QUICK else pytest.param(n, marks=pytest.mark.calibration) for n in SPECS],
)
def fit(request):
    simple = {"vech": cz.VECH(priors={"A": np.full((4, 4), 0.05), "B": np.full((4, 4), 0.9)})}
    simple["bekk"] = cz.BEKK(priors={"A": 0.2 * np.eye(4) + 0.02, "B": 0.95 * np.eye(4)})
    spec = (SPECS | simple)[request.param]
    method = "ml" if request.param == "dcc" else "map"
    return spec.fit(GAPPY[:150], method=method, progressbar=False)


def test_a_day_has_the_marginal_of_its_forecast(fit):
    expected, posterior = [], fit.idata["posterior"]
    found = fit.log_predictive(GAPPY[150:155]).to_numpy()
    for day in range(150, 155):
        H, y = fit.forecast(1, draws=2).covariance.to_numpy()[0], GAPPY.iloc[day].to_numpy()
        mean = posterior["mu"].to_numpy()[0, 0] if "mu" in posterior else np.zeros(4)
        nu = posterior["nu"].item() if "nu" in posterior else np.inf
        if isinstance(fit.spec, cz.UWAR | DLM):
            law = cz.one_step(fit)
            mean, nu = law["mean"].to_numpy(), law["dof"].item()
        seen = ~np.isnan(y)
        shape = H[np.ix_(seen, seen)] * (1 - 2 / nu)
        expected.append(stats.multivariate_t(mean[seen], shape, nu).logpdf(y[seen]))
        fit = fit.update(GAPPY[day : day + 1])
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_the_likelihood_is_the_product_of_the_days(fit):
    graph = Graph(fit.model)
    point = {name: fit.record.draws(name)[0] for name in graph.free if name in fit.idata.posterior}
    values = graph.read(graph.default_point).replace(point)
    assert float(graph.term("y", values)) == pytest.approx(float(fit.log_predictive().sum()))


def test_paths_checks_and_densities_ahead_are_finite(fit):
    assert (np.linalg.eigvalsh(fit.covariance().to_numpy()) > 0).all()
    assert np.isfinite(fit.volatility([0.1, 0.9])).all()
    ahead = fit.results.log_density_ahead(
        np.array([2, 4]), GAPPY.to_numpy()[[151, 153]], 3, np.random.default_rng(0)
    )
    assert np.isfinite(ahead).all()
    for name, check in fit.checks().items():
        assert np.isfinite(np.asarray(check.data, dtype=float)).any(), name


def test_a_series_stays_sane_through_twelve_years_of_silence(fit):
    if isinstance(fit.spec, DLM):
        fit = DLM(beta=[0.95, 0.99, 0.97, 0.93], delta=0.999).fit(GAPPY[:150])
    later = panel(3150)[150:].drop(columns="y")
    H = fit.update(later).forecast(1, draws=2).covariance.to_numpy()[0]
    sd = np.sqrt(np.diag(H))
    assert 1 / 4 < sd[1] / GAPPY["y"].std() < 4
    assert np.linalg.eigvalsh(H / np.outer(sd, sd))[0] > 0.01


@pytest.mark.parametrize("spec", [cz.EWMA(0.94), Smoother(priors={"decay": 0.94})])
def test_the_recursion_is_fed_conditional_second_moments(spec):
    paths = spec.fit(GAPPY).covariance().to_numpy()
    for H, y, following in zip(paths, GAPPY.to_numpy(), paths[1:], strict=False):
        seen = ~np.isnan(y)
        fill = H[:, seen] @ np.linalg.inv(H[np.ix_(seen, seen)])
        square = np.outer(fill @ y[seen], fill @ y[seen]) + H - fill @ H[seen]
        np.testing.assert_allclose(following, 0.94 * H + 0.06 * square, rtol=1e-8)


@pytest.mark.parametrize("name", ["dcc", "cholesky"])
def test_an_edit_of_form_alone_crosses_gaps_as_the_model_does(name):
    own, vector = near_the_start(SPECS[name], GAPPY)
    edited = near_the_start(EDITED[f"edited {name}"], GAPPY)[0]
    assert law_of(edited.graph.model)[0].name == "Traced"
    assert edited(vector)[0] == pytest.approx(own(vector)[0], rel=1e-10)


def test_an_edited_recursion_does_not_feed_on_itself():
    fit = RestatedDLM(beta=[0.95, 0.9, 0.97, 0.93], delta=0.999).fit(GAPPY[:150])
    assert np.isfinite(cz.dlm_states(fit)["filtered"]).all()
    H = fit.update(panel(3150)[150:].drop(columns="y")).forecast(1, draws=2).covariance[0]
    assert 1 / 5 < np.sqrt(H[1, 1]) / GAPPY["y"].std() < 5


def test_independent_innovations_refuse_gaps():
    class Heavy(cz.CholeskyGARCH):
        def innovation_law(self, p):
            return pm.StudentT.dist(5)

    with pytest.raises(CovzooError, match="may have no gaps"):
        Heavy().fit(GAPPY, method="ml")


def test_noisy_slopes_do_not_inflate_a_series_that_has_stopped():
    y = pd.DataFrame(np.random.default_rng(0).normal(size=(500, 12)))
    y.iloc[100:200, 1:] *= 0.02  # Its slopes on these calm series are huge, and then they wake.
    y.iloc[200:, 0] = np.nan
    assert 1 / 4 < cz.EWMA(0.9).fit(y).volatility()[-1, 0] < 4


def test_blank_days_are_the_same_beside_partial_ones():
    y = WHOLE.copy()
    y.iloc[40:90] = np.nan
    fit = cz.UWAR(delta=0.9).fit(y[:30])
    whole = fit.log_predictive(y[30:])
    y.iloc[-1, 0] = np.nan
    np.testing.assert_allclose(fit.log_predictive(y[30:])[:-1], whole[:-1], rtol=1e-9)


def test_a_column_that_is_absent_has_stopped():
    fit, new = cz.EWMA(0.94).fit(WHOLE[:150]), WHOLE[150:]
    expected = fit.update(new.assign(z=np.nan)).forecast(1, draws=2).covariance
    with pytest.warns(CovzooWarning, match="lack 'z', taken as missing"):
        found = fit.update(new.drop(columns="z"))
    np.testing.assert_array_equal(found.forecast(1, draws=2).covariance, expected)
    day = fit.log_predictive(new.drop(columns="z").iloc[0])
    assert day.item() == fit.log_predictive(new.assign(z=np.nan))[0].item()
    with pytest.raises(CovzooError, match="Give a column for each"):
        fit.update(new.add_prefix("other "))
    with pytest.raises(CovzooError, match="Give a column for each"):
        cz.EWMA(0.94).fit(WHOLE.to_numpy()).update(new.to_numpy()[:, :3])


@pytest.mark.parametrize("name", ["chain", "wishart"])
def test_a_particle_filter_gives_the_marginal(name):
    y = GAPPY[["x", "z"]][15:75]
    fit = LATENT[name].fit(y, draws=10, tune=10, chains=1, cores=1, random_seed=0)
    assert np.isfinite(fit.log_predictive(particles=50)).all()

    def density(x, z):
        day = pd.DataFrame({"x": [x], "z": [z]}, GAPPY.index[75:76])
        return np.exp(fit.log_predictive(day, particles=50).item())

    grid = 0.02 * np.sinh(np.linspace(-3, 3, 41))
    integral = np.trapezoid([density(0.012, z) for z in grid] * np.hypot(0.02, grid), dx=0.15)
    assert density(0.012, np.nan) == pytest.approx(integral, rel=1e-3)
    later = fit.update(GAPPY[["x"]][75:80], particles=50)
    assert np.isfinite(later.forecast(1, draws=5).covariance).all()


def test_two_steps_find_the_correlations_of_the_whole_panel():
    whole = panel(1200)
    y = whole.copy()
    y.iloc[:500, 0] = y.iloc[800:, 1] = y.iloc[::10, 2] = np.nan
    exact, found = (cz.CCC(mean=True).fit(each, method="ml").idata for each in (whole, y))
    errors = [each["standard_error"]["R"].to_numpy() for each in (exact, found)]
    assert (abs(found["posterior"]["R"] - exact["posterior"]["R"]) <= 2 * errors[1] + 1e-12).all()
    assert 1.5 < errors[1][0, 1] / errors[0][0, 1] < 2.7  # They share a quarter of the days.


def test_sample_moments_find_the_correlation_of_series_that_barely_meet():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(4000, 1)) * 2 + rng.normal(size=(4000, 4))
    y[:3000, 0] = y[1000:, 1] = y[::3, 2] = np.nan
    moment = second_moment(y)
    np.testing.assert_allclose(np.diag(moment), np.nanmean(y * y, axis=0))
    sd = np.sqrt(np.diag(moment))
    found = moment / np.outer(sd, sd)
    np.testing.assert_allclose(found[[0, 0, 1, 1, 2], [2, 3, 2, 3, 3]], 0.8, atol=0.03)
    assert np.linalg.eigvalsh(found)[0] > 0.1


def test_sample_moments_stay_definite_with_more_series_than_one_has_days():
    y = np.random.default_rng(0).normal(size=(300, 40))
    y[12:, 0] = y[:-12, 1] = np.nan
    assert np.linalg.eigvalsh(second_moment(y))[0] > 0.1
