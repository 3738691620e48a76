"""ArviZ's and PyMC's workflow on a fit."""

from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from matplotlib import pyplot
from scipy import stats

import covzoo as cz
from covzoo.samplers.by_day import ByDay
from covzoo.samplers.numpy_function import NumpyFunction
from support.factor_sv import quick_fit, simulate
from support.faults import garch

pytestmark = pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")
OLD_FITS = Path(__file__).parents[1] / "format1"
GROUPS = {"prior", "prior_predictive", "posterior_predictive", "log_likelihood", "log_prior"}
PLAIN = {"progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
Y = garch(0, 2, 200)
Y.iloc[50], Y.iloc[60, 0] = np.nan, np.nan


@pytest.fixture(scope="module")
def fit():
    return quick_fit(cz.EWMA(), Y, chains=2, draws=100, tune=50)


@pytest.fixture(scope="module")
def tree(fit):
    return fit.to_arviz(draws=100, progressbar=False)


def test_the_groups_and_their_thinning(fit, tree):
    assert GROUPS | {"constant_data"} < set(tree.children) and not GROUPS & set(fit.idata.children)
    assert list(tree["observed_data"].data_vars) == ["y"] and "y" not in tree["constant_data"]
    assert dict(tree["log_likelihood"].sizes) == {"chain": 2, "draw": 50, "time": 199}
    np.testing.assert_array_equal(
        tree["posterior"]["decay"], fit.idata["posterior"]["decay"][:, ::2]
    )


def test_the_densities_are_those_of_pymc_and_of_a_fit_at_that_draw(fit, tree):
    theirs = pm.compute_log_likelihood(tree.copy(), model=fit.model, **PLAIN)["log_likelihood"]["y"]
    ours = tree["log_likelihood"]["y"]
    np.testing.assert_allclose(ours, theirs.sel(time=ours["time"]), atol=2e-6)
    fixed = cz.EWMA(tree["posterior"]["decay"][1, 7].item()).fit(Y).log_predictive()
    np.testing.assert_allclose(theirs[1, 7], fixed, atol=1e-8)
    prior = pm.stats.compute_log_prior(tree.copy(), model=fit.model, **PLAIN)["log_prior"]
    np.testing.assert_allclose(tree["log_prior"]["decay"], prior["decay"], atol=2e-6)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter", "ignore:Number of tail draws")
def test_arviz_needs_no_further_arguments(fit, tree):
    loo = az.loo(tree)
    assert loo.se > 5 and 0 < loo.p < 3
    assert loo.elpd + loo.p == pytest.approx(fit.log_predictive().sum().item(), abs=0.3)
    pit = az.loo_pit(tree)["y"]
    np.testing.assert_array_equal(pit.isnull(), Y.dropna(how="all").isna())
    assert abs(pit - fit.pit()).mean() < 0.05
    assert az.psense_summary(tree).loc["decay", "likelihood"] > 0.03
    with pytest.warns(cz.CovzooWarning, match="Left out: log_prior. Every parameter is fixed"):
        poor = cz.EWMA(0.6).fit(Y).to_arviz(draws=40, progressbar=False)
    table = az.compare({"poor": poor, "ours": tree})
    assert table.index[0] == "ours" and table["dse"].iloc[1] > 1
    az.plot_ppc_dist(tree), az.plot_prior_posterior(tree)
    pyplot.close("all")


def test_what_cannot_be_valid_is_left_out_with_its_reason():
    with pytest.warns(cz.CovzooWarning, match="log_likelihood, log_prior. A point estimate"):
        tree = quick_fit(cz.EWMA(), Y, method="ml").to_arviz(draws=5, progressbar=False)
    assert GROUPS - set(tree.children) == {"log_likelihood", "log_prior"}
    assert "mcmc" in tree.attrs["without_log_likelihood"]
    with cz.EWMA().build(Y) as model:
        pm.Potential("pull", -model["decay"])
    with pytest.warns(cz.CovzooWarning, match="prior, prior_predictive. With 'pull'"):
        tree = quick_fit(cz.EWMA(), Y, model=model, draws=5, tune=5).to_arviz(progressbar=False)
    np.testing.assert_allclose(tree["log_prior"]["pull"], -tree["posterior"]["decay"])


def test_a_sum_over_days_is_the_kernels_and_other_weights_have_no_gradient():
    model = cz.EWMA().build(Y)
    point, [days] = model.initial_point(), model.logp(model["y"], sum=False)
    total = pm.pytensorf.rewrite_pregrad(days.sum())
    assert not any(isinstance(n.op, ByDay) for n in pytensor.graph.traversal.toposort([total]))
    slope, half, uneven = (
        NumpyFunction(pytensor.grad(cost, model.value_vars[0]))
        for cost in (total, (days / 2).sum(), days @ np.arange(200.0))
    )
    assert half(point) == pytest.approx(slope(point) / 2) != 0
    with pytest.raises(AssertionError, match="same weight"):
        uneven(point)


@pytest.fixture(scope="module")
def factor_fit():
    return quick_fit(cz.FactorSV(errors="t"), simulate(days=80)[0], draws=40, tune=60)


@pytest.mark.parametrize("saved", [False, True], ids=["new", "saved without its free variables"])
def test_pymc_replicates_factor_sv_with_its_fitted_loadings(factor_fit, saved, tmp_path):
    fit, free = factor_fit, ["B_free", "nu_index"]
    if saved:
        old = cz.Fit(fit.spec, fit.idata.copy())
        old.idata["posterior"] = old.idata["posterior"].to_dataset().drop_vars([*free, "loading"])
        old.save(tmp_path / "old.nc")
        fit = cz.load(tmp_path / "old.nc")
        xr.testing.assert_equal(
            *(f.idata["posterior"].to_dataset()[free] for f in (fit, factor_fit))
        )
    names = ["y", "B", "nu"]
    drawn = pm.sample_posterior_predictive(
        fit.idata, fit.model, var_names=names, random_seed=1, **PLAIN
    )["posterior_predictive"]
    for name in names[1:]:
        np.testing.assert_array_equal(drawn[name], fit.idata["posterior"][name])
    ratio = drawn["y"].std("time").median(("chain", "draw")) / fit.record.data["y"].std("time")
    np.testing.assert_allclose(ratio, 1, atol=0.35)
    assert not cz.summary(fit).index.str.contains("_free|_index").any()


def test_factor_svs_days_are_filtered_at_each_draw(factor_fit):
    tree = factor_fit.to_arviz(draws=8, progressbar=False)
    assert set(tree.children) > GROUPS
    days, draw = (
        tree["log_likelihood"]["y"][0],
        tree["posterior"].to_dataset().isel(chain=0, draw=3),
    )
    at_draw = cz.Fit(factor_fit.spec, factor_fit.idata.copy())
    at_draw.idata["posterior"] = 0 * factor_fit.idata["posterior"].to_dataset() + draw.drop_vars(
        ["chain", "draw"]
    )
    gaps = np.square(days - at_draw.log_predictive()).sum("time").to_numpy()
    assert gaps.argmin() == 3 and gaps[3] < 0.3
    ranks = (tree["posterior_predictive"]["y"] < tree["observed_data"]["y"]).mean(("chain", "draw"))
    assert stats.pearsonr(np.ravel(ranks), np.ravel(factor_fit.pit())).statistic > 0.8


@pytest.mark.filterwarnings("ignore:Left out")
@pytest.mark.parametrize("path", sorted(OLD_FITS.glob("*.nc")), ids=lambda path: path.stem)
def test_an_old_fit_gets_all_of_it(path):
    fit = cz.load(path)
    tree = fit.to_arviz(draws=2, progressbar=False)
    sampled = fit.idata.attrs["method"] == "mcmc"
    assert GROUPS - set(tree.children) <= (set() if sampled else {"log_likelihood", "log_prior"})
    [name] = tree["observed_data"].data_vars
    ratio = abs(tree["posterior_predictive"][name]).mean() / abs(tree["observed_data"][name]).mean()
    assert 0.7 < ratio < 1.5 and np.isfinite(fit.residuals()).all()


def test_too_few_draws_for_power_scaling_are_named_with_enough(factor_fit):
    with pytest.warns(cz.CovzooWarning, match="With 4 draws az.psense_summary will mark"):
        needed = factor_fit.to_arviz(draws=4, progressbar=False).attrs["draws_for_psense"]
    terms = factor_fit.to_arviz(progressbar=False)["log_prior"].to_dataset()
    spread = terms.to_stacked_array("term", ["chain", "draw"]).sum("term").std().item()

    def marked(draws):
        x = np.random.default_rng(0).standard_normal((1, draws, 101))
        groups = {"posterior": {"x": x[..., 1:]}, "log_prior": {"x": spread * x[..., 0]}}
        return (az.psense(az.from_dict(groups))["x"] > 0.05).mean().item()

    assert marked(needed) < 0.05 < marked(needed // 3)
